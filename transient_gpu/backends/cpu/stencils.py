"""The kernels that run programs: the operator's product, and the cycle.

The last pack of a line may overrun it, and only the part inside is stored.
"""

from typing import Any

import numpy as np

from ...support.compiler import inline, kernel
from ..program import FIRST, GRANULE, KIND, LAST, SPLIT, START, STOP, TARGET, Kind
from .entries import (
    PLAIN_START,
    PLAIN_STOP,
    Entries,
    Floats,
    entry_rate,
    exit_rate,
    inflow,
    links_of,
    plain_exit_rate,
)
from .pool import claim, finish, join, leave, wait
from .simd import (
    add_compensated,
    evens,
    fma,
    following,
    full,
    half,
    lanes,
    load,
    narrow,
    prefetch,
    splat,
    store,
    store_first,
    total,
    zipped,
)

# The columns of a cycle's task: a system, a span of the op order, and where its phase ends.
SYSTEM, BEGIN, END, PHASE_END = range(4)

# How far ahead to prefetch, in ops and in rows of the banded factors. Both are read in runs too
# short for the processor's own prefetching to get going.
_OPS_AHEAD, _ROWS_AHEAD = 2, 8


@inline
def _net_flow(entries: Entries, links: Any, x: Floats, base: int, p: int, zero: Any) -> Any:
    """Sum the flows in and out, keeping each rounding error."""
    flows = lost = zero
    entry = links[0]
    while entry < links[2]:
        rate = entry_rate(entries, entry, p, zero)
        if entry >= links[1]:
            rate = zero - rate
        value = load(x, base + p + entries.source[entry], zero)
        flows, lost = add_compensated(flows, lost, rate, value)
        entry = following(entry)
    return flows + lost


@inline
def _multiply(job: Any, imag: Any, compensated: Any, p: int, zero: Any, plain: Any) -> None:
    """Write one pack of ``rhs + gain G x - shift x``. `plain` is the exit rate, if constant."""
    entries, links, target, stop, out, x, base, rhs, rhs_base, gain, shift = job
    at = target + p
    if compensated is None:
        re, im = inflow(entries, links, x, base, imag, p, zero, plain)
        leaving = exit_rate(entries, links, p, zero) if plain is None else splat(plain, zero)
        re = re - leaving * load(x, base + at, zero)
        if imag is not None:
            im = im - leaving * load(x, base + at + imag, zero)
    else:
        re, im = _net_flow(entries, links, x, base, p, zero), zero
        if imag is not None:
            im = _net_flow(entries, links, x, base + imag, p, zero)
    scale, minus_shift_re = splat(gain, zero), splat(-shift.real, zero)
    x_re = load(x, base + at, zero)
    re = fma(minus_shift_re, x_re, scale * re)
    if len(rhs):
        re = re + load(rhs, rhs_base + at, zero)
    if imag is not None:
        shift_im, x_im = splat(shift.imag, zero), load(x, base + at + imag, zero)
        re = fma(shift_im, x_im, re)
        im = fma(minus_shift_re, x_im, scale * im) - shift_im * x_re
        if len(rhs) > 1:
            im = im + load(rhs, rhs_base + at + imag, zero)
        store_first(out, base + at + imag, im, stop - p)
    store_first(out, base + at, re, stop - p)


@kernel
def matvec(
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
    member, wide = join(ticket), full(x, imag)
    task = claim(ticket, member, 0, tasks)
    while task < tasks:
        block, system = divmod(task, len(shifts))
        base = system * (x.size // len(shifts))
        rhs_base = base if len(rhs) > 1 else 0
        for op in ops[blocks[block] : blocks[block + 1]]:
            links, p, stop, shift = links_of(op), op[START], op[STOP], shifts[system]
            job = entries, links, op[TARGET], stop, out, x, base, rhs, rhs_base, gain, shift
            leaving = plain_exit_rate(entries, links)
            while p < stop:
                if compensated is not None:
                    _multiply(job, imag, compensated, p, half(wide), None)
                    p += lanes(half(wide))
                elif op[PLAIN_START] <= p <= op[PLAIN_STOP] - lanes(wide):
                    _multiply(job, imag, None, p, wide, leaving)
                    p += lanes(wide)
                else:
                    _multiply(job, imag, None, p, half(wide), None)
                    p += lanes(half(wide))
        task = claim(ticket, member, 0, tasks)
    leave(ticket, member)


@inline
def _write(
    job: Any, imag: Any, p: int, count: int, sums: Any, scale_re: Any, scale_im: Any
) -> None:
    """Store ``(re + i im) (scale_re - i scale_im)``."""
    (_, _, target, x, _, ahead), (re, im) = job, sums
    for at in ahead:
        prefetch(x, at + p, re)
        if imag is not None:
            prefetch(x, at + p + imag, re)
    if imag is None:
        store_first(x, target + p, re * scale_re, count)
    else:
        store_first(x, target + p, fma(re, scale_re, im * scale_im), count)
        store_first(x, target + p + imag, im * scale_re - re * scale_im, count)


@inline
def _relax(job: Any, imag: Any, p: int, stop: int, zero: Any, shift: complex, divide: bool) -> int:
    """Sum one pack, `divide` it by the shifted diagonal if asked, and return the next position."""
    entries, links, _, x, base, _ = job
    sums = inflow(entries, links, x, base, imag, p, zero, None)
    scale_re, scale_im = splat(1.0, zero), zero
    if divide:
        diagonal = exit_rate(entries, links, p, splat(shift.real, zero))
        if imag is None:
            scale_re = scale_re / diagonal
        else:
            shift_im = splat(shift.imag, zero)
            scale = scale_re / fma(diagonal, diagonal, shift_im * shift_im)
            scale_re, scale_im = diagonal * scale, shift_im * scale
    _write(job, imag, p, stop - p, sums, scale_re, scale_im)
    return p + lanes(zero)


@inline
def _relax_plainly(job: Any, imag: Any, p: int, stop: int, shift: complex, divide: bool) -> int:
    """Do as `_relax` does up to `stop`, with constant rates and so with only one division."""
    entries, links, _, x, base, _ = job
    zero = full(x, imag)
    scale_re, scale_im = splat(1.0, zero), zero
    if divide:
        diagonal = shift.real + plain_exit_rate(entries, links)
        scale = 1 / (diagonal * diagonal + shift.imag * shift.imag)
        scale_re, scale_im = splat(diagonal * scale, zero), splat(shift.imag * scale, zero)
    while p + lanes(zero) <= stop:
        sums = inflow(entries, links, x, base, imag, p, zero, True)
        _write(job, imag, p, lanes(zero), sums, scale_re, scale_im)
        p += lanes(zero)
    return p


@inline
def _lines_of(entries: Entries, op: np.ndarray, base: int) -> tuple[int, int]:
    """Return the line that `op` writes and the first that it reads, which are seldom in cache."""
    sums = op[KIND] <= Kind.RELAX.value and op[FIRST] < op[SPLIT]
    return base + op[TARGET], base + (entries.source[op[FIRST]] if sums else op[TARGET])


@inline
def _line(
    entries: Entries, op: np.ndarray, ahead: Any, x: Floats, base: int, imag: Any, shift: complex
) -> None:
    """Sum or relax a line, and meanwhile fetch those `ahead`."""
    job = entries, links_of(op), base + op[TARGET], x, base, ahead
    divide = op[KIND] == Kind.RELAX.value
    p, stop, plain_start, plain_stop = op[START], op[STOP], op[PLAIN_START], op[PLAIN_STOP]
    wide = full(x, imag)
    while p < stop:
        if plain_start <= p <= plain_stop - lanes(wide):
            p = _relax_plainly(job, imag, p, plain_stop, shift, divide)
        elif stop - p > lanes(half(wide)):
            p = _relax(job, imag, p, stop, wide, shift, divide)
        elif stop - p > lanes(half(half(wide))):
            p = _relax(job, imag, p, stop, half(wide), shift, divide)
        else:
            p = _relax(job, imag, p, stop, half(half(wide)), shift, divide)


@inline
def _move(op: np.ndarray, index: np.ndarray, x: Floats, base: int) -> None:
    """Move a line. Halving or doubling an axis makes most granules a simple shuffle."""
    target, source, first, zero = base + op[TARGET], base + op[FIRST], op[SPLIT], narrow(x)
    plain_stop = op[PLAIN_STOP]
    for p in range(op[START], op[STOP], lanes(zero)):
        if p < plain_stop:
            one = source + index[np.uint64(first + p)]
            two = source + index[np.uint64(first + p + 1)]
            if two == one + 2:
                pack = evens(load(x, one, zero), load(x, one + lanes(zero), zero))
            else:
                pack = zipped(load(x, one, zero), load(x, two, zero))
            store(x, target + p, pack)
        else:
            for q in range(p, p + lanes(zero)):
                slot = index[np.uint64(first + q)]
                x[np.uint64(target + q)] = x[np.uint64(source + slot)] if slot >= 0 else 0


@inline
def _band_matvec(factors: Floats, row: int, y: Floats, imag: Any, step: int) -> Any:
    """Multiply `y` by a `row` of L if `step` is 1, or by that of U if it is -1.

    The newest values come last, so that the rest need not wait for them.
    """
    pitch = factors.shape[2]
    re = im = zero = narrow(y)
    k = 0 if step > 0 else pitch - GRANULE
    for _ in range(pitch // 2 // GRANULE):
        at, ahead = row * pitch + k, step * _ROWS_AHEAD * pitch
        a, value = load(factors[0], at, zero), load(y[0], row + k, zero)
        prefetch(factors[0], at + ahead, zero)
        re = fma(a, value, re)
        if imag is not None:
            b, other = load(factors[1], at, zero), load(y[1], row + k, zero)
            prefetch(factors[1], at + ahead, zero)
            re, im = re - b * other, fma(a, other, fma(b, value, im))
        k += step * GRANULE
    return total(re), total(im)


@inline
def _solve(
    op: np.ndarray, index: np.ndarray, factors: Floats, y: Floats, x: Floats, base: int, imag: Any
) -> None:
    """Substitute forwards and backwards in `y`, which has a margin on each side."""
    slots, source, target = index[op[SPLIT] : op[LAST]], base + op[FIRST], base + op[TARGET]
    width = factors.shape[2] // 2
    for k in range(len(slots)):
        re, im = _band_matvec(factors, k, y, imag, 1)
        re, a = re + x[source + slots[k]], factors[0, k, width]
        if imag is None:
            y[0, width + k] = a * re
        else:
            im, b = im + x[source + slots[k] + imag], factors[1, k, width]
            y[0, width + k], y[1, width + k] = a * re - b * im, a * im + b * re
    for k in range(len(slots) - 1, -1, -1):
        re, im = _band_matvec(factors, k, y, imag, -1)
        x[target + slots[k]] = y[0, width + k] = y[0, width + k] + re
        if imag is not None:
            x[target + slots[k] + imag] = y[1, width + k] = y[1, width + k] + im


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
    factors: Floats,
    scratch: Floats,
    imag: int | None,
) -> None:
    """Run the ops of a cycle in the flat arena `x`, in the given `order`."""
    member, first = join(ticket), 0
    while first < count:
        stop = tasks[first, PHASE_END]
        task = claim(ticket, member, first, stop)
        if task == stop:
            first = stop
            wait(ticket, first)
            continue
        system = tasks[task, SYSTEM]
        base = system * system_stride
        for turn in range(tasks[task, BEGIN], tasks[task, END]):
            op = ops[np.uint64(order[turn])]
            if op[KIND] == Kind.MOVE.value:
                _move(op, index, x, base)
                if imag is not None:
                    _move(op, index, x, base + imag)
            elif op[KIND] == Kind.SOLVE.value:
                _solve(op, index, factors[system], scratch[system], x, base, imag)
            else:
                later = ops[np.uint64(order[min(turn + _OPS_AHEAD, len(order) - 1)])]
                _line(entries, op, _lines_of(entries, later, base), x, base, imag, shifts[system])
        finish(ticket)
    leave(ticket, member)
