"""Where each state of a lattice sits in a device vector."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from ..backends import Array, Backend
from ..backends.program import GRANULE
from ..support.jit import jit
from .descriptor import KroneckerDescriptor
from .regridding import Coordinates

# A row shorter than the first number spends its time on bookkeeping, so further axes are merged
# into it until it is as long as the second.
_SHORTEST_ROW, _MERGED_ROW = 32, 200
# Along a row, a factor is stored by whole diagonals. Its axis qualifies only if that takes at most
# this many values for each of its entries.
_MOST_BANDS_PER_ENTRY = 8
# An axis that acts on a different neighbour at each of its values, as a polling server does, would
# fill its diagonals with zeros. With more than this many per state, rows run along other axes.
_MOST_PADDING = 16
_LONG_AXIS = 256  # An axis this long makes efficient rows, even if another is far longer.
# Multigrid halves the fastest axes first, so rows run along one within this factor of the slowest.
_SLOW_AXIS = 4
# Lines a multiple of this many values apart would compete for the same cache sets, and are padded.
_CONFLICTING_PITCH = 256
_WORTH_ALIGNING = 64  # Longer lines are padded to whole cache lines. Shorter would grow too much.


def flat_index(axes: Sequence[int], grid: Sequence[np.ndarray], shape: Sequence[int]) -> np.ndarray:
    """Index the points spanned by ``grid[axis]``, in C order over `axes` of `shape`."""
    number = grid[axes[0]] if axes else np.zeros(1, int)
    for axis in axes[1:]:
        number = np.add.outer(number * shape[axis], grid[axis]).ravel()
    return number


class Layout:
    """The lattice as rows of columns, with each row stored as two lines.

    A row's states are dealt to its lines like the squares of a chessboard. Neighbours are then on
    different lines, so that a Gauss-Seidel colour is a set of whole lines, at unit stride.

    Parameters
    ----------
    shape : sequence of int
        The lattice.
    column_axes : sequence of int
        The axes that run along a row. The others number the rows.
    """

    def __init__(self, shape: Sequence[int], column_axes: Sequence[int]) -> None:
        self.shape = tuple(shape)
        self.row_axes = [axis for axis in range(len(shape)) if axis not in column_axes]
        # With an even axis last, or none at all, columns 2p and 2p + 1 differ in colour.
        self.column_axes = sorted(column_axes, key=lambda axis: (shape[axis] % 2 == 0, axis))
        self.rows = math.prod(shape[axis] for axis in self.row_axes)
        coordinates = [np.arange(shape[axis]) for axis in self.column_axes]
        #: The line, 0 or 1, of each column. Column c is at position ``c // 2`` on it.
        self.side = reduce(np.add.outer, coordinates, np.zeros(1, int)).ravel() & 1
        self.sides = min(len(self.side), 2)
        self.lines = self.rows * self.sides
        self.length = -(-len(self.side) // (2 * GRANULE)) * GRANULE
        #: The distance from one line to the next.
        self.pitch = self.length + 2 * GRANULE * (self.length % _CONFLICTING_PITCH == 0)
        self.pitch += self.pitch % (2 * GRANULE) * (self.length > _WORTH_ALIGNING)
        #: Where each column sits in its row.
        self.slots = self.side * self.pitch + (np.arange(len(self.side)) >> 1)
        #: The length of a vector, which has one spare line of zeros at each end.
        self.size = (self.lines + 2) * self.pitch

    @property
    def order(self) -> list[int]:
        """What tells it from other layouts of the same lattice."""
        return self.column_axes

    def by_row(self, vector: np.ndarray) -> np.ndarray:
        """View a vector, on any device, as a matrix with one row of the lattice in each row."""
        return vector.reshape(-1)[self.pitch : -self.pitch].reshape(self.rows, -1)

    def rows_of(self, box: Sequence[range]) -> np.ndarray:
        """Return the rows that a `box` of the lattice has states in."""
        return flat_index(self.row_axes, [np.arange(s.start, s.stop) for s in box], self.shape)

    def slots_of(self, box: Sequence[range]) -> np.ndarray:
        """Return where the states of a `box` sit in a vector, row by row."""
        grid = [np.arange(span.start, span.stop) for span in box]
        columns = self.slots[flat_index(self.column_axes, grid, self.shape)]
        return np.add.outer(self.pitch * (1 + self.sides * self.rows_of(box)), columns).ravel()

    def positions(self, coordinates: Coordinates) -> np.ndarray:
        """Return where the states that `coordinates` span sit, in C order."""
        rows = flat_index(self.row_axes, coordinates, self.shape)
        columns = self.slots[flat_index(self.column_axes, coordinates, self.shape)]
        axes = self.row_axes + self.column_axes
        found = np.add.outer(self.pitch * (1 + self.sides * rows), columns)
        return (
            found.reshape([len(coordinates[a]) for a in axes]).transpose(np.argsort(axes)).ravel()
        )

    def pack(self, values: np.ndarray, box: Sequence[range] | None = None) -> np.ndarray:
        """Lay out, as a vector, an array over the lattice or over a `box` of it."""
        vector = np.zeros(self.size)
        grid = [np.arange(span.start, span.stop) for span in box or map(range, self.shape)]
        rows = flat_index(self.row_axes, grid, self.shape)
        columns = flat_index(self.column_axes, grid, self.shape)
        by_row = values.transpose(self.row_axes + self.column_axes).reshape(len(rows), -1)
        _scatter(
            self.by_row(vector), rows, self.slots[columns], np.require(by_row, float, ["C", "W"])
        )
        return vector

    def unpack(self, vector: np.ndarray, out: np.ndarray) -> None:
        """Write a vector's values to `out`, an array over the lattice."""
        rows = out.transpose(self.row_axes + self.column_axes)
        if rows.flags.c_contiguous:
            self.by_row(vector).take(self.slots, 1, rows.reshape(self.rows, -1), "wrap")
        else:
            rows[...] = self.by_row(vector).take(self.slots, 1).reshape(rows.shape)

    def marginals(self, vector: Array, backend: Backend) -> list[np.ndarray]:
        """Return the marginal of each axis, for a `vector` on the device."""
        row_sums, slot_sums = backend.margins(self.by_row(vector))
        marginals = {}
        for axes, sums in (self.row_axes, row_sums), (self.column_axes, slot_sums[self.slots]):
            grid = sums.reshape([self.shape[axis] for axis in axes])
            for position, axis in enumerate(axes):
                others = tuple(other for other in range(len(axes)) if other != position)
                marginals[axis] = grid.sum(others)
        return [marginals[axis] for axis in range(len(self.shape))]


@jit
def _scatter(matrix: np.ndarray, rows: np.ndarray, slots: np.ndarray, values: np.ndarray) -> None:
    """Write `values` where `rows` meet `slots`, several times faster than NumPy's indexing does."""
    for k in range(len(rows)):
        row, given = matrix[rows[k]], values[k]
        for column in range(len(slots)):
            row[np.uint64(slots[column])] = given[column]


def choose_columns(generator: KroneckerDescriptor) -> list[int]:
    """Pick the axes to vectorise along: banded, long, and slow so that coarsening spares them."""
    shape = generator.shape
    banded = []
    for axis, size in enumerate(shape):
        factors = [term[axis] for term in generator.terms if axis in term]
        if size > 1 and all(
            f.bands * size <= _MOST_BANDS_PER_ENTRY * max(len(f.out), 2 * size) for f in factors
        ):
            banded.append(axis)
    if len(banded) < 2:
        return banded
    lean = [axis for axis in banded if generator.padding(axis) <= _MOST_PADDING]
    if math.prod(shape[axis] for axis in lean) >= _SHORTEST_ROW:
        banded = lean
    longest = max(shape[axis] for axis in banded)
    long_axes = [axis for axis in banded if shape[axis] >= min(longest / 2, _LONG_AXIS)]
    speed = {axis: generator.speed(axis) for axis in long_axes}
    slowest = min(speed.values())
    # The last axis needs no transposing on the way out.
    columns = [max(axis for axis in long_axes if speed[axis] <= _SLOW_AXIS * slowest)]
    if shape[columns[0]] < _SHORTEST_ROW:
        for axis in sorted(set(banded) - set(columns), reverse=True):
            if math.prod(shape[axis] for axis in columns) < _MERGED_ROW:
                columns.append(axis)
    return columns
