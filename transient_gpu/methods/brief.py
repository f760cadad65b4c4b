"""Uniformization with almost no set-up, for a run of small problems that differ only in values.

A period of a schedule, or a point of a sweep, is *brief* if all its steps take less time than it
would to truncate the chain, rank the methods and load an operator. It is then solved on the whole
chain, whose `Pattern` is reused, by a Poisson sum for each time::

    p(t + h) = Σ exp(-qh) (qh)ᵏ / k! Pᵏ p(t),    P = I + Qᵀ / q

The error is a proven bound, as in `uniformization/powers.py`.
"""

import logging
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..backends import Array
from ..chains import Chain
from ..chains.distributions import Distribution, Patch
from ..errors import ConvergenceError
from ..operators.pattern import RefilledGenerator, Terms
from ..operators.space import LEAK_PER_ROUNDING
from .auto import Auto
from .independent_axes import IndependentAxes
from .method import Method
from .problem import Problem, Snapshot
from .resident import Resident, added, as_integrals
from .splitting import Fit
from .unfinished import SavedWork
from .uniformization.mixture import poisson_weights
from .uniformization.powers import Uniformization
from .uniformization.recurrence import rounding

log = logging.getLogger(__name__)
# Work is counted in multiplications, of which the usual set-up takes as long as the first number.
# The bookkeeping of a step, and that of an output time, take as long as the other two.
_SET_UP, _PER_STEP, _PER_OUTPUT = 4e7, 200, 2e5
# "auto" can also square a matrix of n states, at a fixed cost and so many times n³ more.
_SQUARING, _SQUARING_PER_CUBE = 2e6, 5
_KEPT_PATTERNS = 8  # Independent axes each have their own, and arrivals may stop and start again.
_MOST_ENTRIES = 150_000  # With more, the tables leave the cache and the steps slow down.
_TIMES_AT_ONCE = 4  # So many share a run of steps. Each then costs a sum, but saves a Poisson tail.
_WORTH_SPARING = 1500  # States. To step through fewer takes less time than to leave them out.
_TAIL_DEVIATIONS, _TAIL_STEPS = 7, 10  # About how far a Poisson sum runs beyond its mean.
# Up to this many states "auto" needs no compiled kernels, and loading those takes far longer than
# a few periods do. So such a chain counts as brief only in a schedule of at least so many.
_TINY, _WORTH_KERNELS = 128, 32
# The shares of the budget for the Poisson tails, which are cheap to cut finely, and for round-off.
_TAIL_SHARE, _ROUND_OFF_SHARE = 1e-3, 0.7
_TAIL_COUNTS = 3  # For the mass that is cut off, for scaling the sum back to 1, and as a margin.

#: A time's distribution, its sum and its negative mass before scaling, and each integrand's mean.
_Output = tuple[Distribution, float, float, np.ndarray]


def reusing_set_up(method: Method, periods: int = 1) -> Method:
    """Return `method` for a run of like problems on one device, each with so many `periods`."""
    brief = method if isinstance(method, Brief) else Brief(method)
    if type(brief.inner) not in (Auto, Uniformization):
        return method
    return replace(brief, tiny=_TINY if brief.inner.chooses and periods < _WORTH_KERNELS else 0)


@dataclass(frozen=True)
class Brief(Method):
    """Solves brief problems of more than `tiny` states, and leaves the rest to `inner`."""

    inner: Method
    tiny: int = 0
    #: The latest generators that were loaded, each with its own pattern.
    recent: deque[RefilledGenerator] = field(
        default_factory=lambda: deque(maxlen=_KEPT_PATTERNS), repr=False, compare=False
    )

    @property
    def name(self) -> str:  # type: ignore[override]
        """That of the method that the user chose."""
        return self.inner.name

    def fit(self, chain: Chain) -> Fit:
        return self.inner.fit(chain)

    def check_tol(self, tol: float) -> None:
        self.inner.check_tol(tol)

    def take_up(self, problem: Problem, saved: SavedWork) -> Iterator[Snapshot]:
        return self.inner.take_up(problem, saved)

    def advance(self, problem: Problem) -> Iterator[Snapshot]:
        if generator := self._generator(problem):
            try:
                return iter(_snapshots(self, problem, generator))
            except ConvergenceError as error:
                log.info("falling back from the steps of a brief period: %s", error)
        elif self.inner.chooses and problem.chain.size > _TINY and IndependentAxes.applies(problem):
            problem.counters.ran(IndependentAxes.name)  # Each axis may be brief on its own.
            return IndependentAxes(self).advance(problem)
        return self.inner.advance(problem)

    def _generator(self, problem: Problem) -> RefilledGenerator | None:
        """Load the chain if the problem is brief, and give up as early as possible if it is not."""
        chain, size = problem.chain, problem.chain.size
        if problem.insists or size <= self.tiny:
            return None
        if (entries := size + chain.nnz) > _MOST_ENTRIES:
            return None
        terms = Terms(chain, problem.space)
        for generator in self.recent:
            if generator.pattern.key == terms.key:
                generator.fill(terms)
                break
        else:
            if not self._is_brief(problem, entries, terms.largest()):
                return None
            backend = self.recent[0].backend if self.recent else problem.backend(size)
            self.recent.appendleft(generator := RefilledGenerator(terms, backend))
        is_brief = self._is_brief(problem, generator.pattern.work, generator.max_exit_rate)
        return generator if is_brief else None

    def _is_brief(self, problem: Problem, work: int, rate: float) -> bool:
        """Whether steps of so much `work`, at this `rate`, are cheap and accurate enough."""
        outputs = len(problem.times)
        runs = -(-outputs // _TIMES_AT_ONCE)
        jumps = rate * (problem.times.item(-1) - float(problem.start.time)) + runs
        steps = jumps + _TAIL_DEVIATIONS * math.sqrt(jumps * runs) + _TAIL_STEPS * runs
        most = _SET_UP
        if self.inner.chooses:
            most = min(most, _SQUARING + _SQUARING_PER_CUBE * problem.chain.size**3)
        cheap = steps * (work + _PER_STEP) + outputs * _PER_OUTPUT <= most
        drift = jumps * problem.space.drift
        return cheap and runs * rounding(drift / runs) <= _ROUND_OFF_SHARE * problem.budget


def _snapshots(method: Method, problem: Problem, generator: RefilledGenerator) -> list[Snapshot]:
    """Return the snapshot at each of the problem's times."""
    times, found, size = problem.times.tolist(), [problem.start], problem.chain.size
    tail, placement = _TAIL_SHARE * problem.budget / len(times), generator.placement
    rows, forward = 2 if problem.integrates else 1, not problem.space.is_backward
    placement.uploads = problem.counters.uploads
    output = _output_on_gpu if placement.is_on_gpu else _output
    for first in range(0, len(times), _TIMES_AT_ONCE):
        start, some = found[-1], times[first : first + _TIMES_AT_ONCE]
        spans = [time - float(start.time) for time in some]
        sums, missed, rounded = _poisson_sums(generator, start.distribution, spans, rows, tail)
        error, integrals = start.error + _TAIL_COUNTS * missed + rounded, start.integrals
        for k, time in enumerate(some):
            values, total, negative, means = output(problem, generator, sums, rows * k)
            if forward:
                method.require_mass(total, negative, error + LEAK_PER_ROUNDING * rounded, size)
            if problem.integrates:
                integrals = added(start.integrals, spans[k] * means)
            found.append(Snapshot(time, values, error, integrals, start.proven, checked=forward))
    log.info("t=%g to %g: by uniformization, with the set-up reused", found[0].time, times[-1])
    problem.counters.ran(Uniformization.name)
    problem.counters.used(generator.backend)
    return found[1:]


def _poisson_sums(
    generator: RefilledGenerator, start: Distribution, spans: list[float], rows: int, tail: float
) -> tuple[Array, float, float]:
    """Carry `start` on by each of the increasing `spans` of time, in one run of steps.

    Returns the sums for the `rows` of `poisson_weights`, a bound on the mass that they miss, and
    their round-off.
    """
    backend, placement, layout = generator.backend, generator.placement, generator.pattern.layout
    # Any rate above the exit rates will do. One jump at least keeps the gain in range.
    jumps = max(generator.max_exit_rate * spans[-1], 1.0)
    means = np.array([jumps * (span / spans[-1]) for span in spans])
    weights, missed = poisson_weights(means, rows, tail)
    reach, size = weights.shape[1] * generator.pattern.bandwidth, placement.size
    first, stop, states = 0, size, range(size)
    planes = backend.zeros((2 + len(weights), layout.size))
    if placement.is_on_gpu:
        backend.copy(planes[:1], Resident.of(start, placement).vector)
    else:
        values = start.on_host().spread(placement.shape).ravel()
        if size - reach > _WORTH_SPARING and not generator.space.is_backward:
            # Without the start's own tails, the steps may be unable to reach most of the states.
            first, stop = _bulk(values, tail)
            missed, states = missed + tail, range(max(first - reach, 0), min(stop + reach, size))
        planes[0, layout.margin + first : layout.margin + stop] = values[first:stop]
    gain = spans[-1] / jumps
    backend.recurrence(generator.matvec(states), planes[:2], planes[2:], weights, gain, 0.0)
    return planes[2:], missed, rounding(jumps * generator.space.drift)


def _output(problem: Problem, generator: RefilledGenerator, sums: np.ndarray, row: int) -> _Output:
    """Read one time's `sums`, from a `row` on. Plain arrays save the calls of several kernels."""
    placement, held = generator.placement, generator.pattern.layout.held
    values, means = sums[row, held], sums[row + problem.integrates, held]
    total, negative = 1.0, 0.0
    if not problem.space.is_backward:
        values, total, negative = _normalised(values)
        means = np.array([np.vdot(reward, means) for reward in problem.rewards])
    return Patch(placement.whole, values.reshape(placement.shape)), total, negative, means


def _output_on_gpu(
    problem: Problem, generator: RefilledGenerator, sums: Array, row: int
) -> _Output:
    """Do as `_output` does, and leave the vectors where they are."""
    placement = generator.placement
    planes = (sums[k : k + 1] for k in (row, row + problem.integrates))
    values, means = (Resident(placement, plane, placement.whole) for plane in planes)
    if problem.space.is_backward:
        return values, 1.0, 0.0, as_integrals(means)
    total, norm = values.sum_and_norm()
    return values / (total or 1), total, (norm - total) / 2, means.expected(problem.rewards)


def _bulk(values: np.ndarray, tail: float) -> tuple[int, int]:
    """Return the first and the stop of a span outside which `values` have a norm within `tail`."""
    held = (abs(values) > tail / len(values)).nonzero()[0]
    return held.item(0), held.item(-1) + 1


def _normalised(values: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Return `values` over their sum, that sum, and how far the negative ones add up to below 0."""
    total, is_negative = float(np.add.reduce(values)), values.item(values.argmin()) < 0
    negative = -float(values[values < 0].sum()) if is_negative else 0.0
    return values * (1 / (total or 1)), total, negative
