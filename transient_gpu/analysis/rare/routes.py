"""The routes to the mean of some weights with a relative error, in the order that they are tried.

1. Uniformization, whose bound is proven, or squaring if the chain is stiff and small.
2. An ordinary solve at a tight tolerance, which serves unless the event is rare. It comes first
   where rates change smoothly, since route 1 must then be extrapolated.
3. Backward Euler, extrapolated, for a chain that is stiff and large.
4. Route 1 again, however long it takes.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ...errors import ConvergenceError
from ...methods.method import Method
from ...methods.periods import over_periods
from ...methods.uniformization.powers import Uniformization
from .accuracy import Means
from .carriers import QUICK, by_euler, exactly
from .course import Course
from .extrapolation import extrapolated
from .region import mean_of

#: Takes a course, weights from 0 to 1, an absolute error that is allowed in any case, and a floor.
Route = Callable[[Course, np.ndarray, float, float], Means]
_FIRST_TOL, _LEAST_TOL = 1e-9, 1e-13  # Of an ordinary solve.
# The most steps for each span. The midpoint rule converges slowly on a panel of more jumps than
# the last number, and is then given up early while backward Euler is still to be tried.
_FEW_PARTS, _MOST_PARTS, _STIFF_PANEL = 32, 4096, 500


def routes(method: Method, is_smooth: bool) -> list[Route]:
    """Return the routes that `method` allows."""
    ordinary = partial(_ordinary, method)
    if isinstance(method, Uniformization):
        return [partial(_exact, math.inf, False)]
    if not method.chooses:
        return [ordinary]
    first: list[Route] = [partial(_exact, QUICK, True), ordinary]
    return [*first[:: -1 if is_smooth else 1], _implicit, partial(_exact, math.inf, True)]


def _exact(
    patience: float, may_square: bool, course: Course, weights: np.ndarray, _: float, floor: float
) -> Means:
    def run(parts: int) -> Means:
        each = patience / len(course.stretches) / parts
        return course.means(
            weights, lambda p, mass, _: exactly(p, mass, floor, each, may_square), parts, floor
        )

    if not course.is_smooth:
        return run(1)
    # The midpoint rule is symmetric, so its error has only even powers of the step.
    goes_on = math.isinf(patience) or course.jumps_per_panel() <= _STIFF_PANEL
    most = _MOST_PARTS if goes_on else _FEW_PARTS
    return extrapolated(run, 2, course.problem.tol, most)


def _implicit(course: Course, weights: np.ndarray, _: float, floor: float) -> Means:
    def run(parts: int) -> Means:
        return course.means(weights, lambda p, mass, m: by_euler(p, mass, floor, m), parts, floor)

    return extrapolated(run, 1, course.problem.tol, _MOST_PARTS)


def _ordinary(method: Method, course: Course, weights: np.ndarray, atol: float, _: float) -> Means:
    rtol, tol = course.problem.tol, max(min(_FIRST_TOL, course.problem.tol / 4), _LEAST_TOL)
    while True:
        found = _solved(method, course, weights, tol)
        needed = rtol * (found.values - found.absolute).min() / 4 + atol / 4
        if found.absolute.max() <= max(needed, found.escapes.sum(axis=1).max() / 2):
            return found
        if not max(_LEAST_TOL, method.smallest_tol) <= needed / 2 < tol / 1.5:
            raise ConvergenceError(
                f"method {method.name!r} cannot give a probability of less than "
                f"{found.values.min() + found.absolute.max():.0e} to a relative error of {rtol:g}; "
                "use method 'auto'"
            )
        tol = needed / 2


def _solved(method: Method, course: Course, weights: np.ndarray, tol: float) -> Means:
    """Return the means of `weights` by an ordinary solve, to an absolute `tol`."""
    problem, masks = course.problem.but(tol=tol), [weights, *course.region.edges.values()]
    rows, proven = {}, True
    for snapshot in over_periods(method, problem):
        if snapshot.time in problem.times:
            patch, proven = snapshot.distribution.on_host(), proven and snapshot.proven
            rows[snapshot.time] = [snapshot.error, *(max(mean_of(m, patch), 0) for m in masks)]
    table = np.array(list(rows.values()))
    absolute = table[:, 0] * min(len(masks), 2)
    return Means(table[:, 1], 0 * absolute, absolute, table[:, 2:], proven)
