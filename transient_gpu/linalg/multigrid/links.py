"""The transfers between two levels of a lattice, as matrices on laid-out vectors."""

from dataclasses import dataclass, replace

import numpy as np

from ...chains.distributions import relative
from ...operators.layout import Layout, flat_index
from ...operators.lines import LineMatrix
from ...operators.slabs import Slabs
from .stencil import Grid, Placed
from .transfers import SIDES, Transfer


@dataclass(frozen=True)
class Link:
    """The transfers from a level to the `coarse` one.

    They go through a `staging` vector that has the coarse rows but still the fine columns, so
    that they too run at unit stride. What is at `slots` of a staging row is at `coarse_slots` of a
    coarse one, and coarse row r stands on fine row ``place[r]``. If the columns stay as they are,
    there is no staging.
    """

    restriction: LineMatrix
    prolongation: LineMatrix
    coarse: Layout
    staging: Layout | None
    slots: np.ndarray
    coarse_slots: np.ndarray
    place: np.ndarray
    #: If the coarse level is the first that every rank holds whole: its parts, and its layout.
    gathered: tuple[Slabs, Layout] | None = None


def linked(transfers: list[Transfer], fine: Layout, coarse: Layout) -> Link:
    """Multiply the `transfers` of single axes into one restriction and one prolongation."""
    shape = fine.shape
    anchors = [np.arange(size) for size in shape]  # The fine state that each state stands on.

    def placed(grid: Grid) -> Placed:
        staged = [anchors[a][at] if a in fine.column_axes else at for a, at in enumerate(grid)]
        return staged, tuple(map(len, anchors))

    restriction = prolongation = None
    for transfer in transfers:
        axis, classes = transfer.axis, transfer.classes
        sides = []
        for side in SIDES:
            grid, neighbours = classes.everywhere, classes.everywhere
            at = transfer.centres + side
            grid[axis] = np.flatnonzero((at >= 0) & (at < len(anchors[axis])))
            neighbours[axis] = at[grid[axis]]
            sides.append((side, grid, placed(neighbours)))
        anchors[axis] = anchors[axis].take(transfer.centres, mode="clip")
        down, up = [], []
        for side, grid, wide in sides:
            narrow = placed(grid)
            down.append(classes.lowered(transfer.restriction[side], grid, fine, narrow, wide))
            up.append(classes.lowered(transfer.prolongation[side], grid, fine, wide, narrow))
        gather, spread = LineMatrix.total(down), LineMatrix.total(up)
        restriction = gather if restriction is None else gather @ restriction
        prolongation = spread if prolongation is None else prolongation @ spread
    assert restriction is not None and prolongation is not None
    staged = [size if a in fine.column_axes else coarse.shape[a] for a, size in enumerate(shape)]
    columns = flat_index(fine.column_axes, anchors, shape)
    grid_shape = [coarse.shape[axis] for axis in fine.column_axes]
    order = [fine.column_axes.index(axis) for axis in coarse.column_axes]
    return Link(
        restriction,
        prolongation,
        coarse,
        None if tuple(staged) == coarse.shape else Layout(staged, fine.column_axes),
        fine.slots[columns.reshape(grid_shape).transpose(order).ravel()],
        coarse.slots,
        flat_index(fine.row_axes, anchors, shape),
    )


def linked_windows(transfers: list[Transfer], fine: Layout, above: Slabs, below: Slabs) -> Link:
    """Do as `linked` does, between this rank's windows on the levels `above` and `below`."""
    axis, natural = above.axis, above.coarser(below.shape).held
    span, cut = above.held[axis], []
    for transfer in transfers:
        if transfer.axis == axis:
            first, span = span.start, natural[axis]
            transfer = replace(transfer, centres=transfer.centres[span.start : span.stop] - first)
        cut.append(replace(transfer, classes=transfer.classes.within(axis, span)))
    link = linked(cut, fine, Layout([*map(len, natural)], fine.column_axes))
    if natural == below.held:
        return link
    # The coarse window has a deeper halo than the fine one reaches.
    coarse = Layout([*map(len, below.held)], fine.column_axes)
    inside = relative(natural, below.held)
    if axis in fine.column_axes:
        slots = coarse.slots[inside[axis].start : inside[axis].stop]
        staging = link.staging or link.coarse
        return replace(link, coarse=coarse, staging=staging, coarse_slots=slots)
    lines = np.add.outer(fine.sides * coarse.rows_of(inside), np.arange(fine.sides)).ravel()
    staged = [(fine if a in fine.column_axes else coarse).shape[a] for a in range(len(inside))]
    place = link.place.reshape([len(inside[a]) for a in fine.row_axes])
    nearest = np.arange(coarse.shape[axis]) - inside[axis].start
    return replace(
        link,
        restriction=link.restriction._replace(out=lines[link.restriction.out]),
        prolongation=link.prolongation._replace(src=lines[link.prolongation.src]),
        coarse=coarse,
        staging=link.staging and Layout(staged, fine.column_axes),
        place=place.take(nearest, fine.row_axes.index(axis), mode="clip").ravel(),
    )
