"""The common ground of the methods that work on a device."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..backends import Array
from ..chains import Chain
from ..distributions import Box, Distribution, slices
from ..errors import ModelError
from ..linalg.loading import load_operator, setup_bytes
from ..linalg.operator import Operator
from ..resources import require_memory, serial_blas
from .base import Method, Point, Task

_NOTHING_HAPPENS = 1e-30  # Expected jumps.


@dataclass(frozen=True)
class Resident(Distribution):
    """A distribution that is a `vector` on the device of an `operator` over the `box`."""

    operator: Operator
    vector: Array
    box: Box
    #: The rewards that are on the device already, by the identity of their arrays.
    loaded: dict[int, tuple[np.ndarray, Array]]

    def write(self, out: np.ndarray) -> None:
        self.operator.layout.unpack(self.operator.backend.download(self.vector), out)

    def marginals(self) -> list[np.ndarray]:
        return self.operator.layout.marginals(self.vector, self.operator.backend)

    def expected(self, rewards: Sequence[np.ndarray]) -> np.ndarray:
        for reward in rewards:
            if id(reward) not in self.loaded:
                self.loaded[id(reward)] = reward, _on_device(self.operator, [reward], self.box)
        return _products(self.operator, self.vector, [self.loaded[id(r)][1] for r in rewards])[0]

    def kept(self) -> "Resident":
        vector = self.operator.vectors(1)
        self.operator.backend.copy(vector, self.vector)
        return replace(self, vector=vector)


def _on_device(operator: Operator, rewards: Sequence[np.ndarray], box: Box) -> Array:
    planes = operator.vectors(len(rewards))
    for number, reward in enumerate(rewards):
        operator.backend.upload(planes[number], operator.layout.pack(reward[slices(box)]))
    return planes


def _products(operator: Operator, vectors: Array, rewards: Sequence[Array]) -> np.ndarray:
    if not rewards:
        return np.zeros((len(vectors), 0))
    products = operator.backend.zeros((len(rewards), len(vectors)))
    for number, reward in enumerate(rewards):
        operator.backend.dots(products[number], vectors, reward)
    return operator.backend.download(products).T


class State(NamedTuple):
    """Where a leg has got to: as `Point`, but counted from the leg's start and in its units."""

    time: float
    vector: Array
    error: float
    integrals: np.ndarray


@dataclass(frozen=True)
class Leg:
    """A task in an operator's terms, with time counted from the start in units of 1 / scale.

    The method may overwrite `start`. It tells `reached` of its progress between states.
    """

    operator: Operator
    start: Array
    times: np.ndarray
    tol: float
    rewards: Array
    task: Task
    reached: Callable[[float], None]

    def rewards_of(self, vectors: Array) -> np.ndarray:
        """Return the product of each of `vectors`, in rows, with each reward, in columns."""
        planes = [self.rewards[k : k + 1] for k in range(len(self.rewards))]
        return _products(self.operator, vectors, planes)

    def clock(self, time: float) -> float:
        """Convert `time` to the user's."""
        return self.task.start.time + time / self.operator.scale


class Marcher(Method):
    """A method that is written against the back-end interface."""

    #: Whether its errors are proven bounds.
    proves = False
    #: Whether its answer is the same however short the time.
    timeless = False

    @abstractmethod
    def fewest_vectors(self) -> float:
        """Return the least memory that the method can work in, in vectors."""

    @abstractmethod
    def march(self, leg: Leg) -> Iterator[State]:
        """Yield the state at each of the leg's times, and any others to restart from."""

    def advance_on(self, task: Task, chain: Chain, box: Box) -> Iterator[Point]:
        operator = self._load(task, chain)
        backend, layout, origin = operator.backend, operator.layout, task.start
        task.tally.device = backend.name if backend.name != "cpu" else task.tally.device
        start, rewards = operator.vectors(1), _on_device(operator, task.rewards, box)
        patch = origin.distribution.on_host().within(box)
        backend.upload(start[0], layout.pack(patch.values, patch.box))
        loaded = {id(r): (r, rewards[k : k + 1]) for k, r in enumerate(task.rewards)}
        times = _scaled(task.times - origin.time, operator.scale)
        jumps = times * (operator.fastest / operator.scale) + self.timeless
        done = int(np.searchsorted(jumps, _NOTHING_HAPPENS))
        for time in task.times[:done]:
            task.tally.ran(self.name)
            earned = (time - origin.time) * origin.distribution.expected(task.rewards)
            yield origin._replace(time=time, integrals=origin.integrals + earned)
        if done == len(times):
            return

        def reached(time: float) -> None:
            task.tally.reached(origin.time + time / operator.scale)
            task.tally.pulse()

        leg = Leg(operator, start, np.unique(times[done:]), task.budget, rewards, task, reached)
        for state in _with_serial_blas(self.march(leg)):
            task.tally.ran(self.name)
            first, done = done, int(np.searchsorted(times, state.time, "right"))
            served = task.times[first:done]
            for time in served if len(served) else _clear(leg.clock(state.time), task, done):
                yield Point(
                    time,
                    Resident(operator, state.vector, box, loaded),
                    origin.error + state.error,
                    origin.integrals + state.integrals / operator.scale,
                    origin.proven and self.proves,
                )

    def _load(self, task: Task, chain: Chain) -> Operator:
        backend = task.backend(chain.size)
        what = f"solving {chain.size:,} states by {self.name}"
        remedy = "use smaller capacities, or a machine with more memory"
        vectors = 8 * chain.size * (self.fewest_vectors() + len(task.rewards))
        on_host = backend.name == "cpu"
        require_memory(setup_bytes(chain) + (vectors if on_host else 16 * chain.size), what, remedy)
        if not on_host:
            require_memory(vectors, f"{what} on {backend.name}", remedy, backend.free_memory())
        return load_operator(chain, backend)


def _with_serial_blas(states: Iterator[State]) -> Iterator[State]:
    """Keep BLAS's threads, which spin after each small product, off the kernels' cores."""
    while True:
        with serial_blas():
            state = next(states, None)
        if state is None:
            return
        yield state


def _scaled(times: np.ndarray, scale: float) -> np.ndarray:
    if not math.isfinite(float(times[-1]) * scale):
        raise ModelError(f"the time {times[-1]:g} overflows at these rates; give inf for the limit")
    return times * scale


def _clear(time: float, task: Task, upcoming: int) -> Sequence[float]:
    """Keep a restart point only if rounding leaves it clear of the times asked for."""
    earlier = task.times[upcoming - 1] if upcoming else task.start.time
    return [time] if upcoming < len(task.times) and earlier < time < task.times[upcoming] else []


def budget_share(now: float, step: float, end: float, origin: float) -> float:
    """Return the share of the remaining error budget that a `step` from `now` may spend.

    Half is spread evenly over time, which suits a travelling front. Half is spread over the
    logarithm of time since `origin` before the start, which suits a decaying transient.
    """
    by_logarithm = math.log1p(step / (now + origin)) / math.log1p((end - now) / (now + origin))
    return min((step / (end - now) + by_logarithm) / 2, 1)
