"""The product with a sparse matrix.

Rows are short, so they are taken a granule at a time, one in each lane of a pack. The entries of
such a *slice* are stored interleaved, and its shorter rows are padded with zeros.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...compiler import inline, kernel
from ...distinct import distinct_rows
from ..program import GRANULE
from .loading import aligned_copy
from .simd import (
    add_carefully,
    fma,
    following,
    gather,
    lane,
    load,
    narrow,
    splat,
    store,
)
from .team import claim, join, leave


class Slices(NamedTuple):
    """Slice s is the granules from ``starts[s]`` to ``starts[s + 1]``.

    Each has its own `columns`, and `which` granule of the shared `rates` it takes.
    """

    starts: np.ndarray
    columns: np.ndarray
    which: np.ndarray
    rates: np.ndarray


def sliced(matrix: sp.csr_array) -> Slices:
    """Rearrange `matrix` into slices."""
    lengths, rows = np.diff(matrix.indptr), np.arange(matrix.shape[0])
    starts = np.append(0, np.cumsum(np.maximum.reduceat(lengths, rows[::GRANULE]), dtype=int))
    firsts = GRANULE * (starts[rows // GRANULE] - matrix.indptr[:-1]) + rows % GRANULE
    places = firsts.repeat(lengths) + np.arange(0, GRANULE * matrix.nnz, GRANULE)
    columns = np.zeros(GRANULE * starts[-1], np.uint32)
    rates = np.zeros(len(columns))
    columns[places], rates[places] = matrix.indices, matrix.data
    examples, which = distinct_rows(rates.reshape(-1, GRANULE))
    shared = aligned_copy(rates.reshape(-1, GRANULE)[examples], float)
    return Slices(starts.astype(np.uint64), columns, which.astype(np.uint32), shared)


@inline
def row_sums(matrix: Slices, number: int, x: np.ndarray, careful: object) -> Any:
    """Multiply one slice by `x`."""
    flows = lost = zero = narrow(x)
    granule, stop = matrix.starts[np.uint64(number)], matrix.starts[np.uint64(number + 1)]
    while granule < stop:
        rates = load(matrix.rates, GRANULE * np.int64(matrix.which[granule]), zero)
        values = gather(x, matrix.columns, GRANULE * np.int64(granule))
        if careful is None:
            flows = fma(rates, values, flows)
        else:
            flows, lost = add_carefully(flows, lost, rates * values)
        granule = following(granule)
    return flows + lost


@kernel
def product(
    ticket: np.ndarray,
    tasks: int,
    blocks: np.ndarray,
    matrix: Slices,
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
        along, across = splat(-shift.real, zero), splat(shift.imag * (1 - 2 * imaginary), zero)
        own, other, target = x[plane], x[plane ^ paired], out[plane]
        driven = len(rhs) > 1 or (len(rhs) == 1 and not imaginary)
        source = rhs[plane if len(rhs) > 1 else 0] if driven else own
        for number in range(blocks[block], blocks[block + 1]):
            row = GRANULE * number
            value = splat(gain, zero) * row_sums(matrix, number, own, compensated)
            if shift != 0:
                value = value + fma(along, load(own, row, zero), across * load(other, row, zero))
            if driven:
                value = value + load(source, row, zero)
            if row + GRANULE <= len(target):
                store(target, row, value)
            else:
                for last in range(row, len(target)):
                    target[last] = lane(value, last - row)
        task = claim(ticket, member, 0, tasks)
    leave(ticket, member)
