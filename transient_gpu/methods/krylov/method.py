"""Chooses the shifts, the inner tolerances and the restarts."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ... import checks
from ...errors import ConvergenceError
from ...linalg.choice import BestEffort, checked_solver
from ...linalg.solver import LinearSolver
from ..marching import Leg, Marcher, State, budget_share
from ..reach import survey
from .arnoldi import Arnoldi
from .projection import Projection

_FEWEST_STEPS = 12
_WIDEST_RANGE = 20  # Of the times that one basis serves.
_SHIFT = 10  # Times the span. From half to twice this, the work changes little.
# A chain that may ring must be followed from its first jumps, in spans that grow by this factor.
_FIRST_JUMPS, _GROWTH = 30, 8
_SOLVES_IN_BUDGET, _STRICTER = 70, 30
_STEPS_PER_SKIP = 16
_SMALL_SOLVE = 200_000  # States. A look at the error then takes a good part of a step's time.
_STEEP = 8  # Such a front piles the mass up against a wall, where a sample would miss it.
_OUTPUTS_PER_PASS = 4  # Over the basis.
_MOST_FAILURES = 12
_MOST_RESTARTS = 20_000


@dataclass(frozen=True)
class Krylov(Marcher):
    """Shift-and-invert Arnoldi: a few dozen real shifted systems, however stiff the chain.

    Parameters
    ----------
    solver : linear solver, optional
        For the shifted systems. By default it suits the chain.
    max_vectors : int
        The most vectors in a basis before a restart, or fewer if memory is short.
    """

    solver: LinearSolver | None = None
    max_vectors: int = 120

    name = "krylov"

    def __post_init__(self) -> None:
        checked_solver(self.solver)
        limit = checks.whole("max_vectors", self.max_vectors, _FEWEST_STEPS)
        object.__setattr__(self, "max_vectors", limit)

    def fewest_vectors(self) -> float:
        return _FEWEST_STEPS + 6

    def march(self, leg: Leg) -> Iterator[State]:
        solver = (self.solver or BestEffort()).prepare(leg.operator)(1)
        capacity = int(min(max(leg.operator.room() - 5, _FEWEST_STEPS), self.max_vectors))
        return _Run(leg, Arnoldi(leg, solver, capacity)).states()


class _Run:
    def __init__(self, leg: Leg, arnoldi: Arnoldi) -> None:
        self.leg, self.arnoldi, self.regular = leg, arnoldi, leg.operator.regular
        self.state = State(0.0, leg.start, 0.0, np.zeros(len(leg.rewards)))
        #: How long the start has been smoothed for.
        self.age = leg.task.age * leg.operator.scale
        self.longest = math.inf if self.regular else max(_FIRST_JUMPS, _GROWTH * self.age)
        # A travelling front magnifies the errors of the early solves, the more so the wider the
        # range of times.
        front = leg.task.front
        if front is None:
            front = survey(leg.task, leg.times[-1] / leg.operator.scale, leg.tol).front
        arnoldi.may_sample &= front < _STEEP
        self.range = _WIDEST_RANGE if front < 3 else 3
        self.strictness, self.retried, self.failures = min(1 + front**2, 10 * _STRICTER), False, 0

    def states(self) -> Iterator[State]:
        leg = self.leg
        for _ in range(_MOST_RESTARTS):
            now = self.state.time
            pending = leg.times[leg.times > now]
            if not len(pending):
                return
            end = pending[-1]
            if end - now > 1.3 * self.longest:
                end = now + self.longest
            if self.regular and (reach := self.range * (pending[0] + self.age)) < end:
                end = pending[pending <= reach][-1]
            if end == now:
                break
            yield from self._cross(np.append(pending[pending < end], end))
        raise self._error("it needs too many restarts")

    def _budget(self, span: float) -> float:
        now, times = self.state.time, self.leg.times
        origin = self.age + (times[0] if self.regular else _FIRST_JUMPS)
        share = budget_share(now, span, times[-1], origin)
        return (self.leg.tol - self.state.error) * share

    def _build(
        self, spans: np.ndarray, budget: float
    ) -> tuple[Projection | None, np.ndarray, bool]:
        """Extend a new basis until it serves `spans`, or can do no better.

        Also returns the error at each span, and whether the inner solves cause most of it.
        """
        arnoldi, now, last = self.arnoldi, self.state.time, spans[-1]
        nearest = max(spans[0], last / _WIDEST_RANGE) if self.regular else last / _GROWTH
        arnoldi.restart(self.leg.start, _SHIFT / math.sqrt(nearest * last))
        probes = spans[sorted({round(len(spans) ** (k / 3)) - 1 for k in range(4)})]
        sensitivity, truncation, inexact, projection = 1.0, 1.0, 0.0, None
        next_look = least_skip = min(_SMALL_SOLVE / self.leg.operator.size, 3)
        looked, gain = 0, 1.0  # The size at the last look, and the progress of a step by then.
        while not arnoldi.exhausted:
            # Each vector counts for less than the one before, so its solve may be looser.
            allowance = max(budget - 2 * inexact, 0.05 * budget)
            foreseen = sensitivity * gain ** (arnoldi.size - looked)
            tol = min(allowance / (_SOLVES_IN_BUDGET * self.strictness * foreseen), 0.03)
            if not arnoldi.extend(tol):
                projection = arnoldi.projection(budget) if arnoldi.size else None
                break
            if arnoldi.size < next_look and not arnoldi.exhausted:
                continue
            projection = arnoldi.projection(budget)
            errors = self._errors(projection, probes)
            if errors.max(axis=0).sum() <= budget:
                errors = self._errors(projection, spans) if len(spans) > len(probes) else errors
                if (totals := errors.sum(axis=1)).max() <= budget:
                    return projection, totals, False
                probes = np.union1d(probes, spans[totals.argmax()])
            truncation, inexact = errors.max(axis=0)
            before, sensitivity = sensitivity, min(sensitivity, max(truncation, 1e-300))
            gain = max((sensitivity / before) ** (1 / (arnoldi.size - looked)), 0.5)
            looked = arnoldi.size
            self.leg.reached(now + last * min(math.log(sensitivity) / math.log(budget), 1))
            if max(truncation, budget) < inexact < 1e-3:
                break
            # Judging a long basis costs as much as a solve, and no step gains more than a digit.
            digits = math.log10(min(truncation, 1e10) / budget + 1)
            next_look = arnoldi.size + min(digits, max(arnoldi.size / _STEPS_PER_SKIP, least_skip))
        totals = self._errors(projection, spans).sum(axis=1) if projection else np.array([np.inf])
        return projection, totals, truncation < inexact

    def _cross(self, times: np.ndarray) -> Iterator[State]:
        """Go as far through `times` as one basis allows, and set the span of the next."""
        arnoldi, spans = self.arnoldi, times - self.state.time
        budget = self._budget(spans[-1])
        projection, errors, solves_at_fault = self._build(spans, budget)
        if arnoldi.exhausted and arnoldi.sketch and not arnoldi.may_sample:  # The sample misled.
            projection, errors, solves_at_fault = self._build(spans, budget)
        served = int(np.argmin(np.append(errors <= budget, False)))
        if served < len(times) and solves_at_fault and not self.retried:
            # The span was fine, so try it again with better solves.
            self.strictness, self.retried = _STRICTER * self.strictness, True
            return
        if projection and served:
            yield from self._emit(projection, times[:served], errors[:served])
            used = arnoldi.size / arnoldi.capacity
            self.longest = max(self.longest, spans[-1] * np.clip(0.8 / used, 1, 8) ** 2)
            if served < len(times):
                self.longest = max(2 * spans[served - 1], spans[-1] / 3)
            self.failures = 0
        else:
            self.longest, self.failures = spans[-1] / 3, self.failures + 1
            if self.failures > _MOST_FAILURES:
                raise self._error(f"its error stays at {errors[0]:.1e}")
        if not self.regular:
            self.longest = min(
                self.longest, max(_GROWTH * (self.state.time + self.age), _FIRST_JUMPS)
            )

    def _errors(self, projection: Projection, spans: np.ndarray) -> np.ndarray:
        """Return, for each span, the error due to the basis's end and that due to its solves."""
        means = [False, True][: 1 + bool(len(self.leg.rewards))]
        errors = np.max([[projection.errors(span, mean) for span in spans] for mean in means], 0)
        return np.where(np.isnan(errors), np.inf, errors)

    def _emit(
        self, projection: Projection, times: np.ndarray, errors: np.ndarray
    ) -> Iterator[State]:
        leg, arnoldi, origin = self.leg, self.arnoldi, self.state
        backend, basis = leg.operator.backend, arnoldi.basis[: arnoldi.size]
        rewards, spans = leg.rewards_of(basis), times - origin.time
        spare = arnoldi.basis[arnoldi.size :][:_OUTPUTS_PER_PASS]
        for number, (time, span) in enumerate(zip(times, spans, strict=True)):
            if not (row := number % len(spare)):
                batch = spans[number : number + len(spare)]
                weights = arnoldi.weights(np.array([projection.coefficients(s) for s in batch]))
                backend.combine(spare[: len(batch)], weights, basis)
            integrals, vector = origin.integrals, spare[row : row + 1]
            if time == times[-1]:  # This one outlives the basis.
                backend.copy(leg.start, vector)
                vector = leg.start
            if rewards.size:
                mean = arnoldi.weights(projection.coefficients(span, mean=True))
                integrals = integrals + span * mean @ rewards
            self.state = State(time, vector, origin.error + errors[number], integrals)
            yield self.state

    def _error(self, reason: str) -> ConvergenceError:
        return ConvergenceError(
            f"krylov cannot reach tol={self.leg.task.tol:g} after "
            f"t={self.leg.clock(self.state.time):g}, since {reason}; "
            "loosen tol, or use the default method"
        )
