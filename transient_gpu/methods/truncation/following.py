"""Crosses subintervals by an explicit method, on just the states that the mass is near.

On a lattice those are a box with a `rim`, and on an explicit chain the states that are still
`Reachable`. A `Follower` proposes them. Nothing here is needed for an answer, so whatever fails
only hands the rest of the problem back to the boxes that are bounded in advance.
"""

import logging
import math
from collections.abc import Generator, Iterator
from dataclasses import replace

from ...errors import ConvergenceError
from ...support.ranks import ALONE
from ...support.resources import lack_of_memory
from ..implicit import Implicit
from ..problem import Problem, Snapshot
from .bounds import Truncation
from .fallback import first_that_works
from .pacing import TRAVELLING, Follower
from .plans import Plan, Planner, subinterval
from .rim import EscapeError, noting_rim, with_escape, with_rim

log = logging.getLogger(__name__)
_WORTH_FOLLOWING = 3e7  # Nanoseconds. Less work would not repay a few forecasts and set-ups.
_FORECAST_GAIN = 3  # The most that a forecast is expected to save on mass that does not travel.
_BEYOND_A_BASIS = 8  # Below this advection ratio, a Krylov basis stays near its usual size.
_KEPT_SHARE = 0.3  # Of the budget. Once only this much is left, it is kept for the next method.


def is_worth_following(
    problem: Problem, truncation: Truncation, plan: Plan, explicit: Planner
) -> bool:
    """Whether a forecast may do better than the `truncation` that was bounded in advance."""
    if plan.cost <= _WORTH_FOLLOWING:
        return False
    # The states that an explicit chain can reach are found from a whole vector on the host.
    if not problem.chain.is_lazy and (problem.insists or problem.start.distribution.is_on_gpu):
        return False
    if isinstance(plan.methods[0], Implicit):
        if truncation.lasting_advection >= _BEYOND_A_BASIS:
            return True
    elif truncation.advection_ratio >= TRAVELLING:
        return True
    # A single state says nothing of how the axes depend on one another.
    is_spread = problem.chain.is_lazy and math.prod(map(len, problem.start.distribution.box)) > 1
    return is_spread and explicit(problem, truncation).cost <= _FORECAST_GAIN * plan.cost


def followed(
    problem: Problem, planner: Planner, rival: float, travel_time: float
) -> Generator[Snapshot, None, Problem]:
    """Yield snapshots while that beats the `rival` cost, and return what is left of `problem`."""
    follower = Follower(lambda *both: planner(*both).cost, rival)
    least_budget = _KEPT_SHARE * problem.budget
    while len(problem.times) and problem.budget > least_budget:
        begun, was_unstable = problem.start.time, problem.counters.unstable
        try:
            if not problem.start.distribution.is_on_gpu:  # A forecast reads a plain array faster.
                ranks = problem.ranks.slabs if problem.chain.is_lazy else ALONE
                on_host = problem.start.distribution.among(ranks)
                problem = replace(problem, start=problem.start._replace(distribution=on_host))
            if problem.chain.is_lazy:
                snapshots = _on_next_box(problem, planner, follower)
            else:
                snapshots = _on_next_states(problem, planner, follower, travel_time)
            for snapshot in snapshots:
                yield snapshot
                if snapshot.time == problem.times[-1]:
                    return replace(problem, start=snapshot, times=problem.times[:0])
                problem = problem.resumed(snapshot)
        except EscapeError as escape:
            log.info("after t=%g %s, which is widened", problem.start.time, escape)
            follower.failed(escape.masses)
            continue
        except (ConvergenceError, lack_of_memory()) as error:
            if problem.counters.unstable != was_unstable:
                continue  # Without Chebyshev's recurrence, the planner has another method to offer.
            log.info("the mass is followed only to t=%g: %s", problem.start.time, error)
            break
        if problem.start.time == begun:  # Nothing was proposed, or too little to move the clock.
            break
        follower.succeeded()
    return problem


def _on_next_box(problem: Problem, planner: Planner, follower: Follower) -> Iterator[Snapshot]:
    if (truncation := follower.next_box(problem)) is None:
        return iter(())
    box, most_escape = truncation.box, follower.most_escape(problem)
    truncation = replace(truncation, chain=with_rim(problem.chain, box))
    plan = planner(problem, truncation)
    part = subinterval(problem, truncation, plan, reserve=2 * most_escape)
    snapshots = first_that_works(noting_rim(part, most_escape), truncation, plan.methods)
    # A method whose box fails has added nothing to the answer, and this takes back its credit.
    snapshots = with_escape(snapshots, box, problem.chain.shape, most_escape)
    return plan.methods[0].checked(snapshots, problem)


def _on_next_states(
    problem: Problem, planner: Planner, follower: Follower, travel_time: float
) -> Iterator[Snapshot]:
    if (found := follower.next_states(problem, travel_time)) is None:
        return iter(())
    reachable, truncation = found
    log.info("the mass can reach %d of %d states", truncation.chain.size, problem.chain.size)
    plan = planner(reachable.problem, truncation)
    part = subinterval(reachable.problem, truncation, plan)
    return reachable.on_all_states(first_that_works(part, truncation, plan.methods))
