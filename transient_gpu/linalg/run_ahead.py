"""Runs of refinement steps on one real system, with no wait for the host between them.

The device applies the test of `stopping.ErrorEstimate` to each correction, and skips the rest of a
run once that is met. The host then judges the same sizes, so the device only decides when to ask.
"""

from functools import partial

import numpy as np

from ..backends import Array
from ..backends.interface import LONGEST_LOOP, NORM, Loop, Matvec
from ..operators.operator import Operator
from .solver import Preconditioner
from .stopping import ErrorEstimate, History

# The kernels of a cycle take about as long to start as to pass over vectors this many times the
# back end's `launch_values`.
_LAUNCH_BOUND = 40
_FIRST_RUN = 10  # Steps. Later runs are as long as the last solve, since solves get ever looser.
#: The planes that must be free for it: its own two, and those of a cycle in double precision.
ROOM = 16


def waits_on_launches(operator: Operator, planes: int) -> bool:
    """Whether a cycle on so many `planes` is so short that launches and read-backs matter."""
    # The ranks of a split lattice must all answer alike, whatever their slabs.
    return (
        planes * operator.size
        < _LAUNCH_BOUND * operator.backend.launch_values * operator.ranks.size
    )


class RunAhead:
    """Steps ``x += M (rhs - (shift I - G) x)``, for a `preconditioner` M that is set to `shifts`.

    A graph is tied to its arrays, so the steps work on copies of x and rhs.
    """

    def __init__(
        self, operator: Operator, preconditioner: Preconditioner, shifts: np.ndarray
    ) -> None:
        self.backend, self.vectors = operator.backend, operator.vectors(2)
        measures = self.backend.zeros((3,))
        self.step = partial(_step, operator, preconditioner, shifts, self.vectors, measures)
        self.size, self.length = measures[NORM : NORM + 1], _FIRST_RUN
        self.loops: dict[Matvec, Loop] = {}

    def begin(self, guess: Array | None, rhs: Array) -> None:
        """Take a new system."""
        if guess is None:
            self.backend.clear(self.vectors[:1])
        else:
            self.backend.copy(self.vectors[:1], guess)
        self.backend.copy(self.vectors[1:], rhs)

    def run(
        self, x: Array, matvec: Matvec, estimate: ErrorEstimate, history: History, most: int
    ) -> int:
        """Take at `most` so many steps, write `x`, add them to the `history`, and count them."""
        if matvec not in self.loops:
            self.loops[matvec] = self.backend.loop(partial(self.step, matvec), self.size)
        steps = history.steps
        most = min(max(self.length, _FIRST_RUN) if steps else self.length, most, LONGEST_LOOP)
        sizes = self.loops[matvec](most, *estimate.test(), steps[-1].size if steps else 0.0)
        self.backend.copy(x, self.vectors[:1])
        for size in sizes:
            steps.append(estimate.of_size(history, size))
        self.length = len(steps)
        return len(sizes)


def _step(
    operator: Operator,
    preconditioner: Preconditioner,
    shifts: np.ndarray,
    vectors: Array,
    measures: Array,
    matvec: Matvec,
) -> None:
    x, correction = vectors[:1], preconditioner.correction[:1]
    matvec(preconditioner.residual[:1], x, shifts, rhs=vectors[1:])
    preconditioner()
    operator.measure(measures, np.ones((1, 1)), correction)
    operator.backend.copy(x, correction, keep=1)
