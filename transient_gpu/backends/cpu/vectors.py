"""Kernels on whole vectors.

A task is one chunk of positions. Reductions leave one partial result per chunk, to be added in
order, so that they do not depend on the threads.
"""

from typing import Any

import numpy as np

from ...support.compiler import inline, kernel
from ..interface import NORM, SQUARES, SUM
from .pool import claim, join, leave
from .simd import fma, full, half, lane, lanes, larger, load, magnitude, narrow, splat, store, total

#: Positions per task. A few dozen vectors' chunks fit in the second-level cache together.
CHUNK = 2048


@inline
def _chunk(task: int, vectors: np.ndarray) -> tuple[int, int]:
    return task * CHUNK, min((task + 1) * CHUNK, vectors.shape[1])


@inline
def _used(weights: np.ndarray) -> tuple[int, int]:
    """Return the span outside which the weights are zero."""
    first, last = 0, len(weights)
    while first < last and weights[first] == 0:
        first += 1
    while first < last and weights[last - 1] == 0:
        last -= 1
    return first, last


@inline
def _weighted(mix: Any, p: int, start: Any) -> Any:
    weights, (first, last), vectors = mix
    for i in range(first, last):
        weight = weights[np.uint64(i)]
        if weight != 0:
            start = fma(splat(weight, start), load(vectors, i * vectors.shape[1] + p, start), start)
    return start


@inline
def _update(mix: Any, out: np.ndarray, keep: float, p: int, zero: Any) -> None:
    kept = load(out, p, zero) * splat(keep, zero) if keep != 0 else zero
    store(out, p, _weighted(mix, p, kept))


@kernel
def lincomb(
    ticket: np.ndarray,
    tasks: int,
    out: np.ndarray,
    weights: np.ndarray,
    vectors: np.ndarray,
    keep: float,
) -> None:
    """Set ``out = keep * out + weights @ vectors``."""
    member, wide = join(ticket), full(weights, None)
    task = claim(ticket, member, 0, tasks)
    while task < tasks:
        for row in range(len(weights)):
            mix = weights[row], _used(weights[row]), vectors
            p, stop = _chunk(task, vectors)
            while p + lanes(wide) <= stop:
                _update(mix, out[row], keep, p, wide)
                p += lanes(wide)
            while p < stop:
                _update(mix, out[row], keep, p, narrow(weights))
                p += lanes(narrow(weights))
        task = claim(ticket, member, 0, tasks)
    leave(ticket, member)


@inline
def _add_up(out: np.ndarray, partial: np.ndarray) -> None:
    for k in range(len(out)):
        out[k] = 0
    for shares in partial:
        for k in range(len(out)):
            out[k] += shares[k]


@inline
def _measure(mix: Any, measures: np.ndarray, p: int, stop: int, zero: Any, maximum: bool) -> int:
    sums = sizes = squares = zero
    while p + lanes(zero) <= stop:
        value = _weighted(mix, p, zero)
        sums, squares = sums + value, fma(value, value, squares)
        sizes = larger(magnitude(value), sizes) if maximum else sizes + magnitude(value)
        p += lanes(zero)
    measures[SUM] += total(sums)
    measures[SQUARES] += total(squares)
    if maximum:
        for k in range(lanes(zero)):
            measures[NORM] = max(measures[NORM], lane(sizes, k))
    else:
        measures[NORM] += total(sizes)
    return p


@inline
def _take_largest(out: np.ndarray, partial: np.ndarray) -> None:
    """Replace each sum of the chunks' norms by the largest of them."""
    for first in range(0, len(out), 3):
        largest = 0.0
        for shares in partial:
            largest = max(largest, shares[first + NORM])
        # A comparison passes over what is not a number, but the sum has kept it.
        out[first + NORM] = largest + 0 * out[first + SUM]


@kernel
def measure(
    ticket: np.ndarray,
    tasks: int,
    out: np.ndarray,
    partial: np.ndarray,
    weights: np.ndarray,
    vectors: np.ndarray,
    maximum: bool,
) -> None:
    """Write the measures of ``weights @ vectors``, by way of each chunk's share."""
    member = join(ticket)
    task = claim(ticket, member, 0, tasks)
    while task < tasks:
        start, stop = _chunk(task, vectors)
        for row in range(len(weights)):
            mix = weights[row], _used(weights[row]), vectors
            shares = partial[task, 3 * row :]
            p = _measure(mix, shares, start, stop, half(full(weights, None)), maximum)
            _measure(mix, shares, p, stop, narrow(weights), maximum)
        task = claim(ticket, member, 0, tasks)
    if leave(ticket, member):
        _add_up(out, partial)
        if maximum:
            _take_largest(out, partial)


@kernel
def dots(
    ticket: np.ndarray,
    tasks: int,
    out: np.ndarray,
    partial: np.ndarray,
    vectors: np.ndarray,
    vector: np.ndarray,
) -> None:
    """Write ``vectors @ vector``, by way of each chunk's share."""
    member = join(ticket)
    task = claim(ticket, member, 0, tasks)
    while task < tasks:
        for row in range(len(vectors)):
            p, stop = _chunk(task, vectors)
            sums, rest = half(full(partial, None)), narrow(partial)
            while p + lanes(sums) <= stop:
                sums = fma(load(vectors[row], p, sums), load(vector, p, sums), sums)
                p += lanes(sums)
            if p < stop:
                rest = load(vectors[row], p, rest) * load(vector, p, rest)
            partial[task, row] = total(sums) + total(rest)
        task = claim(ticket, member, 0, tasks)
    if leave(ticket, member):
        _add_up(out, partial)
