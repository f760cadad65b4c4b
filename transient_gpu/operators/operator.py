"""A chain's generator, loaded on a device."""

import math
import time
from abc import ABC, abstractmethod
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from ..backends import Array, Backend
from ..backends.interface import NORM, Matvec
from ..chains import Chain
from .placement import Placement
from .space import Space

_SPARE_MEMORY = 0.9  # The share of free memory for vectors. The rest is for results and others.
# For vectors this small, asking the system for its free memory is not worth the time, and room for
# so many of them is assumed.
_NEGLIGIBLE_BYTES, _AMPLE_PLANES = 1 << 16, 1000
# A reading that showed that much room serves for this long, and so for several short subintervals.
_FRESH_SECONDS = 0.1
_readings: WeakKeyDictionary[Backend, tuple[float, float]] = WeakKeyDictionary()


class Operator(Placement, ABC):
    """G = Qᵀ / `scale`, or Q / `scale` on a backward `space`. Times are multiplied to match.

    The scale is the power of two just above `max_exit_rate`, which keeps any choice of units within
    the range of single precision and rounds nothing.
    """

    def __init__(self, chain: Chain, backend: Backend, max_exit_rate: float, space: Space) -> None:
        Placement.__init__(self, chain.shape, backend)
        self.chain, self.max_exit_rate, self.space = chain, max_exit_rate, space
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

    def measure(self, out: Array, weights: np.ndarray, vectors: Array) -> None:
        """Do as the back end's `measure` does, in the norm of the space."""
        self.backend.measure(out, weights, vectors, self.space.is_backward)

    def measured(self, vectors: Array, weights: np.ndarray | None = None) -> np.ndarray:
        """Do as the back end's `measured` does, in the norm of the space."""
        return self.backend.measured(vectors, weights, self.space.is_backward)

    def norms(self, vectors: Array, weights: np.ndarray | None = None) -> np.ndarray:
        """Return the norm of each of `vectors`, or of each row of ``weights @ vectors``."""
        return self.measured(vectors, weights)[:, NORM]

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
