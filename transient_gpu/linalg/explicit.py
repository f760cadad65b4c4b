"""The operator of a chain whose generator is stored."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..backends import Array, Backend
from ..backends.base import Product
from ..backends.program import GRANULE
from ..chains import Chain
from .operator import Operator


class InOrder:
    """The states in their own order, padded to whole granules."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape, self.states = shape, int(np.prod(shape))
        self.size = self.states + -self.states % GRANULE

    def pack(self, values: np.ndarray, box: Sequence[range] | None = None) -> np.ndarray:
        vector = np.zeros(self.size)
        where = tuple(slice(span.start, span.stop) for span in box or ())
        vector[: self.states].reshape(self.shape)[where] = values
        return vector

    def unpack(self, vector: np.ndarray, out: np.ndarray) -> None:
        out[...] = vector.reshape(-1)[: self.states].reshape(self.shape)

    def marginals(self, vector: Array, backend: Backend) -> list[np.ndarray]:
        values = np.empty(self.shape)
        self.unpack(backend.download(vector), values)
        axes = set(range(values.ndim))
        return [values.sum(axis=tuple(axes - {axis})) for axis in sorted(axes)]


class ExplicitOperator(Operator):
    """G in compressed sparse rows."""

    def __init__(self, chain: Chain, backend: Backend) -> None:
        origins, _, rates = chain.transitions()
        super().__init__(chain, backend, float(np.bincount(origins, rates, 1).max()))
        self.layout = InOrder(chain.shape)

    @cached_property
    def product(self) -> Product:
        return self.backend.sparse(self.matrix)

    @cached_property
    def careful_product(self) -> Product:
        # Each jump is listed at both of its ends, in place of the rounded diagonal.
        entries = self.matrix.tocoo()
        moves = entries.row != entries.col
        to, origin, rate = entries.row[moves], entries.col[moves], entries.data[moves]
        rows = np.concatenate([to, origin])
        order = np.argsort(rows, kind="stable")
        starts = np.searchsorted(rows[order], np.arange(self.size + 1))
        flows = np.concatenate([rate, -rate])[order], np.tile(origin, 2)[order], starts
        return self.backend.sparse(sp.csr_array(flows, shape=entries.shape), compensated=True)
