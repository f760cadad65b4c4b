"""The ways to carry a `Mass` to a problem's times under constant rates, and the choice of one."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial

import numpy as np

from ...backends.interface import EPSILON
from ...chains import Chain
from ...errors import ConvergenceError
from ...methods.problem import Problem
from ...methods.truncation.bounds import exit_rate_bound
from ...operators.space import Space
from ..vectors import as_distribution
from .accuracy import Mass, boxed
from .resolvents import Eliminated, Iterate, Layered, suits_iteration
from .squared import squared
from .uniformized import reach, uniformized

EULER = "extrapolated euler"
# Work counts in multiplications by one rate, of which a second holds one or two billion. Up to the
# first amount a proof is worth waiting for, and beyond the second nothing is.
QUICK, HOPELESS = 3e9, 1e13
_WORK_PER_STEP = 200  # Of uniformization, whatever the chain.
_WORK_PER_CUBE, _MOST_SQUARED = 8, 5000  # Of all the squares, and the states that they may have.
_IMPLICIT_STEPS = 1e5  # The implicit steps cost about as much as so many of uniformization.
_SMALLEST_SHIFT = 1e-10  # Beside the fastest rate. An iterative solver loses one that is smaller.


def fastest(chain: Chain) -> float:
    """Return a bound on the exit rates."""
    whole = tuple(map(range, chain.shape))
    return exit_rate_bound(chain, whole) if chain.is_lazy else chain.max_exit_rate


def exactly(
    problem: Problem, mass: Mass, floor: float, patience: float, may_square: bool = True
) -> Iterator[Mass]:
    """Carry by uniformization or squaring, unless both take more work than `patience` allows."""
    chain, box, values, mass = boxed(problem, mass, floor)
    problem = problem.but(chain=chain)
    jumps = fastest(chain) * float(problem.times[-1])
    steps = jumps + reach(jumps, floor)
    stepping = steps * (chain.nnz + chain.size + _WORK_PER_STEP)
    if not 2 * EPSILON * jumps <= problem.tol:
        stepping = math.inf
    is_small = may_square and chain.size <= _MOST_SQUARED
    squaring = _WORK_PER_CUBE * chain.size**3 if is_small else math.inf
    is_stiff = steps > _IMPLICIT_STEPS or math.isinf(stepping)
    if (is_stiff and min(stepping, squaring) > patience) or min(stepping, squaring) > HOPELESS:
        raise ConvergenceError(
            f"{jumps:.2g} steps of uniformization on {chain.size:,} states would take too long or "
            "round too much; ask for an earlier time or a looser tolerance, or use method 'auto'"
        )

    carry = uniformized if stepping <= max(squaring, min(patience, QUICK)) else squared
    return carry(problem, box, values, mass, floor)


def _stepper(problem: Problem, floor: float, iterates: bool) -> Callable[[Iterate, float], Iterate]:
    """Return what takes a step at a shift: in layers if it `iterates`, while that works."""
    layered = Layered(problem, Space.DISTRIBUTIONS) if iterates else None
    eliminated = cache(partial(Eliminated, problem))

    def step(start: Iterate, shift: float) -> Iterate:
        nonlocal layered
        if layered:
            with suppress(ConvergenceError):
                return layered.step(start, shift, np.array(True), lambda _: floor)
        layered = None
        return eliminated().step(start, shift)

    return step


def by_euler(problem: Problem, mass: Mass, floor: float, steps: int) -> Iterator[Mass]:
    """Carry by so many `steps` of backward Euler from each time to the next.

    They keep every entry positive at any stiffness. Their own error is left to extrapolation.
    """
    chain, box, values, mass = boxed(problem, mass, floor)
    problem = problem.but(chain=chain)
    jumps, spans = fastest(chain) * problem.times[-1], np.diff(problem.times, prepend=0)
    iterates = EPSILON * jumps < problem.tol / 2 and jumps < 1 / _SMALLEST_SHIFT
    step = _stepper(problem, floor, iterates and suits_iteration(chain))
    problem.counters.ran(EULER)
    found = Iterate(values)
    for span in spans.tolist():
        for _ in range(steps if span else 0):
            found = step(found, steps / span)
        yield mass.then(as_distribution(found.values, box), found.relative, found.absolute, False)
