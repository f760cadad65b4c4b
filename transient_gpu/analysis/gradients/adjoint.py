"""The adjoint method.

With u(s) the expected reward from each state at the time s,

    dJ/dθ = ∫ p(s) (dQ/dθ) u(s) ds  +  the mean of the reward's own derivative.

A forward solve gives J, and shows which box of states holds the mass at each time. Its legs are
then crossed from the last to the first, which carries u back. Only the pairing of p with u is done
once for each parameter.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from ...chains.arrays import compact
from ...chains.distributions import Box, Distribution, Independent, hull
from ...chains.fluxes import Fluxes
from ...chains.formulas import Formula, at_time, varies
from ...chains.varying import VaryingChain
from ...expressions import TIME
from ...methods.brief import reusing_set_up
from ...methods.method import Method
from ...methods.problem import Problem, Snapshot
from ...methods.truncation.bounds import truncate
from ...methods.varying.piecewise import cut, frozen
from ..vectors import Vector, as_distribution, inner, largest, stored, taken, vector_on
from .checkpoints import Checkpoints, room_for
from .crossing import SMALL, crossed
from .legs import Found, Leg, Stretch, normalised, on_box
from .pairing import Pairing
from .periods import Period, Slopes

_FEWEST_CHECKPOINTS = 6
_ESCAPE_SHARE = 1e-4  # Of the budget, for the mass that leaves a box which is bounded in advance.
_EARLY = 1 / 4  # If the mass needs its whole box within this share of a stretch, it needs only one.
_BLUR = 1e-14  # Of a time. Just so long before a period's start, its steps are still to come.


@dataclass
class Totals:
    """The value and then each derivative, their absolute `errors`, and the `scales` of those."""

    values: np.ndarray
    errors: np.ndarray
    scales: np.ndarray

    @staticmethod
    def zeros(choices: int) -> "Totals":
        """Return the totals before anything is added."""
        return Totals(*np.zeros((3, 1 + choices)))

    def add(self, rows: np.ndarray, values: Any, errors: Any, scales: Any) -> None:
        """Add some terms. The matrix `rows` says where each belongs."""
        for total, terms in zip(vars(self).values(), (values, errors, scales), strict=True):
            total += rows @ terms


class Part(NamedTuple):
    """A `stretch` of a `period`, which opens with any step that lies `around` two times."""

    stretch: Stretch
    period: Period
    around: tuple[float, float] | None = None


class _Mark(NamedTuple):
    """A leg of a `part` from `start` to `stop`, on a `box`, where p has some `error`."""

    part: Part
    start: float
    stop: float
    box: Box
    error: float


def parts_of(
    method: Method, problem: Problem, periods: Sequence[Period], time: float, accumulate: bool
) -> Iterator[tuple[Part, float]]:
    """Cut the periods up to a `time` wherever a rate or a slope has a corner.

    Each part comes with the error that rounding may hide at its cuts.
    """
    stops = [min(period.start, time) for period in periods[1:]] + [time]
    for period, stop in zip(periods, stops, strict=True):
        if (start := period.start) >= time:
            return
        rewards = [period.reward, *period.slopes.rewards] if accumulate else []
        watched = [*rewards, *_coefficients(period)]
        if not (isinstance(period.chain, VaryingChain) or any(map(varies, watched))):
            yield Part(Stretch(start, stop, period.chain, rewards, None), period), 0.0
            continue
        own = problem.but(chain=period.chain, times=np.array([stop]), rewards=watched)
        own, pieces = cut(method, own, start)
        before, hidden = start - _BLUR * (start or min(stop, 1)), own.spent - problem.spent
        for piece in pieces:
            if len(piece.panels):
                stretch = Stretch(start, piece.stop, period.chain, rewards, piece)
            else:
                fixed = frozen(own.but(rewards=rewards), piece)
                stretch = Stretch(start, piece.stop, fixed.chain, list(fixed.rewards), None)
            low, high = piece.inside
            clear = min(_BLUR * (low or 1), (high - low) / 2)
            yield Part(stretch, period, (before, low + clear)), hidden
            start, before, hidden = piece.stop, high - clear, 0.0


def _coefficients(period: Period) -> Iterator[Formula]:
    """Yield the coefficients in t of dQ/dθ, which a rate of 0 may hide from the chain itself."""
    shape = period.chain.shape
    for coefficient, _, _, values in period.slopes.fluxes:
        if TIME in coefficient.names:
            inputs = {name: column.reshape(shape) for name, column in (values or {}).items()}
            yield Formula("the derivative of a rate", coefficient, inputs, shape, False)


class Adjoint:
    """Finds the `totals` at one finite `time`, from the start of a `problem`.

    `reach` gives a box that each leg must include, since a change in a parameter would lead there.
    """

    def __init__(
        self,
        method: Method,
        problem: Problem,
        periods: Sequence[Period],
        time: float,
        accumulate: bool,
        reach: Callable[[], Box | None],
    ) -> None:
        self.problem, self.time, self.accumulate = problem, time, accumulate
        self.last = [period for period in periods if period.start <= time][-1]
        self.parts = list(parts_of(method, problem, periods, time, accumulate))
        self.method = reusing_set_up(method, 4 * len(self.parts)) if self.parts[1:] else method
        self.totals = Totals.zeros(len(self.last.slopes.flux_choices))
        self.shape, self.reach, self.marks = problem.chain.shape, cache(reach), list[_Mark]()
        self.checkpoints, self.is_pending = Checkpoints(problem.start.distribution), False
        self.pairing: Pairing | None = None

    def forward(self, keep: bool = True) -> Distribution:
        """Find the value and the reward's own derivatives. To go back later, `keep` the legs."""
        latest = self.problem.start
        for number, (part, hidden) in enumerate(self.parts):
            stretch = part.stretch
            start = latest._replace(
                error=latest.error + hidden, integrals=np.zeros(len(stretch.rewards))
            )
            problem = self.problem.but(start=start, rewards=stretch.rewards, chain=stretch.chain)
            problem = problem.but(times=np.array([stretch.stop]))
            problem = problem.until(stretch.stop, 1 / (len(self.parts) - number))
            if keep and stretch.stop == self.time and (box := self._only_box(part, problem)):
                self._begin_last(part, start, box)
                return start.distribution
            for latest in stretch.snapshots(self.method, problem):
                if keep:
                    self._mark(part, problem, latest)
            latest = latest._replace(distribution=_settled(latest.distribution))
            if self.accumulate:
                length = stretch.stop - stretch.start
                sizes = [length * self._size(r, latest, stretch.largest) for r in stretch.rewards]
                self._add_rewards(part.period.slopes, latest.integrals, latest.error, sizes)
        if not self.accumulate:
            rewards = [at_time(r, self.time) for r in (self.last.reward, *self.last.slopes.rewards)]
            means = [latest.distribution.expected([reward])[0] for reward in rewards]
            sizes = [self._size(reward, latest) for reward in rewards]
            self._add_rewards(self.last.slopes, means, latest.error, sizes)
        return latest.distribution

    def _only_box(self, part: Part, problem: Problem) -> Box | None:
        """Return the box of the last `part`, if a forward solve would give only the value."""
        stretch, length = part.stretch, part.stretch.stop - part.stretch.start
        if stretch.piece or stretch.chain.size <= SMALL or self.last.slopes.rewards:
            return None
        if part.period.slopes.rewards or not stretch.chain.is_lazy:
            return None
        risk = _ESCAPE_SHARE * problem.budget
        box, early = (truncate(problem, span, risk).box for span in (length, _EARLY * length))
        return self._widened(box) if box == early else None

    def _begin_last(self, part: Part, start: Snapshot, box: Box) -> None:
        """Mark the last leg without crossing it. It will add p u at its start to the value."""
        error = start.error + 2 * _ESCAPE_SHARE * self.problem.tol
        self.marks.append(_Mark(part, part.stretch.start, self.time, box, error))
        self.is_pending = True

    def _widened(self, box: Box) -> Box:
        is_whole = tuple(map(len, box)) == self.shape
        return box if is_whole or not (reach := self.reach()) else hull([box, reach])

    def _size(self, reward: Any, latest: Snapshot, size: Callable[[Any], float] = largest) -> float:
        """Return the largest size of a `reward` on the states that the mass has come near."""
        boxes = [mark.box for mark in self.marks] if self.accumulate else []
        box = hull([latest.distribution.box, *boxes])
        parts = (
            reward.summands()
            if isinstance(latest.distribution, Independent) and isinstance(reward, Formula)
            else [reward]
        )
        return sum(size(on_box(part, box)) for part in parts)

    def _add_rewards(self, slopes: Slopes, means: Any, error: float, sizes: Any) -> None:
        rows = np.zeros((len(self.totals.values), len(means)))
        rows[0, 0], rows[1:, 1:] = 1, slopes.reward_choices
        self.totals.add(rows, means, error * np.array(sizes), sizes)

    def _mark(self, part: Part, problem: Problem, snapshot: Snapshot) -> None:
        """Note the leg that ends with a `snapshot`, or let it prolong the last one."""
        stretch, box, whole = part.stretch, snapshot.distribution.box, tuple(map(range, self.shape))
        is_small = stretch.chain.size <= SMALL
        if is_small or not stretch.chain.frame.is_lazy:
            box = whole
        elif isinstance(snapshot.distribution, Independent):  # It shows only where the mass ends.
            box = truncate(
                problem, stretch.stop - stretch.start, _ESCAPE_SHARE * problem.budget
            ).box
        box = self._widened(box)
        start = self.marks[-1].stop if self.marks else 0.0
        goes_on = self.marks and self.marks[-1].part is part and self.marks[-1].box == box
        if goes_on and (is_small or stretch.piece):
            start = self.marks.pop().start
        self.marks.append(_Mark(part, start, float(snapshot.time), box, snapshot.error))
        may_go_on = (is_small or stretch.piece) and snapshot.time < stretch.stop
        if snapshot.time < self.time and not may_go_on:
            item = partial(stored, snapshot.distribution)
            self.checkpoints.offer(len(self.marks), item, self._room(box))

    def _room(self, box: Box) -> int:
        return room_for(math.prod(map(len, box)), _FEWEST_CHECKPOINTS)

    def _leg(self, mark: _Mark) -> Leg:
        problem = self.problem.but(tol=self.problem.tol / len(self.marks))
        return Leg(mark.part.stretch.cut(mark.start, mark.stop, mark.box), self.method, problem)

    def _advance(self, start: Distribution, first: int, later: int) -> Distribution:
        for mark in self.marks[first:later]:
            leg = self._leg(mark)
            ((p, _),) = leg.forward(_within(start, mark.box), 0.0, np.array([leg.length]))
            start = as_distribution(p, mark.box)
        return start

    def backward(self) -> None:
        """Add the integral over each leg, from the last to the first."""
        if not self.marks:
            return
        box, error = self.marks[-1].box, 0.0
        u: Vector
        u = np.zeros(()) if self.accumulate else on_box(at_time(self.last.reward, self.time), box)
        # No derivative sees a constant. Values near 0 are left there, to keep their digits.
        top, level = largest(u), float(np.clip(0, compact(u).min(), compact(u).max()))
        u, scale = np.broadcast_to(compact(u) - level, [len(span) for span in box]), top
        for number, mark in reversed(list(enumerate(self.marks))):
            slip = mark.error if number in self.checkpoints.stored else self.problem.tol
            p = _within(self.checkpoints.pop(number, self._advance, self._room(box)), mark.box)
            u, box, leg = _extended(u, box, mark.box), mark.box, self._leg(mark)
            size = leg.size(u)
            scale = max(
                scale, size, self.totals.scales[0] + self.is_pending * size * self.accumulate
            )
            inherited = 2 * (error + slip * size)
            u, own = self._cross(mark, leg, p, u, inherited, scale)
            error += own
            if self.is_pending:
                self.is_pending, first = False, np.eye(len(self.totals.values), 1)
                self.totals.add(first, [inner(p, u) + level], [own + slip * size], [max(size, top)])
            if mark.start == mark.part.stretch.start:
                self._add_leaps(mark, p, u, inherited + 2 * own, scale, slip)

    def _cross(
        self, mark: _Mark, leg: Leg, p: Vector, u: Vector, inherited: float, scale: float
    ) -> Found:
        """Add the integral over a `leg`, and return the values at its start."""
        slopes = mark.part.period.slopes
        fluxes = Fluxes(slopes.fluxes, self.shape, mark.box)
        heaviest = leg.stretch.typical(fluxes.heaviest)
        pairing = self.pairing.then(fluxes) if self.pairing else Pairing(fluxes)
        self.pairing = None  # Its memory is freed before the next one needs any.
        integrals, doubt, values, error = crossed(leg, p, u, pairing, heaviest)
        self.pairing = pairing if pairing.loaded else None
        rows, exposures = np.pad(slopes.flux_choices, [(1, 0), (0, 0)]), leg.length * heaviest
        self.totals.add(rows, integrals, (inherited + doubt) * exposures, scale * exposures)
        return values, error

    def _add_leaps(
        self, mark: _Mark, p: Vector, u: Vector, doubt: float, scale: float, slip: float
    ) -> None:
        """Add the effect of moving the step with which a leg opens."""
        if not (mark.part.period.leaps and mark.part.around):
            return
        slopes = mark.part.period.leaps(mark.part.around)
        fluxes = Fluxes(slopes.fluxes, self.shape, mark.box)
        rows, heaviest = np.pad(slopes.flux_choices, [(1, 0), (0, 0)]), fluxes.heaviest(0.0)
        self.totals.add(rows, Pairing(fluxes).between(p, u), doubt * heaviest, scale * heaviest)
        rewards = [on_box(reward, mark.box) for reward in slopes.rewards]
        means, sizes = [inner(p, r) for r in rewards], np.array(list(map(largest, rewards)))
        self.totals.add(np.pad(slopes.reward_choices, [(1, 0), (0, 0)]), means, slip * sizes, sizes)


def _settled(distribution: Distribution) -> Distribution:
    """Return a distribution that holds on to no method."""
    return distribution if isinstance(distribution, Independent) else stored(distribution)


def _within(distribution: Distribution, box: Box) -> Vector:
    """Return the probabilities on a `box`, scaled back to a sum of 1."""
    return normalised(vector_on(distribution, box))


def _extended(u: Vector, box: Box, other: Box) -> Vector:
    """Return values on a `box` as those on an `other`, which differs only far from the mass."""
    if box == other:
        return u
    pairs = zip(box, other, strict=True)
    return taken(u, [np.clip(np.array(new) - old.start, 0, len(old) - 1) for old, new in pairs])
