"""Sparse LU: ``shift I - G = L U``, factorised on the host for each shift.

Forming the diagonal, ``shift + exit rate``, rounds the shift by about eps, so the solution has a
relative error of about eps / shift. Iterative refinement removes that error where it matters. For
the smallest shifts, the elimination of `gth` never forms the diagonal.

References
----------
.. [1] SciPy, ``scipy.sparse.linalg.splu``, which calls SuperLU.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..backends import Array
from ..backends.interface import EPSILON
from ..operators.operator import Operator
from ..support.resources import require_memory
from .elimination import plan_of
from .factorised import HostPreconditioner, Inverse, superlu
from .refinement import Refinement, RefinementOptions
from .solver import LinearSolver, SolveInfo, SolverFactory, StoppingCriterion

_BYTES_PER_ENTRY = 20  # Of the factors: a value, its index and a share of the workspace.
_MOST_REFINEMENTS = 20  # Each gains a factor of about eps / shift, so a few usually do.
_ROUNDINGS = 8  # The relative error allowed for the substitutions, in units of eps.
# Below this shift SuperLU's diagonal has lost too much for refinement to win back quickly.
_SMALLEST_SUBTRACTED = 1e-11


@dataclass(frozen=True)
class Direct(LinearSolver):
    """Sparse LU factors on the host, refined where stiffness calls for it.

    It assembles the generator, even of a Kronecker chain.

    Examples
    --------
    An M/M/1 queue at load 0.9 settles to a mean length of 0.9 / (1 - 0.9).

    >>> import transient_gpu as tg
    >>> queue = tg.Queue(9, 10, capacity=500)
    >>> solution = tg.solve(queue, 1000, method=tg.Krylov(solver=tg.Direct()))
    >>> print(solution.mean(0).round(3))
    [9.]
    """

    def vectors_per_plane(self) -> float:
        return 2

    def prepare(self, operator: Operator) -> SolverFactory:
        factors = partial(_Factors, operator)
        options = RefinementOptions(factors, None, _MOST_REFINEMENTS, uniform=True)
        return partial(_DirectSolver, operator, options)


def factor_bytes(operator: Operator, planes: int) -> float:
    """Estimate the memory that the factors for a batch of so many `planes` take."""
    return _BYTES_PER_ENTRY * planes * plan_of(operator.chain).fill


class _Factors(HostPreconditioner):
    def __init__(self, operator: Operator, planes: int, dtype: type) -> None:
        require_memory(
            factor_bytes(operator, planes),
            f"the LU factors for {operator.size:,} states",
            "use an iterative solver",
        )
        super().__init__(operator, planes, dtype)

    def inverse(self, shift: complex) -> Inverse:
        elimination = plan_of(self.operator.chain)
        # The two scales differ only if the operator knows just a bound on the largest exit rate.
        units = self.operator.scale / elimination.scale
        shift *= units
        reordered: Inverse
        transposed = self.operator.space.is_backward
        if abs(shift) < _SMALLEST_SUBTRACTED:
            reordered = partial(elimination.without_subtraction(shift), transposed=transposed)
        else:
            reordered = superlu(elimination.matrix, shift, "NATURAL", transposed)

        def solve(rhs: np.ndarray) -> np.ndarray:
            solution = np.empty_like(rhs)
            solution[elimination.order] = reordered(units * rhs[elimination.order])
            return solution

        return solve


class _DirectSolver(Refinement):
    """Substitutes once, and refines only if the estimated rounding error exceeds the tolerance."""

    def solve(
        self,
        x: Array,
        shifts: np.ndarray,
        rhs: Array,
        criterion: StoppingCriterion | None,
        guessed: bool = False,
    ) -> SolveInfo:
        assert criterion is not None
        criterion = criterion.alone()
        smallest, gain = abs(shifts).min(), abs(criterion.weights).sum(axis=1).max()
        exact = abs(shifts).max() < _SMALLEST_SUBTRACTED
        rounding = EPSILON * (_ROUNDINGS if exact else _ROUNDINGS + 2 / smallest) * gain
        if not exact and rounding / smallest > criterion.tol:
            return super().solve(x, shifts, rhs, criterion)
        self.prepare(shifts)
        self.first_residual(self.preconditioner.residual[: len(x)], shifts, rhs)
        self.preconditioner()
        self.backend.copy(x, self.preconditioner.correction[: len(x)])
        error = float(rounding * max(self.operator.norms(x).max(), 1 / smallest))
        return SolveInfo(1, error if np.isfinite(error) else np.inf, error <= criterion.tol, True)
