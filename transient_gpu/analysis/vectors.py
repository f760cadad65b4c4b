"""Arrays over a box of states, which stay where a solve has left them.

On the host they are NumPy's. On a GPU they are `DeviceArray`s, which have the little of NumPy's
arithmetic that the questions need, so that each algorithm is written once for both.
"""

import math
import sys
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ..backends import Array, Backend
from ..backends.interface import SUM
from ..chains.arrays import compact
from ..chains.distributions import Box, Distribution, Patch
from ..methods.resident import Resident, reward_products
from ..operators.placement import Placement
from ..operators.regridding import Coordinates, Strided
from ..operators.sparse_operator import InOrder

# A vector stays on a GPU only if that has room for so many more, which any method can work in.
_ROOM = 32
_LARGE = 2.0**600  # Twice this factor takes any positive number above 1.


@dataclass(frozen=True, eq=False)
class DeviceArray:
    """An array that is a `vector` in a `placement`, and is never changed.

    Each operation keeps the vector's padding at 0. An operand on the host is uploaded.
    """

    placement: Placement
    vector: Array
    __array_ufunc__ = None  # NumPy's operators then defer to those below.

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the box."""
        return self.placement.shape

    @property
    def size(self) -> int:
        """The number of states."""
        return self.placement.size

    def _new(self) -> "DeviceArray":
        return DeviceArray(self.placement, self.placement.vectors(1))

    def _scaled(self, factor: float) -> "DeviceArray":
        self.placement.backend.copy((found := self._new()).vector, self.vector, factor)
        return found

    def _plus(self, other: "Vector", sign: float) -> "DeviceArray":
        found = Resident.of(as_distribution(other), self.placement).vector
        self.placement.backend.copy(found, self.vector, keep=sign)
        return DeviceArray(self.placement, found)

    def __add__(self, other: "Vector") -> "DeviceArray":
        return self._plus(other, 1)

    def __sub__(self, other: "Vector") -> "DeviceArray":
        return self._plus(other, -1)

    def __rsub__(self, other: "Vector") -> "DeviceArray":
        return self._scaled(-1) + other

    def __mul__(self, other: "Vector | float") -> "DeviceArray":
        if not getattr(other, "shape", ()):
            return self._scaled(float(other))  # type: ignore[arg-type]
        found, factors = self._new(), plane_of(other, self.placement)
        self.placement.backend.multiply(found.vector, self.vector, factors)
        return found

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, divisor: float) -> "DeviceArray":
        if abs(divisor) < sys.float_info.min:  # Its reciprocal may overflow.
            return self * _LARGE / (divisor * _LARGE)
        return self * (1 / divisor)

    def __abs__(self) -> "DeviceArray":
        found = self.clip(0)
        self.placement.backend.copy(found.vector, self.vector, -1, keep=2)
        return found

    def __gt__(self, other: Any) -> "DeviceArray":
        """Return a mask of 0 and 1."""
        return (((self - other) * _LARGE).clip(0, 1) * _LARGE).clip(0, 1)

    def __lt__(self, other: Any) -> "DeviceArray":
        return self._scaled(-1) > -1 * other

    def __or__(self, mask: "Vector") -> "DeviceArray":
        return (self + mask).clip(0, 1)

    __ror__ = __or__

    def clip(self, min: float = -math.inf, max: float = math.inf) -> "DeviceArray":
        """Limit the entries to a range that includes 0."""
        self.placement.backend.clip((found := self._scaled(1)).vector, min, max)
        return found

    def sum(self) -> float:
        """Return the sum of the entries."""
        return float(self.placement.backend.measured(self.vector)[0, SUM])


Vector: TypeAlias = np.ndarray | DeviceArray


def in_order(shape: tuple[int, ...], backend: Backend) -> Placement:
    """Return the placement of some states in their own order."""
    placement = Placement(shape, backend)
    placement.layout = InOrder(shape, has_margins=False)
    return placement


def _has_room(placement: Placement) -> bool:
    backend = placement.backend
    return backend.name != "cpu" and backend.free_memory() > 8 * _ROOM * placement.layout.size


def _stays(distribution: Distribution) -> bool:
    return isinstance(distribution, Resident) and _has_room(distribution.placement)


def stored(distribution: Distribution) -> Distribution:
    """Return a `distribution` in a form that holds on to no method and no generator."""
    return distribution.kept() if _stays(distribution) else distribution.on_host()


def vector_on(distribution: Distribution, box: Box) -> Vector:
    """Return the part of a `distribution` in a `box`, which no method will overwrite."""
    shape = tuple(map(len, box))
    if not (isinstance(distribution, Resident) and _stays(distribution)):
        return distribution.on_host().within(box).spread(shape)
    own = distribution.placement
    placement = own.bare() if own.shape == shape else in_order(shape, own.backend)
    return DeviceArray(placement, Resident.of(distribution, placement, box).vector)


def as_distribution(values: Any, box: Box | None = None) -> Distribution:
    """Wrap the `values` on a `box`, which is by default all the states."""
    box = box or tuple(map(range, values.shape))
    if isinstance(values, DeviceArray):
        return Resident(values.placement, values.vector, box)
    return Patch(box, values)


def placed(values: Vector, placement: Placement) -> Vector:
    """Return `values` in a `placement`, if that is on a GPU with room, and else on the host."""
    if not _has_room(placement):
        return on_host(values)
    return DeviceArray(placement.bare(), plane_of(values, placement))


def plane_of(values: Any, placement: Placement) -> Array:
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
    if not _has_room(placement):
        return placement.on_host(plane)
    return DeviceArray(placement.bare(), plane.reshape(1, -1)) * 1


def on_host(values: Vector) -> np.ndarray:
    """Return `values` as an array of NumPy's."""
    return values.placement.on_host(values.vector) if isinstance(values, DeviceArray) else values


def largest(values: Any) -> float:
    """Return the largest size of any entry."""
    if isinstance(values, DeviceArray):
        return as_distribution(values).largest()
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
    found = DeviceArray(target := in_order(shape, backend), target.vectors(1))
    cut = min(range(len(shape)), key=lambda k: math.prod(shape[:k]) + math.prod(shape[k:]))

    def grid(whole: tuple[int, ...], along: Coordinates) -> tuple[np.ndarray, np.ndarray]:
        strides = Strided.of(whole).strides
        rows = Strided(strides[:cut]).positions(along[:cut])
        return rows, Strided(strides[cut:]).positions(along[cut:])

    source = plane_of(values, in_order(values.shape, backend))
    targets = grid(shape, [np.arange(size) for size in shape])
    backend.regrid(found.vector, targets, source, grid(values.shape, coordinates))
    return found
