"""Multigrid on the lattice of a Kronecker chain, as users set it up.

It solves ``(shift I - G) x = b`` by iterative refinement with one V-cycle as the preconditioner,
and assumes that most jumps are short. The default transfers are our own, and docs/multigrid.md
derives them. `thesis` has the linear ones of [1]_.

References
----------
.. [1] K. C. Ma (2004). Boundary Value Methods for Transient Solutions of Markovian Queueing
   Networks. MPhil thesis, The Chinese University of Hong Kong. Section 4.2.
"""

from dataclasses import KW_ONLY, dataclass
from functools import partial

import numpy as np

from ...operators.kronecker_operator import require_kronecker
from ...operators.operator import Operator
from ...support import checks
from ..anderson import DEPTH
from ..probe import probed_refinement
from ..refinement import RefinementOptions
from ..solver import LinearSolver, Preconditioner, SolverFactory
from .hierarchy import build_hierarchy
from .thesis import ThesisCycle
from .v_cycle import LatticeCycle

# Anderson acceleration keeps vectors of its own, so it is allowed only if more planes than this are
# free. With fewer, the time integrator needs them all.
_ROOM_TO_ACCELERATE = 40
_PLAIN_VECTORS = 5  # The workspace without it.
# The most postsmoothing sweeps on a level. Under complex shifts the sweeps may diverge on coarse
# levels, so a batch gets fewer than one real system: the first number with up to two axes, and the
# second with more.
_MOST_REAL_SWEEPS, _MOST_BATCH_SWEEPS = 4, (2, 3)


@dataclass(frozen=True)
class Multigrid(LinearSolver):
    """V-cycles on one hierarchy for all shifts. For Kronecker chains.

    Parameters
    ----------
    transfers : {"operator", "linear"}
        ``"operator"`` follows the chain's own rates and converges at any load. ``"linear"`` is
        the plain V(1,1) cycle of Ma (2004), with the modified restriction. It converges only
        near load 1, and runs on the host on assembled matrices.
    tol : float, optional
        The relative residual, in the 2-norm, that each system must reach. By default the method
        asks for just what its own tolerance needs.
    max_iterations : int
        The most cycles for one batch of systems.

    Examples
    --------
    An M/M/1 queue at load 0.9 settles to a mean length of 0.9 / (1 - 0.9).

    >>> import transient_gpu as tg
    >>> queue = tg.Queue(9, 10, capacity=500)
    >>> solution = tg.solve(queue, 1000, method=tg.Krylov(solver=tg.Multigrid()))
    >>> print(solution.mean(0).round(3))
    [9.]
    """

    transfers: str = "operator"
    _: KW_ONLY
    tol: float | None = None
    max_iterations: int = 150

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("transfers", self.transfers, ["operator", "linear"])

    @property
    def runs_on_slabs(self) -> bool:
        return self.transfers == "operator"

    def vectors_per_plane(self) -> float:
        return _PLAIN_VECTORS + 2 * DEPTH

    def workspace(self, operator: Operator) -> float:
        return _PLAIN_VECTORS + 2 * _anderson_depth(operator)

    def refinement_options(self, operator: Operator) -> RefinementOptions:
        """Build the hierarchy, and say how to iterate on it."""
        operator = require_kronecker(operator, "Multigrid")
        if self.transfers == "linear":
            linear = partial(ThesisCycle, operator)
            return RefinementOptions(linear, self.tol, self.max_iterations, patience=None)
        hierarchy = build_hierarchy(operator)

        def cycle(planes: int, dtype: type) -> Preconditioner:
            axes = sum(size > 1 for size in operator.shape)
            most = _MOST_REAL_SWEEPS if planes == 1 else _MOST_BATCH_SWEEPS[axes > 2]
            return LatticeCycle(operator, hierarchy, most, True, planes, dtype)

        # The cycle is trusted to reduce every error if it is just the exact coarsest solve, or if
        # it ends in one and the chain has no oscillation or second well for coarse levels to miss.
        solves_coarsest = hierarchy.coarsest is not None
        uniform = not hierarchy.levels or (operator.chain.single_well and solves_coarsest)
        return RefinementOptions(
            cycle,
            self.tol,
            self.max_iterations,
            uniform=uniform,
            precision=np.float32,
            anderson_depth=_anderson_depth(operator),
        )

    def prepare(self, operator: Operator) -> SolverFactory:
        return probed_refinement(operator, self.refinement_options(operator))


def _anderson_depth(operator: Operator) -> int:
    return DEPTH if operator.room() > _ROOM_TO_ACCELERATE else 0
