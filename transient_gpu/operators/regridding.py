"""Copies a box of states from one layout to another, on the device.

To list every position would upload more than the vector itself. But in any layout, an even shift
along a column axis, or any shift along another axis, moves all states by the same distance. So the
box is covered by translates of one *tile*, and only the tile and the translations are listed.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..backends import Array, Backend
from ..backends.interface import Grid
from ..chains.distributions import Box

_SMALL_TILE = 64  # States. A tile of this many is not worth cutting, which may add a launch.

#: Some coordinates on each axis, which span a set of states in C order.
Coordinates = Sequence[np.ndarray]


class Positions(Protocol):
    """Where states sit in a vector."""

    @property
    def column_axes(self) -> Sequence[int]:
        """The axes along which only even shifts are translations."""

    def positions(self, coordinates: Coordinates) -> np.ndarray:
        """Return where the states that `coordinates` span sit, in C order."""


class Strided(NamedTuple):
    """A plain array, whose axes have these `strides` and which begins at `offset`."""

    strides: Sequence[int]
    offset: int = 0
    column_axes: Sequence[int] = ()

    @staticmethod
    def of(shape: Sequence[int], offset: int = 0) -> "Strided":
        """Return the C order of a `shape`. Its axes of length 1 broadcast."""
        strides = [math.prod(shape[axis + 1 :]) * (n > 1) for axis, n in enumerate(shape)]
        return Strided(strides, offset)

    def positions(self, coordinates: Coordinates) -> np.ndarray:
        """Do as `Positions.positions` does."""
        found = np.array([self.offset])
        for stride, along in zip(self.strides, coordinates, strict=True):
            found = np.add.outer(found, stride * along).ravel()
        return found


class Window(NamedTuple):
    """The states of a `box` in a `vector` that has this `layout`."""

    vector: Array
    layout: Positions
    box: Box

    def grid(self, corners: Coordinates, tile: Coordinates) -> Grid:
        """Return the positions of a `tile` at each of `corners`. Both count from the box's own."""
        moved = [span.start + along for span, along in zip(self.box, corners, strict=True)]
        rows = self.layout.positions(moved)
        first = [along[0] + inside for along, inside in zip(moved, tile, strict=True)]
        return rows - rows[0], self.layout.positions(first)


def regrid(backend: Backend, target: Window, source: Window) -> None:
    """Copy the states of `source` to those of `target`, whose box has the same shape."""
    if all(target.box):
        columns = {*target.layout.column_axes, *source.layout.column_axes}
        for tiling in _tilings([len(span) for span in target.box], columns):
            backend.regrid(target.vector, target.grid(*tiling), source.vector, source.grid(*tiling))


def _tilings(shape: list[int], columns: set[int]) -> Iterator[tuple[Coordinates, Coordinates]]:
    """Cover a `shape` by corners and a tile, each with about the square root of the states."""
    wanted = max(math.isqrt(math.prod(shape)), _SMALL_TILE)
    sides = [n if axis in columns else 1 for axis, n in enumerate(shape)]
    for axis in reversed(range(len(shape))):
        if math.prod(sides) < wanted:
            sides[axis] = shape[axis]
    axis = int(np.argmax(sides))
    side = 2 * math.ceil(wanted * sides[axis] / math.prod(sides) / 2)
    sides[axis] = min(side, shape[axis])
    corners = [np.arange(0, n - side + 1, side) for n, side in zip(shape, sides, strict=True)]
    tile = [np.arange(side) for side in sides]
    yield corners, tile
    if rest := shape[axis] % sides[axis]:
        corners[axis], tile[axis] = np.array([shape[axis] - rest]), np.arange(rest)
        yield corners, tile
