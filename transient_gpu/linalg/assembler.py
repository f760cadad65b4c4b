"""Turns line matrices into the programs that back ends run."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..backends.program import FIRST, GRANULE, START, STOP, TARGET, Kind, Program, Stage
from .layout import Layout
from .lines import LineMatrix

_LONGEST_OP = 1 << 14  # Longer lines are cut up, so that threads can share even a single row.
_CACHE_LINE = 2 * GRANULE  # In single precision.


@dataclass(frozen=True)
class Buffer:
    """A vector at `address`, and the place of each of its rows in the pass that uses it."""

    address: int
    layout: Layout
    place: np.ndarray | None = None

    def line_addresses(self, lines: np.ndarray) -> np.ndarray:
        """Return where `lines` begin."""
        return self.address + (lines + 1) * self.layout.pitch

    def line_places(self, lines: np.ndarray) -> np.ndarray:
        """Return the places of `lines`: by default, the numbers of their rows."""
        rows = lines // self.layout.sides
        return rows if self.place is None else self.place[rows]


class Assembler:
    """Collects ops, and shares the tables among them."""

    def __init__(self) -> None:
        self._ops: list[np.ndarray] = []
        self._entries: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._tables: dict[int, tuple[int, np.ndarray]] = {}
        self._tables_end = _CACHE_LINE
        self._index = [np.zeros(0, int)]

    def sums(
        self,
        target: Buffer,
        parts: Sequence[tuple[LineMatrix, Buffer]],
        groups: Sequence[np.ndarray],
        diagonal: LineMatrix | None = None,
    ) -> list[Stage]:
        """Add a stage for each of the `groups` of lines, which sums `parts` into `target`.

        Given a `diagonal`, the ops relax: they divide by it, shifted.
        """
        fields = []
        for number, (matrix, buffer) in enumerate([*parts, (diagonal, target)]):
            if matrix is not None:
                source = buffer.line_addresses(matrix.src) + matrix.offset
                distance = abs(buffer.line_places(matrix.src) - target.line_places(matrix.out))
                key = 2 * matrix.out + (number == len(parts))
                fields.append((key, source, self._place_tables(matrix), matrix.weight, distance))
        key, source, table, weight, distance = map(np.concatenate, zip(*fields, strict=True))
        order = np.argsort(key, kind="stable")
        bounds = np.searchsorted(key[order], np.arange(2 * target.layout.lines + 1))
        bounds += sum(len(entries[0]) for entries in self._entries)
        self._entries.append((source[order], table[order], weight[order]))
        kind = Kind.SUM if diagonal is None else Kind.RELAX
        reach = int(distance.max(initial=0))
        return [
            self._stage(kind, target, lines, [bounds[2 * lines + k] for k in range(3)], reach)
            for lines in groups
            if len(lines)
        ]

    def move(
        self, target: Buffer, target_slots: np.ndarray, source: Buffer, slots: np.ndarray
    ) -> Stage:
        """Add a stage that copies, in each row, `slots` of `source` to `target_slots`."""
        layout = target.layout
        index = np.full(layout.sides * layout.pitch, -1)
        index[target_slots] = slots
        lines = np.arange(layout.lines)
        rows, side = np.divmod(lines, layout.sides)
        first = self._place_index(index) + side * layout.pitch
        columns = [source.line_addresses(rows * source.layout.sides), first, first]
        return self.trim(target, target_slots, self._stage(Kind.MOVE, target, lines, columns, 0))

    def trim(self, target: Buffer, slots: np.ndarray, stage: Stage) -> Stage:
        """Cut the latest `stage` down to what it takes to write `slots` in each row of `target`."""
        ops, pitch = self._ops.pop(), target.layout.pitch
        sides = target.layout.sides
        used = [slots[slots // pitch == side] % pitch // GRANULE for side in range(sides)]
        spans = GRANULE * np.array([(at.min(initial=pitch), at.max(initial=-1) + 1) for at in used])
        start, stop = spans[((ops[:, TARGET] - target.address) // pitch - 1) % sides].T
        ops[:, START], ops[:, STOP] = ops[:, START].clip(min=start), ops[:, STOP].clip(max=stop)
        kept = ops[:, START] < ops[:, STOP]
        return self._add(ops[kept], stage.place[kept], stage.reach)

    def solve(self, target: Buffer, source: Buffer) -> Stage:
        """Add a stage that solves exactly, by factors whose states are in C order."""
        layout = target.layout
        slots = np.empty(layout.shape)
        layout.unpack(np.arange(layout.size, dtype=float), slots)
        first = self._place_index(slots.ravel().astype(int))
        op = Kind.SOLVE, target.address, 0, slots.size, source.address, first, first + slots.size
        return self._add(np.array([op]), np.zeros(1, int), 0)

    def program(self, passes: list[list[Stage]]) -> Program:
        """Return the program that runs `passes`."""
        nothing = np.zeros(0, int), np.zeros(0, int), np.zeros(0)
        source, table, weight = map(np.concatenate, zip(nothing, *self._entries, strict=True))
        tables = np.zeros(self._tables_end)
        for start, values in self._tables.values():
            tables[start : start + values.size] = values.ravel()
        index = np.concatenate(self._index)
        ops = np.concatenate(self._ops)
        return Program(ops, source, table, weight, tables, index, passes)

    def _place_tables(self, matrix: LineMatrix) -> np.ndarray:
        tables = matrix.tables
        if id(tables) not in self._tables:
            self._tables[id(tables)] = self._tables_end, tables
            self._tables_end += tables.size + -tables.size % _CACHE_LINE
        return self._tables[id(tables)][0] + matrix.table * tables.shape[1]

    def _place_index(self, index: np.ndarray) -> int:
        self._index.append(index)
        return sum(map(len, self._index[:-1]))

    def _stage(
        self, kind: Kind, target: Buffer, lines: np.ndarray, columns: list[np.ndarray], reach: int
    ) -> Stage:
        length, place = target.layout.length, target.line_places(lines)
        ops = np.empty((len(lines), 7), np.int64)
        ops[:, : STOP + 1] = kind, 0, 0, length
        ops[:, TARGET], ops.T[FIRST:] = target.line_addresses(lines), columns
        if length > _LONGEST_OP:
            starts = np.arange(0, length, _LONGEST_OP)
            ops, place = ops.repeat(len(starts), axis=0), place.repeat(len(starts))
            ops[:, START] = np.tile(starts, len(lines))
            ops[:, STOP] = np.minimum(ops[:, START] + _LONGEST_OP, length)
        return self._add(ops, place, reach)

    def _add(self, ops: np.ndarray, place: np.ndarray, reach: int) -> Stage:
        first = sum(map(len, self._ops))
        self._ops.append(ops)
        return Stage(range(first, first + len(ops)), place, reach)
