"""Carries values back through the periods of a schedule, and the pieces of rates in t.

With Pₖ the transition matrix of stretch k, the values for a time in stretch n are P₁ P₂ ... Pₙ v.
Times in different stretches share no product, so each is carried back on its own. An integral up to
that time obeys ``wₖ = Pₖ wₖ₊₁ + (the integral over stretch k)``, whose last part they do share.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...chains import Chain
from ...chains.arrays import compact, in_period, instant
from ...chains.formulas import Formula, as_input, at_time, varies
from ...chains.reach import reaching
from ...chains.schedule import periods_of
from ...chains.varying import VaryingChain
from ...errors import ConvergenceError
from ...expressions import apply, named, number
from ...operators.placement import Placement
from ..brief import Brief, reusing_set_up
from ..method import Method
from ..periods import integrand
from ..problem import Problem
from ..resident import Resident, rewards_on_device
from ..varying.pieces import Piece
from ..varying.piecewise import cut, frozen, smoothly
from .constant import Carried, carried_on_device, held, scaled_start
from .rows import Rows

# The size of a reward in t is judged at these shares of a stretch. They follow no simple period.
_SAMPLES = np.append(np.arange(30) * (math.sqrt(5) - 1) / 2 % 1, 1)


class _Stretch(NamedTuple):
    """From `start` to `stop`, the `chain` and any `reward` are constant or follow one `piece`."""

    start: float
    stop: float
    chain: Chain
    reward: Any
    piece: Piece | None = None

    def largest(self, stop: float) -> float:
        """Return the largest size of the reward up to `stop`, or a little less if it varies."""
        if not (self.piece and varies(self.reward)):
            return _size(self.reward)
        return max(_size(self.reward.at(time)) for time in self._samples(stop))

    def reaching(self, targets: np.ndarray) -> np.ndarray:
        """Return the states from which the chain may be in `targets` when the stretch ends."""
        chain = self.chain
        if isinstance(chain, VaryingChain):  # Within a piece, a rate is 0 always or almost never.
            times = self._samples(self.stop)
            chain = chain.combined([term.over(times).max(axis=0) for term in chain.terms])
        return reaching(chain, targets)

    def _samples(self, stop: float) -> np.ndarray:
        assert self.piece is not None
        times = self.start + _SAMPLES * (min(stop, self.stop) - self.start)
        return times.clip(*self.piece.inside)


def _size(values: Any) -> float:
    return float(abs(compact(values)).max())


def _finite_size(values: np.ndarray) -> float:
    return float(abs(values[np.isfinite(values)]).max(initial=0))


class BackwardPass:
    """Finds the `values` for each of a problem's increasing times, which may begin with 0.

    Each of the `errors` is relative to the largest size of the `reward`. If that is accumulated, it
    is relative to that size times the time. Up to inf it is relative to the largest finite total,
    plus that size times the start of the last stretch.
    """

    def __init__(self, method: Method, problem: Problem, reward: Any, accumulate: bool) -> None:
        self.method, self.problem = method, problem
        self.reward, self.accumulate = reward, accumulate
        self.times, self.periods = problem.times, periods_of(problem.chain)
        self.values = np.zeros((len(self.times), *problem.chain.shape))
        self.rows = Rows(self.values)
        #: Where the latest integral was found, if that was on a GPU.
        self.placement: Placement | None = None
        self.errors, self.sizes = np.zeros((2, len(self.times)))
        self.proven = True
        self.smallest_tol = (method.inner if isinstance(method, Brief) else method).smallest_tol
        if not method.controls_error:
            self.errors[:] = math.nan

    def run(self) -> None:
        """Find the values, and their errors."""
        problem = self.problem
        self._cross_all()
        if not (self.accumulate and math.isinf(self.times[-1])):
            return
        # The earlier stretches may lead away from the states with the largest totals. The errors
        # that those have caused then count for more.
        gain = self.scales[-1] / self._total_scale()
        self.errors[-1] *= gain
        if self.errors[-1] > problem.tol >= 2 * gain * self.smallest_tol:
            problem = problem.but(times=self.times[-1:], tol=problem.tol / (2 * gain))
            again = BackwardPass(self.method, problem, self.reward, True)
            again._cross_all()
            self.values[-1], self.proven = again.values[0], self.proven and again.proven
            self.errors[-1] = again.errors[0] * again.scales[0] / self._total_scale()
        if self.errors[-1] > self.problem.tol:
            raise ConvergenceError(
                f"the totals up to inf are {gain:.0e} times as large from t={self.settled:g} on as "
                f"from 0, so round-off rules out tol={self.problem.tol:g}; loosen it, or ask for a "
                "finite time"
            )

    def _cross_all(self) -> None:
        """Go through the stretches, from the last to the first."""
        stretches = list(self._stretches())
        #: When the last stretch starts.
        self.settled = stretches[-1].start if stretches else 0.0
        self._set_sizes(stretches)
        #: How many stretches each time has still to cross.
        self.left = np.searchsorted([stretch.start for stretch in stretches], self.times)
        if len(stretches) > 1:
            self.method = reusing_set_up(self.method, int(self.left.sum()))
        if not (self.times[0] or self.accumulate):
            self.values[0] = self._final(0)
        counters, work = self.problem.counters, np.arange(len(stretches), 0, -1).cumsum()
        for stretch, done in zip(
            stretches[::-1], np.arange(1, len(work) + 1).cumsum(), strict=True
        ):
            self.problem = self.problem.but(chain=stretch.chain, progress_at_end=done / work[-1])
            first, stop = self.times.searchsorted([stretch.start, stretch.stop], "right").tolist()
            endless = self._take_endless(stretch)
            if stretch.piece:
                for row in range(first, len(self.times)):
                    self._smoothly(stretch, row, is_last=row < stop)
            else:
                self._constant(stretch, range(first, stop))
            for total, states in endless.items():
                self.rows.fetch(len(self.times) - 1)[states] = total
            self.left[first:] -= 1
            counters.advance(self.problem.progress_at_end)
        for row in list(self.rows.resident):
            self.rows.fetch(row)

    def _take_endless(self, stretch: _Stretch) -> dict[float, np.ndarray]:
        """Set infinite totals to 0, and return the states that have each before the `stretch`.

        Those are the states that can reach one, so that no other depends on the zeros.
        """
        if not (self.accumulate and math.isinf(self.times[-1])):
            return {}
        if isinstance(totals := self.rows[len(self.times) - 1], Resident):
            return {}  # Totals that are infinite keep the row on the host.
        masks = {total: totals == total for total in (math.inf, -math.inf)}
        endless = {t: m if m.all() else stretch.reaching(m) for t, m in masks.items() if m.any()}
        if len(endless) > 1 and np.logical_and(*endless.values()).any():
            raise ConvergenceError(
                f"from t={stretch.start:g}, some state leads both to endless gains and to endless "
                "losses; accumulate the two apart, or ask for a finite time"
            )
        totals[np.isinf(totals)] = 0
        return endless

    def _stretches(self) -> Iterator[_Stretch]:
        end, stops = float(self.times[-1]), [start for start, _ in self.periods[1:]] + [math.inf]
        for period, ((start, chain), stop) in enumerate(zip(self.periods, stops, strict=True)):
            if start >= end:
                return
            reward = integrand(in_period(self.reward, period)) if self.accumulate else None
            if not (isinstance(chain, VaryingChain) or varies(reward)):
                yield _Stretch(start, min(stop, end), chain, reward)
                continue
            own = {"chain": chain, "times": np.array([min(stop, end)]), "rewards": [reward]}
            problem, pieces = cut(self.method, self.problem.but(**own), start)
            self.errors[self.times > start] += problem.spent - self.problem.spent
            self.problem = self.problem.but(start=problem.start)
            for piece in pieces:
                if len(piece.panels):
                    yield _Stretch(start, piece.stop, chain, reward, piece)
                else:
                    fixed = frozen(problem, piece)
                    yield _Stretch(start, piece.stop, fixed.chain, fixed.rewards[0])
                start = piece.stop

    def _set_sizes(self, stretches: list[_Stretch]) -> None:
        """Find the largest size of the reward that counts for each time."""
        before, upcoming = 0.0, iter(stretches)
        stretch = next(upcoming, None)
        for row, time in enumerate(self.times.tolist()):
            if not self.accumulate:
                self.sizes[row] = _size(self._final(row))
            elif stretch and time:
                while stretch.stop < time:
                    before, stretch = max(before, stretch.largest(time)), next(upcoming)
                self.sizes[row] = max(before, stretch.largest(time))
        self.sizes[self.sizes == 0] = 1
        #: What each error is relative to. For an integral up to inf it is not known yet.
        self.scales = self.sizes * (self.times if self.accumulate else 1)

    def _final(self, row: int) -> Any:
        """Return the values at the time of a `row` itself."""
        period = np.searchsorted([start for start, _ in self.periods], self.times[row], "right") - 1
        return instant(at_time(in_period(self.reward, int(period)), self.times[row]))

    def _share(self, row: int) -> float:
        """Return the relative error that a `row` may make on one stretch."""
        return float(self.problem.tol - np.nan_to_num(self.errors[row])) / int(self.left[row])

    def _note(self, row: int, error: float, proven: bool) -> None:
        self.errors[row] += error / self.scales[row]
        self.proven &= proven

    def _carried(self, values: Any, spans: Any, tol: float, integrate: bool) -> Iterator[Carried]:
        """Do as `carried_on_device` does, for spans that rounding may have made equal."""
        spans, counts = np.unique(spans, return_counts=True)
        problem = self.problem.but(times=spans, tol=tol)
        if not isinstance(values, Resident):
            values = np.broadcast_to(compact(values).astype(float, copy=False), problem.chain.shape)
        for found, count in zip(
            carried_on_device(self.method, problem, values, integrate), counts, strict=True
        ):
            yield from [found] * count

    def _constant(self, stretch: _Stretch, own: range) -> None:
        """Cross a constant `stretch`, in which the times of the rows `own` lie."""
        length, later = stretch.stop - stretch.start, range(own.stop, len(self.times))
        for row in later:
            # Each part of an integral may make the error of the time that it covers.
            rest = 1 - stretch.stop / self.times[row] if self.accumulate else 1
            tol = self._share(row) * self.scales[row] * min(rest, 1 - self.accumulate / 2)
            (found,) = self._carried(self.rows[row], [length], tol, False)
            self.rows.put(row, found.values, goes_on=self.accumulate or self.left[row] > 1)
            self._note(row, *found[1:])
        if self.accumulate:
            self._add_integrals(stretch, own, later)
            return
        # A time on the boundary takes its values from the next period.
        groups: dict[int, tuple[Any, list[int]]] = {}
        for row in own:
            values = in_period(self.reward, 0) if len(self.periods) == 1 else None
            final = self._final(row) if values is None or varies(values) else instant(values)
            groups.setdefault(id(final), (final, []))[1].append(row)
        for final, rows in groups.values():
            tol = min(map(self._share, rows)) * self.sizes[rows[0]]
            runs = self._carried(final, self.times[rows] - stretch.start, tol, False)
            for row, found in zip(rows, runs, strict=True):
                self.rows.put(row, found.values, goes_on=self.left[row] > 1)
                self._note(row, *found[1:])

    def _add_integrals(self, stretch: _Stretch, own: range, later: range) -> None:
        rows = [*own, *later]
        spans = np.minimum(self.times[rows], stretch.stop) - stretch.start
        tol = min(self._share(row) * self.sizes[row] for row in rows) / (1 + bool(later))
        reward = stretch.reward
        if placement := self.placement:
            plane = rewards_on_device(placement, [reward], placement.whole)
            reward = Resident(placement, plane, placement.whole)
        runs = self._carried(reward, spans, tol, True)
        for row, span, found in zip(rows, spans.tolist(), runs, strict=True):
            if not isinstance(found.values, np.ndarray):
                self.placement = found.values.placement
            self.rows.add(row, found.values, goes_on=self.left[row] > 1)
            if math.isinf(span):
                span, self.scales[row] = _finite_size(self.rows.fetch(row)), self._total_scale()
            self._note(row, found.error * span, found.proven)

    def _total_scale(self) -> float:
        """Return what the error of the totals up to inf is relative to, as they now stand."""
        return _finite_size(self.values[-1]) + self.sizes[-1] * self.settled or 1

    def _smoothly(self, stretch: _Stretch, row: int, is_last: bool) -> None:
        """Carry one `row` across a stretch whose rates or reward change, in negated time."""
        assert stretch.piece is not None
        if is_last and not self.accumulate:
            self.values[row] = self._final(row)
        size, stop = float(self.scales[row]), min(stretch.stop, float(self.times[row]))
        problem = self.problem.but(times=np.array([-stretch.start]), tol=self._share(row) * size)
        problem = scaled_start(problem, self.rows[row], size, -stop)
        sources = [_times(stretch.reward, 1 / size)] if self.accumulate else []
        ends = -np.append(stretch.start, stretch.piece.panels)[::-1]
        *_, last = smoothly(problem.but(rewards=sources), stretch.piece._replace(panels=ends))
        self.rows.put(row, size * held(last.distribution), goes_on=self.left[row] > 1)
        self._note(row, size * last.error, last.proven)


def _times(reward: Any, factor: float) -> Formula:
    """Return a multiple of a `reward` as a formula, so that a GPU can tell that it has it."""
    if not isinstance(reward, Formula):
        reward = Formula(
            "values", named("values"), {"values": as_input(reward)}, reward.shape, False
        )
    return replace(reward, expression=apply("*", number(factor), reward.expression), is_mask=False)
