"""The table of costs for each device: the CPU's, a GPU's default, and what its owner has saved.

``python -m benchmarks costs`` measures every entry on the machine at hand, and
``transient-gpu check --benchmark`` saves those of a GPU.
"""

from collections.abc import Mapping
from contextvars import ContextVar
from dataclasses import asdict, replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

from ..backends import Backend
from ..chains import Chain
from . import cost_file
from .cost_file import Measured
from .cost_model import HOST_ARNOLDI_STEP, SOLVES_PER_BASIS, Costs
from .problem import Problem

#: Two cores of a workstation.
CPU = Costs(
    call=8e3,
    loading=4e6,
    step_latency=2e3,
    planar_step=0.072,
    solid_step=0.16,
    sparse_step=0.2,
    accumulation=0.06,
    dense_multiplication=0.04,
    dense_entry=4,
    arnoldi_step=HOST_ARNOLDI_STEP,
    arnoldi_state=10,
    krylov_output=6e5,
    krylov_output_state=8,
    planar_hierarchy=3e7,
    solid_hierarchy=1e8,
    complex_shift=4e6,
    iteration_latency=4e4,
    watched_latency=4e4,
    level_latency=0,  # One call runs all the levels.
    planar_cycle=0.75,
    solid_cycle=1.3,
    batch_cycle=0.75,
    ordering=3e6,
    ordering_transition=300,
    lu_multiplication=0.3,
    lu_entry=60,
    substitution=4,
    aggregation=200,
    aggregated_cycle=6,
)

# The figures that a GPU's default table is reasoned from. No time has been measured on one.
# The bytes of cycles and of Arnoldi steps are counted as ``python -m benchmarks launches`` does.
_BYTE = 1 / (0.7 * 1555)  # An A100 moves up to 1,555 bytes in a nanosecond, and usually 70% of it.
_LAUNCH, _NODE, _READ_BACK = 1e4, 3e3, 2e4  # A launch is of a kernel or a graph, from Python.
_ENTRY = _BYTE / 5  # A byte for each state, on a lattice with the usual 5 entries for each.
#: An A100, by reasoning alone. Work on the host keeps the CPU's prices.
CUDA = replace(
    CPU,
    call=_LAUNCH,
    step_latency=_NODE + _LAUNCH / 32,  # A graph has 32 steps.
    planar_step=24 * _ENTRY,
    solid_step=24 * _ENTRY,
    sparse_step=24 * _ENTRY + 12 * _BYTE,  # Each entry has a value and an index.
    accumulation=16 * _BYTE,
    arnoldi_step=CPU.arnoldi_step + 14 * _LAUNCH + 2 * _READ_BACK,
    arnoldi_state=155 * _BYTE,
    krylov_output_state=8 * SOLVES_PER_BASIS * _BYTE,
    complex_shift=2e5,  # Its coarsest level is far smaller than a CPU's.
    iteration_latency=_LAUNCH + 4 * _NODE,  # One graph, with the residual, test and update.
    watched_latency=CPU.watched_latency + 6 * _LAUNCH + _READ_BACK,
    level_latency=12 * _NODE,
    # One real system gets the short cycle, of which it needs a fifth more. That is included.
    planar_cycle=19 * _BYTE,
    solid_cycle=30 * _BYTE,
    batch_cycle=14 * _BYTE,
    aggregated_cycle=100 * _BYTE,  # About eight passes over stored entries, on all the levels.
)


class Agreed(NamedTuple):
    """The `table` and the `free` bytes that all MPI ranks go by, whatever their own GPUs have."""

    table: Costs
    free: int


#: What holds for the solve that this thread is in, once its ranks have taken GPUs.
AGREED: ContextVar[Agreed | None] = ContextVar("agreed", default=None)


def saved_costs() -> Mapping[str, Measured]:
    """Return what has been saved for each model of GPU. A process reads the file once."""
    return _saved_in(cost_file.location())


@cache
def _saved_in(path: str) -> Mapping[str, Measured]:
    return cost_file.read(Path(path), asdict(CUDA))


def save_costs(models: Mapping[str, Measured]) -> None:
    """Save what was measured on some `models` of GPU, and use it from now on."""
    cost_file.write(Path(cost_file.location()), models, asdict(CUDA))
    _saved_in.cache_clear()


def saved_for(backend: Backend) -> Measured | None:
    """Return what has been saved for the model of a back end's GPU."""
    gpu = getattr(getattr(backend, "local", backend), "gpu", None)
    return saved_costs().get(gpu.model) if gpu else None


def costs_of(backend: Backend) -> Costs:
    """Return the table for a back end."""
    if backend.name == "cpu":
        return CPU
    if agreed := AGREED.get():
        return agreed.table
    saved = saved_for(backend)
    return replace(CUDA, **saved.nanoseconds) if saved else CUDA


class Device(NamedTuple):
    """The `table` of the device that would take a chain, and its back end if it is a `gpu`."""

    table: Costs
    gpu: Backend | None = None
    states: int = 0

    def has_room(self, vectors: float) -> bool:
        """Whether it is a GPU with room for so many `vectors` of its share of the `states`."""
        if self.gpu is None:
            return False
        agreed = AGREED.get()
        return 8 * self.states * vectors <= (agreed.free if agreed else self.gpu.free_memory())


def device_for(problem: Problem, chain: Chain) -> Device:
    """Return the device that would take `chain`, which is a truncation of the problem's."""
    # To ask for the back end loads its kernels, which a chain that may be squared can do without.
    if not problem.needs_gpu and chain.size < cost_file.FEWEST_STATES:
        return Device(CPU)
    share = -(-chain.size // problem.ranks.slabs.size) if problem.splits(chain) else chain.size
    backend = problem.backend(share)
    return Device(CPU) if backend.name == "cpu" else Device(costs_of(backend), backend, share)
