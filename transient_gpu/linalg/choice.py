"""Picks the solver of shifted systems that suits an operator."""

from typing import Any

from ..errors import ModelError
from .operator import Operator
from .solver import LinearSolver
from .stationary import Multigrid


def default_solver(operator: Operator) -> LinearSolver:
    """Return the solver to use when the user names none."""
    return Multigrid()


def checked_solver(solver: Any) -> None:
    """Refuse anything but a linear solver or None."""
    if solver is not None and not isinstance(solver, LinearSolver):
        raise ModelError(f"solver is {solver!r}; give an object such as Multigrid() or Direct()")
