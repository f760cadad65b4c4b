"""The levels of a multigrid hierarchy, built on the host.

Each level halves the fastest axes of the one before (semi-coarsening). Its generator is the
Galerkin product ``R G P``, with any negative rate cancelled, and is again that of a Markov chain.
The identity is not projected, so the level's system is ``shift I - G`` for every shift. The
transfers and these rules are our own: see `transfers` and docs/multigrid.md.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...operators.colouring import changes_of, cycle_depth
from ...operators.descriptor import KroneckerDescriptor
from ...operators.kronecker_operator import KroneckerOperator
from ...operators.layout import Layout
from ...operators.lines import LineMatrix
from ...operators.slabs import Slabs
from .links import Link, linked, linked_windows
from .stencil import Stencil
from .transfers import Rule, halve

# The coarsest level is solved by banded elimination. A level of up to the first number of states is
# always small enough for that, and one of more than the second never is.
_ALWAYS_EXACT, _NEVER_EXACT = 300, 5000
# In between, the chain must have this many times its states, so that the serial substitutions
# stay a small part of a cycle.
_FINE_PER_COARSEST = 40
_SIMILAR_SPEED = 3  # A point smoother smooths only along axes within this factor of the fastest.
# A level is uneven if that fails in this share of its states. Galerkin's stencil would have
# negative rates there, whose cancelling would blur the slower axis. So it is lumped and swept more.
_UNEVEN_SHARE = 0.1
_AXES_PER_LEVEL = 3  # The transfers of k axes at once have 3^k entries.
# A stencil with more values than both this many per state and `_FREE_VALUES` would take too much
# memory to coarsen, so its chain is only smoothed.
_VALUES_PER_STATE = 64
_FREE_VALUES = 1 << 25
# An odd last state is merged with its neighbour if their distance is at most this share of the
# level's spacing. Keeping it halves that share, so it is never kept twice in a row.
_THIN = 0.6
# A level is gathered once one rank's slab of the finest has this many times its states. Every rank
# then does all of its work, which takes less time than its exchanges would.
_SLAB_PER_GATHERED = 24


@dataclass(frozen=True)
class Level:
    """A chain's off-diagonal rates and exit rates, and its link to a coarser one.

    A `drift_free` level is a finest one with no marked drift, whose smoothing is easiest.
    On an `uneven` one, which axis is the faster differs from place to place.
    If it is in `slabs`, all this is of one rank's window, but for the `changes` that colour it.
    """

    layout: Layout
    jumps: LineMatrix
    exits: LineMatrix
    link: Link | None = None
    drift_free: bool = False
    uneven: bool = False
    slabs: Slabs | None = None
    changes: np.ndarray | None = None


@dataclass(frozen=True)
class Hierarchy:
    """The smoothed `levels`, and the bands of the `coarsest`, if it is reached."""

    levels: list[Level]
    coarsest: np.ndarray | None

    def transposed(self) -> "Hierarchy":
        """Return the hierarchy of the transpose, in which the two transfers change places.

        The coarsest bands stay as they are, to be solved transposed.
        """
        levels = []
        for level in self.levels:
            if link := level.link:
                down, up = link.prolongation.transposed(), link.restriction.transposed()
                link = replace(link, restriction=down, prolongation=up)
            levels.append(replace(level, jumps=level.jumps.transposed(), link=link))
        return Hierarchy(levels, self.coarsest)


def single_level(operator: KroneckerOperator) -> Hierarchy:
    """Return the hierarchy that only smooths."""
    return Hierarchy([_finest(operator)], None)


def _finest(operator: KroneckerOperator) -> Level:
    level = Level(operator.layout, operator.jumps, operator.exits)
    if operator.slabs is None:
        return level
    changes = changes_of(
        operator.generator.offsets(operator.slabs.axis), operator.layout.column_axes
    )
    return replace(level, slabs=operator.slabs, changes=changes)


def _coarse(stencil: Stencil, layout: Layout, slabs: Slabs | None) -> Level:
    changes = None
    if slabs:
        changes, window = changes_of(stencil.rates, layout.column_axes), slabs.held[slabs.axis]
        stencil = replace(stencil, classes=stencil.classes.within(slabs.axis, window))
    jumps = stencil.jumps(layout)
    return Level(layout, jumps, jumps.outflow().merged(), slabs=slabs, changes=changes)


def build_hierarchy(operator: KroneckerOperator) -> Hierarchy:
    """Coarsen the fastest axes, over and over, until few states are left.

    The stencils are small, so each rank of a split lattice works out those of the whole.
    """
    generator, layout, slabs = operator.generator, operator.layout, operator.slabs
    budget = max(_FREE_VALUES, _VALUES_PER_STATE * operator.size)
    if (
        generator.banded_values() > budget
        or (stencil := Stencil.of(generator)).stored_values > budget
    ):
        return single_level(operator)
    # On many axes the Galerkin stencil would fill in to 3^d entries, which lumping prevents.
    lump = sum(size > 1 for size in operator.shape) > _AXES_PER_LEVEL
    levels: list[Level] = []
    ends = _Ends(generator)
    while slabs or not _is_coarse_enough(stencil, operator):
        level = _coarse(stencil, layout, slabs) if levels else _finest(operator)
        axes, uneven = _fastest_axes(stencil)
        if not axes:  # Nothing moves any more, so smoothing is exact.
            return Hierarchy([*levels, level], None)
        transfers, drift_free = [], not (levels or lump or uneven)
        for axis in sorted(axes, key=lambda axis: axis in layout.column_axes):
            rule = Rule(stencil, axis, ends.keep(axis, stencil.shape[axis]))
            drift_free = drift_free and not rule.drifts
            stencil, transfer = halve(stencil, rule, lump or uneven)
            transfers.append(transfer)
        stencil = stencil.nonnegative()
        coarse = Layout(stencil.shape, layout.column_axes)
        if slabs:
            natural = slabs.coarser(stencil.shape)
            below = _still_split(natural, stencil, operator)
            link = linked_windows(transfers, layout, slabs, below or natural)
            link = link if below else replace(link, gathered=(natural, coarse))
            slabs, coarse = below, link.coarse if below else coarse
        else:
            link = linked(transfers, layout, coarse)
        levels.append(replace(level, link=link, drift_free=drift_free, uneven=uneven))
        layout = coarse
    return Hierarchy(levels, stencil.bands())


def _still_split(slabs: Slabs, stencil: Stencil, operator: KroneckerOperator) -> Slabs | None:
    """Return `slabs` with the halos that the level of `stencil` needs, unless it is gathered."""
    axis, columns, size = slabs.axis, operator.layout.column_axes, math.prod(stencil.shape)
    is_small = _SLAB_PER_GATHERED * size * slabs.ranks.size <= operator.size
    if is_small or _is_coarse_enough(stencil, operator):
        return None
    slabs = slabs.deepened(cycle_depth(stencil.rates, axis, columns))
    # The vectors of all the split levels share the planes of the finest.
    widest = Layout([*map(len, slabs.box(max(slabs.windows, key=len)))], columns)
    return slabs if widest.size <= operator.layout.size else None


def _is_coarse_enough(stencil: Stencil, operator: KroneckerOperator) -> bool:
    """Whether the level is cheap to factorise and to substitute in, beside the finest level."""
    size = math.prod(stencil.shape)
    return size <= _ALWAYS_EXACT or (
        size <= min(_NEVER_EXACT, operator.size / _FINE_PER_COARSEST)
        and size * stencil.width**2 < operator.backend.factor_budget * operator.size
    )


class _Ends:
    """Decides which odd last states the coarse levels keep.

    A full queue often has dynamics of its own, such as overflow, and then needs a coarse state of
    its own. The exception is an axis that takes part in jumps along several axes, and is never a
    mere condition for another's jump. But a last state that is kept level after level gets ever
    closer to its neighbour. Their coupling then outweighs all others, and smoothing fails there.
    """

    def __init__(self, generator: KroneckerDescriptor) -> None:
        routed, conditions = set(), set()
        for term in generator.terms:
            moving = {axis for axis, factor in term.items() if not factor.is_diagonal}
            routed |= moving if len(moving) > 1 else set()
            conditions |= set(term) - moving if moving else set()
        kept = set(range(len(generator.shape))) - (routed - conditions)
        #: The distance between the last two states of an axis, beside that between the others.
        self.gaps = dict.fromkeys(kept, 1.0)

    def keep(self, axis: int, size: int) -> bool:
        """Note that `axis` is halved from `size`, and return whether its last state stays."""
        if axis not in self.gaps:
            return False
        gap = self.gaps[axis]
        keep = size % 2 == 1 or gap > _THIN
        self.gaps[axis] = (gap + size % 2) / 2 if keep else 1.0
        return keep


def _fastest_axes(stencil: Stencil) -> tuple[list[int], bool]:
    """Return the axes to halve next, which are none if nothing moves, and if they are uneven."""
    local = stencil.speeds()
    # The median ignores a fast face, such as that where a queue overflows.
    speeds = np.median(local, axis=1)
    fastest = np.argsort(-speeds, kind="stable")[:_AXES_PER_LEVEL].tolist()
    axes = [axis for axis in fastest if _SIMILAR_SPEED * speeds[axis] > speeds.max()]
    apart = _SIMILAR_SPEED * local[axes].min(axis=0, initial=np.inf) < local.max(axis=0)
    return axes, len(axes) > 1 and apart.mean() > _UNEVEN_SHARE
