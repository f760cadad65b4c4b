"""Finds a maximum of the likelihood, and checks that it is one.

SciPy's L-BFGS-B climbs within a box, which moves on whenever its edge is reached. Where that stops,
differences of the exact gradient g give the observed information H. Its eigenvectors show whether
this is a maximum and in which directions the likelihood is level, and g H⁻¹ g / 2 says how much is
left to gain.
"""

import logging
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...errors import ConvergenceError, ModelError
from .likelihood import Likelihood, Point
from .ranges import FALL, neutral, room

log = logging.getLogger(__name__)
_GAP, _GAIN = 1e-9, 1e-4  # Changes in the log-likelihood that count as nothing, and as a rise.
_DIFFERENCE = 1e-4  # Of a parameter's room. It balances rounding against the third derivative.
# A direction is level if the slope and the curvature are below this, where the unit of length is a
# parameter's room: its standard error would be about a hundred times a rate.
_LEVEL = 1e-2
_NOISE = 1e-6  # The error of H, relative to its norm.
_INVOLVED = 1e-3  # The part of a level direction that makes a parameter unidentified.
_SIDESTEP = 0.1  # Of the room, to leave a saddle.
_SHARES = 0.25 ** np.arange(4)  # Of a Newton step, until one does not lead down.


class Maximum(NamedTuple):
    """A `point` within `gap` of a maximum, and the parameters' `covariance`.

    That means nothing for a parameter that `is_held` at an end of its range, or `is_level`.
    """

    point: Point
    gap: float
    covariance: np.ndarray
    is_held: np.ndarray
    is_level: np.ndarray


class Maximiser:
    """Maximises a `likelihood` with at most `budget` evaluations, from the values `start`."""

    def __init__(self, likelihood: Likelihood, start: np.ndarray, budget: int) -> None:
        self.likelihood, self.budget, self.evaluations = likelihood, budget, 1
        self.point = likelihood(start, is_start=True)

    def maximum(self) -> Maximum:
        """Climb from the start, and also from a neutral one if that leaves any doubt.

        Rates that are far too fast or too slow can put the start on a plateau.
        """
        start, found, failure = self.point.values, None, None
        for is_neutral in (False, True):
            try:
                if is_neutral:
                    log.info("starting again from neutral values")
                    self.point = self._at(neutral(self.likelihood, start))
                other = self._summit()
                if not found or other.point.total > found.point.total + _GAIN:
                    found = other
            except (ConvergenceError, ModelError) as error:
                failure = failure or (error, self.point.total)
            if found and not found.is_level.any():
                break
        if failure and (not found or found.point.total < failure[1] - _GAIN):
            raise failure[0]
        return found  # type: ignore[return-value]

    def _at(self, values: np.ndarray) -> Point:
        if self.evaluations >= self.budget:
            raise self._failure(f" in {self.budget:,} evaluations", "raise max_evaluations")
        self.evaluations += 1
        return self.likelihood(values)

    def _tried(self, values: np.ndarray, slack: float = 0.0) -> Point | None:
        """Return the point at valid `values`, and move there unless it is lower."""
        with suppress(ModelError):
            if (point := self._at(values)).total >= self.point.total - slack:
                self.point = point
            return point
        return None

    def _failure(self, how: str, remedy: str) -> ConvergenceError:
        return ConvergenceError(
            f"the fit has not converged{how}. It reached a log-likelihood of "
            f"{self.point.total:.10g} at {self.likelihood.rates.shown(self.point.values)}; {remedy}"
        )

    def _summit(self) -> Maximum:
        stalls, own = 0, self.likelihood
        while stalls < 3:  # One Newton step may gain nothing that shows, and so may the next.
            before = self.point.total
            is_at_edge = self._climb()
            self._try_ends()
            log.info(
                "log-likelihood %.12g at %s", self.point.total, own.rates.shown(self.point.values)
            )
            if is_at_edge and self.point.total > before + _GAIN:
                continue
            narrow = self.point
            while own.widen(self.point):
                self.point = self._at(self.point.values)
            if self.point is not narrow:
                continue
            if len(self.point.lost):
                reason = "its probability is 0, or too small to compute, even at the best values "
                raise own.impossible(
                    self.point.lost, f"{reason}found, {own.rates.shown(self.point.values)}"
                )
            if found := self._newton():
                return found
            stalls += self.point.total < before + _GAP
        raise self._failure("", "start from other values, or fit fewer parameters")

    def _climb(self) -> bool:
        """Run the optimiser, and say whether it came to an edge of its box."""
        from scipy.optimize import minimize

        origin = self.point
        limits = room(self.likelihood, origin.values)
        units = 1 / np.maximum(
            np.sqrt(np.diag(origin.scatter)), 1 / limits.max(axis=0).clip(1e-300)
        )
        box = limits * [[-1], [1]] / units

        def objective(steps: np.ndarray) -> tuple[float, np.ndarray]:
            point = self._tried(origin.values + units * steps) if steps.any() else origin
            if point is None:  # The line search takes this for a step too far, and goes back.
                return 1.0, np.zeros(len(steps))
            return origin.total - point.total, -units * point.gradient

        def is_at_edge(steps: np.ndarray) -> bool:
            return bool(((steps == box) & (box != 0)).any())

        def stop_at_edge(steps: np.ndarray) -> None:
            if is_at_edge(steps):
                raise StopIteration

        options = {"gtol": 1e-6, "ftol": 1e-13, "maxcor": 30, "maxls": 10}
        given = {"jac": True, "bounds": box.T, "callback": stop_at_edge, "options": options}
        return is_at_edge(minimize(objective, 0 * units, method="L-BFGS-B", **given).x)

    def _try_ends(self) -> None:
        """Try each parameter on the end of its range, if it presses towards one that is fixed."""
        origin = self.point
        falls, rises = room(self.likelihood, origin.values) / FALL
        steps = np.where(origin.gradient < 0, -falls, rises)
        for j in np.flatnonzero(
            (abs(origin.gradient) > abs(steps) * np.diag(origin.scatter) / 2) & (steps != 0)
        ):
            # An end that moves with other parameters, as in a + b x, is no round number.
            values, end = self.point.values.copy(), origin.values[j] + steps[j]
            noise = 1e-12 * abs(values[j])
            values[j] = float(f"{end:.6g}") if abs(end) > noise else 0.0
            if abs(values[j] - end) <= noise:
                self._tried(values)

    def _information(self, steps: np.ndarray) -> np.ndarray:
        """Return minus the Hessian, for the parameters whose `steps` are not 0."""
        values, is_free = self.point.values, steps > 0
        try:
            rows = [
                (self._at(values - step).gradient - self._at(values + step).gradient) / step.sum()
                for step in np.diag(steps)[is_free]
            ]
        except ModelError as error:
            how = f", since it presses on values at which {str(error).partition(';')[0]}"
            raise self._failure(how, "give that rate a parameter of its own") from None
        square = np.reshape(rows, (-1, len(values)))[:, is_free]
        return (square + square.T) / 4

    def _may_slide(self, is_held: np.ndarray) -> bool:
        """Whether parameters hold each other, as a and b do where a rate a - b is 0."""
        rates = self.likelihood.rates
        held = set(np.compress(is_held & (self.point.values != 0), rates.parameters))
        formulas = (own[0] for period in rates.periods for own in period.formulas.values())
        return any(len(held & rate.names) > 1 for rate in formulas)

    def _newton(self) -> Maximum | None:
        """Take a step of Newton's method, and return the maximum if that had nothing to gain."""
        origin = self.point
        limits = room(self.likelihood, origin.values)
        is_held, reach = limits.min(axis=0) == 0, limits.max(axis=0)
        information = self._information(_DIFFERENCE * limits.min(axis=0))
        basis = np.diag(reach)[:, ~is_held]
        sizes, vectors = np.linalg.eigh(reach[~is_held] * information * reach[~is_held, None])
        directions = basis @ vectors
        slopes = origin.gradient @ directions
        # Along a ridge no interval's probability changes, which shows more sharply than H can.
        is_still = np.einsum("ik,ij,jk->k", directions, origin.scatter, directions) < _LEVEL
        flat = _LEVEL + is_still * _NOISE * abs(sizes).max(initial=0)
        is_level = (abs(sizes) < flat) & (abs(slopes) < _LEVEL)
        curvatures = np.where(is_level, np.inf, np.maximum(abs(sizes), _GAP))
        is_saddle = ~is_level & (sizes < 0)
        step = directions @ (slopes / curvatures + is_saddle * np.copysign(_SIDESTEP, slopes))
        excess = abs(step) / np.where(step < 0, *limits).clip(1e-300)
        for share in _SHARES / excess.max(initial=1):
            if self.point is origin:
                self._tried(origin.values + share * step, _GAP + origin.error)
        gap = (slopes**2 / curvatures).sum() / 2
        inward = origin.gradient * (limits[1] - limits[0])
        if (
            gap > _GAP
            or is_saddle.any()
            or (inward[is_held] > _GAIN).any()
            or self._may_slide(is_held)
        ):
            return None
        is_involved = np.zeros(len(reach), bool)
        is_involved[~is_held] = np.linalg.norm(vectors[:, is_level], axis=1) > _INVOLVED
        covariance = directions / curvatures @ directions.T
        return Maximum(
            self.point, gap + abs(slopes[is_level]).sum(), covariance, is_held, is_involved
        )
