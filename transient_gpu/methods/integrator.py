"""The base of the methods that work on a device.

An integrator sees ``p' = G p``, where G is Qᵀ divided by a power of two that brings every exit rate
below 1, or Q likewise in a backward problem. Time starts at 0 and is multiplied by the same factor,
so a unit is about one jump of the fastest state. This module converts a `Problem` to that form, and
the answers back.
"""

import logging
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..backends import Array, Backend
from ..chains import Chain
from ..chains.distributions import Box
from ..errors import ModelError
from ..operators.factory import load_operator, load_split, setup_bytes
from ..operators.operator import Operator
from ..support.ranks import Ranks
from ..support.resources import require_memory, serial_blas
from .method import Method
from .problem import Problem, Snapshot
from .resident import Resident, added, as_integrals, reward_products, rewards_on_device
from .splitting import holders, warn_if_insisted
from .unfinished import SavedWork, WorkInProgress

log = logging.getLogger(__name__)
_NOTHING_HAPPENS = 1e-30  # Below this many expected jumps, the start itself is the answer.
# The budget is spread over the logarithm of time for at most this ratio of times. Most chains
# settle within it, and then make almost no more error.
_WIDEST_RATIO = 1e6
_BYTES_PER_ENTRY = 12  # A rate and its column.
_Item = TypeVar("_Item")


class State(NamedTuple):
    """As `Snapshot`, but with the time, error and integrals of a `ScaledProblem`, all from 0."""

    time: float
    vector: Array
    error: float
    integrals: np.ndarray


#: Gives what a checkpoint needs of a method: its latest state, whose vector must be
#: `ScaledProblem.start`, and its other values and vectors.
Inside = Callable[[], tuple[State, Mapping[str, Any], Sequence[Array]]]


@dataclass(frozen=True)
class ScaledProblem:
    """A problem on a device, with time counted from the start in units of 1 / scale.

    The method may overwrite `start`. Between states it tells `reached` the share of its work that
    is done, and how to save that work. If an earlier run did so, that is `unfinished`.
    """

    operator: Operator
    start: Array
    times: np.ndarray
    tol: float
    rewards: Array
    problem: Problem
    reached: Callable[[float, Inside | None], None]
    unfinished: SavedWork | None = None

    def first_state(self) -> State:
        """Return the state at the start, or the latest that an earlier run got to."""
        if self.unfinished is None:
            count = len(self.problem.start.integrals)
            is_resident = self.operator.is_on_gpu and self.operator.space.is_backward
            return State(0.0, self.start, 0.0, np.zeros(min(count, 1) if is_resident else count))
        time, error, *integrals = self.unfinished.values["state"].tolist()
        return State(time, self.start, error, np.array(integrals))

    def rewards_of(self, vectors: Array) -> np.ndarray:
        """Return the product of each of `vectors`, in rows, with each reward, in columns."""
        planes = [self.rewards[k : k + 1] for k in range(len(self.rewards))]
        return reward_products(self.operator, vectors, planes)

    def integrands(self, vectors: Array, weights: np.ndarray | None = None) -> np.ndarray:
        """Return what is integrated, for each of `vectors` or each row of ``weights @ vectors``.

        That is the product with each reward or, in a backward problem, the values themselves. On a
        GPU those stay there, in the form of `as_integrals`.
        """
        operator = self.operator
        if not (operator.space.is_backward and self.problem.integrates):
            return (
                self.rewards_of(vectors) if weights is None else weights @ self.rewards_of(vectors)
            )
        if weights is not None:
            operator.backend.lincomb(sums := operator.vectors(len(weights)), weights, vectors)
            vectors = sums
        if operator.is_on_gpu:
            planes = (vectors[k : k + 1] for k in range(len(vectors)))
            values = (Resident(operator, plane, operator.whole) for plane in planes)
            kept = [one.kept() if weights is None else one for one in values]
            return np.array(kept, object).reshape(-1, 1)
        rows = np.empty((len(vectors), *operator.shape))
        for number, row in enumerate(rows):
            operator.layout.unpack(operator.backend.download(vectors[number]), row)
        return rows.reshape(len(vectors), operator.size)

    def clock(self, time: float) -> float:
        """Convert a scaled `time` to the user's time."""
        return self.problem.start.time + time / self.operator.scale


class Integrator(Method):
    """A method that is written against the back-end interface."""

    #: Whether its errors are proven bounds.
    proves = False
    #: Whether the times are only labels, as for the long-run limit, so that none is too short.
    timeless = False
    #: Whether it solves shifted systems, whose V-cycles then set the depth of any halos.
    solves = False

    @abstractmethod
    def fewest_vectors(self) -> float:
        """Return the least memory that the method can work in, in vectors."""

    def matrix_bytes(self, chain: Chain) -> float:
        """Estimate the memory of the matrices that the method stores on a GPU."""
        return 0 if chain.is_lazy else _BYTES_PER_ENTRY * (chain.nnz + chain.size)

    @abstractmethod
    def march(self, scaled: ScaledProblem) -> Iterator[State]:
        """Yield the state at each of `scaled.times`, and any others to restart from."""

    def advance_on(
        self, problem: Problem, chain: Chain, box: Box, unfinished: SavedWork | None = None
    ) -> Iterator[Snapshot]:
        operator = self._load(problem, chain)
        origin, counters = problem.start, problem.counters
        counters.used(operator.backend)
        times = _scaled(problem.times - origin.time, operator.scale)
        jumps = times * (operator.max_exit_rate / operator.scale) + self.timeless
        done = int(np.searchsorted(jumps, _NOTHING_HAPPENS))
        for time in () if unfinished else problem.times[:done]:
            counters.ran(self.name)
            earned = (time - origin.time) * _integrands_at_start(problem)
            yield origin._replace(time=time, integrals=added(origin.integrals, earned))
        if done == len(times):
            return
        scaled = self._scaled_problem(problem, operator, box, np.unique(times[done:]), unfinished)
        loaded = {id(r): (r, scaled.rewards[k : k + 1]) for k, r in enumerate(problem.rewards)}
        done = max(done, int(times.searchsorted(scaled.first_state().time, "right")))
        begun = counters.done
        for state in with_serial_blas(self.march(scaled)):
            counters.ran(self.name)
            counters.advance(begun + state.time / times[-1] * (problem.progress_at_end - begun))
            first, done = done, int(np.searchsorted(times, state.time, "right"))
            served = problem.times[first:done]
            if not len(served):
                served = np.array(_restart_time(scaled.clock(state.time), problem, done))
            for time in served:
                yield Snapshot(
                    time,
                    Resident(operator, state.vector, box, loaded),
                    origin.error + state.error,
                    added(origin.integrals, state.integrals / operator.scale),
                    origin.proven and self.proves,
                )

    def take_up(self, problem: Problem, saved: SavedWork) -> Iterator[Snapshot]:
        # The subinterval is restored exactly, so that the method takes the same steps as before.
        values, chain, box = saved.values, problem.chain, saved.box
        time, error, proven, tol, age, ratio, progress = values["problem"].tolist()
        origin = Snapshot(
            time, problem.start.distribution, error, values["integrals"], bool(proven)
        )
        part = replace(problem, start=origin, times=values["times"], tol=tol, age=age)
        part = replace(
            part, advection_ratio=ratio if ratio >= 0 else None, progress_at_end=progress
        )
        problem.counters.done = float(values["begun"])
        return self.checked(self.advance_on(part, chain.window(box), box, saved), part)

    def _scaled_problem(
        self,
        problem: Problem,
        operator: Operator,
        box: Box,
        times: np.ndarray,
        unfinished: SavedWork | None,
    ) -> ScaledProblem:
        origin, begun = problem.start, problem.counters.done
        if unfinished:
            unfinished.read(operator, start := operator.vectors(1))
        else:
            start = Resident.of(origin.distribution, operator, box).vector

        def work_in_progress(inside: Inside, outside: Mapping[str, Any]) -> WorkInProgress:
            state, values, vectors = inside()
            ratio = math.nan if problem.advection_ratio is None else problem.advection_ratio
            numbers = origin.time, origin.error, origin.proven, problem.tol, problem.age, ratio
            setting = {
                "problem": [*numbers, problem.progress_at_end],
                "times": problem.times,
                "integrals": origin.integrals,
                "begun": begun,
                "state": [state.time, state.error, *state.integrals],
            }
            return WorkInProgress(
                self.name, box, {**outside, **setting, **values}, [start, *vectors], operator
            )

        def reached(done: float, inside: Inside | None) -> None:
            problem.counters.advance(begun + min(done, 1) * (problem.progress_at_end - begun))
            if inside and (outside := problem.enclosing()) is not None:
                problem.counters.pulse(partial(work_in_progress, inside, outside))
            else:
                problem.counters.pulse(None)

        rewards = rewards_on_device(operator, problem.rewards, box)
        return ScaledProblem(
            operator, start, times, problem.budget, rewards, problem, reached, unfinished
        )

    def _load(self, problem: Problem, chain: Chain) -> Operator:
        counters = problem.counters
        problem.ranks.agree_on_memory()
        ranks, loaded = holders(problem, chain, self.fit(chain)), counters.loaded
        if loaded and not (
            loaded.chain is chain and (loaded.space, loaded.ranks) == (problem.space, ranks)
        ):
            counters.loaded = loaded = None  # Its memory is freed before the next one needs any.
        share = -(-chain.size // ranks.size)
        needed = 8 * share * self._vectors(problem, True) + self.matrix_bytes(chain) / ranks.size
        backend = loaded.backend if loaded else problem.backend_with_room(share, needed)
        if ranks.size == 1:
            warn_if_insisted(problem, chain, self.name)
        self._require_room(problem, chain, backend, ranks)
        if loaded:
            return loaded
        split = f", in {ranks.size} parts" if ranks.size > 1 else ""
        log.info("%s: loading %d states on %s%s", self.name, chain.size, backend.name, split)
        if ranks.size > 1:
            operator = load_split(chain, backend, ranks, self.solves)
        else:
            operator = load_operator(chain, backend, problem.space)
        operator.uploads = counters.uploads
        counters.loaded = None if chain.is_lazy else operator
        return operator

    def _vectors(self, problem: Problem, on_gpu: bool) -> float:
        """Count the vectors that a `problem` needs. A GPU also keeps each reward as it came."""
        return self.fewest_vectors() + (1 + on_gpu) * len(problem.rewards)

    def _require_room(self, problem: Problem, chain: Chain, backend: Backend, ranks: Ranks) -> None:
        what = f"solving {chain.size:,} states by {self.name}"
        what += f", on each of {ranks.size} ranks," if ranks.size > 1 else ""
        remedy = "use smaller capacities, or a machine with more memory"
        whole = 8 * chain.size * self._vectors(problem, on_gpu=backend.name != "cpu")
        set_up = 0 if problem.counters.loaded else setup_bytes(chain)
        # A rank loads only its own rows of an explicit chain, but every factor of a lazy one.
        set_up /= 1 if chain.is_lazy else ranks.size
        if_split = whole if self.fit(chain) and not problem.space.is_backward else None
        if backend.name == "cpu":
            require_memory(set_up + whole / ranks.size, what, remedy, if_split=if_split)
        else:
            require_memory(set_up + 16 * chain.size / ranks.size, what, remedy)
            free = min(problem.ranks.slabs.gather("device", backend.free_memory()))
            whole += 0 if problem.counters.loaded else self.matrix_bytes(chain)
            require_memory(whole / ranks.size, f"{what} on {backend.name}", remedy, free, if_split)


def with_serial_blas(states: Iterator[_Item]) -> Iterator[_Item]:
    """Keep BLAS's threads, which spin after each small product, off the kernels' cores."""
    while True:
        with serial_blas():
            state = next(states, None)
        if state is None:
            return
        yield state


def _integrands_at_start(problem: Problem) -> np.ndarray:
    start = problem.start.distribution
    if problem.space.is_backward and problem.integrates:
        if isinstance(start, Resident) and start.is_on_gpu:
            return as_integrals(start)
        return start.on_host().values.ravel()
    return start.expected(problem.rewards)


def _scaled(times: np.ndarray, scale: float) -> np.ndarray:
    if not math.isfinite(float(times[-1]) * scale):
        raise ModelError(f"the time {times[-1]:g} overflows at these rates; give inf for the limit")
    return times * scale


def _restart_time(time: float, problem: Problem, upcoming: int) -> list[float]:
    """Return `time` in a list, unless rounding has put it on or past a neighbouring output time."""
    earlier = problem.times[upcoming - 1] if upcoming else problem.start.time
    between = upcoming < len(problem.times) and earlier < time < problem.times[upcoming]
    return [time] if between else []


def budget_share(now: float, step: float, end: float, origin: float) -> float:
    """Return the share of the remaining error budget that a `step` from `now` may spend.

    Half is spread evenly up to `end`, which suits advection, where the steps stay the same length.
    Half is spread evenly in ``log(time + origin)``, which suits a decaying transient, where the
    steps grow with the time.
    """
    ratio = min((end - now) / (now + origin), _WIDEST_RATIO)
    by_logarithm = min(math.log1p(step / (now + origin)) / math.log1p(ratio), 1)
    return min((step / (end - now) + by_logarithm) / 2, 1)
