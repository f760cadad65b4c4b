"""Carries values back under constant rates: exp(Qt) v, or its integral over time.

The methods expect a vector of norm 1, so v is scaled to that. If no axis acts on another, and v is
a sum or a product of a function on each axis, then so is the answer, and each axis goes alone.
"""

import logging
import math
from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ...backends.interface import EPSILON
from ...chains.arrays import compact
from ...chains.distributions import Distribution, Patch
from ...operators.space import Space
from ..brief import Brief
from ..horizon import over_horizon
from ..independent_axes import IndependentAxes
from ..method import LOOSEST_TOL, Method
from ..problem import Problem, Snapshot
from ..resident import Resident, integrated, on_host

log = logging.getLogger(__name__)
_WORTH_SPLITTING = 128  # States. Fewer are squared all together.
_ROUND_OFF = 4 * EPSILON  # Per axis, how far rounding may leave values from a sum or a product.

#: A value for each state, on the host or on a GPU.
Held = np.ndarray | Resident


class Carried(NamedTuple):
    """The `values` from each start, their absolute `error`, and whether that is `proven`.

    The error of an integral is per unit of time. Up to inf, it is relative to the largest total.
    """

    values: Any
    error: float
    proven: bool


def scaled_start(problem: Problem, values: Held, size: float, time: float = 0) -> Problem:
    """Return the backward problem from ``values / size``, given an absolute ``problem.tol``."""
    scaled = values / size
    first = Patch.whole(scaled) if isinstance(scaled, np.ndarray) else scaled
    start = Snapshot(time, first, 0.0, np.zeros(0))
    tol = min(problem.tol / size, LOOSEST_TOL)
    return problem.but(start=start, tol=tol, space=Space.VALUES, age=0.0)


def carried(
    method: Method, problem: Problem, values: np.ndarray, accumulate: bool = False
) -> Iterator[Carried]:
    """Yield exp(Qt) `values`, or its integral, at each of the problem's times, and keep none.

    The times count from 0, the tolerance is absolute, and the problem's own start is not used.
    """
    for found in carried_on_device(method, problem, values, accumulate):
        yield found._replace(values=np.require(on_host(found.values), requirements=["C", "W"]))


def carried_on_device(
    method: Method, problem: Problem, values: Held, accumulate: bool = False
) -> Iterator[Carried]:
    """Do as `carried` does, but take values that are on a GPU, and leave results there."""
    (low, high), shape = _range(values), problem.chain.shape
    size, times = max(high, -low), problem.times.tolist()
    if low == high:
        for time in times:
            level = low * time if accumulate and low else low
            yield Carried(np.broadcast_to(level, shape), 0.0, True)
        return
    chooses = (method.inner if isinstance(method, Brief) else method).chooses
    may_split = chooses and not (accumulate and math.isinf(times[-1]))
    if (
        may_split
        and isinstance(values, np.ndarray)
        and (apart := _by_axis(method, problem, compact(values), size, accumulate))
    ):
        yield from apart
        return
    problem = scaled_start(problem, values, size)
    error = 0.0 if method.controls_error else math.nan
    integrals = np.zeros(problem.chain.size * accumulate)
    problem = problem.but(
        start=problem.start._replace(error=error, integrals=integrals), rewards=[]
    )
    done = 0
    for snapshot in over_horizon(method, problem):
        if done < len(times) and snapshot.time == times[done]:
            done, span = done + 1, snapshot.time if accumulate else 1.0
            found = integrated(snapshot.integrals) if accumulate else held(snapshot.distribution)
            found = size * found
            # An average lies within the range of its values, so this can only reduce the error.
            limits = low and low * span, high and high * span
            if isinstance(found, np.ndarray):
                found = found.clip(*limits, out=found).reshape(shape)
            else:
                found = found.clipped(*limits)
            yield Carried(found, snapshot.error * (size if span < math.inf else 1), snapshot.proven)


def held(values: Distribution) -> Held:
    """Return `values` as an array, unless they are on a GPU."""
    return values if values.is_on_gpu and isinstance(values, Resident) else values.on_host().values


def _range(values: Held) -> tuple[float, float]:
    """Return the least and the largest of `values`. On a GPU, the padding's 0 counts as one."""
    if isinstance(values, np.ndarray):
        values = compact(values)
        return float(values.min()), float(values.max())
    return -values.clipped(-math.inf, 0).largest(), values.clipped(0, math.inf).largest()


def _by_axis(
    method: Method, problem: Problem, values: np.ndarray, size: float, accumulate: bool
) -> Iterator[Carried] | None:
    """Solve each axis on its own, if the chain and the compact `values` allow that."""
    chain = problem.chain
    if len(chain.shape) < 2 or chain.size <= _WORTH_SPLITTING or not (axes := chain.axis_chains()):
        return None
    peak: tuple[Any, ...] = np.unravel_index(abs(values).argmax(), values.shape)
    first, *others = (values[*peak[:a], :, *peak[a + 1 :]] for a in range(len(axes)))
    # The integral of a product is no product.
    for join, undo in [(np.add, np.subtract), (np.multiply, np.divide)][: 2 - accumulate]:
        factors = [first, *(undo(line, values[peak]) for line in others)]
        misfit = float(abs(reduce(join.outer, factors) - values).max())
        if misfit <= min(_ROUND_OFF * len(axes) * size, problem.tol / 4):
            break
    else:
        return None
    log.info("auto: one axis at a time, since the axes are independent")
    problem.counters.ran(IndependentAxes.name)
    # In a product, the error of each factor but the first is multiplied by the largest value.
    gains = np.array([1.0, *[1.0 if join is np.add else size] * len(others)])
    tols = (problem.tol - misfit) / (len(axes) + 1) / gains
    runs = [
        carried(
            method, problem.but(chain=axis, tol=tol), np.broadcast_to(f, axis.shape), accumulate
        )
        for axis, f, tol in zip(axes, factors, tols.tolist(), strict=True)
    ]
    return (
        Carried(reduce(join.outer, found), misfit + float(gains @ errors), all(proven))
        for found, errors, proven in (zip(*parts, strict=True) for parts in zip(*runs, strict=True))
    )
