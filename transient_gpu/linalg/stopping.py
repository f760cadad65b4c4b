"""When to stop an iteration: estimates of its error, and small criteria on their history.

If each correction d is at most a factor f of the one before, the error left after applying it is
at most ``f / (1 - f) |d|``. That assumes a preconditioner that reduces every error. Otherwise the
residual r is watched too: the inverse of ``shift I - G`` has the norm ``1 / shift`` for a real
shift, so an error that the corrections miss still shows as ``|r| / shift``.

The way in which these two standard bounds are combined is our own, and its factors are empirical.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..backends import Array, Backend
from ..backends.interface import EPSILON, SQUARES
from .norms import Measured, Norms
from .solver import StoppingCriterion, planes_of

#: The rounding error of a plain product with G, whose norm is at most 2, beside its vector.
RESIDUAL_ROUNDING = 4 * EPSILON
# Bounds on the factor f. One lucky step must not end the iteration, and the steps of Anderson
# acceleration vary too much to be foretold by the last.
_LEAST_FACTOR, _LEAST_ACCELERATED_FACTOR, _MOST_FACTOR = 0.05, 0.5, 0.8
# Under acceleration that is not yet trusted, f may be as large as the first of these, and a
# correction counts as at least the second times the one before.
_STALLED_FACTOR, _LUCKY_FACTOR = 0.95, 0.7
_SAFETY = 2  # The estimate is multiplied by this, since f is only observed and not bounded.
# The weighted sums cost a pass over the whole batch each, and an exchange between ranks. They are
# skipped while the next step is expected to miss the tolerance by more than this factor.
_FAR = 30
_BLOW_UP = 1e8  # A correction this many times the solution means divergence.
_ROUND_OFF = 1e-14  # A correction this small beside the solution is made of rounding errors.
_STEPS_AT_ROUND_OFF = 3  # From then on, the error must halve within so many steps.


def over_shifts(weights: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, float]:
    """Return `weights` on the planes over their systems' shifts, and the gain that they make."""
    scaled = (np.ascontiguousarray(weights).view(shifts.dtype) / shifts.conj()).view(float)
    return scaled, float(abs(scaled).sum(axis=1).max(initial=0))


class Batch(NamedTuple):
    """A batch of `systems`, over all ranks, and the sums of their solutions that are wanted.

    The sums have the `weights`, and magnify a relative error in the solutions by up to `gain`.
    `residual_weights` are the same over each system's shift.
    """

    systems: int
    smallest_shift: float
    weights: np.ndarray
    residual_weights: np.ndarray
    largest_weight: float
    gain: float

    @staticmethod
    def of(shifts: np.ndarray, criterion: StoppingCriterion | None, norms: Norms) -> "Batch":
        """Describe the batch of which this rank holds `shifts`."""
        given = criterion.weights if criterion else np.zeros((0, planes_of(shifts)))
        weights = np.ascontiguousarray(given)
        (scaled, gain), largest = over_shifts(weights, shifts), abs(weights).max(initial=0)
        parts = norms.gathered((len(shifts), abs(shifts).min(), largest, gain))
        (systems, _, _, gain), smallest = parts.sum(axis=0), float(parts[:, 1].min())
        return Batch(int(systems), smallest, weights, scaled, parts[:, 2].max(), float(gain))


class Step(NamedTuple):
    """One correction's `size` and its `change` to the sums, and the `error` left after it.

    `shortfall` is the largest ratio of a quantity to its tolerance. A step whose sums were not
    `measured` has only a guess of these. `residual` is the error that watched residuals show.
    """

    size: float
    change: float
    error: float
    shortfall: float
    measured: bool = True
    residual: float = 0.0


@dataclass
class History:
    """The steps of one solve, whose solutions have about the norm `scale` together."""

    scale: float
    steps: list[Step] = field(default_factory=list)

    @property
    def error(self) -> float:
        """The latest estimate of the error."""
        return self.steps[-1].error if self.steps else math.inf

    @property
    def unconverged_error(self) -> float:
        """The same after a failure, when even a tiny residual may show a missed mode."""
        return self.error if self.at_round_off else max(self.error, self.steps[-1].residual)

    @property
    def contraction(self) -> float:
        """The mean factor by which the last three steps have cut the correction, or 0 before."""
        if len(self.steps) < 4 or not self.steps[-4].size:
            return 0
        return (self.steps[-1].size / self.steps[-4].size) ** (1 / 3)

    @property
    def relative_size(self) -> float:
        """The latest correction beside the solutions."""
        return self.steps[-1].size / self.scale

    @property
    def at_round_off(self) -> bool:
        """Whether the corrections are small enough to be made of rounding errors."""
        return self.relative_size < _ROUND_OFF


@dataclass(frozen=True)
class ErrorEstimate:
    """Estimates the error in the sums of a `batch`, and compares it with `tol`."""

    batch: Batch
    norms: Norms
    tol: float

    def step(
        self, history: History, residual: Array, correction: Array, uniform: bool, accelerated: bool
    ) -> Step:
        """Judge a `correction`, made by a preconditioner that may be known to be `uniform`."""
        batch, last = self.batch, history.steps[-1] if history.steps else None
        far = uniform and batch.systems > 1 and _next_shortfall(history) > _FAR
        if far or (uniform and len(correction) == 1):
            size = self.norms.size(correction).size
            # The largest weight gives the change on one plane, and a first guess of it on more.
            ratio = last.change / last.size if far and last else batch.largest_weight
            found = Measured(size, size * ratio)
        else:
            watched = batch.residual_weights[: 0 if uniform else None]
            found = self.norms.sums(batch.weights, correction, watched, residual)
        return self._judged(history, found, uniform, accelerated)._replace(measured=not far)

    def of_size(self, history: History, size: float) -> Step:
        """Judge a plain step on one plane, by a uniform preconditioner, from its `size` alone."""
        return self._judged(history, Measured(size, size * self.batch.largest_weight), True, False)

    def test(self) -> tuple[float, tuple[float, float]]:
        """Return the bound and the factors with which a `Loop` stops where `of_size` meets tol."""
        weight = _SAFETY * float(self.batch.largest_weight)
        return self.tol / weight if weight else math.inf, (_LEAST_FACTOR, _MOST_FACTOR)

    def _judged(self, history: History, found: Measured, uniform: bool, accelerated: bool) -> Step:
        batch, last = self.batch, history.steps[-1] if history.steps else None
        factor, change = _MOST_FACTOR, found.change
        if last:
            if accelerated and not uniform and not history.at_round_off:
                # Beside a mode that the preconditioner misses, one small step may be mere luck.
                factor, change = _STALLED_FACTOR, max(change, last.change * _LUCKY_FACTOR)
            pairs = (found.size, last.size), (found.change, last.change)
            least = _LEAST_ACCELERATED_FACTOR if accelerated else _LEAST_FACTOR
            factor = min(max(*(new / old if old else 0 for new, old in pairs), least), factor)
        error = _SAFETY * change * factor / (1 - factor)
        # Below this the residual is that of rounding the solution, and says nothing of its error.
        if found.residual > RESIDUAL_ROUNDING * batch.gain / batch.smallest_shift:
            # It is that from before the step, and an accelerated step may enlarge it.
            error = max(error, found.residual * (_SAFETY if accelerated else 1))
        return Step(found.size, found.change, error, error / self.tol, True, found.residual)


def _next_shortfall(history: History) -> float:
    """Foretell by what factor the next step will miss the tolerance, or give 0 if it is unknown."""
    steps = history.steps
    if not steps:
        return math.inf  # A first step has no ratio to be judged by.
    if len(steps) < 2 or not steps[-2].size:
        return 0
    return steps[-1].shortfall * min(steps[-1].size / steps[-2].size, 1)


class ResidualTolerance:
    """A user's bound `tol` on each of so many `systems`: its relative residual in the 2-norm."""

    def __init__(self, backend: Backend, rhs: Array, systems: int, tol: float) -> None:
        self.backend, self.systems = backend, systems
        self.bounds = np.maximum(tol * self._norms(rhs), 1e-300)

    def shortfall(self, residual: Array) -> float:
        """Return the largest ratio of a system's residual to its bound."""
        return float((self._norms(residual) / self.bounds).max())

    def _norms(self, planes: Array) -> np.ndarray:
        squares = self.backend.measured(planes)[:, SQUARES]
        return np.sqrt(squares.reshape(min(len(planes), self.systems), -1).sum(axis=1))


def has_converged(history: History) -> bool:
    """Whether the latest step was measured, and met every tolerance."""
    return history.steps[-1].measured and history.steps[-1].shortfall <= 1


def has_diverged(history: History, batch: Batch) -> bool:
    """Whether the latest correction is huge, or not a number."""
    usual = max(history.steps[0].size, 1 / batch.smallest_shift)
    return not history.steps[-1].size <= _BLOW_UP * usual


def has_stagnated(history: History, patience: int | None) -> bool:
    """Whether so many steps have failed to halve the shortfall. None waits until round-off."""
    if (window := _STEPS_AT_ROUND_OFF if history.at_round_off else patience) is None:
        return False
    # The first step is judged before any residual is watched, and may look far too good.
    shortfalls = [step.shortfall for step in history.steps[1:]] or [math.inf]
    return min(shortfalls[-window:]) > min(shortfalls[:-window], default=math.inf) / 2
