"""Dense matrices for small chains: a short step by uniformization, then repeated squaring.

Nothing is subtracted, and each square has its rows scaled back to sum to 1. So every entry keeps
its relative accuracy, however far apart the rates are.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..backends.base import EPSILON
from ..chains import Chain
from ..distributions import Box, Patch, slices
from ..errors import ConvergenceError, ModelError
from ..resources import require_memory
from .base import Method, Point, Task

_JUMPS_PER_STEP = 1 / 2
_TERMS = 16  # The next is below 1e-18.
_SAME = 8 * EPSILON
_NEGLIGIBLE = 1e-150  # Products of smaller entries would be subnormal, and slow.

_Leaps = Iterator[tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Squaring(Method):
    """Reaches each time by the binary digits of its number of steps."""

    name = "squaring"
    smallest_tol = 1e-14

    def advance_on(self, task: Task, chain: Chain, box: Box) -> Iterator[Point]:
        size, start, shape = chain.size, task.start, chain.shape
        needed = 8 * size * (8 * size + 4 * len(task.times))
        require_memory(needed, f"squaring {size:,} states", "use another method")
        origins, destinations, rates = chain.transitions()
        walk = np.zeros((size, size))
        np.add.at(walk.reshape(-1), origins * size + destinations, rates)
        exits = walk.sum(axis=1)
        rate = float(exits.max()) or 1.0
        walk.flat[:: size + 1] = rate - exits
        walk /= rate
        if not math.isfinite(float(task.times[-1]) * rate / _JUMPS_PER_STEP):
            raise ModelError(f"the time {task.times[-1]:g} overflows; give inf for the limit")
        steps, rest = np.divmod((task.times - start.time) * rate, _JUMPS_PER_STEP)
        errors = EPSILON * (4 + np.log2(1 + 16 * steps) * (1 + math.sqrt(size) / 16) / 2)
        if errors[-1] > task.budget:
            raise ConvergenceError(
                f"tol is {task.tol:g}, but round-off leaves {errors[-1]:.0e}; loosen it"
            )
        rewards = np.array([reward[slices(box)].ravel() for reward in task.rewards])
        rewards = rewards.reshape(-1, size).T / rate
        powers = [start.distribution.on_host().within(box).spread(shape).ravel()]
        for _ in range(_TERMS - 1):
            powers.append(powers[-1] @ walk)
        weights, beyond = _poisson(rest)
        rows, earned = weights @ powers, beyond @ (powers @ rewards)
        _take_steps(rows, earned, steps, _doublings(walk, rewards))
        task.tally.ran(self.name)
        rows /= rows.sum(axis=1, keepdims=True)
        for time, row, error, integrals in zip(task.times, rows, errors, earned, strict=True):
            patch = Patch(box, row.reshape(shape))
            yield Point(time, patch, start.error + error, start.integrals + integrals, False)


def _poisson(means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the probability of each count, and of exceeding it, for each of the small `means`."""
    ratios = means[:, None] / np.arange(1, _TERMS + 1)
    weights = np.cumprod(np.hstack([np.exp(-means)[:, None], ratios]), axis=1)
    return weights[:, :-1], np.cumsum(weights[:, :0:-1], axis=1)[:, ::-1]


(_STEP_WEIGHTS,), (_STEP_BEYOND,) = _poisson(np.array([_JUMPS_PER_STEP]))


def _take_steps(rows: np.ndarray, earned: np.ndarray, steps: np.ndarray, leaps: _Leaps) -> None:
    """Carry each of `rows` on by its number of `steps`, which increase, adding to `earned`."""
    for matrix, gains in leaps:
        if _has_mixed(matrix):
            # The first further leap ends in the limit, and each one after it earns the same.
            chosen = np.flatnonzero(steps)
            earned[chosen] += rows[chosen] @ gains + np.outer(steps[chosen] - 1, matrix[0] @ gains)
            rows[chosen] = matrix[0]
            return
        # The last few squares would cost more than the products with rows that they save.
        last = 8 * steps[-1] * math.sqrt(len(steps)) <= len(matrix) or steps[-1] <= 1
        steps, taken = (steps, steps) if last else np.divmod(steps, 2)
        for count in range(int(steps[-1]) if last else 1):
            if len(chosen := (taken > count).nonzero()[0]):
                before = rows[chosen]
                rows[chosen] = before @ matrix
                if gains.size:
                    earned[chosen] += before @ gains
        if last:
            return


def _has_mixed(matrix: np.ndarray) -> bool:
    """Whether all rows are the same, entry by entry, to within round-off."""
    first, peak = matrix[0], matrix[0].argmax()
    if abs(matrix[-1, peak] - first[peak]) > _SAME * first[peak]:
        return False
    return bool((abs(matrix - first) <= _SAME * first).all())


def _doublings(walk: np.ndarray, rewards: np.ndarray) -> _Leaps:
    """Yield the transition matrix over 1, 2, 4, ... steps, and the rewards that those earn."""
    gains, ones = _STEP_BEYOND[-1] * rewards, np.ones(len(walk))
    for weight in _STEP_BEYOND[-2::-1] if rewards.size else ():
        gains = walk @ gains + weight * rewards
    matrix = _polynomial(walk, _STEP_WEIGHTS)
    while True:
        matrix[matrix < _NEGLIGIBLE] = 0
        matrix *= 1 / (matrix @ ones)[:, None]
        yield matrix, gains
        matrix, gains = matrix @ matrix, gains + matrix @ gains if gains.size else gains


def _polynomial(matrix: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Use Horner's rule in the fourth power, which takes 6 products for 16 terms."""
    powers = np.empty((3, *matrix.shape))
    powers[0] = matrix
    for k in (1, 2):
        np.matmul(powers[k - 1], matrix, out=powers[k])
    fourth, total = powers[2] @ matrix, None
    for group in coefficients.reshape(-1, 4)[::-1]:
        part = (group[1:] @ powers.reshape(3, -1)).reshape(matrix.shape)
        part.flat[:: len(matrix) + 1] += group[0]
        total = part if total is None else np.add(total @ fourth, part, out=part)
    assert total is not None
    return total
