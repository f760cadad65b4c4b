"""The mean time until a chain first enters a set of states.

It is infinite unless every state that can be visited leads to the target, which a search decides
exactly. Otherwise, with T the time when the rates last change, it is the time spent outside the
target up to T, and the mean under p(T) of the hitting times at the last rates.
"""

import math
import time
from dataclasses import asdict
from typing import Any, ClassVar

import numpy as np

from ..chains.arrays import broadcast, compact
from ..chains.reach import reachable
from ..driver.solve import DEFAULT_TOL, stats_of, warn_of_accuracy
from ..errors import ConvergenceError
from ..methods.method import Method
from ..methods.names import as_method
from ..methods.periods import over_periods
from ..methods.problem import Problem
from ..output.scalar import Scalar
from ..support import checks
from .rare.accuracy import checked_rtol, posed
from .rare.course import Course
from .rare.escape import leaves_for_good, may_hold_up, require_hope
from .rare.hitting import hitting_times
from .rare.probability import Search
from .rare.region import Region, mean_of
from .stopping import Stop

# The edges may catch this share of the tolerance. A path that passes one is then presumed to take
# no more than the second number of mean times.
_ESCAPE_SHARE, _LONGEST_DETOUR = 1e-4, 1e3
_MOST_SEARCHED = 1 << 26  # States, of a lattice that is too large to solve on as a whole.
_ROUGH = 1e-3  # The relative error of a probability that only has to be shown small.
_FIRST_SPAN = 10  # In mean times. So much later, and that again, the mass may all have arrived.


class MeanTime(Scalar):
    """What `mean_time_to` returns: a float, with an `error` in the same unit of time."""

    kind: ClassVar[str] = "mean time"


def mean_time_to(
    chain: Any,
    target: Any,
    initial: Any = None,
    *,
    tol: float = DEFAULT_TOL,
    method: str | Method = "auto",
    device: str = "auto",
) -> MeanTime:
    """Compute the mean time until `target` is first entered, such as a mean time to failure.

    Parameters
    ----------
    chain, initial, device
        As for `solve`. Rates that change with time must stop changing at some time.
    target : array_like of bool, or str
        As for `first_passage`.
    tol : float
        The largest error, relative to the answer.
    method : str or method object
        The method for the time before the rates last change.

    Returns
    -------
    float
        It is ``inf`` if the target may never be reached. It also has `error`, `to_pandas`, `save`
        and `plot`.

    Examples
    --------
    >>> import transient_gpu as tg
    >>> queue = tg.Queue(1, 2, capacity=40, name="desk")
    >>> round(tg.mean_time_to(queue, "desk:full")) == 2**41 - 42
    True
    >>> float(tg.mean_time_to(tg.Queue(0, 2, capacity=40, name="desk"), "desk:full"))
    inf
    """
    return mean_time_and_states(chain, target, initial, tol, method, device)[0]


def mean_time_and_states(
    chain: Any, target: Any, initial: Any, tol: float, method: str | Method, device: str
) -> tuple[MeanTime, tuple[range, ...]]:
    """Return what `mean_time_to` does, and the values of the variables that it had to follow."""
    began, stop = time.perf_counter(), Stop(target)
    tol, method = checked_rtol("tol", tol), as_method(method)
    chain, initial = stop.posed(chain, initial)
    problem = posed(chain, tol, method, device).but(times=np.array([math.inf]))
    region = Region(chain, stop, initial, is_endless=True)
    if not (method.chooses or Course(region, problem).stretches[-1].start):
        checks.warn("method has no effect on a mean time under constant rates; omit it")
    value, error = _on_enough_states(region, problem, method)
    warn_of_accuracy(chain, value, tol, method)
    named = target if isinstance(target, str) else None
    options = {"target": named, "tol": tol, "method": repr(method), "device": device}
    stats = asdict(stats_of(method, problem.counters, began))
    details = {"model": dict(chain.description), "options": options, "stats": stats}
    is_exact = not (error or region.edges)
    found = MeanTime(value, error, f"mean time to {named or 'target'}", is_exact, details)
    return found, region.model.spans


def _on_enough_states(region: Region, problem: Problem, method: Method) -> tuple[float, float]:
    """Return the mean time and its error, on a region that grows until its edges do not matter."""
    before, error_before, is_searched = math.nan, 0.0, False
    while True:
        course = Course(region, problem)
        if (visited := _visited_unless_trapped(course)) is None:
            return math.inf, 0.0
        live = visited & ~region.ends
        if not (met := [face for face, edge in region.edges.items() if (visited & edge).any()]):
            return _mean_time(course, live, method)
        if not is_searched and _has_a_trap_beyond_the_rim(region, problem):
            return math.inf, 0.0
        is_searched, allowed = True, _ESCAPE_SHARE * problem.tol
        search = Search(region, problem.but(tol=_ROUGH), as_method("auto"), allowed / 4)
        search.floor = allowed * _ESCAPE_SHARE**2
        found = search.attempt(Course(region, search.problem), region.on_edge)
        escapes = found.escapes[0]
        if leaves_for_good(region, escapes):
            return math.inf, 0.0
        escape = float(escapes.sum() + found.absolute[0])
        if escape <= allowed:
            holding = [face in met and may_hold_up(region, face) for face in region.edges]
            if any(holding):
                region.grow(np.array(holding, float))
                continue
            halved = Course(region, problem.but(tol=problem.tol / 2))
            value, error = _mean_time(halved, live, method)
            # A small escape may hide a long stay, which a larger region would begin to show.
            if (change := abs(value - before) - error - error_before) <= problem.tol * value / 4:
                return value, error + max(change, 0) + _LONGEST_DETOUR * escape * value
            before, error_before = value, error
        require_hope(region, escapes)
        region.grow(escapes)


def _visited_unless_trapped(course: Course) -> np.ndarray | None:
    """Return the states that are visited, if each of them leads to the target or to an edge."""
    *_, (last, visited) = course.visits()
    leads_on = reachable(last.chain, course.region.ends, backward=True)
    return None if (visited & ~leads_on).any() else visited


def _has_a_trap_beyond_the_rim(region: Region, problem: Problem) -> bool:
    if region.model.faces or region.model.size > _MOST_SEARCHED:
        return False
    whole = Region(region.model, region.stop, region.initial, is_endless=False)
    return _visited_unless_trapped(Course(whole, problem)) is None


def _mean_time(course: Course, live: np.ndarray, method: Method) -> tuple[float, float]:
    """Return the mean time to leave the `live` states, and its error."""
    problem, region, last = course.problem, course.region, course.stretches[-1]
    tol = problem.tol / (4 if last.start else 1)
    times, relative = np.zeros(live.shape), 0.0
    if live.any():
        times, relative = hitting_times(problem.but(chain=last.chain, tol=tol), live)
    if not math.isfinite(longest := float(times.max())):
        raise ConvergenceError("the mean time is finite, but too large for a double to hold")
    if not relative <= tol:
        raise problem.round_off(relative / tol, "a mean time on this chain")
    if not last.start:
        value = mean_of(times, region.start)
        return value, relative * value
    course = Course(region, problem.but(times=np.array([last.start]), tol=tol))
    value, error = _time_outside(course, method)
    if longest:
        search = Search(region, course.problem, method, tol * value / longest / 2)
        later, later_error = (longest * x for x in search.mean_of(course, times / longest))
        value, error = value + later, error + later_error + relative * later
    return value, error


def _time_outside(course: Course, method: Method) -> tuple[float, float]:
    """Return the mean time outside the target up to the one time of `course`, and its error."""
    problem, region = course.problem, course.region
    outside = broadcast(1.0 - compact(region.ends), region.chain.shape)
    if not mean_of(outside, region.start):
        return 0.0, 0.0
    start, end = problem.start._replace(integrals=np.zeros(1)), float(problem.times[0])
    span, tol, rest = end, problem.tol, 0.0
    while True:
        if tol < method.smallest_tol:
            raise problem.round_off(method.smallest_tol / tol, "the time before the last rates")
        part = problem.but(start=start, times=np.array([span]), rewards=[outside], tol=tol)
        *_, last = over_periods(method, part)
        value, error = float(last.integrals[0]), last.error * span + rest
        if error <= (allowed := problem.tol * value):
            return value, error
        # An integral's error grows with its span, so that ends where next to nothing is left.
        shorter = _FIRST_SPAN * value
        while 0 < shorter < span / 2:
            early = Course(region, problem.but(times=np.array([shorter]), tol=_ROUGH))
            search = Search(region, early.problem, as_method("auto"), allowed / end / 8)
            if (left := sum(search.mean_of(early, outside)) * end) <= allowed / 4:
                span, rest = shorter, left
            shorter *= _FIRST_SPAN
        tol = min(allowed / span, tol) / 2
