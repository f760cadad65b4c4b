"""Chains whose generator is given entry by entry."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from .. import checks
from ..errors import ModelError
from .base import Chain
from .factors import Jumps

# How far a row's sum may miss zero, beside its rates. Files often hold only 6 or 7 digits.
ROUNDING = 1e-5


class SparseChain(Chain):
    """A chain with an explicit generator.

    Parameters
    ----------
    Q : sparse matrix or array_like
        ``Q[i, j]`` is the rate from state i to j, and rows sum to zero. The diagonal is rebuilt
        from the rates, which repairs sums that are off by rounding.
    initial : int or array_like, optional
        The state or the distribution that `solve` starts from by default.
    labels : mapping of str to array_like, optional
        Boolean masks over the states, for `first_passage`.
    rewards : mapping of str to array_like, optional
        Reward rates over the states.
    """

    names: tuple[str, ...] = ("state",)

    def __init__(
        self,
        Q: Any,
        *,
        initial: Any = None,
        labels: Mapping[str, Any] | None = None,
        rewards: Mapping[str, Any] | None = None,
    ) -> None:
        self._jumps = _checked_jumps(Q)
        self.shape = (self._jumps.shape[0],)
        self.initial = initial
        self.description = {"kind": "explicit", "states": self.size, "transitions": self.nnz}
        self.labels = {
            name: self.mask(f"labels[{name!r}]", mask) for name, mask in _named("labels", labels)
        }
        self.rewards = {
            name: self.reward(f"rewards[{name!r}]", rate)
            for name, rate in _named("rewards", rewards)
        }

    @classmethod
    def from_rates(cls, rates: sp.sparray, **attributes: Any) -> Self:
        """Build a chain from the rates of its jumps. Any diagonal of `rates` is ignored."""
        jumps = _off_diagonal(sp.coo_array(rates))
        return cls(jumps - sp.diags_array(jumps.sum(axis=1), dtype=float), **attributes)

    @property
    def nnz(self) -> int:
        return self._jumps.nnz

    def transitions(self) -> Jumps:
        origins = np.repeat(np.arange(self.size), np.diff(self._jumps.indptr))
        return origins, self._jumps.indices, self._jumps.data

    def to_scipy(self) -> sp.csr_array:
        return sp.csr_array(self._jumps - sp.diags_array(self._jumps.sum(axis=1), dtype=float))

    @cached_property
    def regular(self) -> bool:  # type: ignore[override]
        """Whether each communicating class is reversible, so that every eigenvalue is real."""
        from scipy.sparse import csgraph

        classes = csgraph.connected_components(self._jumps, connection="strong")[1]
        origins, destinations, rates = self.transitions()
        inside = classes[origins] == classes[destinations]
        pairs = origins[inside], destinations[inside]
        forth = sp.csr_array((rates[inside], pairs), shape=self._jumps.shape)
        back = sp.csr_array(forth.T)
        if not (
            np.array_equal(forth.indptr, back.indptr) and (forth.indices == back.indices).all()
        ):
            return False
        # Detailed balance holds if the log ratios of the rates are differences of one potential.
        roots = np.unique(classes, return_index=True)[1]
        parent = csgraph.dijkstra(forth, True, roots, True, True, min_only=True)[1]
        ratios = forth.copy()
        ratios.data = np.log(forth.data) - np.log(back.data)
        children = np.flatnonzero(parent >= 0)
        potential = np.zeros(self.size)
        if len(children):
            potential[children] = ratios[parent[children], children]
        parent[roots] = roots
        while (parent[parent] != parent).any():
            potential, parent = potential + potential[parent], parent[parent]
        return bool(np.allclose(potential[pairs[1]] - potential[pairs[0]], ratios.data, 0, 1e-6))

    def __repr__(self) -> str:
        return f"SparseChain({self.size:,} states, {self.nnz:,} transitions)"


def _named(what: str, mapping: Mapping[str, Any] | None) -> Any:
    if not isinstance(mapping, Mapping | None):
        raise ModelError(f"{what} is {mapping!r:.80}; give {{name: array over the states}}")
    return (mapping or {}).items()


def _off_diagonal(entries: sp.coo_array) -> sp.csr_array:
    keep = (entries.row != entries.col) & (entries.data != 0)
    pairs = entries.row[keep], entries.col[keep]
    return sp.csr_array((entries.data[keep], pairs), shape=entries.shape, dtype=float)


def _checked_jumps(matrix: Any) -> sp.csr_array:
    matrix = matrix if sp.issparse(matrix) else checks.real_array("Q", matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise ModelError(f"Q has shape {matrix.shape}; give a square matrix of at least one state")
    matrix = sp.csr_array(matrix, copy=True)
    matrix.data = checks.real_array("Q", matrix.data)
    matrix.sum_duplicates()
    size, rates, columns = matrix.shape[0], matrix.data, matrix.indices
    rows = np.repeat(np.arange(size), np.diff(matrix.indptr))
    for k in np.flatnonzero(~np.isfinite(rates) | ((rates < 0) & (rows != columns)))[:1]:
        raise ModelError(
            f"Q[{rows[k]}, {columns[k]}] is {rates[k]}, in row {rows[k]}; give finite entries, "
            "and rates of at least 0 off the diagonal"
        )
    sums, sizes = (np.bincount(rows, values, size) for values in (rates, abs(rates)))
    misses = abs(sums) / np.where(sizes, sizes, 1)
    if misses.max() > 1e-13:
        across, heights = (np.bincount(columns, values, size) for values in (rates, abs(rates)))
        if (abs(across) <= min(ROUNDING, 1e-3 * misses.max()) * heights).all():
            raise ModelError(
                f"the columns of Q sum to zero, but row {misses.argmax()} sums to "
                f"{sums[misses.argmax()]:g}; transpose it, so that Q[i, j] is the rate from i to j"
            )
    for row in np.flatnonzero(2 * misses > ROUNDING)[:1]:
        remedy = "set its diagonal to minus the sum of its rates"
        if np.allclose(sums, 1):
            remedy = "this looks like the transition matrix of a discrete chain, so give rates"
        raise ModelError(f"row {row} of Q sums to {sums[row]:.6g}, not to 0; {remedy}")
    matrix.data[rows == columns] = 0
    matrix.eliminate_zeros()
    return matrix
