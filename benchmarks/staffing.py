"""Staffing a day of 48 half-hours, and the waits through the day that results."""

import math
from functools import partial
from typing import Any

import numpy as np

import transient_gpu as tg

from .report import Settings, Suite, fastest

LEVEL, WITHIN, SERVICE_RATE = 0.8, 20 / 3600, 12
#: The mean and the amplitude of the arrival rate, the abandonment rate, and the capacity.
DAYS = {
    "30 agents": (210, 150, 20, 100),
    "300 agents at the peak": (2200, 1500, 20, 600),
    "300 agents all day": (3600, 200, 20, 600),
    "300 agents, no limit to the line": (2200, 1500, 20, math.inf),
    "300 agents, no abandonment": (2100, 1400, 0, math.inf),
}
MINIATURES = {"5 agents": (30, 20, 20, 20)}
_SAMPLES = 90  # Times in each period, which puts one in each span as long as WITHIN.
_MIDPOINT_ERROR = 5e-3


def _day(
    periods: int, mean: float, amplitude: float, patience: float, capacity: float
) -> tg.Schedule:
    rates = mean - amplitude * np.cos(2 * math.pi * (np.arange(periods) + 0.5) / periods)
    queue = partial(tg.Queue, abandonment_rate=patience, capacity=capacity)
    return tg.Schedule([(k / 2, queue(rate, SERVICE_RATE)) for k, rate in enumerate(rates)])


def run(settings: Settings) -> Suite:
    """Yield one table."""
    rows, (periods, repeats) = [], (4, 1) if settings.quick else (48, 3)
    times = (np.arange(periods * _SAMPLES) + 0.5) / (2 * _SAMPLES)
    options: dict[str, Any] = {"within": WITHIN, "device": settings.device}
    for name, demand in (MINIATURES if settings.quick else DAYS).items():
        day = _day(periods, *demand)
        staff = partial(tg.staff, day, service_level=LEVEL, until=periods / 2, **options)
        seconds, plan = fastest(staff, seconds=10, most=repeats)
        waiting, waits = fastest(partial(tg.waiting, plan.chain, times, **options), most=repeats)
        averages = waits.service_level.reshape(periods, -1).mean(axis=1)
        agrees = abs(averages - plan.service_level).max() <= _MIDPOINT_ERROR
        settings.expect(agrees and plan.service_level.min() >= LEVEL, f"{name} is staffed wrongly")
        rows.append(
            {
                "day": name,
                "most servers": int(plan.servers.max()),
                "lowest level": float(plan.service_level.min()),
                "staff, s": seconds,
                f"waiting at {len(times):,} times, s": waiting,
            }
        )
    yield "Staffing", rows
