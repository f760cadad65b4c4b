"""Runs a method through the periods of a schedule."""

from collections.abc import Iterator

import numpy as np

from ..chains.arrays import Reward, in_period
from ..chains.formulas import varies
from ..chains.schedule import periods_of
from ..chains.varying import VaryingChain
from .brief import reusing_set_up
from .horizon import over_horizon
from .method import Method
from .problem import Problem, Snapshot
from .varying.piecewise import over_pieces


def over_periods(method: Method, problem: Problem) -> Iterator[Snapshot]:
    """Yield what `method` does, for any chain and any times.

    Each period gets an equal share of the error that may still be made.
    """
    periods = periods_of(problem.chain)
    if len(periods) > 1:
        method = reusing_set_up(method, len(periods))
    starts = np.array([start for start, _ in periods])
    first = int(starts.searchsorted(problem.start.time, "right")) - 1
    last = int(starts.searchsorted(problem.times[-1])) - 1
    for number in range(first, last + 1):
        part, chain = problem, periods[number][1]
        if number < last:
            part = problem.until(starts[number + 1], share=1 / (last + 1 - number))
        rewards = [integrand(in_period(reward, number)) for reward in problem.rewards]
        part = part.but(chain=chain, rewards=rewards)
        if isinstance(chain, VaryingChain) or any(map(varies, rewards)):
            snapshots = over_pieces(method, part, starts[number])
        else:
            snapshots = over_horizon(method, part)
        for snapshot in snapshots:
            yield snapshot
            if number < last and snapshot.time == part.times[-1]:
                problem = problem.resumed(snapshot).but(age=0.0)


def integrand(reward: np.ndarray) -> np.ndarray:
    """Return what is integrated: a reward's rate in each state, its impulse rewards included."""
    return np.asarray(reward) if isinstance(reward, Reward) else reward
