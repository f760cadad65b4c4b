"""Runs a method over the whole horizon: through a schedule's periods, and on to infinity."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..chains import Schedule
from .base import Method, Point, Task
from .limit import Limit
from .product import ProductForm


def over_horizon(method: Method, task: Task) -> Iterator[Point]:
    """Yield what `method` does, for any chain and any times."""
    periods = task.chain.periods if isinstance(task.chain, Schedule) else [(0.0, task.chain)]
    ends = [start for start, _ in periods[1:]] + [math.inf]
    left = [
        (chain, end)
        for (start, chain), end in zip(periods, ends, strict=True)
        if task.start.time < end and start < task.times[-1]
    ]
    while len(left) > 1:
        chain, end = left[0]
        for point in method.advance(replace(task.until(end, 1 / len(left)), chain=chain)):
            yield point
            if point.time == end:
                task = replace(task.resumed(point), age=0.0)
        del left[0]
    task = replace(task, chain=left[0][0])
    finite = np.isfinite(task.times)
    if finite.any():
        yield from method.advance(replace(task, times=task.times[finite]))
    if not finite.all():
        task = replace(task, times=task.times[-1:])
        yield from (ProductForm(Limit()) if ProductForm.applies(task) else Limit()).advance(task)
