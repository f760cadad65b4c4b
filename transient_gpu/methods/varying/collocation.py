"""One step of Radau IIA collocation, and its error.

On a step, the polynomial u of degree s starts at p and obeys u' = Q(t)ᵀu at each of the s nodes.
The scheme has order 2s - 1, and is L-stable and stiffly accurate [1]_. The error e of u obeys::

    e' = Q(t)ᵀe + d,    d = Q(t)ᵀu - u'

The defect d vanishes at the nodes, so it is taken between them, and the stage solver then solves
for e. That damps the stiff part of d as the chain does. But a mode that the step does not resolve
counts at its full size, so an oscillation is never damped unseen. The estimate holds throughout the
step.

References
----------
.. [1] OrdinaryDiffEq.jl, "Fully Implicit Runge-Kutta (FIRK) Methods", after Hairer and Wanner
   (1999), Stiff differential equations solved by Radau methods.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...backends.interface import EPSILON
from ...chains.distributions import Box, Distribution
from ..resident import Resident
from .generator import VaryingGenerator
from .rewards import Earnings, Source
from .stages import StageSolver
from .stepper import Stepper

#: On p' = zp the error is at most 3 times the estimate for any Re z ≤ 0, and mostly below half.
CAUTION = 4
_ROUNDINGS = 8  # The error of a step is at least so many times eps.
# The iteration may leave this share of a step's allowance, and is given up after so many rounds or
# once a round leaves more than this share of the error.
_ITERATION_SHARE, _MOST_ROUNDS, _SLOWEST_CONTRACTION = 0.2, 30, 0.8
_LONGEST_EXTRAPOLATION = 2  # In lengths of the last step. Further out, 0 is the better guess.
_SAFETY, _MOST_SHRINKAGE, _MOST_GROWTH = 0.87, 0.2, 4  # Of the length, from one step to the next.
_HELD = (0.9, 1.2)  # So small a change is not worth other shifts, which may need new factors.
_FIRST_JUMPS = 2  # The first step has this many at the fastest rate, as the start may be rough.
_SLOW_ROUNDS = 14  # A step whose iteration takes more would be cheaper in two.


class Collocation(Stepper):
    """Steps from the distribution in ``planes[0]``, to the polynomial that all `planes` hold."""

    name, is_dense = "radau", True
    rounding = 2 * CAUTION * _ROUNDINGS * EPSILON

    def __init__(
        self,
        generator: VaryingGenerator,
        solver: StageSolver,
        start: Distribution,
        box: Box,
        rewards: Sequence[Any],
    ) -> None:
        self.generator, self.solver, self.scheme = generator, solver, solver.scheme
        self.backend, self.box, frame = generator.backend, box, generator.frame
        self.planes = frame.vectors(self.scheme.stages + 1)
        self.backend.copy(self.planes[:1], Resident.of(start, frame, box).vector)
        self.residual, self.correction = (frame.vectors(self.scheme.stages) for _ in range(2))
        self.sources = [Source(r, generator) for r in rewards if generator.space.is_backward]
        rewards = [] if self.sources else rewards
        self.earnings = Earnings(rewards, box, generator, self.scheme, self.planes)
        #: The latest step's length, or else 0, and where the next begins within it.
        self.step, self.offset = 0.0, 0.0

    def first_step(self, rate: float) -> float:
        return _FIRST_JUMPS / rate

    def attempt(self, time: float, step: float, allowance: float) -> float:
        self.time = time
        scheme, stages = self.scheme, self.scheme.stages
        both = self.generator.coefficients(time + step * np.append(scheme.nodes, scheme.checks))
        at_nodes, at_checks = [c[:stages] for c in both], [c[stages:] for c in both]
        self._guess(step)
        self.solver.prepare(step, at_nodes)
        left = self._iterate(at_nodes, _ITERATION_SHARE * allowance)
        if math.isinf(left):
            self.step = 0.0
            return self.attempt(time, step, allowance) if self.solver.renew() else left
        estimate = self._correct(at_checks, scheme.checks, scheme.at_checks, allowance / CAUTION)
        return CAUTION * estimate + left + _ROUNDINGS * EPSILON

    def growth(self, slack: float) -> float:
        if not slack:
            return 1 / 2
        factor = _SAFETY * slack ** (1 / self.scheme.stages)
        factor = max(min(factor, _MOST_GROWTH, _SLOW_ROUNDS / self.rounds), _MOST_SHRINKAGE)
        is_held = not self.solver.is_exact and _HELD[0] < factor < _HELD[1]
        return 1.0 if is_held else factor

    def distribution(self, share: float) -> Resident:
        vector = self.residual[:1]
        self.backend.lincomb(vector, self.scheme.values(np.array([share])), self.planes)
        return Resident(self.generator.frame, vector, self.box)

    def earned(self, share: float) -> np.ndarray:
        return self.earnings.over(self.time, self.step, share)

    def accept(self) -> None:
        self.backend.copy(self.planes[:1], self.planes[-1:], keep=1)
        self.offset = 1.0

    def _guess(self, step: float) -> None:
        """Start the increments from the latest polynomial."""
        increments = self.planes[1:]
        if self.solver.is_exact or step > _LONGEST_EXTRAPOLATION * self.step:
            self.backend.clear(increments)
        else:
            points = self.offset + step / self.step * np.append(0, self.scheme.nodes)
            weights = self.scheme.values(points)[:, 1:]
            self.backend.lincomb(self.correction, weights[1:] - weights[0], increments)
            self.backend.copy(increments, self.correction)
        self.step, self.offset = step, 0.0

    def _iterate(self, coefficients: Sequence[np.ndarray], tol: float) -> float:
        """Solve for the increments, and return the error that is left in them."""
        size, contraction = 1.0, _SLOWEST_CONTRACTION
        for self.rounds in range(1, _MOST_ROUNDS + 1):
            last, size = (
                size,
                self._correct(coefficients, self.scheme.nodes, self.scheme.at_nodes, size),
            )
            if not size < math.inf:
                break
            self.backend.copy(self.planes[1:], self.correction, keep=1)
            if self.solver.is_exact and not self.generator.compensated:
                return 0.0
            is_rounded = last / 2 < size <= self.step * self.generator.rounding
            if size <= _ROUNDINGS * EPSILON or (is_rounded and self.rounds > 1):
                return size
            if self.rounds > 1:
                contraction = min(size / last, _SLOWEST_CONTRACTION)
            if (left := size * contraction / (1 - contraction)) <= tol:
                return left
            if self.rounds > 2 and size > _SLOWEST_CONTRACTION * last:
                break
        return math.inf

    def _correct(
        self,
        coefficients: Sequence[np.ndarray],
        points: np.ndarray,
        weights: tuple[np.ndarray, ...],
        size: float,
    ) -> float:
        """Solve for the response to the defect at some `points`, and return its largest norm."""
        (values, slopes), residual, correction = weights, self.residual, self.correction
        self.generator.multiply(residual, coefficients, values, self.planes, correction)
        self.backend.lincomb(residual, slopes / -self.step, self.planes, keep=1)
        for source in self.sources:
            source.add_to(residual, self.time + self.step * points)
        if not self.solver.solve(correction, residual, size):
            return math.inf
        norm = float(self.generator.frame.norms(correction).max())
        return norm if norm < math.inf else math.inf
