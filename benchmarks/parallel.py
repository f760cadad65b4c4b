"""The gain from more threads.

A slow spell of the machine outweighs it. So the settings take turns in one process, and the gain is
the median over the turns.
"""

import os
from unittest.mock import patch

import numpy as np

import transient_gpu as tg
from transient_gpu.support.resources import thread_count

from .report import Settings, Suite, Table
from .workloads import workloads

_TURNS = 15


def run(settings: Settings) -> Suite:
    """Yield one table."""
    yield "Threads", _threads(settings)


def _threads(settings: Settings) -> Table:
    counts = sorted({min(2**k, thread_count()) for k in range(thread_count().bit_length() + 1)})
    rows: Table = []
    for name, workload in workloads(settings.quick).items():
        problem = workload.chain, workload.time
        seconds = np.zeros((2 if settings.quick else _TURNS + 1, len(counts)))
        for turn, column in np.ndindex(seconds.shape):
            with patch.dict(os.environ, OMP_NUM_THREADS=str(counts[column])):
                seconds[turn, column] = tg.solve(*problem, device=settings.device).stats.seconds
        alone, *shared = seconds[1:].T  # The first turn is a warm-up.
        gains = {f"gain on {n}": gain(alone, s) for n, s in zip(counts[1:], shared, strict=True)}
        rows.append({"workload": name, "1 thread, s": float(np.median(alone)), **gains})
    return rows


def gain(before: np.ndarray, after: np.ndarray) -> float:
    """Return the median ratio of the times in some turns."""
    return float(np.median(before / after))
