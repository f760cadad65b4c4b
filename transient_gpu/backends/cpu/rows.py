"""The product with a matrix in compressed sparse rows."""

import numpy as np

from ...jit import inline, kernel
from .simd import flush_subnormals, following, restore_subnormals
from .team import claim, finish


@inline
def _row_sum(
    entry: int, stop: int, columns: np.ndarray, rates: np.ndarray, x: np.ndarray, careful: object
) -> float:
    flows = lost = 0.0
    while entry < stop:
        flow = rates[entry] * x[columns[entry]]
        rounded = flows + flow
        if careful is not None:
            taken = rounded - flows
            lost += (flows - (rounded - taken)) + (flow - taken)
        flows, entry = rounded, following(entry)
    return flows if careful is None else flows + lost


@kernel
def product(
    ticket: np.ndarray,
    tasks: int,
    blocks: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    rates: np.ndarray,
    out: np.ndarray,
    x: np.ndarray,
    rhs: np.ndarray,
    shifts: np.ndarray,
    paired: bool,
    gain: float,
    compensated: bool | None,
) -> None:
    """Apply the matrix. A task is one plane on the rows between two `blocks`."""
    mode = flush_subnormals()
    task = claim(ticket)
    while task < tasks:
        block, plane = divmod(task, len(x))
        shift, imaginary = shifts[plane >> paired], plane & paired
        along, across = shift.real, shift.imag * (2 * imaginary - 1)
        own, other, target = x[plane], x[plane ^ paired], out[plane]
        driven = len(rhs) > 1 or (len(rhs) == 1 and not imaginary)
        source = rhs[plane if len(rhs) > 1 else 0] if driven else own
        for row in range(np.uint64(blocks[block]), np.uint64(blocks[block + 1])):
            stop = starts[row + np.uint64(1)]
            value = gain * _row_sum(starts[row], stop, columns, rates, own, compensated)
            if shift != 0:
                value -= along * own[row] + across * other[row]
            target[row] = value + source[row] if driven else value
        task = finish(ticket)
    restore_subnormals(mode)
