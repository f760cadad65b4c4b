"""Axes that do not interact, started independently, stay independent (Ma 2004, section 2.2)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ..backends.base import EPSILON
from ..chains import Event, KroneckerChain
from ..distributions import Distribution, Independent, Patch
from .base import Method, Point, Task


@dataclass(frozen=True)
class ProductForm(Method):
    """Solves each axis on its own, by the `inner` method."""

    inner: Method
    name = "product"

    @staticmethod
    def applies(task: Task) -> bool:
        """Whether the task splits by axis. Integrals of rewards do not."""
        chain = task.chain
        return (
            isinstance(chain, KroneckerChain)
            and len(chain.shape) > 1
            and not task.rewards
            and all(len(event.factors) <= 1 for event in chain.events)
            and _dependence(task.start.distribution) <= 16 * EPSILON * len(chain.shape)
        )

    def advance(self, task: Task) -> Iterator[Point]:
        chain, start = task.chain, task.start
        assert isinstance(chain, KroneckerChain)
        runs = []
        for axis, values in enumerate(start.distribution.marginals()):
            events = [
                Event(e.rate, {0: e.factors[axis]}) for e in chain.events if axis in e.factors
            ]
            alone = Patch(start.distribution.box[axis : axis + 1], values)
            part = replace(
                task,
                chain=chain.with_events(chain.shape[axis : axis + 1], events),
                start=start._replace(distribution=alone, error=0.0),
                tol=task.budget / len(chain.shape),
            )
            runs.append(self._at_times(part))
        for points in zip(*runs, strict=True):
            patches = [point.distribution.on_host() for point in points]
            factors = [np.maximum(patch.values, 0) for patch in patches]
            together = Independent(tuple(patch.box[0] for patch in patches), factors)
            error = start.error + sum(point.error for point in points)
            proven = all(point.proven for point in points)
            yield Point(points[0].time, together, error, start.integrals, proven)

    def _at_times(self, task: Task) -> Iterator[Point]:
        wanted = set(task.times.tolist())
        return (point for point in self.inner.advance(task) if point.time in wanted)


def _dependence(distribution: Distribution) -> float:
    """Return the L1 distance from the product of the marginals."""
    if isinstance(distribution, Independent):
        return 0.0
    product = reduce(np.multiply.outer, distribution.marginals())
    return float(abs(distribution.on_host().values - product).sum())
