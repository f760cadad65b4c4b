"""Picks the back end: the CPU, or a GPU.

The choice is a function of the number of states, because a method may work on a truncation that is
far smaller than the chain.
"""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial

from ..backends import Backend
from ..backends.cuda import CudaBackend, Gpu, NoGpu, device_count
from ..errors import DeviceError, ModelError
from ..methods.costs import AGREED, Agreed, costs_of, saved_costs, saved_for
from ..support import checks
from ..support.ranks import Ranks

#: Below this many states, launching a GPU's kernels is taken to cost more than their speed saves,
#: unless its model has been measured.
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

    may_take_gpu = device == "auto"

    def choose(states: int) -> Backend:
        from ..backends.cpu import CpuBackend  # Numba takes as long to import as all the rest.

        nonlocal may_take_gpu
        gpu = trusted_gpu(local_rank) if may_take_gpu and states >= fewest_for_a_gpu() else None
        if gpu and states >= worth_from(gpu):
            try:
                if gpu.free_memory() > _BYTES_PER_STATE * states:
                    return gpu
            except DeviceError as error:  # As in a child that was forked after CUDA had started.
                may_take_gpu = False
                checks.warn(f"using the CPU, since {error}")
        return CpuBackend(threads)

    return choose


def worth_from(gpu: Backend) -> int:
    """Return the number of states from which "auto" takes this `gpu`."""
    saved = saved_for(gpu)
    return (saved and saved.wins_from) or WORTH_A_GPU


def fewest_for_a_gpu() -> int:
    """Return the least that `worth_from` could, without starting CUDA to learn the model."""
    return min([WORTH_A_GPU, *(it.wins_from for it in saved_costs().values() if it.wins_from)])


def remembering(choose: Callable[[int], Backend], small: int = 0) -> Callable[[int], Backend]:
    """Choose only once for all small chains, since that takes longer than a brief period does.

    By default, those are `small` that have too few states for any GPU.
    """
    for_small, small = cache(partial(choose, 1)), small or fewest_for_a_gpu()
    return lambda states: for_small() if states < small else choose(states)


@contextmanager
def agreed_chooser(device: str, ranks: Ranks) -> Iterator[Callable[[int], Backend]]:
    """Yield a chooser by which all of `ranks` rank the methods alike, and so stay in step.

    They take GPUs only if all would, and then go by the first one's table and the least memory.
    """
    threads, local_rank = ranks.share_of_node(device)
    choose = backend_chooser(device, threads, local_rank)
    small = fewest_for_a_gpu() if device == "auto" else WORTH_A_GPU

    def agreed(states: int) -> Backend:
        backend = choose(states)
        on_gpus = ranks.meet("device", [backend.name != "cpu"])[0]
        if on_gpus == ranks.size:
            offers = ranks.gather("costs", (costs_of(backend), backend.free_memory()))
            AGREED.set(Agreed(offers[0][0], min(free for _, free in offers)))
        return backend if on_gpus in (0, ranks.size) else backend_chooser("cpu", threads)(states)

    outer = AGREED.set(None)
    try:
        if ranks.size == 1:
            yield remembering(choose, small)
        else:
            yield remembering(agreed, max(ranks.gather("small", small)))
    finally:
        AGREED.reset(outer)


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
