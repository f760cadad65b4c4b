"""Matrices between laid-out vectors, as weighted references to a few shared tables."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ..distinct import distinct, distinct_rows, scramble
from ..jit import jit
from .layout import Layout
from .terms import Entries, KroneckerSum, kron

_CACHED_TABLE_VALUES = 1 << 17


class LineMatrix(NamedTuple):
    """``y[out, p] += weight * tables[table, p] * x[src, p + offset]``, for lines out and src."""

    out: np.ndarray
    src: np.ndarray
    offset: np.ndarray
    weight: np.ndarray
    table: np.ndarray
    tables: np.ndarray

    @staticmethod
    def outer(layout: Layout, rows: Entries, columns: Entries, kind: np.ndarray) -> "LineMatrix":
        """Combine each move between `rows` with each move between `columns` of `layout`.

        The columns' values are a matrix, of which each move between rows takes its row `kind`.
        """
        position, out_side = columns.out // 2, layout.side[columns.out]
        bands = 4 * (columns.src // 2 - position) + 2 * out_side + layout.side[columns.src]
        first, band = distinct(bands)
        tables = np.zeros((len(columns.value), len(first), layout.length))
        tables[:, band, position] = columns.value
        entries = np.empty((4, len(kind) * len(first)), np.int64)
        _pair_up(entries, rows.out, rows.src, kind, bands[first], layout.sides)
        out, src, offset, table = entries
        weight = rows.value.repeat(len(first))
        return LineMatrix(out, src, offset, weight, table, tables.reshape(-1, layout.length))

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
            rows = kron(term, layout.row_axes, shape)
            out, src, value = kron(term, layout.column_axes, shape)
            part = LineMatrix.outer(layout, rows, Entries(out, src, value[None]), 0 * rows.out)
            parts.append(part.where((part.out != part.src) | (part.offset != 0)))
        return LineMatrix.total(parts).merged()

    @staticmethod
    def total(parts: Sequence["LineMatrix"]) -> "LineMatrix":
        """Return the sum of `parts`, keeping every entry."""
        starts = accumulate((len(part.tables) for part in parts[:-1]), initial=0)
        fields = [
            (part.out, part.src, part.offset, part.weight, part.table + start, part.tables)
            for part, start in zip(parts, starts, strict=True)
        ]
        return LineMatrix(*map(np.concatenate, zip(*fields, strict=True))).tidied()

    def where(self, keep: np.ndarray | slice) -> "LineMatrix":
        """Return the entries that `keep` selects."""
        out, src, offset, weight, table, tables = self
        return LineMatrix(out[keep], src[keep], offset[keep], weight[keep], table[keep], tables)

    def tidied(self) -> "LineMatrix":
        """Drop the tables that are unused, zero or repeated."""
        useful = np.asarray(self.tables.any(axis=1))[self.table] & (self.weight != 0)
        kept = self if useful.all() else self.where(useful)
        first, table = distinct(distinct_rows(self.tables)[1][kept.table])
        return kept._replace(table=table, tables=self.tables[kept.table[first]])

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
            return self.where(first)._replace(weight=np.bincount(group, self.weight))
        shown = np.flatnonzero(examples[table[group]] == group)
        weights = np.where(alone[group[shown]], 1, self.weight[shown])
        tables = np.zeros((len(examples), length))
        _add_rows(tables, table[group[shown]], weights, self.tables, self.table[shown])
        weight = np.where(alone, self.weight[first], 1)
        return self.where(first)._replace(weight=weight, table=table, tables=tables).tidied()


@jit
def _pair_up(
    entries: np.ndarray,
    out: np.ndarray,
    src: np.ndarray,
    kind: np.ndarray,
    bands: np.ndarray,
    sides: int,
) -> None:
    """Write the out, src, offset and table of each move between rows, on each of `bands`."""
    for move in range(len(kind)):
        for band in range(len(bands)):
            entry = move * len(bands) + band
            entries[0, entry] = out[move] * sides + (bands[band] >> 1 & 1)
            entries[1, entry] = src[move] * sides + (bands[band] & 1)
            entries[2, entry] = bands[band] >> 2
            entries[3, entry] = kind[move] * len(bands) + band


@jit
def _add_rows(
    sums: np.ndarray, into: np.ndarray, weights: np.ndarray, rows: np.ndarray, which: np.ndarray
) -> None:
    for k in range(len(into)):
        for p in range(sums.shape[1]):
            sums[into[k], p] += weights[k] * rows[which[k], p]


def _shifted(tables: np.ndarray, which: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return ``tables[which[k], p + offsets[k]]``, with zeros beyond the ends."""
    length = tables.shape[1]
    padded = np.zeros((len(tables), 3 * length))
    padded[:, length:-length] = tables
    strides = (*padded.strides, padded.itemsize)
    windows = np.ndarray((len(tables), 2 * length + 1, length), float, padded, 0, strides)
    return windows[which, length + offsets]
