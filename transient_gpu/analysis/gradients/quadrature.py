"""The integral of p(s) Q'(s) u(s) over a leg, by Gauss's rule on panels. It suits any method.

The fast modes of p die out just after the start, and those of u just before the stop. So the panels
shrink geometrically towards both ends, down to a few jumps, and resolve every decaying exponential.
A panel is halved while its Legendre coefficients fall too slowly, as under an oscillation. Those of
p and u themselves are watched too, along a random direction, since a narrow pulse in the integrand
could pass between the nodes.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ...chains.varying import VaryingChain
from ...errors import ConvergenceError
from ..vectors import Vector
from .checkpoints import Checkpoints, room_for
from .legs import Leg, max_exit_rate, sample
from .pairing import Pairing

_ORDER = 16
_NODES, _WEIGHTS = legendre.leggauss(_ORDER)
_NODES, _WEIGHTS, _COEFFICIENTS = (
    (1 + _NODES) / 2,
    _WEIGHTS / 2,
    (legendre.legvander(_NODES, _ORDER - 1) * _WEIGHTS[:, None] * (np.arange(_ORDER) + 0.5)).T,
)
# The first panel has so many jumps, and each further one reaches so many times as far. The rule
# then integrates any decaying exponential to round-off.
_FIRST_JUMPS, _RATIO = 12, 4
_NOISE = 4  # The coefficients magnify the errors of the solves by up to this factor.
_MOST_PANELS, _FEWEST_HELD, _FEWEST_STARTS = 20_000, 8, 3


class Crossing(NamedTuple):
    """The integral for each flux, and the `values` at the start of a leg with their `error`.

    The error of an integral is its `doubt`, times the leg's length and the flux's largest weight.
    """

    integrals: np.ndarray
    doubt: float
    values: Vector
    error: float


def by_quadrature(
    leg: Leg, p: Vector, u: Vector, pairing: Pairing, heaviest: np.ndarray
) -> Crossing:
    """Cross a `leg` with `p` at its start and `u` at its stop, given the `heaviest` weights."""
    size, panels = leg.size(u) or 1.0, _first_panels(leg)
    units = np.append(size * np.where(heaviest > 0, heaviest, 1), [1, size])
    integrals, doubt, count = np.zeros(len(heaviest)), 0.0, 0
    while len(panels):
        if (count := count + len(panels)) > _MOST_PANELS:
            raise ConvergenceError(
                f"the distribution swings too often before t={leg.stretch.stop:g} for its "
                "derivatives to be followed; ask for an earlier time, or loosen tol"
            )
        # Each row of `panels` has the time since the start, and that until the stop, of both ends.
        nodes = panels[:, None, 0] + _NODES[:, None] * np.diff(panels, axis=1)
        found, values, error, slip = _sampled(leg, p, u, pairing, nodes.reshape(-1, 2))
        found = found.reshape(len(panels), _ORDER, -1)
        is_early = panels[:, 0, 0] < panels[:, 1, 1]
        widths = abs(np.diff(panels, axis=1))[np.arange(len(panels)), 0, 1 - is_early]
        misses = widths * _relative_errors(found / units).max(axis=1)
        done = misses <= _NOISE * leg.problem.tol * np.maximum(widths, leg.length / count) / 2
        integrals += widths[done] @ (_WEIGHTS @ found[done, :, :-2])
        doubt += (size * (misses[done].sum() + 2 * slip * widths[done].sum())) / leg.length
        doubt += 2 * error * widths[done].sum() / leg.length
        low, high = panels[~done].transpose(1, 0, 2)
        panels = np.stack([low, (low + high) / 2, (low + high) / 2, high], 1).reshape(-1, 2, 2)
    return Crossing(integrals, doubt, values, error)


def _first_panels(leg: Leg) -> np.ndarray:
    stretch, length = leg.stretch, leg.length
    chain, inner = stretch.chain, np.zeros(0)
    rates = [chain]
    if isinstance(chain, VaryingChain):
        times = sample(stretch.start, stretch.stop)[:3]
        rates = [
            chain.combined([t.over(times[k : k + 1])[0] for t in chain.terms]) for k in range(3)
        ]
    if stretch.piece:
        inner = stretch.piece.panels - stretch.start
        inner = inner[(inner > 0) & (inner < length)]
    jumps = max(map(max_exit_rate, rates)) * length / _FIRST_JUMPS
    levels = math.ceil(math.log(jumps / 2, _RATIO)) + 1 if jumps > 2 else int(jumps > 1)
    near = length / 2 / float(_RATIO) ** np.arange(levels)
    since = np.unique([0, *near, *inner[inner <= length / 2]])
    until = np.unique([0, *near[1:], *(length - inner[inner > length / 2])])[::-1]
    ends = np.concatenate(
        [np.stack([since, length - since], 1), np.stack([length - until, until], 1)]
    )
    return np.stack([ends[:-1], ends[1:]], axis=1)


def _relative_errors(found: np.ndarray) -> np.ndarray:
    """Estimate the error of each mean, by extending the fall of the last coefficients half-way."""
    sizes = abs(_COEFFICIENTS @ found)
    middle, late, last = (sizes[:, k : k + 2].max(axis=1) for k in (6, _ORDER - 6, _ORDER - 2))
    with np.errstate(all="ignore"):
        return last * np.fmin(np.fmax(last / middle, (last / late) ** 2), 1)


def _sampled(
    leg: Leg, p: Vector, u: Vector, pairing: Pairing, nodes: np.ndarray
) -> tuple[np.ndarray, Vector, float, float]:
    """Return the integrands and both probes at the `nodes`, and u at the start with its error.

    Also returns the error of p. Only a group of the distributions is held at once.
    """
    held = room_for(p.size, _FEWEST_HELD)
    edges = [*range(0, len(nodes), held), len(nodes)]
    origins = [0.0, *nodes[edges[1:-1], 0]]
    leg = Leg(leg.stretch, leg.method, leg.problem.but(tol=leg.problem.tol / len(origins) / _NOISE))

    def advance(start: tuple[Vector, float], first: int, later: int) -> tuple[Vector, float]:
        ((reached, error),) = leg.forward(start[0], origins[first], np.array([origins[later]]))
        return reached, start[1] + error

    starts, found = Checkpoints((p, 0.0)), np.zeros((len(nodes), len(pairing.fluxes.fluxes) + 2))
    until, error, slip = 0.0, 0.0, 0.0
    for group, (first, stop) in reversed(list(enumerate(pairwise(edges)))):
        start, before = starts.pop(group, advance, _FEWEST_STARTS)
        masses = list(leg.forward(start, origins[group], nodes[first:stop, 0]))
        slip = max(slip, before + masses[-1][1])
        spans = np.append(nodes[first:stop, 1][::-1], [] if group else [leg.length])
        for place, reached in enumerate(leg.backward(u, until, spans), 1):
            u, own = reached
            if masses:
                mass, time = masses.pop()[0], leg.stretch.start + nodes[stop - place, 0]
                time = np.clip(time, *leg.stretch.piece.inside) if leg.stretch.piece else time
                probes = pairing.probe(mass), pairing.probe(u) / math.sqrt(u.size)
                found[stop - place] = *pairing.between(mass, u, time), *probes
        until, error = spans[-1], error + own
    return found, u, error, slip
