"""Picks the back end."""

import re
import warnings
from collections.abc import Callable
from functools import cache

from ..errors import DeviceError, ModelError
from .base import Backend
from .cpu import CpuBackend

#: Below this many states, a GPU's launches cost more than its speed saves.
WORTH_A_GPU = 200_000


def backend_chooser(
    device: str, threads: int | None = None, local_rank: int = 0
) -> Callable[[int], Backend]:
    """Return a function that gives the back end to use on a number of states.

    Unless `device` names a GPU, the ranks of a node take its GPUs in turn by `local_rank`.
    """
    found = re.fullmatch(r"auto|cpu|cuda(?::([0-9]{1,6}))?", device) if isinstance(device, str) else None
    if not found:
        raise ModelError(f"device is {device!r}; use 'auto', 'cpu', 'cuda' or 'cuda:N'")
    if device.startswith("cuda"):
        from .cuda import open_gpu

        gpu = open_gpu(int(found[1]) if found[1] else None, local_rank)
        return lambda states: gpu

    def choose(states: int) -> Backend:
        wanted = device == "auto" and states >= WORTH_A_GPU
        return (wanted and _trusted_gpu(local_rank)) or CpuBackend(threads)

    return choose


@cache
def _trusted_gpu(local_rank: int) -> Backend | None:
    """Return a GPU whose kernels agree with the CPU's. Warn, once, of one that is broken."""
    from .cuda import NoGpu, open_gpu
    from .cuda.selftest import require_agreement

    try:
        gpu = open_gpu(None, local_rank)
        require_agreement(gpu)
    except NoGpu:
        return None
    except DeviceError as error:
        warnings.warn(f"using the CPU, since {error}", stacklevel=2)
        return None
    return gpu
