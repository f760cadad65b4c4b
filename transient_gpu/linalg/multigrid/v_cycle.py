"""The V-cycle as a preconditioner: its programs and its arena, loaded on the device."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...backends import Array
from ...backends.interface import Cycle
from ...backends.program import Program
from ...operators.assembler import Buffer
from ...operators.halos import Gathering, Halo
from ...operators.kronecker_operator import KroneckerOperator
from ...operators.layout import Layout
from ..run_ahead import waits_on_launches
from ..solver import Preconditioner, planes_of
from .coarsest import shifted_factors
from .cycle import FINEST, RESULT, RHS, CycleBuilder, Gather, Top
from .hierarchy import Hierarchy

_NO_BANDS = np.zeros((0, 1))


class LatticeCycle(Preconditioner):
    """One cycle on the `hierarchy` of Qᵀ, which it transposes for a backward operator.

    `sweeps`, `coloured` and `top` are those of `CycleBuilder`. If the lattice is in slabs, the
    levels that are gathered have a cycle of their own, the `rest`, on vectors in their `layout`.
    """

    def __init__(
        self,
        operator: KroneckerOperator,
        hierarchy: Hierarchy,
        sweeps: int,
        coloured: bool,
        planes: int,
        dtype: type,
        top: Top = FINEST,
        layout: Layout | None = None,
    ) -> None:
        backend, self.is_transposed = operator.backend, operator.space.is_backward
        hierarchy = hierarchy.transposed() if self.is_transposed else hierarchy
        brief = backend.launch_values // planes * waits_on_launches(operator, planes)
        finest = layout or operator.layout
        built = CycleBuilder(hierarchy, finest, planes, sweeps, coloured, top, brief)
        arena = backend.zeros(built.arena_shape, dtype)
        self.residual, self.correction, self.threads = arena[RHS], arena[RESULT], backend.threads
        self.bands = _NO_BANDS if hierarchy.coarsest is None else hierarchy.coarsest
        self.cycles: list[Cycle] = []
        self.rest: LatticeCycle | None = None
        #: Each takes the number of planes in use.
        self.steps: list[Callable[[int], None]] = []
        for step in built.steps:
            if isinstance(step, Program):
                self.cycles.append(backend.cycle(step, arena))
                self.steps.append(partial(_run, self.cycles[-1]))
            elif isinstance(step, Gather):
                settings = sweeps, coloured, planes, dtype, step.top, step.whole
                self.rest, self.bands = LatticeCycle(operator, hierarchy, *settings), _NO_BANDS
                (rhs, first), (x, second) = _located(step.rhs, arena), _located(step.x, arena)
                moves = step.slabs.gathering(backend, step.rhs.layout, step.whole, first, second)
                self.steps.append(partial(_gathered, moves, self.rest, rhs, x))
            else:
                vectors, at = _located(step.buffer, arena)
                halo = step.slabs.halo(backend, step.buffer.layout, at=at)
                self.steps.append(partial(_filled, halo, vectors))
        if operator.slabs and not layout:
            halo = operator.slabs.halo(backend, operator.layout)
            self.steps.append(partial(_cleared, halo, self.residual, self.correction))

    def set_shifts(self, shifts: np.ndarray) -> None:
        factors = shifted_factors(
            self.bands, shifts, self.residual.dtype, self.threads, self.is_transposed
        )
        self.planes = planes_of(shifts)
        for cycle in self.cycles:
            cycle.set_shifts(shifts, factors)
        if self.rest:
            self.rest.set_shifts(shifts)

    def __call__(self) -> int:
        for step in self.steps:
            step(self.planes)
        return 1


def _located(buffer: Buffer, arena: Array) -> tuple[Array, int]:
    """Return the slot of the `arena` that has a `buffer`, and where in each plane that begins."""
    slot, at = divmod(buffer.address, arena[0].size)
    return arena[slot], at


def _run(cycle: Cycle, planes: int) -> None:
    cycle()


def _filled(halo: Halo, vectors: Array, planes: int) -> None:
    halo.fill(vectors[:planes])


def _cleared(halo: Halo, residual: Array, correction: Array, planes: int) -> None:
    halo.clear(residual[:planes])
    halo.clear(correction[:planes])


def _gathered(moves: Gathering, rest: LatticeCycle, rhs: Array, x: Array, planes: int) -> None:
    moves.collect(rest.residual[:planes], rhs[:planes])
    rest()
    moves.take(x[:planes], rest.correction[:planes])
