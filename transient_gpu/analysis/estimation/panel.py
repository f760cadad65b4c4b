"""Reads panel data: a table with the columns ``subject``, ``time`` and one for each variable."""

import math
import os
import re
from collections.abc import Callable, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import ModelError
from ...support import checks, sheets
from ...support.labelled import is_labelled
from ...support.limits import LARGEST_VALUE
from ...support.numerals import Numerals, described
from ...support.sheets import Row, Sheet

SUBJECT, TIME = "subject", "time"
_MISSING = "na", "n/a", "#n/a", "nan", "null", "none", "-", "."
_TRUTHS = {"true": 1.0, "false": 0.0}
Bounds = Mapping[str, tuple[float, float]]


class Panel(NamedTuple):
    """The rows of a table, by subject and then by time. Errors call the table its `title`.

    Row k is at ``places[k]``, and has the values ``states[k]`` of the variables `names`. The
    rows `later` are those that follow another of the same subject, after some time.
    """

    title: str
    names: tuple[str, ...]
    places: np.ndarray
    subjects: np.ndarray
    times: np.ndarray
    states: np.ndarray
    later: np.ndarray

    def state(self, row: int) -> str:
        """Describe the state in a `row`."""
        return ", ".join(f"{n} = {v}" for n, v in zip(self.names, self.states[row], strict=True))

    def change(self, row: int) -> str:
        """Point to a `row`, and say what it records."""
        return (
            f"{self.title}, {self.places[row]}: subject {self.subjects[row]:.80} goes from "
            f"{self.state(row - 1)} at time {self.times[row - 1]:.12g} ({self.places[row - 1]}) to "
            f"{self.state(row)} at time {self.times[row]:.12g}"
        )


def read_panel(data: Any, bounds: Bounds, sheet: Any = None) -> Panel:
    """Read a DataFrame or a file, for a model whose variables have these `bounds`."""
    is_path = isinstance(data, str | os.PathLike)
    if not is_path and not (is_labelled(data) and data.ndim == 2):
        raise ModelError(
            f"data is {checks.shown(data)}; give a DataFrame, or the path of a CSV or Excel file"
        )
    for name in {SUBJECT, TIME} & bounds.keys():
        raise ModelError(f"{name!r} has its own meaning in the data; rename that variable")
    title = os.fspath(data) if is_path else "the data"
    try:
        cells = _of_path(data, sheet) if is_path else _of_frame(data, sheet, bounds)
        panel = _panel(title, cells, bounds)
    except ModelError as error:
        joint = ", " if re.match(r"(line|row) ", str(error)) else ": "
        raise type(error)(f"{title}{joint}{error}") from None
    is_tied = (panel.subjects[1:] == panel.subjects[:-1]) & (np.diff(panel.times) == 0)
    for row in np.flatnonzero(is_tied & np.diff(panel.states, axis=0).any(axis=1))[:1]:
        raise ModelError(f"{panel.change(row + 1)}, in no time; correct one of the two rows")
    if not len(panel.later):
        raise ModelError(f"{title}: no subject is seen at two times; give each several rows")
    return panel


def _of_path(path: Any, sheet: Any) -> Sheet:
    try:
        content = Path(path).read_bytes()
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise ModelError(f"cannot read it ({reason}); check the path") from None
    return sheets.of_file(content, sheet, lambda found: any(map(_is_header, found.rows)))


def _of_frame(frame: Any, sheet: Any, bounds: Bounds) -> Sheet:
    if sheet is not None:
        raise ModelError(f"sheet is {checks.shown(sheet)}, but this is no workbook; leave it out")
    absent = set(map(_folded, (SUBJECT, TIME, *bounds))) - set(map(_folded, frame.columns))
    if levels := [name for name in frame.index.names if _folded(name) in absent]:
        frame = frame.reset_index(levels).set_axis(frame.index.to_flat_index())
    return sheets.of_frame(frame)


def _folded(title: Any) -> str:
    return str(title).strip().casefold()


def _is_header(row: Row) -> bool:
    return {SUBJECT, TIME} <= set(map(_folded, row.cells))


def _panel(title: str, sheet: Sheet, bounds: Bounds) -> Panel:
    # Rows above the header are a title. If no row passes for it, the error is about the widest.
    widest = max(range(len(sheet.rows)), key=lambda k: len(sheet.rows[k].cells), default=0)
    at = next((k for k, row in enumerate(sheet.rows) if _is_header(row)), widest)
    header, *rows = sheet.rows[at:] or [Row("the header", [])]
    columns = _columns(header, rows, [SUBJECT, TIME, *bounds])
    places = np.array([row.place for row in rows], object)
    subjects = _read(places, columns.pop(SUBJECT), _subject).astype(str)
    numerals, values = Numerals(c for cells in columns.values() for c in cells), {}
    for name, cells in columns.items():
        limits = bounds.get(name)
        points = sheet.favours_points_beside(c for c in cells if isinstance(c, str))
        values[name] = _read(places, cells, partial(_number, name, limits, numerals, points))
    order = np.lexsort([values[TIME], subjects])
    subjects, times = subjects[order], values[TIME][order]
    states = np.stack([values[name][order] for name in bounds], axis=1).astype(np.int64)
    later = 1 + np.flatnonzero((subjects[1:] == subjects[:-1]) & (np.diff(times) > 0))
    return Panel(title, tuple(bounds), places[order], subjects, times, states, later)


def _columns(header: Row, rows: list[Row], needed: list[str]) -> dict[str, list[Any]]:
    """Return the cells under each of the `needed` titles."""
    columns: dict[str, list[Any]] = {}
    unused = []
    for k, title in enumerate(header.cells):
        cells = [row.cells[k] if k < len(row.cells) else None for row in rows]
        alike = [name for name in needed if _folded(name) == _folded(title)]
        if title not in alike and len(alike) != 1:
            # An empty column is a margin, and a first one with no title is an index.
            if any(c is not None for c in cells) and (k or title not in (None, "Unnamed: 0")):
                unused.append(checks.shown(title) if title else f"number {k + 1}")
        elif (name := title if title in alike else alike[0]) in columns:
            raise ModelError(f"{header.place}: two columns give {name!r}; keep one")
        else:
            columns[name] = cells
    for name in [name for name in needed if name not in columns][:1]:
        raise ModelError(
            f"no column is called {name!r} in {checks.shown(header.cells)}; give the columns "
            f"{', '.join(needed):.200}"
        )
    if unused:
        checks.warn(
            f"the fit does not use the columns {', '.join(unused):.200}; remove them, or declare a "
            "covariate as a variable that no transition changes"
        )
    for row in [row for row in rows if len(row.cells) > len(header.cells)][:1]:
        raise ModelError(
            f"{row.place}: it has {len(row.cells)} cells, but the header has {len(header.cells)}; "
            "give each column a title, and put quotes around a number that has a comma"
        )
    return columns


def _read(places: np.ndarray, cells: list[Any], read: Callable[[Any], Any]) -> np.ndarray:
    """Return what `read` makes of each cell, reading equal texts only once."""
    values, of_text = [], cache(read)
    for place, cell in zip(places, cells, strict=True):
        try:
            values.append(of_text(cell) if isinstance(cell, str) else read(cell))
        except ModelError as error:
            raise ModelError(f"{place}: {error}") from None
    return np.array(values)


def _subject(cell: Any) -> str:
    if cell is None or _folded(cell) in _MISSING:
        raise ModelError(f"subject is {described(cell, 'name the subject in every row')}")
    if isinstance(cell, sheets.Unsaved):
        raise ModelError(f"subject is {described(cell, '')}")
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def _number(
    name: str, limits: tuple[float, float] | None, numerals: Numerals, points: bool, cell: Any
) -> float:
    """Return a time, or else a whole number within the `limits`."""
    if not numerals.is_number(cell):
        if limits and _folded(cell) in _TRUTHS:
            return checks.whole(name, _TRUTHS[_folded(cell)], *_within(limits))
        if cell is None or _folded(cell) in _MISSING:
            raise ModelError(f"{name} is {described(cell, 'fill it in, or remove the row')}")
        remedy = "give a whole number" if limits else "give a number, in the unit of the rates"
        raise ModelError(f"{name} is {described(cell, remedy)}")
    value = numerals.value(name, cell, points)
    if limits:
        return checks.whole(name, int(value) if value.is_integer() else value, *_within(limits))
    if not math.isfinite(value):
        raise ModelError(f"{name} is {value}; give a finite number")
    return value


def _within(limits: tuple[float, float]) -> tuple[int, int]:
    return int(max(limits[0], -LARGEST_VALUE)), int(min(limits[1], LARGEST_VALUE))
