"""A distribution over a chain's states, in whichever form a method holds it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ..errors import ModelError
from ..support import checks
from ..support.ranks import Ranks
from ..support.resources import require_memory
from . import Chain
from .arrays import Deferred, compact

#: A range of coordinates on each axis.
Box = tuple[range, ...]
_FEW_AXES = 6  # Up to so many, each marginal is summed from the whole array.


def slices(box: Box) -> tuple[slice, ...]:
    """Return the index that cuts `box` out of an array over the states."""
    return tuple(slice(span.start, span.stop) for span in box)


def hull(boxes: Iterable[Box]) -> Box:
    """Return the smallest box that holds all of `boxes`."""
    return tuple(
        range(min(span.start for span in spans), max(span.stop for span in spans))
        for spans in zip(*boxes, strict=True)
    )


def overlap(one: Box, other: Box) -> Box:
    """Return the states that two boxes share."""
    ends = ((max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(one, other, strict=True))
    return tuple(range(start, max(start, stop)) for start, stop in ends)


def shifted(inner: Box, outer: Box) -> Box:
    """Undo `relative`."""
    pairs = zip(inner, outer, strict=True)
    return tuple(range(a.start + b.start, a.stop + b.start) for a, b in pairs)


def relative(inner: Box, outer: Box) -> Box:
    """Return a box in coordinates that count from the corner of `outer`."""
    pairs = zip(inner, outer, strict=True)
    return tuple(range(a.start - b.start, a.stop - b.start) for a, b in pairs)


def share_of(box: Box, ranks: Ranks) -> Box:
    """Return this rank's slab of a `box`, cut evenly across its longest axis."""
    axis = int(np.argmax([len(span) for span in box]))
    first, stop = (k * len(box[axis]) // ranks.size for k in (ranks.rank, ranks.rank + 1))
    return (*box[:axis], box[axis][first:stop], *box[axis + 1 :])


def summed_marginals(own: list[np.ndarray], part: Box, box: Box, ranks: Ranks) -> list[np.ndarray]:
    """Return the marginals over a `box`, given each rank's `own` over its `part` of that."""
    ends = np.cumsum([len(span) for span in box])
    marginals = np.split(joined := np.zeros(ends[-1]), ends[:-1])
    for marginal, values, cut in zip(marginals, own, slices(relative(part, box)), strict=True):
        marginal[cut] = values
    ranks.add(joined)
    return marginals


class Distribution(ABC):
    """Probabilities that are zero outside `box`.

    If they are split over MPI ranks, then all of those must make the same calls.
    """

    box: Box

    @property
    def is_on_gpu(self) -> bool:
        """Whether to read the probabilities on the host takes a download."""
        return False

    @abstractmethod
    def write(self, out: np.ndarray) -> None:
        """Write the probabilities to `out`, which has the shape of the box."""

    def write_clipped(self, out: np.ndarray) -> None:
        """Do as `write` does, with 0 in the place of what is negative."""
        self.write(out)
        np.maximum(out, 0.0, out=out)

    @abstractmethod
    def marginals(self) -> list[np.ndarray]:
        """Return the marginal of each axis, over the box."""

    def expected(self, rewards: Sequence[np.ndarray]) -> np.ndarray:
        """Return the mean of each of `rewards`, which are arrays over all the states."""
        values = self.on_host().values if len(rewards) else np.zeros(0)
        return np.array([np.vdot(reward[slices(self.box)], values) for reward in rewards])

    def weighted_marginal(self, axis: int, weights: Sequence[np.ndarray]) -> np.ndarray:
        """Return the marginal of an `axis`, each state counting by the other axes' `weights`."""
        held = self.in_parts()
        cuts = slices(relative(held.own.box, self.box))
        parts = [weight[cut] for weight, cut in zip(weights, cuts, strict=True)]
        before, after = (
            reduce(np.multiply.outer, part, np.ones(1)).ravel()
            for part in (parts[:axis], parts[axis + 1 :])
        )
        values = held.own.values.reshape(len(before), len(parts[axis]), len(after))
        sums = np.zeros(len(self.box[axis]))
        sums[cuts[axis]] = np.einsum("ijk,i,k->j", values, before, after)
        return held.total(sums)

    def sum_and_norm(self) -> tuple[float, float]:
        """Return the sum of the probabilities, and that of their absolute values."""
        values = self.on_host().values
        return values.sum(), abs(values).sum()

    def largest(self) -> float:
        """Return the largest size of any entry."""
        return float(abs(self.on_host().values).max())

    def kept(self) -> "Distribution":
        """Return the distribution in a form that no method will overwrite."""
        return self

    def part(self, box: Box) -> "Patch":
        """Return the probabilities that lie in `box`, which may differ from rank to rank."""
        return self.on_host().part(box)

    def among(self, ranks: Ranks) -> "Patch | Scattered":
        """Return the distribution on the host, with a part on each of `ranks`."""
        if ranks.size == 1:
            return self.on_host()
        return Scattered(self.box, self.part(share_of(self.box, ranks)), ranks)

    def in_parts(self) -> "Patch | Scattered":
        """Return the distribution on the host, with each part on the rank that has it now."""
        return self.on_host()

    def on_host(self) -> "Patch":
        """Return the distribution as an array that no method will overwrite."""
        size = math.prod(map(len, self.box))
        what = f"the joint distribution of {checks.counted(size)} states"
        require_memory(8 * size, what, "use fewer queues or smaller capacities")
        values = np.empty([len(span) for span in self.box])
        self.write(values)
        return Patch(self.box, values)


@dataclass(frozen=True)
class Patch(Distribution):
    """An array of `values` over the box. For `marginals`, several may be stacked in front."""

    box: Box
    values: np.ndarray

    @staticmethod
    def whole(values: np.ndarray) -> "Patch":
        """Wrap an array over all the states."""
        return Patch(tuple(map(range, values.shape)), values)

    def write(self, out: np.ndarray) -> None:
        out[...] = self.values

    def marginals(self) -> list[np.ndarray]:
        axes = set(range(-len(self.box), 0))
        if len(axes) > _FEW_AXES:
            # Summing each half away first takes two passes over the states, not one for each axis.
            half = len(axes) // 2
            first = Patch(self.box[:half], self.values.sum(axis=tuple(sorted(axes)[half:])))
            second = Patch(self.box[half:], self.values.sum(axis=tuple(sorted(axes)[:half])))
            return first.marginals() + second.marginals()
        return [self.values.sum(axis=tuple(axes - {axis})) for axis in sorted(axes)]

    def on_host(self) -> "Patch":
        return self

    @property
    def own(self) -> "Patch":
        """The part that this process holds, which is all."""
        return self

    def total(self, values: np.ndarray) -> np.ndarray:
        """Return `values` that were found from `own`, added up over all the parts."""
        return values

    def part(self, box: Box) -> "Patch":
        common = overlap(self.box, box)
        return Patch(common, self.values[slices(relative(common, self.box))])

    def summary(self) -> list[int] | str:
        """Return the coordinates of the one state, if there is only one."""
        return [span.start for span in self.box] if self.values.size == 1 else "a distribution"

    def within(self, box: Box) -> "Patch":
        """Return the part inside `box`, in coordinates that count from its corner."""
        inside = self.part(box)
        return Patch(relative(inside.box, box), inside.values)

    def spread(self, shape: Sequence[int]) -> np.ndarray:
        """Return the probabilities of all the states of a chain of the given `shape`."""
        if self.values.shape == tuple(shape):
            return self.values
        values = np.zeros(shape)
        values[slices(self.box)] = self.values
        return values


@dataclass(frozen=True)
class Scattered(Distribution):
    """A distribution of which each of `ranks` holds its `own` part, on the host."""

    box: Box
    own: Patch
    ranks: Ranks

    def total(self, values: np.ndarray) -> np.ndarray:
        """Return `values` that were found from `own`, added up over all the parts."""
        return self.ranks.add(np.array(values, float))

    def write(self, out: np.ndarray) -> None:
        self._collect(Patch(self.box, out))

    def marginals(self) -> list[np.ndarray]:
        return summed_marginals(self.own.marginals(), self.own.box, self.box, self.ranks)

    def expected(self, rewards: Sequence[np.ndarray]) -> np.ndarray:
        held = self.own.values.size
        return self.total(self.own.expected(rewards) if held else np.zeros(len(rewards)))

    def sum_and_norm(self) -> tuple[float, float]:
        total, norm = self.total(np.array(self.own.sum_and_norm()))
        return total, norm

    def among(self, ranks: Ranks) -> "Patch | Scattered":
        return self if ranks is self.ranks else super().among(ranks)

    def in_parts(self) -> "Scattered":
        return self

    def part(self, box: Box) -> Patch:
        common = overlap(self.box, box)
        self._collect(patch := Patch(common, np.empty([len(span) for span in common])))
        return patch

    def _collect(self, wanted: Patch) -> None:
        """Fill each rank's `wanted` patch from the parts that overlap it."""
        sends, receives, boxes = [], [], self.ranks.gather("parts", (self.own.box, wanted.box))
        for rank, (held, asked) in enumerate(boxes):
            outgoing, incoming = self.own.part(asked).values, wanted.part(held).values
            if rank == self.ranks.rank:
                incoming[...] = outgoing
                continue
            if outgoing.size:
                sends.append((rank, np.ascontiguousarray(outgoing)))
            if incoming.size:
                receives.append((rank, np.ascontiguousarray(incoming), incoming))
        self.ranks.start(sends, [(rank, buffer) for rank, buffer, _ in receives])
        self.ranks.finish()
        for _, buffer, place in receives:
            if buffer is not place:
                place[...] = buffer


@dataclass(frozen=True)
class Independent(Distribution):
    """The distribution of independent axes: the outer product of one marginal for each."""

    box: Box
    factors: list[np.ndarray]

    def write(self, out: np.ndarray) -> None:
        leading = reduce(np.multiply.outer, self.factors[:-1], np.ones(()))
        np.multiply.outer(leading, self.factors[-1], out=out)

    def marginals(self) -> list[np.ndarray]:
        return self.factors

    def part(self, box: Box) -> Patch:
        common = overlap(self.box, box)
        cuts = zip(self.factors, slices(relative(common, self.box)), strict=True)
        return Patch(common, reduce(np.multiply.outer, [factor[cut] for factor, cut in cuts]))

    def sum_and_norm(self) -> tuple[float, float]:
        total = math.prod(factor.sum() for factor in self.factors)
        return total, math.prod(abs(factor).sum() for factor in self.factors)

    def expected(self, rewards: Sequence[np.ndarray]) -> np.ndarray:
        return np.array([self._mean(reward) for reward in rewards])

    def _mean(self, reward: np.ndarray | Deferred) -> float:
        """Sum over one axis at a time, so that nothing larger than `reward` is formed."""
        if isinstance(reward, Deferred):
            return sum(self._contracted(part.on(self.box)) for part in reward.summands())
        values = compact(np.asarray(reward))
        pairs = zip(slices(self.box), values.shape, strict=True)
        return self._contracted(values[tuple(cut if n > 1 else slice(None) for cut, n in pairs)])

    def _contracted(self, values: np.ndarray) -> float:
        for factor in self.factors:
            varies = len(values) > 1
            values = np.tensordot(factor, values, 1) if varies else values[0] * factor.sum()
        return float(values)


def starting_distribution(chain: Chain, initial: Any) -> Patch:
    """Interpret `initial`: an int or a tuple is a state, and an array is a distribution."""
    initial, shape = chain.start(initial), chain.shape
    if isinstance(initial, tuple):
        if len(initial) != len(shape):
            raise ModelError(
                f"initial is {checks.shown(initial)}, but a state has {len(shape)} coordinate(s); "
                "give one for each axis, or give a distribution as an array"
            )
        whose = f"initial is {checks.shown(initial)}, whose"
        state = [
            checks.whole(f"{whose} coordinate {axis}", at, 0, size - 1)
            for axis, (at, size) in enumerate(zip(initial, shape, strict=True))
        ]
    elif np.isscalar(initial) or getattr(initial, "ndim", None) == 0:
        number = checks.whole("initial", initial, 0, chain.size - 1)
        state = [number // math.prod(shape[axis + 1 :]) % size for axis, size in enumerate(shape)]
    else:
        found = checks.real_array("initial", initial).shape
        if found not in (shape, (chain.size,)):
            raise ModelError(
                f"initial has shape {found}; give a distribution of shape {shape}, "
                "or a state as a tuple"
            )
        return Patch.whole(checks.distribution("initial", initial).reshape(shape))
    return Patch(tuple(range(at, at + 1) for at in state), np.ones([1] * len(shape)))
