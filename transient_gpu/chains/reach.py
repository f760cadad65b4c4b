"""The states that a chain can reach, found without listing a lazy chain's transitions."""

from typing import Any

import numpy as np

from ..support import checks
from ..support.jit import jit
from ..support.resources import require_memory
from .chain import Chain
from .factors import Jumps

_BYTES_PER_STATE = 12  # Two marks, a copy of the seeds, and a place on the stack.
_IDENTITY = -1


def reachable(
    chain: Chain, seeds: np.ndarray, backward: bool = False, through: Any = True
) -> np.ndarray:
    """Return the mask of the states that the mask `seeds` leads to or, if `backward`, comes from.

    The rates must be constant. The seeds are included, and the other states are all in the mask
    `through`, as are the paths to them.
    """
    what = f"searching {checks.counted(chain.size)} states"
    require_memory(_BYTES_PER_STATE * chain.size, what, "use smaller capacities")
    events: list[dict[int, Jumps]]
    if chain.is_lazy:
        shape, factors = chain.shape, (event.factors for event in chain.events if event.rate)
        events = [{a: f.jumps(range(f.size)) for a, f in own.items()} for own in factors]
    else:  # It is one event on one axis.
        shape, events = (chain.size,), [{0: chain.transitions()}]
    tables = np.full((len(events), len(shape)), _IDENTITY)
    counts, steps, rows = [np.zeros(1, np.int64)], [np.zeros(0, np.int64)], 0
    for number, event in enumerate(events):
        for axis, (origins, ends, rates) in event.items():
            origins, ends = (a[rates > 0] for a in (origins, ends)[:: -1 if backward else 1])
            tables[number, axis], rows = rows, rows + shape[axis]
            counts.append(np.bincount(origins, minlength=shape[axis]))
            steps.append((ends - origins)[origins.argsort(kind="stable")])
    seen = np.array(np.broadcast_to(seeds, chain.shape), order="C")
    unseen = np.array(np.broadcast_to(through, chain.shape) & ~seen, order="C").reshape(-1)
    starts = np.concatenate(counts).cumsum()
    _search(seen.reshape(-1), unseen, np.array(shape), tables, starts, np.concatenate(steps))
    return seen


def reaching(chain: Chain, targets: np.ndarray, through: Any = True) -> np.ndarray:
    """Return the `targets`, and the states with a path to one that keeps `through` a set."""
    return reachable(chain, targets, True, through)


@jit
def _search(
    seen: np.ndarray,
    unseen: np.ndarray,
    shape: np.ndarray,
    tables: np.ndarray,
    starts: np.ndarray,
    steps: np.ndarray,
) -> None:
    """Mark all the `unseen` states that the `seen` ones lead to, depth first.

    An event's `steps` from coordinate x of an axis begin at ``starts[tables[event, axis] + x]``.
    """
    stack, height = np.empty(len(seen), np.int64), 0
    place, strides = np.empty(len(shape), np.int64), np.ones(len(shape), np.int64)
    for axis in range(len(shape) - 1, 0, -1):
        strides[axis - 1] = strides[axis] * shape[axis]
    for state in range(len(seen)):
        if seen[state]:
            stack[height], height = state, height + 1
    while height:
        state, height = stack[height - 1], height - 1
        for axis in range(len(shape)):
            place[axis] = state // strides[axis] % shape[axis]
        for event in range(len(tables)):
            ways = 1
            for axis in range(len(shape)):
                if tables[event, axis] != _IDENTITY:
                    row = tables[event, axis] + place[axis]
                    ways *= starts[row + 1] - starts[row]
            for way in range(ways):
                end, digits = state, way
                for axis in range(len(shape)):
                    if tables[event, axis] != _IDENTITY:
                        row = tables[event, axis] + place[axis]
                        digits, choice = divmod(digits, starts[row + 1] - starts[row])
                        end += steps[starts[row] + choice] * strides[axis]
                if unseen[end]:
                    unseen[end] = False
                    seen[end], stack[height], height = True, end, height + 1
