"""The value of an operator from every state, by backward solves on a chain with constant rates.

``a U<=t b`` is the chance of being in b at time t, once b and the states outside a have been made
absorbing. For ``a U[s,t] b`` the values of ``a U<=t-s b`` on a are carried back a further time s,
with only the states outside a absorbing.

References
----------
C. Baier, B. Haverkort, H. Hermanns and J.-P. Katoen, "Model-checking algorithms for continuous-time
Markov chains", IEEE Transactions on Software Engineering 29 (2003).
"""

import logging
import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ...chains import Chain
from ...chains.absorbing import stopped
from ...chains.arrays import compact, instant
from ...chains.next_jump import next_chance
from ...driver.backward import solve_backward
from ...errors import ConvergenceError
from ...formats.properties import Kind
from ...methods.truncation.bounds import exit_rate_bound
from .estimates import ROUND_OFF, Estimate
from .qualitative import surely_reaching
from .scope import Measure

log = logging.getLogger(__name__)
#: A stopped chain stays lazy if it goes on in at most so many products of sets.
MOST_PRODUCTS = 4
# The search for a late time begins at so many of the fastest jumps. It then grows by at most the
# second factor, at most the third number of times.
_FIRST_JUMPS, _MOST_GROWTH, _MOST_HORIZONS = 100, 30, 12
_SMALL_LATTICE = 5000  # States, as for the long-run limit.
_SLOWEST_DECAY = 0.99  # This only keeps a logarithm from 0.


def from_everywhere(
    chain: Chain, measure: Measure, within: np.ndarray, goal: np.ndarray, options: Mapping[str, Any]
) -> Estimate:
    """Return the `measure` from each state, given its two conditions and the solves' `options`."""
    match measure.kind:
        case Kind.UNTIL:
            return _until(chain, measure, within, goal, {**options, "tol": options["tol"] / 2})
        case Kind.NEXT:
            chances = next_chance(chain, goal, np.arange(chain.size))
            return Estimate(chances.reshape(chain.shape), ROUND_OFF, True)
        case Kind.STEADY:
            return _carried(chain, math.inf, goal, options)
    rates = rates_of(chain, measure)
    if measure.kind != Kind.REACHABILITY_REWARD:
        return _carried(chain, measure.last, rates, options, measure.kind == Kind.CUMULATIVE_REWARD)
    arrives = surely_reaching(chain, goal, ~goal)
    ends = goal if arrives.all() else goal | ~arrives
    chain = stopped(chain, ends, MOST_PRODUCTS)
    exactly = partial(_carried, chain, math.inf, rates * ~ends, options, True)
    ways = [exactly, partial(_until_all_have_left, chain, ~ends, rates * ~ends, options)]
    first, second = ways[::-1] if is_large_lattice(chain) else ways
    try:
        totals = first()
    except ConvergenceError as error:
        log.info("%s; trying another way", error)
        totals = second()
    return totals._replace(value=np.where(arrives, totals.value, math.inf))


def is_large_lattice(chain: Chain) -> bool:
    """Whether to avoid an elimination, which lists the jumps. One axis is its own list."""
    return chain.is_lazy and chain.size > max(_SMALL_LATTICE, *chain.shape)


def _until_all_have_left(
    chain: Chain, live: np.ndarray, rates: np.ndarray, options: Mapping[str, Any]
) -> Estimate:
    """Return the total reward h of a `chain` that is sure to leave the `live` states, and stop.

    With v the total up to a time and P the transition matrix, h = v + P h. So if at most the
    chance u of being live remains from any start, then |h - v| is at most u max|v| / (1 - u).
    """
    whole = tuple(map(range, chain.shape))
    fastest = exit_rate_bound(chain, whole) if chain.is_lazy else chain.max_exit_rate
    tol, time = options["tol"], _FIRST_JUMPS / (fastest or 1)
    for _ in range(_MOST_HORIZONS):
        staying = _carried(chain, time, live, {**options, "tol": tol / 8})
        if (left := float(staying.value.max()) + staying.error) <= tol / 2:
            break
        # That chance is at most squared by each doubling of the time.
        time *= min(math.log(tol / 4) / math.log(min(left, _SLOWEST_DECAY)), _MOST_GROWTH)
    else:
        raise ConvergenceError("the goal takes too long to reach for its reward to be integrated")
    totals = _carried(chain, time, rates, {**options, "tol": tol / 4}, True)
    if (largest := float(abs(totals.value).max())) and totals.error > tol * largest / 2:
        tighter = {**options, "tol": tol * largest / totals.scale / 4}
        totals = _carried(chain, time, rates, tighter, True)
    error = totals.error + left * (largest + totals.error) / (1 - left)
    return Estimate(totals.value, error, totals.proven and staying.proven, largest)


def rates_of(chain: Chain, measure: Measure) -> np.ndarray:
    """Return the reward that a `measure` counts. Pay for jumps does not count at an instant."""
    reward = chain.reward("the reward", measure.reward)
    return np.asarray(compact(instant(reward) if measure.kind == Kind.INSTANT_REWARD else reward))


def _until(
    chain: Chain, measure: Measure, within: np.ndarray, goal: np.ndarray, options: Mapping[str, Any]
) -> Estimate:
    late = Estimate(1.0 * goal, 0.0, True)
    if span := measure.last - measure.first:
        late = _carried(stopped(chain, goal | ~within, MOST_PRODUCTS), span, goal, options)
    if not measure.is_late:
        return late
    early = chain if within.all() else stopped(chain, ~within, MOST_PRODUCTS)
    found = _carried(early, measure.first, late.value * within, options)
    return Estimate(found.value, found.error + late.error, found.proven and late.proven)


def _carried(
    chain: Chain, time: float, values: np.ndarray, options: Mapping[str, Any], total: bool = False
) -> Estimate:
    found = solve_backward(chain, time, values, accumulate=total, **options)
    (result,), scale = found.values, float(abs(1.0 * values).max())
    if total:
        scale = scale * time if time < math.inf else abs(result[np.isfinite(result)]).max(initial=0)
    return Estimate(result, float(found.error[0] * scale), found.error_is_bound, float(scale))
