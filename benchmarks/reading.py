"""The time to read five million transitions, with rates of 16 digits, in each text format."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import transient_gpu as tg

from .report import Settings, Suite, Table, fastest

_PER_STATE = 5


def _files(size: int) -> Iterator[tuple[str, str]]:
    rates = [f"{rate:.16g}" for rate in np.random.default_rng(0).random(_PER_STATE)]
    total, count = sum(map(float, rates)), size * _PER_STATE

    def lines(opening: str, jump: str, base: int = 0) -> str:
        block = opening + "".join(jump.format(f"{{{k}}}", r) for k, r in enumerate(rates, 1))
        targets = base + np.add.outer(np.arange(size), np.arange(_PER_STATE + 1) ** 3) % size
        return "".join(block.format(*row) for row in targets.tolist())

    yield "m.tra", f"{size} {count}\n" + lines("", "{{0}} {} {}\n")
    banner = f"%%MatrixMarket matrix coordinate real general\n{size} {size} {count + size}\n"
    yield "m.mtx", banner + lines(f"{{0}} {{0}} {-total}\n", "{{0}} {} {}\n", 1)
    header = f"@type: CTMC\n@reward_models\nr\n@nr_states\n{size}\n@model\n"
    yield "m.drn", header + lines(f"state {{0}} !{total} [1] up\n\taction 0 [0]\n", "\t\t{} : {}\n")


def run(settings: Settings) -> Suite:
    """Yield one table."""
    size = 1000 if settings.quick else 1_000_000
    rows: Table = []
    with tempfile.TemporaryDirectory() as folder:
        for name, text in _files(size):
            (path := Path(folder, name)).write_text(text)
            options = {"orientation": "rows"} if path.suffix == ".mtx" else {}
            seconds, chain = fastest(partial(tg.load, path, **options), 30, 2)  # One may compile.
            settings.expect(chain.nnz == size * _PER_STATE, f"{name} is misread")
            rows.append(
                {
                    "format": path.suffix,
                    "transitions": chain.nnz,
                    "MB": len(text) / 1e6,
                    "seconds": seconds,
                }
            )
    yield "Reading", rows
