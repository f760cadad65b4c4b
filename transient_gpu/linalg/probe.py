"""Finds out whether a linear map damps every vector, by watching it act on a random one.

A mode that the map leaves alone has some part in a Gaussian vector, and that part is at least
`_MARGIN` times a single entry, except with a probability of about `_MARGIN`. So if repeating the
map takes the whole vector below that size, there is no such mode. This use of a random
vector is our own, and the thresholds below are empirical.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..backends import Array
from ..operators.operator import Operator
from ..support.ranks import Ranks
from .refinement import Refinement, RefinementOptions
from .solver import ShiftedSolver, SolveInfo, SolverFactory, StoppingCriterion
from .stopping import RESIDUAL_ROUNDING, over_shifts

log = logging.getLogger(__name__)
_MARGIN = 1e-4
#: Each repeat must leave at most this much of the vector.
DAMPING = 0.2
#: The error, beside its vector, within which a solver should apply the map.
ACCURACY = 0.03
#: The norm of a probe. So small a one spares a solver from driving its residual to round-off.
PROBE_SIZE = 1e-10
# An error of up to eps / shift leaves no trace in the residual. Once that is this many times the
# tolerance, only the corrections can show it, so the solver is probed for modes that they miss.
_UNSEEN = 10
# A batch's sums magnify that error by their gain. It counts this many times more, since a batch has
# a far larger share of the budget than one of Krylov's solves.
_BATCH_WEIGHT = 5
# If that error exceeds this, rounding on the coarse levels spoils the corrections too, so the
# solver counts as failed without a probe.
_HOPELESS = 1e-3
_WORST_TO_TYPICAL = 16  # The bound `RESIDUAL_ROUNDING` over the rounding error that is assumed.
_LEAST_TOL = 1e-14  # A margin of safety that went below this would only chase round-off.
_SIMILAR_SHIFTS = 3  # One probe vouches for shifts down to this factor below its own.


def damps_everything(operator: Operator, apply: Callable[[Array], object], size: float) -> bool:
    """Whether `apply`, which changes a vector of norm `size` in place, damps them all."""
    backend, vector = operator.backend, operator.vectors(1)
    operator.put_noise(vector)
    norm = left = float(operator.norms(vector)[0])
    if operator.space.is_backward:
        # A mode's part is then a mean of the noise over many states, and so is smaller.
        left *= math.sqrt(operator.size)
    while left > _MARGIN:
        backend.copy(vector, vector, size / norm)
        apply(vector)
        norm = float(operator.norms(vector)[0])
        if not norm <= DAMPING * size:
            return False
        left *= norm / size
    return True


def probed_refinement(
    operator: Operator, options: RefinementOptions, reduction: float = 0.0
) -> SolverFactory:
    """Return iterative refinement that is believed at tiny shifts only once it has been probed.

    A preconditioner that stops at a relative residual, as GMRES does, states that `reduction`.
    """
    return lambda planes: _Probed(Refinement(operator, options, planes), reduction)


class _Probed(ShiftedSolver):
    def __init__(self, inner: Refinement, reduction: float) -> None:
        self.inner, self.operator, self.reduction = inner, inner.operator, reduction
        #: The smallest shift at which a probe has passed, and the largest at which one has failed.
        self.passed, self.failed = math.inf, 0.0

    def solve(
        self,
        x: Array,
        shifts: np.ndarray,
        rhs: Array,
        criterion: StoppingCriterion | None,
        guessed: bool = False,
    ) -> SolveInfo:
        if criterion is None or criterion.probed:
            return self.inner.solve(x, shifts, rhs, criterion, guessed)
        criterion, shift = self.inner.own_part(criterion), float(abs(shifts).min())
        tol, ranks = criterion.tol, criterion.ranks
        own = shift, over_shifts(criterion.weights, shifts)[1]
        smallest, gains = zip(*ranks.gather("smallest shift", own) if ranks else [own], strict=True)
        shift = min(smallest)
        unseen = in_sums = RESIDUAL_ROUNDING / shift
        if shifts.dtype.kind == "c" and not self.inner.options.uniform:
            in_sums *= max(_BATCH_WEIGHT * sum(gains), 1)
        if in_sums <= _UNSEEN * tol:
            return self.inner.solve(x, shifts, rhs, criterion, guessed)
        # A preconditioner that only reduces the residual leaves that share of its round-off.
        unresolved = self.reduction * unseen / _WORST_TO_TYPICAL
        if unresolved > _UNSEEN * tol or not self._sees_every_mode(shift, unseen, ranks):
            self.operator.backend.clear(x)
            return SolveInfo(0, math.inf, False)
        # The corrections may show only the share ACCURACY of an error, so the tolerance is
        # tightened by up to that factor: less where the residual hides little, or near round-off.
        margin = min(1 / ACCURACY, in_sums / tol / _UNSEEN, max(tol / _LEAST_TOL, 1))
        info = self.inner.solve(x, shifts, rhs, replace(criterion, tol=tol / margin), guessed)
        error = margin * info.error + unresolved
        return info._replace(error=error, converged=info.converged or error <= tol)

    def _sees_every_mode(self, shift: float, unseen: float, ranks: Ranks | None) -> bool:
        """Whether each solve of a zero system cuts a random error to `DAMPING` of its size."""
        if _SIMILAR_SHIFTS * shift >= self.passed:
            return True
        if shift <= self.failed or unseen > _HOPELESS:
            return False
        size, zero, errors = min(unseen, PROBE_SIZE) / shift, self.operator.vectors(1), []
        criterion = StoppingCriterion(np.array([[shift]]), ACCURACY * shift * size)

        def apply(x: Array) -> None:
            # The true solution is zero, so whatever the solver leaves is its error.
            errors.append(self.inner.solve(x, np.array([shift]), zero, criterion, True).error)

        passes = damps_everything(self.operator, apply, size) and math.isfinite(sum(errors))
        passes = all(ranks.gather("probe", passes)) if ranks else passes
        log.info("the solver %s its probe at shift %.1e", "passes" if passes else "fails", shift)
        self.passed, self.failed = (shift, self.failed) if passes else (self.passed, shift)
        return passes
