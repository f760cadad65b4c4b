"""Takes the steps of a three-term recurrence in P = I + G / q, and mixes them into p(t)."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..backends.base import EPSILON, L1, SUM
from .marching import Leg, State
from .mixture import Mixture, mass

_SLOTS = 8  # Outputs under way at once.
_FEWEST_STEPS, _MOST_STEPS, _WORK_PER_CALL = 32, 256, 1e8  # Work is steps times states.
_WORK_BETWEEN_RESTARTS = 1e10  # So that a long run can be checkpointed.
_MOST_JUMPS_AT_ONCE = 2e5
#: Of the tolerance. Tails are cheap to cut finely, and that keeps small probabilities accurate.
_TAIL_SHARE = 1e-3


def rounding(jumps: float, drift: float = 1.0) -> float:
    """Estimate the round-off that so many jumps can pile up, if it all leans one way."""
    return EPSILON * (4 + jumps / 8) * (4 - 3 * drift)


def tolerable_growth(jumps: float, drift: float, tol: float) -> float:
    """Return how far the L1 norm of a step may exceed its sum before the error exceeds `tol`."""
    return tol / (3 * _TAIL_SHARE * tol + rounding(jumps, drift))


def walk_length(jumps: float, drift: float, outputs: int, size: int) -> tuple[float, float]:
    """Estimate the steps of a walk over `size` states, and how many each output adds up."""
    restarts = max(outputs / _SLOTS, jumps / _longest(drift, size), 1)
    spread = 6.7 * math.sqrt(jumps / restarts) + 5
    return drift * jumps + restarts * spread, spread + min(spread, drift * jumps / restarts)


def _longest(drift: float, size: int) -> float:
    return min(max(_WORK_BETWEEN_RESTARTS / size, 2000) / drift, _MOST_JUMPS_AT_ONCE)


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


class Walk:
    """The last two steps, the sums that are under way, and the `steps` taken so far."""

    def __init__(self, leg: Leg) -> None:
        operator = leg.operator
        self.leg, self.backend, self.steps = leg, operator.backend, 0
        self.rate = operator.fastest / operator.scale
        self.each = 2 if len(leg.rewards) else 1
        self.slots = int(np.clip(operator.room() / 2 / self.each, 1, min(_SLOTS, len(leg.times))))
        self.pair, self.sums = operator.vectors(2), operator.vectors(self.slots * self.each)
        self.block = int(np.clip(_WORK_PER_CALL / operator.size, _FEWEST_STEPS, _MOST_STEPS))
        self.state = State(0.0, leg.start, 0.0, np.zeros(len(leg.rewards)))

    def states(self, drift: float) -> Iterator[State]:
        """Go on from the latest state to the leg's end. A `drift` below 1 may raise GrowthError."""
        leg, now = self.leg, self.state.time
        longest, tol = _longest(drift, leg.operator.size) / self.rate, leg.tol - self.state.error
        restarts = now + longest * np.arange(1, math.floor((leg.times[-1] - now) / longest))
        times = np.union1d(leg.times[leg.times > now], restarts)
        most_growth = tolerable_growth(self.rate * (times[-1] - now), drift, tol)
        tail = _TAIL_SHARE * tol / len(times)
        while len(times := times[times > self.state.time]):
            ahead = times[times <= max(times[0], self.state.time + longest)]
            yield from self._mix(self._outputs(ahead, drift, tail), drift, most_growth)

    def _outputs(self, times: np.ndarray, drift: float, tail: float) -> list[_Output]:
        """Plan as many of the `times` as one walk can serve."""
        outputs = list[_Output]()
        for time in times:
            mixture = Mixture(self.rate * (time - self.state.time), drift, tail)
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

    def _mix(self, outputs: list[_Output], drift: float, most_growth: float) -> Iterator[State]:
        leg, backend, origin = self.leg, self.backend, self.state
        momentum = (1 - drift) / (1 + drift)
        backend.copy(self.pair[:1], origin.vector)
        backend.clear(self.pair[1:])
        backend.clear(self.sums)
        step, growth, pace = 0, 1.0, (outputs[-1].time - origin.time) / outputs[-1].mixture.stop
        for number, (time, mixture, *_) in enumerate(outputs):
            while step < mixture.stop:
                # The first calls are short, since steps that will grow too far mostly do so early.
                count = min(mixture.stop - step + 1, max(step, _FEWEST_STEPS), self.block) // 2 * 2
                weights = self._weights(outputs, number, step, count)
                gain = (1 + momentum) / self.rate
                backend.walk(leg.operator.product, self.pair, self.sums, weights, gain, momentum)
                step, self.steps = step + count, self.steps + count
                if momentum:
                    norms = backend.measured(self.pair)[:, L1] / mass(step - np.arange(2), drift)
                    if not norms.max() <= most_growth:
                        raise GrowthError(math.log(norms.max() / growth) / count)
                    growth = max(growth, norms.max())
                leg.reached(min(origin.time + step * pace, time))
            sums = self.sums[number % self.slots * self.each :][: self.each]
            backend.copy(leg.start, sums[:1], 1 / backend.measured(sums[:1])[0, SUM])
            integrals = self.state.integrals + leg.rewards_of(sums[-1:])[0]
            if number + self.slots < len(outputs):
                backend.clear(sums)
            lost = rounding(self.rate * (time - origin.time), drift) - rounding(0, drift)
            error = origin.error + growth * (3 * mixture.left_out + lost)
            self.state = State(time, leg.start, error, integrals)
            yield self.state

    def _weights(self, outputs: list[_Output], due: int, step: int, count: int) -> np.ndarray:
        """Return each sum's weights for the next `count` steps, while output `due` is the next."""
        weights = np.zeros((self.slots, self.each, count))
        for number, (*_, first, rows) in enumerate(outputs[due : due + self.slots], due):
            part = rows[:, max(step - first, 0) : max(step + count - first, 0)]
            weights[number % self.slots, :, max(first - step, 0) :][:, : part.shape[1]] = part
        return weights.reshape(-1, count)
