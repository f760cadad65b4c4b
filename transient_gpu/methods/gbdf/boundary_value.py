"""GBDF as users set it up, and its run on a fixed number of steps.

A boundary value method solves for all the steps of a *window* of time at once. That lets each
generalised backward differentiation formula use nodes on both sides, and so stay stable at orders
where the ordinary formulas do not. `scheme.py` has the equations, `windows.py` solves them, and
`control.py` chooses the windows.

The formulas are those of the thesis, which solves one window as one large system. Splitting that
into shifted systems, and the error control, are added here.

References
----------
K.-C. Ma, Boundary value methods for transient solutions of Markovian queueing networks, MPhil
thesis, Chinese University of Hong Kong, 2004, section 3.2.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...errors import ConvergenceError, ModelError
from ...linalg.auto_solver import AutoSolver, checked_solver
from ...linalg.solver import LinearSolver, Solvers
from ...support import checks
from ..implicit import Implicit
from ..integrator import ScaledProblem, State
from .control import Controller
from .scheme import scheme
from .windows import open_window

_HIGHEST_ORDER = 8
_THESIS_ORDER = 3  # The default with fixed steps, as in Ma (2004).
_FEWEST_VECTORS = 24  # One complex system with its default solver, and the sums over the batches.
_MOST_STEPS = 2048  # The Schur form of a longer window takes minutes.
# With fixed steps the systems are solved as far as round-off allows. They aim at the first error,
# and a solver that stalls short of it is forgiven up to the second.
_EXACT, _EXACT_ENOUGH = 1e-13, 1e-8


@dataclass(frozen=True)
class GBDF(Implicit):
    """Windows of GBDF steps, each solved as a batch of independent shifted systems.

    Parameters
    ----------
    order : int, optional
        From 1 to 8. By default `tol` decides, or it is 3 if `steps` is given.
    steps : int, optional
        Take this many equal steps up to the last time, in one window, as Ma (2004) does. Error
        control is then off, and earlier times are interpolated.
    solver : linear solver, optional
        For the shifted systems. By default it suits the chain.

    References
    ----------
    K.-C. Ma, Boundary value methods for transient solutions of Markovian queueing networks, 2004.

    Examples
    --------
    A single server with no waiting room is busy with probability ``(1 - exp(-3t)) / 3``. Ten fixed
    steps of order 3 come close to that.

    >>> import transient_gpu as tg
    >>> queue = tg.Queue(1, 2, capacity=1)
    >>> tg.solve(queue, 1, method=tg.GBDF()).probability_full(0).round(6)
    array([0.316738])
    >>> tg.solve(queue, 1, method=tg.GBDF(order=3, steps=10)).probability_full(0).round(3)
    array([0.317])
    """

    order: int | None = None
    steps: int | None = None
    solver: LinearSolver | None = None

    name = "gbdf"
    smallest_tol = smallest_share = 1e-11

    def __post_init__(self) -> None:
        if self.order is not None:
            object.__setattr__(self, "order", checks.whole("order", self.order, 1, _HIGHEST_ORDER))
        if self.steps is not None:
            object.__setattr__(self, "steps", checks.whole("steps", self.steps, 1, _MOST_STEPS))
            if self.steps < (order := self.order or _THESIS_ORDER):
                raise ModelError(
                    f"steps is {self.steps}, too few for order {order}; "
                    "give at least as many steps as the order"
                )
        checked_solver(self.solver)

    @property
    def controls_error(self) -> bool:
        return self.steps is None

    def fewest_vectors(self) -> float:
        held = _FEWEST_VECTORS
        if self.steps and not scheme(self.order or _THESIS_ORDER, self.steps).fractions:
            held += 2 * self.steps
        return held + (2 * self.solver.vectors_per_plane() if self.solver else 0)

    def integrate(self, scaled: ScaledProblem) -> Iterator[State]:
        solvers = Solvers(self.solver or AutoSolver(), scaled.operator)
        if self.steps is None:
            return Controller(scaled, solvers, self.order).run()
        return _fixed_steps(scaled, solvers, self.order or _THESIS_ORDER, self.steps)


def _fixed_steps(
    scaled: ScaledProblem, solvers: Solvers, order: int, steps: int
) -> Iterator[State]:
    """Solve one window up to the last time, and interpolate the earlier times in it."""
    formulas, length, backend = scheme(order, steps), scaled.times[-1], scaled.operator.backend
    window = open_window(scaled, formulas, solvers)
    backend.copy(window.start, scaled.start)
    at_once = int(min(window.capacity / 2, len(scaled.times)))
    for first in range(0, len(scaled.times), at_once):
        times = scaled.times[first : first + at_once]
        places = times[::-1] / length
        rows = np.array([form(at) for form in (formulas.value, formulas.integral) for at in places])
        tol = None if solvers.settings.tol else _EXACT
        solved = window.solve(length, rows, 1, tol, smooth=False)
        if not (solved.converged or (tol and solved.error <= _EXACT_ENOUGH)):
            raise ConvergenceError(
                f"{solvers.settings!r} did not converge on the shifted systems; "
                "use the default solver, or allow it more iterations"
            )
        values, integrals = np.split(solved.weights[::-1], 2)[::-1]
        earned = length * scaled.integrands(solved.stack, integrals)
        for time, weights, integral in zip(times, values, earned, strict=True):
            backend.lincomb(scaled.start, weights[None], solved.stack)
            yield State(time, scaled.start, np.nan, integral)
