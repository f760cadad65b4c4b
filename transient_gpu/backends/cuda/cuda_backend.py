"""The back-end interface on a GPU."""

import threading

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from ...support.launcher import is_cuda_aware
from ..interface import Array, Backend, Cycle, Grid, Matvec, Parcel
from ..program import Program
from ..sweeps import Sweeper, Sweeps
from .gpu import Gpu
from .kernel_source import BLOCK, GROUP, MOST_WEIGHTS, instance, weights_arguments
from .programs import KroneckerMatvec, LatticeCycle, SparseMatvec
from .waves import WaveSweeper

# Enough blocks to fill any GPU. The count depends on nothing else, so sums are repeatable.
_MOST_BLOCKS, _MOST_PARTIALS = 1 << 16, 1024
_POSITIONS_PER_THREAD = 4  # At least so many, to spread the cost of a thread's set-up and its sum.
_MOST_RESULTS = 192  # The sums that one launch may form. It sizes the reductions' workspace.
# Columns are summed in two launches: within slabs of about so many rows, and then over the slabs.
_ROWS_PER_SLAB, _MOST_SLABS = 16, 128


class _GpuParcel(Parcel):
    """MPI takes the array itself if it is CUDA-aware, and otherwise a copy in pinned memory."""

    def __init__(self, gpu: Gpu, array: Array) -> None:
        self.gpu, self.array = gpu, array
        self.buffer = array if is_cuda_aware() else gpu.pinned(array.size, array.dtype)

    def seal(self) -> None:
        if self.buffer is self.array or not self.array.size:
            self.gpu.synchronise()
        else:
            self.gpu.download(self.array, self.buffer)

    def open(self) -> None:
        if self.buffer is not self.array:
            self.gpu.upload(self.array, self.buffer)


class CudaBackend(Backend):
    """CuPy arrays and CUDA kernels on one `gpu`."""

    def __init__(self, gpu: Gpu) -> None:
        self.gpu, self.name, self._local = gpu, gpu.name, threading.local()

    def free_memory(self) -> int:
        return self.gpu.free_memory()

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> Array:
        return self.gpu.zeros(shape, dtype)

    def clear(self, array: Array) -> None:
        self.gpu.clear(array)

    def upload(self, array: Array, values: np.ndarray) -> None:
        self.gpu.upload(array, values)

    def download(self, array: Array) -> np.ndarray:
        return self.gpu.download(array)

    def matvec(self, program: Program, compensated: bool = False) -> Matvec:
        return KroneckerMatvec(self.gpu, program, compensated)

    def sparse(self, matrix: sp.csr_array, compensated: bool = False) -> Matvec:
        return SparseMatvec(self.gpu, matrix, compensated)

    def cycle(self, program: Program, arena: Array) -> Cycle:
        return LatticeCycle(self.gpu, program, arena)

    def sweeper(self, sweeps: Sweeps, arena: Array) -> Sweeper:
        return WaveSweeper(self.gpu, sweeps, arena)

    def lincomb(self, out: Array, weights: np.ndarray, vectors: Array, keep: float = 0.0) -> None:
        kernel, length = instance("lincomb", out.dtype, vectors.dtype), vectors.shape[1]
        height = max(MOST_WEIGHTS // len(vectors), 1)
        for top in range(0, len(weights), height):
            for left in range(0, len(vectors), MOST_WEIGHTS):
                tile = weights[top : top + height, left : left + MOST_WEIGHTS]
                grid = _blocks(length, _MOST_BLOCKS), -(-len(tile) // GROUP)
                arguments = out[top:], *weights_arguments(tile), vectors[left:], length
                self.gpu.launch(kernel, grid, (BLOCK,), *arguments, 1.0 if left else float(keep))

    def measure(
        self, out: Array, weights: np.ndarray, vectors: Array, maximum: bool = False
    ) -> None:
        kernel, length = instance("measure", vectors.dtype, maximum), vectors.shape[1]
        blocks = _blocks(length, _MOST_PARTIALS)
        height = min(MOST_WEIGHTS // len(vectors), _MOST_RESULTS // 3)
        for top in range(0, len(weights), height):
            tile = weights[top : top + height]
            arguments = self._partial, *weights_arguments(tile), vectors, length
            self.gpu.launch(kernel, (blocks, -(-len(tile) // GROUP)), (BLOCK,), *arguments)
            self._add_rows(
                out.reshape(-1)[3 * top :], self._partial, 3 * len(tile), blocks, maximum
            )

    def dots(self, out: Array, vectors: Array, vector: Array) -> None:
        kernel, length = instance("dots", vectors.dtype), vectors.shape[1]
        blocks = _blocks(length, _MOST_PARTIALS)
        for top in range(0, len(vectors), _MOST_RESULTS):
            rows = min(len(vectors) - top, _MOST_RESULTS)
            arguments = self._partial, vectors[top:], np.int32(rows), vector, length
            self.gpu.launch(kernel, (blocks, -(-rows // GROUP)), (BLOCK,), *arguments)
            self._add_rows(out[top:], self._partial, rows, blocks)

    def margins(self, matrix: Array) -> tuple[np.ndarray, np.ndarray]:
        (rows, columns), slabs = matrix.shape, min(-(-len(matrix) // _ROWS_PER_SLAB), _MOST_SLABS)
        sums, partial = self.zeros((rows + columns,)), self.zeros((slabs, columns))
        self._add_rows(sums, matrix, rows, columns)
        for out, count, terms in (partial, slabs, matrix), (sums[rows:], 1, partial):
            grid = min(-(-columns // BLOCK), _MOST_BLOCKS), count
            self.gpu.launch("add_columns", grid, (BLOCK,), out, terms, len(terms), columns)
        both = self.download(sums)
        return both[:rows], both[rows:]

    def gather(self, values: Array, vectors: Array, index: Array) -> None:
        self._move("gather", values, vectors, index)

    def scatter(self, vectors: Array, index: Array, values: Array | None) -> None:
        self._move("scatter", values, vectors, index)

    def _move(self, kernel: str, values: Array | None, vectors: Array, index: Array) -> None:
        if len(index):
            arguments = values, vectors, vectors.shape[1], index, len(index)
            self._over(instance(kernel, vectors.dtype), len(index), len(vectors), *arguments)

    def regrid(self, out: Array, targets: Grid, vector: Array, sources: Grid) -> None:
        rows, columns = map(len, sources)
        if rows and columns:
            tables = self.gpu.array(np.concatenate([*targets, *sources]), np.int64)
            self._over("regrid", rows * columns, 1, out, vector, tables, rows, columns)

    def multiply(self, out: Array, vectors: Array, factors: Array) -> None:
        length = vectors.shape[1]
        arguments = out, vectors, factors, length * (len(factors) > 1), length
        self._over("multiply", length, len(vectors), *arguments)

    def clip(self, vectors: Array, low: float, high: float) -> None:
        self._over("clip", vectors.size, 1, vectors, int(vectors.size), float(low), float(high))

    def _over(self, kernel: str, length: int, planes: int, *arguments: object) -> None:
        """Launch a `kernel` that strides over so many `planes` of a `length`."""
        self.gpu.launch(kernel, (_blocks(length, _MOST_BLOCKS), planes), (BLOCK,), *arguments)

    def parcel(self, size: int, dtype: DTypeLike) -> Parcel:
        return _GpuParcel(self.gpu, self.zeros((size,), dtype))

    @property
    def _partial(self) -> Array:
        """The reductions' workspace, of which each host thread has its own."""
        if not hasattr(self._local, "partial"):
            self._local.partial = self.zeros((_MOST_RESULTS * _MOST_PARTIALS,))
        return self._local.partial

    def _add_rows(
        self, out: Array, matrix: Array, rows: int, columns: int, maximum: bool = False
    ) -> None:
        self.gpu.launch(instance("add_rows", maximum), (rows,), (BLOCK,), out, matrix, columns)


def _blocks(length: int, most: int) -> int:
    return min(-(-length // (BLOCK * _POSITIONS_PER_THREAD)), most)
