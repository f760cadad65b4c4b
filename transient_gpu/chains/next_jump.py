"""Where the next jump of a chain leads. A lazy chain is not assembled."""

import numpy as np

from ..errors import ModelError
from ..expressions import evaluate, named
from ..support import checks
from .arrays import compact
from .chain import Chain
from .formulas import Formula
from .successors import Successors

_BATCH = 1 << 16  # The jumps of so many states are listed at a time.
_MOST_NUMBERED = 2**62


def next_chance(chain: Chain, goal: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Return the chance that the first jump from each of some numbered `states` ends in `goal`.

    As in PRISM, a file's self-loops count as jumps, and a state with no jump loops for ever.
    """
    if chain.size > _MOST_NUMBERED:
        raise ModelError(f"{checks.counted(chain.size)} states are too many to number; use fewer")
    successors, chances = Successors.of(chain), np.empty(len(states))
    for first in range(0, len(states), _BATCH):
        batch = states[first : first + _BATCH]
        jumps, loops = successors.among(batch).tocoo(), _loop_rates(chain, batch)
        hits = np.bincount(jumps.row, jumps.data * _at(chain, goal, jumps.col), len(batch))
        exits = np.bincount(jumps.row, jumps.data, len(batch))
        loops = np.where(exits > 0, loops, 1)
        chances[first : first + _BATCH] = (hits + loops * _at(chain, goal, batch)) / (exits + loops)
    return chances


def _at(chain: Chain, values: np.ndarray, states: np.ndarray) -> np.ndarray:
    return np.broadcast_to(values, chain.shape)[np.unravel_index(states, chain.shape)]


def _loop_rates(chain: Chain, states: np.ndarray) -> np.ndarray:
    if isinstance(chain.self_loops, np.ndarray):
        return chain.self_loops[states]
    names = {name for rate in chain.self_loops for name in rate.names}
    columns = {
        name: compact(Formula(name, named(name), chain.variables(), chain.shape, False))
        for name in names
    }
    values = {name: _at(chain, column, states) for name, column in columns.items()}
    return sum((evaluate(rate, values) for rate in chain.self_loops), np.zeros(len(states)))
