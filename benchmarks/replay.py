"""Runs a solve through the CUDA host code with no GPU, and with kernels that do nothing.

An algorithm learns of the device only by what it reads back. So the CPU's kernels first solve the
problem as a GPU would, and the read-backs are recorded. The CUDA back end then makes the same calls
on a CuPy that only counts them, and each read-back gets its recorded value.
"""

import itertools
import sys
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import numpy as np
import scipy.sparse as sp

from transient_gpu.backends import Array, Backend
from transient_gpu.backends.cpu import CpuBackend
from transient_gpu.backends.cuda import CudaBackend, Gpu
from transient_gpu.backends.cuda.cycles import LatticeCycle
from transient_gpu.backends.interface import Loop
from transient_gpu.backends.program import FIRST, KIND, SPLIT, START, STOP, Kind, Program
from transient_gpu.driver import devices

#: An A100's.
MULTIPROCESSORS, _MEMORY = 108, 40 << 30
_MODEL = "no GPU"  # No saved costs have this name, so the default table chooses the method.


class Recorder(CpuBackend):
    """The CPU's kernels with a GPU's settings. It keeps the `answers` that reach the host.

    It also adds up the `traffic` of vectors that a GPU with no cache would read and write.
    """

    name, gpu = "cuda:0", SimpleNamespace(model=_MODEL)
    factor_budget, launch_values = CudaBackend.factor_budget, CudaBackend.launch_values

    def __init__(self) -> None:
        super().__init__()
        self.answers: list[Any] = []
        self.traffic = 0.0

    def _kept(self, answer: Any) -> Any:
        self.answers.append(answer)
        return answer

    def free_memory(self) -> int:
        return _MEMORY

    def download(self, array: np.ndarray) -> np.ndarray:
        return self._kept(array.copy()).copy()

    def margins(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self.traffic += 2 * matrix.nbytes
        return self._kept(super().margins(matrix))

    def loop(self, step: Callable[[], object], size: Array) -> Any:
        loop = Loop(CpuBackend(), step, size)
        return lambda *test: self._kept(loop(*test))

    def lincomb_by(
        self, out: Array, weights: np.ndarray, factors: Array, vectors: Array, keep: float = 0.0
    ) -> None:
        self.lincomb(out, weights * factors, vectors, keep)

    def lincomb(self, out: Array, weights: np.ndarray, vectors: Array, keep: float = 0.0) -> None:
        self.traffic += out[: len(weights)].nbytes * (1 + bool(keep)) + _read(weights, vectors)
        super().lincomb(out, weights, vectors, keep)

    def measure(
        self, out: Array, weights: np.ndarray, vectors: Array, maximum: bool = False
    ) -> None:
        self.traffic += _read(weights, vectors)
        super().measure(out, weights, vectors, maximum)

    def dots(self, out: Array, vectors: Array, vector: Array) -> None:
        self.traffic += vectors.nbytes + vector.nbytes
        super().dots(out, vectors, vector)

    def matvec(self, program: Program, compensated: bool = False) -> Any:
        return _Product(self, super().matvec(program, compensated), 0)

    def sparse(self, matrix: sp.csr_array, compensated: bool = False) -> Any:
        return _Product(self, super().sparse(matrix, compensated), 12 * matrix.nnz)

    def recurrence(
        self, matvec: Any, pair: Array, sums: Array, weights: np.ndarray, *scalars: Any
    ) -> None:
        # A step reads and writes a plane, and reads the other if it has momentum or adds to sums.
        steps, added = weights.shape[1], np.count_nonzero(weights[:, ::2] + weights[:, 1::2])
        planes = steps * (3 if scalars[1] else 2.5) + 2 * added
        self.traffic += planes * pair[0].nbytes + steps * matvec.stored
        super().recurrence(matvec.inner, pair, sums, weights, *scalars)

    def cycle(self, program: Program, arena: Array) -> Any:
        inner, each = super().cycle(program, arena), _values_moved(program) * arena.itemsize
        return _Cycle(self, inner, each)


class _Product:
    def __init__(self, recorder: Recorder, inner: Any, stored: int) -> None:
        self.recorder, self.inner, self.stored = recorder, inner, stored

    def __call__(
        self, out: Array, x: Array, shifts: np.ndarray, gain: float = 1.0, rhs: Array = None
    ) -> None:
        vectors = out.nbytes + x[:, : out.shape[1]].nbytes + (0 if rhs is None else rhs.nbytes)
        self.recorder.traffic += vectors + self.stored * len(x)
        self.inner(out, x, shifts, gain, rhs)


class _Cycle:
    def __init__(self, recorder: Recorder, inner: Any, bytes_per_plane: int) -> None:
        self.recorder, self.inner, self.bytes_per_plane = recorder, inner, bytes_per_plane

    def set_shifts(self, shifts: np.ndarray, factors: np.ndarray) -> None:
        self.planes = len(shifts.view(float))
        self.inner.set_shifts(shifts, factors)

    def __call__(self) -> None:
        self.recorder.traffic += self.planes * self.bytes_per_plane
        self.inner()


def _read(weights: np.ndarray, vectors: Array) -> int:
    return int(weights.any(axis=0).sum()) * vectors[0].nbytes


def _values_moved(program: Program) -> int:
    """Count the values that each stage writes, and the distinct ones that it reads."""
    total = 0
    for stage in itertools.chain(*program.passes):
        ops = program.ops[stage.ops.start : stage.ops.stop]
        total += int((ops[:, STOP] - ops[:, START]).sum()) * (1 + (ops[0, KIND] > Kind.RELAX))
        sums = ops[ops[:, KIND] <= Kind.RELAX].tolist()
        spans = [
            np.add.outer(program.source[op[FIRST] : op[SPLIT]], op[START:FIRST]) for op in sums
        ]
        starts, stops = np.sort(np.concatenate([np.zeros((0, 2), int), *spans]), axis=0).T
        total += int((stops - np.maximum(starts, np.append(0, stops[:-1]))).sum())
    return total


class _Unwritten(np.ndarray):
    """An array on no device. Its memory is never touched, and so takes no time."""

    counts: Counter[str]
    data: Any = property(lambda self: SimpleNamespace(ptr=self.ctypes.data))

    def __array_finalize__(self, parent: Any) -> None:
        self.counts = getattr(parent, "counts", None)  # type: ignore[assignment]

    def fill(self, value: Any) -> None:
        self.counts["launches"] += 1

    def set(self, values: np.ndarray) -> None:
        self.counts.update(uploads=1, uploaded=self.nbytes)

    def get(self, out: Any = None) -> np.ndarray:
        self.counts.update(read_backs=1, downloaded=self.nbytes)
        return np.zeros(self.shape, self.dtype) if out is None else out


class Replayer(CudaBackend):
    """The CUDA back end, whose read-backs give a recorder's `answers`. It keeps its `cycles`."""

    def __init__(self, answers: list[Any]) -> None:
        self.answers, self.counts = deque(answers), Counter[str]()
        self.cycles: list[LatticeCycle] = []
        with patch.dict(sys.modules, cupy=_cupy(self.counts)):
            gpu = Gpu(0)
        with warnings.catch_warnings(action="ignore"):  # Empty kernels fail the test of graphs.
            super().__init__(gpu)
        gpu.has_graphs = True
        self.counts.clear()

    def download(self, array: Array) -> np.ndarray:
        answer = self.answers.popleft()
        assert super().download(array).shape == answer.shape, "the replay has lost its way"
        return answer.copy()

    def download_to(self, out: np.ndarray, array: Array) -> None:
        super().download_to(out, array)
        out[...] = self.answers.popleft()

    def margins(self, matrix: Array) -> tuple[np.ndarray, np.ndarray]:
        super().margins(matrix)
        return self.answers.popleft()

    def loop(self, step: Callable[[], object], size: Array) -> Any:
        loop = super().loop(step, size)
        return lambda *test: loop(*test) + self.answers.popleft()

    def cycle(self, program: Program, arena: Array) -> LatticeCycle:
        self.cycles.append(LatticeCycle(self.gpu, program, arena))
        return self.cycles[-1]


def _cupy(counts: Counter[str]) -> Any:
    """Return as much of CuPy as the back end uses. It only `counts` what it is asked."""
    nodes: list[int] = []  # Of the graph that is being captured, if there is one.

    def queue(kernels: int) -> None:
        counts["launches"] += 1
        counts["kernels"] += kernels

    def launch(*_: Any) -> None:
        if nodes:
            nodes[0] += 1
        else:
            queue(1)

    def zeros(shape: tuple[int, ...], dtype: Any) -> _Unwritten:
        array = np.empty(shape, dtype).view(_Unwritten)
        array.counts = counts
        counts["allocations"] += 1
        return array

    class Stream(nullcontext[None]):
        def __init__(self, non_blocking: bool) -> None:
            super().__init__()

        def begin_capture(self) -> None:
            nodes.append(0)

        def end_capture(self) -> Any:
            counts["captured"] += (kernels := nodes.pop())
            return SimpleNamespace(launch=partial(queue, kernels))

    properties = {"name": _MODEL.encode(), "multiProcessorCount": MULTIPROCESSORS}
    runtime = SimpleNamespace(
        getDeviceCount=lambda: 1,
        getDevice=lambda: 0,
        getDeviceProperties=lambda index: properties,
        memGetInfo=lambda: (_MEMORY, _MEMORY),
    )
    return SimpleNamespace(
        zeros=zeros,
        RawModule=lambda **_: SimpleNamespace(get_function=lambda name: launch),
        get_default_memory_pool=lambda: SimpleNamespace(free_bytes=int, get_limit=int),
        cuda=SimpleNamespace(runtime=runtime, Stream=Stream),
    )


@contextmanager
def as_gpu(backend: Backend) -> Iterator[None]:
    """Have ``device="cuda:0"`` mean this `backend`."""
    with patch.object(devices, "open_gpu", lambda index: backend):
        yield
