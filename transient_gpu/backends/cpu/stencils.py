"""The kernels that run programs: the operator's product, and the cycle.

`imag` is the distance from a system's real plane to its imaginary one. It is None for real
systems, and Numba then compiles the imaginary half away.
"""

from typing import Any

import numpy as np

from ...jit import inline, kernel
from ..program import FIRST, KIND, LAST, SPLIT, START, STOP, TARGET, Kind
from .simd import (
    flush_subnormals,
    fma,
    lanes,
    load,
    narrow,
    restore_subnormals,
    splat,
    store,
    wide,
)
from .team import claim, finish, wait

# The columns of a cycle's task: a system, a span of the op order, and the tasks to wait for.
SYSTEM, BEGIN, END, AFTER = range(4)

Floats = np.ndarray
#: A program's source, table, weight and tables.
Entries = tuple[np.ndarray, np.ndarray, Floats, Floats]


@inline
def _span(first: int, last: int) -> range:
    """Count in unsigned integers, which spares each array access a test for negative indices."""
    return range(np.uint64(first), np.uint64(last))


@inline
def _rate(entries: Entries, entry: int, p: int, zero: Any) -> Any:
    _, table, weight, tables = entries
    return load(tables, table[entry] + p, zero) * splat(weight[entry], zero)


@inline
def _inflow(
    entries: Entries, op: np.ndarray, x: Floats, base: int, imag: int | None, p: int, zero: Any
) -> Any:
    re = im = zero
    for entry in _span(op[FIRST], op[SPLIT]):
        rate, at = _rate(entries, entry, p, zero), base + entries[0][entry] + p
        re = fma(rate, load(x, at, zero), re)
        if imag is not None:
            im = fma(rate, load(x, at + imag, zero), im)
    return re, im


@inline
def _exit_rate(entries: Entries, op: np.ndarray, p: int, start: Any) -> Any:
    _, table, weight, tables = entries
    for entry in _span(op[SPLIT], op[LAST]):
        start = fma(load(tables, table[entry] + p, start), splat(weight[entry], start), start)
    return start


@inline
def _net_flow(entries: Entries, op: np.ndarray, x: Floats, base: int, p: int, zero: Any) -> Any:
    """Sum the flows in and out, keeping each addition's rounding error (Knuth's two-sum)."""
    flows = lost = zero
    for entry in _span(op[FIRST], op[LAST]):
        flow = _rate(entries, entry, p, zero) * load(x, base + entries[0][entry] + p, zero)
        if entry >= np.uint64(op[SPLIT]):
            flow = zero - flow
        rounded = flows + flow
        taken = rounded - flows
        lost = lost + ((flows - (rounded - taken)) + (flow - taken))
        flows = rounded
    return flows + lost


@inline
def _multiply(job: Any, imag: int | None, compensated: bool | None, p: int, zero: Any) -> None:
    entries, op, out, x, base, rhs, rhs_base, rhs_planes, gain, shift = job
    at = op[TARGET] + p
    x_re, x_im = load(x, base + at, zero), zero
    if imag is not None:
        x_im = load(x, base + at + imag, zero)
    if compensated is None:
        re, im = _inflow(entries, op, x, base, imag, p, zero)
        leaving = zero - _exit_rate(entries, op, p, zero)
        re, im = fma(leaving, x_re, re), fma(leaving, x_im, im)
    else:
        re, im = _net_flow(entries, op, x, base, p, zero), zero
        if imag is not None:
            im = _net_flow(entries, op, x, base + imag, p, zero)
    scale, along, across = splat(gain, zero), splat(-shift.real, zero), splat(shift.imag, zero)
    re = fma(along, x_re, scale * re)
    if rhs_planes:
        re = re + load(rhs, rhs_base + at, zero)
    if imag is not None:
        re = fma(across, x_im, re)
        im = fma(along, x_im, scale * im) - across * x_re
        if rhs_planes > 1:
            im = im + load(rhs, rhs_base + at + imag, zero)
        store(out, base + at + imag, im)
    store(out, base + at, re)


@kernel
def product(
    ticket: np.ndarray,
    tasks: int,
    blocks: np.ndarray,
    ops: np.ndarray,
    entries: Entries,
    out: Floats,
    x: Floats,
    rhs: Floats,
    shifts: np.ndarray,
    gain: float,
    imag: int | None,
    compensated: bool | None,
) -> None:
    """Apply the operator. A task is one system on the ops between two `blocks`."""
    mode = flush_subnormals()
    task = claim(ticket)
    while task < tasks:
        block, system = divmod(task, len(shifts))
        base = system * (x.size // len(shifts))
        rhs_base = base if len(rhs) > 1 else 0
        for number in _span(blocks[block], blocks[block + 1]):
            op = ops[number]
            job = entries, op, out, x, base, rhs, rhs_base, len(rhs), gain, shifts[system]
            p, stop = op[START], op[STOP]
            while p + lanes(wide(x)) <= stop:
                _multiply(job, imag, compensated, p, wide(x))
                p += lanes(wide(x))
            while p < stop:
                _multiply(job, imag, compensated, p, narrow(x))
                p += lanes(narrow(x))
        task = finish(ticket)
    restore_subnormals(mode)


@inline
def _relax(job: Any, imag: int | None, p: int, zero: Any) -> None:
    entries, op, x, base, shift = job
    re, im = _inflow(entries, op, x, base, imag, p, zero)
    if op[KIND] == Kind.RELAX.value:
        along = _exit_rate(entries, op, p, splat(shift.real, zero))
        if imag is None:
            re = re / along
        else:
            across = splat(shift.imag, zero)
            scale = splat(1.0, zero) / fma(along, along, across * across)
            re, im = fma(re, along, im * across) * scale, (im * along - re * across) * scale
    store(x, base + op[TARGET] + p, re)
    if imag is not None:
        store(x, base + op[TARGET] + p + imag, im)


@inline
def _move(op: np.ndarray, index: np.ndarray, x: Floats, base: int) -> None:
    target, source, first = base + op[TARGET], base + op[FIRST], op[SPLIT]
    for p in range(op[START], op[STOP]):
        slot = index[np.uint64(first + p)]
        x[np.uint64(target + p)] = x[np.uint64(source + slot)] if slot >= 0 else 0


@inline
def _solve(
    op: np.ndarray, index: np.ndarray, inverse: Floats, x: Floats, base: int, imag: int | None
) -> None:
    slots = index[op[SPLIT] : op[LAST]]
    for row in range(len(slots)):
        value = inverse[row, 0] * 0
        for column in range(len(slots)):
            at = np.uint64(base + op[FIRST] + slots[column])
            if imag is None:
                value += inverse[row, column] * x[at]
            else:
                value += inverse[row, column] * complex(x[at], x[at + np.uint64(imag)])
        x[base + op[TARGET] + slots[row]] = value.real
        if imag is not None:
            x[base + op[TARGET] + slots[row] + imag] = value.imag


@kernel
def cycle(
    ticket: np.ndarray,
    count: int,
    tasks: np.ndarray,
    order: np.ndarray,
    ops: np.ndarray,
    entries: Entries,
    index: np.ndarray,
    x: Floats,
    system_stride: int,
    shifts: np.ndarray,
    inverses: np.ndarray,
    imag: int | None,
) -> None:
    """Run the ops of a cycle in the flat arena `x`, in the given `order`."""
    mode = flush_subnormals()
    task = claim(ticket)
    while task < count:
        wait(ticket, tasks[task, AFTER])
        system = tasks[task, SYSTEM]
        base = system * system_stride
        for step in _span(tasks[task, BEGIN], tasks[task, END]):
            op = ops[np.uint64(order[step])]
            if op[KIND] == Kind.MOVE.value:
                _move(op, index, x, base)
                if imag is not None:
                    _move(op, index, x, base + imag)
            elif op[KIND] == Kind.SOLVE.value:
                _solve(op, index, inverses[system], x, base, imag)
            else:
                job = entries, op, x, base, shifts[system]
                p, stop = op[START], op[STOP]
                while p + lanes(wide(x)) <= stop:
                    _relax(job, imag, p, wide(x))
                    p += lanes(wide(x))
                while p < stop:
                    _relax(job, imag, p, narrow(x))
                    p += lanes(narrow(x))
        task = finish(ticket)
    restore_subnormals(mode)
