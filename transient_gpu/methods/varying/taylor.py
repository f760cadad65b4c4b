"""Uniformization for rates that are polynomials in time, on a chain that is not stiff.

On a step of length h, with τ from 0 to 1 and N = qh, let Q(τ) = Σ Qⱼ τʲ. The Taylor series of
exp(Nτ) p(τ) then gives::

    p(τ) = Σ exp(-Nτ) (Nτ)ᵏ / k! x[k]
    x[k + 1] = x[k] + Σⱼ k (k - 1) ... (k - j + 1) / Nʲ Qⱼᵀ x[k - j] / q

With constant rates that is plain uniformization. The error is at most the integral of the defect,
which has three parts: the rates' distance from their polynomials, the Poisson tail, and round-off.
The x[k] are no distributions, so the last two are scaled by their measured norms. Backwards, Q
takes the place of its transpose, and a source r adds r / q to each step.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from ...backends.interface import EPSILON
from ...chains.distributions import Patch, slices
from ..uniformization.mixture import poisson_weights
from .generator import VaryingGenerator
from .series import Diagonals, summed
from .stepper import Stepper

# Each power costs a pass over the states, and short steps waste their Poisson tails. So steps grow
# while they need at most the first number of powers, up to so many jumps.
_USUAL_POWERS, _MOST_POWERS, _MOST_JUMPS = 8, 12, 2000
_FIRST_JUMPS = 50
_NOTHING = 1e-180  # The loop keeps every state just above 0, even one that cannot be reached.
_FIT_SHARE, _TAIL_SHARE = 0.3, 0.01  # Of a step's allowance.
# The coefficients are sampled at Chebyshev's points, twice as many as powers are ever kept.
_POINTS = chebyshev.chebpts1(2 * _MOST_POWERS)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, len(_POINTS) - 1))


def _shifted_polynomials() -> np.ndarray:
    """Return Chebyshev's polynomials on [0, 1] in columns, by powers."""
    columns = np.zeros((_MOST_POWERS + 1, _MOST_POWERS + 1))
    columns[0, 0], columns[:2, 1] = 1, (-1, 2)
    for k in range(2, _MOST_POWERS):
        columns[:, k] = (
            4 * np.roll(columns[:, k - 1], 1) - 2 * columns[:, k - 1] - columns[:, k - 2]
        )
    return columns[:-1, :-1]


_TO_POWERS = _shifted_polynomials()


class Taylor(Stepper):
    """Steps from `start` on the host, for fixed `rewards` and coefficients of the time alone."""

    name, is_dense = "taylor", False

    def __init__(self, generator: VaryingGenerator, start: Patch, rewards: Sequence[Any]) -> None:
        self.generator, self.start, backward = generator, start, generator.space.is_backward
        self.terms = Diagonals.of([term.chain for term in generator.chain.terms], backward)
        self.largest_exits = self.terms.exits.max(axis=1)
        self.rewards, self.source = [reward[slices(start.box)] for reward in rewards], np.zeros(0)
        if backward and rewards:
            self.source = self.rewards.pop().ravel()

    def first_step(self, rate: float) -> float:
        return _FIRST_JUMPS / rate

    def attempt(self, time: float, step: float, allowance: float) -> float:
        powers, misfit = self._polynomials(time, step, _FIT_SHARE * allowance)
        # The recurrence is stable only if q covers the rates at every complex |τ| ≤ 1.
        self.jumps = jumps = max(
            step * float((abs(powers).sum(axis=1) @ self.terms.exits).max()), 1
        )
        self.powers, self.step = powers.shape[1], step
        if misfit > allowance or jumps > 2 * _MOST_JUMPS:
            return math.inf
        tails = 4 + math.sqrt(jumps)  # The terms beyond the last also draw on those before it.
        rows, tail = 1 + bool(self.rewards), _TAIL_SHARE * allowance / tails
        weights, missed = poisson_weights(np.array([jumps]), rows, tail)
        start = self.start.values.ravel()
        gain = step / jumps
        self.sums, norm = summed(
            self.terms, gain * powers, jumps, start, gain * self.source, weights
        )
        self.sums[abs(self.sums) < _NOTHING] = 0
        self.rounding = 2 * EPSILON * weights.shape[1]
        return misfit + norm * (tails * missed + self.rounding / 2)

    def _polynomials(self, time: float, step: float, tol: float) -> tuple[np.ndarray, float]:
        """Return each coefficient in a row, by powers of τ, and the error that this causes."""
        samples = np.hstack(self.generator.coefficients(time + step * (_POINTS + 1) / 2))
        series = _TO_SERIES @ (samples - samples[0])  # This keeps a constant exact.
        series[0] += samples[0]
        # A rate that is off by δ moves 2δ of probability in a unit of time, at most.
        misfits = 2 * step * (abs(series) @ self.largest_exits)[::-1].cumsum()[::-1]
        count = int(np.clip((misfits > tol).sum(), 1, _MOST_POWERS))
        return (_TO_POWERS[:count, :count] @ series[:count]).T, float(misfits[count])

    def growth(self, slack: float) -> float:
        by_powers = (
            2.0 if self.powers < _USUAL_POWERS else 1.2 if self.powers < _MOST_POWERS else 0.9
        )
        return min(by_powers if slack >= 1 else 0.5, _MOST_JUMPS / self.jumps)

    def distribution(self, share: float) -> Patch:
        return (
            Patch(self.start.box, self.sums[0].reshape(self.start.values.shape))
            if share
            else self.start
        )

    def earned(self, share: float) -> np.ndarray:
        return self.step * np.array([np.vdot(reward, self.sums[1]) for reward in self.rewards])

    def accept(self) -> None:
        self.start = self.distribution(1.0)
