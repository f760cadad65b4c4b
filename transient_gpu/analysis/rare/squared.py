"""Scaling and squaring of a small stiff chain, which keeps every probability's relative accuracy.

`methods/squaring.py` cuts off what is small beside 1. Here the step is so short that even a path
with as many jumps as the floor allows is most unlikely to crowd more into one step than the series
has terms. Entries are magnified, so that their products reach down to the smallest double.
"""

import math
from collections.abc import Iterator
from itertools import count

import numpy as np
import scipy.sparse as sp

from ...backends.interface import EPSILON
from ...chains.distributions import Box, Patch
from ...errors import ConvergenceError, ModelError
from ...methods.problem import Problem
from ...methods.resident import on_host
from ..vectors import Vector
from .accuracy import TINY, Mass
from .uniformized import reach

NAME = "squaring"
_STEPS_PER_JUMP = 16
_MOST_STEPS = 1e250  # Each may lose what underflows.
# Magnified entries are dropped below the second number, so no product overflows or is subnormal.
_MAGNIFIED, _NEGLIGIBLE = 2.0**510, 2.0**-511


def squared(problem: Problem, box: Box, values: Vector, mass: Mass, floor: float) -> Iterator[Mass]:
    """Do as `uniformized` does, with work that grows like the logarithm of the time."""
    jumps, size = problem.chain.jump_matrix(), problem.chain.size
    exits = jumps.sum(axis=1)
    rate = 2 * float(exits.max()) or 1.0  # Twice the least, so that the diagonal cancels no digit.
    matrix = sp.csr_array((jumps + sp.diags_array(rate - exits, dtype=float)) / rate)
    if not math.isfinite(4 * _STEPS_PER_JUMP * rate * (last := float(problem.times[-1]))):
        raise ModelError(f"the time {last:g} overflows at these rates; give inf for the limit")
    means = np.maximum(problem.times * rate, TINY)
    most = means + [reach(mean, floor) for mean in means.tolist()]
    step = 2.0 ** math.floor(math.log2((means / most).min() / _STEPS_PER_JUMP))
    if means[-1] > _MOST_STEPS * step:
        raise ConvergenceError(f"the time {last:g} is too long to square; give inf for the limit")
    terms = _terms(float(most[-1]))
    starts = np.tile(on_host(values).ravel(), (len(means), 1))
    rows = _series(matrix.T, starts.T, np.fmod(means, step), terms).T
    square = _series(matrix, _MAGNIFIED * np.eye(size), step, terms)
    span, products = step, terms
    while span <= means[-1]:
        # Rows that sum to 1 keep round-off from doubling with each square.
        square /= square.sum(axis=1, keepdims=True) / _MAGNIFIED
        square[square < _NEGLIGIBLE] = 0
        odd = np.fmod(means, 2 * span) >= span
        rows[odd] = rows[odd] @ square / _MAGNIFIED
        square, span, products = square @ square / _MAGNIFIED, 2 * span, products + 1
    problem.counters.ran(NAME)
    relative = EPSILON * products * (4 + math.sqrt(size))
    for row, mean in zip(rows, means.tolist(), strict=True):
        absolute = floor + 4 * TINY * size * (mean / step + products)
        yield mass.then(Patch(box, row.reshape(values.shape)), relative, absolute, False)


def _terms(jumps: float) -> int:
    """Return a number of jumps that a path of so many `jumps` hardly ever exceeds in one step."""
    allowed = math.log(EPSILON) - math.log(jumps)
    return next(m for m in count(1) if -m * math.log(_STEPS_PER_JUMP) - math.lgamma(m) < allowed)


def _series(
    matrix: sp.csr_array, columns: np.ndarray, means: np.ndarray | float, terms: int
) -> np.ndarray:
    """Multiply `columns` by the Poisson mixture of the first powers of `matrix`, as Horner does."""
    total = columns
    for power in range(terms, 0, -1):
        total = columns + (matrix @ total) * (means / power)
    return total * np.exp(-means)
