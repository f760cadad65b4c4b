"""Generators on a GPU: their products, and the steps of uniformization that are fused with them."""

from abc import abstractmethod
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..interface import Array, Matvec
from ..program import Program
from ..refillable import Refillable
from .gpu import Gpu
from .graphs import Replay
from .kernel_source import BLOCK, ITEMS, RUN, WARP, instance, shifts_argument
from .programs import entries_of, span_of, tiling

_LONG_ROW = 64  # Entries for each of its threads. A longer row would hold up the whole product.
_SCALARS = 3  # The steps, the gain and the momentum precede the weights of a run.


class GpuMatvec(Matvec):
    """A product with a kernel for one whole step of `Backend.recurrence`."""

    def __init__(self, gpu: Gpu, compensated: bool) -> None:
        self.gpu, self.compensated, self._replay = gpu, compensated, Replay(gpu)
        self._run: Array = None
        #: The vectors of the latest recurrence, by their addresses, and the steps taken on them.
        self._vectors: tuple[Any, ...] = ()
        self._steps = 0

    @abstractmethod
    def _step(self, current: Array, *step: Any) -> None:
        """Launch a step from the `current` plane, given the fields of the structure ``Step``."""

    def recurrence(
        self, pair: Array, sums: Array, weights: np.ndarray, gain: float, momentum: float
    ) -> None:
        """Do as `Backend.recurrence` does, with a graph for each `RUN` steps."""
        vectors = pair.data.ptr, sums.data.ptr, sums.shape
        if vectors != self._vectors:
            # The graph holds addresses but no arrays, so that vectors are freed with their method.
            self._vectors, self._steps, self._replay = vectors, 0, Replay(self.gpu)
            self._run = self.gpu.zeros((_SCALARS + RUN * len(sums),), float)
        self._steps += weights.shape[1]

        def launches(count: int) -> None:
            for number in range(count):
                step = self._run, np.int32(number), np.int32(len(sums)), pair, sums, pair.shape[1]
                self._step(pair[number % 2 :], *step)

        for first in range(0, weights.shape[1], RUN):
            count, run = min(weights.shape[1] - first, RUN), np.zeros(len(self._run))
            run[:_SCALARS] = count, gain, momentum
            run[_SCALARS:].reshape(-1, RUN)[:, :count] = weights[:, first : first + RUN]
            self.gpu.upload(self._run, run)
            # To capture takes as long as to launch, so it pays only from the second run.
            if self.gpu.has_graphs and self._steps > RUN:
                self._replay(partial(launches, RUN))
            else:
                launches(count)


class KroneckerMatvec(GpuMatvec):
    """The matrix-free product: one launch for all shifts."""

    def __init__(self, gpu: Gpu, program: Program, compensated: bool) -> None:
        super().__init__(gpu, compensated)
        ops, entries = program.ops, entries_of(gpu, program, float)
        self.blocks, self.block, counts = tiling(len(ops), span_of(ops), ITEMS, gpu.multiprocessors)
        self.arguments = gpu.array(ops, np.int64), *counts, *entries
        if isinstance(program, Refillable):
            program.readers.append(partial(gpu.upload, entries[-1], program.tables))

    def __call__(
        self, out: Array, x: Array, shifts: np.ndarray, gain: float = 1.0, rhs: Array | None = None
    ) -> None:
        kernel = instance("matvec", out.dtype, shifts.dtype.kind == "c", self.compensated)
        vectors = out, x, rhs, np.bool_(rhs is not None and len(rhs) == 1), x.shape[1]
        arguments = *self.arguments, *vectors, shifts_argument(shifts), float(gain)
        self.gpu.launch(kernel, (self.blocks, len(shifts)), self.block, *arguments)

    def _step(self, current: Array, *step: Any) -> None:
        self.gpu.launch("lattice_step", (self.blocks,), self.block, *self.arguments, *step)


class SparseMatvec(GpuMatvec):
    """The product with compressed sparse rows: one launch for all shifts, and one for long rows."""

    def __init__(self, gpu: Gpu, matrix: sp.csr_array, compensated: bool) -> None:
        super().__init__(gpu, compensated)
        rows, width = map(int, matrix.shape)
        # The threads that share a row: the power of two just above half its mean length.
        self.lanes = min(1 << int(matrix.nnz / rows / 2).bit_length(), WARP)
        self.blocks = -(-rows // (BLOCK // self.lanes))
        matrix, segments = balanced(matrix, self.lanes)
        self.arguments = *self._loaded(matrix), np.int32(self.lanes), width
        self.segments, self.spacing = self._loaded(segments), 2 * segments.shape[0]
        # Room for the segments' sums, by the number of planes. A graph may have that of one plane.
        self.sums = {1: gpu.zeros((self.spacing,), float)}

    def _loaded(self, matrix: sp.csr_array) -> tuple[Any, ...]:
        arrays = zip((matrix.indptr, matrix.indices, matrix.data), ("i8", "u4", "f8"), strict=True)
        return *(self.gpu.array(*pair) for pair in arrays), int(matrix.shape[0])

    def _segment_sums(self, x: Array) -> Array | None:
        if not self.spacing:
            return None
        if len(x) not in self.sums:
            self.sums[len(x)] = self.gpu.zeros((len(x) * self.spacing,), float)
        grid, sums = (-(-self.segments[-1] // (BLOCK // WARP)), len(x)), self.sums[len(x)]
        self.gpu.launch("segment_sums", grid, (BLOCK,), *self.segments, sums, x, x.shape[1])
        return sums

    def __call__(
        self, out: Array, x: Array, shifts: np.ndarray, gain: float = 1.0, rhs: Array | None = None
    ) -> None:
        vectors = self._segment_sums(x), self.spacing, out, out.shape[1], x, x.shape[1], rhs
        flags = np.bool_(rhs is not None and len(rhs) == 1), np.bool_(shifts.dtype.kind == "c")
        arguments = *self.arguments, *vectors, *flags, shifts_argument(shifts), float(gain)
        kernel = instance("sparse_matvec", out.dtype, self.compensated)
        self.gpu.launch(kernel, (self.blocks, len(x)), (BLOCK,), *arguments)

    def _step(self, current: Array, *step: Any) -> None:
        arguments = *self.arguments, self._segment_sums(current[:1]), *step
        self.gpu.launch("sparse_step", (self.blocks,), (BLOCK,), *arguments)


def balanced(matrix: sp.csr_array, lanes: int) -> tuple[sp.csr_array, sp.csr_array]:
    """Cut up the rows that are long for so many `lanes`. Return the matrix and the segments.

    In the place of its entries, such a row has two further columns for each of its segments: those
    of the segment's sum and of its rounding error. The cuts give the threads of a segment about as
    many entries as those of its row.
    """
    lengths, width = np.diff(matrix.indptr).astype(np.int64), matrix.shape[1]
    is_long = lengths > _LONG_ROW * lanes
    if not is_long.any():
        return matrix, sp.csr_array((0, width))
    long = lengths[is_long]
    counts = np.ceil(np.sqrt(long * lanes / (2 * WARP))).astype(np.int64)
    row = np.arange(len(long)).repeat(counts)
    number = np.arange(1, len(row) + 1) - (counts.cumsum() - counts)[row]
    stops = (long.cumsum() - long)[row] + number * long[row] // counts[row]
    is_cut = is_long.repeat(lengths)
    cut = matrix.data[is_cut], matrix.indices[is_cut], np.append(0, stops)
    lengths[is_long] = 2 * counts
    is_sum = is_long.repeat(lengths)
    rates, columns = np.ones(len(is_sum)), np.empty(len(is_sum), np.int64)
    rates[~is_sum], columns[~is_sum] = matrix.data[~is_cut], matrix.indices[~is_cut]
    columns[is_sum] = width + np.arange(2 * len(row))
    rest = rates, columns, np.append(0, lengths.cumsum())
    shape = matrix.shape[0], width + 2 * len(row)
    return sp.csr_array(rest, shape=shape), sp.csr_array(cut, shape=(len(row), width))
