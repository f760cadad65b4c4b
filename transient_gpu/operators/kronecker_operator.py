"""The matrix-free operator of a Kronecker chain."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..backends import Backend
from ..backends.interface import Matvec
from ..chains import Chain
from ..errors import ModelError
from .assembler import Assembler, Buffer
from .descriptor import KroneckerDescriptor
from .layout import Layout, choose_columns
from .lines import LineMatrix
from .operator import Operator
from .slabs import Slabs
from .space import Space
from .stored import assembled


class KroneckerOperator(Operator):
    """G as a sum of Kronecker products, run line by line from a few shared tables."""

    layout: Layout
    #: How the lattice is split over ranks, if it is.
    slabs: Slabs | None = None

    def __init__(self, chain: Chain, backend: Backend, space: Space = Space.DISTRIBUTIONS) -> None:
        generator = KroneckerDescriptor.of(chain)
        super().__init__(chain, backend, generator.max_exit_rate(), space)
        self.generator = generator.scaled(1 / self.scale)
        self.layout = Layout(chain.shape, choose_columns(self.generator))

    @cached_property
    def jumps(self) -> LineMatrix:
        """The off-diagonal part of Qᵀ / `scale`."""
        return LineMatrix.jumps(self.generator, self.layout)

    @cached_property
    def exits(self) -> LineMatrix:
        """The diagonal of -G."""
        return self.jumps.outflow().merged()

    @cached_property
    def matvec(self) -> Matvec:
        return self._load(self.exits, compensated=False)

    @cached_property
    def compensated_matvec(self) -> Matvec:
        # The exit rates are not merged, so they add up exactly the rates of the jumps.
        return self._load(self.jumps.outflow(), compensated=True)

    def inflows(self) -> sp.csr_array:
        return assembled(self.jumps, self.layout)

    def _load(self, exits: LineMatrix, compensated: bool) -> Matvec:
        jumps = self.jumps.transposed() if self.space.is_backward else self.jumps
        return load_lines(self.backend, self.layout, jumps, exits, compensated)


def load_lines(
    backend: Backend,
    layout: Layout,
    jumps: LineMatrix,
    exits: LineMatrix,
    compensated: bool,
    lines: np.ndarray | None = None,
) -> Matvec:
    """Load the product with ``jumps - exits``, or only the part of it that writes some `lines`."""
    assembler, vector = Assembler(), Buffer(0, layout)
    if lines is None:
        lines = np.arange(layout.lines)
    else:
        jumps, exits = (matrix.where(np.isin(matrix.out, lines)) for matrix in (jumps, exits))
    stages = assembler.sums(vector, [(jumps, vector)], [lines], exits)
    return backend.matvec(assembler.program([stages]), compensated)


def require_kronecker(operator: Operator, solver: str) -> KroneckerOperator:
    """Return `operator`, unless it is not one that the named `solver` can work on."""
    if not isinstance(operator, KroneckerOperator):
        raise ModelError(
            f"the solver {solver} needs a Kronecker chain, and this one is explicit; "
            "use Aggregation, Direct, PyAMG or GMRES, or leave the solver out"
        )
    return operator
