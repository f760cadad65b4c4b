"""Start-up, small chains, a busy core, and MPI."""

import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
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
tg.solve(tg.overflow_network([queue, queue]), 10, device="cpu")
"""
_ON_RANKS = """
import transient_gpu as tg
from mpi4py import MPI
from benchmarks.workloads import workloads
chain, options = workloads({quick})["stiff-1M"].chain, dict(method="gbdf", device="{device}")
solutions = [tg.solve(chain, 10, comm=MPI.COMM_WORLD, **options) for _ in range(3)]
if MPI.COMM_WORLD.rank == 0:
    print(min(solution.stats.seconds for solution in solutions), solutions[0].mean(1)[0])
"""


def run(settings: Settings) -> Suite:
    """Yield two tables."""
    yield "Chains of 99 states, in milliseconds", _small_chains(2 if settings.quick else 100)
    rows: Table = []

    def note(what: str, seconds: float | str | None) -> None:
        rows.append({"what": what, "seconds": seconds})

    with tempfile.TemporaryDirectory() as folder:
        cache = {} if settings.quick else {"NUMBA_CACHE_DIR": folder}
        note("import, in a new process", fastest(lambda: _python("import transient_gpu"), 2, 3)[0])
        note(
            "first solve of 16,129 states, compiling",
            fastest(lambda: _python(_SOLVE, **cache), most=1)[0],
        )
        note(
            "the same in a new process, compiled",
            fastest(lambda: _python(_SOLVE, **cache), 3, 3)[0],
        )
    workload = workloads(settings.quick)["stiff-1M"]
    arguments = Ours(settings.device), (workload.chain, workload.time), (overloaded(6), 1e3), 600
    note("stiff-1M, idle", isolated(*arguments).seconds)
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as hog:
        try:
            note("stiff-1M, with another process holding a core", isolated(*arguments).seconds)
        finally:
            hog.kill()
    launcher = shutil.which(
        "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.getenv('PATH')}"
    )
    if launcher and find_spec("mpi4py"):
        script = _ON_RANKS.format(quick=settings.quick, device=settings.device)
        # In turn, so that a slow spell of the machine does not fall on one side only.
        printed = [
            [_python(script, launcher, "-n", ranks, OMP_NUM_THREADS="1").split() for ranks in "12"]
            for _ in range(1 if settings.quick else 3)
        ]
        least, means = np.array(printed, float).min(axis=0).T
        for ranks, seconds in enumerate(least, 1):
            note(f"stiff-1M by GBDF on {ranks} single-thread rank(s)", seconds)
        settings.expect(
            abs(means[0] - means[1]) < 2e-8 * workload.chain.shape[1], "the ranks disagree"
        )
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


def _python(code: str, *launcher: str, **variables: str) -> str:
    command, root = [*launcher, sys.executable, "-c", code], Path(__file__).parents[1]
    options = {"env": {**os.environ, **variables}, "cwd": root}
    return subprocess.check_output(command, text=True, **options)  # type: ignore[call-overload]
