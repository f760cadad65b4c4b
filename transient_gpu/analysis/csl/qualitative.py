"""Where a value is exactly 0 or 1, which no solve could tell, but the chain's graph does.

In any time above 0 a finite chain can take each of its paths, and can also stay where it is.
"""

import math

import numpy as np

from ...chains import Chain
from ...chains.next_jump import next_chance
from ...chains.reach import reaching
from ...formats.properties import Kind
from .scope import Measure


def extremes(
    chain: Chain, measure: Measure, within: np.ndarray, goal: np.ndarray, paid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the states in which a `measure` is above 0, and those in which a probability is 1.

    A reward has no negative value, and is above 0 where it is `paid`.
    """
    if measure.kind == Kind.NEXT:
        hits, misses = (next_chance(chain, end, np.arange(chain.size)) for end in (goal, ~goal))
        return hits.reshape(chain.shape) > 0, misses.reshape(chain.shape) == 0
    match measure.kind:
        case Kind.UNTIL:
            return _until(chain, measure, within, goal)
        case Kind.STEADY:
            return _recurring(chain, goal), ~_recurring(chain, ~goal)
        case Kind.REACHABILITY_REWARD:
            earns = reaching(chain, paid & ~goal, ~goal) | ~surely_reaching(chain, goal, ~goal)
        case Kind.LONG_RUN_REWARD | Kind.INSTANT_REWARD if measure.last == math.inf:
            earns = _recurring(chain, paid)
        case _ if measure.last:
            earns = reaching(chain, paid)
        case _:
            earns = paid & (measure.kind == Kind.INSTANT_REWARD)
    return earns, np.zeros_like(earns)


def surely_reaching(chain: Chain, goal: np.ndarray, through: np.ndarray) -> np.ndarray:
    """Return the states that reach `goal` with probability 1, `through` states outside it."""
    return ~reaching(chain, ~reaching(chain, goal, through), through)


def _recurring(chain: Chain, states: np.ndarray) -> np.ndarray:
    """Return the starts that may end in a closed class which has some of these `states`."""
    past = ~reaching(chain, states)
    return ~surely_reaching(chain, past, ~past)


def _until(
    chain: Chain, measure: Measure, within: np.ndarray, goal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    possible = sure = goal
    if measure.last > measure.first:
        possible = reaching(chain, goal, within)
    if measure.last == math.inf:
        sure = ~reaching(chain, ~possible, within & ~goal)
    if measure.is_late:
        possible, sure = possible & within, sure & within
    if measure.first:
        possible, sure = reaching(chain, possible, within), ~reaching(chain, ~sure, within)
    return possible, sure
