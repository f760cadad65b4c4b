"""What a solve asks of a GPU, and how long the host takes to ask it. This needs no GPU.

The host time is that of a replay with empty kernels. It leaves out the time that CuPy and the
driver take for each call, and so says nothing of a GPU's speed.
"""

import gc
import math
import os
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

import transient_gpu as tg
from transient_gpu.backends.cuda.cycles import LatticeCycle
from transient_gpu.backends.cuda.kernel_source import SMALL_BLOCK

from .replay import MULTIPROCESSORS, Recorder, Replayer, as_gpu
from .report import TOL, Settings, Suite, fastest
from .workloads import workloads

_METHODS = {
    "stiff-1M": ("auto", "krylov", "gbdf"),
    "tandem-262k": ("auto", "krylov", "gbdf"),
    "mild-261k": ("auto",),
}
#: The limits on stiff-1M, by "auto". A graph counts as one launch.
LIMITS = {"launches": 600, "read-backs": 60, "host, % of CPU": 6}
_ROUNDS = 9  # Each times the CPU and then every replay, so that a slow spell slows them all.


def run(settings: Settings) -> Suite:
    """Yield a table of the solves, and one of their V-cycles."""
    solves, cycles = [], []
    for name in settings.chosen(_METHODS):
        load = workloads(settings.quick)[name]
        solve = partial(tg.solve, load.chain, load.time, tol=TOL)
        replays = {method: _Replay(partial(solve, method=method)) for method in _METHODS[name]}
        cpu_seconds = math.inf
        for _ in range(1 if settings.quick else _ROUNDS):
            with patch.dict(os.environ, OMP_NUM_THREADS="1"):
                seconds, expected = fastest(partial(solve, device="cpu"), most=1)
            cpu_seconds = min(cpu_seconds, seconds)
            for replay in [*replays.values()] * 2:  # The first finds the caches emptied.
                replay.run()
        for method, replay in replays.items():
            distance = np.abs(replay.solution.probabilities - expected.probabilities).sum()
            settings.expect(distance <= 2 * TOL, f"{name} by {method} is {distance:.1e} off")
            key, row = {"workload": name, "method": method}, replay.figures(cpu_seconds)
            solves.append(key | row)
            if replay.backend.cycles and method != "auto":
                cycles.append(key | _described(replay.backend.cycles[-1]))
            if (name, method) == ("stiff-1M", "auto"):
                check_limits(settings, row)
    yield "Launches", solves
    yield "Kernels in a V-cycle", cycles


def check_limits(settings: Settings, row: dict[str, Any]) -> None:
    """Note each figure that is above its limit. A miniature's time is nearly all the host's."""
    for column, limit in list(LIMITS.items())[: 2 if settings.quick else None]:
        fault = f"stiff-1M has {row[column]:.4g} for {column!r}, above the limit of {limit}"
        settings.expect(row[column] <= limit, fault)


class _Replay:
    """A recorded `solve`, the least `seconds` of its replays, and the latest's `solution`."""

    def __init__(self, solve: Callable[..., tg.Solution]) -> None:
        self.solve, self.recorder, self.seconds = (
            partial(solve, device="cuda:0"),
            Recorder(),
            math.inf,
        )
        with as_gpu(self.recorder):
            self.solve()

    def run(self) -> None:
        self.backend = Replayer(self.recorder.answers)
        gc.collect()  # Or this replay would be charged with the garbage of earlier solves.
        with as_gpu(self.backend):
            seconds, self.solution = fastest(self.solve, most=1)
        assert not self.backend.answers, "the replay has left out some read-backs"
        self.seconds = min(self.seconds, seconds)

    def figures(self, cpu_seconds: float) -> dict[str, Any]:
        counts = self.backend.counts
        return {
            "ran": self.solution.stats.method,
            "launches": counts["launches"],
            "kernels": counts["kernels"],
            "captured": counts["captured"],
            "read-backs": counts["read_backs"],
            "uploads": counts["uploads"],
            "up, MB": counts["uploaded"] / 1e6,
            "down, MB": counts["downloaded"] / 1e6,
            "on the device, GB": self.recorder.traffic / 1e9,
            "host, ms": 1e3 * self.seconds,
            "CPU, ms": 1e3 * cpu_seconds,
            "host, % of CPU": 100 * self.seconds / cpu_seconds,
        }


def _described(cycle: LatticeCycle) -> dict[str, Any]:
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
