"""Follows the mass of an explicit chain through jumps that can never be undone.

A jump between two communicating classes is *one-way*. Mass that makes n of them in a row spreads
over about √n, so its advection ratio is √n too. It never comes back, so once a negligible part is
dropped, ever fewer states can be reached from it, and their largest rate often falls.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ...chains import Chain, SparseChain
from ...chains.distributions import Patch
from ..problem import Problem, Snapshot

_FEWEST_CLASSES = 10  # With fewer, the advection ratio is too small to matter.
#: Travel that is over this many times earlier than the first output is no advection to an implicit
#: method, which damps it like any other fast transient. Krylov then takes about a dozen solves.
LONG_OVER = 8
_FREE = 1e-300  # The length of a jump that does not count, since a zero would be no jump at all.


def one_way_travel(problem: Problem, duration: float) -> tuple[float, float]:
    """Estimate the advection ratio within `duration`, and the time that this travel takes."""
    from scipy.sparse import csgraph

    graph = _graph(problem.chain)
    count, classes = csgraph.connected_components(graph, connection="strong")
    if count < _FEWEST_CLASSES:
        return 0.0, 0.0
    one_way = np.repeat(classes, np.diff(graph.indptr)) != classes[graph.indices]
    if problem.space.is_backward or problem.start.distribution.is_on_gpu:
        # Any state may be a start, and the travel is longest from the classes that no jump enters.
        start = 1.0 * ~np.isin(classes, classes[graph.indices[one_way]])
    else:
        start = _start(problem)
    sources = np.flatnonzero(start >= start.max() / len(start))

    def distances(lengths: np.ndarray | float) -> np.ndarray:
        parts = np.where(one_way, lengths, _FREE), graph.indices, graph.indptr
        return csgraph.dijkstra(sp.csr_array(parts, graph.shape), indices=sources, min_only=True)

    # A state is left after its mean holding time, if that is by a one-way jump.
    leaving = np.repeat(_row_sums(graph, graph.data * one_way), np.diff(graph.indptr))
    times = distances(1 / np.maximum(leaving, _FREE))
    depths, first = distances(1.0), min(problem.times[0] - problem.start.time, duration)
    before, after = (depths[times <= time].max() for time in (first / LONG_OVER, duration))
    # The last few jumps are often by far the slowest, so the pace is taken from the first half.
    half_time = times[2 * depths >= after].min()
    return math.sqrt(after - before), 2 * float(half_time)


def _graph(chain: Chain) -> sp.csr_array:
    origins, destinations, rates = chain.transitions()
    return sp.csr_array((rates, (origins, destinations)), shape=(chain.size,) * 2)


def _row_sums(graph: sp.csr_array, values: np.ndarray) -> np.ndarray:
    return sp.csr_array((values, graph.indices, graph.indptr), graph.shape).sum(axis=1)


def _start(problem: Problem) -> np.ndarray:
    return problem.start.distribution.on_host().spread(problem.chain.shape).ravel()


class Reachable:
    """The `states` that the mass of a problem can reach, once up to `risk` of it is `dropped`.

    No jump leaves these states, so the `problem` on them alone makes no further error.
    """

    def __init__(self, problem: Problem, risk: float) -> None:
        from scipy.sparse import csgraph

        graph, start = _graph(problem.chain), _start(problem)
        sources = np.flatnonzero(abs(start) > risk / len(start))
        steps = csgraph.dijkstra(graph, indices=sources, unweighted=True, min_only=True)
        self.states, self.shape = np.flatnonzero(steps < math.inf), problem.chain.shape
        self.dropped = float(abs(start[steps == math.inf]).sum())
        self.problem = replace(
            problem,
            chain=SparseChain.from_rates(graph[self.states][:, self.states]),
            start=problem.start._replace(distribution=Patch.whole(start[self.states])),
            rewards=[reward.ravel()[self.states] for reward in problem.rewards],
            enclosing=lambda: None,  # Work in progress could not say which states it was on.
        )

    def on_all_states(self, snapshots: Iterator[Snapshot]) -> Iterator[Snapshot]:
        """Turn the `snapshots` of `problem` into those of the whole chain."""
        for snapshot in snapshots:
            values = np.zeros(self.shape)
            values.flat[self.states] = snapshot.distribution.on_host().values
            yield snapshot._replace(distribution=Patch.whole(values))
