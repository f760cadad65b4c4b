"""Judges an iteration's progress from one small read-back per step."""

import math

import numpy as np

from ..backends import Array, Backend
from ..backends.base import L1, SQUARES
from .solver import Goal

_EPSILON = float(np.finfo(float).eps)
_MOST_SUMS = 8
_PATIENCE = 10  # Steps without halving the best error before giving up.
_BLOW_UP = 1e8


class Monitor:
    """Estimates the error that will be left once the latest correction is applied.

    Parameters
    ----------
    backend : Backend
        The device.
    planes : int
        The most planes in a batch.
    spare : int
        The number of other scalars to carry in the same read-back.
    """

    def __init__(self, backend: Backend, planes: int, spare: int) -> None:
        self.backend, self.rows = backend, planes + _MOST_SUMS
        self.scalars = backend.zeros((6 * self.rows + spare,))
        self.spare = self.scalars[6 * self.rows :]

    def start(
        self, shifts: np.ndarray, rhs: Array, goal: Goal | None, tol: float | None, trusted: bool
    ) -> None:
        """Begin a solve, for a right-hand side whose L1 norm is about 1 or less."""
        self.goal, self.tol, self.trusted, self.systems = goal, tol, trusted, len(shifts)
        planes = np.eye(len(shifts.view(float)))
        sums = goal.weights if goal else planes[:0]
        self.sums, self.on_corrections = len(sums), np.vstack([sums, planes])
        # An error in a mode too slow for the cycle to see still leaves shift * error as residual.
        slow = (np.ascontiguousarray(sums).view(shifts.dtype) / shifts.conj()).view(float)
        self.on_residuals = np.vstack(
            [slow[: 0 if trusted else None], planes[: None if tol else 0]]
        )
        self.rounding = _EPSILON * abs(sums).sum(axis=1).max(initial=0) / abs(shifts).min()
        self.smallest_shift = abs(shifts).min()
        if tol:
            squares = self.backend.measured(rhs)[:, SQUARES]
            self.rhs_norms = np.sqrt(
                squares.reshape(-1, min(len(rhs), len(planes) // len(shifts))).sum(1)
            )
        self.sizes: list[tuple[float, float]] = []
        self.shortfalls: list[float] = []

    def observe(self, residual: Array, correction: Array, accelerated: bool) -> np.ndarray:
        """Take in a residual and the correction made from it. Returns the spare scalars."""
        count, offset = len(self.on_residuals), 3 * self.rows
        self.backend.measure(
            self.scalars[: 3 * len(self.on_corrections)], self.on_corrections, correction
        )
        if count:
            self.backend.measure(
                self.scalars[offset : offset + 3 * count], self.on_residuals, residual
            )
        scalars = self.backend.download(self.scalars)
        corrections, residuals = scalars[: 2 * offset].reshape(2, -1, 3)
        size = float(corrections[self.sums : len(self.on_corrections), L1].sum())
        change = float(corrections[: self.sums, L1].max(initial=0))
        self.sizes.append((size, change))
        self.diverged = not (size <= _BLOW_UP * max(self.sizes[0][0], 1 / self.smallest_shift))
        if self.diverged:
            return scalars[2 * offset :]
        ratios = (
            [new / old if old else 0 for old, new in zip(*self.sizes[-2:], strict=True)]
            if len(self.sizes) > 1
            else [1.0]
        )
        self.contraction = ratios[0]
        factor = min(max(*ratios, 0.5 if accelerated else 0.1), 0.8)
        self.error = 2 * change * factor / (1 - factor)
        shortfall = goal_shortfall = self.error / self.goal.tol if self.goal else 0
        if self.goal and not self.trusted:
            hidden = residuals[: self.sums, L1].max()
            floor = 4 * self.rounding / self.smallest_shift
            shortfall = goal_shortfall = max(shortfall, hidden / max(self.goal.tol, floor))
            self.error = max(self.error, hidden if hidden > floor else 0)
        if self.tol:
            squares = residuals[count - len(residual) : count, SQUARES]
            norms = np.sqrt(squares.reshape(self.systems, -1).sum(axis=1))
            shortfall = max(
                shortfall, (norms / np.maximum(self.tol * self.rhs_norms, 1e-300)).max()
            )
        self.solved = shortfall <= 1
        self.solved_already = self.solved and not self.goal
        self.shortfalls.append(shortfall)
        return scalars[2 * offset :]

    @property
    def stalled(self) -> bool:
        """Whether the error has stopped falling."""
        patience = 3 if self.near_rounding else _PATIENCE
        earlier = min(self.shortfalls[:-patience], default=math.inf)
        return min(self.shortfalls[-patience:]) > earlier / 2

    @property
    def near_rounding(self) -> bool:
        """Whether the corrections are small enough to be made of rounding errors."""
        return self.sizes[-1][0] * self.smallest_shift < 1e-14 * self.systems

    @property
    def stalled_on_rounding(self) -> bool:
        """Whether more precision might help."""
        return not self.diverged and self.sizes[-1][0] * self.smallest_shift < 1e-6
