"""A chain's generator, loaded on a device."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ..backends import Array, Backend
from ..backends.base import Product

_SPARE_MEMORY = 0.8  # Of what is free, leaving the rest for results and other programs.
_NEGLIGIBLE_BYTES = 1 << 16  # A vector this small needs no look at the limits.


class Arrangement(Protocol):
    """Where each state sits in a device vector of length `size`."""

    size: int

    def pack(self, values: np.ndarray, box: Sequence[range] | None = None) -> np.ndarray:
        """Lay out, as a vector, an array over the states or over a `box` of them."""

    def unpack(self, vector: np.ndarray, out: np.ndarray) -> None:
        """Write a vector's values to `out`, an array over the states."""

    def marginals(self, vector: Array, backend: Backend) -> list[np.ndarray]:
        """Return the marginal of each axis, for a `vector` on the device."""


class Operator(ABC):
    """G = Qᵀ / `scale`. Times are multiplied by `scale` to match.

    The scale is the power of two just above the `fastest` exit rate, which keeps any choice of
    units within the range of single precision and rounds nothing.
    """

    layout: Arrangement

    def __init__(self, backend: Backend, size: int, fastest: float, regular: bool) -> None:
        self.backend, self.size, self.fastest, self.regular = backend, size, fastest, regular
        self.scale = math.ldexp(1, math.frexp(fastest)[1])

    @property
    @abstractmethod
    def product(self) -> Product:
        """The product with G."""

    @property
    @abstractmethod
    def careful_product(self) -> Product:
        """The product with G, slower but conserving probability however stiff the chain is."""

    def vectors(self, count: int) -> Array:
        """Allocate `count` planes of zeros."""
        return self.backend.zeros((count, self.layout.size))

    def room(self) -> float:
        """Return how many more planes may be allocated."""
        if 8 * self.layout.size < _NEGLIGIBLE_BYTES:
            return 1000
        return _SPARE_MEMORY * self.backend.free_memory() / (8 * self.layout.size)
