"""Multigrid by aggregation, for chains that have no lattice or whose flows run across its axes.

It solves ``(shift I - G) x = b`` by accelerated refinement, with one V-cycle as the preconditioner.
The levels come from `aggregates`, which needs weights that look like a solution. Those are found by
a few *nonlinear* cycles, each of which lumps the chain anew with the weights so far [1]_.
Restriction after prolongation is the identity, so each level has ``shift I - G`` for every shift.

References
----------
.. [1] G. Horton (1996). On the multi-level solution algorithm for Markov chains. Abstract, MGNet.
"""

import logging
import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...backends.sweeps import Sweeps
from ...chains import Chain
from ...operators.operator import Operator
from ...support.resources import require_memory
from ..anderson import DEPTH
from ..probe import probed_refinement
from ..refinement import RefinementOptions
from ..solver import LinearSolver, Preconditioner, SolverFactory
from .aggregates import Inflows, Lumping, lumped, relax
from .cycle import RESULT, RHS
from .sweep_cycle import Level, SweepBuilder

log = logging.getLogger(__name__)
# The weights will do once a nonlinear cycle changes them by less than this share. Further cycles
# would cost more than they save.
_SETTLED, _MOST_ROUNDS = 0.35, 6
_SWEEPS = 2  # On each level of a nonlinear cycle, down and up.
_SIMILAR_SHIFTS = 30  # One set of weights serves shifts within this factor of its own.
_BYTES_PER_TRANSITION, _BYTES_PER_STATE = 40, 100  # At the peak of the set-up.
_SWEEPS_PER_TRANSITION, _SWEEPS_PER_STATE = 20, 60  # The bytes of all levels on the device.
_USUAL_CONTRACTION = 0.6  # A cycle that leaves more of the error has met a mode that it misses.


@dataclass(frozen=True, kw_only=True)
class Aggregation(LinearSolver):
    """V-cycles on aggregates that follow the flows of probability. For any chain.

    It stores the generator in single precision, even that of a Kronecker chain.

    Parameters
    ----------
    tol : float, optional
        The relative residual, in the 2-norm, that each system must reach.
    max_iterations : int
        The most cycles for one batch of systems.

    Examples
    --------
    An M/M/1 queue at load 0.9 settles to a mean length of 0.9 / (1 - 0.9).

    >>> import transient_gpu as tg
    >>> queue = tg.Queue(9, 10, capacity=500)
    >>> solution = tg.solve(queue, 1000, method=tg.Krylov(solver=tg.Aggregation()))
    >>> print(solution.mean(0).round(3))
    [9.]
    """

    tol: float | None = None
    max_iterations: int = 150

    def vectors_per_plane(self) -> float:
        return 5 + 2 * DEPTH

    def matrix_bytes(self, chain: Chain) -> float:
        levels = _SWEEPS_PER_TRANSITION * chain.nnz + _SWEEPS_PER_STATE * chain.size
        return super().matrix_bytes(chain) + levels

    def refinement_options(self, operator: Operator) -> RefinementOptions:
        """Say how to iterate. The levels are built once the shifts are known."""
        return RefinementOptions(
            partial(_Cycle, _Levels(operator)),
            self.tol,
            self.max_iterations,
            # Elsewhere aggregates may misjudge a slow crossing, which only the residual shows.
            uniform=operator.chain.single_well,
            precision=np.float32,
            anderson_depth=DEPTH,
            usual_contraction=_USUAL_CONTRACTION,
        )

    def prepare(self, operator: Operator) -> SolverFactory:
        return probed_refinement(operator, self.refinement_options(operator))


def improved(chain: Inflows, shift: float, rhs: np.ndarray, x: np.ndarray) -> list[Level]:
    """Improve a positive solution `x` in place, by one nonlinear cycle, and return its levels.

    Each correction is a factor, so even the smallest entries gain relative accuracy.
    """
    relax(chain, shift, rhs, x, _SWEEPS)
    lumping, coarse, sums = lumped(chain, x)
    if not 0 < coarse.size < chain.size:
        return [Level(chain, None)]
    # The states that are left out keep their values, so their outflows add to the right-hand side.
    inflow = np.bincount(lumping.aggregates + 1, _with_outside(chain, lumping, rhs, x))[1:]
    below = improved(coarse, shift, inflow, sums)
    np.copyto(x, lumping.shares * sums[lumping.aggregates], where=lumping.aggregates >= 0)
    relax(chain, shift, rhs, x, _SWEEPS)
    return [Level(chain, lumping), *below]


def _with_outside(chain: Inflows, lumping: Lumping, rhs: np.ndarray, x: np.ndarray) -> np.ndarray:
    feeding = (lumping.aggregates < 0) & (chain.exits > 0)
    return rhs + chain.matrix @ (x * feeding) if feeding.any() else rhs


class _Levels:
    """The levels for an operator, built again if the shifts move far."""

    def __init__(self, operator: Operator) -> None:
        self.operator, self.shift = operator, math.nan
        self.weights: np.ndarray | None = None
        self.built: SweepBuilder

    def suit(self, shift: float) -> bool:
        """Whether the present levels serve `shift`."""
        return self.shift / _SIMILAR_SHIFTS <= shift <= self.shift * _SIMILAR_SHIFTS

    def builder(self, shift: float) -> SweepBuilder:
        """Return the cycle for `shift`.

        The weights solve for a uniform right-hand side, which favours no start over another.
        """
        if self.suit(shift):
            return self.built
        operator = self.operator
        needed = _BYTES_PER_TRANSITION * operator.chain.nnz + _BYTES_PER_STATE * operator.size
        require_memory(needed, f"aggregating {operator.size:,} states", "use smaller capacities")
        vars(self).pop("built", None)  # Free its memory first.
        chain = Inflows.of(operator.inflows())
        rhs = shift * operator.layout.pack(np.ones(operator.shape))
        weights = np.ones(chain.size) if self.weights is None else self.weights
        for _ in range(_MOST_ROUNDS):
            before, levels = weights.copy(), []
            levels = improved(chain, shift, rhs, weights)
            if abs(weights - before).sum() < _SETTLED * weights.sum():
                break
        log.info("aggregation: levels of %s states", [level.chain.size for level in levels[1:]])
        del chain, rhs, before
        self.shift, self.weights = shift, weights
        self.built = SweepBuilder(levels, operator.space.is_backward)
        return self.built


class _Cycle(Preconditioner):
    def __init__(self, levels: _Levels, planes: int, dtype: type) -> None:
        self.levels, self.planes, self.dtype = levels, planes, dtype
        self.backend = levels.operator.backend
        self.sweeps: Sweeps | None = None

    def set_shifts(self, shifts: np.ndarray) -> None:
        self.shifts = shifts.copy()
        if not self.levels.suit(size := float(abs(shifts).mean())):
            self.sweeps = self.sweeper = None
        built = self.levels.builder(size)
        if self.sweeps is not built.sweeps:
            arena = self.backend.zeros((built.slots, self.planes, built.length), self.dtype)
            self.residual, self.correction = arena[RHS], arena[RESULT]
            self.sweeps = built.sweeps
            self.sweeper = self.backend.sweeper(built.for_planes(self.planes), arena)

    def __call__(self) -> int:
        assert self.sweeper is not None
        self.sweeper(self.shifts)
        return 1
