"""The time to read five million transitions, each with its own rate of 17 digits."""

import gzip
import io
import json
import tarfile
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import transient_gpu as tg

from .report import Settings, Suite, Table, fastest

_PER_STATE = 5


def _files(rates: np.ndarray, targets: np.ndarray) -> Iterator[tuple[str, bytes]]:
    size, count, exits = len(rates), rates.size, rates.sum(axis=1)
    words = [list(map(repr, column)) for column in [exits.tolist(), *rates.T.tolist()]]

    def lines(header: str, opening: str, jump: str, closing: str = "", base: int = 0) -> bytes:
        """Fill in, for each state, the templates' state, exit, target and rate."""
        own = {"state": "{0}", "exit": f"{{{_PER_STATE + 1}}}"}
        block = opening.format(**own) + "".join(
            jump.format(**own, target=f"{{{k}}}", rate=f"{{{_PER_STATE + 1 + k}}}")
            for k in range(1, _PER_STATE + 1)
        )
        states = range(base, size + base), *(targets.T + base).tolist()
        return (header + "".join(map((block + closing).format, *states, *words))).encode()

    plain = lines(f"{size} {count}\n", "", "{state} {target} {rate}\n")
    yield "m.tra", plain
    yield "m.tra.gz", gzip.compress(plain, 1)
    yield "m.pexp", b"# Transitions (CTMC)\n" + plain
    yield "rows.tra", lines(f"{size} {count}\n", "{state}", " {rate}:{target}", "\n")
    banner = f"%%MatrixMarket matrix coordinate real general\n{size} {size} {count + size}\n"
    yield "m.mtx", lines(banner, "{state} {state} -{exit}\n", "{state} {target} {rate}\n", base=1)
    header = f"@type: CTMC\n@reward_models\nr\n@nr_states\n{size}\n@model\n"
    opening = "state {state} !{exit} [1] up\n\taction 0 [0]\n"
    yield "m.drn", lines(header, opening, "\t\t{target} : {rate}\n")
    starts = np.arange(size + 1) * _PER_STATE
    jumps = sp.csr_array((rates.ravel(), targets.ravel(), starts))
    sp.save_npz(content := io.BytesIO(), jumps - sp.diags_array(exits))
    yield "m.npz", content.getvalue()
    yield "m.umb", _umb(starts, targets, exits, rates / exits[:, None])


def _umb(starts: np.ndarray, targets: np.ndarray, exits: np.ndarray, shares: np.ndarray) -> bytes:
    system = {"time": "stochastic", "#players": 0, "#states": len(exits), "#branches": shares.size}
    system |= {key: {"type": "double"} for key in ["exit-rate-type", "branch-probability-type"]}
    members = {
        "index.json": json.dumps({"format-version": 1, "transition-system": system}).encode(),
        "choice-to-branches.bin": starts.astype("<u8").tobytes(),
        "branch-to-target.bin": targets.astype("<u8").tobytes(),
        "state-to-exit-rate.bin": exits.tobytes(),
        "branch-to-probability.bin": shares.tobytes(),
    }
    with tarfile.open(fileobj=(content := io.BytesIO()), mode="w") as archive:
        for name, member in members.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(member)
            archive.addfile(entry, io.BytesIO(member))
    return content.getvalue()


def run(settings: Settings) -> Suite:
    """Yield one table."""
    size = 1000 if settings.quick else 1_000_000
    rates = np.random.default_rng(0).random((size, _PER_STATE))
    targets = np.add.outer(np.arange(size), np.arange(1, _PER_STATE + 1) ** 3) % size
    expected = np.take_along_axis(rates, targets.argsort(axis=1), axis=1).ravel()
    rows: Table = []
    with tempfile.TemporaryDirectory() as folder:
        for name, content in _files(rates, targets):
            (path := Path(folder, name)).write_bytes(content)
            seconds, chain = fastest(partial(tg.load, path), 30, 2)  # One may compile.
            found = chain.transitions()[2]
            settings.expect(np.allclose(found, expected, 1e-15, 0), f"{name} is misread")
            rows.append({"file": name, "MB": len(content) / 1e6, "seconds": seconds})
            path.unlink()
    yield "Reading", rows
