"""The gain from a second MPI rank, and the memory and the messages of each rank.

A slow spell of the machine outweighs the gain. So the settings take turns in one process, and
the gain is the median over the turns.
"""

import json
import os
import resource
import shutil
import subprocess
import sys
import time
from collections import Counter
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import transient_gpu as tg
from transient_gpu.linalg.multigrid.v_cycle import LatticeCycle
from transient_gpu.methods.uniformization.chebyshev import Chebyshev
from transient_gpu.methods.uniformization.recurrence import Recurrence
from transient_gpu.support.ranks import Ranks

from .parallel import gain
from .report import TOL, Settings, Suite, Table
from .scaling import stiff
from .workloads import overloaded, tandem, thesis_example

_TURNS, _LONG_TURNS = 7, 2


def run(settings: Settings) -> Suite:
    """Yield the tables for single-thread ranks, if MPI is installed."""
    folders = f"{Path(sys.executable).parent}{os.pathsep}{os.getenv('PATH')}"
    if not ((launcher := shutil.which("mpiexec", path=folders)) and find_spec("mpi4py")):
        return

    def launched(count: int, task: str, name: str = "") -> Any:
        command = [launcher, "-n", str(count), sys.executable, "-m", __name__]
        printed = subprocess.check_output(
            [*command, task, name, settings.device, *["quick"] * settings.quick],
            env={**os.environ, "OMP_NUM_THREADS": "1"},
            cwd=Path(__file__).parents[1],
        )
        return json.loads(printed)

    rows = launched(2, "gains")
    settings.expect(all(row["difference"] <= 2 * TOL for row in rows), "the ranks disagree")
    yield "Two single-thread ranks", rows
    rows = []
    for name in list(_large(settings.quick))[: 1 if settings.quick else None]:
        one, *shared = (launched(count, "peak", name) for count in (1, 2, 3))
        shares = {f"each of {count}": peak / one for count, peak in enumerate(shared, 2)}
        rows.append({"workload": name, "one process, GiB": one, **shares})
    yield "Peak memory of a rank", rows
    yield "What the busiest of 4 ranks sends in an iteration", launched(4, "traffic")


def _large(quick: bool) -> dict[str, tuple[Any, float, str]]:
    """Return chains of 9 million states, each with a horizon and a method."""
    plane, side = stiff(60 if quick else 3000)[0], 10 if quick else 208
    return {
        "stiff-9M": (plane, 10, "auto"),
        "stiff-9M by GBDF": (plane, 10, "gbdf"),
        "stiff-9M by Chebyshev": (plane, 0.05, "chebyshev"),
        "tandem-9M": (tandem(side), 200, "krylov"),
    }


def _solved(chain: Any, horizon: float, method: Any, **options: Any) -> tg.Solution:
    method = Chebyshev() if method == "chebyshev" else method
    return tg.solve(chain, horizon, method=method, keep_probabilities=False, **options)


def gains(world: Any, _: str, device: str, quick: bool) -> Table:
    """Time a solve alone and shared. Two solves at once show the most that the machine can gain."""
    small: dict[str, tuple[Any, float, str]] = {
        "stiff-1M": (thesis_example(3, 5 if quick else 10), 10, "auto"),
        "overload-1M": (overloaded(5 if quick else 10), 10, "auto"),
        "tandem-262k": (tandem(8 if quick else 64), 200, "auto"),
    }
    cases = [(name, case, "states", _TURNS) for name, case in small.items()]
    by_gbdf = *small["stiff-1M"][:2], "gbdf"
    cases += [("stiff-1M by GBDF", by_gbdf, split, _TURNS) for split in ("states", "shifts")]
    cases += [(name, case, "states", _LONG_TURNS) for name, case in _large(quick).items()]
    for _name, case, split, _count in cases[:5]:  # This loads every kernel.
        _solved(*case, device=device, comm=world, split=split)
    rows: Table = []
    for name, case, split, count in cases:
        turns = []
        for _turn in range(1 if quick else count):
            found, shared = [], {"comm": world, "split": split}
            for busy, options in (world.rank == 0, {}), (True, {}), (True, shared):
                began = time.perf_counter()
                if busy:
                    found.append(
                        (_solved(*case, device=device, **options), time.perf_counter() - began)
                    )
                _meet(world)
            turns.append([seconds for _, seconds in found])
        everyone = world.gather(turns)
        if world.rank == 0:
            alone, twin, together = np.transpose(everyone[0])
            twins = np.maximum(twin, np.transpose(everyone[1])[0])
            row = {"1 rank, s": np.median(alone), "gain": gain(alone, together)}
            row |= {"two at once": gain(2 * alone, twins), "share": gain(twins / 2, together)}
            row["difference"] = abs(found[0][0].marginal(1) - found[2][0].marginal(1)).sum()
            rows.append({"workload": name, "split": split, **row})
    return rows


def peak(world: Any, name: str, device: str, quick: bool) -> float:
    """Return the most resident memory of any rank, in GiB, with the interpreter and MPI."""
    _solved(*_large(quick)[name], device=device, comm=world, split="states")
    return max(world.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)) / 2**20


def traffic(world: Any, _: str, device: str, quick: bool) -> Table:
    """Count what a whole solve sends, over its V-cycles or the steps of its recurrence."""
    rows, cycle, take, leave = [], LatticeCycle.__call__, Recurrence._take, Ranks.__exit__
    counts: Counter[str] = Counter()

    def cycled(self: LatticeCycle) -> int:
        counts["iterations"] += self.rest is not None
        return cycle(self)

    def taken(self: Recurrence, mix: Any, weights: np.ndarray) -> None:
        counts["iterations"] += weights.shape[1]
        take(self, mix, weights)

    def left(self: Ranks, *error: Any) -> None:
        counts.update(self.traffic)
        leave(self, *error)

    cases = {"stiff-1M": (*stiff(60 if quick else 1000), "krylov"), **_large(quick)}
    for name, case in cases.items():
        counts.clear()
        with (
            patch.object(LatticeCycle, "__call__", cycled),
            patch.object(Recurrence, "_take", taken),
            patch.object(Ranks, "__exit__", left),
        ):
            _solved(*case, device=device, comm=world, split="states")
        most = max(world.allgather(counts), key=lambda own: own["bytes"])
        each = {kind: most[kind] / most["iterations"] for kind in ("messages", "collectives")}
        each["kB"] = most["bytes"] / most["iterations"] / 1000
        rows.append({"workload": name, "iterations": most["iterations"], **each})
    return rows


def _meet(world: Any) -> None:
    """Wait for the other rank, without the spinning by which MPI would keep a core busy."""
    request = world.Ibarrier()
    while not request.Test():
        time.sleep(0.005)
    world.Barrier()


if __name__ == "__main__":
    from mpi4py import MPI

    task = {"gains": gains, "peak": peak, "traffic": traffic}[sys.argv[1]]
    result = task(MPI.COMM_WORLD, sys.argv[2], sys.argv[3], "quick" in sys.argv)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))
