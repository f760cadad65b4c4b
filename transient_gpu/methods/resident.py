"""A distribution that stays on its device, so that a measure of it needs no whole download."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..backends import Array
from ..backends.interface import L1, NORM, SUM
from ..chains.distributions import Box, Distribution, Patch, Scattered, shifted, slices
from ..operators.operator import Operator
from ..support.ranks import Ranks


@dataclass(frozen=True)
class Resident(Distribution):
    """A distribution that is a `vector` on the device of an `operator` over the `box`."""

    operator: Operator
    vector: Array
    box: Box
    #: The rewards that are on the device already, by the identity of their arrays.
    loaded: dict[int, tuple[np.ndarray, Array]]

    def write(self, out: np.ndarray) -> None:
        self.operator.write(self.vector, out)

    def part(self, box: Box) -> Patch:
        return self.in_parts().part(box)

    def in_parts(self) -> Patch | Scattered:
        return self.among(self.operator.ranks)

    def among(self, ranks: Ranks) -> Patch | Scattered:
        if ranks.size == 1 or ranks is not self.operator.ranks:
            return super().among(ranks)
        own = self.operator.piece(self.vector)
        return Scattered(self.box, Patch(shifted(own.box, self.box), own.values), ranks)

    def marginals(self) -> list[np.ndarray]:
        return self.operator.marginals(self.vector)

    def expected(self, rewards: Sequence[np.ndarray]) -> np.ndarray:
        for reward in rewards:
            if id(reward) not in self.loaded:
                plane = rewards_on_device(self.operator, [reward], self.box)
                self.loaded[id(reward)] = reward, plane
        planes = [self.loaded[id(reward)][1] for reward in rewards]
        return reward_products(self.operator, self.vector, planes)[0]

    def sum_and_norm(self) -> tuple[float, float]:
        measures = self.operator.backend.measured(self.vector)[0]
        return measures[SUM], measures[L1]

    def largest(self) -> float:
        return float(self.operator.backend.measured(self.vector, maximum=True)[0, NORM])

    def kept(self) -> "Resident":
        vector = self.operator.vectors(1)
        self.operator.backend.copy(vector, self.vector)
        return replace(self, vector=vector)


def rewards_on_device(operator: Operator, rewards: Sequence[np.ndarray], box: Box) -> Array:
    """Upload the part of each reward that lies in `box`, as one plane each."""
    planes = operator.vectors(len(rewards))
    for number, reward in enumerate(rewards):
        if all(own := shifted(operator.own, box)):
            operator.put(planes[number : number + 1], Patch(operator.own, reward[slices(own)]))
    return planes


def reward_products(operator: Operator, vectors: Array, rewards: Sequence[Array]) -> np.ndarray:
    """Return the product of each of `vectors`, in rows, with each reward, in columns."""
    if not rewards:
        return np.zeros((len(vectors), 0))
    products = operator.backend.zeros((len(rewards), len(vectors)))
    for number, reward in enumerate(rewards):
        operator.backend.dots(products[number], vectors, reward)
    return operator.backend.download(products).T
