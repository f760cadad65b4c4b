"""Matrices between laid-out vectors, as weighted references to a few shared tables."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from .layout import Layout
from .terms import Entries, KroneckerSum, kron

_CACHED_TABLE_VALUES = 1 << 17


def scramble(values: np.ndarray, salt: np.ndarray | int = 0) -> np.ndarray:
    """Hash 64-bit values, so that sums of hashes tell collections apart."""
    bits = values.view(np.uint64) + np.asarray(salt).astype(np.uint64).reshape(-1) * np.uint64(
        0x9E3779B97F4A7C15
    )
    for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(multiplier)
    return bits ^ (bits >> np.uint64(31))


def distinct(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each distinct key first occurs, and which of those each key equals."""
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def distinct_rows(
    rows: np.ndarray, precision: DTypeLike = np.float64
) -> tuple[list[int], np.ndarray]:
    """Do as `distinct` does for the rows of a matrix, compared at the given `precision`."""
    seen: dict[bytes, tuple[int, int]] = {}
    rounded = rows.astype(precision, copy=False)
    which = [seen.setdefault(row.tobytes(), (len(seen), i))[0] for i, row in enumerate(rounded)]
    return [first for _, first in seen.values()], np.array(which, int)


@dataclass(frozen=True)
class LineMatrix:
    """``y[out, p] += weight * tables[table, p] * x[src, p + offset]``, for lines out and src."""

    out: np.ndarray
    src: np.ndarray
    offset: np.ndarray
    weight: np.ndarray
    table: np.ndarray
    tables: np.ndarray

    @staticmethod
    def outer(
        layout: Layout, rows: Entries, columns: Entries, kind: np.ndarray | int = 0
    ) -> "LineMatrix":
        """Combine each move between `rows` with each move between `columns` of `layout`.

        The columns' values may be a matrix. Each move between rows then takes its row `kind`.
        """
        values = np.atleast_2d(columns.value)
        out_side, src_side = layout.side[columns.out], layout.side[columns.src]
        offset = columns.src // 2 - columns.out // 2
        first, band = distinct(4 * offset + 2 * out_side + src_side)
        tables = np.zeros((len(values), len(first), layout.length))
        tables[:, band, columns.out // 2] = values
        kinds = np.broadcast_to(kind, rows.out.shape)
        return LineMatrix(
            np.add.outer(rows.out * layout.sides, out_side[first]).ravel(),
            np.add.outer(rows.src * layout.sides, src_side[first]).ravel(),
            np.tile(offset[first], len(rows.out)),
            np.repeat(rows.value, len(first)),
            np.add.outer(kinds * len(first), np.arange(len(first))).ravel(),
            tables.reshape(-1, layout.length),
        )

    @staticmethod
    def identity(layout: Layout) -> "LineMatrix":
        """Return the identity matrix."""
        lines, zeros = np.arange(layout.lines), np.zeros(layout.lines, int)
        ones = np.ones((1, layout.length))
        return LineMatrix(lines, lines, zeros, np.ones(layout.lines), zeros, ones)

    @staticmethod
    def jumps(generator: KroneckerSum, layout: Layout) -> "LineMatrix":
        """Return the off-diagonal part of `generator`."""
        shape = layout.shape
        parts = [LineMatrix.identity(layout).where(slice(0))]
        for term in generator.terms:
            rows, columns = (
                kron(term, layout.row_axes, shape),
                kron(term, layout.column_axes, shape),
            )
            part = LineMatrix.outer(layout, rows, columns)
            parts.append(part.where((part.out != part.src) | (part.offset != 0)))
        return LineMatrix.total(parts).merged()

    @staticmethod
    def total(parts: Sequence["LineMatrix"]) -> "LineMatrix":
        """Return the sum of `parts`, keeping every entry."""
        starts = np.cumsum([0] + [len(part.tables) for part in parts[:-1]])
        fields = [
            (part.out, part.src, part.offset, part.weight, part.table + start, part.tables)
            for part, start in zip(parts, starts, strict=True)
        ]
        return LineMatrix(*map(np.concatenate, zip(*fields, strict=True))).tidied()

    def where(self, keep: np.ndarray | slice) -> "LineMatrix":
        """Return the entries that `keep` selects."""
        fields = self.out, self.src, self.offset, self.weight, self.table
        return LineMatrix(*(field[keep] for field in fields), self.tables)  # type: ignore[call-arg]

    def tidied(self) -> "LineMatrix":
        """Drop the tables that are unused, zero or repeated."""
        used = np.zeros(len(self.tables), bool)
        used[self.table] = True
        used &= self.tables.any(axis=1)
        tables = self.tables[used]
        first, which = distinct_rows(tables)
        kept = self.where(used[self.table] & (self.weight != 0))
        return replace(kept, table=which[np.cumsum(used)[kept.table] - 1], tables=tables[first])

    def outflow(self) -> "LineMatrix":
        """Return the diagonal of column sums, with one entry for each of this matrix's."""
        first, table = distinct(self.offset * len(self.tables) + self.table)
        tables = _shifted(self.tables, self.table[first], -self.offset[first])
        return LineMatrix(self.src, self.src, 0 * self.offset, self.weight, table, tables).tidied()

    def __matmul__(self, right: "LineMatrix") -> "LineMatrix":
        by_out = np.argsort(right.out, kind="stable")
        begin, end = np.searchsorted(right.out[by_out], [self.src, self.src + 1])
        i = np.repeat(np.arange(len(self.out)), end - begin)
        j = by_out[np.arange(len(i)) + np.repeat(end - np.cumsum(end - begin), end - begin)]
        left_key = self.offset * len(self.tables) + self.table
        first, table = distinct(left_key[i] * len(right.tables) + right.table[j])
        shifted = _shifted(right.tables, right.table[j[first]], self.offset[i[first]])
        return LineMatrix(
            self.out[i],
            right.src[j],
            self.offset[i] + right.offset[j],
            self.weight[i] * right.weight[j],
            table,
            self.tables[self.table[i[first]]] * shifted,
        ).tidied()

    def merged(self) -> "LineMatrix":
        """Add up the entries that join the same positions.

        If each line would then need tables of its own, which is to store the matrix, only
        entries that already share a table are added.
        """
        if not len(self.out):
            return self
        length = self.tables.shape[1]
        link = (self.out * (self.src.max() + 1) + self.src) * 2 * length + self.offset
        first, group = distinct(link)
        if len(first) == len(link):
            return self
        signature = np.zeros(len(first), np.uint64)
        np.add.at(signature, group, scramble(self.weight, self.table))
        alone = np.bincount(group) == 1
        signature[alone] = self.table[first[alone]]
        examples, table = distinct(signature)
        if len(examples) > max(len(self.tables), _CACHED_TABLE_VALUES // length):
            first, group = distinct(group * len(self.tables) + self.table)
            return replace(self.where(first), weight=np.bincount(group, self.weight))
        shown = np.flatnonzero(examples[table[group]] == group)
        weights = np.where(alone[group[shown]], 1, self.weight[shown])
        mix = (weights, (table[group[shown]], self.table[shown]))
        tables = sp.coo_array(mix, shape=(len(examples), len(self.tables))) @ self.tables
        weight = np.where(alone, self.weight[first], 1)
        return replace(self.where(first), weight=weight, table=table, tables=tables).tidied()


def _shifted(tables: np.ndarray, which: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return ``tables[which[k], p + offsets[k]]``, with zeros beyond the ends."""
    length = tables.shape[1]
    padded = np.zeros((len(tables), 3 * length))
    padded[:, length:-length] = tables
    strides = (*padded.strides, padded.itemsize)
    windows = np.ndarray((len(tables), 2 * length + 1, length), float, padded, 0, strides)
    return windows[which, length + offsets]
