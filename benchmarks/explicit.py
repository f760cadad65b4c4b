"""Races Storm on chains that are given as matrices."""

from collections.abc import Iterator
from statistics import geometric_mean
from typing import Any

import numpy as np

import transient_gpu as tg

from . import rivals
from .isolation import Ours, isolated, vector
from .peers import verdict
from .report import TOL, Settings, Suite, Table
from .workloads import overloaded, tandem, thesis_example

_LIMIT = 60
_CORPUS_JUMPS = 1e5


def _chains(settings: Settings) -> Iterator[tuple[str, Any, float]]:
    small, large, side = (4, 5, 6) if settings.quick else (7, 9, 40)
    ring = np.roll(np.eye(4), 1, axis=1)
    yield "overload", overloaded(small), 10
    yield "stiff", thesis_example(3, small + 1), 10
    yield "mild", thesis_example(1, large), 10
    yield "tandem", tandem(side), 50
    yield "closed ring", tg.closed_network([50, 60, 70, 80], ring, 3 * side // 2), 20
    for path in sorted(settings.corpus.rglob("*.Q.npz")) if settings.corpus else ():
        chain = tg.load(path)
        yield path.name.split(".")[0], chain, -_CORPUS_JUMPS / chain.to_scipy().diagonal().min()


def run(settings: Settings) -> Suite:
    """Yield one table. Our time includes checking the matrix."""
    rows: Table = []
    miniature, limit = (thesis_example(3, 5).to_scipy(), 100.0), settings.time_limit or _LIMIT
    for name, chain, time in _chains(settings):
        problem = chain.to_scipy(), float(time)
        reference = tg.solve(chain, time, 0, method="uniformization", tol=TOL / 100, device="cpu")
        found = isolated(Ours(settings.device), problem, miniature, limit)
        ours = verdict("auto", found, vector(reference))
        theirs = verdict(
            "Storm", isolated(rivals.storm, problem, miniature, limit), vector(reference)
        )
        settings.expect(isinstance(ours["seconds"], float), f"{name}: auto is {ours['seconds']}")
        row = {"chain": name, "states": chain.size, "T": float(time), "auto, s": ours["seconds"]}
        row |= {"method": found.answer and found.answer.stats.method, "Storm, s": theirs["seconds"]}
        if isinstance(ours["seconds"], float) and isinstance(theirs["seconds"], float):
            row["ratio"] = theirs["seconds"] / ours["seconds"]
        rows.append(row)
    ratios = [row["ratio"] for row in rows if "ratio" in row and row["states"] >= 10_000]
    mean = (
        [{"chain": "geometric mean, from 10,000 states", "ratio": geometric_mean(ratios)}]
        if ratios
        else []
    )
    yield "Explicit chains", rows + mean
