"""The box of states that a Kronecker chain's mass stays in, with a proven bound on leaving it.

For one axis with coordinate x, let ``c(x) = Σ rate(x, s) (exp(θs) - 1)`` over its steps s, with the
other axes wherever they make it largest. This is the rate at which exp(θx) grows. If ``a >= 0`` and
``(c(x) - a) exp(θx) <= b`` throughout the box, then ``exp(θx - at) - bt`` is a supermartingale. So
the probability of passing d by time T is at most ``(E exp(θx₀) + bT) exp(aT - θd)``. The best of a
few θ and a is taken, for each side of each axis.

Finite state projection usually solves first, and reads its error from the mass that was lost. Here
this Chernoff bound fixes the box beforehand, and the jumps that would leave it are switched off.

References
----------
The documentation of FiniteStateProjection.jl, which follows Munsky and Khammash,
https://docs.sciml.ai/FiniteStateProjection/dev
"""

import math
from dataclasses import dataclass

import numpy as np

from ...chains import Chain
from ...chains.distributions import Box, overlap
from ...support.maximum import largest_sum
from ..problem import Problem
from .one_way import LONG_OVER, one_way_travel

# The search stops once a trial box has this many states along one axis, or this many in all.
_WIDEST_AXIS, _HOPELESS = 1 << 22, 1e9
#: An axis of up to this many states is kept whole, since a cut would save little.
SHORT_AXIS = 8
# θ is tried at 24 values in geometric progression. At the least, exp(θx) changes by the first of
# these exponents over the whole axis. At the most, it changes by the second in the longest step.
_THETAS, _LEAST_EXPONENT, _MOST_EXPONENT = 24, 0.5, 30
# A reset has another step from each coordinate, so a table by step and coordinate would be vast and
# almost empty. With this many cells for each jump, steps beyond this length are grouped by octave.
_CELLS_PER_JUMP, _LONGEST_EXACT_STEP = 64, 16
# Beyond about this many runs of equal rates, neighbours are merged and given the worst of their
# rates, which keeps the bound true and cheap.
_MOST_RUNS = 1000
# A trial box that proves too small gains this many of its lengths on each side, and at least this
# many states. Bounding is cheap beside solving, so few large trials beat many small ones.
_MARGIN_LENGTHS, _LEAST_MARGIN = 3, 256
# Jumps. With fewer, a search for an explicit chain's advection would slow its solve noticeably.
_LONG = 5000
# If more events than this share an axis, few are likely to be enabled at once, and the sum of their
# largest rates is a poor bound on the exit rate. A better one takes tables of so many values.
_MANY_EVENTS, _MOST_VALUES = 24, 1 << 18
_OCCUPIED_WIDTHS = 10  # The mass covers about five standard deviations on each side of its mean.

#: The coordinates of one axis at which the start has mass, and that mass.
_Marginal = tuple[np.ndarray, np.ndarray]


def thetas(length: int, longest_step: float, count: int) -> np.ndarray:
    """Return the values of θ to try on so many coordinates, which a step may far exceed."""
    least = _LEAST_EXPONENT / max(length, longest_step)
    return least * (_MOST_EXPONENT / longest_step / least) ** (np.arange(count) / (count - 1))


def _bands(steps: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Group `steps`, and return the band of each, and the lowest and highest step of each band."""
    kinds, kind = np.unique(steps, return_inverse=True)
    kinds = kinds.astype(float)
    if len(kinds) * length <= _CELLS_PER_JUMP * len(steps):
        return kind, kinds, kinds
    octaves = np.sign(kinds) * (_LONGEST_EXACT_STEP + np.frexp(kinds)[1])
    keys = np.where(abs(kinds) <= _LONGEST_EXACT_STEP, kinds, octaves)
    _, first, band, count = np.unique(keys, True, True, True)
    return band[kind], kinds[first], kinds[first + count - 1]


class _Axis:
    """The least, the mean and the most of each band's rate, at each coordinate of an axis."""

    def __init__(self, span: range, parts: list[tuple[np.ndarray, ...]]) -> None:
        rows, steps, *bounds = map(np.concatenate, zip(*parts, strict=True))
        self.span = span
        band, self.lowest, self.highest = _bands(steps, len(span))
        cell, shape = band * len(span) + rows - span.start, (len(self.lowest), len(span))
        self.least, self.mean, self.most = (
            np.bincount(cell, rates, math.prod(shape)).reshape(shape) for rates in bounds
        )

    def farthest(
        self, sign: int, at: np.ndarray, mass: np.ndarray, time: float, risk: float
    ) -> float:
        """Return a coordinate in the direction of `sign` that is passed with at most `risk`."""
        steps = self.highest if sign > 0 else -self.lowest
        if not (steps > 0).any():
            return float(sign * (sign * at).max())
        rates = np.where(steps[:, None] > 0, self.most, self.least)[:, ::sign]
        # Of a run of coordinates with the same rates, only the last can be the worst.
        ends = np.flatnonzero(np.append((rates[:, 1:] != rates[:, :-1]).any(axis=0), True))
        rates = rates[:, ends]
        if (merged := len(ends) // _MOST_RUNS) > 1:
            firsts, forward = np.arange(0, len(ends), merged), steps[:, None] > 0
            least, most = (f.reduceat(rates, firsts, axis=1) for f in (np.minimum, np.maximum))
            rates, ends = np.where(forward, most, least), np.maximum.reduceat(ends, firsts)
        edge = (sign * at).max()
        places = sign * self.span[::sign][0] + ends - edge
        theta = thetas(len(self.span), steps.max(), _THETAS)[:, None]
        growth = np.expm1(theta * steps) @ rates
        exponents = np.log(mass) + theta * (sign * at - edge)
        begun = np.logaddexp.reduce(exponents, axis=1)
        best = math.inf
        # The candidates for a are c(x) in the middle, just before the end, at the end, and at its
        # largest. All that follows is in logarithms, b included, with x counted from `edge`.
        for a in (*growth[:, [len(ends) // 2, max(len(ends) - 2, 0), -1]].T, growth.max(axis=1)):
            a = np.maximum(a, 0)
            with np.errstate(divide="ignore", over="ignore"):
                b = (np.log(np.maximum(growth - a[:, None], 0)) + theta * places).max(axis=1)
                cost = np.logaddexp(begun, b + math.log(time)) + a * time - math.log(risk)
                best = min(best, (cost / theta[:, 0]).min())
        return float(sign * (edge + best))

    def bump(self, mean: float, size: int, time: float) -> tuple[float, float]:
        """Return how far a point mass at `mean` travels, and its standard deviation then.

        This is a diffusion approximation with the rates at the middle of the axis. It stops at the
        end of the axis, and serves only to estimate work.
        """
        rates, steps = self.mean[:, len(self.span) // 2], (self.lowest + self.highest) / 2
        drift, spread = float(steps @ rates), float(steps**2 @ rates)
        if drift:
            room = size - mean if drift > 0 else mean
            time = min(time, max(room, spread / abs(drift)) / abs(drift))
        return abs(drift) * time, math.sqrt(spread * time)


def _profile(chain: Chain, box: Box) -> tuple[list[_Axis], float]:
    """Describe each axis within `box`, and bound the exit rate there."""
    nothing = np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0), np.zeros(0)
    parts: list[list[tuple[np.ndarray, ...]]] = [[nothing] for _ in box]
    max_exit_rate, exits = 0.0, []
    for event in chain.events:
        jumps = {axis: factor.jumps(box[axis]) for axis, factor in event.factors.items()}
        totals = {
            axis: np.bincount(rows - box[axis].start, values, len(box[axis]))
            for axis, (rows, _, values) in jumps.items()
        }
        sides = [{a: float(f(t)) for a, t in totals.items()} for f in (np.min, np.mean, np.max)]
        most = sides[-1]
        max_exit_rate += event.rate * math.prod(most.values())
        exits += [{**totals, -1: np.array([event.rate])}] if totals else []
        for axis, (rows, columns, values) in jumps.items():
            bounds = (
                event.rate * math.prod(v for a, v in side.items() if a != axis) * values
                for side in sides
            )
            if all(most.values()):
                parts[axis].append((rows, columns - rows, *bounds))
    if max(map(len, parts)) > _MANY_EVENTS:
        max_exit_rate = largest_sum(exits, _MOST_VALUES)
    return [_Axis(span, part) for span, part in zip(box, parts, strict=True)], max_exit_rate


def exit_rate_bound(chain: Chain, box: Box) -> float:
    """Bound the exit rate of a Kronecker `chain` within `box`."""
    return _profile(chain, box)[1]


@dataclass(frozen=True)
class Truncation:
    """A `box` that the mass leaves, within a `duration`, with a probability of at most `escape`.

    Attributes
    ----------
    chain : Chain
        The chain on the box, without the jumps that would leave it.
    max_exit_rate : float
        A bound on the exit rate in the box.
    advection_ratio : float
        How far the mass travels along an axis, in its own standard deviations, on the axis where
        that is largest. It sets the work of Chebyshev's recurrence.
    occupied : float
        About how many states the box must come to hold, however often it is moved.
    travel_time : float
        On an explicit chain, how long the mass goes on making one-way jumps.
    lasting_advection : float
        The advection ratio without travel that is over long before the first output. It sets the
        work of the implicit methods.
    """

    chain: Chain
    box: Box
    duration: float
    escape: float
    max_exit_rate: float
    advection_ratio: float = 0.0
    occupied: float = 1.0
    travel_time: float = 0.0
    lasting_advection: float = 0.0

    @property
    def jumps(self) -> float:
        """The number of steps that uniformization needs, roughly."""
        return self.max_exit_rate * self.duration


def truncate(problem: Problem, duration: float, risk: float = 0.0) -> Truncation:
    """Find a box that the mass leaves within `duration` with a probability of at most `risk`.

    The bound needs the rates throughout the box, so a trial box is grown until it contains the box
    that its own rates give. Without a `risk`, every state is taken. So it is in a backward
    problem, where every state is a start.
    """
    chain, start = problem.chain, problem.start.distribution
    whole = tuple(map(range, chain.shape))
    if not chain.is_lazy:
        rate = chain.max_exit_rate
        ratio, time = one_way_travel(problem, duration) if rate * duration > _LONG else (0, 0)
        return Truncation(
            chain, whole, duration, 0, rate, ratio, travel_time=time, lasting_advection=ratio
        )
    if problem.space.is_backward:
        return _from_every_start(
            chain, duration, min(problem.times[0] - problem.start.time, duration)
        )
    held = [
        (span.start + np.flatnonzero(values > 0), values[values > 0])
        for span, values in zip(start.box, problem.start_marginals, strict=True)
    ]
    trial = tuple(
        _grown(range(at[0], at[-1] + 1), full) for (at, _), full in zip(held, whole, strict=True)
    )

    def bounded(within: Box) -> tuple[Box, list[_Axis], float]:
        axes, max_exit_rate = _profile(chain, within)
        each = risk / (2 * len(whole))
        spans = (_span(*one, duration, each) for one in zip(axes, held, whole, strict=True))
        return tuple(spans) if risk else whole, axes, max_exit_rate

    trial = trial if risk else whole
    while True:
        box, axes, max_exit_rate = bounded(trial)
        short = [a.start < b.start or a.stop > b.stop for a, b in zip(box, trial, strict=True)]
        too_large = math.prod(map(len, trial)) > _HOPELESS or max(map(len, trial)) > _WIDEST_AXIS
        if not any(short) or too_large:
            break
        trial = tuple(
            _grown(*both) if s else both[0] for s, *both in zip(short, trial, whole, strict=True)
        )
    # A wall that proves out of reach, such as a full queue, no longer pushes the other axes. Each
    # side of the box may keep the better of its bounds, since it counts only if it is passed first.
    while len(whole) > 1 and not any(short) and _walls(box, whole) < _walls(trial, whole):
        trial, (tighter, axes, max_exit_rate) = box, bounded(box)
        box = overlap(box, tighter)
    first = min(problem.times[0] - problem.start.time, duration)
    ratio, occupied, lasting = _spreading(axes, held, box, chain.shape, (first, duration))
    box = whole if any(short) else box
    truncated, escape = chain.window(box), risk * (box != whole)
    return Truncation(truncated, box, duration, escape, max_exit_rate, ratio, occupied, 0, lasting)


def _from_every_start(chain: Chain, duration: float, first: float) -> Truncation:
    """Describe the whole lattice, by the start from which the mass travels farthest."""
    whole = tuple(map(range, chain.shape))
    axes, max_exit_rate = _profile(chain, whole)
    held = []
    for axis, size in zip(axes, chain.shape, strict=True):
        _, end = max((axis.bump(end, size, duration), end) for end in (0, size - 1))
        held.append((np.array([end]), np.ones(1)))
    ratio, _, lasting = _spreading(axes, held, whole, chain.shape, (first, duration))
    return Truncation(chain, whole, duration, 0, max_exit_rate, ratio, chain.size, 0, lasting)


def _spreading(
    axes: list[_Axis],
    held: list[_Marginal],
    box: Box,
    shape: tuple[int, ...],
    outputs: tuple[float, float],
) -> tuple[float, float, float]:
    """Estimate the advection ratio, the states that the mass occupies, and the lasting ratio.

    `outputs` are the times until the first and until the last.
    """
    ratio, occupied, lasting = 0.0, 1.0, 0.0
    for axis, (at, mass), span, size in zip(axes, held, box, shape, strict=True):
        travel, width = axis.bump(float(at @ mass), size, outputs[1])
        early, _ = axis.bump(float(at @ mass), size, outputs[0] / LONG_OVER)
        own = travel / width if width else 0
        ratio, lasting = max(ratio, own), max(lasting, own * (early < travel))
        occupied *= min(len(span), 1 + _OCCUPIED_WIDTHS * width)
    return ratio, occupied, lasting


def _walls(box: Box, whole: Box) -> int:
    """Count the ends of the lattice that `box` touches."""
    return sum((a.start == b.start) + (a.stop == b.stop) for a, b in zip(box, whole, strict=True))


def _span(axis: _Axis, held: _Marginal, full: range, time: float, risk: float) -> range:
    """Return the coordinates that `axis` leaves with at most `risk` on either side."""
    if len(full) <= SHORT_AXIS:
        return full
    low, high = (axis.farthest(sign, *held, time, risk) for sign in (-1, 1))
    return range(math.floor(max(low, 0)), math.ceil(min(high, full.stop - 1)) + 1)


def _grown(span: range, full: range) -> range:
    margin = max(_MARGIN_LENGTHS * len(span), _LEAST_MARGIN)
    return range(max(span.start - margin, 0), min(span.stop + margin, full.stop))
