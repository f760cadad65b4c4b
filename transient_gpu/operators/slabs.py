"""Cuts a lattice into a slab for each MPI rank.

A rank *owns* a range of one axis, and *holds* a longer one, its *window*. The rest of the window is
its *halo*. A rank lays its window out as a lattice of its own, without the jumps that would leave
it, and runs the usual programs there. They go wrong at the cut ends, but that spreads inwards by
only one jump for each stage. So with a deep halo, one exchange serves a whole pass of stages, which
stay fused, and the owned states get the values that a single process would give them.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..backends import Backend
from ..chains.distributions import Box, overlap, relative
from ..support.ranks import Ranks
from .halos import Gathering, Halo
from .layout import Layout


@dataclass(frozen=True)
class Slabs:
    """The range of one `axis` of a lattice that each of `ranks` `owns`, and its window.

    Each window starts at an even coordinate, so that a state has the same colour in all of them.
    """

    shape: tuple[int, ...]
    axis: int
    ranks: Ranks
    owns: list[range]
    windows: list[range]

    @staticmethod
    def even(shape: tuple[int, ...], axis: int, ranks: Ranks, depth: int) -> "Slabs":
        """Share an axis out evenly, with halos of at least this `depth`.

        The windows are equally long, so that all ranks make the same choices from their sizes.
        """
        size = shape[axis]
        owns = [
            range(*ends) for ends in pairwise(k * size // ranks.size for k in range(ranks.size + 1))
        ]
        windows = [_widened(span, depth, size) for span in owns]
        length = max(map(len, windows))
        length += (size - length) % 2
        starts = (min(window.start, size - length) for window in windows)
        return Slabs(shape, axis, ranks, owns, [range(at, at + length) for at in starts])

    def box(self, span: range) -> Box:
        """Return the states that have a `span` of the axis."""
        return tuple(span if a == self.axis else range(n) for a, n in enumerate(self.shape))

    @property
    def own(self) -> Box:
        """The states that this rank owns."""
        return self.box(self.owns[self.ranks.rank])

    @property
    def held(self) -> Box:
        """The states in this rank's window."""
        return self.box(self.windows[self.ranks.rank])

    def coarser(self, shape: tuple[int, ...]) -> "Slabs":
        """Return the slabs of the next level, whose states go with those that they stand on."""
        fine, coarse = self.shape[self.axis], shape[self.axis]

        def halved(span: range) -> range:
            ends = (coarse if at == fine else -(-at // 2) for at in (span.start, span.stop))
            return span if coarse == fine else range(*ends)

        owns, windows = ([*map(halved, spans)] for spans in (self.owns, self.windows))
        return Slabs(shape, self.axis, self.ranks, owns, windows)

    def deepened(self, depth: int) -> "Slabs":
        """Return these slabs with their windows grown, where need be, to halos of this `depth`."""
        size, windows = self.shape[self.axis], []
        for own, window in zip(self.owns, self.windows, strict=True):
            least = _widened(own, depth, size)
            windows.append(
                range(min(least.start, window.start // 2 * 2), max(least.stop, window.stop))
            )
        return replace(self, windows=windows)

    def halo(self, backend: Backend, layout: Layout, depth: int | None = None, at: int = 0) -> Halo:
        """Return the exchange for vectors in the `layout` of the window, which begin `at` a slot.

        It fills the whole halo, or only so far as a `depth`.
        """
        me, reads = self.ranks.rank, self.windows
        if depth is not None:
            reads = [range(own.start - depth, own.stop + depth) for own in self.owns]

        def slots(owner: int, reader: int) -> np.ndarray:
            common = overlap(self.box(self.owns[owner]), self.box(reads[reader]))
            return at + layout.slots_of(relative(common, self.held))

        others = [rank for rank in range(self.ranks.size) if rank != me]
        sends = {rank: slots(me, rank) for rank in others if _meet(self.owns[me], reads[rank])}
        receives = {rank: slots(rank, me) for rank in others if _meet(self.owns[rank], reads[me])}
        return Halo(backend, self.ranks, sends, receives)

    def gathering(self, backend: Backend, layout: Layout, whole: Layout, *at: int) -> Gathering:
        """Return the exchange with vectors of the `whole` lattice.

        The split vectors that are collected, and those that are taken back, begin `at` two slots.
        """
        own, held = (layout.slots_of(relative(box, self.held)) for box in (self.own, self.held))
        owned = [whole.slots_of(self.box(span)) for span in self.owns]
        split = at[0] + own, at[1] + held
        return Gathering(backend, self.ranks, split, (owned, whole.slots_of(self.held)))


def _widened(span: range, depth: int, size: int) -> range:
    return range(max(span.start - depth, 0) // 2 * 2, min(span.stop + depth, size))


def _meet(one: range, other: range) -> bool:
    return max(one.start, other.start) < min(one.stop, other.stop)
