"""Forecasts the box that a Kronecker chain's mass will need, from where the mass is now.

The marginal of one axis moves as a chain of its own, whose rate r(x, s) for a step s is the mean of
the true rate given the coordinate x. The forecast freezes those rates. For a growth rate a, let
θ(x) be the positive root of ``Σ r(x, s) (exp(θs) - 1) = a``, and let φ(x) be the sum of θ up to x.
Then ``exp(φ(x) - at)`` is nearly a martingale, so the probability of passing d by time T is about
``E exp(φ(x₀) - φ(d) + aT)``. The best of a few a is taken, for each side of each axis.

Nothing here is proven. The `rim` of the box measures afterwards what did escape.
"""

import math
from typing import NamedTuple

import numpy as np

from ...chains import Chain
from ...chains.distributions import Box, Distribution, hull
from .bounds import SHORT_AXIS, thetas

# The forecast looks beyond the mass by its own width, and by at least this many states.
_LEAST_SIGHT = 256
# The rates are sampled at even points from the median to the edge of the mass, and then at points
# in geometric progression.
_WITHIN, _BEYOND = np.linspace(0, 1, 24), np.linspace(0, 1, 40)
_THETAS = 64  # θ is interpolated on a grid of this many values.
# The growth rates go from one over the longest duration to this multiple of the largest rate.
_GROWTH_GRID, _MOST_GROWTH = np.linspace(0, 1, 24), 4
_BARRIER = 1e6  # A rise of φ that nothing overcomes.
_TINY = 1e-300  # This keeps a ratio of fluxes finite where there are none.


class _Moves(NamedTuple):
    """Jumps along one axis. The coordinates `rows` count from the first that is in sight."""

    rows: np.ndarray
    steps: np.ndarray
    rates: np.ndarray


class _Projection:
    """The chain that the marginal `mass` of one axis follows, on the coordinates in `sight`.

    Attributes
    ----------
    held : range
        The coordinates that hold all but a negligible part of the mass.
    drift : float
        The rate at which the mean moves.
    skew : float
        The net flux over the gross flux, averaged over where the net flux is.
    speed, room : float
        The top speed of the mass, and the distance from its rear to where the drift turns.
    """

    def __init__(
        self, size: int, sight: range, held: range, mass: np.ndarray, moves: _Moves
    ) -> None:
        self.sight, self.held, self.mass, self.moves = sight, held, mass, moves
        rows, steps, rates = moves
        drifts, spreads = (np.bincount(rows, rates * steps**n, len(sight)) for n in (1.0, 2.0))
        self.drift, self.skew, self.speed, self.room = float(mass @ drifts), 0.0, 0.0, 0.0
        if self.drift:
            # The mean hides mass that travels beside mass at rest, but the net flux does not.
            flows, targets = mass[rows] * rates, np.clip(rows + steps, 0, len(sight) - 1)
            changes = np.bincount(targets, flows, len(sight)) - np.bincount(rows, flows, len(sight))
            net = abs(np.cumsum(changes)) + _TINY
            self.skew = float(net @ (net / np.maximum(mass * spreads, net)) / net.sum())
            inside = slice(held.start - sight.start, held.stop - sight.start)
            self.speed = self.skew * float(spreads[inside].max())
            onward = drifts * np.sign(self.drift)
            centre = int(np.argmax(mass * onward))
            sign = 1 if self.drift > 0 else -1
            turns = np.flatnonzero(onward[centre::sign] <= 0)
            end = sight[centre] + sign * turns[0] if len(turns) else range(size)[::sign][-1]
            self.room = float(max(sign * (end - held[::sign][0]), 0))

    def farthest(self, sign: int, durations: np.ndarray, risk: float) -> np.ndarray:
        """Return how far beyond the edge of the mass a share `risk` of it gets, or infinity."""
        last, (rows, steps, rates) = len(self.sight) - 1, self.moves
        mass, rows = self.mass[::sign], rows if sign > 0 else last - rows
        edge = sign * (self.held[::sign][-1] - self.sight[::sign][0])
        if edge == last or not rates[sign * steps > 0].any():
            return np.zeros(len(durations))
        below = np.cumsum(mass[: edge + 1])
        median = int(below.searchsorted(below[-1] / 2))
        within, beyond = median + (edge - median) * _WITHIN, edge + (last - edge) ** _BEYOND
        points = np.unique(np.concatenate([within, beyond]).round().astype(int))
        column = np.full(last + 1, -1)
        column[points] = np.arange(len(points))
        sampled = np.flatnonzero(column[rows] >= 0)
        kinds, kind = np.unique(sign * steps[sampled], return_inverse=True)
        table = np.zeros((len(kinds), len(points)))
        np.add.at(table, (kind, column[rows[sampled]]), rates[sampled])
        fastest = table.sum(axis=0).max()
        longest = durations.max()
        growths = (1 + _MOST_GROWTH * fastest * longest) ** _GROWTH_GRID / longest
        theta = _roots(kinds, table, growths, len(self.sight))
        rises = (theta[:, :-1] + theta[:, 1:]) / 2 * np.diff(points)
        # No mass gets past a coordinate from which no jump leads on.
        rises[:, (points[:-1] >= edge) & ~table[kinds > 0, :-1].any(axis=0)] = _BARRIER
        phi = np.hstack([np.zeros((len(growths), 1)), np.cumsum(rises, axis=1)])
        # The mass between two points counts at the outer one.
        cells = np.diff(below[points[points <= edge]], prepend=0)
        begun = np.logaddexp.reduce(np.log(cells[cells > 0]) + phi[:, np.flatnonzero(cells)], 1)
        # Mass that is held back by a drift or a wall has a new try at escaping with each jump.
        tries = np.log1p(fastest * durations) - math.log(risk)
        needed = begun[:, None] + np.outer(growths, durations) + tries
        reaches = [np.interp(n, f, points, right=np.inf) for n, f in zip(needed, phi, strict=True)]
        return np.maximum(np.min(reaches, axis=0) - edge, 0)


def _roots(steps: np.ndarray, rates: np.ndarray, growths: np.ndarray, length: int) -> np.ndarray:
    """Return θ for each of `growths`, in rows, and each column of `rates`."""
    grid = np.append(0, thetas(length, steps.max(initial=1), _THETAS))
    values = np.einsum("gs,sx->gx", np.expm1(np.outer(grid, steps)), rates)
    # The function is convex and starts at 0, so it is below a growth on a first part of the grid.
    above = (values[:-1] <= growths[:, None, None]).sum(axis=1)
    low, high = (values[at, np.arange(rates.shape[1])] for at in (above - 1, above))
    gap = growths[:, None] - low
    share = np.divide(gap, high - low, out=np.ones_like(gap), where=high - low > gap)
    return grid[above - 1] + share * (grid[above] - grid[above - 1])


class Forecast:
    """Where the mass of `start` will go, apart from a share `risk` on each side of each axis.

    Attributes
    ----------
    held : Box
        The box that holds the mass now.
    axes : dict
        The projection of the chain on each axis that is long enough to be cut.
    """

    def __init__(self, chain: Chain, start: Distribution, risk: float) -> None:
        self.chain, self.start, self.risk = chain, start, risk
        self.marginals = [abs(marginal) for marginal in start.marginals()]
        self.held = tuple(
            _bulk(span, marginal, risk) if size > SHORT_AXIS else range(size)
            for span, marginal, size in zip(start.box, self.marginals, chain.shape, strict=True)
        )
        self.sight = hull([start.box, tuple(map(_in_sight, self.held, chain.shape))])
        #: For each event, its rate and the row sums of its factors over the sight.
        self._totals: list[tuple[float, dict[int, np.ndarray]]] = []
        nothing = _Moves(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
        moves = {axis: [nothing] for axis, size in enumerate(chain.shape) if size > SHORT_AXIS}
        for event in chain.events:
            jumps, totals = {}, {}
            for axis, factor in event.factors.items():
                rows, columns, values = factor.jumps(span := self.sight[axis])
                jumps[axis] = _Moves(rows - span.start, columns - rows, values)
                totals[axis] = np.bincount(jumps[axis].rows, values, len(span))
            self._totals.append((event.rate, totals))
            for axis, (rows, steps, values) in jumps.items():
                if axis in moves and steps.any():
                    rates = event.rate * values * self._mean_given(axis, totals)[rows]
                    moves[axis].append(_Moves(rows, steps, rates))
        self.axes = {axis: self._projection(axis, parts) for axis, parts in moves.items()}

    def _projection(self, axis: int, parts: list[_Moves]) -> _Projection:
        mass = np.zeros(len(self.sight[axis]))
        mass[self._seen(axis, self.start.box)] = self.marginals[axis]
        moves = _Moves(*map(np.concatenate, zip(*parts, strict=True)))
        return _Projection(self.chain.shape[axis], self.sight[axis], self.held[axis], mass, moves)

    def _seen(self, axis: int, box: Box) -> slice:
        """Return the index that cuts `box` out of an array over the sight of `axis`."""
        first = self.sight[axis].start
        return slice(box[axis].start - first, box[axis].stop - first)

    def _mean_given(self, axis: int, totals: dict[int, np.ndarray]) -> np.ndarray:
        """Return the mean product of the other axes' `totals`, given each coordinate of `axis`."""
        box, coordinates = self.start.box, np.arange(float(len(self.sight[axis])))
        if len(totals) == 1:
            return np.ones_like(coordinates)
        weights = [
            totals[other][self._seen(other, box)] if other in totals else np.ones(len(span))
            for other, span in enumerate(box)
        ]
        sums, marginal = self.start.weighted_marginal(axis, weights), self.marginals[axis]
        most = math.prod(weight.max() for other, weight in enumerate(weights) if other != axis)
        # Where there is too little mass to tell it from noise, the nearest known mean stands in.
        known = np.flatnonzero(marginal >= min(self.risk, marginal.max()))
        means = np.clip(sums[known] / marginal[known], 0, most)
        return np.interp(coordinates, known + self._seen(axis, box).start, means)

    def margins(self, durations: np.ndarray) -> np.ndarray:
        """Return how far beyond `held` the mass gets, by duration, axis and side."""
        margins = np.zeros((len(durations), len(self.held), 2))
        for axis, projection in self.axes.items():
            for side, sign in enumerate((-1, 1)):
                margins[:, axis, side] = projection.farthest(sign, durations, self.risk)
        # What passes out of sight may go on to the end of the axis.
        return np.minimum(margins, np.array(self.chain.shape)[:, None])

    def max_exit_rate(self, box: Box) -> float:
        """Estimate the largest exit rate in `box`, by the part of it that is in sight."""
        cuts = [self._seen(axis, box) for axis in range(len(box))]
        cuts = [slice(max(cut.start, 0), cut.stop) for cut in cuts]
        return sum(
            rate * math.prod(float(total[cuts[axis]].max()) for axis, total in totals.items())
            for rate, totals in self._totals
        )

    def advection_ratio(self, duration: float) -> float:
        """Return how far the mass travels within `duration`, in its own standard deviations."""
        return math.sqrt(sum(a.skew * min(a.speed * duration, a.room) for a in self.axes.values()))

    def travel_time(self) -> float:
        """Return about how long the mass goes on along the axis where advection is strongest."""
        axis = max(self.axes.values(), key=lambda axis: axis.skew * axis.room)
        return axis.room / axis.speed if axis.speed else 0.0

    def progress_per_jump(self) -> float:
        """Return how far the mean moves in an average jump, on the axis where that is farthest."""
        jumps = sum(float(a.mass[a.moves.rows] @ a.moves.rates) for a in self.axes.values())
        return max(abs(axis.drift) for axis in self.axes.values()) / jumps if jumps else 0.0

    def outside(self, box: Box) -> float:
        """Return a bound on the mass that is not in `box`."""
        return sum(
            float(mass[: max(new.start - old.start, 0)].sum() + mass[new.stop - old.start :].sum())
            for mass, old, new in zip(self.marginals, self.start.box, box, strict=True)
        )


def _bulk(span: range, mass: np.ndarray, risk: float) -> range:
    """Return the part of `span` that leaves at most `risk` of the `mass` on each side."""
    low, high = (int(np.cumsum(way).searchsorted(risk, "right")) for way in (mass, mass[::-1]))
    return span[low : len(span) - high]


def _in_sight(held: range, size: int) -> range:
    margin = max(len(held), _LEAST_SIGHT)
    return range(max(held.start - margin, 0), min(held.stop + margin, size))
