"""A chain's generator, loaded on a device."""

import math
from functools import cached_property

import numpy as np

from ..backends import Array, Backend
from ..backends.base import Product
from ..chains import KroneckerChain
from .assembler import Assembler, Buffer
from .layout import Layout, choose_columns
from .lines import LineMatrix
from .terms import KroneckerSum


class Operator:
    """G = Qᵀ / `scale`, matrix-free. Times are multiplied by `scale` to match.

    The scale is the power of two just above the `fastest` exit rate, which keeps any choice of
    units within the range of single precision and rounds nothing.
    """

    def __init__(self, chain: KroneckerChain, backend: Backend) -> None:
        self.backend, self.size, self.regular = backend, chain.size, chain.regular
        generator = KroneckerSum.of(chain)
        self.fastest = generator.fastest_exit()
        self.scale = math.ldexp(1, math.frexp(self.fastest)[1])
        self.generator = generator.scaled(1 / self.scale)
        self.layout = Layout(chain.shape, choose_columns(self.generator))

    @cached_property
    def jumps(self) -> LineMatrix:
        """The off-diagonal part of G."""
        return LineMatrix.jumps(self.generator, self.layout)

    @cached_property
    def exits(self) -> LineMatrix:
        """The diagonal of -G."""
        return self.jumps.outflow().merged()

    @cached_property
    def product(self) -> Product:
        """The product with G."""
        return self._load(self.exits, compensated=False)

    @cached_property
    def careful_product(self) -> Product:
        """The product with G, slower but conserving probability however stiff the chain is."""
        return self._load(self.jumps.outflow(), compensated=True)

    def vectors(self, count: int) -> Array:
        """Allocate `count` planes of zeros."""
        return self.backend.zeros((count, self.layout.size))

    def _load(self, exits: LineMatrix, compensated: bool) -> Product:
        assembler, vector = Assembler(), Buffer(0, self.layout)
        lines = np.arange(self.layout.lines)
        stages = assembler.sums(vector, [(self.jumps, vector)], [lines], exits)
        return self.backend.product(assembler.program([stages]), compensated)
