"""Chooses the cheapest method for each subinterval of the horizon, and the next if it fails."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from ..chains import Chain
from ..chains.distributions import Box
from ..errors import ConvergenceError
from ..linalg.auto_solver import AutoSolver
from .cost_model import SHIFTS, Costs
from .costs import Device, device_for
from .gbdf import GBDF
from .independent_axes import IndependentAxes
from .krylov import Krylov
from .method import Method
from .overrun import Allowance
from .problem import Problem, RoundOffError, Snapshot
from .splitting import Fit, explicit_fit, holders, implicit_fit
from .squaring import Squaring
from .truncation.bounds import Truncation
from .truncation.plans import Plan
from .truncation.subintervals import by_subintervals
from .unfinished import SavedWork
from .uniformization.chebyshev import Chebyshev, first_ellipse_height
from .uniformization.powers import Uniformization
from .uniformization.recurrence import rounding, tolerable_growth

log = logging.getLogger(__name__)
# In states. Up to the first, squaring takes less time than making a plan. Beyond the second, its
# dozen dense matrices take gigabytes.
_ALWAYS_DENSE, _NEVER_DENSE = 128, 4000
_HOPELESS = 1e13  # Nanoseconds. A method that would take hours is not a fallback.
# Uniformization is left to the last once its round-off would take this share of the budget.
_MOST_ROUND_OFF = 0.7
# GBDF's complex systems are fewer than Krylov's real ones, but cost more. Only where a GPU solves
# them in one batch can they make up for that in latency, and so need a price of their own.
_GBDF_OVER_KRYLOV = 2
_BATCH_MARGIN = 1.25  # On the memory of that batch, for padding, other vectors and results.
# The steps of Chebyshev's recurrence commonly grow by this factor, so the tolerance must allow it.
_USUAL_GROWTH = 20
_CHEBYSHEV_RISK = 1.2  # Now and then the recurrence proves unstable, and its work is lost.
# A method that is not priced has only a lower bound on its cost, which it commonly far exceeds.
_PATIENCE = 4
_MOST_FIRST_HEIGHT = 0.4  # A taller ellipse leaves no room to be raised, should the steps grow.
# On a chain that may oscillate, Krylov must work up from short times, a basis for each decade.
# Uniformization covers this many jumps faster, if it spends at most this share of the budget.
_HEAD_START, _HEAD_START_SHARE = 1000, 0.01
# Krylov or GBDF is given up once it has cost this many times as much as the runner-up would, but
# not before it has had the solves for two ordinary bases, or ten windows.
_OVERRUN, _FEWEST_SOLVES = 2, 60
_JUST_AHEAD = 0.99  # If the user has the shifts spread over ranks, GBDF ranks above Krylov.
# If the user insists on splitting the states, a method that cannot counts as this many times as
# dear, and as taking at least so many nanoseconds.
_UNWANTED, _LEAST_UNWANTED = 100, 1e11
_EXCHANGE = 1e5  # Nanoseconds for a halo, which a chain split by rows needs at every step.


@dataclass(frozen=True)
class Auto(Method):
    """The default method, which only chooses among the others."""

    name = "auto"
    smallest_tol = 1e-14
    chooses = True

    def fit(self, chain: Chain) -> Fit:
        return explicit_fit(chain)

    def advance(self, problem: Problem) -> Iterator[Snapshot]:
        if problem.chain.size <= _ALWAYS_DENSE and not (problem.needs_gpu or problem.insists):
            log.info("auto: squaring, since there are only %d states", problem.chain.size)
            return _by_squaring(problem)
        if IndependentAxes.applies(problem):
            log.info("auto: one axis at a time, since the axes are independent")
            problem.counters.ran(IndependentAxes.name)
            return IndependentAxes(self).advance(problem)
        return by_subintervals(problem, plan_for, explicit_plan_for)

    def advance_on(self, problem: Problem, chain: Chain, box: Box) -> Iterator[Snapshot]:
        return by_subintervals(problem, plan_for, explicit_plan_for)

    def take_up(self, problem: Problem, saved: SavedWork) -> Iterator[Snapshot]:
        if "axis" in saved.values:
            return IndependentAxes(self).take_up(problem, saved)
        methods = {method.name: method for method in (Uniformization, Chebyshev, Krylov, GBDF)}
        return methods[saved.method]().take_up(problem, saved)


@dataclass(frozen=True)
class _Unbatched(Auto):
    """Chooses again after GBDF has overrun, so that Krylov in its turn gets an allowance."""

    def advance_on(self, problem: Problem, chain: Chain, box: Box) -> Iterator[Snapshot]:
        return by_subintervals(problem, partial(plan_for, batches=False), explicit_plan_for)


def _by_squaring(problem: Problem) -> Iterator[Snapshot]:
    """Square a small chain's matrix at once, and make a plan only if that fails."""
    snapshot = problem.start
    try:
        for snapshot in Squaring().run(problem):
            yield snapshot
    except RoundOffError:
        raise
    except ConvergenceError as error:
        log.info("falling back from squaring: %s", error)
        yield from by_subintervals(problem.resumed(snapshot), plan_for)


def plan_for(problem: Problem, truncation: Truncation, batches: bool = True) -> Plan:
    """Rank the methods for one subinterval. GBDF may gain by its `batches` of shifts."""
    device = device_for(problem, truncation.chain)
    table = device.table
    chebyshev, costs, unpriced = _estimates(
        problem, truncation, device if batches else Device(table)
    )
    estimates = {m.name: cost for m, cost in costs.items() if m.name not in unpriced}
    estimates[Chebyshev.name] = chebyshev
    costs = {m: _on_ranks(problem, truncation, table, m, cost) for m, cost in costs.items()}
    chebyshev = _on_ranks(problem, truncation, table, Chebyshev(), chebyshev)
    methods = sorted(costs, key=lambda m: (m == Squaring() and problem.needs_gpu, costs[m]))
    cost = costs[methods[0]]
    if chebyshev < cost:
        # Shorter subintervals would cost it more steps, so they are cut by the sure method's cost.
        priced = (costs[method] for method in methods if method.name not in unpriced)
        most_steps = min(min(priced), _PATIENCE * cost) / table.step(truncation.chain)
        return Plan(
            [Chebyshev(most_steps), Auto() if batches else _Unbatched()], cost, estimates=estimates
        )
    methods = methods[:1] + [method for method in methods[1:] if costs[method] < _HOPELESS]
    # Where the user has the shifts spread over ranks, GBDF comes first by that wish.
    by_batch = methods[0] == GBDF() and problem.ranks.shifts.size == 1
    if (by_batch or methods[0] == Krylov()) and (head_start := _head_start(problem, truncation)):
        return Plan([Uniformization(), *methods], cost, head_start, estimates)
    if by_batch:
        return Plan(methods, cost, None, estimates, _batch_allowance(truncation, table, costs))
    return Plan(methods, cost, None, estimates, _allowance(truncation, table, costs, unpriced))


def _on_ranks(
    problem: Problem, truncation: Truncation, table: Costs, method: Method, cost: float
) -> float:
    """Return the `cost` of a method on ranks that would split the states."""
    chain = truncation.chain
    if not problem.splits(chain):
        return cost
    if holders(problem, chain, method.fit(chain)).size > 1:
        return cost if chain.is_lazy else cost * (1 + _EXCHANGE / table.step(chain))
    if problem.insists:
        return max(_UNWANTED * cost, _LEAST_UNWANTED)
    return cost * problem.ranks.slabs.size


def _allowance(
    truncation: Truncation, table: Costs, costs: dict[Method, float], unpriced: set[str]
) -> Allowance | None:
    """Limit Krylov's work, if it comes first, by that of a method whose cost is certain."""
    certain = [method for method in (Uniformization(), Squaring()) if method.name not in unpriced]
    runner_up = min(certain, key=costs.__getitem__)
    if costs[Krylov()] > min(costs.values()) or costs[runner_up] >= _HOPELESS:
        return None
    solves = table.krylov_solves(truncation.chain, _OVERRUN * costs[runner_up])
    return Allowance(max(solves, _FEWEST_SOLVES), runner_up)


def _batch_allowance(truncation: Truncation, table: Costs, costs: dict[Method, float]) -> Allowance:
    """Limit the work of GBDF, which comes first, by that of the best other method."""
    runner_up = min(cost for method, cost in costs.items() if method != GBDF())
    solves = table.gbdf_solves(truncation.chain, _OVERRUN * runner_up)
    return Allowance(max(solves, _FEWEST_SOLVES), _Unbatched())


def explicit_plan_for(problem: Problem, truncation: Truncation) -> Plan:
    """Choose between uniformization and its Chebyshev form, for a box that follows the mass."""
    table = device_for(problem, truncation.chain).table
    sure, chebyshev = _recurrences(problem, truncation, table)
    estimates = {Uniformization.name: sure, Chebyshev.name: chebyshev}
    if chebyshev + table.loading < sure:  # If it fails, another box must be loaded.
        # It has no fallback, since uniformization would want a subinterval of another length.
        most_steps = sure / table.step(truncation.chain)
        return Plan([Chebyshev(most_steps)], chebyshev, estimates=estimates)
    return Plan([Uniformization()], sure, estimates=estimates)


def _outputs(problem: Problem, truncation: Truncation) -> int:
    return int(problem.times.searchsorted(problem.start.time + truncation.duration, "right"))


def _recurrences(problem: Problem, truncation: Truncation, table: Costs) -> tuple[float, float]:
    """Return the costs of uniformization and of its Chebyshev form, which may be infinite."""
    jumps, sums = truncation.jumps, (_outputs(problem, truncation), 1 + problem.integrates)
    height, chebyshev = first_ellipse_height(jumps, truncation.advection_ratio), math.inf
    drift = jumps * problem.space.drift
    affordable = tolerable_growth(drift, height, problem.budget) >= _USUAL_GROWTH
    if affordable and height <= _MOST_FIRST_HEIGHT and not problem.counters.unstable:
        chebyshev = _CHEBYSHEV_RISK * table.recurrence(truncation, *sums, height)
    return table.recurrence(truncation, *sums, ellipse_height=1), chebyshev


def _estimates(
    problem: Problem, truncation: Truncation, device: Device
) -> tuple[float, dict[Method, float], set[str]]:
    """Return the cost of Chebyshev's recurrence, which may fail, and those of the sure methods.

    Also returns the names of those that are ruled out, whose figures serve only to rank them.
    """
    chain, jumps, table = truncation.chain, truncation.jumps, device.table
    outputs, unpriced = _outputs(problem, truncation), set()

    uniformization, chebyshev = _recurrences(problem, truncation, table)
    chebyshev += table.loading  # If it fails, the next method loads the generator again.
    if rounding(jumps * problem.space.drift) > _MOST_ROUND_OFF * problem.budget:
        uniformization = max(uniformization, _HOPELESS / 2)  # It can still say what tol would do.
        unpriced.add(Uniformization.name)

    squaring = table.squaring(truncation, outputs) if chain.size <= _NEVER_DENSE else math.inf

    krylov, batched = table.least_krylov(chain), None
    if krylov <= min(uniformization, chebyshev, squaring):
        first = problem.times[0] - problem.start.time if outputs else truncation.duration
        decades = math.log10((problem.age + truncation.duration) / (problem.age + first))
        fewest = 0 if chain.non_oscillatory else math.log10(1 + jumps / _HEAD_START)
        krylov = table.krylov(truncation, decades, fewest)
        if _takes_a_batch(problem, chain, device):
            batched = table.gbdf(truncation, decades, outputs, fewest, problem.budget)
    else:
        unpriced |= {Krylov.name, GBDF.name}
    for_outputs = table.krylov_outputs(chain, outputs)
    krylov += for_outputs

    gbdf = _GBDF_OVER_KRYLOV * krylov if batched is None else batched + for_outputs
    if problem.ranks.shifts.size > 1 and problem.tol >= GBDF.smallest_tol:
        gbdf = min(gbdf / problem.ranks.shifts.size, _JUST_AHEAD * krylov)
    methods = Uniformization(), Squaring(), Krylov(), GBDF()
    costs = uniformization, squaring, krylov, gbdf
    return chebyshev, dict(zip(methods, costs, strict=True)), unpriced


def _takes_a_batch(problem: Problem, chain: Chain, device: Device) -> bool:
    """Whether a GPU could solve all of GBDF's shifts at once, by multigrid on the lattice."""
    if device.gpu is None or problem.budget < GBDF.smallest_tol:
        return False
    vectors = _BATCH_MARGIN * 2 * SHIFTS * (1 + AutoSolver().vectors_per_plane())
    return implicit_fit(chain, None) is Fit.WELL and device.has_room(vectors)


def _head_start(problem: Problem, truncation: Truncation) -> float | None:
    """Return the time that uniformization should cover before Krylov or GBDF, if any."""
    young = truncation.max_exit_rate * problem.age < _HEAD_START / 2
    exact_enough = rounding(_HEAD_START * problem.space.drift) < _HEAD_START_SHARE * problem.budget
    if truncation.chain.non_oscillatory or not (young and exact_enough):
        return None
    return _HEAD_START / truncation.max_exit_rate if truncation.jumps > 2 * _HEAD_START else None
