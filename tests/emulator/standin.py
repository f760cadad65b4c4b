"""A strict stand-in for CuPy. It refuses what the real one would get wrong without a word."""

import ctypes
import math
import mmap
import random
import weakref
from collections import Counter
from types import SimpleNamespace

import numpy as np

from .build import library

_libc = ctypes.CDLL(None)
_CANARY = 0xFF  # As floats, these bytes are NaNs, so that a stray read shows too.
_FAILURES = {1: "an access out of bounds", 2: "an index out of bounds", 3: "a deadlock"}


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"CUDA error {status}")
        self.status = status


class KernelFault(RuntimeError):
    pass


class Allocation:
    """Memory between two guard pages, up against one of them. The slack holds canaries."""

    def __init__(self, size, device, at_end):
        page = mmap.PAGESIZE
        inner = -(-size // page) * page
        flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | getattr(mmap, "MAP_NORESERVE", 0x4000)
        whole = np.frombuffer(mmap.mmap(-1, inner + 2 * page, flags), np.uint8)
        for guard in (0, page + inner):
            _libc.mprotect(ctypes.c_void_p(whole.ctypes.data + guard), ctypes.c_size_t(page), 0)
        usable, cut = whole[page : page + inner], inner - size if at_end else size
        self.slack, self.data = (usable[:cut], usable[cut:])[:: 1 if at_end else -1]
        self.slack[:], self.device = _CANARY, device


class ndarray:
    """Only what the back end may use. There is no arithmetic, and no quiet way to the host."""

    def __init__(self, machine, allocation, values):
        self._machine, self._allocation, self._values = machine, allocation, values

    shape = property(lambda self: self._values.shape)
    dtype = property(lambda self: self._values.dtype)
    size = property(lambda self: self._values.size)
    nbytes = property(lambda self: self._values.nbytes)
    __array_ufunc__ = None

    def __len__(self):
        return len(self._values)

    def __array__(self, *args, **kwargs):
        raise TypeError("implicit conversion to a NumPy array is not allowed")

    def __bool__(self):
        raise TypeError("the truth of a device array would synchronise")

    def __getitem__(self, key):
        if not isinstance(key, int | np.integer | slice | tuple):
            raise TypeError("indexing by arrays would allocate")
        key = key if isinstance(key, tuple) else (key,)
        return ndarray(self._machine, self._allocation, self._values[(*key, ...)])

    def reshape(self, *shape):
        return ndarray(self._machine, self._allocation, self._used().reshape(*shape))

    def view(self, dtype):
        return ndarray(self._machine, self._allocation, self._used().view(dtype))

    def fill(self, value):
        self._machine.note("launch", "fill")
        self._used(current=True).fill(value)

    def set(self, arr):
        if not isinstance(arr, np.ndarray) or (arr.dtype, arr.shape) != (self.dtype, self.shape):
            raise TypeError("set needs a host array of the same dtype and shape")
        self._machine.note("upload", self.nbytes)
        self._used(current=True)[...] = arr

    def get(self, out=None):
        self._machine.note("download", self.nbytes)
        if out is None:
            return self._used(current=True).copy()
        if not isinstance(out, np.ndarray) or (out.dtype, out.shape) != (self.dtype, self.shape):
            raise TypeError("get needs a host array of the same dtype and shape")
        out[...] = self._used(current=True)
        return out

    @property
    def __cuda_array_interface__(self):
        """MPI knows nothing of streams, so all work must have been waited for."""
        if self._machine.is_busy:
            raise RuntimeError("MPI was given an array while kernels were still queued")
        self._machine.note("direct", self.nbytes)
        return {**self._used().__array_interface__, "version": 3, "strides": None}

    def _used(self, current=False):
        if not self._values.flags.c_contiguous:
            raise ValueError("the array is not contiguous, and its strides would be ignored")
        if current and self._allocation.device != self._machine.current:
            raise ValueError("the array is not on the current device")
        return self._values


class RawKernel:
    def __init__(self, machine, compiled, number, name):
        self.machine, self.name, self.device = machine, name, machine.current
        self.launch, found = getattr(compiled, f"launch_{number}"), (ctypes.c_int * 300)()
        count = getattr(compiled, f"describe_{number}")(found)
        self.parameters = [
            (found[3 * k], chr(found[3 * k + 1]), found[3 * k + 2]) for k in range(count)
        ]
        if sum(8 if pointer else size + -size % 8 for pointer, _, size in self.parameters) > 4096:
            raise ValueError("the parameters take more than 4 kB")

    def __call__(self, grid, block, args):
        if not all(type(part) is tuple for part in (grid, block, args)):
            raise TypeError("grid, block and args must be tuples")
        if not all(type(count) is int and count > 0 for count in grid + block):
            raise ValueError(f"{grid} and {block} must be positive ints; a zero would become 1")
        if grid[0] >= 2**31 or max(grid[1:], default=0) > 65535 or math.prod(block) > 1024:
            raise ValueError(f"{grid} and {block} are too large")
        if self.device != self.machine.current:
            raise ValueError("the kernel was not loaded on the current device")
        if len(args) != len(self.parameters):
            raise TypeError(f"{self.name} takes {len(self.parameters)} arguments, not {len(args)}")
        values = [self._packed(*pair) for pair in zip(args, self.parameters, strict=True)]
        pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        shape = (ctypes.c_uint * 6)(*(*grid, 1, 1)[:3], *(*block, 1, 1)[:3])
        self.machine.note("launch", self.name)
        status = self.launch(shape, pointers, self.machine.random.getrandbits(31))
        slacks = (arg._allocation.slack for arg in args if isinstance(arg, ndarray))
        if status or any((slack != _CANARY).any() for slack in slacks):
            raise KernelFault(f"{self.name}: {_FAILURES[status or 1]}")

    def _packed(self, arg, parameter):
        pointer, kind, size = parameter
        if pointer and arg is None:
            return np.zeros(1, np.uint64)
        if pointer != isinstance(arg, ndarray):
            raise TypeError(f"{self.name} got {type(arg).__name__} for {parameter}")
        value = arg._used(current=True) if pointer else np.array(arg, ndmin=1)
        if not pointer and (value.size != 1 or isinstance(arg, list | tuple)):
            raise TypeError("a host array cannot be passed to a kernel")
        found = value.dtype.kind, value.dtype.itemsize
        if pointer and kind == "V":  # An array of structures is a matrix of 64-bit integers.
            found = "V" * (value.dtype == np.int64), value.shape[-1] * 8
        if found != (kind, size):
            raise TypeError(f"{self.name} got {value.dtype} for {parameter}")
        return np.array([value.ctypes.data], np.uint64) if pointer else value


class Machine:
    """Some emulated GPUs. `module` takes the place of CuPy, and `log` lists what it is asked."""

    def __init__(self, devices=2, memory=1 << 33, seed=0):
        self.devices, self.memory, self.random = devices, memory, random.Random(seed)
        self.is_busy = False
        self.current, self.used, self.log, machine = 0, Counter(), [], self

        class Device:
            def __init__(self, device):
                self.id, self.before = device, []

            def __enter__(self):
                self.before.append(machine.current)
                machine.current = self.id

            def __exit__(self, *error):
                machine.current = self.before.pop()

            mem_info = property(
                lambda self: (machine.memory - machine.used[self.id], machine.memory)
            )

        class RawModule:
            def __init__(self, *, code, options, name_expressions):
                self.code, self.names = machine.edit(code), tuple(name_expressions)

            def get_function(self, name):
                compiled = library(self.code, self.names)
                return RawKernel(machine, compiled, self.names.index(name), name)

        runtime = SimpleNamespace(
            getDeviceCount=self.device_count,
            getDeviceProperties=lambda device: {"name": b"Emulated GPU"},
        )
        self.module = SimpleNamespace(
            zeros=self.zeros,
            RawModule=RawModule,
            get_default_memory_pool=lambda: SimpleNamespace(free_bytes=lambda: 0),
            cuda=SimpleNamespace(
                Device=Device,
                runtime=runtime,
                alloc_pinned_memory=lambda size: self.note("pin", size) or bytearray(size),
                get_current_stream=lambda: SimpleNamespace(synchronize=lambda: self.note("wait")),
            ),
        )

    def edit(self, code):
        """Tests replace this to plant faults."""
        return code

    def note(self, *event):
        self.log.append(event)
        self.is_busy = event[0] == "launch" or (
            self.is_busy and event[0] not in ("download", "wait")
        )

    def device_count(self):
        if not self.devices:
            raise CUDARuntimeError(100)
        return self.devices

    def zeros(self, shape, dtype):
        size, device = math.prod(shape) * np.dtype(dtype).itemsize, self.current
        if self.used[device] + size > self.memory:
            raise OutOfMemoryError(f"out of memory allocating {size} bytes")
        self.note("allocate", size)
        allocation = Allocation(size, device, self.random.random() < 0.5)
        self.used[device] += size
        weakref.finalize(allocation, self.used.subtract, {device: size})
        return ndarray(self, allocation, allocation.data.view(dtype).reshape(shape))
