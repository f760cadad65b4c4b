"""Arrays over a box of states, which stay where a solve has left them.

On the host they are NumPy's. On a GPU they are `DeviceArray`s, which have the little of NumPy's
arithmetic that the questions need, so that each algorithm is written once for both.
"""

import math
from typing import Any, TypeAlias

import numpy as np

from ..backends import Array, Backend
from ..chains.arrays import compact
from ..chains.distributions import Box, Distribution, Patch
from ..methods.resident import Resident, on_host, reward_products, rewards_on_device
from ..operators.placement import Placement
from ..operators.regridding import Coordinates, Strided
from ..operators.sparse_operator import InOrder
from ..operators.uploads import Uploads

_LARGE = 2.0**600  # Applied twice, this factor takes any positive number above 1.


class DeviceArray(Resident):
    """An array on a GPU, which is never changed. Its box is the whole of its placement.

    Each operation keeps the vector's padding at 0. An operand on the host is uploaded.
    """

    @staticmethod
    def at(placement: Placement, vector: Array) -> "DeviceArray":
        """Wrap a `vector`, and keep no generator in memory."""
        return DeviceArray(placement.bare(), vector, placement.whole)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the box."""
        return self.placement.shape

    @property
    def size(self) -> int:
        """The number of states."""
        return self.placement.size

    def __add__(self, other: Any) -> "DeviceArray":
        return self.at(self.placement, super().__add__(other).vector)

    def __mul__(self, other: Any) -> "DeviceArray":
        if not getattr(other, "shape", ()):
            return self.at(self.placement, super().__mul__(other).vector)
        found = self.placement.vectors(1)
        self.placement.backend.multiply(found, self.vector, plane_of(other, self.placement))
        return self.at(self.placement, found)

    def __truediv__(self, divisor: float) -> "DeviceArray":
        return self.at(self.placement, super().__truediv__(divisor).vector)

    def __sub__(self, other: Any) -> "DeviceArray":
        return self + -1 * other

    def __rsub__(self, other: Any) -> "DeviceArray":
        return -1 * self + other

    def __abs__(self) -> "DeviceArray":
        return self.clip(min=0) - self.clip(max=0)

    def __gt__(self, other: Any) -> "DeviceArray":
        """Return a mask of 0 and 1."""
        return ((self - other).clip(0, 1) * _LARGE * _LARGE).clip(0, 1)

    def __lt__(self, other: Any) -> "DeviceArray":
        return -1 * self > -1 * other

    def __or__(self, mask: Any) -> "DeviceArray":
        return (self + mask).clip(0, 1)

    __radd__, __rmul__, __ror__ = __add__, __mul__, __or__

    def clip(self, min: float = -math.inf, max: float = math.inf) -> "DeviceArray":
        """Limit the entries to a range that includes 0."""
        return self.at(self.placement, self.clipped(min, max).vector)

    def sum(self) -> float:
        """Return the sum of the entries."""
        return float(self.sum_and_norm()[0])


Vector: TypeAlias = np.ndarray | DeviceArray


def in_order(shape: tuple[int, ...], backend: Backend) -> Placement:
    """Return the placement of some states in their own order."""
    placement = Placement(shape, backend)
    placement.layout = InOrder(shape, has_margins=False)
    return placement


def stored(distribution: Distribution) -> Distribution:
    """Return a `distribution` in a form that holds on to no method and no generator."""
    stays = isinstance(distribution, Resident) and distribution.placement.may_keep()
    return distribution.kept() if stays else distribution.on_host()


def vector_on(distribution: Distribution, box: Box) -> Vector:
    """Return the part of a `distribution` in a `box`, which no method will overwrite."""
    shape = tuple(map(len, box))
    if not (isinstance(distribution, Resident) and (own := distribution.placement).may_keep()):
        return distribution.on_host().within(box).spread(shape)
    placement = own if own.shape == shape else in_order(shape, own.backend)
    return DeviceArray.at(placement, Resident.of(distribution, placement, box).vector)


def as_distribution(values: Vector, box: Box | None = None) -> Distribution:
    """Wrap the `values` on a `box`, which is by default all the states."""
    box = box or tuple(map(range, values.shape))
    if isinstance(values, DeviceArray):
        return Resident(values.placement, values.vector, box)
    return Patch(box, values)


def placed(values: Vector, placement: Placement) -> Vector:
    """Return `values` in a `placement`, if that is on a GPU with room, and else on the host."""
    if not placement.may_keep():
        return on_host(values)
    return DeviceArray.at(placement, plane_of(values, placement))


def beside(reward: np.ndarray, values: Vector, uploads: Uploads) -> Vector:
    """Return a `reward` where some `values` are, by way of the `uploads`, unless it is level."""
    if not isinstance(values, DeviceArray) or compact(reward).min() == compact(reward).max():
        return np.asarray(reward, float)
    placement = values.placement.bare()
    placement.uploads = uploads
    return DeviceArray.at(placement, rewards_on_device(placement, [reward], placement.whole))


def plane_of(values: Vector, placement: Placement) -> Array:
    """Return `values` as a plane of a `placement`, which must only be read."""
    if isinstance(values, DeviceArray):
        own = values.placement
        if own.backend is placement.backend and own.is_like(placement):
            return values.vector
    return Resident.of(as_distribution(values), placement).vector


def write(values: Vector, placement: Placement, plane: Array) -> None:
    """Copy `values` to a `plane` of a `placement`."""
    if isinstance(values, DeviceArray):
        placement.backend.copy(plane, plane_of(values, placement))
    else:
        placement.backend.upload(plane[0], placement.layout.pack(values))


def read(placement: Placement, plane: Array) -> Vector:
    """Return a copy of a `plane` of a `placement`."""
    if not placement.may_keep():
        return placement.on_host(plane)
    return DeviceArray.at(placement, plane.reshape(1, -1)) * 1


def largest(values: Any) -> float:
    """Return the largest size of any entry."""
    if isinstance(values, DeviceArray):
        return values.largest()
    values = compact(values)
    return max(float(values.max()), -float(values.min()))


def inner(one: Vector, other: Vector) -> float:
    """Return the sum of the products of two arrays' entries."""
    for first, second in (one, other), (other, one):
        if isinstance(first, DeviceArray):
            plane = plane_of(second, first.placement)
            return reward_products(first.placement, first.vector, [plane]).item()
    return float(np.vdot(on_host(one), on_host(other)))


def total(values: Vector, mask: Vector) -> float:
    """Return the sum of `values` where a `mask` holds."""
    if isinstance(values, np.ndarray) and isinstance(mask, np.ndarray):
        return float(values.sum(where=mask))
    return inner(values, mask)


def taken(values: Vector, coordinates: Coordinates) -> Vector:
    """Return the `values` of the states that some `coordinates` on each axis span."""
    if not isinstance(values, DeviceArray):
        return values[np.ix_(*coordinates)]
    backend, shape = values.placement.backend, tuple(map(len, coordinates))
    found = DeviceArray.at(target := in_order(shape, backend), target.vectors(1))
    cut = min(range(len(shape)), key=lambda k: math.prod(shape[:k]) + math.prod(shape[k:]))

    def grid(whole: tuple[int, ...], along: Coordinates) -> tuple[np.ndarray, np.ndarray]:
        strides = Strided.of(whole).strides
        rows = Strided(strides[:cut]).positions(along[:cut])
        return rows, Strided(strides[cut:]).positions(along[cut:])

    source = plane_of(values, in_order(values.shape, backend))
    targets = grid(shape, [np.arange(size) for size in shape])
    backend.regrid(found.vector, targets, source, grid(values.shape, coordinates))
    return found
