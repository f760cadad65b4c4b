"""Shift-and-invert Arnoldi: its shifts, its inner tolerances and its restarts.

With ``Z = shift (shift I - G)⁻¹``, Arnoldi's method gives ``Z V ≈ V H``, and then
``p(t) ≈ V exp(t shift (I - H⁻¹)) e₁``. Z maps all the fast modes close to 0, so the size of the
basis hardly depends on the stiffness. It does grow with the advection ratio.

A *span* is a time counted from the start of the current basis. One basis serves several spans, and
the next starts from the last of them. On a non-oscillatory chain a span may have any length. On any
other, a long one could damp an oscillation unseen, so the spans grow from a few jumps.

The method is standard. The error estimate in `projection.py`, and the control that is built on it
here, are our own. The tuning values below were found by experiment, and affect the work: a result
stands only if that estimate is within the tolerance.

References
----------
``src/sai.py`` in github.com/amkatrutsa/shift4sai_krylov has the basic method, with exact solves.
"""

import logging
import math
from collections.abc import Iterator
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from ...backends import Array
from ...errors import ConvergenceError
from ...linalg.auto_solver import AutoSolver, checked_solver
from ...linalg.solver import LinearSolver
from ...support import checks
from ..implicit import Implicit, work_done
from ..integrator import ScaledProblem, State, budget_share
from ..truncation.bounds import truncate
from .arnoldi import Arnoldi
from .projection import Projection

log = logging.getLogger(__name__)
# The size of a basis.
_FEWEST_STEPS = 12  # A smaller basis would restart too often to get anywhere.
_OTHER_VECTORS = 5  # Memory for at least this many vectors is left free for the rest of the solve.
# For the progress bar only: the usual size is a base, and a multiple of a power of the advection
# ratio.
_USUAL_SIZE, _SIZE_PER_ADVECTION, _ADVECTION_POWER = 22, 4, 1.3
# From this advection ratio, the mass piles up against a wall, where a sample would miss it.
_STEEP = 8

# The shift and the spans.
# The shift is this over the geometric mean of the shortest and the longest span. From half to
# twice this value, the work changes little.
_SHIFT = 10
# One basis serves times up to this ratio apart. Advection magnifies the errors of the early solves,
# the more so the wider the range, so from the ratio `_ADVECTIVE` the range is narrower.
_WIDEST_RANGE, _ADVECTIVE_RANGE, _ADVECTIVE = 20, 3, 3
# The widest range takes half as many vectors again, so from `_LARGE` states it is narrower too.
# That takes more solves, but each has fewer vectors to be orthogonalised against.
_LARGE_RANGE, _LARGE = 4, 150_000
# On a chain that may oscillate, the first span has this many jumps, and each later one is at most
# this multiple of the time so far.
_FIRST_JUMPS, _GROWTH = 30, 8
_OVERSHOOT = 1.3  # A span may exceed its limit by this factor, rather than leave a short last one.
# The size of a basis grows about as the square root of its span. The next span aims to fill this
# share of the capacity, but to enlarge the basis by no more than this factor.
_TARGET_FILL, _MOST_ENLARGEMENT = 0.8, 8
_SHRINK = 3  # A span that a basis could not serve is divided by this.

# The inner solves.
# Each solve may add one part in so many of the budget, and one in this many times more on a retry.
_SOLVES_IN_BUDGET, _STRICTER = 70, 30
_MOST_STRICTNESS = 300  # Advection tightens the solves too, by up to this factor.
_LEAST_ALLOWANCE = 0.05  # The share of the budget that later solves get, whatever has been spent.
_LOOSEST_SOLVE = 0.03  # A vector with a larger error would add little to the basis.
_BEST_GAIN = 0.5  # In loosening the solves, no step is expected to do more than halve the error.
# The estimate of the solves' error is believed below this. Above it, the basis is still too short.
_CREDIBLE = 1e-3

# The *looks*, which evaluate the error estimate. On a long basis or a small chain, one costs about
# as much as a solve. So they may be one step apart for every `_STEPS_PER_SKIP` in the basis, or as
# many steps as the chain's states go into `_SMALL_SOLVE`, up to `_MOST_SKIP`.
_STEPS_PER_SKIP, _SMALL_SOLVE, _MOST_SKIP = 16, 200_000, 3
_TRIAL_SPANS = 4  # A look tries this many of the spans first, and the rest only if those pass.

# Giving up.
# Under advection, about the least error that one basis can vouch for. Round-off does not shrink
# with the span, so a basis may overdraw its budget to this, within a third of what is left.
_ROUND_OFF = 1e-11
_MOST_FAILURES = 12  # Bases in a row that serve no span.
# The most bases in all, and the most that may remain at a span on which the solver has failed.
_MOST_RESTARTS, _MOST_SHORTER_SPANS = 20_000, 200


@dataclass(frozen=True)
class Krylov(Implicit):
    """Shift-and-invert Arnoldi: a few dozen real shifted systems, however stiff the chain.

    Parameters
    ----------
    solver : linear solver, optional
        For the shifted systems. By default it suits the chain.
    max_vectors : int
        The most vectors in a basis before a restart, or fewer if memory is short.

    Examples
    --------
    By t = 1000 this queue has long reached its limit, in which the mean is 1 - 21 / (2**21 - 1).

    >>> import transient_gpu as tg
    >>> queue = tg.Queue(1e6, 2e6, capacity=20)
    >>> solution = tg.solve(queue, 1000, method=tg.Krylov(solver=tg.Direct()))
    >>> solution.mean(0).round(6)
    array([0.99999])
    >>> solution.stats.linear_solves < 30
    True
    """

    solver: LinearSolver | None = None
    max_vectors: int = 120

    name = "krylov"
    smallest_share = Implicit.smallest_tol

    def __post_init__(self) -> None:
        checked_solver(self.solver)
        limit = checks.whole("max_vectors", self.max_vectors, _FEWEST_STEPS)
        object.__setattr__(self, "max_vectors", limit)

    def fewest_vectors(self) -> float:
        return _FEWEST_STEPS + 1 + _OTHER_VECTORS

    def integrate(self, scaled: ScaledProblem) -> Iterator[State]:
        return self._run(scaled).states()

    def basis(self, scaled: ScaledProblem) -> tuple[Arnoldi, Projection, float]:
        """Return one basis that serves the last time, with its small problem and its error."""
        run = self._run(scaled)
        for _ in range(2):
            projection, errors, solves_at_fault = run._build(scaled.times[-1:], scaled.tol)
            if projection and errors[0] <= scaled.tol:
                return run.arnoldi, projection, float(errors[0])
            if not solves_at_fault:
                break
            run.strictness *= _STRICTER
        raise run._error("one basis falls short")

    def _run(self, scaled: ScaledProblem) -> "_Run":
        settings = self.solver or AutoSolver()
        solver, room = settings.prepare(scaled.operator)(1), settings.room(scaled.operator)
        # The solver allocates later.
        room -= max(min(settings.workspace(scaled.operator) + 1, room / 3), _OTHER_VECTORS)
        planes, most = int(min(max(room, _FEWEST_STEPS), self.max_vectors)) + 1, self.max_vectors
        if scaled.unfinished:
            planes, most = map(max, (planes, most), Arnoldi.needs(scaled.unfinished))
        return _Run(scaled, Arnoldi(scaled, solver, planes, most))


@dataclass
class _Search:
    """What the looks at a growing basis have found.

    At the last look the basis had `looked` vectors. The error due to its end was `truncation`, and
    that due to its solves `inexact`. `sensitivity` is the least truncation error so far, which each
    step was multiplying by `gain`. It is about the weight of the next solve's error in the answer.
    """

    next_look: float
    sensitivity: float = 1.0
    truncation: float = 1.0
    inexact: float = 0.0
    looked: float = 0
    gain: float = 1.0

    def inner_tol(self, size: int, budget: float, strictness: float) -> float:
        """Return the next solve's tolerance, which loosens as its weight in the answer falls."""
        allowance = max(budget - 2 * self.inexact, _LEAST_ALLOWANCE * budget)
        foreseen = self.sensitivity * self.gain ** (size - self.looked)
        return min(allowance / (_SOLVES_IN_BUDGET * strictness * foreseen), _LOOSEST_SOLVE)

    def look(self, size: int, errors: np.ndarray, budget: float, least_skip: float) -> None:
        """Take in the `errors` of a basis of `size` vectors, and schedule the next look."""
        self.truncation, self.inexact = errors.max(axis=0)
        before = self.sensitivity
        self.sensitivity = min(before, max(self.truncation, 1e-300))
        self.gain = max((self.sensitivity / before) ** (1 / (size - self.looked)), _BEST_GAIN)
        # A step seldom gains more than a digit, so as many may be skipped as digits are lacking.
        digits = math.log10(min(self.truncation, 1e10) / budget + 1)
        skip = min(digits, max(size / _STEPS_PER_SKIP, least_skip))
        self.looked, self.next_look = size, size + skip


class _Run:
    """Crosses the times of a problem, one basis after another."""

    def __init__(self, scaled: ScaledProblem, arnoldi: Arnoldi) -> None:
        self.scaled, self.arnoldi, self.unfinished = scaled, arnoldi, scaled.unfinished
        self.non_oscillatory, self.state = scaled.operator.non_oscillatory, scaled.first_state()
        #: How long the start has evolved already, which has damped its fast modes.
        self.age = scaled.problem.age * scaled.operator.scale
        #: The longest span to try next.
        self.longest = math.inf if self.non_oscillatory else max(_FIRST_JUMPS, _GROWTH * self.age)
        advection_ratio = scaled.problem.advection_ratio
        if advection_ratio is None:
            duration = scaled.times[-1] / scaled.operator.scale
            advection_ratio = truncate(scaled.problem, duration, scaled.tol).advection_ratio
        arnoldi.may_sample &= advection_ratio < _STEEP
        widest = _WIDEST_RANGE if scaled.operator.size < _LARGE else _LARGE_RANGE
        self.range = widest if advection_ratio < _ADVECTIVE else _ADVECTIVE_RANGE
        #: The factor by which the inner solves are tightened.
        self.strictness = min(1 + advection_ratio**2, _MOST_STRICTNESS)
        self.retried, self.failures = False, 0
        self.usual_size = _USUAL_SIZE + _SIZE_PER_ADVECTION * advection_ratio**_ADVECTION_POWER
        if scaled.unfinished:
            self.longest, self.strictness, self.retried = scaled.unfinished.values["run"].tolist()

    def states(self) -> Iterator[State]:
        """Yield the state at each time, and at the end of each basis."""
        scaled = self.scaled
        for _ in range(_MOST_RESTARTS):
            now = self.state.time
            pending = scaled.times[scaled.times.searchsorted(now, "right") :]
            if not len(pending):
                return
            end = pending[-1]
            if end - now > _OVERSHOOT * self.longest:
                end = now + self.longest
            if self.non_oscillatory and (reach := self.range * (pending[0] + self.age)) < end:
                end = pending[pending <= reach][-1]
            if end == now:
                break
            yield from self._cross(np.append(pending[pending < end], end))
        raise self._error("it needs too many restarts")

    def _budget(self, span: float) -> float:
        """Return the error allowed over the next `span`."""
        origin = self._origin
        if self.non_oscillatory:  # Spans that were cut short grow again, and each needs its share.
            origin = min(origin, self.age + self.longest)
        share = budget_share(self.state.time, span, self.scaled.times[-1], origin)
        return (self.scaled.tol - self.state.error) * share

    @property
    def _origin(self) -> float:
        """The offset for which the spans grow about in proportion to ``time + origin``."""
        return self.age + (self.scaled.times[0] if self.non_oscillatory else _FIRST_JUMPS)

    def _report(self, span: float, budget: float, search: _Search) -> None:
        """Tell how far the work has got, by the digits of accuracy that the basis still lacks."""
        now, size = self.state.time, self.arnoldi.size
        lacking = max(1 - math.log(search.sensitivity) / math.log(budget), 0)
        first, last = (work_done(t, self.scaled.times[-1], self._origin) for t in (now, now + span))
        # Convergence speeds up, so the pace so far and the usual one both overstate what is left.
        left = lacking * min(self.usual_size, search.looked / max(1 - lacking, 1e-9) or math.inf)
        built = size / max(search.looked + left, size + 1)

        def inside() -> tuple[State, dict[str, Any], list[Array]]:
            values, basis = self.arnoldi.saved()
            run = [self.longest, self.strictness, self.retried]
            return self.state, {**values, "run": run, "search": astuple(search)}, basis

        self.scaled.reached(first + built * (last - first), inside)

    def _build(
        self, spans: np.ndarray, budget: float
    ) -> tuple[Projection | None, np.ndarray, bool]:
        """Extend a new basis until it serves `spans`, or can do no better.

        Also returns the error at each span, and whether the inner solves cause most of it.
        """
        arnoldi, last, projection = self.arnoldi, spans[-1], None
        search = _Search(least_skip := min(_SMALL_SOLVE / self.scaled.operator.size, _MOST_SKIP))
        if self.unfinished:
            arnoldi.restore(self.unfinished)
            search, self.unfinished = _Search(*self.unfinished.values["search"].tolist()), None
        else:
            arnoldi.restart(self.scaled.start, self._shift(spans))
        positions = {round(len(spans) ** (k / (_TRIAL_SPANS - 1))) - 1 for k in range(_TRIAL_SPANS)}
        trial_spans = spans[sorted(positions)]
        while not arnoldi.exhausted:
            if not arnoldi.extend(search.inner_tol(arnoldi.size, budget, self.strictness)):
                self._check_pace(last)
                break
            if arnoldi.size >= search.next_look or arnoldi.exhausted:
                projection = arnoldi.projection(budget)
                errors = self._errors(projection, trial_spans)
                if errors.max(axis=0).sum() <= budget:
                    if len(spans) > len(trial_spans):
                        errors = self._errors(projection, spans)
                    if (totals := errors.sum(axis=1)).max() <= budget:
                        return projection, totals, False
                    trial_spans = np.union1d(trial_spans, spans[totals.argmax()])
                search.look(arnoldi.size, errors, budget, least_skip)
                if max(search.truncation, budget) < search.inexact < _CREDIBLE:
                    break  # The solves alone exceed the budget, and more steps cannot undo that.
            self._report(last, budget, search)
        projection = arnoldi.projection(budget) if arnoldi.size else None
        totals = self._errors(projection, spans).sum(axis=1) if projection else np.array([np.inf])
        return projection, totals, search.truncation < search.inexact

    def _shift(self, spans: np.ndarray) -> float:
        """Return the shift of a basis that is to serve `spans`."""
        last = spans[-1]
        nearest = max(spans[0], last / _WIDEST_RANGE) if self.non_oscillatory else last / _GROWTH
        return _SHIFT / math.sqrt(nearest) / math.sqrt(last)

    def _check_pace(self, span: float) -> None:
        """Give up if the solver fails on a `span` that is only a sliver of what is left."""
        if span * _MOST_SHORTER_SPANS < self.scaled.times[-1] - self.state.time:
            raise self._error("its shifted systems cannot be solved over spans that long")

    def _cross(self, times: np.ndarray) -> Iterator[State]:
        """Go as far through `times` as one basis allows, and set the span of the next."""
        arnoldi, spans = self.arnoldi, times - self.state.time
        budget = self._budget(spans[-1])
        projection, errors, solves_at_fault = self._build(spans, budget)
        if not self.failures:
            budget = max(budget, min((self.scaled.tol - self.state.error) / 3, _ROUND_OFF))
        served = int(np.argmin(np.append(errors <= budget, False)))
        if served < len(times) and solves_at_fault and not self.retried:
            # The span was fine, so try it again with better solves.
            log.info("krylov: the solves were too loose; building the basis again")
            self.strictness, self.retried = _STRICTER * self.strictness, True
            return
        if projection and served:
            yield from self._emit(projection, times[:served], errors[:served])
            used = arnoldi.size / arnoldi.capacity
            enlargement = np.clip(_TARGET_FILL / used, 1, _MOST_ENLARGEMENT)
            self.longest = max(self.longest, spans[-1] * enlargement**2)
            if served < len(times):
                self.longest = max(2 * spans[served - 1], spans[-1] / _SHRINK)
            self.failures = 0
        else:
            log.info("krylov: a basis of %d falls short; trying a shorter span", arnoldi.size)
            self.longest, self.failures = spans[-1] / _SHRINK, self.failures + 1
            if self.failures > _MOST_FAILURES:
                raise self._error(f"its error stays at {errors[0]:.1e}")
        # From a rough start, every span beyond the first few jumps takes as many vectors.
        if not self.non_oscillatory or self.failures > 1:
            safe = max(_GROWTH * (self.state.time + self.age), _FIRST_JUMPS)
            self.longest = min(self.longest, safe)

    def _errors(self, projection: Projection, spans: np.ndarray) -> np.ndarray:
        """Return, for each span, the error due to the basis's end and that due to its solves."""
        means = [False, True][: 1 + self.scaled.problem.integrates]
        errors = np.max([[projection.errors(span, mean) for span in spans] for mean in means], 0)
        return np.where(np.isnan(errors), np.inf, errors)

    def _emit(
        self, projection: Projection, times: np.ndarray, errors: np.ndarray
    ) -> Iterator[State]:
        """Form and yield the state at each of `times`, in the unused vectors of the basis."""
        scaled, arnoldi, origin = self.scaled, self.arnoldi, self.state
        backend, basis, spans = scaled.operator.backend, arnoldi.basis, times - origin.time
        stacks = basis.in_turn(arnoldi.size) if len(scaled.rewards) else ()
        rewards = np.array([row for stack in stacks for row in scaled.rewards_of(stack)])
        spare = basis.spare(arnoldi.size)  # One pass over the basis fills them all.
        for number, (time, span) in enumerate(zip(times, spans, strict=True)):
            if not (row := number % len(spare)):
                batch = spans[number : number + len(spare)]
                weights = arnoldi.weights(np.array([projection.coefficients(s) for s in batch]))
                basis.lincomb(spare[: len(batch)], weights)
            integrals, vector = origin.integrals, spare[row : row + 1]
            if time == times[-1]:  # This one outlives the basis.
                backend.copy(scaled.start, vector)
                vector = scaled.start
            if scaled.problem.integrates:
                mean = span * arnoldi.weights(projection.coefficients(span, mean=True))
                integrals = integrals + (mean @ rewards if rewards.size else self._values(mean))
            self.state = State(time, vector, origin.error + errors[number], integrals)
            yield self.state

    def _values(self, weights: np.ndarray) -> np.ndarray:
        """Return a combination of the basis on the host, as a backward problem integrates it."""
        self.arnoldi.basis.lincomb(vector := self.scaled.operator.vectors(1), weights[None])
        return self.scaled.integrands(vector)[0]

    def _error(self, reason: str) -> ConvergenceError:
        return ConvergenceError(
            f"krylov cannot reach tol={self.scaled.problem.asked:g} after "
            f"t={self.scaled.clock(self.state.time):g}, since {reason}; "
            "loosen tol, or use the default method"
        )
