"""Stops a chain in a set of states, by making them absorbing.

The stopped chain is in the set at time t exactly if the original has entered it by then.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from .chain import Chain
from .listed import ListedChain
from .schedule import Schedule, periods_of
from .sparse import SparseChain
from .varying import VaryingChain


def stopped(chain: Chain, stops: np.ndarray, most_products: int = 1) -> Chain:
    """Return `chain` without the jumps that leave `stops`, a mask that broadcasts to its shape.

    A Kronecker chain stays lazy if the other states are at `most_products` products of sets, one
    for each axis. A union of conditions on single axes leaves just one.
    """
    return part_by_part(
        chain, lambda part: part.stopped_lazily(stops, most_products) or _explicit(part, stops)
    )


def part_by_part(chain: Chain, change: Callable[[Chain], Chain]) -> Chain:
    """Return `chain` with a `change` made to each period, and to each term of rates in t."""
    if isinstance(chain, Schedule):
        schedule = chain.with_periods(part_by_part(part, change) for _, part in chain.periods)
        schedule.shape = schedule.periods[0][1].shape
        return schedule
    if isinstance(chain, VaryingChain):
        return chain.mapped(lambda part: part_by_part(part, change)).meaning_as(chain)
    return change(chain).meaning_as(chain)


def _explicit(chain: Chain, stops: np.ndarray) -> Chain:
    origins, destinations, rates = chain.transitions()
    keep = ~np.broadcast_to(stops, chain.shape).ravel()[origins]
    jumps = sp.coo_array((rates[keep], (origins[keep], destinations[keep])), (chain.size,) * 2)
    if isinstance(chain, ListedChain):
        return ListedChain.from_rates(jumps).placed_as(chain)
    explicit = SparseChain.from_rates(jumps)
    explicit.shape, explicit.repairs = chain.shape, chain.repairs
    return explicit


def without_bystanders(chain: Chain, axes: set[int]) -> Chain:
    """Drop the events of all but `axes`, if in no period any axis acts on another."""
    parts = [part.without_bystanders(axes) for _, part in periods_of(chain)]
    if len(fewer := [part.meaning_as(chain) for part in parts if part]) < len(parts):
        return chain
    return chain.with_periods(fewer) if isinstance(chain, Schedule) else fewer[0]
