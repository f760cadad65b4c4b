"""Solves the equations of one window, and forms the combinations of nodes that are wanted."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ...backends import Array
from ...backends.base import L1, SUM
from ...linalg.solver import Goal, Outcome, Solvers
from ..base import EPSILON
from ..marching import Leg
from .scheme import Scheme

# The end, three probes, and as many outputs with their integrals.
_FEWEST_ROWS = 6


@dataclass(frozen=True)
class Solved:
    """The result of row i is ``weights[i] @ stack``, to within `error` if `converged`."""

    weights: np.ndarray
    stack: Array
    error: float
    converged: bool


class Window(ABC):
    """The workspace of one scheme. `start` holds the value at node 0."""

    start: Array
    #: The most rows that one call can take.
    capacity: float = math.inf

    def __init__(self, leg: Leg, scheme: Scheme, solvers: Solvers) -> None:
        self.leg, self.scheme, self.solvers = leg, scheme, solvers
        self.operator, self.backend = leg.operator, leg.operator.backend

    @abstractmethod
    def solve(
        self, length: float, rows: np.ndarray, watched: int, tol: float | None, smooth: bool
    ) -> Solved:
        """Evaluate `rows` on a window of the given `length`.

        The first `watched` rows are held to `tol`. If the solution is `smooth`, the start is a
        good first guess.
        """

    def _note(self, systems: int, outcome: Outcome) -> Outcome:
        self.leg.task.tally.solved(systems, outcome.iterations)
        return outcome


class Diagonal(Window):
    """Independent shifted systems, solved side by side in as few batches as memory allows."""

    def __init__(self, leg: Leg, scheme: Scheme, solvers: Solvers) -> None:
        super().__init__(leg, scheme, solvers)
        assert scheme.fractions is not None
        self.poles, self.residues = scheme.fractions
        room, each = self.operator.room(), 2 * (1 + solvers.vectors_per_plane)
        systems = len(self.poles)
        if room < each * systems + 1:
            systems = int(np.clip((room - 2 * _FEWEST_ROWS) // each, 1, systems))
        self.batches = np.array_split(np.arange(len(self.poles)), -(-len(self.poles) // systems))
        self.stack = self.operator.vectors(1 + 2 * len(self.batches[0]))
        self.start = self.stack[:1]
        self.solver = solvers(len(self.stack) - 1)
        if len(self.batches) > 1:
            self.capacity = _FEWEST_ROWS
            self.sums = self.operator.vectors(_FEWEST_ROWS)

    def solve(
        self, length: float, rows: np.ndarray, watched: int, tol: float | None, smooth: bool
    ) -> Solved:
        error, converged = 0.0, True
        for number, batch in enumerate(self.batches):
            residues = (rows[:, 1:] @ self.residues[:, batch]).astype(complex) / length
            goal = Goal(_on_planes(residues[:watched]), tol / len(self.batches)) if tol else None
            part = self._solve_batch(self.poles[batch] / length, residues, goal, smooth)
            part.weights[:, 0] = 0 if number else rows[:, 0]
            error, converged = error + part.error, converged and part.converged
            if len(self.batches) == 1 or not math.isfinite(error):
                return part
            self.backend.combine(self.sums[: len(rows)], part.weights, part.stack, min(number, 1))
        return Solved(np.eye(len(rows)), self.sums[: len(rows)], error, converged)

    def _solve_batch(
        self, shifts: np.ndarray, residues: np.ndarray, goal: Goal | None, smooth: bool
    ) -> Solved:
        stack = self.stack[: 1 + 2 * len(shifts)]
        x = stack[1:]
        if smooth:
            self.backend.combine(x, (1 / shifts).view(float)[:, None], self.start)
        outcome = self._note(len(shifts), self.solver.solve(x, shifts, self.start, goal, smooth))
        measures = self.backend.measured(x)
        sums = np.ascontiguousarray(measures[:, SUM]).view(complex)
        if not (math.isfinite(outcome.error) and (abs(sums * shifts - 1) < 0.5).all()):
            return Solved(np.zeros((len(residues), len(stack))), stack, math.inf, False)
        # Each solution must sum to 1 / shift. Enforcing that removes most of the round-off.
        weights = _on_planes(residues / (sums * shifts))
        rounding = EPSILON * (abs(weights) @ measures[:, L1]).max()
        weights = np.hstack([np.zeros((len(weights), 1)), weights])
        return Solved(weights, stack, outcome.error + rounding, outcome.converged)


class Triangular(Window):
    """Back substitution on the Schur form, for schemes that cannot be diagonalised."""

    def __init__(self, leg: Leg, scheme: Scheme, solvers: Solvers) -> None:
        super().__init__(leg, scheme, solvers)
        self.stack, self.rhs = self.operator.vectors(1 + 2 * scheme.steps), self.operator.vectors(2)
        self.start = self.stack[:1]
        self.solver = solvers(2)

    def solve(
        self, length: float, rows: np.ndarray, watched: int, tol: float | None, smooth: bool
    ) -> Solved:
        upper, unitary = self.scheme.triangular
        loads = unitary.conj().T @ self.scheme.matrix.sum(axis=1)
        weights = np.hstack([rows[:, :1], _on_planes(rows[:, 1:] @ unitary)])
        gain = abs(weights[:watched]).sum(axis=1).max() * math.sqrt(len(upper))
        goal = Goal(np.eye(2), tol / gain) if tol else None
        error, converged = 0.0, True
        for k in reversed(range(len(upper))):
            coupling = -np.triu(upper[k : k + 1], k + 1)
            parts = [np.append((c * loads[k]).real, _on_planes(c * coupling)) for c in (1, -1j)]
            self.backend.combine(self.rhs, np.array(parts) / length, self.stack)
            x, shift = self.stack[1 + 2 * k : 3 + 2 * k], upper[k, k : k + 1] / length
            outcome = self._note(1, self.solver.solve(x, shift, self.rhs, goal))
            error, converged = max(error, outcome.error), converged and outcome.converged
            if not math.isfinite(error):
                break
        return Solved(weights, self.stack, gain * (error + EPSILON), converged)


def open_window(leg: Leg, scheme: Scheme, solvers: Solvers) -> Window:
    """Allocate the workspace that `scheme` needs."""
    return (Diagonal if scheme.fractions else Triangular)(leg, scheme, solvers)


def _on_planes(weights: np.ndarray) -> np.ndarray:
    """Return the real weights on planes that give the real part of ``weights @ x``."""
    return np.ascontiguousarray(weights.conj()).view(float)
