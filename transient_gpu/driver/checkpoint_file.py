"""The files of a solve's checkpoint.

``solve.npz`` holds the results so far and the latest snapshot. If a method was at work beyond
that, it also holds the method's values. Its vectors, and a large or split distribution, are in the
`pieces` that it names. Those are written first, so replacing ``solve.npz`` switches all at once.
"""

import os
import secrets
import threading
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import ModelError
from ..methods.problem import Counters, Snapshot
from ..methods.unfinished import SavedWork, WorkInProgress
from ..output.spool import Spool
from ..support.atomic import replacing
from ..support.ranks import Ranks
from . import pieces
from .recorder import Recorder

VERSION = 3
_OTHERS = *pieces.PATTERNS, "probabilities-*.bin"


def require_same(path: Path, version: int, found: str, expected: str) -> None:
    """Refuse a checkpoint from a later release, or from another problem."""
    if version > VERSION:
        raise ModelError(f"{path} has format version {version}; upgrade transient-gpu to resume it")
    if found != expected:
        raise ModelError(
            f"{path} is a checkpoint of another problem: the model, the start, the times or an "
            "option differs; repeat the original call, or use another folder"
        )


def write(
    path: Path,
    identity: str,
    snapshot: Snapshot,
    counters: Counters,
    recorder: Recorder,
    work: WorkInProgress | None,
    ranks: Ranks,
) -> None:
    """Replace the checkpoint at `path`, atomically. All of `ranks` make this call."""
    writer = pieces.Writer(path.parent, ranks.gather("token", secrets.token_hex(4))[0], ranks)
    arrays: dict[str, Any] = {
        "version": VERSION,
        "problem": identity,
        "point": [snapshot.time, snapshot.error, snapshot.proven],
        "integrals": snapshot.integrals,
        "methods": np.array(counters.methods, str),
        "counts": [counters.linear_solves, counters.iterations],
        "done": counters.done,
        **writer.distribution(snapshot.distribution),
    }
    if work:
        arrays |= writer.vectors(work.operator, work.vectors)
        arrays |= {"work_method": work.method, "work_box": pieces.ends(work.box)}
        arrays |= {f"value_{key}": value for key, value in work.values.items()}
    ranks.meet("written")
    if ranks.rank == 0:
        with replacing(path) as scratch, scratch.open("wb") as file:
            np.savez(file, **arrays, **recorder.arrays())  # type: ignore[arg-type]
        for old in _found(path.parent, pieces.PATTERNS):
            if f"-{writer.token}-" not in old.name:
                _delete_without_waiting(old)
    ranks.meet("saved")  # A launcher may end the first rank as soon as another has exited.


def _found(folder: Path, patterns: tuple[str, ...]) -> list[Path]:
    return [file for pattern in patterns for file in folder.glob(pattern)]


def _delete_without_waiting(path: Path) -> None:
    """Remove the name now, and have a thread free the blocks, which takes a second a gigabyte."""
    held = path.open("rb") if os.name == "posix" else None
    path.unlink()
    if held:
        threading.Thread(target=held.close).start()


def discard(path: Path) -> None:
    """Delete the checkpoint at `path`."""
    for file in (path, *_found(path.parent, _OTHERS)):
        file.unlink(missing_ok=True)


def remove_leftovers(path: Path) -> None:
    """Delete what a run that was killed had half written."""
    for name in (path.name, *_OTHERS):
        for leftover in path.parent.glob(f".{name}.*.part"):
            leftover.unlink(missing_ok=True)


def read(
    path: Path, identities: Mapping[int, Any], counters: Counters, recorder: Recorder, slabs: Ranks
) -> Snapshot:
    """Restore `counters` and `recorder`, given a function for each version's hash.

    Each rank of `slabs` reads a part of a distribution that is in pieces.
    """
    try:
        with np.load(path, allow_pickle=False) as saved:
            version = int(saved["version"])
            require_same(path, version, str(saved["problem"]), identities[min(version, VERSION)]())
            recorder.restore(saved, Spool(path.parent))
            counters.methods[:] = saved["methods"].tolist()
            counters.linear_solves, counters.iterations = saved["counts"].tolist()
            counters.done = float(saved.get("done", 0))
            counters.unfinished = _unfinished(path, saved) if "vectors" in saved else None
            time, error, proven = saved["point"].tolist()
            distribution = pieces.read_distribution(path.parent, saved, slabs)
            return Snapshot(time, distribution, error, saved["integrals"], bool(proven))
    except ModelError:
        raise
    except (zipfile.BadZipFile, KeyError, ValueError, TypeError, EOFError, OSError) as error:
        raise pieces.damaged(path, error) from None


def _unfinished(path: Path, saved: Mapping[str, np.ndarray]) -> SavedWork:
    values = {key.removeprefix("value_"): saved[key] for key in saved if key.startswith("value_")}
    box = pieces.box_of(saved["work_box"])
    return SavedWork(
        str(saved["work_method"]), box, values, pieces.Vectors(path.parent, saved).read
    )
