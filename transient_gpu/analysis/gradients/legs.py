"""A leg of the horizon, on which the forward solve kept one box and one kind of rates."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...backends.interface import EPSILON
from ...chains import Chain
from ...chains.arrays import compact
from ...chains.distributions import Box, slices
from ...chains.formulas import varies
from ...chains.varying import VaryingChain
from ...expressions import apply, number
from ...methods.backward.constant import carried_on_device, scaled_start
from ...methods.horizon import over_horizon
from ...methods.method import Method
from ...methods.problem import Problem, Snapshot
from ...methods.resident import Resident
from ...methods.truncation.bounds import exit_rate_bound
from ...methods.varying.pieces import Piece
from ...methods.varying.piecewise import smoothly
from ..vectors import Vector, as_distribution, beside, largest, vector_on

#: An array over the states of a leg, and its error.
Found = tuple[Vector, float]
_SHARES = (1 + np.array([-1, 1]) / math.sqrt(3)) / 2  # Gauss's two nodes on a panel.


@dataclass(frozen=True)
class Stretch:
    """From `start` to `stop`, the `chain` and the `rewards` are constant or follow one `piece`.

    The rewards are those that are accumulated: the user's, and then its derivatives.
    """

    start: float
    stop: float
    chain: Chain
    rewards: list[Any]
    piece: Piece | None

    def snapshots(self, method: Method, problem: Problem) -> Iterator[Snapshot]:
        """Yield the snapshots of a forward `problem` under these rates."""
        problem = problem.but(chain=self.chain)
        return smoothly(problem, self.piece) if self.piece else over_horizon(method, problem)

    def typical(self, size: Callable[[float], Any]) -> Any:
        """Return about the mean of some `size` over time, or more.

        The panels resolve any pulse, which a sample of times could miss.
        """
        if not self.piece:
            return size((self.start + self.stop) / 2)
        ends = np.unique(np.append(self.start, self.piece.panels).clip(self.start, self.stop))
        times = ends[:-1, None] + np.diff(ends)[:, None] * _SHARES
        sizes = np.array([size(time) for time in times.clip(*self.piece.inside).flat])
        mean = np.diff(ends).repeat(len(_SHARES)) @ sizes / len(_SHARES) / (self.stop - self.start)
        return np.max([mean, *map(size, sample(self.start, self.stop))], axis=0)

    def largest(self, reward: Any) -> float:
        """Return the largest size of a `reward`, at a typical time if it varies."""
        return self.typical(lambda t: largest(reward.at(t))) if varies(reward) else largest(reward)

    @cached_property
    def earning(self) -> float:
        """About the most that the rewards earn in a unit of time."""
        return sum(map(self.largest, self.rewards))

    def cut(self, start: float, stop: float, box: Box) -> "Stretch":
        """Return a part of it, on a `box` of the states, with the user's reward alone."""
        chain, rewards = self.chain, [on_box(reward, box) for reward in self.rewards[:1]]
        if tuple(map(len, box)) != chain.shape:
            is_varying = isinstance(chain, VaryingChain)
            chain = chain.mapped(lambda c: c.window(box)) if is_varying else chain.window(box)  # type: ignore[attr-defined]
        return Stretch(start, stop, chain, rewards, self.piece)


def on_box(reward: Any, box: Box) -> Any:
    """Return a `reward` on a `box` of the states."""
    if not varies(reward):
        return np.asarray(reward[slices(box)])
    inputs = reward.inputs_on(box, reward.expression)
    return replace(reward, inputs=inputs, shape=tuple(map(len, box)))


def normalised(p: Vector) -> Vector:
    """Return a distribution with the sum of 1 that the methods expect, if need be in a copy."""
    return p if abs((total := p.sum()) - 1) <= 4 * EPSILON else p / total


def sample(start: float, stop: float) -> np.ndarray:
    """Return some times between two, which follow no simple period."""
    return start + (stop - start) * (np.arange(1, 13) * (math.sqrt(5) - 1) / 2 % 1)


def max_exit_rate(chain: Chain) -> float:
    """Bound the exit rate of a `chain` with constant rates."""
    whole = tuple(map(range, chain.shape))
    return exit_rate_bound(chain, whole) if chain.is_lazy else chain.max_exit_rate


@dataclass(frozen=True)
class Leg:
    """Carries vectors along a `stretch` by a `method`, each time within ``problem.tol``.

    Distributions go by the time since its start, and values by the time until its stop, so that a
    brief transient at either end is not lost in rounding.
    """

    stretch: Stretch
    method: Method
    problem: Problem

    @property
    def length(self) -> float:
        """Its duration."""
        return self.stretch.stop - self.stretch.start

    @property
    def middle(self) -> float:
        """The time half-way."""
        return self.stretch.start + self.length / 2

    @property
    def states(self) -> Box:
        """All of its states."""
        return tuple(map(range, self.stretch.chain.shape))

    def starting(self, p: Vector, time: float) -> Problem:
        """Return the forward problem from `p` at some `time`."""
        start = Snapshot(time, as_distribution(p), 0.0, np.zeros(0))
        return self.problem.but(chain=self.stretch.chain, start=start, rewards=[])

    def forward(self, p: Vector, since: float, spans: np.ndarray) -> Iterator[Found]:
        """Yield the distribution at each of the increasing `spans`, given `p` at an earlier one."""
        origin = self.stretch.start if self.stretch.piece else 0.0

        def run(times: np.ndarray) -> Iterator[Found]:
            problem = self.starting(normalised(p), origin + since).but(times=times, age=since)
            for snapshot in _at(times, self.stretch.snapshots(self.method, problem)):
                yield vector_on(snapshot.distribution, self.states), snapshot.error

        return _repeating(run, origin + spans, origin + since, p)

    def backward(self, u: Vector, until: float, spans: np.ndarray) -> Iterator[Found]:
        """Yield the values at each of the increasing `spans`, given `u` at a smaller one."""
        if self.stretch.piece:
            now = until - self.stretch.stop
            return _repeating(
                lambda times: self._smoothly(u, now, times), spans - self.stretch.stop, now, u
            )
        return _repeating(lambda times: self._constant(u, times), spans - until, 0.0, u)

    def _constant(self, u: Vector, spans: np.ndarray) -> Iterator[Found]:
        def run(values: Vector, accumulate: bool) -> Iterator[Found]:
            tol = self.problem.tol * largest(values)
            problem = self.problem.but(chain=self.stretch.chain, times=spans, tol=tol)
            for found, error, _ in carried_on_device(self.method, problem, values, accumulate):
                is_on_gpu = isinstance(found, Resident)
                yield vector_on(found, self.states) if is_on_gpu else found, error

        sources = [run(source, True) for source in self.sources(u)]
        for span, (values, error), *earned in zip(spans, run(u, False), *sources, strict=True):
            for part, own in earned:
                values, error = values + part, error + span * own
            yield values, error

    def _smoothly(self, u: Vector, now: float, times: np.ndarray) -> Iterator[Found]:
        """Do as `backward` does, in negated time."""
        stretch, piece = self.stretch, self.stretch.piece
        assert piece is not None
        size = self.size(u) or 1.0
        problem = self.problem.but(chain=stretch.chain, times=times, tol=self.problem.tol * size)
        sources = [_divided(reward, size) for reward in stretch.rewards]
        problem = scaled_start(problem, u, size, now).but(rewards=sources)
        ends = np.append(-piece.panels[piece.panels > -times[-1]][::-1], times[-1])
        for snapshot in _at(times, smoothly(problem, piece._replace(panels=ends))):
            yield size * vector_on(snapshot.distribution, self.states), size * snapshot.error

    def sources(self, u: Vector) -> list[Vector]:
        """Return the constant rewards that are accumulated, on the device of `u`."""
        uploads = self.problem.counters.uploads
        return [beside(reward, u, uploads) for reward in self.stretch.rewards]

    def size(self, u: Vector) -> float:
        """Bound the values on the leg, given `u` at its stop."""
        return largest(u) + self.length * self.stretch.earning


def _at(times: np.ndarray, snapshots: Iterator[Snapshot]) -> Iterator[Snapshot]:
    wanted = set(times.tolist())
    return (snapshot for snapshot in snapshots if snapshot.time in wanted)


def _repeating(
    run: Callable[[np.ndarray], Iterator[Found]], times: np.ndarray, now: float, start: Vector
) -> Iterator[Found]:
    """Serve `times` that rounding may have made equal to one another, or to `now`."""
    distinct, counts = np.unique(times[times > now], return_counts=True)
    yield from [(start, 0.0)] * (len(times) - counts.sum())
    for found, count in zip(run(distinct) if len(distinct) else (), counts, strict=True):
        yield from [found] * count


def _divided(reward: Any, size: float) -> Any:
    if varies(reward):
        return replace(reward, expression=apply("/", reward.expression, number(size)))
    return np.broadcast_to(compact(reward) / size, reward.shape)
