"""Chooses among the methods by a model of their costs, in nanoseconds on a workstation's CPU."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from ..chains import KroneckerChain
from ..linalg.choice import factors_are_cheap
from ..linalg.elimination import plan_of
from .base import Method, Point, Task
from .gbdf import GBDF
from .krylov import Krylov
from .product import ProductForm
from .reach import Region
from .squaring import Squaring
from .stretches import Plan, by_stretches
from .uniformization import Uniformization, rounding

_ALWAYS_DENSE, _NEVER_DENSE = 128, 4000  # States.
_CALL = 8e3
_HOPELESS = 1e13  # A method that would take hours is not a fallback.
# On a chain that may ring, Krylov must work up from short times, which uniformization does faster.
_HEAD_START = 1000  # Jumps.


@dataclass(frozen=True)
class Auto(Method):
    """The cheapest method for each stretch of the horizon, and the next if that one stalls."""

    name = "auto"
    smallest_tol = 1e-14

    def advance(self, task: Task) -> Iterator[Point]:
        if task.chain.size <= _ALWAYS_DENSE and not task.needs_gpu:
            return Squaring().advance(task)
        if ProductForm.applies(task):
            task.tally.ran(ProductForm.name)
            return ProductForm(self).advance(task)
        return by_stretches(task, _plan)


def _plan(task: Task, region: Region) -> Plan:
    outputs = task.times[task.times <= task.start.time + region.duration] - task.start.time
    explicit = _uniformization_cost(region, len(outputs))
    if rounding(region.jumps) > 0.7 * task.budget:
        explicit = math.inf
    dense = _squaring_cost(region, len(outputs))
    decades = math.log10(region.duration / outputs[0]) if len(outputs) else 0
    implicit = _krylov_cost(task, region, decades, min(explicit, dense))
    costs: dict[Method, float] = {
        Uniformization(): explicit,
        Squaring(): dense,
        Krylov(): implicit,
        GBDF(): 2 * implicit,
    }
    if task.ranks.size > 1 and task.tol >= GBDF.smallest_tol:
        costs[GBDF()] = min(costs[GBDF()] / task.ranks.size, 0.99 * implicit)
    methods = sorted(costs, key=lambda m: (m == Squaring() and task.needs_gpu, costs[m]))
    methods = methods[:1] + [method for method in methods[1:] if costs[method] < _HOPELESS]
    young = region.fastest * task.age < _HEAD_START / 2
    if methods[0] == Krylov() and young and not region.chain.regular:
        head_start = _HEAD_START / region.fastest
        if head_start < region.duration / 2 and rounding(_HEAD_START) < 0.01 * task.budget:
            return Plan([Uniformization(), *methods], implicit, head_start)
    return Plan(methods, costs[methods[0]])


def _uniformization_cost(region: Region, outputs: int) -> float:
    chain = region.chain
    per_entry = 0.17 if isinstance(chain, KroneckerChain) else 0.5
    restarts = 1 + outputs / 8
    window = 12 * math.sqrt(region.jumps / restarts) + 10
    steps = region.jumps + restarts * window / 2
    adding = outputs * window * (0.3 * chain.size + _CALL / 4)
    return 3e6 + steps * (_CALL + per_entry * (chain.nnz + chain.size)) + adding


def _squaring_cost(region: Region, outputs: int) -> float:
    size = region.chain.size
    if size > _NEVER_DENSE:
        return math.inf
    return (10 + math.log2(1 + region.jumps)) * size**2 * (0.04 * (size + outputs) + 4)


def _krylov_cost(task: Task, region: Region, decades: float, rival: float) -> float:
    chain = region.chain
    # Even to find out what an explicit chain's factors would cost takes a while.
    least = 0 if isinstance(chain, KroneckerChain) else 3e7 + 2500 * chain.nnz
    if rival < least:
        return least
    bases = 1 + decades / 1.3
    if not chain.regular:
        bases = max(bases, math.log10(1 + region.jumps / _HEAD_START))
    solves = bases * 25 + 4 * region.front**1.3
    algebra = 1e6 + 15 * chain.size
    if isinstance(chain, KroneckerChain):
        axes = sum(size > 1 for size in chain.shape)
        entries = 1 + chain.nnz / chain.size
        cycles, setup = (5, 4e7) if axes < 3 else (9, 2e8 * (axes - 2))
        cycle = 12 * _CALL + chain.size * entries * (1.2 if axes < 3 else 2.5)
        return setup + solves * (algebra + cycles * cycle)
    plan = plan_of(chain)
    if factors_are_cheap(chain):
        factorising = 0.7 * plan.operations + 60 * plan.fill
        return bases * factorising + solves * (algebra + 4 * plan.fill)
    return bases * 2000 * chain.nnz + solves * (algebra + 25 * 15 * chain.nnz)
