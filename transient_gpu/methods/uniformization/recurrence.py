"""Takes the steps of a three-term recurrence in P = I + G / q, and mixes them into p(t).

The steps are ``u[k + 1] = (1 + m) P u[k] - m u[k - 1]``, and ``p(t) = Σ w[k](t) u[k]`` with the
weights of `Mixture`. The momentum m is 0 for uniformization, and near 1 for its Chebyshev form.
Only two steps are stored. Each is added, as it is made, to the sums of the output times that need
it. docs/derivations.md derives the error estimate.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from ...backends import Array
from ...backends.interface import EPSILON, SUM
from ...operators.space import LEAK_PER_ROUNDING
from ..integrator import ScaledProblem, State
from ..method import Method
from .mixture import Mixture, mass

_SLOTS = 8  # The most output times whose sums are under way at once. Each takes a vector or two.
# Steps go to the back end in blocks of about this much work, in steps times states, and within
# these lengths. Longer blocks save calls, and shorter ones notice growth and interrupts sooner.
_FEWEST_STEPS, _MOST_STEPS, _WORK_PER_CALL = 32, 256, 1e8
# The recurrence restarts from p(t) after this much work, which gives a checkpoint a cheap place to
# resume from. A restart costs a tail of steps, so it waits for at least this many.
_WORK_BETWEEN_RESTARTS, _STEPS_BETWEEN_RESTARTS = 1e10, 2000
_MOST_JUMPS_AT_ONCE = 2e5  # This bounds the length of the arrays of weights.
# Of the tolerance. Tails are cheap to cut finely, and that keeps small probabilities accurate.
_TAIL_SHARE = 1e-3
# The mass that is cut off counts once for its absence and once for scaling the sum back to 1. The
# third time is a margin.
_TAIL_COUNTS = 3
# At a usual tolerance, a tail is this many standard deviations long, and this many steps more.
_TAIL_DEVIATIONS, _TAIL_STEPS = 6.7, 5
# A step may drop values below this share of the tail. On as many states as any memory holds, they
# add up to far less than the round-off that `rounding` allows for that step.
_NEGLIGIBLE_SHARE = 1e-30


def rounding(jumps: float, ellipse_height: float = 1.0) -> float:
    """Estimate the round-off that so many jumps can pile up, if it all leans one way.

    That is 4 epsilons and an eighth of one per jump, and up to 4 times as much with momentum.
    The caller multiplies the jumps by the `drift` of its space.
    """
    return EPSILON * (4 + jumps / 8) * (4 - 3 * ellipse_height)


def tolerable_growth(jumps: float, ellipse_height: float, tol: float) -> float:
    """Return how far the norm of a step may exceed its sum before the error exceeds `tol`."""
    return tol / (_TAIL_COUNTS * _TAIL_SHARE * tol + rounding(jumps, ellipse_height))


def recurrence_length(
    jumps: float, ellipse_height: float, outputs: int, size: int
) -> tuple[float, float]:
    """Estimate the steps needed on `size` states, and how many of them each output adds up."""
    restarts = max(outputs / _SLOTS, jumps / _longest(ellipse_height, size), 1)
    spread = _TAIL_DEVIATIONS * math.sqrt(jumps / restarts) + _TAIL_STEPS
    steps = ellipse_height * jumps + restarts * spread
    return steps, spread + min(spread, ellipse_height * jumps / restarts)


def _longest(ellipse_height: float, size: int) -> float:
    """Return the most jumps to cover between two restarts."""
    steps = max(_WORK_BETWEEN_RESTARTS / size, _STEPS_BETWEEN_RESTARTS)
    return min(steps / ellipse_height, _MOST_JUMPS_AT_ONCE)


class GrowthError(ArithmeticError):
    """The steps have grown too far, lately at this exponential `rate`."""

    def __init__(self, rate: float) -> None:
        self.rate = rate


class _Output(NamedTuple):
    """The `weights` of the steps from `first` on: for p, and for any integral since the last."""

    time: float
    mixture: Mixture
    first: int
    weights: np.ndarray


@dataclass
class _Mix:
    """One run of the recurrence from the time `origin`, where the error is `spent`, to `times`.

    It has taken `step` steps, whose norms have exceeded their sums by the factor `growth`.
    """

    times: np.ndarray
    origin: float
    spent: float
    ellipse_height: float
    tail: float
    most_growth: float
    step: int = 0
    growth: float = 1.0

    def saved(self) -> dict[str, Any]:
        return {f"mix_{name}": value for name, value in vars(self).items()}

    @staticmethod
    def restored(values: Mapping[str, Any]) -> "_Mix":
        return _Mix(*(values[f"mix_{field.name}"][()] for field in fields(_Mix)))


class Recurrence:
    """The last two steps, the sums that are under way, and the `steps` taken so far."""

    def __init__(self, scaled: ScaledProblem, method: Method) -> None:
        operator, self.unfinished = scaled.operator, scaled.unfinished
        self.scaled, self.method, self.backend, self.steps = scaled, method, operator.backend, 0
        self.rate = operator.max_exit_rate / operator.scale
        #: The rate of the jumps that `rounding` counts.
        self.drift = self.rate * operator.space.drift
        #: The sums for each output: p(t), and its integral if that is wanted.
        self.each = 2 if scaled.problem.integrates else 1
        room = operator.room() / 2 / self.each
        self.slots = int(np.clip(room, 1, min(_SLOTS, len(scaled.times))))
        if scaled.unfinished:
            self.slots = int(scaled.unfinished.values["slots"])
        self.pair, self.sums = operator.vectors(2), operator.vectors(self.slots * self.each)
        self.block = int(np.clip(_WORK_PER_CALL / operator.size, _FEWEST_STEPS, _MOST_STEPS))
        self.state = scaled.first_state()

    def states(self, ellipse_height: float, span: float = math.inf) -> Iterator[State]:
        """Go on from the latest state to the last time, or for at most a `span` of time.

        A height below 1 may raise GrowthError.
        """
        scaled = self.scaled
        if self.unfinished:
            saved, self.unfinished = self.unfinished, None
            saved.read(scaled.operator, self.pair)
            saved.read(scaled.operator, self.sums)
            yield from self._mix(_Mix.restored(saved.values))
        now, end = self.state.time, min(self.state.time + span, scaled.times[-1])
        longest = _longest(ellipse_height, scaled.operator.size) / self.rate
        tol = scaled.tol - self.state.error
        restarts = now + longest * np.arange(1, math.floor((end - now) / longest))
        times = np.union1d(scaled.times[scaled.times < end], [*restarts, end])
        times = times[times > now]
        most_growth = tolerable_growth(self.drift * (end - now), ellipse_height, tol)
        tail = _TAIL_SHARE * tol / max(len(times), 1)
        while len(times := times[times.searchsorted(self.state.time, "right") :]):
            ahead = times[: max(times.searchsorted(self.state.time + longest, "right"), 1)]
            self.backend.copy(self.pair[:1], self.state.vector)
            self.backend.clear(self.pair[1:])
            self.backend.clear(self.sums)
            now, error = self.state.time, self.state.error
            yield from self._mix(_Mix(ahead, now, error, ellipse_height, tail, most_growth))

    def _outputs(self, mix: _Mix) -> list[_Output]:
        """Plan as many of the times as one run of the recurrence can serve."""
        outputs = list[_Output]()
        for time in mix.times:
            mixture = Mixture(self.rate * (time - mix.origin), mix.ellipse_height, mix.tail)
            last = outputs[-1].mixture if outputs else None
            first = mixture.first if self.each == 1 else last.first if last else 0
            if len(outputs) >= self.slots and first <= outputs[-self.slots].mixture.stop:
                break  # Its slot would still be in use. Restarting is cheaper than more slots.
            rows = [mixture.weights(first, mixture.stop)]
            if self.each == 2:
                before = last.integrals(first, mixture.stop) if last else 0
                rows.append((mixture.integrals(first, mixture.stop) - before) / self.rate)
            outputs.append(_Output(time, mixture, first, np.array(rows)))
        return outputs

    def _mix(self, mix: _Mix) -> Iterator[State]:
        """Step the recurrence, and yield each output as soon as its sum is complete."""
        scaled, backend, outputs = self.scaled, self.backend, self._outputs(mix)
        mix.times = mix.times[: len(outputs)]
        pace = (outputs[-1].time - mix.origin) / outputs[-1].mixture.stop

        def inside() -> tuple[State, dict[str, Any], list[Array]]:
            return self.state, {"slots": self.slots, **mix.saved()}, [self.pair, self.sums]

        for number, (time, mixture, *_) in enumerate(outputs):
            if time <= self.state.time:  # An earlier run has served it.
                continue
            while mix.step < mixture.stop:
                # The first calls are short, since steps that will grow too far mostly do so early.
                count = min(mixture.stop - mix.step + 1, max(mix.step, _FEWEST_STEPS), self.block)
                self._take(mix, self._weights(outputs, number, mix.step, count // 2 * 2))
                scaled.reached((mix.origin + mix.step * pace) / scaled.times[-1], inside)
            sums = self.sums[number % self.slots * self.each :][: self.each]
            jumps = self.drift * (time - mix.origin)
            lost = rounding(jumps, mix.ellipse_height) - rounding(0, mix.ellipse_height)
            error = mix.spent + mix.growth * (_TAIL_COUNTS * mixture.left_out + lost)
            total = 1.0
            if not scaled.operator.space.is_backward:
                total = backend.measured(sums[:1])[0, SUM]
                allowed = scaled.problem.spent + error + LEAK_PER_ROUNDING * mix.growth * lost
                self.method.require_mass(total, 0, allowed, scaled.operator.size)
            backend.copy(scaled.start, sums[:1], 1 / total)
            integrals = self.state.integrals + scaled.integrands(sums[-1:])[0]
            if number + self.slots < len(outputs):
                backend.clear(sums)
            self.state = State(time, scaled.start, error, integrals)
            yield self.state

    def _take(self, mix: _Mix, weights: np.ndarray) -> None:
        """Take a step for each column of `weights`, and measure the growth of the last two."""
        momentum, count = (1 - mix.ellipse_height) / (1 + mix.ellipse_height), weights.shape[1]
        matvec, gain = self.scaled.operator.matvec, (1 + momentum) / self.rate
        negligible = _NEGLIGIBLE_SHARE * mix.tail
        self.backend.recurrence(matvec, self.pair, self.sums, weights, gain, momentum, negligible)
        mix.step, self.steps = mix.step + count, self.steps + count
        if momentum:
            sums = mass(mix.step - np.arange(2), mix.ellipse_height)
            growth = (self.scaled.operator.norms(self.pair) / sums).max()
            if not growth <= mix.most_growth:
                raise GrowthError(math.log(growth / mix.growth) / count)
            mix.growth = max(mix.growth, growth)

    def _weights(self, outputs: list[_Output], due: int, step: int, count: int) -> np.ndarray:
        """Return each sum's weights for the next `count` steps, while output `due` is the next."""
        weights = np.zeros((self.slots, self.each, count))
        for number, (*_, first, rows) in enumerate(outputs[due : due + self.slots], due):
            part = rows[:, max(step - first, 0) : max(step + count - first, 0)]
            weights[number % self.slots, :, max(first - step, 0) :][:, : part.shape[1]] = part
        return weights.reshape(-1, count)
