"""A strict stand-in for CuPy. It refuses what the real one would get wrong without a word."""

import ctypes
import math
import mmap
import random
import threading
import weakref
from collections import Counter
from functools import partial
from types import SimpleNamespace

import numpy as np

from .build import library

_libc = ctypes.CDLL(None)
_CANARY = 0xFF  # As floats, these bytes are NaNs, so that a stray read shows too.
_FAILURES = {1: "an access out of bounds", 2: "an index out of bounds", 3: "a deadlock"}
# The CUDA runtime's error codes.
_UNAVAILABLE, _CAPTURE_UNSUPPORTED, _CAPTURE_INVALIDATED, _CAPTURE_IMPLICIT = 46, 900, 901, 906
_ILLEGAL_STATE = 401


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
        self.slack[:], self.device, self.place = _CANARY, device, (self.data.ctypes.data, size)


def _clear(address, size):
    ctypes.memset(address, 0, size)


class ndarray:
    """Only what the back end may use. There is no arithmetic, and no quiet way to the host."""

    def __init__(self, machine, allocation, values):
        self._machine, self._allocation, self._values = machine, allocation, values

    shape = property(lambda self: self._values.shape)
    dtype = property(lambda self: self._values.dtype)
    size = property(lambda self: self._values.size)
    nbytes = property(lambda self: self._values.nbytes)
    data = property(lambda self: SimpleNamespace(ptr=self._values.ctypes.data))
    __array_ufunc__ = None

    def __len__(self):
        return len(self._values)

    def __array__(self, *args, **kwargs):
        raise TypeError("implicit conversion to a NumPy array is not allowed")

    def __bool__(self):
        raise TypeError("the truth of a device array would synchronise")

    def __getitem__(self, key):
        if not isinstance(key, int | np.integer | slice | tuple | None):
            raise TypeError("indexing by arrays would allocate")
        key = key if isinstance(key, tuple) else (key,)
        return ndarray(self._machine, self._allocation, self._values[(*key, ...)])

    def reshape(self, *shape):
        return ndarray(self._machine, self._allocation, self._used().reshape(*shape))

    def view(self, dtype):
        return ndarray(self._machine, self._allocation, self._used().view(dtype))

    def fill(self, value):
        assert value == 0, "only zeros are emulated"
        clear = partial(_clear, self._used(current=True).ctypes.data, self.nbytes)
        self._machine.queue("fill", [self._allocation], clear)

    def set(self, arr):
        if not isinstance(arr, np.ndarray) or (arr.dtype, arr.shape) != (self.dtype, self.shape):
            raise TypeError("set needs a host array of the same dtype and shape")
        self._machine.refuse_in_capture("a copy from the host")
        self._machine.note("upload", self.nbytes)
        self._used(current=True)[...] = arr

    def get(self, out=None):
        self._machine.refuse_in_capture("a copy to the host")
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
        allocations = [arg._allocation for arg in args if isinstance(arg, ndarray)]
        self.machine.queue(self.name, allocations, partial(self._run, shape, pointers, values))

    def _run(self, shape, pointers, values):
        """The `values` are copies, as a launch makes of its parameters."""
        return self.launch(shape, pointers, self.machine.random.getrandbits(31))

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


class Graph:
    """Captured launches. As in CUDA, it has their parameters, and keeps no array alive."""

    def __init__(self, machine, nodes):
        self._machine, self._nodes, self._device = machine, nodes, machine.current

    def launch(self):
        machine = self._machine
        machine.refuse_in_capture("the launch of a graph")
        if self._device != machine.current:
            raise ValueError("the graph was not captured on the current device")
        machine.note("graph", len(self._nodes))
        for name, places, run in machine.edit_graph(self._nodes):
            if None in (allocations := [machine.allocations.get(place) for place in places]):
                raise KernelFault(f"{name}: a graph uses memory that has been freed")
            machine.execute(name, allocations, run)


class Stream:
    """What is queued on it while it captures does not run."""

    def __init__(self, machine, null=False, non_blocking=False):
        self._machine, self._is_null, self._is_blocking = machine, null, not non_blocking
        self._device, self._nodes, self._is_void = None if null else machine.current, None, False

    def __enter__(self):
        if not self._is_null and self._device != self._machine.current:
            raise RuntimeError("the stream is not on the current device")
        self._machine.thread.streams.append(self)

    def __exit__(self, *error):
        self._machine.thread.streams.pop()

    def begin_capture(self):
        if self._is_null:
            raise RuntimeError("cannot capture on the default (legacy) stream")
        if self._nodes is not None:
            raise CUDARuntimeError(_ILLEGAL_STATE)
        self._nodes, self._is_void = [], False
        self._machine.capturing.append(self)

    def end_capture(self):
        if self._nodes is None:
            raise CUDARuntimeError(_ILLEGAL_STATE)
        nodes, self._nodes = self._nodes, None
        self._machine.capturing.remove(self)
        if self._is_void:
            raise CUDARuntimeError(_CAPTURE_INVALIDATED)
        self._machine.note("capture", len(nodes))
        return Graph(self._machine, nodes)

    def synchronize(self):
        self._machine.refuse_in_capture("a wait")
        self._machine.note("wait")


class Pool:
    """CuPy's pool. It holds `whole` unused blocks, and unused parts of blocks that are `split`."""

    def __init__(self, machine):
        self._machine, self._limit, self._whole, self._split = machine, 0, 0, 0

    def get_limit(self):
        return self._limit

    def free_bytes(self):
        return self._whole + self._split

    def total_bytes(self):
        return self._machine.used[self._machine.current] + self.free_bytes()

    def free_all_blocks(self):
        self._machine.refuse_in_capture("freeing memory")
        self._whole = 0


class _Thread(threading.local):
    """A new thread is on device 0, but has no context until it uses or selects one."""

    def __init__(self, null_stream):
        self.device, self.has_context, self.streams = 0, False, [null_stream]


class Machine:
    """Some emulated GPUs. `module` takes the place of CuPy, and `log` lists what it is asked.

    `kernels` counts those that have run, in graphs too. The devices in `opened` have a context of
    this process, and those in `taken` are another's alone. There are few `multiprocessors`, so that
    small chains take every path.
    """

    def __init__(self, devices=2, memory=1 << 33, seed=0):
        self.devices, self.memory, self.random = devices, memory, random.Random(seed)
        self.is_busy, self.multiprocessors, self.opened, self.taken = False, 2, set(), set()
        self.used, self.log, self.kernels, self.capturing = Counter(), [], Counter(), []
        self.allocations = weakref.WeakValueDictionary()
        self.thread, self.pool, machine = _Thread(Stream(self, null=True)), Pool(self), self

        class RawModule:
            def __init__(self, *, code, options, name_expressions):
                self.code, self.names = machine.edit(code), tuple(name_expressions)

            def get_function(self, name):
                compiled = library(self.code, self.names)
                return RawKernel(machine, compiled, self.names.index(name), name)

        runtime = SimpleNamespace(
            getDeviceCount=self.device_count,
            getDevice=lambda: self.current,
            setDevice=self.select,
            memGetInfo=lambda: self.memory_info(),
            getDeviceProperties=lambda device: {
                "name": b"Emulated GPU",
                "multiProcessorCount": self.multiprocessors,
            },
        )
        self.module = SimpleNamespace(
            zeros=self.zeros,
            RawModule=RawModule,
            get_default_memory_pool=lambda: self.pool,
            cuda=SimpleNamespace(
                Stream=partial(Stream, self),
                runtime=runtime,
                driver=SimpleNamespace(ctxGetCurrent=lambda: int(self.thread.has_context)),
                alloc_pinned_memory=lambda size: self.note("pin", size) or bytearray(size),
                get_current_stream=lambda: self.thread.streams[-1],
            ),
        )

    current = property(lambda self: self.thread.device)

    def select(self, device):
        """Since CUDA 12, to select a device opens it."""
        if device in self.taken:
            raise CUDARuntimeError(_UNAVAILABLE)
        self.thread.device, self.thread.has_context = device, True
        self.opened.add(device)

    def memory_info(self):
        self.select(self.current)
        return self.memory - self.pool.total_bytes(), self.memory

    def refuse_in_capture(self, what):
        """Fail, and void the capture, if `what` would join a stream that is capturing."""
        own = self.thread.streams[-1]
        for stream in self.capturing:
            if stream is own or (own._is_null and stream._is_blocking):
                stream._is_void = True
                error = CUDARuntimeError(
                    _CAPTURE_UNSUPPORTED if stream is own else _CAPTURE_IMPLICIT
                )
                error.add_note(f"{what} is not allowed during a capture")
                raise error

    def queue(self, name, allocations, run):
        if (nodes := self.thread.streams[-1]._nodes) is not None:
            nodes.append((name, [allocation.place for allocation in allocations], run))
            return
        self.refuse_in_capture("work on the default stream")
        self.note("launch", name)
        self.execute(name, allocations, run)

    def execute(self, name, allocations, run):
        self.kernels[name] += 1
        status = run()
        if status or any((allocation.slack != _CANARY).any() for allocation in allocations):
            raise KernelFault(f"{name}: {_FAILURES[status or 1]}")

    def edit_graph(self, nodes):
        """Tests replace this to plant faults."""
        return nodes

    def edit(self, code):
        """Tests replace this to plant faults."""
        return code

    def note(self, *event):
        self.log.append(event)
        self.is_busy = event[0] in ("launch", "graph") or (
            self.is_busy and event[0] not in ("download", "wait")
        )

    def device_count(self):
        if not self.devices:
            raise CUDARuntimeError(100)
        return self.devices

    def zeros(self, shape, dtype):
        size, device = math.prod(shape) * np.dtype(dtype).itemsize, self.current
        # CUDA would allow it, but the zeros would be written only when the graph ran.
        self.refuse_in_capture("an allocation")
        self.select(device)
        if self.used[device] + size > min(self.memory, self.pool.get_limit() or self.memory):
            raise OutOfMemoryError(f"out of memory allocating {size} bytes")
        self.note("allocate", size)
        allocation = Allocation(size, device, self.random.random() < 0.5)
        self.used[device] += size
        self.allocations[allocation.place] = allocation
        weakref.finalize(allocation, self.used.subtract, {device: size})
        return ndarray(self, allocation, allocation.data.view(dtype).reshape(shape))
