"""Dense matrices for small chains: a short step by uniformization, then repeated squaring.

With ``P = I + Q / q`` and a step h of half a jump, ``exp(Qh)`` is a Poisson mixture of the first
few powers of P. Squaring gives ``exp(2Qh)``, ``exp(4Qh)`` and so on, and the binary digits of
``t / h`` say which of them carry the start to time t. The work grows with the logarithm of qt.

This is scaling and squaring, arranged for a stochastic matrix. Once P is formed nothing is
subtracted, and every other square has its rows scaled back to sum to 1. So each entry keeps its
relative accuracy, however far apart the rates are.

References
----------
`scipy.linalg.expm` is the general method, with a Padé approximant for the short step.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import cycle, pairwise, repeat

import numpy as np

from ..backends.interface import EPSILON
from ..chains import Chain
from ..chains.distributions import Box, Patch, slices
from ..errors import ModelError
from ..support.resources import require_memory
from .method import Method
from .problem import Problem, Snapshot
from .resident import integrated, on_host
from .splitting import warn_if_insisted

_JUMPS_PER_STEP = 1 / 2  # A shorter step takes more squares, and a longer one more terms.
_TERMS = 16  # Of the Poisson mixture. The next is below 1e-18.
_SAME = 8 * EPSILON  # Entries that differ by less than this share count as equal.
# The memory at its peak: so many square matrices, and so many rows for each output time.
_MATRICES, _ROWS_PER_TIME = 11, 6
# Stepping n rows together costs about n to this power times as much as stepping one.
_BATCH_POWER = 0.75
_ROWS_PER_SQUARE = 32  # About how many products with one row cost as much as a square.
_NEGLIGIBLE = 1e-150  # Products of smaller entries would be subnormal, and slow.

#: The transition matrices over 1, 2, 4, ... steps, each with the rewards earned from each state.
_Doublings = Iterator[tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Squaring(Method):
    """Reaches each time by the binary digits of its number of steps."""

    name = "squaring"
    smallest_tol = 1e-14

    def advance_on(self, problem: Problem, chain: Chain, box: Box) -> Iterator[Snapshot]:
        size, start, shape = chain.size, problem.start, chain.shape
        needed = 8 * size * (_MATRICES * size + _ROWS_PER_TIME * len(problem.times))
        warn_if_insisted(problem, chain, self.name)
        require_memory(needed, f"squaring {size:,} states", "use another method")
        origins, destinations, rates = chain.transitions()
        jump_matrix = np.zeros((size, size))
        np.add.at(jump_matrix.reshape(-1), origins * size + destinations, rates)
        exits = jump_matrix.sum(axis=1)
        rate = float(exits.max()) or 1.0
        jump_matrix.flat[:: size + 1] = rate - exits
        jump_matrix /= rate
        if not math.isfinite(float(problem.times[-1]) * rate / _JUMPS_PER_STEP):
            raise ModelError(f"the time {problem.times[-1]:g} overflows; give inf for the limit")
        steps, rest = np.divmod((problem.times - start.time) * rate, _JUMPS_PER_STEP)
        errors = _rounding(steps, size)
        # What is dropped as negligible is dropped at every step, and a long time may add it up.
        negligible = _NEGLIGIBLE if steps[-1] * size < EPSILON**2 / _NEGLIGIBLE else math.ulp(0)
        errors += steps * negligible * size
        problem.require_budget(errors[-1], "squaring")
        first = start.distribution.on_host().within(box).spread(shape).ravel()
        backward, (weights, beyond) = problem.space.is_backward, _poisson(rest)
        rewards = (
            [first] * problem.integrates if backward else [r[slices(box)] for r in problem.rewards]
        )
        per_jump = np.array([reward.ravel() for reward in rewards]).reshape(-1, size).T / rate
        powers = _orbit(first, jump_matrix.T if backward else jump_matrix, _TERMS - 1)
        rows, doublings = weights @ powers, _doublings(jump_matrix, per_jump, negligible)
        problem.counters.ran(self.name)
        if backward:
            earned = beyond @ powers[:, : size * problem.integrates] / rate
            _take_steps_back(rows, earned, steps, doublings)
        else:
            earned = beyond @ (powers @ per_jump)
            _take_steps(rows, earned, steps, doublings)
            totals = rows.sum(axis=1, keepdims=True)
            worst = totals.flat[abs(totals - 1).argmax()]
            self.require_mass(worst, 0, problem.spent + 4 * errors[-1], size)
            rows /= totals
        patches = (Patch(box, row.reshape(shape)) for row in rows)
        errors, earned = start.error + errors, on_host(integrated(start.integrals)).ravel() + earned
        yield from map(Snapshot, problem.times, patches, errors, earned, repeat(False))


def _rounding(steps: np.ndarray, size: int) -> np.ndarray:
    """Estimate the L1 round-off after so many `steps` on `size` states.

    There are a few roundings in any case. Each product adds half of one, and more for long rows.
    """
    products = 4 + np.log2(1 / 16 + steps)  # This is 0 if there is no whole step.
    return EPSILON * (4 + products * (1 + math.sqrt(size) / 16) / 2)


def _poisson(means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the probability of each count, and of exceeding it, for each of the small `means`."""
    ratios = means[:, None] / np.arange(1, _TERMS + 1)
    weights = np.concatenate([np.exp(-means)[:, None], ratios], axis=1).cumprod(axis=1)
    return weights[:, :-1], weights[:, :0:-1].cumsum(axis=1)[:, ::-1]


(_STEP_WEIGHTS,), (_STEP_BEYOND,) = _poisson(np.array([_JUMPS_PER_STEP]))


def _orbit(start: np.ndarray, matrix: np.ndarray, steps: int) -> np.ndarray:
    """Return `start`, and where it is after each of so many `steps`."""
    orbit = np.empty((steps + 1, *start.shape))
    orbit[0] = start
    for before, after in pairwise(orbit):
        before.dot(matrix, after)
    return orbit


def _few(rows: np.ndarray) -> float:
    """Return how many steps are cheaper to take one by one than another square would be."""
    return max(min(_ROWS_PER_SQUARE, rows.shape[1] / 2) / len(rows) ** _BATCH_POWER, 1)


def _take_steps(
    rows: np.ndarray, earned: np.ndarray, steps: np.ndarray, doublings: _Doublings
) -> None:
    """Carry each of `rows` on by its number of `steps`, which increase, adding to `earned`."""
    few = _few(rows)
    for matrix, gains in doublings:
        if _has_mixed(matrix):
            # One more product gives the limit, and each step after that earns the same.
            going = steps.searchsorted(1)
            earned[going:] += rows[going:] @ gains + (steps[going:, None] - 1) * (matrix[0] @ gains)
            rows[going:] = matrix[0]
            return
        if steps[-1] <= few:
            orbits = _orbit(rows, matrix, int(steps[-1]))
            if gains.size:
                passed = np.arange(len(orbits))[:, None, None] < steps[:, None]
                earned += (orbits @ gains).sum(axis=0, where=passed)
            rows[:] = orbits[steps.astype(int), np.arange(len(rows))]
            return
        steps, odd = np.divmod(steps, 2)
        if len(chosen := odd.nonzero()[0]):
            before = rows.take(chosen, axis=0)
            rows[chosen] = before.dot(matrix)
            if gains.size:
                earned[chosen] += before.dot(gains)


def _take_steps_back(
    rows: np.ndarray, earned: np.ndarray, steps: np.ndarray, doublings: _Doublings
) -> None:
    """Do as `_take_steps` does for values, each of whose steps comes before those so far."""
    for matrix, gains in doublings:
        if _has_mixed(matrix):
            # After one step the start is forgotten, and each further step earns the same.
            if gains.size:
                earned += np.maximum(steps - 1, 0)[:, None] * (matrix[0] @ gains)
            steps = np.minimum(steps, 1)
        if steps[-1] <= _few(rows):
            turns, steps = [steps > turn for turn in range(int(steps[-1]))], 0 * steps
        else:
            turns, steps = [steps % 2 == 1], steps // 2
        for chosen in turns:
            rows[chosen] = rows[chosen] @ matrix.T
            if gains.size:
                earned[chosen] = earned[chosen] @ matrix.T + gains.T
        if not steps[-1]:
            return


def _has_mixed(matrix: np.ndarray) -> bool:
    """Whether all rows are the same, entry by entry, to within round-off."""
    first = matrix[0]
    peak = first.argmax()
    if abs(matrix.item(-1, peak) - first[peak]) > _SAME * first[peak]:
        return False
    return bool((abs(matrix - first) <= _SAME * first).all())


def _doublings(jump_matrix: np.ndarray, rewards: np.ndarray, negligible: float) -> _Doublings:
    """Yield the transition matrix over 1, 2, 4, ... steps, and the rewards that those earn."""
    gains, ones = _STEP_BEYOND[-1] * rewards, np.ones(len(jump_matrix))
    for weight in _STEP_BEYOND[-2::-1] if rewards.size else ():
        gains = jump_matrix @ gains + weight * rewards
    matrix = _polynomial(jump_matrix, _STEP_WEIGHTS)
    for rescale in cycle([True, False]):
        matrix[matrix < negligible] = 0
        if rescale:
            matrix *= np.reciprocal(matrix.dot(ones))[:, None]
        yield matrix, gains
        matrix, gains = matrix.dot(matrix), gains + matrix @ gains if gains.size else gains


def _polynomial(matrix: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Use Horner's rule in the fourth power, which takes 6 products for 16 terms."""
    size, groups = len(matrix), coefficients.reshape(-1, 4)
    powers, parts = np.empty((2, 4, size, size))
    powers[0] = matrix
    for before, after in pairwise(powers):
        before.dot(matrix, after)
    flat = groups[:, 1:].dot(powers[:3].reshape(3, -1), parts.reshape(4, -1))
    flat[:, :: size + 1] += groups[:, :1]
    for higher, lower in pairwise(parts[::-1]):
        lower += higher.dot(powers[3], powers[0])
    return parts[0].copy()
