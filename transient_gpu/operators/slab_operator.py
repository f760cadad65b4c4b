"""The matrix-free operator of a Kronecker chain, with a slab of the lattice on each MPI rank."""

from functools import cached_property, partial

import numpy as np

from ..backends import Array, Backend
from ..backends.interface import Matvec
from ..backends.shared import DeepMatvec, SharedBackend
from ..chains import Chain
from ..chains.distributions import relative
from ..support.ranks import Ranks
from .colouring import cycle_depth
from .descriptor import KroneckerDescriptor
from .kronecker_operator import KroneckerOperator, load_lines
from .layout import Layout, choose_columns
from .lines import LineMatrix
from .operator import Operator
from .slabs import Slabs
from .space import Space

# A recurrence takes up to this many steps between exchanges, as the CPU's tiles do between their
# meetings. But each halo, whose steps are taken twice, is kept within this share of a slab.
_MOST_STEPS, _HALO_SHARE = 16, 1 / 16
# Cutting the rows themselves shortens the kernels' runs, which counts as a halo this much thicker.
_ACROSS_ROWS = 2


class SlabOperator(KroneckerOperator):
    """G on one rank's window, whose halo suits a V-cycle if it is `for_cycles`."""

    slabs: Slabs
    backend: SharedBackend

    def __init__(self, chain: Chain, backend: Backend, ranks: Ranks, for_cycles: bool) -> None:
        generator = KroneckerDescriptor.of(chain)
        shared, space = SharedBackend(backend, ranks), Space.DISTRIBUTIONS
        Operator.__init__(self, chain, shared, generator.max_exit_rate(), space)
        self.generator, self.ranks = generator.scaled(1 / self.scale), ranks
        axis, columns = _cut(self.generator)
        self.reach = max(generator.reach(axis), 1)
        depth = max(cycle_depth(generator.offsets(axis), axis, columns), 2 * self.reach)
        if not for_cycles:
            steps = _HALO_SHARE * chain.shape[axis] / ranks.size / self.reach
            depth = self.reach * int(np.clip(steps, 2, _MOST_STEPS))
        self.slabs = Slabs.even(chain.shape, axis, ranks, depth)
        self.own, self.held = self.slabs.own, self.slabs.held
        self.layout = Layout([len(span) for span in self.held], columns)
        #: The steps of a recurrence that one filling of the whole `halo` serves: an even number.
        self.steps, self.halo = depth // self.reach // 2 * 2, self.slabs.halo(shared, self.layout)

    @cached_property
    def jumps(self) -> LineMatrix:
        axis = self.slabs.axis
        return LineMatrix.jumps(self.generator.within(axis, self.held[axis]), self.layout)

    def _load(self, exits: LineMatrix, compensated: bool) -> Matvec:
        return _SlabMatvec(self, exits, compensated)

    def lines_of(self, span: range) -> np.ndarray:
        """Return the lines of the rows that have a `span` of the axis that is cut."""
        rows = self.layout.rows_of(relative(self.slabs.box(span), self.held))
        return np.add.outer(self.layout.sides * rows, np.arange(self.layout.sides)).ravel()


def halo_share(chain: Chain, ranks: int) -> float:
    """Return how many states a V-cycle's halos would have, for each that one of `ranks` owns."""
    generator = KroneckerDescriptor.of(chain)
    axis, columns = _cut(generator)
    depth = cycle_depth(generator.offsets(axis), axis, columns)
    return min(ranks - 1, 2) * depth * ranks / chain.shape[axis]


def _cut(generator: KroneckerDescriptor) -> tuple[int, list[int]]:
    """Return the axis to cut across, which has the thinnest halos, and those to run rows along."""
    columns = choose_columns(generator)

    def thickness(axis: int) -> float:
        across = _ACROSS_ROWS if axis in columns else 1
        return across * (generator.reach(axis) + 1) / generator.shape[axis]

    axis = min(range(len(generator.shape)), key=lambda a: (generator.shape[a] == 1, thickness(a)))
    # Axes that are merged into a row would have its halo strewn all along that.
    return axis, [other for other in columns if other != axis] or columns


class _SlabMatvec(DeepMatvec):
    """Multiplies the rows that read no halo while the halo is under way, and then the others."""

    def __init__(self, operator: SlabOperator, exits: LineMatrix, compensated: bool) -> None:
        self.backend, self.deep, self.steps = operator.backend, operator.halo, operator.steps
        layout, axis, reach = operator.layout, operator.slabs.axis, operator.reach
        self.near = operator.slabs.halo(self.backend, layout, reach)
        self.load = partial(load_lines, self.backend, layout, operator.jumps, exits, compensated)
        #: The lines that read no halo, and the others that have states of this rank.
        self.lines = np.zeros(0, int), np.arange(layout.lines)
        self.writes_halo = axis in layout.column_axes
        if not self.writes_halo:
            inner = operator.lines_of(operator.own[axis][reach:-reach])
            self.lines = inner, np.setdiff1d(operator.lines_of(operator.own[axis]), inner)

    @cached_property
    def _parts(self) -> list[Matvec | None]:
        return [self.load(lines) if len(lines) else None for lines in self.lines]

    @cached_property
    def _on_window(self) -> Matvec:
        return self.load()

    def __call__(
        self, out: Array, x: Array, shifts: np.ndarray, gain: float = 1.0, rhs: Array | None = None
    ) -> None:
        inner, outer = self._parts
        self.near.start(x)
        if inner:
            inner(out, x, shifts, gain, rhs)
        self.near.finish(x)
        if outer:
            outer(out, x, shifts, gain, rhs)
        self.near.clear(x)
        if self.writes_halo:
            self.deep.clear(out)

    def recurrence(self, pair: Array, sums: Array, weights: np.ndarray, *scalars: float) -> None:
        _, momentum, _ = scalars
        for first in range(0, weights.shape[1], self.steps):
            self.deep.fill(pair if momentum else pair[:1])
            some = weights[:, first : first + self.steps]
            self.backend.local.recurrence(self._on_window, pair, sums, some, *scalars)
        self.deep.clear(pair)
        self.deep.clear(sums)
