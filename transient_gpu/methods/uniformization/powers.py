"""Uniformization: p(t) is a Poisson mixture of the steps of a discrete chain.

With q at least every exit rate, ``P = I + G / q`` is stochastic, and
``p(t) = Σ exp(-qt) (qt)ᵏ / k! Pᵏ p(0)``. Every term is non-negative and has a known mass, so the
Poisson tails that are cut off bound the error. It takes about qt products, on any chain.

References
----------
Wikipedia, Uniformization (probability theory), also known as Jensen's method,
https://en.wikipedia.org/wiki/Uniformization_(probability_theory)
"""

from collections.abc import Iterator
from dataclasses import dataclass

from ...chains import Chain
from ..costs import device_for
from ..integrator import Integrator, ScaledProblem, State
from ..problem import Problem, Snapshot
from ..splitting import Fit, explicit_fit
from ..truncation.bounds import Truncation
from ..truncation.plans import Plan
from ..truncation.rim import taken_up
from ..truncation.subintervals import by_subintervals
from ..unfinished import SavedWork
from .recurrence import Recurrence, rounding

_ROUND_OFF_SHARE = 0.8  # The most of the error budget that round-off may take.


@dataclass(frozen=True)
class Uniformization(Integrator):
    """Sums the steps of a discrete chain, with a proven bound, on the box that holds the mass."""

    name = "uniformization"
    smallest_tol = 1e-14
    proves = True

    def advance(self, problem: Problem) -> Iterator[Snapshot]:
        return by_subintervals(problem, self._plan, self._plan)

    def _plan(self, problem: Problem, truncation: Truncation) -> Plan:
        table = device_for(problem, truncation.chain).table
        return Plan([self], table.recurrence(truncation, 1, 1, ellipse_height=1))

    def take_up(self, problem: Problem, saved: SavedWork) -> Iterator[Snapshot]:
        return taken_up(super().take_up, problem, saved)

    def fit(self, chain: Chain) -> Fit:
        return explicit_fit(chain)

    def fewest_vectors(self) -> float:
        return 6

    def march(self, scaled: ScaledProblem) -> Iterator[State]:
        operator, end = scaled.operator, scaled.times[-1]
        rate = operator.max_exit_rate / operator.scale
        steps = f"{rate * end:.2g} steps of uniformization"
        lost = rounding(rate * end * operator.space.drift)
        scaled.problem.require_budget(lost / _ROUND_OFF_SHARE, steps)
        return Recurrence(scaled, self).states(ellipse_height=1)
