"""Explicit chains whose states are some of the points of a lattice."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np

from ..errors import ModelError
from ..support.resources import require_memory
from .arrays import compact
from .sparse import SparseChain


class ListedChain(SparseChain):
    """A chain in whose state s the variables `names` have the values in row s of `states`."""

    states: np.ndarray

    @property
    def extents(self) -> tuple[int, ...]:
        return self._extents

    def placed(self, states: np.ndarray, names: tuple[str, ...], spans: Sequence[range]) -> Self:
        """Give the chain its `states`, whose values lie within the `spans`, and return it."""
        self.states, self.names = states, names
        self._lowest, self._extents = tuple(s.start for s in spans), tuple(map(len, spans))
        return self

    def placed_as(self, other: "ListedChain") -> Self:
        """Give the chain the states of an `other`, and return it."""
        spans = [range(a, a + n) for a, n in zip(other.lowest, other.extents, strict=True)]
        return self.placed(other.states, other.names, spans)

    def marginals(self, distribution: Any) -> list[tuple[int, np.ndarray]]:
        parts = distribution.in_parts()
        (span,), values = parts.own.box, parts.own.values
        found = []
        for column, lowest in zip(self.states.T, self.lowest, strict=True):
            first = int(column.min())
            count = int(column.max()) - first + 1
            needed = 8 * count * math.prod(values.shape[:-1])
            require_memory(needed, "a variable's marginal", "keep its values closer together")
            histogram = partial(
                np.bincount, column[span.start : span.stop] - first, minlength=count
            )
            found.append((first - lowest, parts.total(np.apply_along_axis(histogram, -1, values))))
        return found

    def coordinates(self, axis: int) -> np.ndarray:
        return self.states[:, axis] - self.lowest[axis]

    def _variable(self, axis: int) -> Any:
        return self.states[:, axis]

    def identities(self) -> Mapping[str, np.ndarray]:
        return dict(zip(self.names, self.states.T, strict=True))

    def _places(self) -> list[tuple[int, ...]]:
        return list(map(tuple, self.states.tolist()))

    def state_at(self, values: tuple[Any, ...]) -> Any:
        if len(values) == len(self.names):
            for state in np.flatnonzero((self.states == values).all(axis=1)):
                return int(state)
        raise ModelError(f"initial is {values!r:.80}; {self._start_advice()}")

    def _start_advice(self) -> str:
        return f"give the values of {', '.join(self.names):.80} in one of the chain's states"

    def _over_states(self, name: str, array: np.ndarray) -> np.ndarray:
        """Also take an array over the whole lattice."""
        if array.ndim == len(self.names) and array.shape != (self.size,):
            sizes = zip(array.shape, self.extents, strict=True)
            if all(found in (1, extent) for found, extent in sizes):
                array = compact(array)
                index = (self.coordinates(k) * (n > 1) for k, n in enumerate(array.shape))
                array = array[tuple(index)]
        return super()._over_states(name, array)
