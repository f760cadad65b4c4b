"""The solvers that repeat a cycle: multigrid, and its smoothers on their own."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import ClassVar

import scipy.sparse as sp

from .. import checks
from .anderson import DEPTH
from .factorised import Factorised
from .iteration import Recipe, Refinement
from .lattice import LatticeOperator, require_lattice
from .multigrid.corrector import LatticeCycle
from .multigrid.hierarchy import build_hierarchy, single_level
from .multigrid.thesis import ThesisCycle
from .operator import Operator
from .solver import Corrector, LinearSolver, Maker

_ROOM_TO_ACCELERATE = 40  # Vectors. With fewer, the method needs them all.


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
    """

    transfers: str = "operator"
    _: KW_ONLY
    tol: float | None = None
    max_iterations: int = 150

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("transfers", self.transfers, ["operator", "linear"])

    def vectors_per_plane(self) -> float:
        return 5 + 2 * DEPTH

    def recipe(self, operator: Operator) -> Recipe:
        """Build the hierarchy, and say how to iterate on it."""
        operator = require_lattice(operator, "Multigrid")
        if self.transfers == "linear":
            return Recipe(
                partial(ThesisCycle, operator), self.tol, self.max_iterations, patient=True
            )
        hierarchy = build_hierarchy(operator)

        def cycle(planes: int, dtype: type) -> Corrector:
            # Under complex shifts, sweeps may diverge on the coarse levels.
            most = 4 if planes == 1 else 2 if sum(size > 1 for size in operator.shape) < 3 else 3
            return LatticeCycle(operator, hierarchy, most, True, planes, dtype)

        trusted = not hierarchy.levels or (operator.regular and hierarchy.coarsest is not None)
        return Recipe(
            cycle,
            self.tol,
            self.max_iterations,
            trusted,
            single=True,
            accelerate=operator.room() > _ROOM_TO_ACCELERATE,
        )

    def prepare(self, operator: Operator) -> Maker:
        return partial(Refinement, operator, self.recipe(operator))


@dataclass(frozen=True, kw_only=True)
class _Smoother(LinearSolver):
    tol: float | None = None
    max_iterations: int = 10_000
    in_turn: ClassVar[bool]

    def vectors_per_plane(self) -> float:
        return 3

    def prepare(self, operator: Operator) -> Maker:
        sweep: Callable[[int, type], Corrector]
        if isinstance(operator, LatticeOperator):
            sweep = partial(LatticeCycle, operator, single_level(operator), 0, self.in_turn)
        else:
            part = sp.tril(operator.matrix) if self.in_turn else sp.triu(sp.tril(operator.matrix))
            sweep = partial(Factorised, operator, part, "NATURAL")
        recipe = Recipe(sweep, self.tol, self.max_iterations, patient=True)
        return partial(Refinement, operator, recipe)


class Jacobi(_Smoother):
    """Jacobi's iteration: a baseline, which slows down with stiffness and may diverge.

    Parameters
    ----------
    tol : float, optional
        The relative residual, in the 2-norm, that each system must reach.
    max_iterations : int
        The most sweeps.
    """

    in_turn = False


class GaussSeidel(_Smoother):
    """Gauss-Seidel sweeps: a baseline, which slows down with stiffness and may diverge.

    Parameters
    ----------
    tol : float, optional
        The relative residual, in the 2-norm, that each system must reach.
    max_iterations : int
        The most sweeps.
    """

    in_turn = True
