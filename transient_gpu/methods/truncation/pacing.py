"""Chooses short subintervals for an explicit method, each on a box that follows the mass.

A longer subinterval needs a larger box, often with larger rates. A shorter one spends more of its
time on setting up and on the tails of its Poisson sum. The length is chosen by the cost per unit of
time. The box comes from a `Forecast`, and is widened where its rim has caught too much.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from ...chains.distributions import Box, overlap
from ..problem import Problem
from .bounds import Truncation, exit_rate_bound
from .forecast import Forecast
from .one_way import Reachable
from .plans import CHEAPER, FEWEST_JUMPS

#: From this advection ratio on, the mass travels so far that a box should move with it.
TRAVELLING = 5
# Once under way, the mass is followed for as long as its mean moves this far in an average jump.
_LEAST_PROGRESS = 0.05
# Of the error budget: what a box is meant to lose, and the most that it may. Both are halved after
# so many subintervals, and go on falling, so that the budget lasts for any number of them.
_PLANNED_ESCAPE, _MOST_ESCAPE, _MANY_SUBINTERVALS = 1e-3, 1e-2, 30
# Nanoseconds to forecast a box and to move the distribution into it: fixed, per state, and for each
# coordinate of each axis.
_MOVING, _MOVING_STATE, _MOVING_COORDINATE = 3e6, 15, 800
_MOVING_TRANSITION = 150  # The same for finding the states that an explicit chain can reach.
# Beyond the forecast, each side gets so many states, its rim included, and a share of the margin.
_SPARE_STATES, _SPARE_SHARE = 2, 0.05
_CLOSE = 1.2  # Margins. An end of the lattice so near is worth having, since nothing escapes there.
# A face that caught too much gets this many times its margin in addition, which then halves with
# each subinterval that succeeds.
_WIDENING = 1.5
# A forecast may fail, and does not see the box shrink behind travelling mass. So a subinterval may
# cost only this share of what has been spent, or else this multiple of the shortest one's cost.
_STAKE, _LEAST_STAKE = 0.5, 2
# The implicit methods are at their worst under advection, and often far exceed their estimate. So
# travelling mass is followed until that has cost this many times as much.
_PATIENCE = 2
_MOST_JUMPS = 1e9  # In one subinterval. No explicit method could take more.


class _Candidate(NamedTuple):
    truncation: Truncation
    cost: float

    @property
    def pace(self) -> float:
        """The cost per unit of time."""
        return self.cost / self.truncation.duration


class Follower:
    """Proposes one subinterval after another, while that beats the `rival` cost of the horizon.

    `price` gives the cost of the explicit method on a truncation. All costs are in nanoseconds.
    """

    def __init__(self, price: Callable[[Problem, Truncation], float], rival: float) -> None:
        self.price, self.rival = price, rival
        self.spent, self.count = 0.0, 0
        #: The latest subinterval's length, and a limit that halves on failure and grows back.
        self.duration = self.longest = math.inf
        #: By axis and side: the states added for past escapes, and the latest box's whole margins.
        self.extra = self.margins = np.zeros((1, 2))

    def most_escape(self, problem: Problem) -> float:
        """Return the mass that the rim of the next box may catch."""
        return _MOST_ESCAPE * problem.budget / (1 + self.count / _MANY_SUBINTERVALS)

    def _risk(self, problem: Problem) -> float:
        return self.most_escape(problem) * _PLANNED_ESCAPE / _MOST_ESCAPE

    def next_states(
        self, problem: Problem, travel_time: float
    ) -> tuple[Reachable, Truncation] | None:
        """Return the states of an explicit chain to go on with, and the subinterval on them."""
        reachable = Reachable(problem, self._risk(problem))
        chain, left = reachable.problem.chain, problem.times[-1] - problem.start.time
        moving = _MOVING + _MOVING_TRANSITION * problem.chain.nnz

        def candidate(duration: float) -> _Candidate:
            rate, box = chain.max_exit_rate, (range(chain.size),)
            ratio = math.sqrt(rate * duration)  # As if every jump were one-way.
            truncation = Truncation(chain, box, duration, reachable.dropped, rate, ratio)
            return _Candidate(truncation, self.price(problem, truncation) + moving)

        durations = _halves(left, chain.max_exit_rate)[::-1].tolist()
        best = _fastest(map(candidate, durations), _STAKE * self.spent)
        travel_time = 0 if self.count else travel_time  # Later its rates will have fallen.
        if not self._affords(best, left, travel_time):
            return None
        self.spent += best.cost
        return reachable, best.truncation

    def _affords(self, best: _Candidate, left: float, travel_time: float | None) -> bool:
        """Whether to go on, with so much time `left`. Settled mass has no `travel_time`."""
        travelling = max(best.cost, best.pace * min(travel_time or 0, left))
        is_patient = travel_time is not None and self.spent + travelling <= _PATIENCE * self.rival
        return is_patient or best.pace * left <= self.rival

    def next_box(self, problem: Problem) -> Truncation | None:
        """Return the next truncation, whose `escape` is the part of the start outside it."""
        left, sides = problem.times[-1] - problem.start.time, 2 * len(problem.chain.shape)
        forecast = Forecast(problem.chain, problem.start.distribution, self._risk(problem) / sides)
        if not forecast.axes:
            return None
        travels = forecast.advection_ratio(left) >= TRAVELLING
        travels |= self.count > 0 and forecast.progress_per_jump() >= _LEAST_PROGRESS
        durations = _halves(min(self.longest, left), forecast.max_exit_rate(forecast.sight))
        if travels:
            candidates = self._candidates(problem, forecast, durations[::-1])
            best = _fastest(candidates, _STAKE * self.spent)
        else:
            best = _by_halving(self._candidates(problem, forecast, durations))
        box, travel_time = best.truncation.box, forecast.travel_time() if travels else None
        if overlap(box, forecast.sight) != box and self._affords(best, left, travel_time):
            # The rates that the forecast has not seen may be far larger than those that it has.
            rate = exit_rate_bound(problem.chain, box)
            best = self._priced(problem, replace(best.truncation, max_exit_rate=rate))
        if not self._affords(best, left, travel_time):
            return None
        self.spent, self.duration = self.spent + best.cost, best.truncation.duration
        pairs = zip(forecast.held, box, strict=True)
        self.margins = np.array([(a.start - b.start, b.stop - a.stop) for a, b in pairs])
        return replace(best.truncation, escape=forecast.outside(box))

    def succeeded(self) -> None:
        """Note that the latest box has held the mass."""
        self.count, self.extra, self.longest = self.count + 1, self.extra / 2, 2 * self.longest

    def failed(self, masses: np.ndarray) -> None:
        """Note that the faces of the latest box caught these `masses`, which was too much."""
        too_near = masses >= masses.max() * _PLANNED_ESCAPE / _MOST_ESCAPE
        self.extra = self.extra + _WIDENING * self.margins * too_near
        self.longest = self.duration / 2

    def _candidates(
        self, problem: Problem, forecast: Forecast, durations: np.ndarray
    ) -> Iterator[_Candidate]:
        """Yield the subinterval of each of the `durations`, with its box and its cost."""
        margins = (1 + _SPARE_SHARE) * forecast.margins(durations) + _SPARE_STATES + self.extra
        for duration, margin in zip(durations.tolist(), margins, strict=True):
            box = _widened(forecast.held, margin, problem.chain.shape)
            chain, rate = problem.chain.window(box), forecast.max_exit_rate(box)
            ratio = forecast.advection_ratio(duration)
            yield self._priced(problem, Truncation(chain, box, duration, 0, rate, ratio))

    def _priced(self, problem: Problem, truncation: Truncation) -> _Candidate:
        chain = truncation.chain
        moving = _MOVING + _MOVING_STATE * chain.size + _MOVING_COORDINATE * sum(chain.shape)
        return _Candidate(truncation, self.price(problem, truncation) + moving)


def _widened(box: Box, margins: np.ndarray, shape: tuple[int, ...]) -> Box:
    """Add the `margins` to `box`, and go on to any end of the lattice that is then close."""
    spans = []
    for span, (low, high), size in zip(box, margins, shape, strict=True):
        start = 0 if _CLOSE * low >= span.start else span.start - math.ceil(low)
        stop = size if _CLOSE * high >= size - span.stop else span.stop + math.ceil(high)
        spans.append(range(start, stop))
    return tuple(spans)


def _halves(duration: float, rate: float) -> np.ndarray:
    """Return `duration` and its halves, for as long as they hold enough jumps at this `rate`."""
    duration = min(duration, _MOST_JUMPS / rate) if rate else duration
    halvings = int(math.log2(max(rate * duration / FEWEST_JUMPS, 1)))
    return duration / 2.0 ** np.arange(halvings + 1)


def _fastest(candidates: Iterator[_Candidate], stake: float) -> _Candidate:
    """Return the one of least pace, among ever longer `candidates` that cost at most `stake`."""
    best = next(candidates)
    stake = max(stake, _LEAST_STAKE * best.cost)
    affordable = takewhile(lambda other: other.cost <= stake, candidates)
    return min([best, *affordable], key=lambda candidate: candidate.pace)


def _by_halving(candidates: Iterator[_Candidate]) -> _Candidate:
    best = next(candidates)
    for other in candidates:
        if other.cost > CHEAPER * best.cost:
            break
        best = other
    return best
