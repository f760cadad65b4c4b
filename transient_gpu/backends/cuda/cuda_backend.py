"""The back-end interface on a GPU."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from ...support.launcher import is_cuda_aware
from ..interface import Array, Backend, Cycle, Grid, Loop, Matvec, Parcel
from ..program import Program
from ..sweeps import Sweeper, Sweeps
from .cycles import LatticeCycle
from .gpu import Gpu
from .graphs import GatedLoop, check_graphs
from .kernel_source import BLOCK, GROUP, MOST_WEIGHTS, instance, weights_arguments
from .products import GpuMatvec, KroneckerMatvec, SparseMatvec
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

    # A graph starts a kernel in a few microseconds, in which a GPU moves a few megabytes.
    launch_values = 100_000

    def __init__(self, gpu: Gpu) -> None:
        self.gpu, self.name, self._local = gpu, gpu.name, threading.local()
        check_graphs(gpu)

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

    def download_to(self, out: np.ndarray, array: Array) -> None:
        if out.flags.c_contiguous and out.dtype == array.dtype:
            self.gpu.download(array, out)
        else:
            out[...] = self.gpu.download(array)

    def matvec(self, program: Program, compensated: bool = False) -> Matvec:
        return KroneckerMatvec(self.gpu, program, compensated)

    def sparse(self, matrix: sp.csr_array, compensated: bool = False) -> Matvec:
        return SparseMatvec(self.gpu, matrix, compensated)

    def cycle(self, program: Program, arena: Array) -> Cycle:
        return LatticeCycle(self.gpu, program, arena)

    def sweeper(self, sweeps: Sweeps, arena: Array) -> Sweeper:
        return WaveSweeper(self.gpu, sweeps, arena)

    def loop(self, step: Callable[[], object], size: Array) -> Loop:
        return GatedLoop(self.gpu, step, size, self._workspace)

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
        assert isinstance(matvec, GpuMatvec) and not matvec.compensated
        matvec.recurrence(pair, sums, weights, gain, momentum)

    def lincomb(self, out: Array, weights: np.ndarray, vectors: Array, keep: float = 0.0) -> None:
        self.lincomb_by(out, weights, None, vectors, keep)

    def lincomb_by(
        self, out: Array, weights: np.ndarray, factors: Array, vectors: Array, keep: float = 0.0
    ) -> None:
        kernel, length = instance("lincomb", out.dtype, vectors.dtype), vectors.shape[1]
        height = max(MOST_WEIGHTS // len(vectors), 1)
        for top in range(0, len(weights), height):
            for left in range(0, len(vectors), MOST_WEIGHTS):
                tile = weights[top : top + height, left : left + MOST_WEIGHTS]
                terms = None if factors is None else factors[left:], vectors[left:], length
                arguments = (
                    out[top:],
                    *weights_arguments(tile),
                    *terms,
                    1.0 if left else float(keep),
                )
                self._over(kernel, length, -(-len(tile) // GROUP), *arguments)

    def measure(
        self, out: Array, weights: np.ndarray, vectors: Array, maximum: bool = False
    ) -> None:
        kernel, flat = instance("measure", vectors.dtype, bool(maximum)), out.reshape(-1)
        height = min(MOST_WEIGHTS // len(vectors), _MOST_RESULTS // 3)
        for top in range(0, len(weights), height):
            tile = weights[top : top + height]
            self._reduce(kernel, flat[3 * top :], len(tile), *weights_arguments(tile), vectors)

    def dots(self, out: Array, vectors: Array, vector: Array) -> None:
        kernel = instance("dots", vectors.dtype)
        for top in range(0, len(vectors), _MOST_RESULTS):
            rows = min(len(vectors) - top, _MOST_RESULTS)
            self._reduce(kernel, out[top:], rows, vectors[top:], np.int32(rows), vector)

    def _reduce(self, kernel: str, out: Array, rows: int, *arguments: Any) -> None:
        """Launch a reduction to so many `rows` of results. The last of `arguments` has planes."""
        length = arguments[-1].shape[-1]
        grid = _blocks(length, _MOST_PARTIALS), -(-rows // GROUP)
        self.gpu.launch(kernel, grid, (BLOCK,), out, *self._workspace, *arguments, length)

    def margins(self, matrix: Array) -> tuple[np.ndarray, np.ndarray]:
        (rows, columns), slabs = matrix.shape, min(-(-len(matrix) // _ROWS_PER_SLAB), _MOST_SLABS)
        sums, partial = self.zeros((rows + columns,)), self.zeros((slabs, columns))
        self.gpu.launch("add_rows", (rows,), (BLOCK,), sums, matrix, columns)
        for out, count, terms in (partial, slabs, matrix), (sums[rows:], 1, partial):
            grid = min(-(-columns // BLOCK), _MOST_BLOCKS), count
            self.gpu.launch("add_columns", grid, (BLOCK,), out, terms, len(terms), columns)
        both = self.gpu.download(sums)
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
        """Launch a `kernel` that strides over a `length`, for so many `planes` or their groups."""
        self.gpu.launch(kernel, (_blocks(length, _MOST_BLOCKS), planes), (BLOCK,), *arguments)

    def parcel(self, size: int, dtype: DTypeLike) -> Parcel:
        return _GpuParcel(self.gpu, self.zeros((size,), dtype))

    @property
    def _workspace(self) -> tuple[Array, Array]:
        """The fields of the structure ``Reduction``, of which each host thread has its own."""
        if not hasattr(self._local, "workspace"):
            partial = self.zeros((_MOST_RESULTS * _MOST_PARTIALS,))
            self._local.workspace = partial, self.zeros((_MOST_RESULTS // GROUP,), np.uint32)
        return self._local.workspace


def _blocks(length: int, most: int) -> int:
    return min(-(-length // (BLOCK * _POSITIONS_PER_THREAD)), most)
