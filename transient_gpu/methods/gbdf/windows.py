"""Solves the equations of one window, and forms the combinations of nodes that are wanted.

On a window of length L, the values at the nodes are ``Re Σ (residue / L) (pole / L - G)⁻¹ p``. They
are never formed. Each *row* of weights on the nodes, such as an output or an error probe, becomes a
row of weights on the solutions, whose real and imaginary parts are a plane each.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from ...backends import Array
from ...backends.interface import EPSILON, NORM, SUM
from ...linalg.solver import Solvers, StoppingCriterion
from ..integrator import ScaledProblem
from .scheme import Scheme

# Beside the end, its integral and three probes, each output and its integral take a row.
_FEWEST_ROWS, _MOST_ROWS = 6, 40
# A solution must sum to 1 / shift. One that misses by this share has failed, and is not rescaled.
_WRONG_SUM = 0.5
_LEAK = 8 * EPSILON  # Rounding the generator's diagonal may lose mass at up to this rate.


@dataclass(frozen=True)
class Solved:
    """The result of row i is ``weights[i] @ stack``, to within `error` if `converged`.

    Rescaling each solution to its known sum has added `regained` to the mass of the first row, of
    which round-off explains up to `leak`.
    """

    weights: np.ndarray
    stack: Array
    error: float
    converged: bool
    regained: float = 0.0
    leak: float = 0.0


class Window(ABC):
    """The workspace of one scheme. `start` holds the value at node 0."""

    start: Array
    #: The most rows that one call can take.
    capacity: float = math.inf

    def __init__(self, scaled: ScaledProblem, scheme: Scheme, solvers: Solvers) -> None:
        self.scaled, self.scheme, self.solvers = scaled, scheme, solvers
        self.operator, self.backend = scaled.operator, scaled.operator.backend

    @abstractmethod
    def solve(
        self, length: float, rows: np.ndarray, watched: int, tol: float | None, smooth: bool
    ) -> Solved:
        """Evaluate `rows` on a window of the given `length`.

        The first `watched` rows are held to `tol`. If the solution is `smooth`, the start is a
        good first guess.
        """


class Diagonal(Window):
    """Independent shifted systems, solved side by side in as few batches as memory allows."""

    def __init__(self, scaled: ScaledProblem, scheme: Scheme, solvers: Solvers) -> None:
        super().__init__(scaled, scheme, solvers)
        assert scheme.fractions is not None
        self.poles, self.residues = scheme.fractions
        self.ranks, count = scaled.problem.ranks.shifts, len(self.poles)
        self.most_iterations = 0
        # Every rank must split the poles alike, so all go by the one with the least memory.
        room = min(self.ranks.gather("room", solvers.settings.room(self.operator)))
        each, systems = 2 * (1 + solvers.vectors_per_plane), -(-count // self.ranks.size)
        if room < each * systems + 1:
            systems = int(np.clip((room - 2 * _FEWEST_ROWS) // each, 1, systems))
        rounds = -(-count // (systems * self.ranks.size))
        shares = np.array_split(np.arange(count), rounds * self.ranks.size)
        self.batches = shares[self.ranks.rank :: self.ranks.size]
        self.stack = self.operator.vectors(1 + 2 * len(shares[0]))
        self.start = self.stack[:1]
        self.solver = solvers(len(self.stack) - 1)
        if len(shares) > 1:
            self.capacity = int(np.clip(room - each * systems, _FEWEST_ROWS, _MOST_ROWS))
            self.sums = self.operator.vectors(int(self.capacity))

    def solve(
        self, length: float, rows: np.ndarray, watched: int, tol: float | None, smooth: bool
    ) -> Solved:
        totals, converged = np.zeros(3), True  # The error, the mass regained and the leak.
        ranks = self.ranks if self.ranks.size > 1 else None
        for number, batch in enumerate(self.batches):
            # A rank with no system of its own keeps in step on one that counts for nothing.
            weight, batch = (1 / length, batch) if len(batch) else (0, np.zeros(1, int))
            residues = weight * (rows[:, 1:] @ self.residues[:, batch]).astype(complex)
            weights = _on_planes(residues[:watched])
            criterion = StoppingCriterion(weights, tol / len(self.batches), ranks) if tol else None
            part = self._solve_batch(self.poles[batch] / length, residues, criterion, smooth)
            part.weights[:, 0] = 0 if number or self.ranks.rank else rows[:, 0]
            totals += part.error, part.regained, part.leak
            converged = converged and part.converged
            if self.capacity == math.inf:
                break
            self.backend.lincomb(self.sums[: len(rows)], part.weights, part.stack, min(number, 1))
        iterations = max(self.ranks.gather("count", self.most_iterations))
        self.scaled.problem.counters.solved(len(self.poles), iterations)
        shares, verdicts = zip(*self.ranks.gather("window", (totals, converged)), strict=True)
        error, regained, leak = np.sum(shares, axis=0)
        # Lost mass beyond round-off is an error of the solves, whatever they have reported.
        error = max(error, abs(regained) - leak)
        if self.capacity == math.inf:
            return replace(part, error=error)
        sums = self.sums[: len(rows)]
        if ranks:
            self.backend.upload(sums, ranks.add(self.backend.download(sums)))
        return Solved(np.eye(len(rows)), sums, error, all(verdicts))

    def _solve_batch(
        self,
        shifts: np.ndarray,
        residues: np.ndarray,
        criterion: StoppingCriterion | None,
        smooth: bool,
    ) -> Solved:
        """Solve for some of the poles, and return their part of each row."""
        stack = self.stack[: 1 + 2 * len(shifts)]
        x = stack[1:]
        if smooth:
            self.backend.lincomb(x, (1 / shifts).view(float)[:, None], self.start)
        info = self.solver.solve(x, shifts, self.start, criterion, smooth)
        self.most_iterations = max(self.most_iterations, info.iterations)
        measures = self.operator.measured(x)
        sums = np.ascontiguousarray(measures[:, SUM]).view(complex)
        if self.operator.space.is_backward and np.isfinite(sums).all():
            sums = 1 / shifts  # Values have no known sum, and so are left as they are.
        if not (math.isfinite(info.error) and (abs(sums * shifts - 1) < _WRONG_SUM).all()):
            return Solved(np.zeros((len(residues), len(stack))), stack, math.inf, False)
        # Each solution must sum to 1 / shift. Enforcing that removes most of the round-off.
        weights = _on_planes(residues / (sums * shifts))
        rounding = EPSILON * (abs(weights) @ measures[:, NORM]).max()
        weights = np.hstack([np.zeros((len(weights), 1)), weights])
        regained = float((residues[0] @ (1 / shifts - sums)).real)
        leak = _LEAK * abs(residues[0] / shifts) @ (1 + 1 / abs(shifts))
        return Solved(weights, stack, info.error + rounding, info.converged, regained, leak)


class Triangular(Window):
    """Back substitution on the Schur form, for schemes that cannot be diagonalised."""

    def __init__(self, scaled: ScaledProblem, scheme: Scheme, solvers: Solvers) -> None:
        super().__init__(scaled, scheme, solvers)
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
        criterion = StoppingCriterion(np.eye(2), tol / gain) if tol else None
        error, converged = 0.0, True
        for k in reversed(range(len(upper))):
            coupling = -np.triu(upper[k : k + 1], k + 1)
            parts = [np.append((c * loads[k]).real, _on_planes(c * coupling)) for c in (1, -1j)]
            self.backend.lincomb(self.rhs, np.array(parts) / length, self.stack)
            x, shift = self.stack[1 + 2 * k : 3 + 2 * k], upper[k, k : k + 1] / length
            info = self.solver.solve(x, shift, self.rhs, criterion)
            self.scaled.problem.counters.solved(1, info.iterations)
            self.scaled.reached(0, None)
            error, converged = max(error, info.error), converged and info.converged
            if not math.isfinite(error):
                break
        return Solved(weights, self.stack, gain * (error + EPSILON), converged)


def open_window(scaled: ScaledProblem, scheme: Scheme, solvers: Solvers) -> Window:
    """Allocate the workspace that `scheme` needs."""
    return (Diagonal if scheme.fractions else Triangular)(scaled, scheme, solvers)


def _on_planes(weights: np.ndarray) -> np.ndarray:
    """Return the real weights on planes that give the real part of ``weights @ x``."""
    return np.ascontiguousarray(weights.conj()).view(float)
