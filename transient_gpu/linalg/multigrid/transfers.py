"""Halving one axis: the transfers between two levels, and the coarse rates that they imply.

Coarse state J stands on fine state 2J, and exchanges mass with the fine states one step
either side of that. Restriction and prolongation both conserve mass.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from .stencil import Classes, Grid, Offset, Stencil, moved

SIDES = (-1, 0, 1)
_BALANCED = 0.05


class Rule:
    """Transfers that follow each state's own up and down rates, and so survive any drift.

    They are exact for a single queue. The even states are kept. An odd last state is kept too if
    `keep_last`, and otherwise joins its neighbour, as the second of only two states always does.
    """

    def __init__(self, stencil: Stencil, axis: int, keep_last: bool) -> None:
        self.classes, self.axis, self.size = stencil.classes, axis, stencil.shape[axis]
        totals: dict[bool, np.ndarray] = defaultdict(lambda: np.zeros(()))
        for offset in stencil.rates:
            if offset[axis]:
                totals[offset[axis] > 0] = totals[offset[axis] > 0] + stencil.rates[offset]
        up, down = np.broadcast_arrays(totals[True], totals[False])
        floor = 1e-12 * max(up.max(), down.max(), 1e-200)  # States that do not move split evenly.
        self.up, self.down = np.maximum(up, floor), np.maximum(down, floor)
        self.total = self.up + self.down
        self.share = self.up / self.total
        self.merges_last = self.size == 2 or (self.size % 2 == 0 and not keep_last)

    @property
    def coarse_size(self) -> int:
        """The number of coarse states on the axis."""
        return self.size // 2 + (not self.merges_last)

    @property
    def drifts(self) -> bool:
        """Whether jumps one way clearly outweigh those the other way, away from the ends."""
        quartiles = [np.arange(size, 4 * size, size) // 4 for size in self.classes.shape]
        return abs(self.classes.sample(self.share, quartiles) - 0.5).max() > _BALANCED

    def upward_share(self, grid: Grid) -> np.ndarray:
        """Return the share of each in-between state's mass that is restricted upwards."""
        share = self.classes.sample(self.share, grid)
        return np.where(self.coordinates(grid) == self.size - 1, float(not self.merges_last), share)

    def neighbour_weight(self, centres: Grid, side: int) -> np.ndarray:
        """Return the mass prolonged to one `side` of each centre, per unit left on the centre."""
        neighbours = self.beside(centres, side)
        feed = self.classes.sample(self.up if side > 0 else self.down, centres)
        weight = feed / self.classes.sample(self.total, neighbours)
        if self.merges_last:
            return weight
        # An odd last state belongs wholly to a coarse state that stands just past the end.
        return np.where(self.coordinates(neighbours) == self.size - 1, float(side < 0), weight)

    def beside(self, grid: Grid, step: int) -> list[np.ndarray]:
        """Displace `grid` along the axis."""
        return [*grid[: self.axis], grid[self.axis] + step, *grid[self.axis + 1 :]]

    def coordinates(self, grid: Grid) -> np.ndarray:
        """Return the coordinates on the axis, shaped to broadcast over `grid`."""
        return grid[self.axis].reshape((-1,) + (1,) * (len(grid) - self.axis - 1))

    def inside(self, grid: Grid) -> np.ndarray:
        """Return whether the points of `grid` are within the axis."""
        at = self.coordinates(grid)
        return (at >= 0) & (at < self.size)


@dataclass(frozen=True)
class Transfer:
    """The weights, as fields over the coarse states, of the fine state on each of `SIDES`."""

    axis: int
    centres: np.ndarray
    classes: Classes
    restriction: dict[int, np.ndarray]
    prolongation: dict[int, np.ndarray]


def halve(stencil: Stencil, rule: Rule, lump: bool) -> tuple[Stencil, Transfer]:
    """Project `stencil` onto the coarse states of `rule`, jump by jump.

    No diagonal is formed, so fast rates cannot round slow ones away. With `lump`, jumps that do
    not move along the axis stay that way, which keeps the stencil from filling in.
    """
    axis, fine = rule.axis, stencil.classes
    centres, steps = fine.everywhere, stencil.steps()
    centres[axis] = 2 * np.arange(rule.coarse_size)
    steps[axis] = {step + side for step in steps[axis] for side in SIDES}
    classes, grid = fine.refined(centres, steps)
    whole = np.ones([len(at) for at in grid])
    spread = {side: whole * rule.inside(rule.beside(grid, side)) for side in SIDES}
    for side in (-1, 1):
        spread[side] *= rule.neighbour_weight(grid, side)
    mass = spread[-1] + spread[0] + spread[1]
    spread = {side: weight / mass for side, weight in spread.items()}

    def along(offset: Offset, step: int) -> Offset:
        return (*offset[:axis], step, *offset[axis + 1 :])

    # The net flow into the fine state at each offset from a centre, then into each coarse one.
    here = (0,) * len(grid)
    arriving: dict[Offset, np.ndarray] = defaultdict(lambda: np.zeros(whole.shape))
    rates: dict[Offset, np.ndarray] = defaultdict(lambda: np.zeros(whole.shape))
    for side in SIDES:
        origins, start = fine.cells(rule.beside(grid, side)), arriving[along(here, side)]
        for offset, field in stencil.rates.items():
            flow = spread[side] * field.take(origins)
            if lump and not offset[axis]:
                rates[offset] += flow
            else:
                start -= flow
                arriving[along(offset, offset[axis] + side)] += flow
    gather = {0: whole}
    for offset, flow in arriving.items():
        below, between = divmod(offset[axis], 2)
        if between:
            up = rule.upward_share(moved(grid, offset))
            rates[along(offset, below + 1)] += up * flow
            flow = (1 - up) * flow
            if offset == along(here, offset[axis]) and offset[axis] in SIDES:
                gather[offset[axis]] = up if offset[axis] < 0 else 1 - up
        rates[along(offset, below)] += flow
    kept = {offset: field for offset, field in rates.items() if any(offset) and field.any()}
    return Stencil(classes, kept), Transfer(axis, centres[axis], classes, gather, spread)
