"""Keeps arrays over the states on a GPU, so that a new period or box need not upload them again.

An array goes up in its compact form, without the axes along which it is constant, and is spread
over a layout there.
"""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backends import Array, Backend
from ..chains.arrays import compact, compact_shape
from ..chains.distributions import Box, relative, slices
from ..chains.formulas import Formula
from .regridding import Strided, Window

_MOST_WHOLE = 1 << 22  # Values. Of a larger array, only the box that is asked for goes up.
# Of each array in use at once, so many are kept: a reward as it is integrated and as it counts at
# an instant, and a mask.
_VARIANTS = 3


class _Uploaded(NamedTuple):
    """The `values` of an `array` on a `box`. To hold the array keeps its identity from reuse."""

    array: Any
    box: Box
    values: Array
    layout: Strided


class Uploads:
    """The arrays that were used last. None of them may be changed afterwards."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, _Uploaded] = {}
        self._most = _VARIANTS
        self._noise: dict[str, Array] = {}

    def expect(self, count: int) -> None:
        """Make room for so many arrays that are used together."""
        self._most = max(self._most, _VARIANTS * count)

    def window(self, backend: Backend, array: Any, box: Box) -> Window:
        """Return the values of an `array` in a `box`, on the device of `backend`."""
        key, shape = (backend.name, _identity(array)), compact_shape(array)
        box = tuple(span if n > 1 else range(len(span)) for span, n in zip(box, shape, strict=True))
        found = self._kept.pop(key, None)
        if not (found and _holds(found.box, box, shape)):
            found = None  # Its memory is freed first.
            span = tuple(map(range, shape)) if math.prod(shape) <= _MOST_WHOLE else box
            values = np.ascontiguousarray(compact(array[slices(span)]), float)
            found = _Uploaded(array, span, backend.array(values.ravel()), Strided.of(values.shape))
        self._kept[key] = found
        while len(self._kept) > self._most:
            del self._kept[next(iter(self._kept))]
        return Window(found.values, found.layout, relative(box, found.box))

    def noise(self, backend: Backend, seed: int, shape: Sequence[int]) -> Window:
        """Return Gaussian noise of a `shape`, from one `seed` throughout the solve."""
        count, held = math.prod(shape), len(self._noise.get(backend.name, ()))
        if count > held:  # Doubling keeps the uploads few while boxes grow.
            values = np.random.default_rng(seed).standard_normal(max(count, 2 * held))
            self._noise[backend.name] = backend.array(values)
        return Window(self._noise.get(backend.name), Strided.of(shape), tuple(map(range, shape)))


def _holds(outer: Box, inner: Box, shape: tuple[int, ...]) -> bool:
    axes = zip(outer, inner, shape, strict=True)
    return all(a.start <= b.start and b.stop <= a.stop for a, b, n in axes if n > 1)


def _identity(array: Any) -> Hashable:
    """Return what two views of the same values share, as do two formulas in the same inputs."""
    if isinstance(array, np.ndarray):
        return array.ctypes.data, array.shape, array.strides, array.dtype
    if isinstance(array, Formula):
        return array.shape, *map(_identity, array.fingerprint())
    return array
