"""Sums of jumps with weights of either sign, such as dQ/dθ, which are never assembled.

With D the generator of such jumps, all that a gradient needs is

    p D u = Σₓ p(x) Σ_jumps w(x) (u(x') - u(x)).

Taking each difference first keeps the digits that a stiff chain's nearly level values would lose.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from ..expressions import TIME, Expression, evaluate
from .distributions import Box, slices
from .factors import Jumps

_LONG_ROW = 256  # States. The loop over a row runs in SIMD, and the rows in use stay in cache.
# Rows are summed in blocks of about so many states, whichever thread takes each, so that the
# result does not depend on the number of threads.
_BLOCK = 1 << 17


class Flux(NamedTuple):
    """Jumps whose weight is a `coefficient` in t, times the `weights` of some axes.

    On each axis of `ends`, a jump leads from coordinate k to ``ends[axis][k]``. A flux that does
    not come apart by axis takes all the states as axis 0. It then has the `values` of the variables
    in each state, on which its coefficient may depend too.
    """

    coefficient: Expression
    weights: Mapping[int, np.ndarray]
    ends: Mapping[int, np.ndarray]
    values: Mapping[str, np.ndarray] | None = None


class _Stack(NamedTuple):
    """Fluxes on a box whose states are the entries of a matrix, with a factor for each index."""

    row_weights: np.ndarray
    row_ends: np.ndarray
    weights: np.ndarray
    ends: np.ndarray
    spans: np.ndarray

    @staticmethod
    def of(parts: Sequence[tuple[np.ndarray, ...]]) -> "_Stack":
        row_weights, row_ends, weights, ends = map(np.array, zip(*parts, strict=True))
        spans = np.zeros((len(parts), 3), np.int64)
        for span, own, places in zip(spans, weights, ends, strict=True):
            if len(columns := np.flatnonzero(own)):
                span[:] = columns[0], columns[-1] + 1, not np.ptp(places[columns] - columns)
        return _Stack(row_weights, row_ends, weights, ends, spans)

    def between(self, p: np.ndarray, u: np.ndarray, threads: int) -> np.ndarray:
        from .flux_kernel import pair

        def summed(rows: np.ndarray) -> np.ndarray:
            pair(out := np.zeros((len(self.spans), 2)), p, u, *self, rows)
            return out

        p, u = (np.ascontiguousarray(x, float).reshape(-1, self.ends.shape[1]) for x in (p, u))
        if p.size < 2 * _BLOCK:
            return summed(np.arange(len(p)))
        with ThreadPoolExecutor(threads) as pool:
            blocks = np.array_split(np.arange(len(p)), p.size // _BLOCK)
            return np.sum(list(pool.map(summed, blocks)), axis=0)


class Fluxes:
    """Some `fluxes` among the states of a `shape`, without the jumps that leave a `box` of them."""

    def __init__(self, fluxes: Sequence[Flux], shape: Sequence[int], box: Box | None = None):
        self.fluxes, self.shape, self.box = fluxes, shape, box or tuple(map(range, shape))
        sizes = [len(span) for span in self.box]
        cut = max((k for k in range(len(sizes)) if math.prod(sizes[k:]) >= _LONG_ROW), default=0)
        self.size, halves = math.prod(sizes), (range(cut), range(cut, len(sizes)))
        self.by_axis = [k for k, flux in enumerate(fluxes) if flux.values is None]
        parts = [
            (*self._joined(fluxes[k], halves[0]), *self._joined(fluxes[k], halves[1]))
            for k in self.by_axis
        ]
        self.stack = _Stack.of(parts) if parts else None
        self.flat = {
            k: self._flat(flux) for k, flux in enumerate(fluxes) if flux.values is not None
        }

    def heaviest(self, time: float) -> np.ndarray:
        """Return the largest size of each flux's weights at one `time`."""
        found = np.zeros(len(self.fluxes))
        for numbers, scales, stack in self._at(time):
            rows, columns = (abs(part).max(axis=1) for part in (stack.row_weights, stack.weights))
            found[numbers] = abs(scales) * rows * columns
        return found

    def jumps_by_axis(self, number: int) -> dict[int, Jumps]:
        """Return the factors of a flux that comes apart, on each axis that it reads or moves."""
        flux = self.fluxes[number]
        axes = sorted({*flux.weights, *flux.ends})
        return {axis: _jumps(*self._joined(flux, range(axis, axis + 1))) for axis in axes}

    def listed_jumps(self, number: int) -> Jumps:
        """Return the jumps of a flux that does not come apart."""
        return _jumps(self.flat[number].weights[0], self.flat[number].ends[0])

    def has_jumps_of(self, other: "Fluxes") -> bool:
        """Whether the `other` fluxes differ at most in their coefficients."""
        ours, theirs = ([*(f.stack or ()), *sum(f.flat.values(), ())] for f in (self, other))
        is_alike = (self.box, self.by_axis, len(ours)) == (other.box, other.by_axis, len(theirs))
        return is_alike and all(map(np.array_equal, ours, theirs))

    def coefficient(self, number: int, time: float) -> np.ndarray:
        """Return a flux's coefficient at one `time`: a number, or else an array over the box."""
        coefficient, _, _, values = self.fluxes[number]
        if not (found := evaluate(coefficient, {**(values or {}), TIME: time})).ndim:
            return found
        found = np.where(self.flat[number].weights, self._cut(found), 0)
        return found.reshape([len(span) for span in self.box])

    def _joined(self, flux: Flux, axes: range) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights and the ends on the product of some `axes`."""
        weights, ends = np.ones(1), np.zeros(1, np.int64)
        for axis in axes:
            span = self.box[axis]
            own, size = slice(span.start, span.stop), len(span)
            places = flux.ends[axis][own] - span.start if axis in flux.ends else np.arange(size)
            inside = (places >= 0) & (places < size)
            table = inside * (flux.weights[axis][own] if axis in flux.weights else 1.0)
            weights = np.multiply.outer(weights, table).ravel()
            ends = np.add.outer(size * ends, places * inside).ravel()
        return weights, ends

    def _flat(self, flux: Flux) -> _Stack:
        places = np.full(self.shape, -1)
        places[slices(self.box)] = np.arange(self.size).reshape([len(span) for span in self.box])
        ends = places.ravel()[self._cut(flux.ends[0])]
        weights = self._cut(flux.weights[0]) * (ends >= 0)
        return _Stack.of([(np.ones(1), np.zeros(1, np.int64), weights, np.maximum(ends, 0))])

    def _cut(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self.shape)[slices(self.box)].ravel()

    def _at(self, time: float) -> Iterator[tuple[list[int], np.ndarray, _Stack]]:
        """Yield the numbers of some fluxes, their coefficients at one `time`, and their stack."""
        if self.stack:
            own = (self.fluxes[k].coefficient for k in self.by_axis)
            found = [c.value if c.is_number else evaluate(c, {TIME: time}) for c in own]
            yield self.by_axis, np.array(found), self.stack
        for number, stack in self.flat.items():
            if (scales := self.coefficient(number, time)).ndim:
                weights = scales.ravel() * stack.weights
                scales, stack = np.ones(()), stack._replace(weights=weights)
            yield [number], scales[None], stack

    def between(
        self, p: np.ndarray, u: np.ndarray, time: float = 0.0, threads: int = 1
    ) -> np.ndarray:
        """Return p D u for each flux, beside the sum of p times the sizes of its weights.

        Both `p` and `u` are over the box.
        """
        found = np.zeros((len(self.fluxes), 2))
        for numbers, scales, stack in self._at(time):
            found[numbers] = stack.between(p, u, threads) * np.stack([scales, abs(scales)], 1)
        return found


def _jumps(weights: np.ndarray, ends: np.ndarray) -> Jumps:
    origins = np.flatnonzero(weights)
    return origins, ends[origins], weights[origins]
