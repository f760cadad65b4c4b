"""What a solve asks of a GPU, and how long the host takes to ask it. This needs no GPU.

The host time is that of a replay with empty kernels. It leaves out the time that CuPy and the
driver take for each call, and so says nothing of a GPU's speed.
"""

import os
import time
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

import transient_gpu as tg
from transient_gpu.backends.cuda.cycles import LatticeCycle
from transient_gpu.backends.cuda.kernel_source import SMALL_BLOCK

from .replay import MULTIPROCESSORS, Recorder, Replayer, as_gpu
from .report import TOL, Settings, Suite, fastest
from .workloads import Workload, workloads

_METHODS = {
    "stiff-1M": ("auto", "krylov", "gbdf"),
    "tandem-262k": ("auto", "krylov", "gbdf"),
    "mild-261k": ("auto",),
}
#: The limits on stiff-1M, by "auto". A graph counts as one launch.
LIMITS = {"launches": 600, "read-backs": 60, "host, % of CPU": 6}
_REPLAYS = 7


def run(settings: Settings) -> Suite:
    """Yield a table of the solves, and one of their V-cycles."""
    solves, cycles = [], []
    for name in settings.chosen(_METHODS):
        load = workloads(settings.quick)[name]
        with patch.dict(os.environ, OMP_NUM_THREADS="1"):
            on_cpu = partial(tg.solve, load.chain, load.time, tol=TOL, device="cpu")
            on_cpu()
            cpu_seconds, expected = fastest(on_cpu, most=1 if settings.quick else 5)
        for method in _METHODS[name]:
            found, row, loaded = _replayed(load, method, 1 if settings.quick else _REPLAYS)
            distance = np.abs(found.probabilities - expected.probabilities).sum()
            settings.expect(
                distance <= 2 * TOL, f"{name} by {method} is {distance:.1e} off the CPU"
            )
            row |= {
                "CPU, ms": 1e3 * cpu_seconds,
                "host, % of CPU": row["host, ms"] / cpu_seconds / 10,
            }
            key = {"workload": name, "method": method}
            solves.append({**key, "ran": found.stats.method, **row})
            cycles += [{**key, **_described(loaded[-1])}] if loaded and method != "auto" else []
            if (name, method) == ("stiff-1M", "auto"):
                check_limits(settings, row)
    yield "Launches", solves
    yield "Kernels in a V-cycle", cycles


def check_limits(settings: Settings, row: dict[str, Any]) -> None:
    """Note each figure that is above its limit. A miniature's time is nearly all the host's."""
    for column, limit in list(LIMITS.items())[: 2 if settings.quick else None]:
        fault = f"stiff-1M has {row[column]:.4g} for {column!r}, above the limit of {limit}"
        settings.expect(row[column] <= limit, fault)


def _replayed(
    load: Workload, method: str, repeats: int
) -> tuple[tg.Solution, dict[str, Any], list[LatticeCycle]]:
    solve = partial(tg.solve, load.chain, load.time, tol=TOL, method=method, device="cuda:0")
    with as_gpu(recorder := Recorder()):
        solve()
    times = []
    for _ in range(repeats):
        with as_gpu(replayer := Replayer(recorder.answers)):
            began = time.perf_counter()
            solution = solve()
            times.append(time.perf_counter() - began)
        assert not replayer.answers, "the replay has left out some read-backs"
    counts = replayer.counts
    row = {
        "launches": counts["launches"],
        "kernels": counts["kernels"],
        "captured": counts["captured"],
        "read-backs": counts["read_backs"],
        "uploads": counts["uploads"],
        "up, MB": counts["uploaded"] / 1e6,
        "down, MB": counts["downloaded"] / 1e6,
        "on the device, GB": recorder.traffic / 1e9,
        "host, ms": 1e3 * min(times),
    }
    return solution, row, replayer.cycles


def _described(cycle: LatticeCycle) -> dict[str, int]:
    small = [launch for launch in cycle.launches if launch.kernel == "small_stages"]
    large = [launch for launch in cycle.launches if launch.kernel == "large_stage"]
    serial = (s.entries * -(-s.count * s.span // SMALL_BLOCK) for it in small for s in it.stages)
    return {
        "stages": sum(len(launch.stages) for launch in cycle.launches),
        "kernels": len(cycle.launches),
        f"large, under {MULTIPROCESSORS} blocks": sum(
            launch.blocks * cycle.systems < MULTIPROCESSORS for launch in large
        ),
        "serial entries in one block": sum(serial),
    }
