"""Many steps of a three-term recurrence in one call, a few at a time on tiles that stay in cache.

The step is ``x[k + 1] = x[k] + gain G x[k] + momentum (x[k] - x[k - 1])``, and the scheme is
trapezoidal time tiling. A step reads the neighbouring rows, so a *tile* of rows can take several
steps alone only by narrowing at each. The gaps between the tiles are then filled by *seams*, which
widen.

A sparse matrix has no such locality, and goes a step at a time. Its mass is often on a small share
of the states, though, so each plane's zones are marked *occupied* unless they are all zero. A step
skips a zone if neither it nor any zone that it reads is occupied.
"""

from typing import Any, NamedTuple

import numpy as np

from ...support.compiler import inline, kernel
from ..program import GRANULE, START, STOP, TARGET, Program
from .ellpack import ZONE, SlicedEllpack, Zones
from .entries import PLAIN_START, PLAIN_STOP, Entries, exit_rate, inflow, links_of, plain_exit_rate
from .pool import claim, finish, join, leave, wait
from .rows import row_sums
from .simd import fma, full, half, lanes, load, magnitude, narrow, splat, store, total

_DEPTH = 16  # Steps between two meetings of the threads, if the tiles are tall enough.
_TILES_PER_THREAD = 4  # At least so many, work permitting, so that a fast thread can take more.
# Short lines are added to the sums in runs of this many values, which the processor can prefetch.
_LEAST_RUN = 1024
#: The fewest multiplications in one step of a tile that repay the claiming of it.
LEAST_WORK = 5000


class Tiling(NamedTuple):
    """``spans[task, step]`` are ops. The first `tiles` tasks are tiles, and the rest seams."""

    spans: np.ndarray
    tiles: int


def tiling(program: Program, threads: int) -> Tiling:
    """Cut the one stage of `program` into tiles for so many `threads`."""
    (stage,), ops = program.passes[0], program.ops
    rows, reach = int(stage.place[-1]) + 1, max(stage.reach, 1)
    each = max(rows // (2 * _DEPTH * reach * threads), _TILES_PER_THREAD)
    tiles = max(min(threads * each, program.work(stage) // LEAST_WORK), 1)
    depth = min(rows // (2 * tiles * reach) + 1, _DEPTH)
    if depth == 1:
        edges = np.arange(tiles + 1) * len(ops) // tiles
        return Tiling(np.stack([edges[:-1], edges[1:]], 1)[:, None].copy(), tiles)
    edges, slope = np.arange(tiles + 1)[:, None] * rows // tiles, reach * np.arange(depth)
    below, above = edges[1:-1] - slope, edges[1:-1] + slope
    firsts, lasts = np.vstack([0 * slope, above, below]), np.vstack([below, rows + slope, above])
    return Tiling(np.searchsorted(stage.place, np.stack([firsts, lasts], 2)), tiles)


@inline
def _step(job: Any, p: int, zero: Any, centre: Any) -> int:
    """Step one pack, and return the next position. `centre` is x[k]'s weight, where it is plain."""
    entries, links, pair, base, new, at, momentum = job
    stay = splat(1 + momentum, zero)
    own = stay - exit_rate(entries, links, p, zero) if centre is None else splat(centre, zero)
    # The inflow is added to the state's own term, so that only one pack takes up registers.
    value = own * load(pair, base + at + p, zero)
    value, _ = inflow(entries, links, pair, base, None, p, value, centre)
    if momentum:
        value = fma(splat(-momentum, zero), load(pair, new + at + p, zero), value)
    store(pair, new + at + p, value)
    return p + lanes(zero)


@inline
def _step_line(
    entries: Entries, op: np.ndarray, pair: np.ndarray, odd: int, momentum: float
) -> None:
    links, length, wide = links_of(op), pair.shape[1], full(pair, None)
    job = entries, links, pair, odd * length, (1 - odd) * length, op[TARGET], momentum
    centre = 1 + momentum - plain_exit_rate(entries, links)
    p, stop, plain_start, plain_stop = op[START], op[STOP], op[PLAIN_START], op[PLAIN_STOP]
    while p < stop:
        if plain_start <= p <= plain_stop - lanes(wide):
            p = _step(job, p, wide, centre)
        elif plain_start <= p <= plain_stop - lanes(half(wide)):
            p = _step(job, p, half(wide), centre)
        elif p + lanes(wide) <= (plain_start if p < plain_start < plain_stop else stop):
            p = _step(job, p, wide, None)
        elif p + lanes(half(wide)) <= (plain_start if p < plain_start < plain_stop else stop):
            p = _step(job, p, half(wide), None)
        else:
            p = _step(job, p, narrow(pair), None)


@inline
def _add_up(
    sums: np.ndarray, weights: np.ndarray, step: int, pair: np.ndarray, start: int, stop: int
) -> None:
    """After an even `step`, add both planes to the sums, from `start` to `stop`."""
    zero, length = narrow(pair), pair.shape[1]
    for row in range(0 if step % 2 else len(sums)):
        a, b = weights[row, step], weights[row, step + 1]
        for p in range(start, stop if a or b else start, lanes(zero)):
            value = fma(splat(a, zero), load(pair, p, zero), load(sums, row * length + p, zero))
            store(sums, row * length + p, fma(splat(b, zero), load(pair, length + p, zero), value))


@kernel
def recurrence(
    ticket: np.ndarray,
    tasks: int,
    spans: np.ndarray,
    tiles: int,
    ops: np.ndarray,
    entries: Entries,
    pair: np.ndarray,
    sums: np.ndarray,
    weights: np.ndarray,
    momentum: float,
) -> None:
    """Do as `Backend.recurrence` does, with `entries` that include the gain."""
    member, first, depth = join(ticket), 0, spans.shape[1]
    while first < tasks:
        stop = first + (len(spans) - tiles if first % len(spans) else tiles)
        task = claim(ticket, member, first, stop)
        if task == stop:
            first = stop
            wait(ticket, first)
            continue
        turn, tile = divmod(task, len(spans))
        for j in range(min(depth, weights.shape[1] - turn * depth)):
            step = turn * depth + j
            begin, end, unsummed = spans[tile, j, 0], spans[tile, j, 1], -1
            for number in range(begin, end):
                op = ops[np.uint64(number)]
                _step_line(entries, op, pair, step % 2, momentum)
                unsummed = op[TARGET] + op[START] if unsummed < 0 else unsummed
                if op[TARGET] + op[STOP] - unsummed >= _LEAST_RUN or number == end - 1:
                    _add_up(sums, weights, step, pair, unsummed, op[TARGET] + op[STOP])
                    unsummed = -1
        finish(ticket)
    leave(ticket, member)


@inline
def _is_reached(zones: Zones, zone: np.uint64, occupied: np.ndarray, odd: int) -> bool:
    """Whether a step from plane `odd` may write anything to `zone`, or has to clear it."""
    if occupied[0, zone] | occupied[1, zone]:
        return True
    entry, stop, flags = zones.starts[zone], zones.starts[zone + np.uint64(1)], occupied[odd]
    while entry < stop and not flags[zones.sources[entry]]:
        entry += np.uint64(1)
    return entry < stop


@inline
def _step_zone(matrix: SlicedEllpack, zone: int, old: np.ndarray, new: np.ndarray, by: Any) -> bool:
    """Step one zone, clear it if it is negligible, and return whether it is occupied."""
    gain, momentum, negligible = by
    norms = zero = narrow(old)
    slices = range(ZONE * zone, min(ZONE * (zone + 1), len(matrix.starts) - 1))
    for number in slices:
        own = load(old, GRANULE * number, zero)
        value = fma(splat(momentum, zero), own - load(new, GRANULE * number, zero), own)
        value = fma(splat(gain, zero), row_sums(matrix, number, old, None), value)
        store(new, GRANULE * number, value)
        norms = norms + magnitude(value)
    if total(norms) <= negligible:  # This keeps a NaN, so that the caller gets to see it.
        for number in slices:
            store(new, GRANULE * number, zero)
        return False
    return True


@kernel
def recurrence_by_rows(
    ticket: np.ndarray,
    tasks: int,
    blocks: np.ndarray,
    matrix: SlicedEllpack,
    zones: Zones,
    occupied: np.ndarray,
    pair: np.ndarray,
    sums: np.ndarray,
    weights: np.ndarray,
    scalars: tuple[float, float, float],
) -> None:
    """Do as `Backend.recurrence` does, whose last three arguments are the `scalars`.

    A task is one step of the zones between two `blocks`.
    """
    member, count, rows = join(ticket), len(blocks) - 1, ZONE * GRANULE
    for first in range(0, tasks, count):
        step = first // count
        odd = step % 2
        old, new = pair[odd], pair[1 - odd]
        task = claim(ticket, member, first, first + count)
        while task < first + count:
            zone, stop = blocks[task - first], blocks[task - first + 1]
            while zone < stop:
                start = zone
                while zone < stop and _is_reached(zones, np.uint64(zone), occupied, odd):
                    is_occupied = _step_zone(matrix, zone, old, new, scalars)
                    # The other threads read these flags, and a write would evict their copies.
                    if is_occupied != occupied[1 - odd, zone]:
                        occupied[1 - odd, zone] = is_occupied
                    zone += 1
                if zone > start:
                    _add_up(sums, weights, step, pair, rows * start, min(rows * zone, len(old)))
                zone += 1
            finish(ticket)
            task = claim(ticket, member, first, first + count)
        wait(ticket, first + count)
    leave(ticket, member)
