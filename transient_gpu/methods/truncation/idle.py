"""Leaves out the states that no jump touches, when they are most of an explicit chain."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ...chains import SparseChain
from ...chains.distributions import Patch
from ..problem import Problem, Snapshot

log = logging.getLogger(__name__)
# Idle states are looked for only on a chain with at least this many states for each transition,
# and this many in all. On any other, the search would cost more than it could save.
_STATES_PER_JUMP, _FEWEST_STATES = 8, 1000


def active_states(problem: Problem) -> np.ndarray | None:
    """Return the states that a jump touches or the start holds, if they are only a small part.

    They stay the same as time goes on, so a resumed solve finds the same ones.
    """
    chain = problem.chain
    if chain.is_lazy or len(chain.shape) > 1 or problem.space.is_backward or problem.insists:
        return None
    if chain.size < max(_FEWEST_STATES, _STATES_PER_JUMP * chain.nnz):
        return None
    start = problem.start.distribution.on_host()
    held = np.flatnonzero(start.values) + start.box[0].start
    states = np.unique(np.concatenate([*chain.transitions()[:2], held]))
    return states if 2 * len(states) < chain.size else None


def on_states(
    problem: Problem, states: np.ndarray, solve: Callable[[Problem], Iterator[Snapshot]]
) -> Iterator[Snapshot]:
    """Yield the snapshots of `problem`, given a way to `solve` it on its active `states`."""
    log.info("truncated to the %d of %d states that are active", len(states), problem.chain.size)
    origins, destinations, rates = problem.chain.transitions()
    pairs = states.searchsorted(origins), states.searchsorted(destinations)
    chain = SparseChain.from_rates(sp.coo_array((rates, pairs), shape=(len(states),) * 2))
    first = problem.start.distribution.on_host().spread(problem.chain.shape)[states]
    start = problem.start._replace(distribution=Patch.whole(first))
    rewards = [reward[states] for reward in problem.rewards]
    span = range(states[0], states[-1] + 1)
    for snapshot in solve(replace(problem, chain=chain, start=start, rewards=rewards)):
        values = np.zeros(len(span))
        values[states - span.start] = snapshot.distribution.on_host().spread(chain.shape)
        yield snapshot._replace(distribution=Patch((span,), values))
