"""Finds a plan of servers that meets a level in every period, and has no server to spare.

Sweeps give each period in turn the fewest servers that meet its own level, given all the others. A
plan that a sweep leaves as it is has both properties. But periods can trade servers for ever, since
each affects the next and the one before. So after a few sweeps servers are only added until every
level is met, and then only taken away while that stays so. Both of those must end.

If a wait may outlast much of a period, such sweeps would leave each period's work to the next, and
swing between no servers and very many. A single sweep then presumes that each period's servers stay
on for as long as its customers may wait.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ...errors import ModelError
from .levels import Levels, Plan

_MOST_SWEEPS = 4  # An ordinary day settles in two or three.
_LONG_WAIT = 0.25  # Of a typical period.


class Search:
    """Looks for a plan under which all the `levels` are at least a `target`."""

    def __init__(self, levels: Levels, target: float) -> None:
        self.levels, self.target, self.most = levels, target, levels.line.capacity
        self.periods = range(len(levels.stops))
        rates = map(levels.typical_rates, self.periods)
        self.loads = [arrival / service if service else 0.0 for arrival, service, _ in rates]
        self.plan: Plan = levels.line.servers
        for period in self.periods:
            self._guess(period, 0.0)

    def run(self) -> Plan:
        """Return the plan, whose levels are then known within tol."""
        lengths = self.levels.stops - self.levels.line.starts[: len(self.periods)]
        stays_on = self.levels.within > _LONG_WAIT * np.median(lengths)
        for sweep in range(1 if stays_on else _MOST_SWEEPS):
            before = self.plan
            self._sweep(guesses=not sweep, stays_on=stays_on)
            if sweep and self.plan == before:
                break
        while True:
            while (period := self._first_missed(self.plan, self.periods)) is not None:
                self._add_for(period)
            while sum(map(self._trim, self.periods)):
                pass
            if all(self.levels.level(self.plan, k).value >= self.target for k in self.periods):
                return self.plan

    def _sweep(self, guesses: bool, stays_on: bool) -> None:
        for period in self.periods:
            meets = partial(
                self._meets_with, period, self.periods[period:][: None if stays_on else 1]
            )
            servers = _least(meets, int(self.plan[period]), 0, self.most)
            self.plan = _changed(self.plan, period, servers)
            if guesses and (load := self.loads[period]):
                for later in self.periods[period + 1 : period + 3]:
                    self._guess(later, (servers - load) / math.sqrt(load))

    def _guess(self, period: int, safety: float) -> None:
        """Staff a `period` by the square-root rule, with this `safety` factor."""
        servers = self.loads[period] + safety * math.sqrt(self.loads[period])
        self.plan = _changed(self.plan, period, min(max(round(servers), 0), self.most))

    def _meets(self, plan: Plan, period: int) -> bool:
        return self.levels.level(plan, period, self.target).value >= self.target

    def _meets_with(self, judged: int, changed: range, servers: int) -> bool:
        return self._meets(_changed(self.plan, changed.start, servers, len(changed)), judged)

    def _first_missed(self, plan: Plan, periods: range) -> int | None:
        return next((period for period in periods if not self._meets(plan, period)), None)

    def _add_for(self, missed: int) -> None:
        """Add servers to a period that has `missed`, or else to earlier ones that leave it full."""
        for period in range(missed, -1, -1):
            meets = partial(self._meets_with, missed, range(period, period + 1))
            now = int(self.plan[period])
            self.plan = _changed(self.plan, period, _least(meets, now, now, self.most))
            if self._meets(self.plan, missed):
                return
        line, best = self.levels.line, self.levels.level(self.plan, missed).value
        raise ModelError(
            f"service_level is {self.target:g}, but the period from t={line.starts[missed]:g} "
            f"reaches only {best:.6g} with a server for each of the {self.most} places of "
            f"{line.name!r}, as the rest are blocked; raise its capacity, or lower the level"
        )

    def _trim(self, period: int) -> int:
        """Take away the servers that a `period` can spare, and return how many."""

        def all_meet(servers: int) -> bool:
            plan = _changed(self.plan, period, servers)
            affected = self.periods[self.levels.first_affected(period) :]
            return self._meets(plan, period) and self._first_missed(plan, affected) is None

        now = int(self.plan[period])
        self.plan = _changed(self.plan, period, _least(all_meet, now, 0, now))
        return now - int(self.plan[period])


def _changed(plan: Plan, period: int, servers: float, count: int = 1) -> Plan:
    return (*plan[:period], *[servers] * count, *plan[period + count :])


def _least(meets: Callable[[int], bool], guess: int, least: int, most: float) -> int:
    """Return a count that `meets` where one fewer does not, or else `least` or `most`.

    The steps from the `guess` double until they cross it, and are then halved.
    """
    low, high, step, trial = least - 1, most, 1, guess
    while high - low > 1:
        trial = int(min(max(trial, low + 1), high - 1))
        if meets(trial):
            high, trial = trial, max(trial - step, (low + trial) // 2)
        else:
            low, trial = trial, int(min(trial + step, (trial + high) / 2))
        step *= 2
    return int(high)
