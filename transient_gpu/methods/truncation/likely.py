"""Solves on the states that the mass is likely to visit, when they fill only part of any box.

Every jump out of the set goes to an absorbing *sink*. The probabilities on the set are then too
small by the mass of the sink in all. That mass is solved for with the others, so no forecast has to
be trusted. It counts twice in the error, since the result is scaled back to the mass of 1 that
every method expects of its start. This is a finite state projection.
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ...chains import Chain, SparseChain
from ...chains.distributions import Box, Patch, slices
from ...chains.successors import Successors
from ...errors import ConvergenceError
from ...linalg.multigrid.suitability import suits_halving
from ...support.resources import lack_of_memory
from ..overrun import OverrunError
from ..problem import Problem, Snapshot
from ..unfinished import SavedWork
from .growth import likely_states

log = logging.getLogger(__name__)
# The shares of the budget for the sink's error, and for the mass that is forecast in it.
_SINK_SHARE, _RISK_SHARE = 0.5, 0.08
# Too little would be saved on a chain of fewer states, or by keeping a larger share of them.
_FEWEST_STATES, _MOST_SHARE = 10_000, 0.4

#: Yields the snapshots of a problem on a chain, which is its truncation to a box.
Solve = Callable[[Problem, Chain, Box], Iterator[Snapshot]]


def is_worth_a_search(chain: Chain) -> bool:
    """Whether to look for the likely states, which costs as much as multigrid at its best."""
    return chain.size >= _FEWEST_STATES and (chain.acyclic or not suits_halving(chain))


def on_likely_states(
    solve: Solve, problem: Problem, chain: Chain, box: Box, most_jumps: float
) -> Iterator[Snapshot]:
    """Yield snapshots from the likely states while those hold the mass, and then from the box."""
    reached = problem.start.time
    try:
        for snapshot in _likely_part(problem, chain, box, most_jumps).solved(solve):
            reached = snapshot.time
            yield snapshot
        return
    except OverrunError:
        raise  # The whole box would take longer still.
    except (ConvergenceError, lack_of_memory()) as error:
        log.info("the likely states are given up after t=%g: %s", reached, error)
    # The start still has the whole budget, and is no dearer to begin from than a later time.
    rest = problem.but(times=problem.times[problem.times > reached])
    yield from (snapshot for snapshot in solve(rest, chain, box) if snapshot.time > reached)


def taken_up(
    take_up: Callable[[Problem, SavedWork], Iterator[Snapshot]], problem: Problem, saved: SavedWork
) -> Iterator[Snapshot]:
    """Do as `take_up` does, even if the work was `saved` on the likely states."""
    if "likely" not in saved.values:
        return take_up(problem, saved)
    box = tuple(range(*ends) for ends in saved.values["likely_box"].tolist())
    chain, states = problem.chain.window(box), saved.values["likely"]
    part = _Restriction(problem, chain, box, Successors.of(chain), states)
    part.most_lost = float(saved.values["most_lost"])
    return part.on_box(take_up(part.problem, saved))


def _likely_part(problem: Problem, chain: Chain, box: Box, most_jumps: float) -> "_Restriction":
    table, duration = Successors.of(chain), problem.times[-1] - problem.start.time
    risk, most = _RISK_SHARE * problem.budget, int(_MOST_SHARE * chain.size)
    states = likely_states(table, _start(problem, chain, box), duration, risk, most)
    if states is None:
        problem.counters.searched = max(problem.counters.searched, chain.size)
        raise ConvergenceError(f"the mass may visit more than {most:,} states")
    part = _Restriction(problem, chain, box, table, states)
    if part.problem.chain.max_exit_rate * duration > most_jumps:
        raise ConvergenceError("the horizon needs the long-run limit, which a sink would spoil")
    log.info("truncated to the %d of %d states that are likely", len(states), chain.size)
    return part


def _start(problem: Problem, chain: Chain, box: Box) -> np.ndarray:
    return problem.start.distribution.on_host().within(box).spread(chain.shape).ravel()


class _Restriction:
    """The `problem` on some `states` of a `box`, and on a sink after them."""

    def __init__(
        self, problem: Problem, chain: Chain, box: Box, table: Successors, states: np.ndarray
    ) -> None:
        self.box, self.states, self.most_lost = box, states, _SINK_SHARE * problem.budget
        numbers = np.full(chain.size, len(states), np.int32)
        numbers[states] = np.arange(len(states))
        jumps = table.among(states)
        parts = jumps.data, numbers[jumps.indices], np.append(jumps.indptr, jumps.nnz)
        restricted = SparseChain.from_rates(sp.csr_array(parts, shape=(len(states) + 1,) * 2))
        # The answers differ by less than `tol`, so neither has an oscillation that the other lacks.
        restricted.non_oscillatory = chain.non_oscillatory
        start = _start(problem, chain, box)
        first = Patch.whole(np.bincount(numbers, start, len(states) + 1))
        # Round-off may have left negative values outside, which cancel in the sink.
        cancelled = 2 * np.maximum(-start[numbers == len(states)], 0).sum()
        place = np.unravel_index(states, chain.shape) if problem.rewards else ()

        def enclosing() -> dict[str, object] | None:
            ends = [[span.start, span.stop] for span in box]
            own = {"likely": states, "likely_box": ends, "most_lost": self.most_lost}
            return None if (outside := problem.enclosing()) is None else {**outside, **own}

        self.problem = replace(
            problem,
            chain=restricted,
            start=problem.start._replace(distribution=first, error=problem.start.error + cancelled),
            tol=problem.tol - self.most_lost,
            rewards=[np.append(reward[slices(box)][place], 0) for reward in problem.rewards],
            enclosing=enclosing,
        )

    def solved(self, solve: Solve) -> Iterator[Snapshot]:
        """Yield the snapshots of the box."""
        chain = self.problem.chain
        return self.on_box(solve(self.problem, chain, (range(chain.size),)))

    def on_box(self, snapshots: Iterator[Snapshot]) -> Iterator[Snapshot]:
        """Turn the `snapshots` of `problem` into those of the box, while the sink stays small."""
        for snapshot in snapshots:
            found = snapshot.distribution.on_host().values
            kept, sink = found[:-1] / (1 - found[-1]), abs(found[-1])
            lost = sink + sink * abs(kept).sum()
            if not lost <= self.most_lost:
                raise ConvergenceError(f"a mass of {sink:.1e} has left them")
            values = np.zeros([len(span) for span in self.box])
            values.ravel()[self.states] = kept
            patch, error = Patch(self.box, values), snapshot.error + lost
            yield snapshot._replace(distribution=patch, error=error, checked=False)
