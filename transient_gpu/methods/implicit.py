"""What the methods that solve shifted systems share: a way across horizons of any length.

Their shifts are about 1 / t, and an iterative solver cannot resolve a shift near the round-off of
the rates. But exp(Gt) never enlarges a distance in the L1 norm. So once p(t) is close to a
stationary distribution, it stays as close for ever, even on a chain that oscillates, and that
distribution answers every later time. The same holds for values, in the maximum norm.
"""

import itertools
import logging
import math
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..backends import Array
from ..chains import Chain
from ..chains.distributions import Box
from ..errors import ConvergenceError
from ..linalg.auto_solver import AutoSolver
from ..linalg.solver import LinearSolver
from ..support.resources import lack_of_memory
from .backward.limit import LimitValues
from .integrator import Integrator, ScaledProblem, State
from .long_run import Limit
from .problem import Problem, Snapshot
from .resident import Resident
from .splitting import Fit, holders, implicit_fit
from .truncation import likely
from .unfinished import SavedWork

log = logging.getLogger(__name__)
# In jumps at the fastest rate: the horizon from which the limit is worth finding, the first time
# at which p(t) is compared with it, and the ratio between such times.
_LONG, _FIRST_LOOK, _LOOKS_APART = 1e10, 1e7, 1e3
# The shares of the tolerance for p(t) and for the limit. Each error counts twice, since it also
# shows in the measured distance between the two, so together they must stay below a half.
_MARCHING_SHARE, _LIMIT_SHARE = 0.4, 1 / 16


class Implicit(Integrator):
    """A method that keeps to the likely states, and stops once it has reached the limit."""

    solver: LinearSolver | None
    solves = True

    def fit(self, chain: Chain) -> Fit:
        return implicit_fit(chain, self.solver)

    def matrix_bytes(self, chain: Chain) -> float:
        return (self.solver or AutoSolver()).matrix_bytes(chain)

    @abstractmethod
    def integrate(self, scaled: ScaledProblem) -> Iterator[State]:
        """Do as `march` does, all the way."""

    def advance_on(
        self, problem: Problem, chain: Chain, box: Box, unfinished: SavedWork | None = None
    ) -> Iterator[Snapshot]:
        # A solver that the user has named may need the lattice.
        free = self.controls_error and not (self.solver or unfinished or problem.space.is_backward)
        problem.ranks.agree_on_memory()
        is_whole = holders(problem, chain, self.fit(chain)).size == 1
        # The search is on the host. Once it has failed, another is not worth a download.
        is_futile = problem.start.distribution.is_on_gpu and chain.size <= problem.counters.searched
        if free and not is_futile and is_whole and likely.is_worth_a_search(chain):
            return likely.on_likely_states(super().advance_on, problem, chain, box, _LONG / 2)
        return super().advance_on(problem, chain, box, unfinished)

    def take_up(self, problem: Problem, saved: SavedWork) -> Iterator[Snapshot]:
        return self.checked(likely.taken_up(super().take_up, problem, saved), problem)

    def march(self, scaled: ScaledProblem) -> Iterator[State]:
        if scaled.times[-1] <= _LONG or not self.controls_error:
            return self.integrate(scaled)
        return self._until_settled(scaled)

    def _until_settled(self, scaled: ScaledProblem) -> Iterator[State]:
        count = math.log(scaled.times[-1] / _FIRST_LOOK, _LOOKS_APART)
        looks = _FIRST_LOOK * _LOOKS_APART ** np.arange(max(int(count), 1))
        times = np.union1d(scaled.times, looks)
        states = self.integrate(replace(scaled, times=times, tol=_MARCHING_SHARE * scaled.tol))
        try:
            first = next(states)
        except ConvergenceError as error:
            if scaled.unfinished:
                raise
            # A tolerance near round-off may allow one long step, but not several shorter ones.
            log.info("%s goes straight to the end, since: %s", self.name, error)
            return self.integrate(scaled)
        return _ending_at_the_limit(scaled, itertools.chain([first], states))


def _ending_at_the_limit(scaled: ScaledProblem, states: Iterator[State]) -> Iterator[State]:
    """Pass on `states` until one is near the limit, which then serves the times that are left."""
    operator, limit, due = scaled.operator, None, _FIRST_LOOK
    for state in states:
        yield state
        if not due <= state.time < scaled.times[-1]:
            continue
        limit, due = limit or _limit_from(scaled, state.vector), 2 * state.time
        operator.backend.copy(gap := operator.vectors(1), state.vector)
        operator.backend.copy(gap, limit.vector, -1, keep=1)
        error = state.error + float(operator.norms(gap)[0]) + 2 * limit.error
        del gap
        if max(scaled.problem.ranks.gather("settled", error)) <= scaled.tol:
            log.info("t=%g is within %.1e of the limit", scaled.clock(state.time), error)
            scaled.problem.counters.ran(Limit.name)
            operator.backend.copy(scaled.start, limit.vector)
            for time in scaled.times[scaled.times > state.time]:
                integrals = state.integrals + (time - state.time) * limit.reward_rates
                yield State(time, scaled.start, error, integrals)
            return


def work_done(time: float, end: float, origin: float) -> float:
    """Return the share of the work up to `time`, if steps grow as ``time + origin``."""
    return math.log1p(time / origin) / math.log1p(end / origin)


class _Stationary(NamedTuple):
    """A stationary `vector` within `error`, and the rate at which each integral then grows."""

    vector: Array
    error: float
    reward_rates: np.ndarray


def _limit_from(scaled: ScaledProblem, vector: Array) -> _Stationary:
    """Return the limit that `vector` leads to. If it cannot be had, its error is infinite."""
    operator, counters = scaled.operator, scaled.problem.counters
    first = Resident(operator, vector, operator.whole).among(operator.ranks)
    values = first.own.values
    if operator.space.is_backward:
        values.clip(-1, 1, out=values)
    else:
        values /= first.total(values.clip(0, out=values).sum(keepdims=True))
    start = Snapshot(0.0, first, 0.0, np.zeros(0))
    problem = replace(scaled.problem, chain=operator.chain, start=start, times=np.array([math.inf]))
    tol = _LIMIT_SHARE * scaled.tol
    problem = replace(problem, rewards=[], tol=tol, progress_at_end=counters.done)
    found, methods = _Stationary(operator.vectors(1), math.inf, np.zeros(0)), list(counters.methods)
    tries = [LimitValues()] if operator.space.is_backward else [Limit(), Limit(iterates=False)]
    with suppress(ConvergenceError, lack_of_memory()):
        for method in tries:
            (snapshot,) = method.run(problem)
            operator.put(found.vector, snapshot.distribution.part(operator.own))
            found = _Stationary(found.vector, snapshot.error, scaled.integrands(found.vector)[0])
            if not _is_blurred(scaled, found):
                break
    counters.methods[:] = methods  # The limit is named only if it becomes part of the answer.
    return found


def _is_blurred(scaled: ScaledProblem, limit: _Stationary) -> bool:
    """Whether a reward's rate cannot be told from 0, and so may make a large false integral."""
    if not len(scaled.rewards):
        return False
    own = abs(scaled.operator.backend.download(scaled.rewards)).max(axis=1)
    noise = limit.error * np.max(scaled.operator.ranks.gather("largest", own), axis=0)
    return bool(((limit.reward_rates != 0) & (abs(limit.reward_rates) < noise)).any())
