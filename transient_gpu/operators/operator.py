"""A chain's generator, loaded on a device."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Protocol
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from ..backends import Array, Backend
from ..backends.interface import NORM, Matvec
from ..chains import Chain
from ..chains.distributions import Patch, Scattered, relative, summed_marginals
from ..support.ranks import ALONE
from .space import Space

_SPARE_MEMORY = 0.9  # The share of free memory for vectors. The rest is for results and others.
# For vectors this small, asking the system for its free memory is not worth the time, and room for
# so many of them is assumed.
_NEGLIGIBLE_BYTES, _AMPLE_PLANES = 1 << 16, 1000
# A reading that showed that much room serves for this long, and so for several short subintervals.
_FRESH_SECONDS = 0.1
_readings: WeakKeyDictionary[Backend, tuple[float, float]] = WeakKeyDictionary()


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
    """G = Qᵀ / `scale`, or Q / `scale` on a backward `space`. Times are multiplied to match.

    The scale is the power of two just above `max_exit_rate`, which keeps any choice of units within
    the range of single precision and rounds nothing.

    If the states are split over `ranks`, a vector has this rank's `own`, in the `layout` of those
    that are `held`. The back end's sums, the products and the measures below are still of all.
    """

    layout: Arrangement
    ranks = ALONE

    def __init__(self, chain: Chain, backend: Backend, max_exit_rate: float, space: Space) -> None:
        self.chain, self.backend, self.max_exit_rate = chain, backend, max_exit_rate
        self.shape, self.size, self.space = chain.shape, chain.size, space
        self.own = self.held = self.whole = tuple(map(range, chain.shape))
        self.scale = math.ldexp(1, math.frexp(max_exit_rate)[1])

    @property
    @abstractmethod
    def matvec(self) -> Matvec:
        """The product with G."""

    @property
    @abstractmethod
    def compensated_matvec(self) -> Matvec:
        """The product with G, slower but conserving probability however stiff the chain is."""

    @abstractmethod
    def inflows(self) -> sp.csr_array:
        """Assemble the off-diagonal of Qᵀ / `scale`, in single precision, for whole vectors."""

    @property
    def non_oscillatory(self) -> bool:
        """Whether the chain is known to have no long cycle to oscillate around."""
        return self.chain.non_oscillatory

    @property
    def product(self) -> Matvec:
        """`matvec`, under the name that methods written for release 0.1.0 use."""
        return self.matvec

    @cached_property
    def matrix(self) -> sp.csr_array:
        """G, assembled on the host, for the solvers that need it."""
        generator = self.chain.to_scipy() / self.scale
        return sp.csr_array(generator if self.space.is_backward else generator.T)

    @cached_property
    def slots(self) -> np.ndarray:
        """Where each of this rank's states sits in a vector."""
        return self._unpacked(np.arange(self.layout.size, dtype=float)).values.ravel().astype(int)

    def _unpacked(self, vector: np.ndarray) -> Patch:
        values = np.empty([len(span) for span in self.held])
        self.layout.unpack(vector, values)
        return Patch(self.held, values).part(self.own)

    def piece(self, vector: Array) -> Patch:
        """Return this rank's part of a device `vector`, as a new array."""
        return self._unpacked(self.backend.download(vector))

    def put(self, vector: Array, patch: Patch) -> None:
        """Make a device `vector` this rank's part of a `patch`, and 0 elsewhere."""
        box, values = (own := patch.part(self.own)).box, own.values
        if values.size:
            self.backend.upload(vector[0], self.layout.pack(values, relative(box, self.held)))
        else:
            self.backend.clear(vector)

    def put_noise(self, vector: Array) -> None:
        """Fill a device `vector` with Gaussian noise, the same at each call."""
        shape = [len(span) for span in self.own]
        self.put(
            vector, Patch(self.own, np.random.default_rng(self.ranks.rank).standard_normal(shape))
        )

    def write(self, vector: Array, out: np.ndarray) -> None:
        """Write the values of a device `vector` to `out`, an array over all the states."""
        if self.ranks.size == 1:
            self.layout.unpack(self.backend.download(vector), out)
        else:
            Scattered(self.whole, self.piece(vector), self.ranks).write(out)

    def on_host(self, vector: Array) -> np.ndarray:
        """Return the values of a device `vector`, as a new array over all the states."""
        self.write(vector, values := np.empty(self.shape))
        return values

    def marginals(self, vector: Array) -> list[np.ndarray]:
        """Return the marginal of each axis, for a device `vector`."""
        own = self.layout.marginals(vector, self.backend)
        return (
            own
            if self.ranks.size == 1
            else summed_marginals(own, self.held, self.whole, self.ranks)
        )

    def measure(self, out: Array, weights: np.ndarray, vectors: Array) -> None:
        """Do as the back end's `measure` does, in the norm of the space."""
        self.backend.measure(out, weights, vectors, self.space.is_backward)

    def measured(self, vectors: Array, weights: np.ndarray | None = None) -> np.ndarray:
        """Do as the back end's `measured` does, in the norm of the space."""
        return self.backend.measured(vectors, weights, self.space.is_backward)

    def norms(self, vectors: Array, weights: np.ndarray | None = None) -> np.ndarray:
        """Return the norm of each of `vectors`, or of each row of ``weights @ vectors``."""
        return self.measured(vectors, weights)[:, NORM]

    def vectors(self, count: int) -> Array:
        """Allocate `count` planes of zeros."""
        return self.backend.zeros((count, self.layout.size))

    def room(self) -> float:
        """Return how many more planes may be allocated."""
        if 8 * self.layout.size < _NEGLIGIBLE_BYTES:
            return _AMPLE_PLANES
        if self.ranks.size > 1:  # A reading is then a collective, which no clock may skip.
            return _SPARE_MEMORY * self.backend.free_memory() / (8 * self.layout.size)
        read_at, free = _readings.get(self.backend, (-math.inf, 0.0))
        planes = _SPARE_MEMORY / (8 * self.layout.size)
        if time.monotonic() - read_at > _FRESH_SECONDS or planes * free < _AMPLE_PLANES:
            _, free = _readings[self.backend] = time.monotonic(), self.backend.free_memory()
        return planes * free
