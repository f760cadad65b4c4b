"""Axes that do not interact, started independently, stay independent.

If Q is the Kronecker sum of Q₁, Q₂, ... and ``p(0) = p₁(0) ⊗ p₂(0) ⊗ ...``, then
``p(t) = p₁(0) exp(Q₁t) ⊗ p₂(0) exp(Q₂t) ⊗ ...``. The L1 errors of the factors add up.

References
----------
K.-C. Ma, Boundary value methods for transient solutions of Markovian queueing networks, MPhil
thesis, Chinese University of Hong Kong, 2004, section 2.2.
"""

import itertools
import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..backends.interface import EPSILON
from ..chains.arrays import compact, compact_shape
from ..chains.distributions import Independent, Patch
from .method import Method
from .problem import Problem, Snapshot
from .resident import Resident
from .unfinished import SavedWork

log = logging.getLogger(__name__)
# Per axis, how far rounding may leave an independent start from the product of its marginals.
_ROUND_OFF = 16 * EPSILON


@dataclass(frozen=True)
class IndependentAxes(Method):
    """Solves each axis on its own, by the `inner` method."""

    inner: Method
    name = "product"

    @staticmethod
    def applies(problem: Problem) -> bool:
        """Whether the chain, the start and each reward to be integrated all split by axis."""
        chain = problem.chain
        return (
            len(chain.shape) > 1
            and not problem.space.is_backward
            and all(len(_varying_axes(reward)) <= 1 for reward in problem.rewards)
            and chain.axis_chains() is not None
            and _dependence(problem) <= _ROUND_OFF * len(chain.shape)
        )

    def advance(self, problem: Problem) -> Iterator[Snapshot]:
        return self._together(problem, None)

    def take_up(self, problem: Problem, saved: SavedWork) -> Iterator[Snapshot]:
        return self.checked(self._together(problem, saved), problem)

    def _together(self, problem: Problem, saved: SavedWork | None) -> Iterator[Snapshot]:
        start, ahead = problem.start, _Ahead()
        owners = np.array([[*_varying_axes(reward), 0][0] for reward in problem.rewards], int)
        parts = _parts(replace(problem, enclosing=ahead.values), owners)
        runs = [self._at_times(part, axis, saved, ahead) for axis, part in enumerate(parts)]
        for snapshots in zip(*runs, strict=True):
            ahead.snapshots = None
            patches = [snapshot.distribution.on_host() for snapshot in snapshots]
            factors = [np.maximum(patch.values, 0) for patch in patches]
            together = Independent(tuple(patch.box[0] for patch in patches), factors)
            error = start.error + sum(snapshot.error for snapshot in snapshots)
            proven = all(snapshot.proven for snapshot in snapshots)
            integrals = start.integrals.copy()
            earned = np.concatenate([snapshot.integrals for snapshot in snapshots])
            integrals[np.argsort(owners, kind="stable")] += earned
            yield Snapshot(snapshots[0].time, together, error, integrals, proven)

    def _at_times(
        self, problem: Problem, axis: int, saved: SavedWork | None, ahead: "_Ahead"
    ) -> Iterator[Snapshot]:
        """Yield one axis's snapshots at just the times asked for."""
        snapshots, wanted = self.inner.run, set(problem.times.tolist())
        first: list[Snapshot] = []
        log.info("axis %d, of %d states, on its own", axis, problem.chain.size)
        if saved and axis < saved.values["axis"]:
            first = [_Ahead.restored(saved, axis, problem.times[0])]
            problem = problem.resumed(first[0])
        elif saved and axis == saved.values["axis"]:
            values = {key: value for key, value in saved.values.items() if key != "axis"}
            snapshots = partial(self.inner.resume, saved=saved._replace(values=values))
        for snapshot in itertools.chain(first, snapshots(problem) if len(problem.times) else ()):
            if snapshot.time in wanted:
                if ahead.snapshots is not None:
                    ahead.snapshots.append(snapshot)
                yield snapshot


class _Ahead:
    """The `snapshots` of the axes that have reached the first time, while others have not.

    A checkpoint keeps them. Once all axes have reached the first time they are None, and a resumed
    solve starts from the latest output instead.
    """

    def __init__(self) -> None:
        self.snapshots: list[Snapshot] | None = []

    def values(self) -> dict[str, Any] | None:
        if self.snapshots is None:
            return None
        self.snapshots = [s._replace(distribution=s.distribution.on_host()) for s in self.snapshots]
        values: dict[str, Any] = {"axis": len(self.snapshots)}
        for axis, (_, patch, error, integrals, proven, _) in enumerate(self.snapshots):
            values[f"axis_{axis}"] = [patch.box[0].start, error, proven, *integrals]
            values[f"factor_{axis}"] = patch.on_host().values
        return values

    @staticmethod
    def restored(saved: SavedWork, axis: int, time: float) -> Snapshot:
        first, error, proven, *integrals = saved.values[f"axis_{axis}"].tolist()
        factor = saved.values[f"factor_{axis}"]
        patch = Patch((range(int(first), int(first) + len(factor)),), factor)
        return Snapshot(time, patch, error, np.array(integrals), bool(proven))


def _parts(problem: Problem, owners: np.ndarray) -> list[Problem]:
    """Return the problem of each axis, with the rewards of which it is the owner."""
    start, chains, parts = problem.start, problem.chain.axis_chains() or [], []
    for axis, (chain, values) in enumerate(zip(chains, problem.start_marginals, strict=True)):
        alone = Patch(start.distribution.box[axis : axis + 1], values)
        own = [compact(problem.rewards[k]).ravel() for k in np.flatnonzero(owners == axis).tolist()]
        part = replace(
            problem,
            chain=chain,
            start=start._replace(distribution=alone, error=0.0, integrals=np.zeros(len(own))),
            rewards=[np.broadcast_to(reward, chain.shape) for reward in own],
            tol=problem.budget / len(chains),
            least_split=math.inf,  # Every rank holds the marginals anyway.
            progress_at_end=problem.progress_after((axis + 1) / len(chains)),
        )
        parts.append(part)
    return parts


def _varying_axes(reward: np.ndarray) -> list[int]:
    return [axis for axis, size in enumerate(compact_shape(reward)) if size > 1]


def _dependence(problem: Problem) -> float:
    """Return the L1 distance of the start from the product of its marginals."""
    if isinstance(start := problem.start.distribution, Independent):
        return 0.0
    if isinstance(start, Resident) and start.is_on_gpu:
        product = Resident.of(Independent(start.box, start.marginals()), start.placement, start.box)
        start.placement.backend.copy(product.vector, start.vector, keep=-1)
        return product.sum_and_norm()[1]
    held = start.among(problem.ranks.slabs)
    outer = Independent(start.box, start.marginals()).part(held.own.box)
    return held.total(abs(held.own.values - outer.values).sum(keepdims=True)).item()
