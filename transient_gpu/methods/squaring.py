"""Dense matrices for small chains: a short step by uniformization, then repeated squaring.

Nothing is subtracted, and each square has its rows scaled back to sum to 1. So every entry keeps
its relative accuracy, however far apart the rates are.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..chains import Chain
from ..distributions import Box, Patch, slices
from ..errors import ConvergenceError, ModelError
from ..resources import require_memory
from .base import EPSILON, Method, Point, Task

_JUMPS_PER_STEP = 1 / 32
_TERMS = 9  # The next is below 1e-19.
_NEGLIGIBLE = 1e-150  # Products of smaller entries would be subnormal, and slow.


@dataclass(frozen=True)
class Squaring(Method):
    """Reaches each time by the binary digits of its number of steps."""

    name = "squaring"
    smallest_tol = 1e-14

    def advance_on(self, task: Task, chain: Chain, box: Box) -> Iterator[Point]:
        size, start, shape = chain.size, task.start, chain.shape
        needed = 8 * size * (5 * size + 4 * len(task.times))
        require_memory(needed, f"squaring {size:,} states", "use another method")
        origins, destinations, rates = chain.transitions()
        walk = np.bincount(origins * size + destinations, rates, size**2).reshape(size, size)
        exits = walk.sum(axis=1)
        rate = float(exits.max()) or 1.0
        walk = (walk + np.diag(rate - exits)) / rate
        if not math.isfinite(float(task.times[-1]) * rate / _JUMPS_PER_STEP):
            raise ModelError(f"the time {task.times[-1]:g} overflows; give inf for the limit")
        steps, rest = np.divmod((task.times - start.time) * rate, _JUMPS_PER_STEP)
        errors = EPSILON * (4 + np.log2(1 + steps) * (1 + math.sqrt(size) / 16) / 2)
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
        for matrix, gains in _doublings(walk, rewards):
            steps, odd = np.divmod(steps, 2)
            if len(chosen := np.flatnonzero(odd)):
                earned[chosen] += rows[chosen] @ gains
                rows[chosen] = rows[chosen] @ matrix
            if not steps[-1]:
                break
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


def _doublings(walk: np.ndarray, rewards: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the transition matrix over 1, 2, 4, ... steps, and the rewards that those earn."""
    (weights,), (beyond,) = _poisson(np.array([_JUMPS_PER_STEP]))
    gains = beyond[-1] * rewards
    for weight in beyond[-2::-1]:
        gains = walk @ gains + weight * rewards
    # Horner's rule in the cube takes half the products.
    square = walk @ walk
    cube, matrix = square @ walk, None
    for constant, linear, quadratic in weights.reshape(-1, 3)[::-1]:
        part = linear * walk + quadratic * square
        part.flat[:: len(walk) + 1] += constant
        matrix = part if matrix is None else matrix @ cube + part
    assert matrix is not None
    while True:
        matrix[matrix < _NEGLIGIBLE] = 0
        matrix /= matrix.sum(axis=1, keepdims=True)
        yield matrix, gains
        matrix, gains = matrix @ matrix, gains + matrix @ gains
