"""The long-run limit from a given start: that of ``shift (shift I - G)⁻¹ p`` as the shift falls."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..backends.base import EPSILON, L1, SUM
from ..chains import KroneckerChain
from ..distributions import Patch
from ..errors import ConvergenceError
from ..linalg.choice import BestEffort
from ..linalg.elimination import AFFORDABLE, Elimination, plan_of, takes_more_than
from ..linalg.solver import Goal
from ..resources import require_memory
from .base import Method, Point, Task
from .marching import Leg, Marcher, State

# Beside the fastest rate. Elimination that never subtracts is accurate for any shift.
_VANISHING = 1e-200
_ITERATIVE_SHIFTS = (1e-9, 1e-12)
_SMALL_LATTICE = 5000
_QUICK = 3e9  # Multiplications.
_MOST_ROUNDS = 12


class Limit(Method):
    """Eliminates exactly where that is quick, and otherwise iterates without assembling."""

    name = "limit"

    def advance(self, task: Task) -> Iterator[Point]:
        chain = task.chain
        lazy = isinstance(chain, KroneckerChain) and chain.size > _SMALL_LATTICE
        if not task.rewards and (lazy or takes_more_than(chain, _QUICK)):
            try:
                *_, point = _Iterated().advance(
                    replace(task, times=np.array([2 * task.start.time + 1]))
                )
            except ConvergenceError:
                pass
            else:
                yield point._replace(time=math.inf)
                return
        yield _eliminated(task, plan_of(chain))


def _eliminated(task: Task, plan: Elimination) -> Point:
    start, shape = task.start, task.chain.shape
    if plan.operations > AFFORDABLE:
        raise ConvergenceError(
            f"the limit of these {task.chain.size:,} states needs an elimination of about "
            f"{plan.operations:.0e} operations; ask for a long finite time instead"
        )
    require_memory(16 * plan.fill, "the long-run limit", "ask for a long finite time instead")
    solve, stay = plan.without_subtraction(_VANISHING), np.empty(task.chain.size)
    first = solve(start.distribution.on_host().spread(shape).ravel()[plan.order])
    stay[plan.order] = first
    limit = stay.reshape(shape) / stay.sum()
    change = abs(_VANISHING * (solve(_VANISHING * first) - first)).sum()
    error = change + EPSILON * (4 + math.log2(len(stay)))
    if not error <= task.budget:
        raise ConvergenceError(
            f"the long-run limit is uncertain by {error:.1e}, more than tol={task.tol:g}; "
            "ask for a finite time, or loosen tol"
        )
    limit[limit < _VANISHING**0.9] = 0
    earned = [_total(reward, limit, stay) / plan.scale for reward in task.rewards]
    task.tally.ran(Limit.name)
    task.tally.solved(2, 1)
    return Point(math.inf, Patch.whole(limit), start.error + error, start.integrals + earned, False)


def _total(reward: np.ndarray, limit: np.ndarray, stay: np.ndarray) -> float:
    """Integrate a reward for ever, given the `limit` and the time spent in each state."""
    rate, size = np.vdot(reward, limit), np.vdot(abs(reward), limit)
    if not size:
        return float(np.vdot(reward, stay))
    if abs(rate) < 1e-12 * size:
        raise ConvergenceError(
            "a reward's gains and losses cancel in the long run, so its integral up to inf is "
            "lost in round-off; ask for a finite time"
        )
    return math.copysign(math.inf, rate)


class _Iterated(Marcher):
    """Applies the resolvent until nothing changes. The task's time is only a label."""

    name = Limit.name
    timeless = True

    def fewest_vectors(self) -> float:
        return 18

    def march(self, leg: Leg) -> Iterator[State]:
        operator, backend = leg.operator, leg.operator.backend
        solver, pair = BestEffort().prepare(operator)(1), operator.vectors(2)
        old, new = pair[:1], pair[1:]
        backend.copy(old, leg.start)
        # A mode slower than the shift shows only as a small change, so ask for a tiny one.
        tol, guessed = max(1e-4 * leg.tol, 1e-14), False
        for shift in _ITERATIVE_SHIFTS:
            changes = [math.inf]
            while len(changes) < _MOST_ROUNDS:
                backend.copy(new, old, 1 / shift)
                goal = Goal(np.array([[shift]]), tol / 4)
                outcome = solver.solve(new, np.array([shift]), old, goal, guessed)
                leg.task.tally.solved(1, outcome.iterations)
                if not outcome.error < leg.tol / 4:
                    break
                scale, guessed = 1 / backend.measured(new)[0, SUM], True
                changes.append(backend.measured(pair, np.array([[-1, scale]]))[0, L1])
                backend.copy(old, new, scale)
                if changes[-1] <= tol + 2 * outcome.error:
                    error = changes[-1] + outcome.error + tol
                    yield State(leg.times[-1], old, error, np.zeros(0))
                    return
                if changes[-1] > changes[-2] / 3:
                    break
        raise ConvergenceError("the iteration towards the long-run limit did not settle")
