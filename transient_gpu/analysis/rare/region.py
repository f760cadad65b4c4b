"""The states on which a passage is followed, and the *edges* at which they are cut off.

An edge is a face of an unbounded variable or, where there is no last time to bound a box by, the
rim of a lattice that is too large to hold. The mass that an edge catches bounds the error that it
causes, and the region grows until that is small.
"""

import logging
import math
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np

from ...chains import Chain
from ...chains.absorbing import part_by_part, stopped
from ...chains.arrays import broadcast, compact
from ...chains.distributions import Box, Patch, starting_distribution
from ...chains.fitting import refitted
from ...chains.schedule import periods_of
from ...chains.templates import Face, Fit
from ...driver.faces import widened
from ...methods.truncation.rim import with_rim
from ..stopping import Stop

log = logging.getLogger(__name__)
# A lattice is taken whole up to so many states, at some 300 bytes each, and so many on one axis.
_MOST_STATES, _LONGEST_AXIS = 2e7, 1 << 22
_FIRST_MARGIN, _GROWTH = 32, 2  # A rim begins so far from the start, and moves out by this factor.


class Region:
    """The stopped `chain` on some of the states of a `model`, its `start`, `target` and `edges`.

    If the question `is_endless`, the chain also stops altogether on the edges.
    """

    chain: Chain
    start: Patch
    target: np.ndarray
    edges: dict[Any, np.ndarray]

    def __init__(self, model: Chain, stop: Stop, initial: Any, is_endless: bool) -> None:
        self.model, self.stop, self.initial, self.is_endless = model, stop, initial, is_endless
        self._margins = [_FIRST_MARGIN] * len(model.shape)
        self._build()

    def grow(self, escapes: np.ndarray) -> None:
        """Move out the edges, given the probability that each has caught."""
        masses = dict(zip(self.edges, escapes.tolist(), strict=True))
        if self.model.faces:
            spans = widened(self.model, masses, {})
            self.model = refitted(self.model, Fit(self.initial, spans))
        else:
            for axis in {face.axis for face, mass in masses.items() if mass >= escapes.mean()}:
                self._margins[axis] *= _GROWTH
        self._build()
        log.info("%.0e has reached an edge; growing to %s", escapes.sum(), self.chain.shape)

    @property
    def ends(self) -> np.ndarray:
        """The mask of the target and the edges."""
        masks = map(compact, self.edges.values())
        return broadcast(reduce(np.logical_or, masks, compact(self.target)), self.chain.shape)

    @property
    def on_edge(self) -> np.ndarray:
        """The mask of the edges, in its compact form. There must be some."""
        return reduce(np.logical_or, map(compact, self.edges.values()))

    def _build(self) -> None:
        chain = self.stop(self.model)
        start = starting_distribution(chain, self.initial)
        masks: dict[Any, np.ndarray] = {"target": chain.rewards["target"]}
        for face in chain.faces:
            masks[face] = chain.coordinates(face.axis) == face.value - chain.lowest[face.axis]
        self._take(chain, start, masks)
        if all(part.frame.is_lazy for _, part in periods_of(chain)):
            self._drop_frozen_states()
            is_vast = self.chain.size > _MOST_STATES or max(self.chain.shape) > _LONGEST_AXIS
            if self.is_endless and is_vast and not self.edges:
                self._add_rim()
        if self.is_endless and self.edges:
            self.chain = stopped(self.chain, self.on_edge)

    def _take(self, chain: Chain, start: Patch, masks: Mapping[Any, np.ndarray]) -> None:
        self.chain, self.start = chain, start
        self.edges = {key: broadcast(compact(mask), chain.shape) for key, mask in masks.items()}
        self.target = self.edges.pop("target")

    def _cut(self, box: Box, chain: Chain) -> None:
        """Go over to a `chain` on a `box` of the states."""
        masks = {"target": self.target, **self.edges}
        self._take(chain, self.start.within(box), {k: part_in(m, box) for k, m in masks.items()})

    def _drop_frozen_states(self) -> None:
        """On an axis that no event touches, keep only the coordinates of the start."""
        events = (e for _, part in periods_of(self.chain) for e in part.frame.events)
        touched = {axis for event in events for axis in event.factors}
        pairs = enumerate(zip(self.chain.shape, self.start.box, strict=True))
        box = tuple(range(size) if axis in touched else span for axis, (size, span) in pairs)
        if math.prod(map(len, box)) < self.chain.size:
            self._cut(box, part_by_part(self.chain, lambda part: part.window(box)))

    def _add_rim(self) -> None:
        shape, lowest = self.chain.shape, self.model.lowest
        box = tuple(
            range(max(span.start - margin, 0), min(span.stop + margin, size))
            for span, margin, size in zip(self.start.box, self._margins, shape, strict=True)
        )
        self._cut(box, part_by_part(self.chain, lambda part: with_rim(part, box)))
        for axis, span in enumerate(box):
            for sign, value, last in (-1, span[0], 0), (1, span[-1], shape[axis] - 1):
                if value != last:
                    mask = self.chain.coordinates(axis) == value - span.start
                    face = Face(axis, sign, value + lowest[axis])
                    self.edges[face] = broadcast(mask, self.chain.shape)


def part_in(values: np.ndarray, box: Box) -> np.ndarray:
    """Return the part of an array over the states that lies in `box`, in its compact form."""
    values = compact(values)
    pairs = zip(box, values.shape, strict=True)
    return values[tuple(slice(s.start, s.stop) if n > 1 else slice(None) for s, n in pairs)]


def mean_of(values: np.ndarray, patch: Patch) -> float:
    """Return the mean of `values` under `patch`, by a pairwise sum."""
    return float((part_in(values, patch.box) * patch.values).ravel().sum())
