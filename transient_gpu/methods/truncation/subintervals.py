"""Crosses the horizon in subintervals, each on the box that holds the mass, by its own method.

exp(Qt) never enlarges an error in the L1 norm, so the errors of the subintervals add up. Each is
that of its method, and twice the probability of leaving its box: once for the mass that should
have left, and once for where it was kept instead. That probability is either bounded in advance,
or measured by the rim of a box that follows the mass.
"""

import math
from collections.abc import Callable, Iterator

from ...support.resources import require_memory
from ..problem import Problem, Snapshot
from .bounds import Truncation, truncate
from .fallback import first_that_works
from .following import followed, is_worth_following
from .plans import CHEAPER, FEWEST_JUMPS, Plan, Planner, subinterval

# Of the error budget, for each subinterval. A box grows only with the logarithm of this.
_ESCAPE_SHARE = 1e-4
_WORTH_A_BOX = 2000  # States. On fewer, a box saves less time than finding it takes.
_WORTH_A_NEW_BOX = 1.2e8  # Nanoseconds. Less work would not repay a second set-up.
_BYTES_PER_STATE = 48  # The six vectors of the leanest method.
# States on a rank. No method fits a larger box, so its subinterval is cut whatever that costs.
_HUGE = 1e9
# Output times this many times earlier than the end need a Krylov basis of their own anyway.
_FAR_APART = 4
# A box must have at most this share of the states to be worth its set-up. The first share suffices
# for halving, and for a new start, whose fast modes are then damped cheaply. Otherwise a box for an
# early output time needs the second.
_SMALLER, _MUCH_SMALLER = 0.8, 0.5
_HUGE_CUT = 8  # A subinterval whose box cannot fit is divided by this, rather than halved.


def by_subintervals(
    problem: Problem, planner: Planner, explicit: Planner | None = None
) -> Iterator[Snapshot]:
    """Yield the snapshots of `problem`, asking `planner` how to cross each subinterval.

    Given a planner of `explicit` methods too, the box first follows the mass for as long as that
    is the cheaper way.
    """
    if problem.space.is_backward:
        explicit = None
    while len(problem.times):
        left = problem.times[-1] - problem.start.time
        truncation = _bounded(problem, left)
        plan = planner(problem, truncation)
        if explicit and is_worth_following(problem, truncation, plan, explicit):
            before = problem.start.time
            problem = yield from followed(problem, explicit, plan.cost, truncation.travel_time)
            if problem.start.time > before:
                explicit = None
                continue
        explicit, whole_cost = None, min(plan.cost, 1e300)
        truncation, plan = _next_subinterval(problem, truncation, plan, planner)
        # For the progress bar: the rest costs no more than the whole, nor than this pace would.
        by_cost = 0 if plan.duration else plan.cost / (plan.cost + whole_cost + 1)
        part = subinterval(problem, truncation, plan, by_cost)
        for snapshot in first_that_works(part, truncation, plan.methods, plan.allowance):
            yield snapshot
            if snapshot.time == problem.times[-1]:
                return
            if snapshot.time == part.times[-1]:
                problem = problem.resumed(snapshot)


def _bounded(problem: Problem, duration: float) -> Truncation:
    """Return the box that is proven to hold the mass for a `duration`."""
    risk = _ESCAPE_SHARE * problem.budget * (problem.chain.size > _WORTH_A_BOX)
    truncation = truncate(problem, duration, risk)
    require_memory(
        (needed := _BYTES_PER_STATE * truncation.occupied) / problem.ranks.slabs.size,
        f"following the probability over about {truncation.occupied:.2g} states",
        "use a shorter horizon or smaller capacities",
        if_split=None if problem.space.is_backward else needed,
    )
    return truncation


def _next_subinterval(
    problem: Problem, truncation: Truncation, plan: Plan, planner: Planner
) -> tuple[Truncation, Plan]:
    """Return the truncation and the plan to go on with, given those of the whole horizon.

    The subinterval is shortened if a smaller box then makes the work much cheaper: to an early
    output time if there is one, and otherwise by halving.
    """

    def shortened(duration: float, share: float) -> Truncation | None:
        """Truncate for a shorter `duration`, if that keeps less than a `share` of the states."""
        shorter = _bounded(problem, duration)
        return shorter if shorter.chain.size < share * truncation.chain.size else None

    if not problem.chain.is_lazy or problem.space.is_backward or plan.cost <= _WORTH_A_NEW_BOX:
        return truncation, plan
    if early := _latest_early_output(problem, truncation.duration, shortened):
        return early, planner(problem, early)
    while plan.cost > _WORTH_A_NEW_BOX and truncation.jumps > FEWEST_JUMPS:
        fits = truncation.chain.size < _HUGE * problem.ranks.slabs.size
        cut, share = (2, _SMALLER) if fits else (_HUGE_CUT, math.inf)
        shorter = shortened(truncation.duration / cut, share)
        if shorter is None:
            break
        other = planner(problem, shorter)
        if fits and other.cost > CHEAPER * plan.cost:
            break
        truncation, plan = shorter, other
    return truncation, plan


def _latest_early_output(
    problem: Problem, duration: float, shortened: Callable[[float, float], Truncation | None]
) -> Truncation | None:
    """Bisect the early output times for the latest that has a much smaller box."""
    spans, found = problem.times - problem.start.time, None
    low, high = 0, int(spans.searchsorted(duration / _FAR_APART, "right"))
    while low < high:
        # The first time goes first, since there is seldom any such box.
        middle = (low + high) // 2 if found else 0
        if shorter := shortened(spans[middle], _MUCH_SMALLER if found or problem.age else _SMALLER):
            found, low = shorter, middle + 1
        else:
            high = middle
    return found
