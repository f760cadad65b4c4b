"""The long-run limit from a given start: that of ``shift (shift I - G)⁻¹ p`` as the shift falls.

``(shift I - G)⁻¹ p`` is the integral of ``exp(-shift t) p(t)`` over all time. Let the shift be far
below the rate of the chain's slowest crossing. On the closed classes this is then the limit divided
by the shift, and in every other state it is the expected time spent there. One elimination without
subtraction (`linalg/gth.py`) finds it, in *wide* numbers, which carry an exponent of their own.
"""

import logging
import math
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ..backends.interface import EPSILON
from ..chains import Chain
from ..chains.distributions import Patch
from ..errors import ConvergenceError
from ..linalg.elimination import AFFORDABLE, Elimination, plan_of, takes_more_than
from ..linalg.gth import BYTES_PER_ENTRY
from ..linalg.wide import as_doubles
from ..support.jit import jit
from ..support.resources import require_memory
from .method import Method
from .problem import Problem, Snapshot
from .resolvent import Resolvent
from .splitting import holders, warn_if_insisted

log = logging.getLogger(__name__)
#: The exponent of the shift, as a wide number. No product of a chain's rates comes near it.
VANISHING = -(1 << 44)
# Elimination is exact, so it comes first wherever it is quick: on a lattice of up to this many
# states, and on a stored generator if it takes up to this many multiplications.
_SMALL_LATTICE, _QUICK = 5000, 3e9
_LEAST_BYTES = 100  # For each state, by any way to the limit on whole vectors.
_CANCELLED = 1e-12  # A mean reward below this share of its mean size has no trustworthy sign.


@dataclass(frozen=True)
class Limit(Method):
    """Eliminates exactly where that is quick, and otherwise first tries whether it `iterates`."""

    iterates: bool = True

    name = "limit"
    iteration: ClassVar[Method] = Resolvent()

    def advance(self, problem: Problem) -> Iterator[Snapshot]:
        chain, snapshot = problem.chain, None
        iterates = self.iterates and not problem.integrates
        if iterates and holders(problem, chain, self.iteration.fit(chain)).size > 1:
            snapshot = self._iterated(problem)
        if not snapshot:
            warn_if_insisted(problem, chain, "this long-run limit")
            problem = problem.but(least_split=math.inf)
            if problem.ranks.slabs.size > 1:
                what = "a long-run limit that cannot be split"
                require_memory(_LEAST_BYTES * chain.size, what, "ask for a finite time")
            lazy = chain.is_lazy and chain.size > _SMALL_LATTICE and not _passes_through(chain)
            if iterates and (lazy or takes_more_than(chain, _QUICK)):
                snapshot = self._iterated(problem)
        yield snapshot or self.eliminated(problem)

    def _iterated(self, problem: Problem) -> Snapshot | None:
        log.info("long-run limit of %d states: iterating", problem.chain.size)
        try:
            # The iteration ignores the time, but needs a finite one after the start.
            label = np.array([2 * problem.start.time + 1])
            *_, snapshot = self.iteration.run(replace(problem, times=label))
        except ConvergenceError:
            return None
        return snapshot._replace(time=math.inf)

    def eliminated(self, problem: Problem) -> Snapshot:
        """Return the limit by elimination."""
        return _eliminated(problem)


def _passes_through(chain: Chain) -> bool:
    """Whether the mass may just pass through most states, which elimination handles best."""
    return chain.acyclic or (not chain.single_well and bool(chain.absorbing_states().any()))


def affordable_plan(problem: Problem) -> Elimination:
    """Return the elimination of the problem's chain, or say why it cannot be had."""
    chain = problem.chain
    if takes_more_than(chain, AFFORDABLE):
        reason = (
            "accumulating a reward for ever" if problem.integrates else "a chain this slow to mix"
        )
        raise ConvergenceError(
            f"the long-run limit cannot be settled: {reason} needs an elimination, and these "
            f"{chain.size:,} states have too much fill for one; ask for a finite time instead"
        )
    plan = plan_of(chain)
    log.info("long-run limit of %d states: eliminating, with %.2g entries", chain.size, plan.fill)
    require_memory(BYTES_PER_ENTRY * plan.fill, "the long-run limit", "ask for a finite time")
    if plan.slowest < sys.float_info.min:
        raise ConvergenceError("the rates are more than 1e307 apart; ask for a finite time")
    return plan


def _eliminated(problem: Problem) -> Snapshot:
    start, chain, plan = problem.start, problem.chain, affordable_plan(problem)
    first = np.maximum(start.distribution.on_host().spread(chain.shape).ravel()[plan.order], 0)
    stay = plan.without_subtraction(1.0, VANISHING).solve_wide(first)
    ordered = as_doubles(stay[0], stay[1] + VANISHING)
    error = abs(ordered.sum() - first.sum()) + _rounding(plan, ordered)
    problem.require_budget(error, "the long-run limit")
    limit = np.empty(chain.size)
    limit[plan.order] = ordered / ordered.sum()
    earned = [_total(reward.ravel()[plan.order], *stay) / plan.scale for reward in problem.rewards]
    problem.counters.ran(Limit.name)
    problem.counters.solved(1, 1)
    patch = Patch.whole(limit.reshape(chain.shape))
    return Snapshot(math.inf, patch, start.error + error, start.integrals + earned, False)


def _rounding(plan: Elimination, limit: np.ndarray) -> float:
    """Estimate the L1 round-off of the `limit`.

    Each edge of the elimination tree rounds the ratio of the masses on its two sides, which moves
    an epsilon of the smaller one.
    """
    below = _subtree_sums(plan.tree[0], limit.copy())
    return EPSILON * (4 + math.log2(len(limit)) + np.minimum(below, abs(1 - below)).sum())


@jit
def _subtree_sums(parent: np.ndarray, values: np.ndarray) -> np.ndarray:
    for node in range(len(parent)):
        if parent[node] >= 0:
            values[parent[node]] += values[node]
    return values


def _total(reward: np.ndarray, mantissas: np.ndarray, exponents: np.ndarray) -> float:
    """Integrate a reward for ever, given the time spent in each state as wide numbers."""
    paid = (reward != 0) & (mantissas != 0)
    if not paid.any():
        return 0.0
    reward, longest = reward[paid], exponents[paid].max(keepdims=True)
    stay = as_doubles(mantissas[paid], exponents[paid] - longest)
    return totals(np.array([reward @ stay]), np.array([abs(reward) @ stay]), longest).item()


def totals(net: np.ndarray, gross: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """Round integrals up to inf, given the mantissas of those of a reward and of its size."""
    for_ever = exponents > -VANISHING // 2  # The chain stays for ever where the reward is paid.
    if (abs(net) < _CANCELLED * gross)[for_ever].any():
        raise ConvergenceError(
            "a reward's gains and losses cancel in the long run, so its integral up to inf "
            "is lost in round-off; ask for a finite time"
        )
    found = as_doubles(net, exponents)
    if np.isinf(found[~for_ever]).any():
        raise ConvergenceError(
            "a reward's integral up to inf is finite, but too large for a double; "
            "ask for a finite time"
        )
    return found
