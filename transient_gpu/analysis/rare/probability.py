"""The probability of having reached a target, to a relative error.

The answer sets the accuracy that it needs, so it is computed again, with a lower floor or on a
larger region, until its error is small beside it.
"""

import logging
import math

import numpy as np

from ...errors import ConvergenceError
from ...methods.method import Method
from ...methods.problem import Problem
from .accuracy import Means
from .course import Course
from .escape import leaves_for_good, require_hope
from .region import Region, mean_of
from .routes import routes

log = logging.getLogger(__name__)
# The first floor, beside the tolerance, and the last. A tail's length grows only like the root of
# the floor's logarithm, so a floor that shows nothing is cubed.
_FIRST_FLOOR, _LAST_FLOOR = 1e-16, 1e-303
_SHARE = 0.2  # Of the tolerance, for the absolute errors, and as much for the edges.
# What cannot be reached is looked for beforehand on so many states, and on up to the second number
# only once a probability has come out as 0.
_ALWAYS_SEARCHED, _NEVER_SEARCHED = 1e5, 1e9
_NONE = Means(np.zeros(0), np.zeros(0), np.zeros(0), np.zeros((0, 0)), True)


def probabilities(region: Region, problem: Problem, method: Method) -> Means:
    """Return the probability of the target at the problem's increasing times, within its `tol`."""
    times, begun = problem.times, mean_of(region.target, region.start)
    table, proven = np.zeros((len(times), 2)), True
    table[:, 0] = begun
    if (later := times > 0).any():
        found = Search(region, problem.but(times=times[later]), method).means()
        table[later], proven = np.transpose([found.values, found.errors]), found.proven
    return Means(table[:, 0], 0 * table[:, 1], table[:, 1], table[:, :0], proven)


class Search:
    """Looks for a route, a floor and a region that give means within the problem's relative `tol`.

    An error of `atol` is allowed in any case.
    """

    def __init__(self, region: Region, problem: Problem, method: Method, atol: float = 0) -> None:
        self.region, self.problem, self.method, self.atol = region, problem, method, atol
        self.floor, self.route = _FIRST_FLOOR * problem.tol, 0
        #: The methods that are named already. A try that is given up adds none.
        self.credited = len(problem.counters.methods)

    def means(self) -> Means:
        """Return the probability of the target, which is exactly 0 while that cannot be reached."""
        region, times, before = self.region, self.problem.times, None
        searches = region.chain.size <= _ALWAYS_SEARCHED
        while True:
            course = Course(region, self.problem)
            zeros = int(times.searchsorted(_earliest(course), "right")) if searches else 0
            if zeros == len(times):
                return _after_zeros(zeros, _NONE)
            if zeros:
                course = Course(region, self.problem.but(times=times[zeros:]))
            found = self.attempt(course, region.target)
            if not (searches or found.values.all()) and region.chain.size <= _NEVER_SEARCHED:
                searches = True
                continue
            if region.is_endless and before is not None:
                found = self._without_lost_mass(found, before)
            if self._is_enough(found):
                return _after_zeros(zeros, found)
            if self._has_grown(found):
                before = found
            else:
                self._lower_floor(found, course.problem.times)

    def mean_of(self, course: Course, weights: np.ndarray) -> tuple[float, float]:
        """Return the mean of `weights` at the one time of a `course`, and its error there."""
        while True:
            found = self.attempt(course, weights)
            if self._is_enough(found := found._replace(escapes=0 * found.escapes)):
                return found.values.item(), found.errors.item()
            self._lower_floor(found, course.problem.times)

    def attempt(self, course: Course, weights: np.ndarray) -> Means:
        """Return the means of `weights` by the first route that works, from the last that did."""
        options, counters = routes(self.method, course.is_smooth), self.problem.counters
        while True:
            del counters.methods[self.credited :]
            try:
                return options[self.route](course, weights, self.atol, self.floor)
            except ConvergenceError as error:
                log.info("route %d to a relative error is given up: %s", self.route + 1, error)
                if (route := self.route + 1) == len(options):
                    raise
                self.route = route

    def _is_enough(self, found: Means) -> bool:
        """Whether every error is within the tolerance."""
        allowed = self.problem.tol * (found.values - found.errors).clip(min=0) + self.atol
        return bool((found.errors <= allowed).all())

    def _lower_floor(self, found: Means, times: np.ndarray) -> None:
        """Lower the floor to suit what was `found`, or say why that would not help."""
        rtol = self.problem.tol
        allowed = _SHARE * (rtol * found.values + self.atol)
        if not (short := found.absolute > allowed).any():
            raise ConvergenceError(
                f"a relative error of {rtol:g} is below the round-off on this chain; the smallest "
                f"usable tolerance is about {4 * found.relative.max():.0e}"
            )
        if self.floor <= _LAST_FLOOR:
            raise ConvergenceError(
                f"at t={times[short][-1]:g} the probability is at most "
                f"{(found.values + found.errors)[short][-1]:.0e}, which is 0 or too small for "
                "double precision to give to a relative error; omit rtol, or ask for a later time"
            )
        cut = float((allowed[short] / found.absolute[short]).min()) / 4
        self.floor = max(self.floor * cut, self.floor**3, _LAST_FLOOR)
        log.info("lowering the floor to %.0e", self.floor)

    def _has_grown(self, found: Means) -> bool:
        """Grow the region, if its edges have caught too much and more than the floor hides."""
        escape = found.escapes.sum(axis=1)
        short = (escape > _SHARE * self.problem.tol * found.values) & (escape > found.absolute)
        if short.any():
            if self.region.is_endless:
                require_hope(self.region, found.escapes[-1])
            self.region.grow(found.escapes[short].max(axis=0))
        return bool(short.any())

    def _without_lost_mass(self, found: Means, before: Means) -> Means:
        """Count the mass on the edges as lost, if it is and a larger region has changed nothing."""
        change = abs(found.values - before.values)
        is_steady = found.values[0] > 0 and change[0] <= _SHARE * self.problem.tol * found.values[0]
        if not (is_steady and leaves_for_good(self.region, found.escapes[-1])):
            return found
        absolute = found.absolute + change
        return found._replace(absolute=absolute, escapes=0 * found.escapes, proven=False)


def _after_zeros(count: int, found: Means) -> Means:
    """Return what was `found`, after so many means that are exactly 0."""
    values, relative, absolute = np.pad(found[:3], [(0, 0), (count, 0)])
    escapes = np.pad(found.escapes, [(count, 0), (0, 0)])
    return Means(values, relative, absolute, escapes, found.proven)


def _earliest(course: Course) -> float:
    """Return the time up to which neither the target nor an edge can be reached."""
    ends = course.region.ends
    return next((s.start for s, visited in course.visits() if (visited & ends).any()), math.inf)
