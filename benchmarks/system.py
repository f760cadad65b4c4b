"""Start-up, small chains, and a busy core."""

import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

import transient_gpu as tg

from .isolation import Ours, isolated
from .report import Settings, Suite, Table, fastest
from .workloads import overloaded, workloads

_SOLVE = """
import transient_gpu as tg
queue = tg.Queue(2560, 512, capacity=126, servers=5)
tg.solve(tg.overflow_network([queue, queue]), {}, device="cpu")
"""
_HORIZONS = {"T = 10": 10, "T = 10,000": 1e4}  # Only the longer needs multigrid.


def run(settings: Settings) -> Suite:
    """Yield two tables."""
    yield "Chains of 99 states, in milliseconds", _small_chains(2 if settings.quick else 100)
    rows: Table = []

    def note(what: str, seconds: float | str | None) -> None:
        rows.append({"what": what, "seconds": seconds})

    note("import, in a new process", fastest(lambda: _python("import transient_gpu"), 2, 3)[0])
    for name, time in _HORIZONS.items():
        with tempfile.TemporaryDirectory() as folder:
            cache = {} if settings.quick else {"NUMBA_CACHE_DIR": folder}
            call = partial(_python, _SOLVE.format(time), **cache)
            note(f"first solve of 16,129 states, {name}, compiling", fastest(call, most=1)[0])
            note("the same in a new process, compiled", fastest(call, 8, 5)[0])
    workload = workloads(settings.quick)["stiff-1M"]
    arguments = Ours(settings.device), (workload.chain, workload.time), (overloaded(6), 1e3), 600
    note("stiff-1M, idle", isolated(*arguments).seconds)
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as hog:
        try:
            note("stiff-1M, with another process holding a core", isolated(*arguments).seconds)
        finally:
            hog.kill()
    yield "System", rows


def _small_chains(rounds: int) -> Table:
    """Time each call once a round, so that a slow spell of the machine spares none or all."""
    queue = tg.Queue(500, 100, capacity=98, servers=5)
    rates = 200 * np.random.default_rng(0).random((99, 99)) ** 8
    chains = {
        "network": tg.overflow_network([replace(queue, capacity=n) for n in (8, 10)]),
        "queue": queue,
        "its SciPy matrix": queue.to_scipy(),
        "its NumPy matrix": queue.to_scipy().toarray(),
        "full random matrix": rates - np.diag(rates.sum(axis=1)),
    }
    horizons: dict[str, ArrayLike] = {"t = 0.1": 0.1, "t = 10": 10, "t = 1e7": 1e7}
    horizons["t = inf"] = np.inf
    horizons |= {f"{count} times": np.linspace(0, 10, count) for count in (11, 101)}
    calls = [partial(tg.solve, *both) for both in product(chains.values(), horizons.values())]
    seconds = np.min([[fastest(call, most=3)[0] for call in calls] for _ in range(rounds)], axis=0)
    return [
        {"chain": name, **dict(zip(horizons, 1e3 * row, strict=True))}
        for name, row in zip(chains, seconds.reshape(len(chains), -1), strict=True)
    ]


def _python(code: str, **variables: str) -> str:
    command, root = [sys.executable, "-c", code], Path(__file__).parents[1]
    options = {"env": {**os.environ, **variables}, "cwd": root}
    return subprocess.check_output(command, text=True, **options)  # type: ignore[call-overload]
