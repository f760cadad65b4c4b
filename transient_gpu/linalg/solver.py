"""What a solver of shifted systems is asked, and what it answers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..backends import Array
from ..chains import Chain
from ..operators.operator import Operator
from ..support import checks
from ..support.ranks import Ranks

# The bytes of an explicit chain's plain and compensated products, in compressed sparse rows.
_PRODUCTS_PER_TRANSITION, _PRODUCTS_PER_STATE = 36, 28


@dataclass(frozen=True)
class StoppingCriterion:
    """When a batch of systems counts as solved.

    The caller goes on to form ``weights @ x`` over the planes of the solutions, and wants each
    row of that within `tol` in the operator's norm. Errors that cancel in the sums do not matter.
    If other `ranks` hold the rest of the batch, the sums run over their planes too. If the caller
    has `probed` for errors too slow for the solver to see, the solver need not.
    """

    weights: np.ndarray
    tol: float
    ranks: Ranks | None = None
    probed: bool = False

    def alone(self) -> "StoppingCriterion":
        """Return this rank's share of the tolerance, for a solver whose ranks iterate apart."""
        return replace(self, tol=self.tol / self.ranks.size, ranks=None) if self.ranks else self


#: The name under which release 0.1.0 documented it.
Goal = StoppingCriterion


class SolveInfo(NamedTuple):
    """The iterations taken, the error left in the criterion's sums, and whether it was met.

    A solve that is `rounded` got as far as double precision allows.
    """

    iterations: int
    error: float
    converged: bool
    rounded: bool = False


class ShiftedSolver(ABC):
    """Solves batches of systems ``(shifts[k] I - G) x[k] = rhs`` for one operator."""

    @abstractmethod
    def solve(
        self,
        x: Array,
        shifts: np.ndarray,
        rhs: Array,
        criterion: StoppingCriterion | None,
        guessed: bool = False,
    ) -> SolveInfo:
        """Write the solutions to `x`, which holds a first guess if `guessed`.

        `rhs` is one real plane shared by the systems, or has as many planes as `x`. Its norm
        is about 1 or less. Without a `criterion`, only the solver's own tolerance applies.
        """


class Preconditioner(ABC):
    """Approximates the solution of each system for the planes of `residual`, in `correction`."""

    residual: Array
    correction: Array

    @abstractmethod
    def set_shifts(self, shifts: np.ndarray) -> None:
        """Set the systems."""

    @abstractmethod
    def __call__(self) -> int:
        """Write the correction, and return the number of iterations that this counts as."""


#: Makes a solver for batches of up to a given number of planes.
SolverFactory = Callable[[int], ShiftedSolver]


class LinearSolver(ABC):
    """The settings of a solver, as users give them to a method."""

    #: The relative residual, in the 2-norm, that each system must reach besides any criterion.
    tol: float | None = None
    max_iterations: int = 1

    def __post_init__(self) -> None:
        limit = checks.whole("max_iterations", self.max_iterations, least=1)
        object.__setattr__(self, "max_iterations", limit)
        if self.tol is not None:
            checks.positive("the solver's tol", self.tol)

    @property
    def runs_on_slabs(self) -> bool:
        """Whether it can work on a lattice that is split over MPI ranks."""
        return False

    @abstractmethod
    def vectors_per_plane(self) -> float:
        """Return the workspace needed, in double-precision vectors per plane of solutions."""

    def workspace(self, operator: Operator) -> float:
        """Return `vectors_per_plane`, or less if it will economise in the room that is left."""
        return self.vectors_per_plane()

    def matrix_bytes(self, chain: Chain) -> float:
        """Estimate the memory of the matrices that its solves store on the device."""
        if chain.is_lazy:
            return 0
        return _PRODUCTS_PER_TRANSITION * chain.nnz + _PRODUCTS_PER_STATE * chain.size

    def room(self, operator: Operator) -> float:
        """Return the planes that may be allocated, beside the matrices that a GPU gets later."""
        room = operator.room()
        if operator.is_on_gpu and (later := self.matrix_bytes(operator.chain)):
            room *= 1 - later / operator.ranks.size / max(operator.backend.free_memory(), 1)
        return room

    @abstractmethod
    def prepare(self, operator: Operator) -> SolverFactory:
        """Do the work that depends only on `operator`."""


class Solvers:
    """Makes solvers of one kind for one operator, sharing their set-up."""

    def __init__(self, settings: LinearSolver, operator: Operator) -> None:
        self.settings, self.vectors_per_plane = settings, settings.vectors_per_plane()
        self._make = settings.prepare(operator)

    def __call__(self, planes: int) -> ShiftedSolver:
        """Return a solver for batches of up to `planes` planes."""
        return self._make(planes)


def planes_of(shifts: np.ndarray) -> int:
    """Count the planes that the solutions of a batch take."""
    return len(shifts) * (1 + (shifts.dtype.kind == "c"))
