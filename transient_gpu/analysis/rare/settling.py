"""Where the mass ends up under constant rates, with the target's share to a relative error.

Repeating ``Z = shift (shift I - G)⁻¹`` leaves the chance of ever reaching the target as it is. That
lies between the mass on the target, and that mass with all that can still get there.
"""

import logging

import numpy as np

from ...backends.interface import EPSILON
from ...chains.distributions import Patch
from ...chains.reach import reachable
from ...errors import ConvergenceError
from ...methods.problem import Problem
from ...operators.space import Space
from .accuracy import TINY, Mass
from .region import Region
from .resolvents import Eliminated, Iterate, Layered, suits_iteration

log = logging.getLogger(__name__)
#: Each application of Z leaks about an epsilon over the shift, so the shift is chosen for so many.
MOST_ROUNDS = 100
_SMALLEST_SHIFT = 1e-9  # Beside the fastest rate.
_LEAST_CONTRACTION = 1.2  # A round that gains less would need more than the rounds allowed.


def shift_for(tol: float) -> float:
    """Return the least shift, beside the fastest rate, whose rounds leak only half of `tol`."""
    return max(2 * MOST_ROUNDS * EPSILON / tol, _SMALLEST_SHIFT)


def settled(problem: Problem, region: Region, asked: np.ndarray, mass: Mass, floor: float) -> Mass:
    """Return a distribution that gives the target and the edges all that they get of `mass`.

    Its error is relative to the mass in those of their states that are `asked` about.
    """
    chain, values = problem.chain, mass.patch.spread(problem.chain.shape)
    visited, ends = reachable(chain, values > 0), region.ends
    undecided = visited & reachable(chain, ends, backward=True) & ~ends
    if not undecided.any():
        return mass
    if np.array_equal(visited & ~undecided, visited & region.target) and not any(
        (visited & edge).any() for edge in region.edges.values()
    ):  # Every path leads to the target, so any of its states may stand for them all.
        state = np.unravel_index((visited & region.target).argmax(), chain.shape)
        total = np.full([1] * len(state), values.sum())
        return mass._replace(patch=Patch(tuple(range(k, k + 1) for k in state), total))
    if suits_iteration(chain):
        try:
            return _iterated(problem, asked, mass, visited, undecided, floor)
        except ConvergenceError as error:
            log.info("%s; eliminating", error)
    solver = Eliminated(problem)
    problem.counters.ran(solver.name)
    return mass.then(Patch.whole(solver.limit(values)), solver.rounding, TINY * chain.size, False)


def _iterated(
    problem: Problem,
    asked: np.ndarray,
    mass: Mass,
    visited: np.ndarray,
    undecided: np.ndarray,
    floor: float,
) -> Mass:
    solver, tol = Layered(problem, Space.DISTRIBUTIONS), problem.tol
    shift, target = shift_for(tol) * solver.operator.scale, np.broadcast_to(asked, visited.shape)
    values = mass.patch.spread(visited.shape)
    found = Iterate(values)
    ended, left, slow = ~undecided * values, values.sum(where=undecided), 0

    def allowed(values: np.ndarray) -> float:
        reached = max(values.sum(where=target), 0) + ended.sum(where=target)
        return max(tol * reached / 4, floor)

    for _ in range(MOST_ROUNDS):
        # What has ended is set aside, so that the solver sees only the mass that still moves.
        found = found._replace(values=undecided * values)
        found = solver.step(found, shift, visited, lambda x: allowed(x) / MOST_ROUNDS)
        values = found.values
        before, left, enough = left, values.sum(where=undecided), allowed(values)
        ended += ~undecided * values
        if left <= enough:
            problem.counters.ran(solver.name)
            missing = left + found.absolute
            share = missing / ended.sum(where=target) if enough > floor else 0.0
            return mass.then(
                Patch.whole(ended), found.relative + share, missing * (not share), False
            )
        if (slow := slow + (left > before / _LEAST_CONTRACTION)) > 2:
            break
    raise ConvergenceError("the mass did not settle")
