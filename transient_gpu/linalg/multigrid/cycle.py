"""The V-cycle, written once as a program that either back end runs.

On each level, with ``shift I - G = D - L - U`` split by colours, it computes from zero::

    x = (D - L)⁻¹ b                 one presmoothing sweep
    x += P cycle(R U x)             the coarse correction, since the residual is now U x
    x = (D - L)⁻¹ (b + U x)         each postsmoothing sweep

The cycle is standard [1]_. The product R U is formed in advance, so no fine residual is stored.
On a lattice in slabs, the program is cut where a halo is filled: twice for each level.

References
----------
.. [1] K. C. Ma (2004). Boundary Value Methods for Transient Solutions of Markovian Queueing
   Networks. MPhil thesis, The Chinese University of Hong Kong. Section 4.2.3.
"""

from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ...backends.program import Program, Stage
from ...operators.assembler import Assembler, Buffer
from ...operators.colouring import colour_lines
from ...operators.layout import Layout
from ...operators.lines import LineMatrix
from ...operators.slabs import Slabs
from .hierarchy import Hierarchy
from .links import Link

#: The arena's slots that hold the right-hand side and the result.
RHS, RESULT = 0, 1
# The postsmoothing sweeps on the finest level. Each coarser level asks for one more, since its
# sweeps cost a fraction as much.
_FINEST_SWEEPS = 2
# A level whose axes differ in speed from place to place gets this many times as many.
_UNEVEN_SWEEPS = 2
# On a brief level a stage takes a device no longer to run than to start. Such a level has two
# colours and at most so many sweeps. That halves the stages, for up to a fifth more cycles.
_BRIEF_SWEEPS = 2


def first_with_room(filled: list[int], size: int, length: int) -> int:
    """Add `size` values to the first slot of an arena that has room, or to a new one."""
    slot = next((s for s, used in enumerate(filled) if used + size <= length), len(filled))
    if slot == len(filled):
        filled.append(0)
    filled[slot] += size
    return slot


class _Pass(NamedTuple):
    assembler: Assembler
    stages: list[Stage]


class Refresh(NamedTuple):
    """The halo of a `buffer` on these `slabs` is filled."""

    slabs: Slabs
    buffer: Buffer


class Top(NamedTuple):
    """The `depth` of the level on which a cycle begins, and the `sweeps` that it asks for."""

    depth: int
    sweeps: int


FINEST = Top(0, _FINEST_SWEEPS)


class Gather(NamedTuple):
    """Every rank finds `x` from `rhs`, by a cycle from a `top` level that is held whole."""

    top: Top
    slabs: Slabs
    whole: Layout
    rhs: Buffer
    x: Buffer


class CycleBuilder:
    """Lays out an arena, and the `steps` that approximate a shifted solve in it.

    Parameters
    ----------
    hierarchy : Hierarchy
        The levels.
    finest : Layout
        The layout of the arena's `RHS` and `RESULT`.
    planes : int
        The number of planes in each slot of the arena.
    sweeps : int
        The most Gauss-Seidel sweeps on the way up. There is one on the way down.
    coloured : bool
        If false, the sweeps are Jacobi's.
    top : Top
        Where to begin.
    brief : int
        The length of vector below which a coarse level is brief.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        finest: Layout,
        planes: int,
        sweeps: int,
        coloured: bool = True,
        top: Top = FINEST,
        brief: int = 0,
    ) -> None:
        self._hierarchy, self._sweeps, self._coloured = hierarchy, sweeps, coloured
        self._length, self._planes, self._brief = finest.size, planes, brief
        self._filled: list[int] = []
        self._assembler = Assembler()
        rhs, result = self._allocate(finest), self._allocate(finest)
        self.steps: list[Program | Refresh | Gather] = []
        parts = self._visit(top.depth, rhs, result, top.sweeps)
        for assembler, run in groupby(parts, lambda part: getattr(part, "assembler", None)):
            if assembler:
                self.steps.append(assembler.program([part.stages for part in run if part.stages]))
            else:
                self.steps += run
        self.arena_shape = len(self._filled), planes, finest.size

    def _allocate(self, layout: Layout) -> Buffer:
        slot = first_with_room(self._filled, layout.size, self._length)
        return Buffer(slot * self._planes * self._length + self._filled[slot] - layout.size, layout)

    def _visit(self, depth: int, rhs: Buffer, x: Buffer, wanted: int) -> list[Any]:
        """Return the passes that approximate `x`, from zero, on a level and those below it.

        The level gets `wanted` postsmoothing sweeps, or fewer if it is drift-free or brief or the
        cycle allows fewer, and more if it is uneven.
        """
        if depth == len(self._hierarchy.levels):
            return [_Pass(self._assembler, [self._assembler.solve(x, rhs)])]
        level = self._hierarchy.levels[depth]
        layout, jumps, link = level.layout, level.jumps, level.link
        first = last = self._assembler
        if level.slabs and link:
            first, last = Assembler(), Assembler()
        is_brief = depth > 0 and layout.size < self._brief and not level.slabs
        # Jumps along one axis at a time would need just the two colours of a chessboard.
        changes = 1 << np.arange(len(layout.row_axes) + 1) if is_brief else level.changes
        colour = colour_lines(layout, jumps, changes) * self._coloured
        colours = [np.flatnonzero(colour == number) for number in range(colour.max() + 1)]
        lower = jumps.where(colour[jumps.src] < colour[jumps.out])
        upper = jumps.where(colour[jumps.src] >= colour[jumps.out])
        identity = LineMatrix.identity(layout)

        # Lines of one colour that read each other cannot be updated in place.
        in_place = not (self._sweeps and (colour[upper.src] == colour[upper.out]).any())
        buffers = [x] if in_place else [x, self._allocate(layout)]
        # Without drift, one red-black sweep smooths well enough, and the finest sweeps cost most.
        if level.drift_free and in_place and len(colours) <= 2:
            wanted = 1
        most = min(self._sweeps, _BRIEF_SWEEPS) if is_brief else self._sweeps
        sweeps = min(wanted, most) * (_UNEVEN_SWEEPS if level.uneven else 1)
        sweeps_into = [
            last.sums(new, [(identity, rhs), (lower, new), (upper, old)], colours, level.exits)
            for new, old in zip(buffers[:sweeps], buffers[::-1], strict=False)
        ]
        up = [stage for k in range(sweeps)[::-1] for stage in sweeps_into[k % len(buffers)]]
        start = buffers[sweeps % len(buffers)]
        down = first.sums(start, [(identity, rhs), (lower, start)], colours, level.exits)
        before = [Refresh(level.slabs, rhs)] if level.slabs else []
        if link is None:
            return [*before, _Pass(first, down + up)]
        # After a sweep from zero, the residual is just the flow that the sweep left out.
        coarse = self._allocate(link.coarse), self._allocate(link.coarse)
        restrict, prolong = self._transfers(link, upper, start, coarse, first, last)
        if link.gathered:
            below: list[Any] = [Gather(Top(depth + 1, wanted + 1), *link.gathered, *coarse)]
        else:
            below = self._visit(depth + 1, *coarse, wanted + 1)
            below += [Refresh(below[0].slabs, coarse[1])] if level.slabs else []
        return [*before, _Pass(first, down + restrict), *below, _Pass(last, prolong + up)]

    def _transfers(
        self,
        link: Link,
        upper: LineMatrix,
        x: Buffer,
        coarse: tuple[Buffer, Buffer],
        first: Assembler,
        last: Assembler,
    ) -> tuple[list[Stage], list[Stage]]:
        """Return the stages of `first` that restrict, and those of `last` that prolong."""
        target, source = (replace(buffer, place=link.place) for buffer in coarse)
        residual = [((link.restriction @ upper).merged(), x)]
        if link.staging is None:
            restrict, prolong = first.sums(target, residual, [np.arange(link.coarse.lines)]), []
        else:
            staging = replace(self._allocate(link.staging), place=link.place)
            (gather,) = first.sums(staging, residual, [np.arange(link.staging.lines)])
            restrict = [first.trim(staging, link.slots, gather)]
            restrict.append(first.move(target, link.coarse_slots, staging, link.slots))
            prolong, source = [last.move(staging, link.slots, source, link.coarse_slots)], staging
        # Lines that the next sweep overwrites unread need no correction.
        read = np.zeros(x.layout.lines, bool)
        read[upper.src] = True
        parts = [(LineMatrix.identity(x.layout), x), (link.prolongation, source)]
        parts = [(matrix.where(read[matrix.out]), buffer) for matrix, buffer in parts]
        prolong += last.sums(x, parts, [np.flatnonzero(read)])
        return restrict, prolong
