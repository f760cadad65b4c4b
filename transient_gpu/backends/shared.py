"""A back end for vectors that are split over MPI ranks. It completes every sum over the ranks.

A rank's vector also has room for its halos. They hold zeros except while an operator or a cycle is
at work, so any sum over whole planes counts each state once.
"""

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from ..support.ranks import Ranks
from ..support.resources import measured_memory
from .interface import Array, Backend, Cycle, Grid, Matvec, Parcel
from .program import Program
from .sweeps import Sweeper, Sweeps


class DeepMatvec(Matvec):
    """A product whose halos are deep enough for several steps of a recurrence."""

    def recurrence(self, pair: Array, sums: Array, weights: np.ndarray, *scalars: float) -> None:
        """Do as `Backend.recurrence` does, whose last three arguments are the `scalars`."""
        raise NotImplementedError


class SharedBackend(Backend):
    """The `local` back end of each of `ranks`. Programs and matrices act on the local part."""

    def __init__(self, local: Backend, ranks: Ranks) -> None:
        self.local, self.ranks = local, ranks
        self.name, self.factor_budget, self.threads = local.name, local.factor_budget, local.threads
        self.launch_values = local.launch_values

    def free_memory(self) -> int:
        own = measured_memory() if self.name == "cpu" else self.local.free_memory()
        return min(self.ranks.gather("free", own))

    def measure(
        self, out: Array, weights: np.ndarray, vectors: Array, maximum: bool = False
    ) -> None:
        assert not maximum, "only distributions are split"
        self.local.measure(out, weights, vectors)
        self._add(out)

    def dots(self, out: Array, vectors: Array, vector: Array) -> None:
        self.local.dots(out, vectors, vector)
        self._add(out)

    def _add(self, sums: Array) -> None:
        self.upload(sums, self.ranks.add(self.download(sums)))

    def recurrence(
        self,
        matvec: Matvec,
        pair: Array,
        sums: Array,
        weights: np.ndarray,
        gain: float,
        momentum: float,
        negligible: float = 0.0,
    ) -> None:
        if isinstance(matvec, DeepMatvec):
            matvec.recurrence(pair, sums, weights, gain, momentum, negligible)
        else:
            super().recurrence(matvec, pair, sums, weights, gain, momentum, negligible)

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> Array:
        return self.local.zeros(shape, dtype)

    def clear(self, array: Array) -> None:
        self.local.clear(array)

    def upload(self, array: Array, values: np.ndarray) -> None:
        self.local.upload(array, values)

    def download(self, array: Array) -> np.ndarray:
        return self.local.download(array)

    def matvec(self, program: Program, compensated: bool = False) -> Matvec:
        return self.local.matvec(program, compensated)

    def sparse(self, matrix: sp.csr_array, compensated: bool = False) -> Matvec:
        return self.local.sparse(matrix, compensated)

    def cycle(self, program: Program, arena: Array) -> Cycle:
        return self.local.cycle(program, arena)

    def sweeper(self, sweeps: Sweeps, arena: Array) -> Sweeper:
        return self.local.sweeper(sweeps, arena)

    def lincomb(self, out: Array, weights: np.ndarray, vectors: Array, keep: float = 0.0) -> None:
        self.local.lincomb(out, weights, vectors, keep)

    def lincomb_by(
        self, out: Array, weights: np.ndarray, factors: Array, vectors: Array, keep: float = 0.0
    ) -> None:
        self.local.lincomb_by(out, weights, factors, vectors, keep)

    def margins(self, matrix: Array) -> tuple[np.ndarray, np.ndarray]:
        return self.local.margins(matrix)

    def gather(self, values: Array, vectors: Array, index: Array) -> None:
        self.local.gather(values, vectors, index)

    def scatter(self, vectors: Array, index: Array, values: Array | None) -> None:
        self.local.scatter(vectors, index, values)

    def regrid(self, out: Array, targets: Grid, vector: Array, sources: Grid) -> None:
        self.local.regrid(out, targets, vector, sources)

    def multiply(self, out: Array, vectors: Array, factors: Array) -> None:
        self.local.multiply(out, vectors, factors)

    def clip(self, vectors: Array, low: float, high: float) -> None:
        self.local.clip(vectors, low, high)

    def parcel(self, size: int, dtype: DTypeLike) -> Parcel:
        return self.local.parcel(size, dtype)
