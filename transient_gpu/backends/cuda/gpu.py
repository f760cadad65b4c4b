"""One GPU. This is the only module that touches CuPy."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ...errors import DeviceError
from ...support.resources import SHARING
from ..interface import Array
from . import kernel_source

_NO_DEVICE, _INSUFFICIENT_DRIVER = 100, 35  # The CUDA runtime's error codes.
_INSTALL = "install the extra 'cuda12' or 'cuda13', whichever nvidia-smi's CUDA version calls for"


class NoGpu(DeviceError):
    """There is no GPU to use, as opposed to a broken one."""


def _cupy() -> Any:
    try:
        import cupy
    except ModuleNotFoundError:
        raise NoGpu(f"CuPy is not installed; {_INSTALL}, or use device='cpu'") from None
    except Exception as error:
        kind = DeviceError if _has_driver() else NoGpu
        raise kind(f"CuPy fails to load ({error}); {_INSTALL}") from error
    return cupy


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
            raise DeviceError(
                f"CUDA fails to start ({error}); update the driver, or {_INSTALL}"
            ) from error
        count = 0
    if not count:
        raise NoGpu("no GPU is visible; check CUDA_VISIBLE_DEVICES, or use device='cpu'")
    return int(count)


class Gpu:
    """GPU number `index`, with the kernels compiled for it. All work goes on the current stream."""

    def __init__(self, index: int) -> None:
        self.count = count = device_count()
        if index >= count:
            raise DeviceError(
                f"device is 'cuda:{index}', but there are {count} GPU(s); use 0 to {count - 1}"
            )
        self.cupy, self.name = _cupy(), f"cuda:{index}"
        self.device = self.cupy.cuda.Device(index)
        with self._current("compile the kernels"):
            self.model = self.cupy.cuda.runtime.getDeviceProperties(index)["name"].decode()
            module = self.cupy.RawModule(
                code=kernel_source.code(),
                options=kernel_source.OPTIONS,
                name_expressions=kernel_source.INSTANCES,
            )
            self.kernels = {name: module.get_function(name) for name in kernel_source.INSTANCES}

    @contextmanager
    def _current(self, action: str) -> Iterator[None]:
        """Make this the current device, which CuPy does not check, and explain any failure."""
        try:
            with self.device:
                yield
        except MemoryError:
            raise
        except Exception as error:
            raise DeviceError(
                f"{self.name} failed to {action} ({error}); run 'transient-gpu check', "
                f"{_INSTALL}, or use device='cpu'"
            ) from error

    def free_memory(self) -> int:
        """Return the free bytes, counting those that CuPy's pool holds unused.

        They are divided among the processes of this node that take the same GPU.
        """
        with self._current("report its memory"):
            free = self.device.mem_info[0] + self.cupy.get_default_memory_pool().free_bytes()
        return int(free) // -(-SHARING.get().processes // self.count)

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
            self.kernels[kernel](grid, block, args)
