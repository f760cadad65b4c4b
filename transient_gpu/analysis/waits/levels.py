"""The service level of each period, averaged over its arrivals, for any plan of servers.

With λ(t) the mean rate of the queue's own stream, and S(t) the service level at the time t, that is
∫ λ S dt / ∫ λ dt. It depends on the servers of earlier periods through the queue that they leave,
and on those of later ones as far as a wait that counts can last.
"""

import math
from collections import OrderedDict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...chains.starts import Seeds
from ...expressions import TIME, evaluate
from ...methods.varying.pieces import pieces_of
from ...methods.varying.signals import signals_of
from ...models.flows import RATES
from ...output.solution import Solution
from .arrivals import arrivals
from .ceiling import TAIL_SHARE, over_period
from .line import Line
from .outcomes import outcomes
from .quadrature import Rule, halved
from .solves import Solves, Start

Plan = tuple[float, ...]
# To tell on which side of a target a level is takes fewer nodes than to find it within tol. It must
# then be clear of the target by so many times its estimated error.
_ROUGH, _FINE, _CLEARANCE = Rule(7), Rule(21), 4
# The queue settles at rates from that of one jump down, so the panels grow from a period's start by
# this ratio. The first spans at most so many jumps.
_GRADING, _FIRST_JUMPS = 8, 64
_MOST_ROUNDS, _MOST_PANELS = 60, 2000
# The shares of the tolerance for the solves of all the periods together, and for a customer's.
_NETWORK_SHARE, _CUSTOMER_SHARE = 0.05, 0.05
_KEPT_ENDS = 4  # For each period: a search comes back only to the plans that it has just tried.


class Level(NamedTuple):
    """A period's average service level, and its `error`."""

    value: float
    error: float


class Levels:
    """Finds and remembers the levels of the periods of a `line` that begin before `until`."""

    def __init__(
        self, line: Line, start: Seeds, within: float, until: float, solves: Solves
    ) -> None:
        self.line, self.start, self.within, self.solves = line, start, within, solves
        self.stops = line.stops[line.starts < until].clip(max=until)
        self.tol = _NETWORK_SHARE * solves.tol / len(self.stops)
        self.known: dict[tuple[int, Plan], Level] = {}
        #: For each period, the queue that it leaves under recent plans, with its error.
        self.ends = [OrderedDict[Plan, tuple[Start, float]]() for _ in self.stops]
        self.cuts = [self._cuts(period) for period in range(len(self.stops))]

    def level(self, plan: Plan, period: int, target: float = math.nan) -> Level:
        """Return a `period`'s level within tol, or well enough to compare it with a `target`."""
        key = period, plan[: self.line.periods_after(self.stops[period], self.within) + 1]
        if key not in self.known or not self._suffices(self.known[key], target):
            self.known[key] = self._averaged(replace(self.line, servers=plan), period, target)
        return self.known[key]

    def first_affected(self, period: int) -> int:
        """Return the first period whose level may depend on the servers of this one."""
        return int(self.line.periods_after(self.stops, self.within).searchsorted(period))

    def typical_rates(self, period: int) -> list[float]:
        """Return the queue's `RATES` in the middle of a `period`, with one customer present."""
        state = {"n": 1, TIME: (self.line.starts[period] + self.stops[period]) / 2}
        rates = [float(evaluate(self.line.rate(period, key), state)) for key in RATES]
        return [rate if 0 < rate < math.inf else 0.0 for rate in rates]

    def _suffices(self, level: Level, target: float) -> bool:
        is_clear = _CLEARANCE * level.error < abs(level.value - target)
        return is_clear or level.error <= self.solves.tol

    def _cuts(self, period: int) -> np.ndarray:
        """Return the times of a `period` between which the integrands are smooth."""
        start, stop = self.line.starts[period], self.stops[period]
        jumps = 2 * self.typical_rates(period)[0] * (stop - start)
        grades = np.arange(math.ceil(math.log(max(jumps / _FIRST_JUMPS, 1), _GRADING)) + 1)
        cuts = [self.line.starts - self.within, start + (stop - start) / _GRADING ** grades[1:]]
        layout = self.line.layouts[period]
        is_plain = not any(isinstance(getattr(q, key), str) for q in layout.queues for key in RATES)
        if not is_plain and (signals := signals_of(layout.chain(), [])):
            cuts += [np.append(p.panels, p.stop) for p in pieces_of(signals, start, stop)[0]]
        return np.unique(np.concatenate([[start, stop], *cuts]).clip(start, stop))

    def _averaged(self, line: Line, period: int, target: float) -> Level:
        """Integrate over a `period`, halving the worst panels until the level is good enough."""
        rule, cuts = _FINE if math.isnan(target) else _ROUGH, self.cuts[period]
        new, panels = np.column_stack([cuts[:-1], cuts[1:]]), np.zeros((0, 2))
        sums, doubts = np.zeros((3, 0)), np.zeros(0)
        for _ in range(_MOST_ROUNDS):
            found, errors = rule.integrals(new, self._rates(line, period, rule.nodes(new)))
            panels, sums = np.concatenate([panels, new]), np.concatenate([sums, found], axis=1)
            doubts = np.append(doubts, errors[:2].sum(axis=0))
            served, total, made = sums.sum(axis=1).tolist()
            if not total > 0:
                return Level(1.0, 0.0)  # With no arrivals, nobody waits too long.
            level = Level(min(max(served / total, 0), 1), (made + doubts.sum()) / total)
            if self._suffices(level, target):
                return level
            if made > self.solves.tol * total or len(panels) > _MOST_PANELS:
                break
            allowed = np.fmax(self.solves.tol, abs(level.value - target) / _CLEARANCE)
            is_fine = doubts < (allowed * total - made) / len(panels)
            new, panels = halved(panels[~is_fine]), panels[is_fine]
            sums, doubts = sums[:, is_fine], doubts[is_fine]
        raise self.solves.out_of_reach(level.error)

    def _rates(self, line: Line, period: int, times: np.ndarray) -> np.ndarray:
        """Return the rate of arrivals served in time, that of all, and the error, at `times`."""
        start, stop = line.starts[period], self.stops[period]
        times = times.clip(start, np.nextafter(stop, start))
        before, error = self._start_of(line, period)
        spans = np.append(times, stop) - start
        solution, _ = self._solved(line, period, spans, before, error)
        seen = arrivals(line, times, solution, TAIL_SHARE * self.tol, error)
        tol = _CUSTOMER_SHARE * self.solves.tol
        found = outcomes(line, seen, solution, self.within, False, self.solves, tol)
        return seen.rate * np.stack([found.served, np.ones(len(times)), seen.error + found.error])

    def _start_of(self, line: Line, period: int) -> tuple[Start, float]:
        """Return the queue at the start of a `period`, from the latest one that is remembered."""
        first = period
        while first and line.servers[:first] not in self.ends[first - 1]:
            first -= 1
        state = self.ends[first - 1][line.servers[:first]] if first else (self.start, 0.0)
        for earlier in range(first, period):
            span = self.stops[[earlier]] - line.starts[earlier]
            _, state = self._solved(line, earlier, span, *state)
        return state

    def _solved(
        self, line: Line, period: int, spans: np.ndarray, start: Start, error: float
    ) -> tuple[Solution, tuple[Start, float]]:
        """Solve a `period` from a `start` with some `error`, and remember how it ends."""
        solution, after, dropped = over_period(line, period, spans, start, self.solves, self.tol)
        ends = self.ends[period]
        ends[line.servers[: period + 1]] = state = after, error + solution.error[-1] + dropped
        if len(ends) > _KEPT_ENDS:
            ends.popitem(last=False)
        return solution, state
