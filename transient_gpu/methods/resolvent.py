"""The long-run limit by repeating ``Z = shift (shift I - G)⁻¹``, with the generator kept lazy.

That nothing changes any more proves little: probability may be waiting behind a barrier that it
crosses far more slowly than the shift. So the result stands only once all the mass lies in closed
classes, and Z is seen to damp every vector that sums to zero over each of them.
"""

import math
from collections.abc import Iterator

import numpy as np

from ..backends import Array
from ..backends.interface import L1, SUM
from ..chains import Chain
from ..chains.classes import TRANSIENT, closed_classes
from ..chains.distributions import Patch
from ..errors import ConvergenceError
from ..linalg.auto_solver import AutoSolver
from ..linalg.probe import ACCURACY, PROBE_SIZE, damps_everything
from ..linalg.solver import SolveInfo, StoppingCriterion
from .integrator import Integrator, ScaledProblem, State
from .splitting import Fit, implicit_fit

# Relative to the fastest rate. Z damps a mode of rate r by shift / (shift + r), so the second shift
# reaches slower modes. An iterative solver loses a still smaller one in round-off.
_SHIFTS = (1e-9, 1e-12)
# A shift is given up after so many applications of Z, or once one fails to shrink the change in
# the distribution by this factor: the remaining distance might then exceed the last change.
MOST_ROUNDS, LEAST_CONTRACTION = 12, 3
# The iteration aims at this share of the tolerance, as far as round-off allows, since the errors
# of all its solves add up.
_TOL_SHARE, _SMALLEST_TOL = 1e-3, 1e-14


class Resolvent(Integrator):
    """Applies Z until the distribution has settled. The problem's time is only a label."""

    name = "limit"
    timeless = solves = True

    def fit(self, chain: Chain) -> Fit:
        return implicit_fit(chain, None)

    def fewest_vectors(self) -> float:
        return 22

    def iteration(self, scaled: ScaledProblem) -> "Iteration":
        """Return what applies Z, and judges the result."""
        return Iteration(scaled)

    def march(self, scaled: ScaledProblem) -> Iterator[State]:
        iteration = self.iteration(scaled)
        # Finding the classes takes arrays over all the states.
        is_split = scaled.operator.ranks.size > 1
        for classes in [None] if is_split else _candidate_classes(scaled.operator.chain):
            for shift in _SHIFTS:
                if (error := iteration.settle(shift, classes)) <= scaled.tol:
                    yield State(scaled.times[-1], iteration.limit, error, np.zeros(0))
                    return
        raise ConvergenceError("the iteration towards the long-run limit did not settle")


def _candidate_classes(chain: Chain) -> Iterator[np.ndarray | None]:
    """Yield closed classes for the mass to end in. None stands for all the states as one.

    The first needs no list of transitions, and is enough for most chains.
    """
    absorbing = chain.absorbing_states()
    count = int(absorbing.sum())
    numbers = np.cumsum(absorbing).reshape(chain.shape) - 1 if count else None
    yield None if numbers is None else np.where(absorbing, numbers, TRANSIENT)
    classes = closed_classes(chain)
    if (classes != TRANSIENT).sum() != (count or chain.size) or (not count and classes.max()):
        yield classes


class Iteration:
    """The solver, the current iterate `limit` and the `new` one."""

    def __init__(self, scaled: ScaledProblem) -> None:
        self.scaled, self.operator, self.backend = scaled, scaled.operator, scaled.operator.backend
        self.solver = AutoSolver(factorises=False).prepare(scaled.operator)(1)
        self.tol = max(_TOL_SHARE * scaled.tol, _SMALLEST_TOL)
        self.pair = scaled.operator.vectors(2)
        self.limit, self.new = self.pair[:1], self.pair[1:]

    def settle(self, shift: float, classes: np.ndarray | None) -> float:
        """Write the limit, if the mass ends up mixed within `classes`, and return its error."""
        if not self._mixes(shift, classes):
            return math.inf
        # Where one class mixes, the solver has just been seen to converge on every mode.
        error = self._fixed_point(shift, proven_solver=classes is None)
        if classes is not None and error < math.inf:
            values = self.operator.on_host(self.limit)
            error += 2 * abs(values[classes == TRANSIENT]).sum()
            values[classes == TRANSIENT] = 0
            self.backend.upload(self.limit[0], self.operator.layout.pack(values))
        return error

    def _fixed_point(self, shift: float, proven_solver: bool) -> float:
        """Apply Z to the start until it stops changing. Return the error, or inf on failure."""
        backend, tol = self.backend, self.tol
        backend.copy(self.limit, self.scaled.start)
        error, change = tol, math.inf
        for done in range(MOST_ROUNDS):
            info = self._solve(self.limit, shift, tol / 4, done > 0, proven_solver)
            total = backend.measured(self.new)[0, SUM]
            error += info.error + abs(shift * total - backend.measured(self.limit)[0, SUM])
            if not error < self.scaled.tol / 2:
                break
            before, change = change, backend.measured(self.pair, np.array([[-1, 1 / total]]))[0, L1]
            backend.copy(self.limit, self.new, 1 / total)
            if change <= tol + 2 * info.error:
                return error + change
            if change > before / LEAST_CONTRACTION:
                break
        return math.inf

    def _mixes(self, shift: float, classes: np.ndarray | None) -> bool:
        """Whether Z damps a random vector that sums to zero over each class."""
        if classes is not None and (classes != TRANSIENT).sum() == classes.max() + 1:
            return True  # Each class is a single state.

        errors: list[float] = []

        def apply(vector: Array) -> None:
            own = self.operator.piece(vector)
            mean = self.backend.measured(vector)[0, SUM] / self.operator.size
            centred = own.values - mean if classes is None else _centred(own.values, classes)
            self.operator.put(vector, Patch(own.box, centred))
            # The vector itself is the first guess, so a mode that the solver cannot see stays.
            errors.append(self._solve(vector, shift, ACCURACY * PROBE_SIZE, True, True).error)
            self.backend.copy(vector, self.new, shift)

        return damps_everything(self.operator, apply, PROBE_SIZE) and math.isfinite(sum(errors))

    def _solve(
        self, rhs: Array, shift: float, tol: float, guessed: bool, proven: bool
    ) -> SolveInfo:
        self.backend.copy(self.new, rhs, 1 / shift)
        criterion = StoppingCriterion(np.array([[shift]]), tol, probed=proven)
        info = self.solver.solve(self.new, np.array([shift]), rhs, criterion, guessed)
        self.scaled.problem.counters.solved(1, info.iterations)
        self.scaled.problem.counters.pulse(None)
        return info


def _centred(values: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Return `values` with a sum of zero over each class, and zero outside them."""
    numbers = classes.ravel() - TRANSIENT
    means = np.bincount(numbers, values.ravel()) / np.maximum(np.bincount(numbers), 1)
    return np.where(classes == TRANSIENT, 0, values - means[classes - TRANSIENT])
