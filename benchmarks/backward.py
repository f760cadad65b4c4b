"""Backward solves against forward ones on the whole lattice."""

from functools import partial
from typing import Any

import numpy as np

import transient_gpu as tg

from .report import TOL, Settings, Suite, fastest
from .workloads import Workload, kanban, workloads


def _day(capacity: int) -> tg.Schedule:
    """Return a day of 24 periods for two queues, whose load rises and falls."""
    loads = 0.8 + 0.3 * np.sin(np.arange(24) * np.pi / 12)
    queues = [tg.Queue(300 * load, 60, servers=5, capacity=capacity) for load in loads]
    return tg.Schedule((hour, tg.overflow_network([q, q])) for hour, q in enumerate(queues))


def _compared(settings: Settings, name: str, workload: Workload, method: str) -> dict[str, Any]:
    """Time both directions on rough vectors, which leave no state or mode out."""
    chain, rng = workload.chain, np.random.default_rng(0)
    start, values = rng.random(chain.shape), rng.uniform(-1, 1, chain.shape)
    start /= start.sum()
    options: dict[str, Any] = {"tol": TOL, "method": method, "device": settings.device}
    repeats = {"seconds": 6, "most": 1 if settings.quick else 5}
    ahead, forward = fastest(partial(tg.solve, chain, workload.time, start, **options), **repeats)
    solve_backward = partial(tg.solve_backward, chain, workload.time, values, **options)
    back, backward = fastest(solve_backward, **repeats)
    gap = abs(float(np.vdot(forward.probabilities, values) - np.vdot(start, backward.values)))
    settings.expect(gap <= 2 * TOL, f"{name}: the two directions differ by {gap}")
    row = {"workload": name, "method": backward.stats.method, "forward seconds": ahead}
    return row | {"backward seconds": back, "ratio": back / ahead, "p(t)·v - p(0)·u(t)": gap}


def run(settings: Settings) -> Suite:
    """Yield a row for each workload under "auto", and for the methods that it may choose."""
    cases = workloads(settings.quick)
    cases["day-65k"] = Workload(_day(15 if settings.quick else 255), 24)
    cases["kanban-58k"] = Workload(kanban(1 if settings.quick else 3), 100)
    runs = [(name, "auto") for name in cases]
    runs += [("stiff-65k", "uniformization"), ("stiff-65k", "krylov"), ("stiff-1M", "gbdf")]
    chosen = settings.chosen(cases)
    rows = [_compared(settings, name, cases[name], how) for name, how in runs if name in chosen]
    yield "Backward solves", rows
