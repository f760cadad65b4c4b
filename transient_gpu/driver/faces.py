"""The faces at which unbounded variables are cut off: their mass, and how far to move them."""

import math
from collections.abc import Mapping
from typing import Any

from ..chains import Chain
from ..chains.distributions import Distribution
from ..chains.formulas import Formula
from ..chains.templates import Face
from ..expressions import apply, named, number

# The states grow by about this factor, and no variable by less than the second.
_GROWTH, _LEAST_GROWTH = 3, 1.3
_MINOR = 1e-3  # A face that has caught less than this share of what another has stays in place.
#: A variable's rates are tabulated, which beyond so many values takes gigabytes.
LONGEST_SPAN = 1 << 26


class EscapeError(Exception):
    """The states are too few. `masses` says which faces must move, by how much each has caught."""

    def __init__(self, masses: Mapping[Face, float]) -> None:
        self.masses = masses


def caught(chain: Chain, distribution: Distribution) -> dict[Face, float]:
    """Return the mass on each face."""
    if distribution.is_on_gpu and len(chain.shape) < len(chain.names):
        # The marginals of states that are only listed would take a download of them all.
        found = distribution.expected([_on(chain, face) for face in chain.faces])
        return dict(zip(chain.faces, abs(found).tolist(), strict=True))
    marginals, masses = chain.marginals(distribution), {}
    for face in chain.faces:
        first, values = marginals[face.axis]
        place = face.value - chain.lowest[face.axis] - first
        masses[face] = abs(float(values[place])) if 0 <= place < len(values) else 0.0
    return masses


def _on(chain: Chain, face: Face) -> Any:
    """Return the mask of the states on a `face`."""
    condition = apply("==", named(chain.names[face.axis]), number(face.value))
    return Formula("a face", condition, chain.variables(), chain.shape, is_mask=True)


def widened(
    chain: Chain, masses: Mapping[Face, float], reach: Mapping[Face, float]
) -> tuple[range, ...]:
    """Return the spans of `chain`, longer beyond the faces that have caught the most.

    Some may be known to need a certain `reach` further.
    """
    moving = [face for face, mass in masses.items() if not mass < _MINOR * max(masses.values())]
    growth, spans = max(_GROWTH ** (1 / len(moving)), _LEAST_GROWTH), list(chain.spans)
    for face in moving:
        axis, sign, value = face
        name, span = chain.names[axis], spans[axis]
        (low, high), more = chain.bounds[name], math.ceil((growth - 1) * len(chain.spans[axis]))
        more = max(more, math.ceil(min(reach.get(face, 0), LONGEST_SPAN / 2)))
        if len(span) + more > LONGEST_SPAN:
            raise MemoryError(
                f"the probability spreads beyond {name} = {value:,}, and further than can be "
                "followed; ask for an earlier time, or give it a bound"
            )
        start, stop = max(span.start - more * (sign < 0), low), span.stop + more * (sign > 0)
        spans[axis] = range(int(start), int(min(stop, high + 1)))
    return tuple(spans)
