"""Sparse Gaussian elimination: what it would cost, and a form of it that never subtracts."""

import math
import weakref
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..chains import Chain
from ..chains.base import index_type
from ..jit import jit

#: The most multiplications that a factorisation may take: a few minutes.
AFFORDABLE = 3e11
_MOST_FILL = 1 << 31
_ANY_ORDER = 128  # With so few states, finding an order takes longer than any fill.


class Elimination:
    """A fill-reducing `order` for a chain, and its `matrix` Qᵀ / `scale` in that order."""

    def __init__(self, chain: Chain) -> None:
        size, (origins, destinations, rates) = chain.size, chain.transitions()
        exits, states = np.bincount(origins, rates, size), np.arange(size)
        self.scale = math.ldexp(1, math.frexp(exits.max())[1])
        self.order = _minimum_degree(size, origins, destinations) if size > _ANY_ORDER else states
        place = self.order.argsort().astype(index_type(size + len(rates)))
        rows, columns = place[destinations], place[origins]
        values = np.concatenate([rates, -exits]) / self.scale
        pairs = np.concatenate([rows, place]), np.concatenate([columns, place])
        self.matrix = sp.csc_array((values, pairs), shape=(size, size))
        self.pattern = _earlier_neighbours(rows, columns, size)

    @cached_property
    def tree(self) -> tuple[np.ndarray, np.ndarray]:
        """Each column's parent in the elimination tree, and its entries below the diagonal."""
        return _symbolic(*self.pattern, _MOST_FILL)

    @property
    def fill(self) -> float:
        """An upper bound on the entries of both factors."""
        counts = self.tree[1]
        return np.inf if counts.sum() > _MOST_FILL else 2.0 * counts.sum() + len(counts)

    @property
    def operations(self) -> float:
        """An upper bound on the multiplications of a factorisation."""
        return float(np.square(self.tree[1], dtype=float).sum()) + self.fill

    def without_subtraction(self, shift: complex) -> Callable[[np.ndarray], np.ndarray]:
        """Factorise as Grassmann, Taksar and Heyman do, rebuilding each pivot from its column.

        That is slower than SuperLU, but a shift however far below the rates is not rounded away.
        """
        matrix, (parent, counts) = self.matrix, self.tree
        starts = np.concatenate([[0], np.cumsum(counts)])
        entries = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data
        factors = _factorise(*self.pattern, *entries, parent, starts, shift)
        return lambda rhs: _substitute(starts, *factors, rhs.copy())


_plans: dict[int, Elimination] = {}


def plan_of(chain: Chain) -> Elimination:
    """Return the elimination of `chain`, which is kept for as long as the chain lives."""
    if id(chain) not in _plans:
        _plans[id(chain)] = Elimination(chain)
        weakref.finalize(chain, _plans.pop, id(chain), None)
    return _plans[id(chain)]


def takes_more_than(chain: Chain, operations: float) -> bool:
    """Whether eliminating `chain` is likely to take more than so many `operations`."""
    # On a chain of many components, even to find the order would take longer than a solve.
    broad = 2 * chain.size**3 > operations and 2 * _breadth(chain) ** 3 > operations
    return broad or plan_of(chain).operations > operations


def _breadth(chain: Chain) -> int:
    """Guess the size of the dense block that elimination ends in.

    It is the most states that lie equally far from state 0, and each by more than one way.
    """
    from scipy.sparse.csgraph import dijkstra

    origins, destinations, rates = chain.transitions()
    graph = sp.csr_array((rates, (origins, destinations)), shape=(chain.size, chain.size))
    depth = dijkstra(graph, indices=0, unweighted=True)
    onward = np.isfinite(depth[origins]) & (depth[destinations] > depth[origins])
    ways = np.bincount(destinations[onward], minlength=chain.size)
    return int(np.bincount(depth[ways > 1].astype(int), minlength=1).max())


def _minimum_degree(size: int, origins: np.ndarray, destinations: np.ndarray) -> np.ndarray:
    """Get SuperLU's ordering, by way of an incomplete factorisation that keeps nothing."""
    from scipy.sparse.linalg import spilu

    pairs = origins.astype(np.int32), destinations.astype(np.int32)
    pattern = sp.csr_array((np.ones(len(origins)), pairs), shape=(size, size))
    pattern = sp.csr_array(pattern + pattern.T)
    # Minimum degree takes quadratic time over a state that is joined to many, so those go last.
    crowded = np.diff(pattern.indptr) > 40 + 2 * np.sqrt(size)
    rest = np.flatnonzero(~crowded)
    if len(rest) > 1:
        pattern = pattern[rest][:, rest]
        pattern.data[:] = 1e-30
        dominant = sp.csc_array(sp.tril(pattern) + sp.eye_array(len(rest)))
        options = {"SymmetricMode": True}
        found = spilu(dominant, 0.5, 1, None, "MMD_AT_PLUS_A", 0.0, 1, 1, options)
        rest = rest[np.argsort(found.perm_c)]
    return np.concatenate([rest, np.flatnonzero(crowded)])


@jit
def _earlier_neighbours(rows: np.ndarray, columns: np.ndarray, size: int) -> tuple[np.ndarray, ...]:
    """List, for each state, the earlier ones that an entry joins it to. They may repeat."""
    starts = np.zeros(size + 1, np.int64)
    for entry in range(len(rows)):
        starts[max(rows[entry], columns[entry])] += 1
    for state in range(size):
        starts[state + 1] += starts[state]
    earlier = np.empty(len(rows), np.int32)
    for entry in range(len(rows)):
        later = max(rows[entry], columns[entry])
        starts[later] -= 1
        earlier[starts[later]] = min(rows[entry], columns[entry])
    return starts, earlier


@jit
def _symbolic(starts: np.ndarray, rows: np.ndarray, limit: int) -> tuple[np.ndarray, np.ndarray]:
    size, total = len(starts) - 1, 0
    parent, seen = np.full(size, -1), np.full(size, -1)
    counts = np.zeros(size, np.int64)
    for k in range(size):
        seen[k] = k
        for j in rows[starts[k] : starts[k + 1]]:
            while j < k and seen[j] != k:
                if parent[j] < 0:
                    parent[j] = k
                seen[j] = k
                counts[j] += 1
                total += 1
                j = parent[j]
        if total > limit:
            break
    return parent, counts


@jit
def _factorise(
    pattern_starts: np.ndarray,
    pattern: np.ndarray,
    column_starts: np.ndarray,
    rows: np.ndarray,
    rates: np.ndarray,
    parent: np.ndarray,
    starts: np.ndarray,
    shift: complex,
) -> tuple[np.ndarray, ...]:
    """Return the rows of L's entries, the sizes of those and of U's mirrored ones, and pivots."""
    size = len(parent)
    index, ends, seen = np.empty(starts[-1], np.int32), starts[:-1].copy(), np.full(size, -1)
    reach_starts, reach = np.zeros(size + 1, np.int64), np.empty(starts[-1], np.int32)
    path = np.empty(size, np.int32)
    for k in range(size):
        seen[k], top = k, size
        for j in pattern[pattern_starts[k] : pattern_starts[k + 1]]:
            length = 0
            while j < k and seen[j] != k:
                seen[j], path[length], index[ends[j]] = k, j, k
                ends[j] += 1
                length, j = length + 1, parent[j]
            for step in range(length - 1, -1, -1):  # Children must come before their parents.
                top -= 1
                path[top] = path[step]
        reach_starts[k + 1] = reach_starts[k] + size - top
        for step in range(top, size):
            reach[reach_starts[k] + step - top] = path[step]
    pivots, zero = np.full(size, shift), 0 * shift
    lower, upper = np.full(starts[-1], zero), np.full(starts[-1], zero)
    column, lost, ends = np.full(size, zero), np.full(size, zero), starts[:-1].copy()
    for k in range(size):
        for entry in range(column_starts[k], column_starts[k + 1]):
            column[rows[entry]] = rates[entry]
        excess = shift
        for j in reach[reach_starts[k] : reach_starts[k + 1]]:
            flow, column[j] = column[j], 0
            upper[ends[j]] = flow
            ends[j] += 1
            if flow != 0:
                excess += lost[j] * flow
                for entry in range(starts[j], starts[j + 1]):
                    column[np.uint32(index[np.uint64(entry)])] += lower[np.uint64(entry)] * flow
        pivot, column[k] = excess, 0
        for entry in range(starts[k], starts[k + 1]):
            pivot += column[index[entry]]
        pivots[k], lost[k] = pivot, excess / pivot
        for entry in range(starts[k], starts[k + 1]):
            lower[entry], column[index[entry]] = column[index[entry]] / pivot, 0
    return index, lower, upper, pivots


@jit
def _substitute(
    starts: np.ndarray,
    index: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    pivots: np.ndarray,
    x: np.ndarray,
) -> np.ndarray:
    for j in range(len(x)):
        for entry in range(starts[j], starts[j + 1]):
            x[index[entry]] += lower[entry] * x[j]
    for j in range(len(x) - 1, -1, -1):
        value = x[j]
        for entry in range(starts[j], starts[j + 1]):
            value += upper[entry] * x[index[entry]]
        x[j] = value / pivots[j]
    return x
