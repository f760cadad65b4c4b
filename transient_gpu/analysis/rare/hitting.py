"""The mean time to leave a set of states, from each of them, under constant rates.

With A = -Q on those states, the times are h = A⁻¹ 1. Elimination without subtraction gives them at
any size. A large lattice instead repeats ``Z = s (s + A)⁻¹`` on the vector 1 and on the rates of
leaving A 1, which gives w[k] and u[k] = A w[k]. Then for any λ::

    ĥ = (w[1] + ... + w[k]) / s + w[k] / λ    has the residual    1 - A ĥ = w[k] - u[k] / λ

As A⁻¹ has no negative entry, the largest size of that residual bounds the relative error of ĥ in
every state. It vanishes once the chain has forgotten its start, with λ the rate of the slow exit.
That rate comes from u, which is never a difference, and so may be 1e-100 of the others.
"""

import logging
import math
from functools import partial

import numpy as np

from ...errors import ConvergenceError
from ...methods.problem import Problem
from ...methods.resident import on_host
from ...operators.space import Space
from ..vectors import Vector, placed
from .resolvents import Eliminated, Iterate, Layered, suits_iteration
from .settling import MOST_ROUNDS, shift_for

log = logging.getLogger(__name__)
# A shift is given up after so many rounds in which neither the residual nor the largest u has
# fallen by the factor.
_MOST_SLOW_ROUNDS, _LEAST_CONTRACTION = 4, 1.5
_LEAST_RATE = 1e-280  # Beside the shift. This only keeps a quotient finite.


def hitting_times(problem: Problem, live: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the mean time to leave `live` from each state, and the relative error of those.

    The problem's chain must stop once it has left, which it must be sure to do.
    """
    if suits_iteration(problem.chain):
        solver = Layered(problem, Space.VALUES)
        # The smaller shift reaches slower modes, but needs more layers and may leak too much.
        for shift in dict.fromkeys([shift_for(problem.tol), shift_for(math.inf)]):
            try:
                found = _iterated(solver, live, shift * solver.operator.scale, problem.tol)
            except ConvergenceError as error:
                log.info("the shift %.0e is given up: %s", shift, error)
                continue
            problem.counters.ran(solver.name)
            return found
    exact = Eliminated(problem)
    problem.counters.ran(exact.name)
    return np.where(live, exact.totals(1.0 * live), 0), exact.rounding


def _iterated(
    solver: Layered, live: np.ndarray, shift: float, tol: float
) -> tuple[np.ndarray, float]:
    each, counted = tol / (8 * MOST_ROUNDS), placed(live, solver.operator)

    def step(start: Iterate, where: np.ndarray, slack: float) -> Iterate:
        # The back ends can neither divide nor find a least entry, so the host does that.
        found = solver.step(start, shift, counted, partial(_share_of_least, each, where, slack))
        return found._replace(values=on_host(found.values))

    w = Iterate(1.0 * live)
    u = Iterate(live * on_host(solver.product(1.0 * ~live)) * solver.operator.scale)
    total, before, slow = np.zeros(live.shape), np.full(2, math.inf), 0
    slack = 0.0
    for _ in range(MOST_ROUNDS):
        earlier = w.absolute
        w = step(w, live, slack)
        total += w.values
        # An error in w also enters the times directly, and counts most beside the least of them.
        least = _share_of_least(1, live, 0, total)
        of_solves = w.relative + w.absolute * (1 + 1 / least)
        if (most := float(w.values.max())) + of_solves <= tol:
            return total / shift, most + of_solves
        # The states that are farthest from leaving have the least u, and show λ best.
        deep = w.values >= most / 2
        u = step(u, deep, 0)
        rate = max(float((u.values[deep] / w.values[deep]).min()), _LEAST_RATE * shift)
        residual = float(abs(w.values - u.values / rate).max())
        times, slack = total / shift + w.values / rate, least * min(rate / shift, 1)
        of_last = (w.absolute - earlier) / rate / _share_of_least(1, live, 0, times)
        if (error := residual + of_solves + of_last + u.absolute / rate + u.relative) <= tol:
            return times, error
        now = np.array([residual, u.values.max()])
        slow, before = 0 if (now < before / _LEAST_CONTRACTION).any() else slow + 1, now
        if slow > _MOST_SLOW_ROUNDS or w.relative + u.relative > tol:
            break
    raise ConvergenceError("the chain did not forget its start")


def _share_of_least(share: float, where: np.ndarray, slack: float, values: Vector) -> float:
    return share * (float(on_host(values).min(where=where, initial=math.inf)) + slack)
