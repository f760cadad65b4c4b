"""The product with a sparse matrix, a slice at a time."""

from typing import Any

import numpy as np

from ...support.compiler import inline, kernel
from ..program import GRANULE
from .ellpack import SlicedEllpack
from .pool import claim, join, leave
from .simd import add_compensated, fma, following, gather, lane, load, narrow, splat, store


@inline
def _added(
    matrix: SlicedEllpack, word: np.uint64, values: Any, flows: Any, lost: Any, compensated: object
) -> Any:
    """Add to the sums of a slice the product of `values` with the rates that `word` names."""
    rates = load(matrix.rates, GRANULE * np.int64(word >> np.uint64(32)), values)
    if compensated is None:
        return fma(rates, values, flows), lost
    return add_compensated(flows, lost, rates, values)


@inline
def row_sums(matrix: SlicedEllpack, number: int, x: np.ndarray, compensated: object) -> Any:
    """Multiply one slice by `x`."""
    flows = lost = zero = narrow(x)
    granule, stop = matrix.starts[np.uint64(number)], matrix.starts[np.uint64(number + 1)]
    place = matrix.places[np.uint64(number)]
    if place == matrix.places[np.uint64(number + 1)]:
        while granule < stop:
            word, granule = matrix.granules[granule], following(granule)
            values = load(x, np.int64(np.uint32(word)), zero)
            flows, lost = _added(matrix, word, values, flows, lost, compensated)
    while granule < stop:
        word, granule = matrix.granules[granule], following(granule)
        values, place = gather(x, matrix.columns, place), place + GRANULE
        flows, lost = _added(matrix, word, values, flows, lost, compensated)
    return flows if compensated is None else flows + lost


@kernel
def matvec(
    ticket: np.ndarray,
    tasks: int,
    blocks: np.ndarray,
    matrix: SlicedEllpack,
    out: np.ndarray,
    x: np.ndarray,
    rhs: np.ndarray,
    shifts: np.ndarray,
    paired: bool,
    gain: float,
    compensated: bool | None,
) -> None:
    """Apply the matrix. A task is one plane on the slices between two `blocks`."""
    member, zero = join(ticket), narrow(x)
    task = claim(ticket, member, 0, tasks)
    while task < tasks:
        block, plane = divmod(task, len(x))
        shift, imaginary = shifts[plane >> paired], plane & paired
        minus_shift_re = splat(-shift.real, zero)
        shift_im = splat(shift.imag * (1 - 2 * imaginary), zero)
        own, other, target = x[plane], x[plane ^ paired], out[plane]
        # A shared right-hand side is real, so it adds nothing to an imaginary plane.
        driven = len(rhs) > 1 or (len(rhs) == 1 and not imaginary)
        source = rhs[plane if len(rhs) > 1 else 0] if driven else own
        for number in range(blocks[block], blocks[block + 1]):
            row = GRANULE * number
            value = splat(gain, zero) * row_sums(matrix, number, own, compensated)
            if shift != 0:
                cross_term = shift_im * load(other, row, zero)
                value = value + fma(minus_shift_re, load(own, row, zero), cross_term)
            if driven:
                value = value + load(source, row, zero)
            if row + GRANULE <= len(target):
                store(target, row, value)
            else:
                for last in range(row, len(target)):
                    target[last] = lane(value, last - row)
        task = claim(ticket, member, 0, tasks)
    leave(ticket, member)
