"""The long-run limit of values, from every start: that of ``shift (shift I - Q)⁻¹ v``.

The elimination is that of `long_run.py`, solved transposed. The iteration repeats
``Z = shift (shift I - Q)⁻¹`` as `resolvent.py` does, but needs no probe for slow modes. Z averages,
and leaves the limit as it is. So in a closed class the limit lies between the least and the largest
value there. Any other state adds the chance of not having reached a closed class, which is what Z
makes of their indicator.
"""

import math
from typing import ClassVar

import numpy as np

from ...backends import Array
from ...backends.interface import EPSILON
from ...chains.classes import TRANSIENT
from ...chains.distributions import Patch
from ...linalg.wide import as_doubles
from ..integrator import ScaledProblem
from ..long_run import VANISHING, Limit, affordable_plan, totals
from ..method import Method
from ..problem import Problem, Snapshot
from ..resolvent import LEAST_CONTRACTION, MOST_ROUNDS, Iteration, Resolvent


class _Averaging(Iteration):
    def settle(self, shift: float, classes: np.ndarray | None) -> float:
        numbers = np.zeros(self.operator.shape, int) if classes is None else classes
        closed, unsettled = numbers != TRANSIENT, 0.0
        if not closed.all():
            self.backend.upload(self.limit[0], self.operator.layout.pack(1.0 * ~closed))
            unsettled, fewest = self._repeat(shift, None, 1)
        else:
            fewest = 1
        if math.isinf(unsettled):
            return math.inf
        self.backend.copy(self.limit, self.scaled.start)
        # A path that has not settled may be wrong by the whole range of the values, which is 2.
        return 2 * unsettled + self._repeat(shift, numbers, fewest)[0]

    def _repeat(self, shift: float, classes: np.ndarray | None, fewest: int) -> tuple[float, int]:
        """Apply Z at least `fewest` times, until the vector is level on `classes`, or else is 0.

        Returns the error, which is inf on failure, and the number of rounds.
        """
        error, left = 0.0, math.inf
        for rounds in range(1, MOST_ROUNDS + 1):
            solved = self._solve(self.limit, shift, self.tol / 4, rounds > 1, False).error
            error += solved
            if not error < self.scaled.tol / 4:
                break
            self.backend.copy(self.limit, self.new, shift)
            before, left = left, self._unevenness(self.limit, classes)
            if left <= self.tol + 2 * solved:
                if rounds >= fewest:
                    return error + left, rounds
            elif left > before / LEAST_CONTRACTION:
                break
        return math.inf, 0

    def _unevenness(self, vector: Array, classes: np.ndarray | None) -> float:
        """Return the widest range of the values in any class, or with none their largest size."""
        if classes is None:
            return float(self.operator.norms(vector)[0])
        closed = classes != TRANSIENT
        values, numbers = self.operator.on_host(vector)[closed], classes[closed]
        lows, highs = np.full((2, numbers.max() + 1), [[math.inf], [-math.inf]])
        np.minimum.at(lows, numbers, values)
        np.maximum.at(highs, numbers, values)
        return float((highs - lows).max())


class _Resolvent(Resolvent):
    def iteration(self, scaled: ScaledProblem) -> Iteration:
        return _Averaging(scaled)


class LimitValues(Limit):
    """Does as `Limit` does, backwards. The error of any totals is relative to the largest."""

    iteration: ClassVar[Method] = _Resolvent()

    def eliminated(self, problem: Problem) -> Snapshot:
        start, plan = problem.start, affordable_plan(problem)
        values = start.distribution.on_host().values.ravel()[plan.order]
        factors = plan.without_subtraction(1.0, VANISHING)
        # Gains and losses are solved for apart, so that neither solve subtracts.
        (gains, up), (losses, down) = (
            factors.solve_wide(np.maximum(sign * values, 0), transposed=True) for sign in (1, -1)
        )
        exponents = np.maximum(up, down)
        gains, losses = as_doubles(gains, up - exponents), as_doubles(losses, down - exponents)
        place, earned = plan.order.argsort(), start.integrals
        limit = as_doubles(gains - losses, exponents + VANISHING)[place]
        # Each pivot on a state's way to the root of the elimination tree rounds its value once.
        error = EPSILON * (4 + math.log2(len(limit)) + math.sqrt(len(limit)))
        if problem.integrates:
            earned = totals(gains - losses, gains + losses, exponents)[place] / plan.scale
            finite = np.isfinite(earned)
            gross = as_doubles(gains + losses, exponents)[place][finite].max(initial=0) / plan.scale
            error *= gross / (abs(earned[finite]).max(initial=0) or gross) if gross else 1
        problem.require_budget(error, "the long-run limit")
        problem.counters.ran(self.name)
        problem.counters.solved(1, 1)
        patch = Patch.whole(limit.reshape(problem.chain.shape))
        return Snapshot(math.inf, patch, start.error + error, earned, False)
