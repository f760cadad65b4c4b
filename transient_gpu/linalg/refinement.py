"""Iterative refinement of a batch of shifted systems: ``x += M (b - (shift I - G) x)``.

The residual is taken in double precision, and the preconditioner M may be rough. Every system of
a batch gets the same linear iteration and the same count. Its error is then a smooth function of
the shift, and largely cancels in the sums that the caller forms. Refinement is standard [1]_.
This lock-step, and the rules for changing precision, are our own.

References
----------
.. [1] K. C. Ma (2004). Boundary Value Methods for Transient Solutions of Markovian Queueing
   Networks. MPhil thesis, The Chinese University of Hong Kong. Section 4.2.1.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..backends import Array
from ..backends.interface import Matvec
from ..operators.operator import Operator
from .anderson import DEPTH, Acceleration, Anderson
from .norms import Norms, SharedNorms
from .run_ahead import ROOM, RunAhead, waits_on_launches
from .solver import Preconditioner, ShiftedSolver, SolveInfo, StoppingCriterion
from .stopping import (
    RESIDUAL_ROUNDING,
    Batch,
    ErrorEstimate,
    History,
    ResidualTolerance,
    has_converged,
    has_diverged,
    has_stagnated,
)

log = logging.getLogger(__name__)
# A cycle in single precision misjudges the slowest modes by up to 1e-7 / |shift|.
_SINGLE_PRECISION_SHIFTS = (3e-7, 1e6)
# An iteration that stagnates with corrections below this, beside the solution, is held up by
# rounding. It gets another try in double precision, with compensated residuals.
_HELD_UP_BY_ROUNDING = 1e-6
# The rounded diagonal of G leaks probability. That matters above these shares of the criterion's
# tolerance or, if there is no criterion, of the tolerance on the residual.
_LEAK_SHARE, _LEAK_SHARE_OF_RESIDUAL = 0.1, 0.01
# The systems' leaks largely cancel in the caller's sums, so at most this gain is applied to them.
_MOST_LEAK_GAIN = 5
# A leak above this would mislead even the early corrections, so every residual is compensated. With
# a smaller one, that starts when the error is within `_NEAR_THE_END` times the leak or tolerance.
_LARGE_LEAK, _NEAR_THE_END = 1e-6, 100


@dataclass(frozen=True)
class RefinementOptions:
    """How to iterate.

    Attributes
    ----------
    preconditioner : callable
        Makes the preconditioner for a number of planes, in a given precision.
    tol : float or None
        The relative residual that each system must reach.
    max_iterations : int
        The most iterations.
    patience : int or None
        The steps within which the error must halve, or None to go on however slowly it falls.
    uniform : bool
        Whether the preconditioner reduces every error, so that a small correction means a small
        error.
    precision : type
        The lowest precision that the preconditioner can work in. Single precision marks a plain
        cycle: a fixed linear map, with which MPI ranks can iterate in lock-step.
    anderson_depth : int
        The corrections that Anderson acceleration may remember, or 0 for none.
    usual_contraction : float or None
        If the preconditioner always needs acceleration, the share of the error that a step may
        leave without being a sign of a slow mode.
    """

    preconditioner: Callable[[int, type], Preconditioner]
    tol: float | None
    max_iterations: int
    patience: int | None = 10
    uniform: bool = False
    precision: type = np.float64
    anderson_depth: int = 0
    usual_contraction: float | None = None


class _Leak(NamedTuple):
    """The `error` that the rounded diagonal of G causes by creating or destroying probability.

    A compensated residual avoids it at twice the cost. If it `matters`, that is used once the
    iteration's error is below `needed_from`.
    """

    error: float
    matters: bool
    needed_from: float

    @staticmethod
    def of(batch: Batch, criterion: StoppingCriterion | None, tol: float | None) -> "_Leak":
        error = RESIDUAL_ROUNDING / batch.smallest_shift
        if criterion is None:
            return _Leak(error, error > _LEAK_SHARE_OF_RESIDUAL * (tol or 0), math.inf)
        error *= min(batch.gain, _MOST_LEAK_GAIN)
        needed_from = math.inf if error > _LARGE_LEAK else _NEAR_THE_END * max(error, criterion.tol)
        return _Leak(error, error > _LEAK_SHARE * criterion.tol, needed_from)

    def is_avoided(self, history: History) -> bool:
        return self.matters and (self.needed_from == math.inf or history.error < self.needed_from)


class Refinement(ShiftedSolver):
    """The iteration, for batches of up to `planes` planes."""

    def __init__(self, operator: Operator, options: RefinementOptions, planes: int) -> None:
        self.operator, self.backend = operator, operator.backend
        self.options, self.planes = options, planes
        self.acceleration = Acceleration(options.usual_contraction)
        self.norms = Norms(operator, DEPTH)
        self.dtype: type | None = None
        self.always_compensates = False

    def own_part(self, criterion: StoppingCriterion) -> StoppingCriterion:
        """Return `criterion`, or this rank's share of it if the ranks cannot keep in step."""
        in_step = self.options.precision is np.float32 and not self.options.tol
        return criterion if in_step else criterion.alone()

    def solve(
        self,
        x: Array,
        shifts: np.ndarray,
        rhs: Array,
        criterion: StoppingCriterion | None,
        guessed: bool = False,
    ) -> SolveInfo:
        criterion = criterion and self.own_part(criterion)
        ranks = criterion.ranks if criterion else None
        if ranks is not getattr(self.norms, "ranks", None):
            operator = self.operator
            self.norms = SharedNorms(operator, DEPTH, ranks) if ranks else Norms(operator, DEPTH)
        info = self._iterate(x, shifts, rhs, criterion, guessed)
        stagnated = not info.converged and info.iterations < self.options.max_iterations
        if stagnated and not self.always_compensates and self._is_held_up_by_rounding():
            log.info("rounding holds the iteration up; going on with compensated residuals")
            self.always_compensates = True
            again = self._iterate(x, shifts, rhs, criterion, guessed=True)
            info = again._replace(iterations=info.iterations + again.iterations)
        return info._replace(error=info.error / (ranks.size if ranks else 1))

    def _is_held_up_by_rounding(self) -> bool:
        return self.history.relative_size < _HELD_UP_BY_ROUNDING

    def prepare(self, shifts: np.ndarray) -> None:
        """Make the preconditioner ready for `shifts`, in the lowest precision that will do."""
        (low, high), sizes = _SINGLE_PRECISION_SHIFTS, abs(shifts)
        rough = low <= sizes.min() and sizes.max() <= high and not self.always_compensates
        if (dtype := self.options.precision if rough else np.float64) is not self.dtype:
            self.anderson: Anderson | None = None
            self.ahead: RunAhead | None = None
            vars(self).pop("preconditioner", None)  # Free its memory first.
            self.preconditioner = self.options.preconditioner(self.planes, dtype)
            self.dtype, self.shifts = dtype, np.zeros(0)
        if not np.array_equal(shifts, self.shifts):
            self.preconditioner.set_shifts(shifts)
            self.shifts, self.ahead = shifts.copy(), None
        if (depth := self.options.anderson_depth) and not self.anderson:
            self.anderson = Anderson(
                self.backend, self.preconditioner.correction.size, dtype, depth
            )

    def first_residual(self, residual: Array, shifts: np.ndarray, rhs: Array) -> None:
        """Write the residuals of solutions that are zero."""
        if len(rhs) == len(residual):
            self.backend.copy(residual, rhs)
        else:
            self.backend.lincomb(residual, np.ones_like(shifts).view(float)[:, None], rhs)

    def _iterate(
        self,
        x: Array,
        shifts: np.ndarray,
        rhs: Array,
        criterion: StoppingCriterion | None,
        guessed: bool,
    ) -> SolveInfo:
        self.prepare(shifts)
        options, batch = self.options, Batch.of(shifts, criterion, self.norms)
        self.history = history = History(batch.systems / batch.smallest_shift)
        estimate = ErrorEstimate(batch, self.norms, criterion.tol if criterion else math.inf)
        bound = options.tol and ResidualTolerance(self.backend, rhs, len(shifts), options.tol)
        leak = _Leak.of(batch, criterion, options.tol)
        if self.anderson:
            self.anderson.count = 0
        if ahead := self._run_ahead(criterion):
            ahead.begin(x if guessed else None, rhs)
        iterations = 0
        # Without a criterion only the residual decides, and that shows one step later.
        while iterations < options.max_iterations + (not criterion):
            if ahead and not self.acceleration.wanted:
                exact = self.always_compensates or leak.matters
                left = options.max_iterations - iterations
                iterations += ahead.run(x, self._matvec(exact), estimate, history, left)
            else:
                from_zero = not (iterations or guessed)
                exact = from_zero or self.always_compensates or leak.is_avoided(history)
                residual = self.preconditioner.residual[: len(x)]
                if from_zero:
                    self.first_residual(residual, shifts, rhs)
                else:
                    self._matvec(exact)(residual, x, shifts, rhs=rhs)
                shortfall = bound.shortfall(residual) if bound else 0.0
                if iterations and not criterion and shortfall <= 1:
                    return SolveInfo(iterations, 0.0, True)
                iterations += self.preconditioner()
                self._correct(x, estimate, shortfall, from_zero)
            if has_diverged(history, batch):
                self.dtype = None  # The preconditioner's padding may no longer be finite.
                self.backend.clear(x)
                return SolveInfo(iterations, math.inf, False)
            error = history.error + (0 if exact else leak.error)
            if has_converged(history) and (exact or not leak.matters):
                self.acceleration.note_convergence(history, iterations)
                return SolveInfo(iterations, error, True)
            if has_stagnated(history, options.patience):
                error = max(error, history.unconverged_error)
                return SolveInfo(iterations, error, False, history.at_round_off)
            self.acceleration.note_step(history)
        return SolveInfo(options.max_iterations, history.unconverged_error, False)

    def _matvec(self, exact: bool) -> Matvec:
        return self.operator.compensated_matvec if exact else self.operator.matvec

    def _run_ahead(self, criterion: StoppingCriterion | None) -> RunAhead | None:
        """Return what takes several steps at once, if their sizes alone decide and that pays."""
        options, operator = self.options, self.operator
        is_plain = options.precision is np.float32 and not self.acceleration.wanted
        by_size = criterion and not criterion.ranks and options.uniform and not options.tol
        if not (is_plain and by_size and self.planes == 1 == operator.ranks.size):
            return None
        if not self.ahead and waits_on_launches(operator, 1) and operator.room() > ROOM:
            self.ahead = RunAhead(operator, self.preconditioner, self.shifts)
        return self.ahead

    def _correct(
        self, x: Array, estimate: ErrorEstimate, residual_shortfall: float, from_zero: bool
    ) -> None:
        """Add the latest correction to the history and, unless it has diverged, step by it."""
        residual = self.preconditioner.residual[: len(x)]
        correction = self.preconditioner.correction[: len(x)]
        anderson = self.anderson if self.acceleration.wanted else None
        if anderson:
            anderson.remember(correction, self.norms.extra)
            self.acceleration.note_extrapolation(self.history, anderson.extrapolation)
        uniform = self.options.uniform and (not anderson or self.acceleration.safe)
        uniform = uniform and not self.options.tol
        step = estimate.step(self.history, residual, correction, uniform, bool(anderson))
        self.history.steps.append(step._replace(shortfall=max(step.shortfall, residual_shortfall)))
        if not has_diverged(self.history, estimate.batch):
            change = anderson.step(self.norms.extra_on_host) if anderson else correction
            self.backend.copy(x, change, keep=0 if from_zero else 1)
