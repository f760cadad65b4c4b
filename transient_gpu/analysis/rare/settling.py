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
from ..vectors import Vector, as_distribution, placed, total, vector_on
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
    chain, values = problem.chain, mass.distribution.on_host().spread(problem.chain.shape)
    visited, ends = reachable(chain, values > 0), region.ends
    undecided = visited & reachable(chain, ends, backward=True) & ~ends
    if not undecided.any():
        return mass
    if np.array_equal(visited & ~undecided, visited & region.target) and not any(
        (visited & edge).any() for edge in region.edges.values()
    ):  # Every path leads to the target, so any of its states may stand for them all.
        state = np.unravel_index((visited & region.target).argmax(), chain.shape)
        whole = np.full([1] * len(state), values.sum())
        return mass._replace(distribution=Patch(tuple(range(k, k + 1) for k in state), whole))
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
    operator, masks = solver.operator, (np.broadcast_to(asked, visited.shape), visited, undecided)
    target, live, moving, still = (placed(mask, operator) for mask in (*masks, ~undecided))
    values = placed(vector_on(mass.distribution, operator.whole), operator)
    found, shift = Iterate(values), shift_for(tol) * operator.scale
    ended, left, slow = still * values, total(values, moving), 0

    def allowed(values: Vector) -> float:
        reached = max(total(values, target), 0) + total(ended, target)
        return max(tol * reached / 4, floor)

    for _ in range(MOST_ROUNDS):
        # What has ended is set aside, so that the solver sees only the mass that still moves.
        found = found._replace(values=moving * values)
        found = solver.step(found, shift, live, lambda x: allowed(x) / MOST_ROUNDS)
        values = found.values
        before, left, enough = left, total(values, moving), allowed(values)
        ended = ended + still * values  # Not in place, since only one may be on a GPU.
        if left <= enough:
            problem.counters.ran(solver.name)
            missing = left + found.absolute
            share = missing / total(ended, target) if enough > floor else 0.0
            return mass.then(
                as_distribution(ended), found.relative + share, missing * (not share), False
            )
        if (slow := slow + (left > before / _LEAST_CONTRACTION)) > 2:
            break
    raise ConvergenceError("the mass did not settle")
