"""The box of a lattice that holds the mass for now, with a rim that measures what leaves it."""

import math

import numpy as np

from ...chains import Chain, KroneckerChain
from ...chains.distributions import Box, Distribution

_FEWEST_STATES = 300  # To step through fewer takes less time than to load another box.
# A box reaches beyond the bulk by a share of its width, and by at least so many values.
_MARGIN, _LEAST_MARGIN = 0.25, 16
_WORTH_CUTTING = 0.8  # An axis is left whole rather than cut to more than this share of it.


class Boxes:
    """Proposes boxes on a `chain`. Their size affects the speed, and never the error's validity."""

    def __init__(self, chain: Chain, may_cut: bool = True) -> None:
        self.shape, self.whole = chain.shape, tuple(map(range, chain.shape))
        self.may_cut = may_cut and isinstance(chain, KroneckerChain) and chain.size > _FEWEST_STATES
        least = max(_LEAST_MARGIN, _FEWEST_STATES ** (1 / len(self.shape)) / 2)
        #: The least margin, by axis and side.
        self.margins = np.full((len(self.shape), 2), least)

    def around(self, distribution: Distribution, tail: float) -> Box:
        """Return a box round all but a `tail` of the `distribution`."""
        if not self.may_cut:
            return self.whole
        spans, tail = [], tail / self.margins.size
        axes = zip(
            distribution.box, distribution.marginals(), self.shape, self.margins, strict=True
        )
        for span, marginal, size, least in axes:
            first = span.start + int(abs(marginal).cumsum().searchsorted(tail))
            stop = span.stop - int(abs(marginal[::-1]).cumsum().searchsorted(tail))
            below, above = map(math.ceil, np.maximum(least, _MARGIN * (stop - first)))
            cut = range(max(first - below, 0), min(stop + above, size))
            spans.append(cut if len(cut) < _WORTH_CUTTING * size else range(size))
        return tuple(spans)

    def on_rim(self, distribution: Distribution) -> np.ndarray:
        """Return the mass on each cut face of the `distribution`'s box, by axis and side."""
        axes = zip(distribution.box, distribution.marginals(), self.shape, strict=True)
        return np.abs([[m[0] * (s.start > 0), m[-1] * (s.stop < size)] for s, m, size in axes])

    def widen(self, box: Box, rim: np.ndarray) -> None:
        """Double the margins of those faces of `box` that have caught most of the `rim`'s mass."""
        usual = _MARGIN / (1 + 2 * _MARGIN) * np.array([[len(span)] for span in box])
        is_short = rim >= rim.max() / rim.size
        self.margins[is_short] = 2 * np.maximum(self.margins, usual)[is_short]
