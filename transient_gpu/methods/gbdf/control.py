"""Chooses the order and the windows that meet a tolerance.

exp(Gt) never enlarges an error, so the errors of successive windows at worst add up. That sum is
safe on any chain. A *leap* does better on a non-oscillatory chain: it crosses a long span in a few
equal windows, each of which damps the fast errors of those before it. What is left is about the
last window's error times the number of windows.

A window's truncation error is estimated by *probes*, which are differences of the solution of one
order above the scheme's (see `scheme.py`). The error per unit time goes as the window's length to
the power of the order, which gives the usual rule for the next length. The tuning values below were
found by experiment, and affect the work: a window stands only if its estimate passes.
"""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...backends import Array
from ...errors import ConvergenceError
from ...linalg.solver import Solvers
from ..implicit import work_done
from ..integrator import ScaledProblem, State, budget_share
from ..truncation.bounds import truncate
from .scheme import Scheme, scheme
from .windows import Solved, Window, open_window

log = logging.getLogger(__name__)
# The steps in a window, by order. The probes need at least order + 2, and more would make the
# diagonalisation ill-conditioned.
_STEPS = {1: 4, 2: 6, 3: 8, 4: 8, 5: 10, 6: 12, 7: 12, 8: 12}
# Higher orders have poles left of the imaginary axis, where strong drift makes the shifted
# systems explode. Order 5 barely does, and order 4 has none.
_FALLBACK_ORDERS = (5, 4)
_TIGHT_TOL, _TIGHT_ORDER, _LOOSE_ORDER = 1e-4, 8, 5  # The default order, below and above that tol.
_SOLVER_SHARE = 0.2  # The share of a window's error budget that its shifted systems aim at.
# Round-off does not shrink with the window, so the solves may overdraw its budget up to this error,
# within this share of all that is left.
_ROUND_OFF, _MOST_OVERDRAFT = 1e-11, 1 / 8
# The method gives up if a leap, or doubling the time reached, would take this many windows, or once
# the shifted systems have failed this often.
_MOST_WINDOWS, _MOST_FAILURES = 20_000, 12

_LEAP_RATIO = 5  # A time beyond this multiple of the present one is cheaper to leap to.
# A leap first tries two windows, and one more for each of these that its budget is below. From the
# start of a problem it adds this many per unit of advection ratio, over the budget's order-th root.
_TIGHT_BUDGETS, _WINDOWS_PER_ADVECTION = (3e-7, 1e-9), 0.09
_LEAP_MARGIN = 1.1  # A leap that failed is repeated with this multiple of the windows predicted.

# The next window aims at this share of the error allowed, so that few are rejected. The prediction
# is trusted only for changes of length, or of a leap's windows, between these factors.
_TARGET_SHARE, _LEAST_CHANGE, _MOST_CHANGE = 0.5, 0.1, 4
# Windows divide the time that is left equally, and may be about 5% too long if that saves one. A
# window that would cover the second share of that time covers it all.
_SQUEEZE, _NEARLY_ALL = 0.95, 0.75
_FIXED_ROWS = 5  # The end, three probes and the integral. Each output inside takes two more rows.


@dataclass(frozen=True)
class _Attempt:
    """A window: the rows of `solved` are its end, probes, any integral, and then outputs.

    `truncation` is the error that the probes show, and `earned` each reward's integral over it all.
    """

    solved: Solved
    truncation: float
    earned: np.ndarray
    #: The same from the start to each output.
    earned_inside: np.ndarray

    @property
    def error(self) -> float:
        return self.truncation + self.solved.error


@dataclass
class _Leap:
    """A leap in `count` windows, of which `done` have added their solves' `error`."""

    count: int
    integrals: np.ndarray
    done: int = 0
    error: float = 0.0


class Controller:
    """Runs GBDF over a problem, at the given `order` or one that suits its tolerance."""

    def __init__(self, scaled: ScaledProblem, solvers: Solvers, order: int | None) -> None:
        self.scaled, self.solvers, self.backend = scaled, solvers, scaled.operator.backend
        first = order or (_TIGHT_ORDER if scaled.tol < _TIGHT_TOL else _LOOSE_ORDER)
        self.orders = [first] if order else [first, *(m for m in _FALLBACK_ORDERS if m < first)]
        self.unfinished = scaled.unfinished
        if scaled.unfinished:
            self.orders = scaled.unfinished.values["orders"].tolist()
        self.window: Window = open_window(scaled, self._scheme(), solvers)
        self.state = scaled.first_state()
        self.length = 1.0  # Of the next window. The first covers about one jump.
        self.failures = 0

    def run(self) -> Iterator[State]:
        """Yield the states at the problem's times and at the ends of windows."""
        pending = self.scaled.times
        while len(pending := pending[pending.searchsorted(self.state.time, "right") :]):
            if self.scaled.operator.non_oscillatory and pending[0] > _LEAP_RATIO * self.state.time:
                self._leap(pending[0])
            else:
                yield from self._step(pending)
            yield self.state
            self.scaled.reached(self._work_done(self.state.time), None)

    def _scheme(self) -> Scheme:
        return scheme(self.orders[0], _STEPS[self.orders[0]])

    def _budget(self, end: float) -> float:
        """Return the error allowed between now and `end`."""
        now, times = self.state.time, self.scaled.times
        share = budget_share(now, end - now, times[-1], self._origin)
        return (self.scaled.tol - self.state.error) * share

    @property
    def _origin(self) -> float:
        """The offset for which the windows grow about in proportion to ``time + origin``."""
        return self.scaled.times[0] if self.scaled.operator.non_oscillatory else 1.0

    def _work_done(self, time: float) -> float:
        return work_done(time, self.scaled.times[-1], self._origin)

    def _leap(self, end: float) -> None:
        """Move on to `end` in equal windows, trying more of them until the error is in budget."""
        now, budget = self.state.time, self._budget(end)
        saved, self.unfinished = self.unfinished, None
        if saved and saved.values["leap_end"] == end:
            count, done, error, *integrals = saved.values["leap"].tolist()
            leap = _Leap(int(count), np.array(integrals), int(done), error)
            saved.read(self.scaled.operator, self.window.start)
        else:
            leap = _Leap(self._first_count(end, budget), self.state.integrals)
        while (error := self._cross(leap, end, budget)) > budget:
            if error == math.inf:  # With no safer order left to try, the windows are halved.
                count = leap.count * (1 + (len(self.orders) == 1))
            else:
                growth = _LEAP_MARGIN * (error / budget) ** (1 / self.orders[0])
                count = math.ceil(leap.count * min(growth, _MOST_CHANGE))
                self._check_pace(count * max(growth / _MOST_CHANGE, 1))
            leap = _Leap(count, self.state.integrals)
        self.backend.copy(self.scaled.start, self.window.start)
        self.state = State(end, self.scaled.start, self.state.error + error, leap.integrals)
        self.length = (end - now) / leap.count

    def _first_count(self, end: float, budget: float) -> int:
        """Guess how many windows a leap to `end` needs."""
        count = 2 + sum(budget < tight for tight in _TIGHT_BUDGETS)
        problem, each = (
            self.scaled.problem,
            _WINDOWS_PER_ADVECTION * budget ** (-1 / self.orders[0]),
        )
        # The lasting ratio takes a truncation to find, but is at most the one that may be known.
        may_add = problem.advection_ratio is None or each * problem.advection_ratio >= 1
        if may_add and not self.state.time:
            duration = end / self.scaled.operator.scale
            count += int(each * truncate(problem, duration, budget).lasting_advection)
            self._check_pace(count)
        return count

    def _cross(self, leap: _Leap, end: float, budget: float) -> float:
        """Take the rest of a leap's windows. Return its error, or inf if the solves fail."""
        now, count = self.state.time, leap.count
        first, last = self._work_done(now), self._work_done(end)
        if not leap.done:
            self.backend.copy(self.window.start, self.scaled.start)
        while True:
            tol, smooth = _SOLVER_SHARE * budget / count, now + leap.done > 0
            probed = leap.done == count - 1
            attempt = self._attempt((end - now) / count, np.zeros(0), tol, smooth, probed)
            leap.error += attempt.solved.error
            if not leap.error < budget / 2:
                self._recover(attempt.solved)
                return math.inf
            leap.integrals, leap.done = leap.integrals + attempt.earned, leap.done + 1
            self._evaluate(attempt.solved, 0, self.window.start)
            if leap.done == count:
                return min(1e300, leap.error + count * attempt.truncation)
            done = first + leap.done / count * (last - first)
            self.scaled.reached(done, partial(self._inside, leap, end))

    def _inside(self, leap: _Leap, end: float) -> tuple[State, dict[str, Any], list[Array]]:
        """Return what a checkpoint needs to resume `leap`."""
        numbers = [leap.count, leap.done, leap.error, *leap.integrals]
        values = {"orders": self.orders, "leap": numbers, "leap_end": end}
        return self.state, values, [self.window.start]

    def _step(self, pending: np.ndarray) -> Iterator[State]:
        """Take one window, yielding the states inside it and moving on to its end."""
        now, _, spent, integrals = self.state
        while True:
            left, end = pending[-1] - now, self._next_end(pending)
            inside = pending[: pending.searchsorted(end)]
            length, budget = end - now, self._budget(end)
            self.backend.copy(self.window.start, self.scaled.start)
            attempt = self._attempt(length, (inside - now) / length, _SOLVER_SHARE * budget, True)
            noise = attempt.solved.error
            overdraft = min(_MOST_OVERDRAFT * (self.scaled.tol - spent), _ROUND_OFF)
            if not noise < max(budget / 2, overdraft):
                self._recover(attempt.solved)
                self.length = length / 2
                continue
            allowed = max(budget - noise, noise)
            ratio = _TARGET_SHARE * allowed / max(attempt.truncation, 1e-300)
            change = float(np.clip(ratio ** (1 / self.orders[0]), _LEAST_CHANGE, _MOST_CHANGE))
            if attempt.truncation <= allowed:
                break
            self.length = length * change
            self._check_pace(min(left, now + 1) / self.length)
        rows = range(-2 * len(inside), 0, 2)
        for row, time, earned in zip(rows, inside, attempt.earned_inside, strict=True):
            self._evaluate(attempt.solved, row, self.scaled.start)
            yield State(time, self.scaled.start, spent + attempt.error, integrals + earned)
        self._evaluate(attempt.solved, 0, self.scaled.start)
        error = spent + attempt.error
        self.state = State(end, self.scaled.start, error, integrals + attempt.earned)
        self.length = max(length * change, self.length if change > 1 else 0)
        self._check_pace(min(left, now + 1) / self.length)

    def _next_end(self, pending: np.ndarray) -> float:
        """Return the end of the next window, which holds no more outputs than it has rows for."""
        now = self.state.time
        left = pending[-1] - now
        end = now + left / math.ceil(_SQUEEZE * left / self.length)
        end = pending[-1] if end > now + _NEARLY_ALL * left else end
        most_inside = (self.window.capacity - _FIXED_ROWS) / 2
        end = min(end, pending[int(min(most_inside, len(pending) - 1))])
        if end == now:
            self._check_pace(math.inf)
        return end

    def _attempt(
        self, length: float, places: np.ndarray, tol: float, smooth: bool, probed: bool = True
    ) -> _Attempt:
        """Solve a window with outputs at `places` from 0 to 1, and estimate its error if `probed`.

        Rows are kept few, since MPI ranks exchange a whole vector for each.
        """
        formulas = self.window.scheme
        probes = formulas.dense_probes if len(places) else formulas.end_probes
        probes = probes if probed else probes[:0]
        outputs = [form(at) for at in places for form in (formulas.value, formulas.integral)]
        whole = [formulas.integral(1)] if self.scaled.problem.integrates else []
        rows = np.array([formulas.value(1), *probes[::-1], *whole, *outputs])
        watched = 1 + len(probes) if len(places) else 1 + probed
        solved, truncation = self.window.solve(length, rows, watched, tol, smooth), math.inf
        if probed:
            norms = self.scaled.operator.norms(solved.stack, solved.weights[1 : 1 + len(probes)])
            truncation = max(self.scaled.problem.ranks.gather("probes", float(norms.max())))
        # The integral over the window comes first, and that to each output two rows after the last.
        integrals = solved.weights[1 + len(probes) + (not whole) :: 2]
        earned = length * self.scaled.integrands(solved.stack, integrals)
        over_window, to_outputs = earned[: len(whole)].ravel(), earned[len(whole) :]
        return _Attempt(solved, truncation, over_window, to_outputs)

    def _evaluate(self, solved: Solved, row: int, out: np.ndarray) -> None:
        self.backend.lincomb(out, solved.weights[row][None], solved.stack)

    def _recover(self, solved: Solved) -> None:
        """Turn to a safer order after the shifted systems have failed, or give up."""
        self.failures += 1
        if len(self.orders) > 1:
            log.info("gbdf: the solves fail at order %d; falling back on %d", *self.orders[:2])
            del self.orders[0], self.window
            self.window = open_window(self.scaled, self._scheme(), self.solvers)
        elif self.failures <= _MOST_FAILURES:
            log.info("gbdf: the solves fail after t=%g; shortening the window", self._now())
        else:
            raise ConvergenceError(
                f"GBDF cannot reach tol={self.scaled.problem.asked:g} after t={self._now():g}: "
                f"{self.solvers.settings!r} leaves an error of {solved.error:.1e} in the shifted "
                "systems; loosen tol, or use the default solver and method"
            )

    def _check_pace(self, windows: float) -> None:
        """Give up if so many `windows` would take too long."""
        if windows > _MOST_WINDOWS:
            raise ConvergenceError(
                f"GBDF of order {self.orders[0]} would need over {_MOST_WINDOWS:,} windows to "
                f"reach tol={self.scaled.problem.asked:g} after t={self._now():g}; "
                "loosen tol, raise the order, or use the default method"
            )

    def _now(self) -> float:
        return self.scaled.clock(self.state.time)
