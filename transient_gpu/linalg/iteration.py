"""Repeats a cycle on a batch of shifted systems, in lock-step, under an exact residual.

Every system gets the same linear iteration and the same count. Its error is then a smooth
function of the shift, and largely cancels in the sums that the caller forms.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..backends import Array
from ..backends.base import Cycle
from .anderson import DEPTH, Anderson
from .monitor import Monitor
from .operator import Operator
from .solver import Goal, Outcome, ShiftedSolver

_EPSILON = float(np.finfo(float).eps)
# A cycle in single precision misjudges the slowest modes by about 1e-7 / |shift|.
_SINGLE_PRECISION_SHIFTS = (2e-6, 1e6)
_SLOW = 0.3  # Acceleration adds half to an iteration's cost, and pays from about this factor.


@dataclass(frozen=True)
class Settings:
    """How a cycle is repeated.

    Attributes
    ----------
    tol : float or None
        The relative residual that each system must reach.
    limit : int
        The most iterations.
    trusted : bool
        Whether the cycle reduces every error, so that a small correction means a small error.
    accelerate : bool
        Whether to turn to Anderson acceleration once convergence is slow.
    """

    tol: float | None
    limit: int
    trusted: bool
    accelerate: bool


class CycleIteration(ShiftedSolver, ABC):
    """The iteration, for batches of up to `planes` planes. Subclasses say what the cycle is."""

    def __init__(self, operator: Operator, settings: Settings, planes: int) -> None:
        self.operator, self.backend, self.settings = operator, operator.backend, settings
        self.dtype: type | None = None
        self.slow = self.needs_care = False
        self.monitor = Monitor(self.backend, planes, DEPTH)

    @abstractmethod
    def load(self, dtype: type) -> tuple[Cycle, Array, Array]:
        """Return a cycle in the given precision, the planes that it reads, and those it writes."""

    @abstractmethod
    def inverses(self, shifts: np.ndarray) -> np.ndarray:
        """Return what the cycle's `tune` needs beside the shifts."""

    def solve(
        self, x: Array, shifts: np.ndarray, rhs: Array, goal: Goal | None, guessed: bool = False
    ) -> Outcome:
        low, high = _SINGLE_PRECISION_SHIFTS
        sizes = abs(shifts)
        single = not self.needs_care and low <= sizes.min() and sizes.max() <= high
        careful = self.needs_care or self._rounding(shifts, goal) > 0.01 * (goal.tol if goal else 1)
        outcome = self._iterate(x, shifts, rhs, goal, guessed, single, careful)
        if not outcome.converged and self.monitor.stalled_on_rounding and (single or not careful):
            self.needs_care = True
            again = self._iterate(x, shifts, rhs, goal, True, single=False, careful=True)
            outcome = again._replace(iterations=outcome.iterations + again.iterations)
        return outcome

    def _rounding(self, shifts: np.ndarray, goal: Goal | None) -> float:
        """Estimate the error that a plainly rounded residual leaves in the goal's sums."""
        smallest = abs(shifts).min()
        gain = abs(goal.weights).sum(axis=1).max() / smallest if goal else 1
        return _EPSILON / smallest * (math.sqrt(gain) + gain / math.sqrt(self.operator.size))

    def _prepare(self, shifts: np.ndarray, dtype: type) -> None:
        if dtype is not self.dtype:
            self.cycle = self.residual = self.correction = self.anderson = None  # Free them first.
            self.cycle, self.residual, self.correction = self.load(dtype)
            if self.settings.accelerate:
                self.anderson = Anderson(self.backend, self.correction.size, dtype)
            self.dtype, self.shifts = dtype, np.zeros(0)
        if not np.array_equal(shifts, self.shifts):
            self.cycle.tune(shifts, self.inverses(shifts))
            self.shifts = shifts.copy()

    def _iterate(
        self,
        x: Array,
        shifts: np.ndarray,
        rhs: Array,
        goal: Goal | None,
        guessed: bool,
        single: bool,
        careful: bool,
    ) -> Outcome:
        self._prepare(shifts, np.float32 if single else np.float64)
        backend, monitor, anderson = self.backend, self.monitor, self.anderson
        product = self.operator.careful_product if careful else self.operator.product
        residual, correction = self.residual[: len(x)], self.correction[: len(x)]
        monitor.start(shifts, rhs, goal, self.settings.tol, self.settings.trusted)
        if anderson:
            anderson.count = 0
        for iteration in range(self.settings.limit + 1):
            if iteration or guessed:
                product(residual, x, shifts, rhs=rhs)
            elif len(rhs) == len(x):
                backend.copy(residual, rhs)
            else:
                backend.combine(residual, np.ones_like(shifts).view(float)[:, None], rhs)
            self.cycle()
            accelerating = anderson is not None and self.slow
            if accelerating:
                anderson.remember(correction, monitor.spare)
            spare = monitor.observe(residual, correction, accelerating)
            if monitor.diverged:
                self.dtype = None  # The arena's padding may no longer be finite.
                backend.clear(x)
                return Outcome(iteration + 1, math.inf, False)
            if iteration and monitor.solved_already:
                return Outcome(iteration, monitor.error, True)
            step = anderson.step(spare) if accelerating else correction
            backend.copy(x, step, keep=1 if iteration or guessed else 0)
            if monitor.solved or (self.settings.accelerate and monitor.stalled):
                return Outcome(iteration + 1, monitor.error, monitor.solved)
            self.slow |= (
                iteration >= 2 and monitor.contraction > _SLOW and not monitor.near_rounding
            )
        return Outcome(self.settings.limit, monitor.error, False)
