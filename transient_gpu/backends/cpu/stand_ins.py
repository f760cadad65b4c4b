"""The kernels in NumPy, for small work before they have been compiled.

Each takes its kernel's arguments, and does all the tasks at once.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...support.rounding import halves
from ...support.uncompiled import in_time, stands_in_for
from ..interface import NORM, SQUARES, SUM
from ..program import FIRST, GRANULE, KIND, LAST, SPLIT, START, STOP, TARGET, Kind
from . import recurrences, rows, stencils, vectors
from .ellpack import SlicedEllpack
from .entries import Entries


def _weighted(weights: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """Return ``weights @ planes``, in which a plane of weight 0 may hold anything."""
    return np.array([row[row != 0] @ planes[row != 0] for row in weights])


@stands_in_for(vectors.lincomb)
def _lincomb(_: Any, __: int, out: Any, weights: Any, planes: Any, keep: float) -> None:
    for row in range(len(weights)):
        kept = keep * out[row].astype(float) if keep else 0
        out[row] = kept + _weighted(weights[row : row + 1], planes)[0]


@stands_in_for(vectors.measure)
def _measure(_: Any, __: int, out: Any, ___: Any, weights: Any, planes: Any, maximum: bool) -> None:
    values, measures = _weighted(weights, planes), out.reshape(-1, 3)
    measures[:, SUM], measures[:, SQUARES] = values.sum(axis=1), (values**2).sum(axis=1)
    measures[:, NORM] = abs(values).max(axis=1) if maximum else abs(values).sum(axis=1)


@stands_in_for(vectors.dots)
def _dots(_: Any, __: int, out: Any, ___: Any, planes: Any, vector: Any) -> None:
    out[:] = planes @ vector.ravel().astype(float)


class _Terms(NamedTuple):
    """A matrix as a list of terms, of which several may share a place."""

    rows: np.ndarray
    columns: np.ndarray
    rates: np.ndarray

    def times(self, x: np.ndarray, height: int, compensated: bool | None) -> np.ndarray:
        """Multiply by `x`. A `compensated` product is as if in twice the precision."""
        values = x[self.columns].astype(float)
        terms = self.rates * values
        if not compensated:
            return np.bincount(self.rows, terms, height)
        (a, b), (c, d) = map(halves.py_func, (self.rates, values))
        lost = a * c - terms + a * d + b * c + b * d
        # Adding and removing a large power of 2 rounds a row's terms so that their sum is exact.
        sizes = np.bincount(self.rows, abs(terms), height)
        large = np.ldexp(2.0, np.frexp(sizes)[1])[self.rows]
        coarse = terms + large - large
        rest = terms - coarse + lost
        return np.bincount(self.rows, coarse, height) + np.bincount(self.rows, rest, height)


def _spans(firsts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each number in each of the ranges, after the range that it is in."""
    counts = stops - firsts
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) + (stops - counts.cumsum())[owners]


def _program_terms(ops: np.ndarray, entries: Entries) -> tuple[_Terms, np.ndarray]:
    """Return the operator of `ops`, and the positions that they write."""
    op, entry = _spans(ops[:, FIRST], ops[:, LAST])
    link, p = _spans(ops[op, START], ops[op, STOP])
    signed = np.where(entry < ops[op, SPLIT], 1, -1) * entries.weight[entry]
    rates = signed[link] * entries.tables[entries.table[entry][link] + p]
    link, p = link[used := rates != 0], p[used]
    terms = _Terms(ops[op, TARGET][link] + p, entries.source[entry][link] + p, rates[used])
    op, p = _spans(ops[:, START], ops[:, STOP])
    return terms, ops[op, TARGET] + p


def _sliced_terms(matrix: SlicedEllpack) -> _Terms:
    starts, words, lanes = matrix.starts.astype(int), matrix.granules, np.arange(GRANULE)
    number, _ = _spans(starts[:-1], starts[1:])
    columns = words.astype(np.uint32)[:, None] + lanes
    columns[np.diff(matrix.places)[number] > 0] = matrix.columns.reshape(-1, GRANULE)
    used = (rates := matrix.rates[words >> np.uint64(32)]) != 0
    return _Terms((GRANULE * number[:, None] + lanes)[used], columns[used], rates[used])


def _shifted_products(
    terms: _Terms, written: np.ndarray, out: Any, x: Any, rhs: Any, shifts: Any, *how: Any
) -> None:
    """Do as `Matvec` does, with its gain and whether it is compensated, where it is `written`."""
    (gain, compensated), paired = how, len(x) > len(shifts)
    for plane in range(len(x)):
        shift, imaginary = shifts[plane >> paired], plane & paired
        value = gain * terms.times(x[plane], out.shape[1], compensated)[written]
        if shift:
            value -= shift.real * x[plane, written]
            value += shift.imag * (1 - 2 * imaginary) * x[plane ^ paired, written]
        if len(rhs) > 1 or (len(rhs) and not imaginary):
            value += rhs[plane % len(rhs), written]
        out[plane, written] = value


@stands_in_for(stencils.matvec)
def _program_matvec(_: Any, __: int, ___: Any, ops: Any, entries: Entries, *rest: Any) -> None:
    *arguments, _, compensated = rest
    _shifted_products(*_program_terms(ops, entries), *arguments, compensated)


@stands_in_for(rows.matvec)
def _sliced_matvec(_: Any, __: int, ___: Any, matrix: SlicedEllpack, out: Any, *rest: Any) -> None:
    x, rhs, shifts, _, *how = rest
    written = np.arange(min(out.shape[1], GRANULE * (len(matrix.starts) - 1)))
    _shifted_products(_sliced_terms(matrix), written, out, x, rhs, shifts, *how)


def _steps(
    terms: _Terms, written: Any, pair: Any, sums: Any, weights: Any, momentum: float
) -> None:
    """Do as `Backend.recurrence` does, with `terms` that include the gain."""
    matrix = sp.csr_array((terms.rates, terms[:2]), (pair.shape[1],) * 2)
    is_written = np.isin(np.arange(pair.shape[1]), written)
    matrix += sp.diags_array((1 + momentum) * is_written)
    earlier = np.where(is_written, -momentum, 1)
    for step in in_time(0, weights.shape[1], 2):
        pair[1] = matrix @ pair[0] + earlier * pair[1]
        if (both := weights[:, step : step + 2]).any():
            sums += both @ pair * is_written
        pair[0] = matrix @ pair[1] + earlier * pair[0]


@stands_in_for(recurrences.recurrence)
def _program_steps(_: Any, __: int, *arguments: Any) -> None:
    _, _, ops, entries, *rest = arguments
    _steps(*_program_terms(ops, entries), *rest)


@stands_in_for(recurrences.recurrence_by_rows)
def _sliced_steps(_: Any, __: int, *arguments: Any) -> None:
    _, matrix, _, _, pair, sums, weights, (gain, momentum, _) = arguments
    terms, written = _sliced_terms(matrix), np.arange(GRANULE * (len(matrix.starts) - 1))
    _steps(terms._replace(rates=gain * terms.rates), written, pair, sums, weights, momentum)


@stands_in_for(stencils.cycle)
def _cycle(_: Any, __: int, tasks: Any, order: Any, ops: Any, *arguments: Any) -> None:
    entries, index, arena, stride, shifts, factors, _, imag = arguments
    for system, first, stop in tasks[:, [stencils.SYSTEM, stencils.BEGIN, stencils.END]]:
        planes = [arena[system * stride + offset :] for offset in ((0, imag) if imag else (0,))]
        for op in ops[order[first:stop]].tolist():
            p, values = _result(op, entries, index, planes, shifts[system], factors[system])
            for plane, part in zip(planes, (values.real, values.imag), strict=False):
                plane[op[TARGET] + p] = part


def _read(planes: Any, at: Any) -> np.ndarray:
    """Return values of a real plane, joined with those of any imaginary one."""
    return planes[0][at] + 1j * planes[1][at] if len(planes) > 1 else planes[0][at]


def _result(op: list[int], entries: Entries, index: Any, x: Any, shift: Any, factors: Any) -> Any:
    """Return the positions that `op` writes, and their values."""
    if op[KIND] == Kind.SOLVE:
        slots = index[op[SPLIT] : op[LAST]]
        return slots, _substituted(_read(factors, ...), _read(x, op[FIRST] + slots))
    p = np.arange(op[START], op[STOP])
    if op[KIND] == Kind.MOVE:
        slots = index[op[SPLIT] + p]
        return p, np.where(slots >= 0, _read(x, op[FIRST] + slots), 0)
    own, split = slice(op[FIRST], op[LAST]), op[SPLIT] - op[FIRST]
    rates = entries.weight[own, None] * entries.tables[entries.table[own, None] + p]
    sums = (rates[:split] * _read(x, entries.source[own, None][:split] + p)).sum(axis=0)
    return p, sums / (shift + rates[split:].sum(axis=0)) if op[KIND] == Kind.RELAX else sums


def _substituted(factors: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """Solve with the banded `factors` that `Cycle.set_shifts` describes."""
    from scipy.linalg import get_blas_funcs

    width = factors.shape[1] // 2
    lower, upper = -factors[:, : width + 1], -factors[:, width:]
    lower[:, width] = 1 / factors[:, width]
    # BLAS holds a band by columns, so these are the transposes.
    solve = get_blas_funcs("tbsv", (factors, rhs))
    return solve(width, upper.T, solve(width, lower.T, rhs, trans=1), lower=1, trans=1, diag=1)
