"""The solvers that repeat a cycle: multigrid, and its smoothers on their own."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial

import numpy as np

from .. import checks
from ..backends import Array
from ..backends.base import Cycle
from .anderson import DEPTH
from .iteration import CycleIteration, Settings
from .lattice import LatticeOperator, require_lattice
from .multigrid.coarsest import shifted_inverse
from .multigrid.cycle import RESULT, RHS, CycleBuilder
from .multigrid.hierarchy import Hierarchy, build_hierarchy
from .multigrid.transfers import FromRates, Linear
from .operator import Operator
from .solver import LinearSolver, ShiftedSolver

_TRANSFERS = {"operator": FromRates, "linear": Linear}


class _LatticeIteration(CycleIteration):
    def __init__(
        self,
        operator: LatticeOperator,
        settings: Settings,
        hierarchy: Hierarchy,
        sweeps: int,
        planes: int,
        coloured: bool = True,
    ) -> None:
        super().__init__(operator, settings, planes)
        self.coarsest = hierarchy.coarsest
        built = CycleBuilder(hierarchy, operator.layout, planes, sweeps, coloured)
        self.program, self.arena_shape = built.program, built.arena_shape

    def load(self, dtype: type) -> tuple[Cycle, Array, Array]:
        arena = self.backend.zeros(self.arena_shape, dtype)
        return self.backend.cycle(self.program, arena), arena[RHS], arena[RESULT]

    def inverses(self, shifts: np.ndarray) -> np.ndarray:
        rates = self.coarsest[1] if self.coarsest else np.zeros((0, 0))
        return np.array([shifted_inverse(rates, shift) for shift in shifts])


@dataclass(frozen=True)
class Multigrid(LinearSolver):
    """V-cycles on one hierarchy for all shifts.

    Parameters
    ----------
    transfers : {"operator", "linear"}
        ``"operator"`` follows the chain's own rates and converges at any load. ``"linear"`` is
        the plain V(1,1) cycle of Ma (2004), with the modified restriction.
    tol : float, optional
        The relative residual, in the 2-norm, that each system must reach. By default the method
        asks for just what its own tolerance needs.
    max_iterations : int
        The most cycles for one batch of systems.
    """

    transfers: str = "operator"
    _: KW_ONLY
    tol: float | None = None
    max_iterations: int = 150

    def __post_init__(self) -> None:
        checks.one_of("transfers", self.transfers, _TRANSFERS)
        checks.whole("max_iterations", self.max_iterations, least=1)
        if self.tol is not None:
            checks.positive("the solver's tol", self.tol)

    def vectors_per_plane(self) -> float:
        return 5 + 2 * DEPTH

    def prepare(self, operator: Operator) -> Callable[[int], ShiftedSolver]:
        operator = require_lattice(operator, "Multigrid")
        hierarchy = build_hierarchy(operator, _TRANSFERS[self.transfers])
        tuned = self.transfers == "operator"
        trusted = not hierarchy.levels or (tuned and operator.regular and bool(hierarchy.coarsest))
        settings = Settings(self.tol, self.max_iterations, trusted, accelerate=tuned)
        return partial(_LatticeIteration, operator, settings, hierarchy, 2 if tuned else 1)
