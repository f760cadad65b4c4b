"""The norms by which an iteration is judged, taken with one read-back from the device per step.

The stopping criteria see only these numbers, and never whether a batch is shared among MPI ranks.
"""

from typing import NamedTuple

import numpy as np

from ..backends import Array
from ..backends.interface import NORM
from ..operators.operator import Operator
from ..support.ranks import Ranks

_MOST_SUMS = 8  # The rows of weights that a criterion may have.


class Measured(NamedTuple):
    """The norms of one step.

    `size` is that of the sum of all the corrections. `change` and `residual` are the largest among
    the weighted sums of the corrections and of the residuals.
    """

    size: float
    change: float = 0.0
    residual: float = 0.0


class Norms:
    """Measures a batch that this process holds whole.

    Whatever is written to the device array `extra` comes back with the same read-back, in
    `extra_on_host`. That spares Anderson acceleration a wait of its own.
    """

    def __init__(self, operator: Operator, extra: int) -> None:
        self.operator, self.backend, self.block = operator, operator.backend, 3 * (1 + _MOST_SUMS)
        self.scalars = self.backend.zeros((2 * self.block + extra,))
        self.extra, self.extra_on_host = self.scalars[2 * self.block :], np.zeros(extra)

    def gathered(self, values: tuple[float, ...]) -> np.ndarray:
        """Return the `values` of each process that holds a part of the batch, in rows."""
        return np.array([values])

    def size(self, correction: Array) -> Measured:
        """Measure only the size, which takes one pass over the vectors."""
        self.operator.measure(self.scalars[:3], np.ones((1, len(correction))), correction)
        return Measured(float(self._read_back()[0, 0]))

    def sums(
        self, weights: np.ndarray, correction: Array, residual_weights: np.ndarray, residual: Array
    ) -> Measured:
        """Measure ``weights @ correction`` too, and ``residual_weights @ residual``."""
        assert max(len(weights), len(residual_weights)) <= _MOST_SUMS
        rows = np.concatenate([np.ones((1, len(correction))), weights])
        self.operator.measure(self.scalars[: 3 * len(rows)], rows, correction)
        if count := len(residual_weights):
            second_block = self.scalars[self.block :]
            self.operator.measure(second_block[: 3 * count], residual_weights, residual)
        corrections, residuals = self._read_back()
        change = corrections[1 : len(rows)].max(initial=0)
        largest = residuals[:count].max(initial=0)
        return Measured(float(corrections[0]), float(change), float(largest))

    def _read_back(self) -> np.ndarray:
        """Return the norms of the corrections' rows, and those of the residuals' rows."""
        scalars = self.backend.download(self.scalars)
        self.extra_on_host = scalars[2 * self.block :]
        return scalars[: 2 * self.block].reshape(2, -1, 3)[..., NORM]


class SharedNorms(Norms):
    """Measures a batch whose systems are spread over `ranks`.

    The ranks' terms of a weighted sum cancel, so whole vectors are added before the norm is taken.
    Single precision is enough for that, and halves the traffic.
    """

    def __init__(self, operator: Operator, extra: int, ranks: Ranks) -> None:
        super().__init__(operator, extra)
        self.ranks, self.terms = ranks, self.backend.zeros((0, 0), np.float32)

    def gathered(self, values: tuple[float, ...]) -> np.ndarray:
        return np.array(self.ranks.gather("batch", values))

    def size(self, correction: Array) -> Measured:
        own = super().size(correction).size, self.extra_on_host
        sizes, extras = zip(*self.ranks.gather("step", own), strict=True)
        self.extra_on_host = np.sum(extras, axis=0)
        return Measured(sum(sizes))

    def sums(
        self, weights: np.ndarray, correction: Array, residual_weights: np.ndarray, residual: Array
    ) -> Measured:
        terms = self._terms(np.concatenate([np.ones((1, len(correction))), weights]), correction)
        size, change = self.size(terms[:1]).size, self._largest_norm(terms[1:])
        if not len(residual_weights):
            return Measured(size, change)
        return Measured(size, change, self._largest_norm(self._terms(residual_weights, residual)))

    def _terms(self, weights: np.ndarray, vectors: Array) -> Array:
        """Return this rank's ``weights @ vectors``, valid until the next call."""
        if len(self.terms) < len(weights):
            self.terms = self.backend.zeros((len(weights), vectors.shape[1]), np.float32)
        self.backend.lincomb(self.terms[: len(weights)], weights, vectors)
        return self.terms[: len(weights)]

    def _largest_norm(self, terms: Array) -> float:
        norms = self.ranks.norms(self.backend.download(terms))
        return float(self.operator.ranks.add(norms).max())
