"""The integral of p(s) Q' u(s) under constant rates, from the methods' own expansions.

A method writes ``p(s) = Σ yᵢ(s) pᵢ`` and ``u(s) = Σ zⱼ(s) uⱼ``. So the integral is

    Σ Cᵢⱼ pᵢ Q' uⱼ,    Cᵢⱼ = ∫ yᵢ(s) zⱼ(s) ds,

and C has a low rank, which grows only with the logarithms of the stiffness and of the tolerance.
Its singular vectors give a dozen or so pairs of combinations, where quadrature would need a hundred
distributions. `steps.py` and `bases.py` supply the expansions.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..vectors import Vector, largest
from .legs import Leg
from .pairing import Pairing
from .quadrature import Crossing

# The product of norms that is assumed at first. A further term costs far less than a second round.
_FIRST_GAIN = 20.0


class Pair(NamedTuple):
    """A combination of each kind, and the product of their norms.

    One with no `masses` has the values at the start of the leg.
    """

    masses: Vector | None
    values: Vector
    gain: float


class Expansion(NamedTuple):
    """The singular values of C over the length of a leg, and the `error` of p and of u.

    `pairs` yields the first few of a range of terms, or all. After term 0 and those that come with
    it, it yields the values at the start.
    """

    sizes: np.ndarray
    pairs: Callable[[range], Iterator[Pair]]
    error: float


#: Expands u for some values divided by their size, or else its mean growth from such a source.
Expand = Callable[[Vector, float, bool], Expansion]


def by_expansion(leg: Leg, expand: Expand, u: Vector, pairing: Pairing) -> Crossing:
    """Cross a `leg` with `u` at its stop."""
    integrals, doubt, error = np.zeros(len(pairing.fluxes.fluxes)), 0.0, 0.0
    reached: Vector | None = None
    for values, is_source in [(u, False), *((reward, True) for reward in leg.sources(u))]:
        size = largest(values)
        scale = size * (leg.length if is_source else 1)
        if not size:
            continue
        start: Vector
        if isinstance(values, np.ndarray) and values.min() == values.max():
            start = np.broadcast_to(scale * np.sign(values.flat[0]), u.shape)
        else:
            expansion = expand(values, size, is_source)
            sums, left_out, start = _paired(leg, expansion, pairing)
            integrals += scale * leg.length * sums
            doubt += 2 * scale * (2 * expansion.error + left_out)
            error += scale * expansion.error
            start *= scale
            del expansion
        reached = start if reached is None else start + reached
    return Crossing(integrals, doubt, u if reached is None else reached, error)


def _paired(leg: Leg, expansion: Expansion, pairing: Pairing) -> tuple[np.ndarray, float, Vector]:
    """Return the mean of each integrand, the size of the terms left out, and u at the start."""
    fluxes = pairing.fluxes
    sizes, sums, gains = expansion.sizes, np.zeros(len(fluxes.fluxes)), list[float]()
    start: Vector
    threads, gain, start = leg.problem.backend(fluxes.size).threads, _FIRST_GAIN, np.zeros(())
    # The norms of the latest combinations stand for those of the next.
    while terms := range(len(gains), max(int(sum(gain * sizes > leg.problem.tol)), 1)):
        for p, u, own in expansion.pairs(terms):
            if p is None:
                start = u
            else:
                sums += sizes[len(gains)] * pairing.between(p, u, leg.middle, threads)
                gains.append(own)
            del p, u
        gain = max(gains[-3:])
    return sums, gain * float(sizes[len(gains) :][:1].sum()), start
