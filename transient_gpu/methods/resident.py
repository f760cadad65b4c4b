"""A distribution that stays on its device, so that a measure of it needs no whole download."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..backends import Array
from ..backends.interface import L1, NORM, SUM
from ..chains.distributions import (
    Box,
    Distribution,
    Patch,
    Scattered,
    overlap,
    relative,
    shifted,
    slices,
)
from ..operators.placement import Placement
from ..operators.regridding import regrid
from ..support.ranks import Ranks


@dataclass(frozen=True)
class Resident(Distribution):
    """A distribution over a `box` that is a `vector` in a `placement`, such as an operator."""

    placement: Placement
    vector: Array
    box: Box
    #: The rewards that are on the device already, by the identity of their arrays.
    loaded: dict[int, tuple[np.ndarray, Array]] = field(default_factory=dict)

    @staticmethod
    def of(distribution: Distribution, placement: Placement, box: Box | None = None) -> "Resident":
        """Return the part of any `distribution` in `box`, as a new vector in a `placement`.

        The box is by default the placement's own states. A distribution that is on that device
        already does not pass through the host, unless states must move between MPI ranks.
        """
        found = Resident(placement, placement.vectors(1), box or placement.whole)
        if not (isinstance(distribution, Resident) and distribution._copy_to(found)):
            placement.put(found.vector, distribution.part(found._own).within(found.box))
        return found

    @property
    def _own(self) -> Box:
        return shifted(self.placement.own, self.box)

    @property
    def is_on_gpu(self) -> bool:
        return self.placement.backend.name != "cpu"

    def _copy_to(self, zeros: "Resident") -> bool:
        """Fill `zeros` on the device and return True, if each rank has the states for that."""
        ours, theirs, needed = self.placement, zeros.placement, overlap(self.box, zeros._own)
        is_at_hand = not all(needed) or overlap(needed, self._own) == needed
        is_at_hand &= ours.backend.name == theirs.backend.name
        if not all(ours.ranks.gather("at hand", is_at_hand)):
            return False
        if self.box == zeros.box and ours.is_like(theirs):
            theirs.backend.copy(zeros.vector, self.vector)
        else:
            target = theirs.window(zeros.vector, relative(needed, zeros.box))
            regrid(theirs.backend, target, ours.window(self.vector, relative(needed, self.box)))
        return True

    def write(self, out: np.ndarray) -> None:
        self.placement.write(self.vector, out)

    def part(self, box: Box) -> Patch:
        return self.in_parts().part(box)

    def in_parts(self) -> Patch | Scattered:
        return self.among(self.placement.ranks)

    def among(self, ranks: Ranks) -> Patch | Scattered:
        if ranks.size == 1 or ranks is not self.placement.ranks:
            return super().among(ranks)
        own = self.placement.piece(self.vector)
        return Scattered(self.box, Patch(shifted(own.box, self.box), own.values), ranks)

    def marginals(self) -> list[np.ndarray]:
        return self.placement.marginals(self.vector)

    def expected(self, rewards: Sequence[np.ndarray]) -> np.ndarray:
        for reward in rewards:
            if id(reward) not in self.loaded:
                plane = rewards_on_device(self.placement, [reward], self.box)
                self.loaded[id(reward)] = reward, plane
        planes = [self.loaded[id(reward)][1] for reward in rewards]
        return reward_products(self.placement, self.vector, planes)[0]

    def sum_and_norm(self) -> tuple[float, float]:
        measures = self.placement.backend.measured(self.vector)[0]
        return measures[SUM], measures[L1]

    def largest(self) -> float:
        return float(self.placement.backend.measured(self.vector, maximum=True)[0, NORM])

    def kept(self) -> "Resident":
        vector = self.placement.vectors(1)
        self.placement.backend.copy(vector, self.vector)
        return Resident(self.placement.bare(), vector, self.box)


def rewards_on_device(placement: Placement, rewards: Sequence[np.ndarray], box: Box) -> Array:
    """Upload the part of each reward that lies in `box`, as one plane each."""
    planes = placement.vectors(len(rewards))
    for number, reward in enumerate(rewards):
        if all(own := shifted(placement.own, box)):
            placement.put(planes[number : number + 1], Patch(placement.own, reward[slices(own)]))
    return planes


def reward_products(placement: Placement, vectors: Array, rewards: Sequence[Array]) -> np.ndarray:
    """Return the product of each of `vectors`, in rows, with each reward, in columns."""
    if not rewards:
        return np.zeros((len(vectors), 0))
    products = placement.backend.zeros((len(rewards), len(vectors)))
    for number, reward in enumerate(rewards):
        placement.backend.dots(products[number], vectors, reward)
    return placement.backend.download(products).T
