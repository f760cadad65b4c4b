"""Whole solves on a GPU, verified and timed against the CPU's."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..chains import Chain
from ..chains.schedule import Schedule
from ..errors import ConvergenceError
from ..methods.cost_file import FEWEST_STATES
from ..output.solution import Solution
from . import devices, samples
from .solve import DEFAULT_TOL, solve
from .timing import Clock

_REFERENCE_TOL = DEFAULT_TOL / 100
_STIFF_TIME, _SOLID_TIME = 10, 200
_MILD_TIME = 1 / 20  # For each state of a side. It makes about as many jumps as the side is long.
_LOADS = 0.8, 1.2, 1.0, 0.6  # In the periods of the schedule.
_SMALLEST = 1 / 16  # The search for the size from which a GPU wins begins at this share of a side.
_SIZES = 11  # Each has twice the states of the last, so the search ends at twice the side.


@dataclass
class Trial:
    """One problem. What the CPU makes of it is kept for the next GPU."""

    name: str
    chain: Chain
    time: float
    methods: tuple[str, ...]
    #: Whether to start on all the states, so that no box spares any of the work.
    is_spread: bool = False
    _on_cpu: dict[str, float] = field(default_factory=dict)

    @cached_property
    def _start(self) -> np.ndarray | None:
        if not self.is_spread:
            return None
        # A uniform start would be almost stationary, and so hide a wrong product.
        values = np.random.default_rng(0).random(self.chain.shape)
        return values / values.sum()

    def solved(self, method: str, device: str, tol: float = DEFAULT_TOL) -> Solution:
        """Solve it once."""
        return solve(self.chain, self.time, self._start, tol=tol, method=method, device=device)

    def seconds(self, method: str, device: str, clock: Clock, is_warm: bool = False) -> float:
        """Return the least time of warm solves."""
        return float(clock.least(lambda: self.solved(method, device).stats.seconds, is_warm))

    def cpu_seconds(self, method: str, clock: Clock) -> float:
        """Return the same for the CPU."""
        if method not in self._on_cpu:
            self._on_cpu[method] = self.seconds(method, "cpu", clock)
        return self._on_cpu[method]

    @cached_property
    def reference(self) -> np.ndarray:
        """The CPU's answer, at a far smaller tolerance."""
        return self.solved("auto", "cpu", _REFERENCE_TOL).probabilities


class Outcome(NamedTuple):
    """How a `method` did on a GPU: what `ran`, and its L1 `distance` from the CPU's answer."""

    trial: Trial
    method: str
    verdict: str
    ran: str = ""
    distance: float = math.nan
    cpu_seconds: float = math.nan
    gpu_seconds: float = math.nan

    @property
    def is_wrong(self) -> bool:
        """Whether it missed the tolerance, or failed where the CPU does not."""
        return self.verdict in ("WRONG", "FAILED")


def trials(side: int) -> list[Trial]:
    """Return problems of each kind, the largest of which have `side` squared states."""
    half, quarter = max(side // 2, 3), max(side // 4, 3)
    period = _MILD_TIME * side / len(_LOADS)
    periods = [(k * period, samples.overflow(side, 1, load)) for k, load in enumerate(_LOADS)]
    explicit = samples.searched(samples.overflow(half, 1))
    return [
        _stiff(side, "auto", "krylov", "gbdf"),
        Trial("solid", samples.solid(side), _SOLID_TIME, ("krylov", "gbdf")),
        _mild(side, "auto", "uniformization"),
        Trial("explicit", explicit, _MILD_TIME * side, ("uniformization",), is_spread=True),
        Trial("stiff explicit", samples.searched(samples.stiff(quarter)), _STIFF_TIME, ("krylov",)),
        Trial("schedule", Schedule(periods), _MILD_TIME * side, ("auto",), is_spread=True),
    ]


def _stiff(side: int, *methods: str) -> Trial:
    return Trial("stiff", samples.stiff(side), _STIFF_TIME, methods)


def _mild(side: int, *methods: str) -> Trial:
    return Trial("mild", samples.overflow(side, 1), _MILD_TIME * side, methods, is_spread=True)


def outcomes(problems: list[Trial], device: str, clock: Clock) -> Iterator[Outcome]:
    """Verify and time each method of each of the `problems` on the GPU that `device` names."""
    for trial in problems:
        for method in trial.methods:
            if clock.is_up:
                yield Outcome(trial, method, "no time")
                continue
            try:
                yield _outcome(trial, method, device, clock)
            except MemoryError:
                yield Outcome(trial, method, "no room")


def _outcome(trial: Trial, method: str, device: str, clock: Clock) -> Outcome:
    reference, on_cpu = trial.reference, trial.cpu_seconds(method, clock)
    try:
        solution = trial.solved(method, device)
        on_gpu = trial.seconds(method, device, clock, is_warm=True)
    except ConvergenceError:
        return Outcome(trial, method, "FAILED", cpu_seconds=on_cpu)
    distance = float(abs(solution.probabilities - reference).sum())
    verdict = "ok" if distance <= DEFAULT_TOL + _REFERENCE_TOL else "WRONG"
    return Outcome(trial, method, verdict, solution.stats.method, distance, on_cpu, on_gpu)


def speed_ups(device: str, side: int, clock: Clock) -> dict[int, float]:
    """Return how many times faster than the CPU a GPU is, by states, until it wins twice running.

    Each is the geometric mean over a stiff and a mild chain, with each device's best method.
    """
    found: dict[int, float] = {}
    for length in sorted({max(round(side * _SMALLEST * 2 ** (k / 2)), 3) for k in range(_SIZES)}):
        if clock.is_up or (len(found) > 1 and min(list(found.values())[-2:]) > 1):
            break
        pair = _stiff(length, "krylov", "gbdf"), _mild(length, "uniformization")
        try:
            ratios = [
                trial.cpu_seconds(trial.methods[0], clock)
                / min(trial.seconds(method, device, clock) for method in trial.methods)
                for trial in pair
            ]
        except MemoryError:
            break
        found[length**2] = math.sqrt(math.prod(ratios))
    return found


def winning_size(found: dict[int, float]) -> int | None:
    """Return the states from which the `speed_ups` show a GPU to win, or None if they say nothing.

    If it has not won yet, that is the next size, unless the default is larger.
    """
    lost = max((states for states, ratio in found.items() if ratio <= 1), default=0)
    if won := [states for states in found if states > lost]:
        return max(min(won), FEWEST_STATES)
    return 2 * lost if 2 * lost > devices.WORTH_A_GPU else None
