"""Multigrid's smoothers as solvers on their own: ``x += M (b - (shift I - G) x)``.

With ``shift I - G = D - L - U``, Jacobi's M is the inverse of D, and Gauss-Seidel's that of D - L.
Both converge if the shift has a positive real part, but ever more slowly as it shrinks beside the
rates. Gauss-Seidel visits a lattice colour by colour, and an explicit chain in its own order.

References
----------
.. [1] K. C. Ma (2004). Boundary Value Methods for Transient Solutions of Markovian Queueing
   Networks. MPhil thesis, The Chinese University of Hong Kong. Sections 4.1.1 and 4.1.2.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import scipy.sparse as sp

from ..operators.kronecker_operator import KroneckerOperator
from ..operators.operator import Operator
from .factorised import Factorised
from .multigrid.hierarchy import single_level
from .multigrid.v_cycle import LatticeCycle
from .probe import probed_refinement
from .refinement import RefinementOptions
from .solver import LinearSolver, Preconditioner, SolverFactory


@dataclass(frozen=True, kw_only=True)
class _Smoother(LinearSolver):
    tol: float | None = None
    max_iterations: int = 10_000
    #: Whether a sweep uses the values that it has already updated, as Gauss-Seidel does.
    in_turn: ClassVar[bool]

    @property
    def runs_on_slabs(self) -> bool:
        return True

    def vectors_per_plane(self) -> float:
        return 3

    def prepare(self, operator: Operator) -> SolverFactory:
        sweep: Callable[[int, type], Preconditioner]
        if isinstance(operator, KroneckerOperator):
            sweep = partial(LatticeCycle, operator, single_level(operator), 0, self.in_turn)
        else:
            part = sp.tril(operator.matrix) if self.in_turn else sp.triu(sp.tril(operator.matrix))
            sweep = partial(Factorised, operator, part, "NATURAL")
        options = RefinementOptions(sweep, self.tol, self.max_iterations, patience=None)
        return probed_refinement(operator, options)


class Jacobi(_Smoother):
    """Jacobi's iteration: a baseline, which slows down with stiffness and may diverge.

    Parameters
    ----------
    tol : float, optional
        The relative residual, in the 2-norm, that each system must reach.
    max_iterations : int
        The most sweeps.

    Examples
    --------
    This server is busy at time 1 with probability (1 - exp(-3)) / 3.

    >>> import transient_gpu as tg
    >>> queue = tg.Queue(1, 2, capacity=1)
    >>> solution = tg.solve(queue, 1, method=tg.Krylov(solver=tg.Jacobi()))
    >>> print(solution.probability_full(0).round(4))
    [0.3167]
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

    Examples
    --------
    This server is busy at time 1 with probability (1 - exp(-3)) / 3.

    >>> import transient_gpu as tg
    >>> queue = tg.Queue(1, 2, capacity=1)
    >>> solution = tg.solve(queue, 1, method=tg.Krylov(solver=tg.GaussSeidel()))
    >>> print(solution.probability_full(0).round(4))
    [0.3167]
    """

    in_turn = True
