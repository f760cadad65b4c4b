"""The operator of an explicit chain, with a block of the rows of G on each MPI rank.

A vector has the rank's own states, and after them its halo: the other states that jump to those.
"""

import math

import numpy as np
import scipy.sparse as sp

from ..backends import Array, Backend
from ..backends.interface import Matvec
from ..backends.program import GRANULE
from ..backends.shared import SharedBackend
from ..chains import Chain
from ..support.ranks import Ranks
from .halos import Halo
from .operator import Operator
from .space import Space
from .sparse_operator import InOrder


class RowOperator(Operator):
    """It serves the explicit methods, which need only the product."""

    def __init__(self, chain: Chain, backend: Backend, ranks: Ranks) -> None:
        shared = SharedBackend(backend, ranks)
        super().__init__(chain, shared, chain.max_exit_rate, Space.DISTRIBUTIONS)
        # A block ends with the first axis, so that it is a box of a chain that has several.
        edges = np.arange(ranks.size + 1) * chain.shape[0] // ranks.size
        self.own = self.held = (range(*edges[ranks.rank :][:2].tolist()), *self.whole[1:])
        self.ranks, self.layout = ranks, InOrder(tuple(map(len, self.own)), has_margins=False)
        edges *= math.prod(chain.shape[1:])
        first, stop = edges[ranks.rank :][:2].tolist()
        jumps, count = chain.jump_matrix(), stop - first

        arriving = np.flatnonzero((jumps.indices >= first) & (jumps.indices < stop))
        origins = jumps.indptr.searchsorted(arriving, "right") - 1
        is_own = (origins >= first) & (origins < stop)
        ghosts = np.unique(origins[~is_own])
        size = max(*ranks.gather("rows", count + len(ghosts)), 1)
        self.layout.size = size = size + -size % GRANULE
        columns = np.where(is_own, origins - first, count + ghosts.searchsorted(origins))
        leaving, states = jumps[first:stop], np.arange(count)
        places = np.append(jumps.indices[arriving] - first, states), np.append(columns, states)
        rates = np.append(jumps.data[arriving], -leaving.sum(axis=1)) / self.scale
        matrix = sp.csr_array((rates, places), shape=(size, size))

        others = [rank for rank in range(ranks.size) if rank != ranks.rank]
        owners, readers = (edges.searchsorted(s, "right") - 1 for s in (ghosts, leaving.indices))
        sources = states.repeat(np.diff(leaving.indptr))
        sends = {rank: np.unique(sources[readers == rank]) for rank in others}
        receives = {rank: count + np.flatnonzero(owners == rank) for rank in others}
        self._matvec = _RowMatvec(backend.sparse(matrix), Halo(shared, ranks, sends, receives))

    @property
    def matvec(self) -> Matvec:
        return self._matvec

    @property
    def compensated_matvec(self) -> Matvec:
        raise NotImplementedError("shifted systems are not split by rows")

    def inflows(self) -> sp.csr_array:
        raise NotImplementedError("shifted systems are not split by rows")


class _RowMatvec(Matvec):
    def __init__(self, local: Matvec, halo: Halo) -> None:
        self.local, self.halo = local, halo

    def __call__(
        self, out: Array, x: Array, shifts: np.ndarray, gain: float = 1.0, rhs: Array | None = None
    ) -> None:
        self.halo.fill(x)
        self.local(out, x, shifts, gain, rhs)
        self.halo.clear(x)
        self.halo.clear(out)
