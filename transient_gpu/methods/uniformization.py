"""Uniformization: p(t) is a Poisson mixture of the steps of the chain P = I + G / q."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..backends.base import EPSILON, SUM
from ..errors import ConvergenceError
from .base import Point, Task
from .marching import Leg, Marcher, State
from .poisson import Poisson, poisson
from .stretches import Plan, by_stretches

_RING, _SLOTS = 8, 8  # Steps kept to be added up together, and outputs under way at once.
_WORK_BETWEEN_RESTARTS = 1e10  # Steps times states, so that a long run can be checkpointed.
_MOST_STEPS_AT_ONCE = 2e5
_STAY = np.array([-1.0])


def rounding(steps: float) -> float:
    """Estimate the round-off that so many steps can pile up, if it all leans one way."""
    return EPSILON * (4 + steps / 8)


@dataclass(frozen=True)
class Uniformization(Marcher):
    """Sums the steps of a discrete chain, with a proven bound, on the box that holds the mass."""

    name = "uniformization"
    smallest_tol = 1e-14
    proves = True

    def advance(self, task: Task) -> Iterator[Point]:
        return by_stretches(
            task, lambda task, region: Plan([self], region.chain.size * region.jumps)
        )

    def fewest_vectors(self) -> float:
        return 6

    def march(self, leg: Leg) -> Iterator[State]:
        operator, end = leg.operator, leg.times[-1]
        rate = operator.fastest / operator.scale
        if rounding(rate * end) > 0.8 * leg.tol:
            raise ConvergenceError(
                f"uniformization would take {rate * end:.2g} steps, so the smallest usable "
                f"tolerance is {2 * rounding(rate * end):.0e}, not tol={leg.task.tol:g}; "
                "loosen tol, or use the default method"
            )
        longest = min(max(_WORK_BETWEEN_RESTARTS / operator.size, 2000), _MOST_STEPS_AT_ONCE) / rate
        times = np.union1d(leg.times, longest * np.arange(1, math.floor(end / longest)))
        # Tails are cheap to cut finely, and that keeps small probabilities accurate.
        tail = 1e-3 * leg.tol / len(times)
        walk = _Walk(leg, rate, len(times))
        state = State(0.0, leg.start, 0.0, np.zeros(len(leg.rewards)))
        while len(times := times[times > state.time]):
            origin, mixtures = state, list[Poisson]()
            for time in times[times <= max(times[0], state.time + longest)]:
                mixture = poisson(rate * (time - origin.time), tail)
                if len(mixtures) >= walk.slots and (
                    mixture.first < mixtures[-walk.slots].stop + walk.block
                ):
                    break  # Its slot would still be in use. Restarting is cheaper than more slots.
                mixtures.append(mixture)
            for time, found in zip(times, walk.mix(origin, mixtures), strict=False):
                yield (state := found._replace(time=time))


class _Walk:
    """The steps of the discrete chain, kept in a ring, and the sums that are under way."""

    def __init__(self, leg: Leg, rate: float, outputs: int) -> None:
        self.leg, self.rate, self.backend = leg, rate, leg.operator.backend
        room = leg.operator.room()
        self.block = int(np.clip(room / 2, 2, _RING))
        self.slots = int(np.clip(room / 2, 1, min(_SLOTS, outputs)))
        self.ring, self.sums = leg.operator.vectors(self.block), leg.operator.vectors(self.slots)

    def mix(self, origin: State, mixtures: list[Poisson]) -> Iterator[State]:
        """Yield each of `mixtures` of the steps from `origin`."""
        leg, backend, ring, block = self.leg, self.backend, self.ring, self.block
        planes = [ring[k : k + 1] for k in range(block)]
        backend.copy(planes[0], origin.vector)
        product, gain = leg.operator.product, 1 / self.rate
        stop, done = max(mixture.stop for mixture in mixtures), 0
        rewards = np.zeros((stop, len(leg.rewards)))
        for first in range(0, stop, block):
            count = min(block, stop - first)
            for k in range(0 if first else 1, count):
                product(planes[k], planes[k - 1], _STAY, gain)
            rewards[first : first + count] = leg.rewards_of(ring[:count])
            for number in range(done, min(done + self.slots, len(mixtures))):
                mixture, out = mixtures[number], self.sums[number % self.slots :][:1]
                low, high = max(first, mixture.first), min(first + count, mixture.stop)
                if low < high:
                    weights = mixture.weights[None, low - mixture.first : high - mixture.first]
                    backend.combine(
                        out, weights, ring[low - first : high - first], low > mixture.first
                    )
            while done < len(mixtures) and mixtures[done].stop <= first + count:
                mixture, out = mixtures[done], self.sums[done % self.slots :][:1]
                backend.copy(leg.start, out, 1 / backend.measured(out)[0, SUM])
                error = origin.error + 2 * mixture.left_out
                earned = gain * mixture.survival() @ rewards[: mixture.stop] if rewards.size else 0
                error += EPSILON * (mixture.weights @ np.arange(mixture.first, mixture.stop)) / 8
                yield State(math.nan, leg.start, error, origin.integrals + earned)
                done += 1
            if first % (16 * block) == 0:
                leg.reached(min(origin.time + first * gain, leg.times[-1]))
