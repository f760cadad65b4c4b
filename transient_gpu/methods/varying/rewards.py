"""Rewards within a step: forwards their integrals against its polynomial, backwards a source."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...backends import Array
from ...chains.distributions import Box
from ...chains.formulas import Formula, varies
from ..resident import reward_products, rewards_on_device
from .generator import VaryingGenerator
from .tableau import Tableau

# Gauss's rule with so many points is exact for the polynomial times one of degree 35 or more, and
# that matches a reward on a panel to round-off.
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(24)


class Earnings:
    """Integrates `rewards` on a `box`, against the polynomial of a `scheme` that `planes` hold."""

    def __init__(
        self,
        rewards: Sequence[Any],
        box: Box,
        generator: VaryingGenerator,
        scheme: Tableau,
        planes: Array,
    ) -> None:
        self.rewards, self.box, self.scheme, self.planes = rewards, box, scheme, planes
        self.operator, self.inside = generator.frame, generator.inside
        self.is_fixed = np.array([not varies(reward) for reward in rewards], bool)
        fixed = rewards_on_device(self.operator, [r for r in rewards if not varies(r)], box)
        self.fixed = [fixed[k : k + 1] for k in range(len(fixed))]

    def over(self, time: float, step: float, share: float) -> np.ndarray:
        """Return each integral over the first `share` of a `step` from `time`."""
        found, points = np.zeros(len(self.rewards)), share * (_POINTS + 1) / 2
        if not self.rewards:
            return found
        weights = share * step / 2 * _WEIGHTS[:, None] * self.scheme.values(points)
        products = reward_products(self.operator, self.planes, self.fixed)
        found[self.is_fixed] = weights.sum(axis=0) @ products
        times = (time + step * points).clip(*self.inside)
        for k in np.flatnonzero(~self.is_fixed).tolist():
            found[k] = self._varying(self.rewards[k], times, weights)
        return found

    def _varying(self, reward: Formula, times: np.ndarray, weights: np.ndarray) -> float:
        values, planes = reward.over(self.box, times), self.planes
        unused = tuple(axis for axis, size in enumerate(values.shape[1:]) if size == 1)
        masses = [self.operator.on_host(planes[k : k + 1]).sum(unused) for k in range(len(planes))]
        return float(np.vdot(np.tensordot(weights, values, (0, 0)), masses))


class Source:
    """The reward r in a backward problem's u' = Qu + r, on the device of a `generator`."""

    def __init__(self, reward: Any, generator: VaryingGenerator) -> None:
        self.reward, self.generator, self.operator = reward, generator, generator.frame
        self.box, self.times = tuple(map(range, self.operator.shape)), np.zeros(0)

    def add_to(self, vectors: Array, times: np.ndarray) -> None:
        """Add to each of `vectors` the reward at its own time."""
        times = self.generator.clock(times) if varies(self.reward) else np.zeros(1)
        if not np.array_equal(times, self.times):
            values = self.reward.over(self.box, times) if varies(self.reward) else [self.reward]
            whole = [np.broadcast_to(one, self.operator.shape) for one in values]
            self.times, self.planes = times, rewards_on_device(self.operator, whole, self.box)
        weights = np.eye(len(times)) if varies(self.reward) else np.ones((len(vectors), 1))
        self.operator.backend.lincomb(vectors, weights, self.planes, keep=1)
