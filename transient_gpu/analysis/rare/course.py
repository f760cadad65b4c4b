"""The way from time 0 to some times, in stretches whose rates are constant or smooth."""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...backends.interface import EPSILON
from ...chains import Chain
from ...chains.reach import reachable
from ...chains.schedule import periods_of
from ...chains.varying import VaryingChain
from ...methods.auto import Auto
from ...methods.problem import Problem
from ...methods.varying.pieces import Piece
from ...methods.varying.piecewise import cut, frozen
from .accuracy import Mass, Means, starting_from
from .carriers import fastest
from .region import Region, mean_of
from .settling import settled

#: Carries a mass to a problem's times. One that takes steps cuts each span into the given number.
Carrier = Callable[[Problem, Mass, int], Iterator[Mass]]
_ROUND_OFF_SHARE = 0.4  # Of the tolerance, for all the stretches.
_SUM_ROUNDING = 32 * EPSILON  # Of a pairwise sum over as many states as any memory holds.
# A smooth rate that is zero at these shares of a stretch, which follow no simple period, is taken
# to be zero throughout.
_SAMPLES = np.arange(1, 8) * (math.sqrt(5) - 1) / 2 % 1


class Stretch(NamedTuple):
    """From `start` to `stop`, the rates of `chain` are constant or follow one smooth `piece`."""

    start: float
    stop: float
    chain: Chain
    piece: Piece | None = None

    @property
    def samples(self) -> np.ndarray:
        """Some times that stand for all."""
        return self.start + _SAMPLES * (self.stop - self.start)

    def averaged(self, times: np.ndarray) -> Chain:
        """Return the chain whose constant rates are the average of those at some `times`."""
        if self.piece is None:
            return self.chain
        assert isinstance(self.chain, VaryingChain)
        times = times.clip(*self.piece.inside)
        return self.chain.combined([term.over(times).mean(axis=0) for term in self.chain.terms])


class Course:
    """The `stretches` of a `region` up to the last of a `problem`'s times, which are above 0.

    Either all the times are finite, or ``inf`` is the only one.
    """

    def __init__(self, region: Region, problem: Problem) -> None:
        self.region = region
        self.problem = starting_from(problem.but(chain=region.chain), region.start)
        #: The error in the rates' integrals that rounding at their jumps may hide.
        self.hidden = 0.0
        self.stretches = list(self._stretches())
        self.is_smooth = any(stretch.piece for stretch in self.stretches)

    def _stretches(self) -> Iterator[Stretch]:
        periods, end = periods_of(self.region.chain), float(self.problem.times[-1])
        stops = [start for start, _ in periods[1:]] + [math.inf]
        for (start, chain), stop in zip(periods, stops, strict=True):
            if start >= end:
                return
            if not isinstance(chain, VaryingChain):
                yield Stretch(start, min(stop, end), chain)
                continue
            problem = self.problem.but(chain=chain, times=np.array([min(stop, end)]))
            problem, pieces = cut(Auto(), problem, start)
            self.hidden += problem.spent
            for piece in pieces:
                if len(piece.panels):
                    yield Stretch(start, piece.stop, chain, piece)
                else:
                    yield Stretch(start, piece.stop, frozen(problem, piece).chain)
                start = piece.stop

    def jumps_per_panel(self) -> float:
        """Return about the most jumps that any panel of smooth rates holds."""
        return max(
            fastest(s.averaged(s.samples)) * float(np.diff(s.piece.panels, prepend=s.start).max())
            for s in self.stretches
            if s.piece
        )

    def visits(self) -> Iterator[tuple[Stretch, np.ndarray]]:
        """Yield each stretch, with the mask of the states that have any probability during it."""
        start, shape = self.region.start, self.region.chain.shape
        visited = start.spread(shape) > 0
        for stretch in self.stretches:
            yield stretch, (visited := reachable(stretch.averaged(stretch.samples), visited))

    def means(self, weights: np.ndarray, carry: Carrier, parts: int, floor: float) -> Means:
        """Return the mean of `weights`, which are from 0 to 1, at each time.

        Each panel of smooth rates is cut into so many `parts`, with the rates of their middles.
        """
        rows, proven, masks = [], True, [weights, *self.region.edges.values()]
        for mass in self._masses(weights, carry, parts, floor):
            # The mass on the edges has the absolute error too.
            errors = mass.relative + _SUM_ROUNDING, mass.absolute * min(len(masks), 2)
            patch = mass.distribution.on_host()  # The bound is for the host's pairwise sum.
            rows.append([*errors, *(mean_of(mask, patch) for mask in masks)])
            proven &= mass.proven
        table = np.array(rows)
        return Means(table[:, 2], table[:, 0], table[:, 1], table[:, 3:], proven)

    def _masses(
        self, weights: np.ndarray, carry: Carrier, parts: int, floor: float
    ) -> Iterator[Mass]:
        times, counters = self.problem.times, self.problem.counters
        mass, counters.done = Mass(self.region.start, self.hidden, 0.0, not self.hidden), 0.0
        tol = _ROUND_OFF_SHARE * self.problem.tol / len(self.stretches)
        for number, stretch in enumerate(self.stretches, 1):
            progress = number / len(self.stretches)
            problem = self.problem.but(chain=stretch.chain, tol=tol, progress_at_end=progress)
            own = times[(stretch.start < times) & (times <= stretch.stop)]
            if math.isinf(stretch.stop):
                problem = problem.but(tol=_ROUND_OFF_SHARE * self.problem.tol)
                yield settled(problem, self.region, weights, mass, floor)
                return
            ends = np.union1d(own, stretch.piece.panels if stretch.piece else [stretch.stop])
            if stretch.piece:
                masses = _in_parts(problem.but(times=ends), stretch, mass, carry, parts)
            else:
                masses = carry(problem.but(times=ends - stretch.start), mass, parts)
            for is_asked, mass in zip(np.isin(ends, own), masses, strict=True):
                yield from [mass] * int(is_asked)
            counters.advance(progress)


def _in_parts(
    problem: Problem, stretch: Stretch, mass: Mass, carry: Carrier, parts: int
) -> Iterator[Mass]:
    """Yield the mass at each time of a smooth `stretch`, by the exponential midpoint rule."""
    problem = problem.but(progress_at_end=0.0)
    for start, stop in pairwise([stretch.start, *problem.times]):
        step = (stop - start) / parts
        for middle in start + step * (np.arange(parts) + 0.5):
            part = problem.but(chain=stretch.averaged(np.array([middle])), times=np.array([step]))
            (mass,) = carry(part, mass, 1)
        yield mass._replace(proven=False)
