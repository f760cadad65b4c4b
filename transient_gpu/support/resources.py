"""How much memory and how many threads this process may use."""

import glob
import math
import os
import sys
import threading
from collections.abc import Iterator
from contextvars import ContextVar
from functools import cache
from typing import NamedTuple

import psutil
from threadpoolctl import ThreadpoolController

# The limit, the usage, and the prefix of the keys in memory.stat, in cgroups v2 and v1.
_CGROUP_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)
# Linux frees both lists of cached files before it kills a process for want of memory, so they count
# as available. Neither holds shared memory, which it could not free.
_RECLAIMABLE = "active_file", "inactive_file"
_CGROUP_ROOT = "/sys/fs/cgroup"
_MEMBERSHIP = "/proc/self/cgroup"
# Version 1 of cgroups writes "no limit" as a number near 2**63.
_NO_LIMIT = 1 << 60
#: Below this, reading the limits would cost more than the solve.
NEGLIGIBLE_BYTES = 1 << 24
_NODE_MARGIN = 1.5  # For halos and MPI's own memory, and so that no method is left its bare least.


class Sharing(NamedTuple):
    """How many `processes` share this node, and any free memory that all ranks have `agreed` on.

    `rivals` has the device asked for by, and the rank on the node of, each process that sees the
    same GPUs as this one.
    """

    processes: int = 1
    agreed: int | None = None
    rivals: tuple[tuple[str, int], ...] = ()

    def on_gpu(self, index: int, count: int) -> int:
        """Count the processes that may take GPU number `index` of so many."""
        asked = ((name.partition(":")[2], rank) for name, rank in self.rivals if name != "cpu")
        return max(sum(int(named or rank % count) == index for named, rank in asked), 1)


#: What holds for the solve that this thread is in.
SHARING = ContextVar("sharing", default=Sharing())  # noqa: B039  A tuple cannot change.


class NoRoomError(MemoryError):
    """A refusal that comes before anything is allocated, and so alike on every rank."""


def lack_of_memory() -> type[MemoryError]:
    """Return the kind of error after which something that needs less memory may be tried.

    An allocation may fail on one MPI rank alone, whose neighbours would then wait for its halos.
    """
    return MemoryError if SHARING.get().agreed is None else NoRoomError


def measured_memory(processes: int | None = None) -> int:
    """Return the bytes that can still be allocated, under cgroup and address-space limits.

    The node's are divided among so many `processes`, by default those that share it.
    """
    node = min(psutil.virtual_memory().available, *_cgroup_headroom(), _NO_LIMIT)
    limits = [node // (processes or SHARING.get().processes)]
    if sys.platform == "linux":
        import resource

        address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
        if address_space != resource.RLIM_INFINITY:
            limits.append(address_space - psutil.Process().memory_info().vms)
    return max(min(limits), 0)


def available_memory() -> int:
    """Return the bytes to plan with: those that the ranks have agreed on, or else the measured."""
    agreed = SHARING.get().agreed
    return measured_memory() if agreed is None else agreed


def require_memory(
    needed: float,
    what: str,
    remedy: str,
    available: float | None = None,
    if_split: float | None = None,
) -> None:
    """Raise `MemoryError` unless `needed` bytes fit in `available`, by default the host's.

    If MPI ranks could split the work, `if_split` is what they would need together.
    """
    if available is None:
        available = math.inf if needed < NEGLIGIBLE_BYTES else available_memory()
    if needed <= available:
        return
    if if_split and available:
        processes = SHARING.get().processes
        nodes = math.ceil(min(_NODE_MARGIN * if_split / (available * processes), 1e300))
        each = f", with {processes} ranks on each" if processes > 1 else ""
        remedy += f". With split='states' under MPI, {nodes:,.6g} nodes like this would do{each}"
    raise NoRoomError(
        f"{what} needs about {format_bytes(needed)} of memory, but only "
        f"{format_bytes(available)} is available; {remedy}"
    )


def format_bytes(count: float) -> str:
    """Write a size in binary units, such as ``1.5 GiB``."""
    units = ["bytes", "KiB", "MiB", "GiB", "TiB", "PiB"]
    power = min(int(math.log2(max(count, 1))) // 10, len(units) - 1)
    return f"{min(count, 1e300) / 1024**power:.4g} {units[power]}"


def allowed_cpus() -> set[int]:
    """Return the CPUs that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def allowed_gpus() -> tuple[str | None, ...]:
    """Return what decides which GPUs this process sees, without starting CUDA.

    A scheduler hides the others by a variable, or by forbidding their device files.
    """
    files = sorted(path for path in glob.glob("/dev/nvidia[0-9]*") if os.access(path, os.R_OK))
    return os.environ.get("CUDA_VISIBLE_DEVICES"), *files


def cpu_count() -> int:
    """Return how many CPUs this process can keep busy."""
    return min([len(allowed_cpus()), *_cgroup_cpus()])


def thread_count(sharers: int = 1) -> int:
    """Return the threads to compute with, on CPUs that so many processes share.

    The environment may ask for fewer.
    """
    count = max(cpu_count() // sharers, 1)
    for variable in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        value = os.environ.get(variable, "")
        if value.isdecimal() and int(value) > 0:
            count = min(count, int(value))
    return count


class _SerialBlas:
    """A context in which BLAS has one thread. It may be entered by several threads at once."""

    def __init__(self) -> None:
        import scipy.linalg  # noqa: F401  Its own BLAS must be loaded to be found.

        self.pools, self.lock, self.users = ThreadpoolController(), threading.Lock(), 0

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.limits = self.pools.limit(limits=1, user_api="blas")
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limits.restore_original_limits()


serial_blas = cache(_SerialBlas)


def _cgroup_folders(controller: str) -> Iterator[str]:
    """Yield this process's cgroup and its ancestors, since a limit on any of them binds."""
    for line in _read(_MEMBERSHIP).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            names = path.rstrip("/").split("/")
            for depth in range(len(names)):
                yield f"{_CGROUP_ROOT}/{controllers}{'/'.join(names[: depth + 1])}/"


def _cgroup_headroom() -> Iterator[int]:
    for folder in _cgroup_folders("memory"):
        for limit_file, usage_file, prefix in _CGROUP_FILES:
            limit = _read(folder + limit_file)
            if limit.isdecimal() and int(limit) < _NO_LIMIT:
                stats = dict(line.split() for line in _read(folder + "memory.stat").splitlines())
                cached = sum(int(stats.get(prefix + key, 0)) for key in _RECLAIMABLE)
                yield int(limit) - max(int(_read(folder + usage_file) or 0) - cached, 0)


def _cgroup_cpus() -> Iterator[int]:
    for folder in _cgroup_folders("cpu"):
        files = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        words = " ".join(_read(folder + name) for name in files).split()
        if len(words) == 2 and words[0].isdecimal():
            yield math.ceil(int(words[0]) / int(words[1]))


def _read(path: str) -> str:
    try:
        with open(path, "rb", buffering=0) as file:
            return os.fsdecode(file.read()).strip()
    except OSError:
        return ""
