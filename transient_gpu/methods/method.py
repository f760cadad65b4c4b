"""What every method offers, and the check that each of its results must pass."""

import logging
import math
from collections.abc import Iterator
from typing import ClassVar

from ..backends.interface import EPSILON
from ..chains import Chain
from ..chains.distributions import Box
from ..errors import ConvergenceError
from ..support.resources import lack_of_memory
from .problem import Problem, Snapshot
from .splitting import Fit
from .unfinished import SavedWork

log = logging.getLogger(__name__)
#: A looser tolerance is tightened to this, since error estimates presume that the error is small
#: beside a vector's norm of 1.
LOOSEST_TOL = 0.1
# Fixed steps have no error estimate to check against. Their result is refused only if this much
# mass is lost, or this much is negative, since it is then no distribution at all.
_LOST_BY_FIXED_STEPS, _NEGATIVE_BY_FIXED_STEPS = 1e-3, 0.1
# Summing n probabilities is allowed a round-off of this many epsilons, and sqrt(n) more. The cap
# on n keeps the check sharp on a product of independent axes, which is summed axis by axis.
_SUM_ROUND_OFF, _MOST_SUMMANDS = 16, 1e9


class Method:
    """A way to integrate p' = pQ."""

    name: ClassVar[str]
    #: Round-off keeps the method from any tolerance below this.
    smallest_tol: ClassVar[float] = 1e-12
    #: The same for one subinterval's share of `tol`. It is 0 if the method checks that itself.
    smallest_share: ClassVar[float] = 0.0
    #: Whether it tries several others, so that its failure says more than any single one's.
    chooses: ClassVar[bool] = False

    @property
    def controls_error(self) -> bool:
        """Whether `tol` applies."""
        return True

    def fit(self, chain: Chain) -> Fit:
        """Say how well the method works on `chain` if its states are split over MPI ranks."""
        return Fit.NOT_AT_ALL

    def check_tol(self, tol: float) -> None:
        """Refuse at once a tolerance that is below round-off."""
        if self.controls_error and tol < self.smallest_tol:
            raise ConvergenceError(
                f"tol is {tol:g}, which is below round-off; the smallest usable tolerance "
                f"with method {self.name!r} is {self.smallest_tol:g}"
            )

    def run(self, problem: Problem) -> Iterator[Snapshot]:
        """Do as `advance` does, but raise rather than yield what is not a distribution."""
        return self.checked(self.advance(problem), problem)

    def resume(self, problem: Problem, saved: SavedWork) -> Iterator[Snapshot]:
        """Do as `run` does, beginning with the work that an earlier run has `saved`."""
        try:
            for snapshot in self.take_up(problem, saved):
                yield snapshot
                problem = problem.resumed(snapshot)
        except (ConvergenceError, lack_of_memory()) as error:
            log.info("the saved work is given up after t=%g: %s", problem.start.time, error)
        if len(problem.times):
            yield from self.run(problem)

    def take_up(self, problem: Problem, saved: SavedWork) -> Iterator[Snapshot]:
        """Yield the checked snapshots of the part of `problem` in which work was `saved`."""
        return iter(())

    def checked(self, snapshots: Iterator[Snapshot], problem: Problem) -> Iterator[Snapshot]:
        """Pass on `snapshots` while they could be true, within their error.

        A distribution has a mass of 1, none of it negative. Values are no larger than at the start.
        """
        counters = problem.counters
        credited = len(counters.methods)
        try:
            for snapshot in snapshots:
                if problem.space.is_backward:
                    self._require_bounded(snapshot, bool(problem.rewards))
                elif not snapshot.checked:
                    total, norm = snapshot.distribution.sum_and_norm()
                    states = math.prod(map(len, snapshot.distribution.box))
                    self.require_mass(total, (norm - total) / 2, snapshot.error, states)
                credited = len(counters.methods)
                yield snapshot if snapshot.checked else snapshot._replace(checked=True)
        except ConvergenceError:
            del counters.methods[credited:]  # They have added nothing to the answer.
            raise

    def _require_bounded(self, snapshot: Snapshot, has_source: bool) -> None:
        slack = _NEGATIVE_BY_FIXED_STEPS if math.isnan(snapshot.error) else snapshot.error
        bound = math.inf if has_source else 1 + slack + _SUM_ROUND_OFF * EPSILON
        if not (snapshot.checked or (largest := snapshot.distribution.largest()) < bound):
            raise ConvergenceError(
                f"{self.name} failed: its values have grown by a factor of {largest:.15g}; use "
                "another method"
            )

    def require_mass(self, total: float, negative: float, error: float, states: int) -> None:
        """Raise if the `total` or the `negative` mass of a result shows `error` to be untrue."""
        lost = below = error + EPSILON * (_SUM_ROUND_OFF + math.sqrt(min(states, _MOST_SUMMANDS)))
        remedy = "use another method"
        if math.isnan(error):
            lost, below, remedy = _LOST_BY_FIXED_STEPS, _NEGATIVE_BY_FIXED_STEPS, "take more steps"
        if not (abs(total - 1) <= lost and negative <= below):
            raise ConvergenceError(
                f"{self.name} failed: its probabilities sum to {total:.15g}, and the negative "
                f"ones to {-negative:.1e}; {remedy}"
            )

    def advance(self, problem: Problem) -> Iterator[Snapshot]:
        """Yield the snapshot at each of the problem's times, and any others to restart from."""
        return self.advance_on(problem, problem.chain, tuple(map(range, problem.chain.shape)))

    def advance_on(self, problem: Problem, chain: Chain, box: Box) -> Iterator[Snapshot]:
        """Do as `advance` does on `chain`, the truncation of the problem's chain to `box`."""
        raise NotImplementedError(f"{self.name} works only on whole chains")
