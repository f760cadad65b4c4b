"""Uniformization with Chebyshev's recurrence in the place of the powers of P.

The steps are ``u[k + 1] = (1 + m) P u[k] - m u[k - 1]``, with the momentum m = (1 - δ) / (1 + δ).
About ``δqt + 7 √(qt)`` of them do the work of qt powers. They stay bounded only while the
eigenvalues of P that the start excites lie in the ellipse with half-axes 1 and δ, the *ellipse
height*. That is not known beforehand, so their growth is measured, and δ is raised if need be.

Expanding the exponential in Chebyshev polynomials is standard. Its form as a mixture with
non-negative weights, and the error estimate, are our own: docs/derivations.md derives them.

References
----------
The Octopus code, merge request 2597, which expands a decaying exponential in Chebyshev polynomials,
https://gitlab.com/octopus-code/octopus/merge_requests/2597
"""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass

from ...chains import Chain
from ...errors import ConvergenceError
from ..integrator import Integrator, ScaledProblem, State
from ..problem import Problem, Snapshot
from ..splitting import Fit, explicit_fit
from ..truncation.rim import EscapeError, taken_up
from ..unfinished import SavedWork
from .recurrence import GrowthError, Recurrence, recurrence_length

log = logging.getLogger(__name__)
#: A taller ellipse saves less than half of uniformization's steps, which is not worth the risk.
MOST_ELLIPSE_HEIGHT = 0.5
# The first height, in units of 1 / sqrt(qt): a base, and so much per unit of the advection ratio.
# Larger values take more steps, and smaller ones must more often start again.
_BASE_HEIGHT, _HEIGHT_PER_ADVECTION = 1.2, 0.7
# Raising the height by d slows the growth per step by about d. After a failure it is raised by
# this multiple of the growth rate that was seen, and at least doubled.
_OVERCORRECTION = 1.5
# When the rates change, some mass may find itself in states that it leaves quickly and for good.
# It makes the steps grow only until it has left. So if a taller ellipse would about double the
# planned steps, uniformization takes this share of them, and the lower ellipse has one more try.
_SETTLING_SHARE = 0.4


def first_ellipse_height(jumps: float, advection_ratio: float) -> float:
    """Return the ellipse height to try first, for a horizon of qt = `jumps`."""
    height = max(_BASE_HEIGHT + _HEIGHT_PER_ADVECTION * advection_ratio, advection_ratio)
    return min(height / math.sqrt(1 + jumps), 1)


def _has_new_rates(problem: Problem) -> bool:
    """Whether the start has spread out under other rates than these."""
    return not problem.age and any(len(span) > 1 for span in problem.start.distribution.box)


@dataclass(frozen=True)
class Chebyshev(Integrator):
    """Widens the ellipse whenever the steps grow, and gives up rather than take `most_steps`."""

    most_steps: float = math.inf

    name = "chebyshev"

    def fit(self, chain: Chain) -> Fit:
        return explicit_fit(chain)

    def fewest_vectors(self) -> float:
        return 6

    def take_up(self, problem: Problem, saved: SavedWork) -> Iterator[Snapshot]:
        return taken_up(super().take_up, problem, saved)

    def checked(self, snapshots: Iterator[Snapshot], problem: Problem) -> Iterator[Snapshot]:
        """Note any failure too, since the planner would otherwise choose this method for ever."""
        try:
            yield from super().checked(snapshots, problem)
        except (ConvergenceError, MemoryError) as error:
            problem.counters.unstable |= not isinstance(error, EscapeError)
            raise

    def march(self, scaled: ScaledProblem) -> Iterator[State]:
        recurrence = Recurrence(scaled, self)
        jumps = recurrence.rate * scaled.times[-1]
        height = first_ellipse_height(jumps, scaled.problem.advection_ratio or 0)
        height = min(height, MOST_ELLIPSE_HEIGHT)
        if scaled.unfinished and scaled.unfinished.values["mix_ellipse_height"] < 1:
            height = float(scaled.unfinished.values["mix_ellipse_height"])
        steps, _ = recurrence_length(jumps, height, len(scaled.times), scaled.operator.size)
        may_settle = _has_new_rates(scaled.problem) and not scaled.unfinished
        while True:
            try:
                yield from recurrence.states(height)
                return
            except GrowthError as growth:
                taller = max(height + _OVERCORRECTION * growth.rate, 2 * height)
                log.info("chebyshev: the steps grow; the ellipse needs a height of %.2g", taller)
            if may_settle and taller * jumps > steps:
                log.info("chebyshev: uniformization first lets the start settle")
                may_settle = False
                yield from recurrence.states(1, _SETTLING_SHARE * steps / recurrence.rate)
                continue
            height = taller
            left = scaled.times[scaled.times > recurrence.state.time] - recurrence.state.time
            jumps = recurrence.rate * left[-1]
            steps, _ = recurrence_length(jumps, height, len(left), scaled.operator.size)
            if not (height <= MOST_ELLIPSE_HEIGHT and recurrence.steps + steps <= self.most_steps):
                raise ConvergenceError("Chebyshev's recurrence is unstable on this chain")
