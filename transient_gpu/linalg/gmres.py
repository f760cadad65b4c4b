"""Restarted GMRES, on one shifted system ``A x = b`` after another.

With a preconditioner M, step k minimises ``|b - A M y|`` in the 2-norm over the Krylov space of
``A M`` and b of dimension k, and gives ``x = M y``. M must be a fixed linear map. A *run* is the
steps between two restarts. It serves as the preconditioner of iterative refinement, which computes
the true residual, restarts and decides when to stop.

References
----------
.. [1] pyamg, ``pyamg.krylov``, after Saad (2003), Iterative Methods for Sparse Linear Systems.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial

import numpy as np

from ..backends import Array
from ..backends.interface import SQUARES
from ..operators.kronecker_operator import require_kronecker
from ..operators.operator import Operator
from ..support import checks
from .circulant import Circulant
from .probe import probed_refinement
from .refinement import RefinementOptions
from .solver import LinearSolver, Preconditioner, SolverFactory, planes_of

_REDUCTION = 1e-4  # One run cuts the residual by this factor, unless the user gives a tolerance.
# The basis has a vector for each step and may take a quarter of the free planes, or half if it is
# complex. Room for the fewest steps is asked for in advance.
_PLANES_PER_STEP, _FEWEST_STEPS = 4, 10
# Gram-Schmidt is repeated if it leaves less than this share of what it removed, since cancellation
# has then spoilt the orthogonality.
_REORTHOGONALISE = 0.1
_BREAKDOWN = 1e-14  # If it leaves less than this share, the Krylov space is invariant.
_SINGULAR = 1e-16  # The least-squares solve drops singular values below this share of the largest.


@dataclass(frozen=True)
class GMRES(LinearSolver):
    """The generalised minimal residual method, preconditioned on the right.

    Parameters
    ----------
    preconditioner : {None, "circulant"}
        ``"circulant"`` is T. Chan's circulant on each axis of a Kronecker chain, applied
        by FFT on the host.
    tol : float, optional
        The relative residual, in the 2-norm, that each system must reach.
    max_iterations : int
        The most iterations for one system.
    restart : int
        The most iterations between restarts, or fewer if memory is short.

    Examples
    --------
    An M/M/1 queue at load 0.5 settles to a mean length of 0.5 / (1 - 0.5).

    >>> import transient_gpu as tg
    >>> queue = tg.Queue(1, 2, capacity=50)
    >>> solution = tg.solve(queue, 200, method=tg.Krylov(solver=tg.GMRES("circulant")))
    >>> print(solution.mean(0).round(3))
    [1.]
    """

    preconditioner: str | None = None
    _: KW_ONLY
    tol: float | None = None
    max_iterations: int = 5000
    restart: int = 500

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "restart", checks.whole("restart", self.restart, least=1))
        if self.preconditioner is not None:
            checks.one_of("preconditioner", self.preconditioner, ["circulant"])

    @property
    def runs_on_slabs(self) -> bool:
        return self.preconditioner is None

    def vectors_per_plane(self) -> float:
        return 4 + _FEWEST_STEPS

    def prepare(self, operator: Operator) -> SolverFactory:
        inner = None
        if self.preconditioner:
            inner = partial(Circulant, require_kronecker(operator, "GMRES('circulant')"))
        return under_gmres(operator, inner, self, self.restart)


def under_gmres(
    operator: Operator,
    preconditioner: Callable[[int, type], Preconditioner] | None,
    settings: LinearSolver,
    restart: int,
) -> SolverFactory:
    """Return the solver that refines by runs of preconditioned GMRES."""
    restart = min(restart, settings.max_iterations)
    reduction = settings.tol or _REDUCTION
    runs = partial(_Runs, operator, preconditioner, restart, reduction)
    options = RefinementOptions(runs, settings.tol, settings.max_iterations)
    return probed_refinement(operator, options, reduction)


class _Runs(Preconditioner):
    """Reduces each system's residual by a factor, in up to `steps` steps."""

    def __init__(
        self,
        operator: Operator,
        preconditioner: Callable[[int, type], Preconditioner] | None,
        steps: int,
        reduction: float,
        planes: int,
        dtype: type,
    ) -> None:
        self.operator, self.backend, self.reduction = operator, operator.backend, reduction
        self.residual, self.correction = operator.vectors(planes), operator.vectors(planes)
        width = min(planes, 2)
        self.inner = preconditioner(width, np.float64) if preconditioner else None
        affordable = max(operator.room() / _PLANES_PER_STEP, _FEWEST_STEPS)
        self.steps = int(min(steps, operator.size, affordable))
        self.basis = operator.vectors(width * (self.steps + 1))
        self.products = self.backend.zeros((width * len(self.basis),))

    def set_shifts(self, shifts: np.ndarray) -> None:
        self.shifts, self.width = shifts, planes_of(shifts[:1])
        if self.inner and len(shifts) == 1:
            self.inner.set_shifts(shifts)

    def __call__(self) -> int:
        counts = []
        for k in range(len(self.shifts)):
            planes, shift = slice(k * self.width, (k + 1) * self.width), self.shifts[k : k + 1]
            if self.inner and len(self.shifts) > 1:
                self.inner.set_shifts(shift)
            counts.append(self._run(self.correction[planes], shift, self.residual[planes]))
        return max(*counts, 1)

    def _run(self, x: Array, shift: np.ndarray, rhs: Array) -> int:
        """Write to `x` the result of one run from zero, and return its number of steps."""
        backend, width, norm = self.backend, self.width, self._norm(rhs)
        if not 0 < norm < np.inf:
            backend.copy(x, rhs)
            return 0
        backend.copy(self.basis[:width], rhs, 1 / norm)
        hessenberg = np.zeros((self.steps + 1, self.steps), shift.dtype)
        # After k steps the relative residual is 1 / |null|, where null @ hessenberg = 0 and
        # null[0] = 1. So the least-squares problem need only be solved once, at the end.
        null = np.ones(self.steps + 1, shift.dtype)
        for k in range(1, self.steps + 1):
            known, new = self.basis[: k * width], self.basis[k * width : (k + 1) * width]
            self.operator.matvec(new, self._preconditioned(known[-width:]), -shift, -1.0)
            for _ in range(2):
                projections = self._products(known, new)
                backend.lincomb(new, -self._on_planes(projections), known, keep=1)
                hessenberg[:k, k - 1] += projections
                hessenberg[k, k - 1] = length = self._norm(new)
                if length > _REORTHOGONALISE * np.linalg.norm(projections):
                    break
            if not length > _BREAKDOWN * abs(hessenberg[:k, k - 1]).max():
                break
            null[k] = -(null[:k] @ hessenberg[:k, k - 1]) / length
            if np.linalg.norm(null[: k + 1]) * self.reduction >= 1:
                break
            backend.copy(new, new, 1 / length)
        mix = np.full(k, np.nan, shift.dtype)
        if np.isfinite(hessenberg).all():
            mix = np.linalg.lstsq(hessenberg[: k + 1, :k], norm * np.eye(k + 1)[0], _SINGULAR)[0]
        backend.lincomb(new, self._on_planes(mix), known)
        backend.copy(x, self._preconditioned(new))
        return k

    def _preconditioned(self, vector: Array) -> Array:
        if self.inner is None:
            return vector
        self.backend.copy(self.inner.residual[: self.width], vector)
        self.inner()
        return self.inner.correction[: self.width]

    def _norm(self, vector: Array) -> float:
        self.backend.measure(self.products[: 3 * self.width], np.eye(self.width), vector)
        measures = self.backend.download(self.products[: 3 * self.width]).reshape(-1, 3)
        return float(np.sqrt(measures[:, SQUARES].sum()))

    def _products(self, known: Array, new: Array) -> np.ndarray:
        """Return the inner products of the `known` vectors, real or complex, with the `new` one."""
        out = self.products[: self.width * len(known)].reshape(self.width, -1)
        for part in range(self.width):
            self.backend.dots(out[part], known, new[part : part + 1])
        found = self.backend.download(out).copy()
        return found[0] if self.width == 1 else (found.view(complex).conj().T @ [1, 1j])

    def _on_planes(self, weights: np.ndarray) -> np.ndarray:
        """Return the real matrix that applies `weights`, real or complex, to planes."""
        if self.width == 1:
            return weights[None]
        return np.array([weights.conj(), 1j * weights.conj()]).view(float)
