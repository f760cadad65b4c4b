"""One GPU. This is the only module that touches CuPy."""

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ...errors import DeviceError
from ...support.resources import SHARING
from ..interface import Array
from . import kernel_source

_NO_DEVICE, _INSUFFICIENT_DRIVER = 100, 35  # The CUDA runtime's error codes.
_INSTALL = "install the extra 'cuda12' or 'cuda13', whichever nvidia-smi's CUDA version calls for"
_CACHE = "set CUPY_CACHE_DIR to a folder that you may write in, for the compiled kernels"
_FORKED = (
    "CUDA does not work in a process that was forked after it had started; use multiprocessing's "
    "'spawn' method, or device='cpu'"
)
# To give the pool's unused blocks back waits for the GPU, and later allocations pay for it. So that
# is done only if they hold this share of what is free without them.
_WORTH_RELEASING = 0.1
#: The processes, this one or its ancestors, that have started CUDA. Only the first can use it.
_starters: list[int] = []


class NoGpu(DeviceError):
    """There is no GPU to use, as opposed to a broken one."""


def _cupy() -> Any:
    try:
        import cupy
    except ModuleNotFoundError:
        raise NoGpu(f"CuPy is not installed; {_INSTALL}, or use device='cpu'") from None
    except Exception as error:
        kind = DeviceError if _has_driver() else NoGpu
        raise kind(f"CuPy fails to load ({error}); {_remedy(error, _INSTALL)}") from error
    return cupy


def _remedy(error: Exception, usual: str) -> str:
    """Return what mends an `error` of CuPy's: the `usual` remedy, unless it has a known cause."""
    if _starters and _starters[0] != os.getpid():
        return _FORKED
    # A library that fails to load names no file in this way.
    return _CACHE if isinstance(error, OSError) and error.filename else usual


def _has_driver() -> bool:
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


def device_count() -> int:
    """Return the number of GPUs, or raise `DeviceError` if there is none."""
    cupy = _cupy()
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except Exception as error:
        status = getattr(error, "status", None)
        if status == _INSUFFICIENT_DRIVER and not _has_driver():
            raise NoGpu("no NVIDIA driver is installed; install one, or use device='cpu'") from None
        if status != _NO_DEVICE:
            remedy = _remedy(error, f"update the driver, or {_INSTALL}")
            raise DeviceError(f"CUDA fails to start ({error}); {remedy}") from error
        count = 0
    if not count:
        raise NoGpu("no GPU is visible; check CUDA_VISIBLE_DEVICES, or use device='cpu'")
    if not _starters:
        _starters.append(os.getpid())
    return int(count)


class _Queueing(threading.local):
    """How one host thread's launches are being queued."""

    gate: Array | None = None
    is_capturing = False


class Gpu:
    """GPU number `index`, with the kernels compiled for it. All work goes on the current stream."""

    def __init__(self, index: int) -> None:
        self.count = count = device_count()
        if index >= count:
            raise DeviceError(
                f"device is 'cuda:{index}', but there are {count} GPU(s); use 0 to {count - 1}"
            )
        self.cupy, self.index, self.name = _cupy(), index, f"cuda:{index}"
        self.queueing = _Queueing()
        #: Whether launches may be captured as graphs.
        self.has_graphs = True
        with self._current("compile the kernels"):
            properties = self.cupy.cuda.runtime.getDeviceProperties(index)
            self.model = properties["name"].decode()
            self.multiprocessors = int(properties["multiProcessorCount"])
            module = self.cupy.RawModule(
                code=kernel_source.code(),
                options=kernel_source.OPTIONS,
                name_expressions=kernel_source.INSTANCES,
            )
            self.kernels = {name: module.get_function(name) for name in kernel_source.INSTANCES}

    @contextmanager
    def _current(self, action: str) -> Iterator[None]:
        """Make this the current device, which CuPy does not check, and explain any failure."""
        cuda = self.cupy.cuda
        try:
            previous = cuda.runtime.getDevice()
            if previous == self.index:
                yield
                return
            # To select a device opens it. A thread that has used none reports device 0, which may
            # be another process's alone, so it is left on this one.
            was_in_use = cuda.driver.ctxGetCurrent()
            cuda.runtime.setDevice(self.index)
            try:
                yield
            finally:
                if was_in_use:
                    cuda.runtime.setDevice(previous)
        except (MemoryError, DeviceError):
            raise
        except Exception as error:
            usual = f"run 'transient-gpu check', {_INSTALL}, or use device='cpu'"
            raise DeviceError(
                f"{self.name} failed to {action} ({error}); {_remedy(error, usual)}"
            ) from error

    def free_memory(self) -> int:
        """Return the bytes that can be allocated, within any limit on CuPy's pool.

        They are divided among the processes of this node that take the same GPU.
        """
        with self._current("report its memory"):
            pool = self.cupy.get_default_memory_pool()
            # The unused part of a block that is split may be too short for any vector, so only
            # the blocks that the pool can give back whole are counted.
            if pool.free_bytes() > _WORTH_RELEASING * self._unclaimed(pool):
                pool.free_all_blocks()
            return self._unclaimed(pool)

    def _unclaimed(self, pool: Any) -> int:
        sharers = SHARING.get().on_gpu(self.index, self.count)
        free = int(self.cupy.cuda.runtime.memGetInfo()[0]) // sharers
        limit = pool.get_limit()
        return max(min(free, limit - pool.total_bytes()), 0) if limit else free

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        """Allocate zeros."""
        with self._current("allocate"):
            return self.cupy.zeros(shape, dtype)

    def clear(self, array: Array) -> None:
        """Fill `array` with zeros."""
        with self._current("clear an array"):
            array.fill(0)

    def upload(self, array: Array, values: np.ndarray) -> None:
        """Copy `values` into `array`."""
        # The copy is asynchronous, but CUDA stages pageable memory before it returns.
        staged = np.ascontiguousarray(values, array.dtype).reshape(array.shape)
        with self._current("copy from the host"):
            if staged.size:
                array.set(staged)

    def array(self, values: np.ndarray, dtype: DTypeLike) -> Array:
        """Return a copy of `values` on the device."""
        array = self.zeros(values.shape, dtype)
        self.upload(array, values)
        return array

    def download(self, array: Array, out: np.ndarray | None = None) -> np.ndarray:
        """Wait for the work so far, and return a copy of `array`, in `out` if that is given."""
        with self._current("run a kernel or copy to the host"):
            return array.get(out=out)

    def synchronise(self) -> None:
        """Wait for the work so far."""
        with self._current("run a kernel"):
            self.cupy.cuda.get_current_stream().synchronize()

    def pinned(self, size: int, dtype: DTypeLike) -> np.ndarray:
        """Allocate host memory that the GPU can read and write directly."""
        with self._current("allocate pinned memory"):
            memory = self.cupy.cuda.alloc_pinned_memory(max(size, 1) * np.dtype(dtype).itemsize)
        return np.ndarray((size,), dtype, memory)

    def launch(
        self, kernel: str, grid: tuple[int, ...], block: tuple[int, ...], *args: Any
    ) -> None:
        """Queue a kernel. Python's ints and floats go as 64 bits, and None as a null pointer."""
        with self._current(f"launch {kernel}"):
            self.kernels[kernel](grid, block, (self.queueing.gate, *args))

    @contextmanager
    def behind(self, gate: Array) -> Iterator[None]:
        """Have the kernels that are launched within do nothing once ``gate[0]`` is not 0."""
        self.queueing.gate = gate
        try:
            yield
        finally:
            self.queueing.gate = None

    def capture(self, launches: Callable[[], object]) -> Any:
        """Return a graph of some `launches`, which do not run. It keeps none of their arrays."""
        with self._current("capture a graph"):
            # The default stream cannot be captured, and a blocking one would be joined to it.
            stream = self.cupy.cuda.Stream(non_blocking=True)
            with stream:
                stream.begin_capture()
                self.queueing.is_capturing = True
                try:
                    launches()
                except BaseException:
                    with suppress(Exception):  # The capture must end, though it may be void.
                        stream.end_capture()
                    raise
                finally:
                    self.queueing.is_capturing = False
                return stream.end_capture()

    def replay(self, graph: Any) -> None:
        """Queue the launches of a `graph`."""
        with self._current("launch a graph"):
            graph.launch()
