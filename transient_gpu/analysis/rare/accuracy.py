"""How the errors of rare events are asked for, and kept.

Sums and products of positive numbers keep their relative accuracy, so round-off adds only a
*relative* error to each probability. What is cut off, in time or in space, adds an *absolute* one.
Each cut is held below a *floor*, which is lowered until it is far below the answer.
"""

import sys
from typing import Any, NamedTuple

import numpy as np

from ...chains import Chain
from ...chains.distributions import Box, Distribution
from ...driver.backward import backward_problem
from ...errors import ConvergenceError, ModelError
from ...methods.method import Method
from ...methods.problem import Problem, Snapshot
from ...methods.truncation.bounds import truncate
from ...support import checks
from ...support.resources import require_memory
from ..vectors import Vector, vector_on

#: The kernels flush smaller numbers to zero.
TINY = sys.float_info.min
_SMALLEST_RTOL = 1e-13
_BYTES_PER_STATE = 64  # The start, two steps and a sum, and their copies on the host.
_WORTH_A_BOX = 2000  # States. On fewer, to find a box takes longer than to work on them all.


class Mass(NamedTuple):
    """Probabilities that are each within `relative` of the truth, but for `absolute` in all."""

    distribution: Distribution
    relative: float = 0.0
    absolute: float = 0.0
    proven: bool = True

    def then(self, later: Distribution, relative: float, absolute: float, proven: bool) -> "Mass":
        """Return a `later` distribution, which has these errors on top of its own."""
        relative += self.relative * (1 + relative)
        return Mass(later, relative, self.absolute + absolute, self.proven and proven)


class Means(NamedTuple):
    """Expected `values` at some times, with the `relative` and `absolute` error of each.

    Row k of `escapes` has the probability of each edge of the region at time k.
    """

    values: np.ndarray
    relative: np.ndarray
    absolute: np.ndarray
    escapes: np.ndarray
    proven: bool

    @property
    def errors(self) -> np.ndarray:
        """How far each value may be from the truth."""
        cut_off = self.absolute + self.escapes.sum(axis=1)
        return (self.relative * self.values + cut_off) / (1 - self.relative.clip(max=0.5))


def checked_rtol(name: str, value: Any) -> float:
    """Return a relative tolerance, unless it is none or is below round-off."""
    if (rtol := checks.positive(name, value)) >= 1:
        raise ModelError(f"{name} is {rtol:g}; give a relative error below 1, such as 1e-6")
    if rtol < _SMALLEST_RTOL:
        raise ConvergenceError(
            f"{name} asks for a relative error of {rtol:.2g}, which is below round-off; the "
            f"smallest usable tolerance is {_SMALLEST_RTOL:g}"
        )
    return rtol


def posed(chain: Chain, rtol: float, method: Method, device: str) -> Problem:
    """Return a problem whose `tol` is relative, and which has no start or times yet."""
    if not method.controls_error:
        raise ModelError(
            f"{method!r} takes fixed steps, so its error is unknown; use method 'auto'"
        )
    return backward_problem(chain, np.zeros(0), rtol, device)


def starting_from(problem: Problem, start: Distribution) -> Problem:
    """Return `problem` with an exact `start` at time 0."""
    return problem.but(start=Snapshot(0.0, start, 0.0, np.zeros(0)))


def boxed(problem: Problem, mass: Mass, floor: float) -> tuple[Chain, Box, Vector, Mass]:
    """Cut the chain down to a box that `mass` leaves with at most `floor` by the last time.

    Returns that chain and its box, the start there, and `mass` with the error of the cut.
    """
    chain, box = problem.chain, tuple(map(range, problem.chain.shape))
    if chain.is_lazy and chain.size > _WORTH_A_BOX:
        cut = truncate(starting_from(problem, mass.distribution), float(problem.times[-1]), floor)
        chain, box, mass = cut.chain, cut.box, mass._replace(absolute=mass.absolute + cut.escape)
    what = f"following a rare event on {checks.counted(chain.size)} states"
    require_memory(_BYTES_PER_STATE * chain.size, what, "use smaller capacities, or a shorter time")
    return chain, box, vector_on(mass.distribution, box), mass
