"""Picks the back end: the CPU, or a GPU.

The choice is a function of the number of states, because a method may work on a truncation that is
far smaller than the chain.
"""

import re
import warnings
from collections.abc import Callable
from functools import cache

from ..backends import Backend
from ..backends.cuda import CudaBackend, Gpu, NoGpu, device_count
from ..errors import DeviceError, ModelError
from ..support.ranks import Ranks

#: Below this many states, launching a GPU's kernels costs more than their speed saves.
WORTH_A_GPU = 200_000
# "auto" takes a GPU only if it has this much free memory for each state, which is some 27 vectors
# of doubles: enough for any method at its most frugal.
_BYTES_PER_STATE = 220


def checked_device(device: object) -> str:
    """Return the name of a device, in lower case."""
    name = device.strip().lower() if isinstance(device, str) else ""
    if not re.fullmatch(r"auto|cpu|cuda(:[0-9]{1,6})?", name):
        raise ModelError(f"device is {device!r}; use 'auto', 'cpu', 'cuda' or 'cuda:N'")
    return name


def backend_chooser(
    device: str, threads: int | None = None, local_rank: int = 0
) -> Callable[[int], Backend]:
    """Return a function that gives the back end to use on a number of states.

    Unless `device` names a GPU, the ranks of a node take its GPUs in turn by `local_rank`.
    """
    device, _, index = checked_device(device).partition(":")
    if device == "cuda":
        gpu = open_gpu(int(index) if index else local_rank % device_count())
        return lambda states: gpu

    def choose(states: int) -> Backend:
        from ..backends.cpu import CpuBackend  # Numba takes as long to import as all the rest.

        gpu = trusted_gpu(local_rank) if device == "auto" and states >= WORTH_A_GPU else None
        fits = gpu is not None and gpu.free_memory() > _BYTES_PER_STATE * states
        return gpu if gpu and fits else CpuBackend(threads)

    return choose


def agreed_chooser(
    choose: Callable[[int], Backend], ranks: Ranks, threads: int | None
) -> Callable[[int], Backend]:
    """Return a chooser that takes GPUs only if all of `ranks` would, since costs depend on that."""

    def agreed(states: int) -> Backend:
        backend = choose(states)
        on_gpus = ranks.meet("device", [backend.name != "cpu"])[0]
        return backend if on_gpus in (0, ranks.size) else backend_chooser("cpu", threads)(states)

    return agreed if ranks.size > 1 else choose


@cache
def open_gpu(index: int) -> CudaBackend:
    """Return the back end on GPU number `index`, or raise `DeviceError`."""
    return CudaBackend(Gpu(index))


@cache
def trusted_gpu(local_rank: int) -> Backend | None:
    """Return a GPU whose kernels agree with the CPU's. Warn, once, of one that is broken."""
    from .selftest import require_agreement

    try:
        gpu = open_gpu(local_rank % device_count())
        require_agreement(gpu)
    except NoGpu:
        return None
    except (DeviceError, MemoryError) as error:
        warnings.warn(f"using the CPU, since {error}", stacklevel=2)
        return None
    return gpu
