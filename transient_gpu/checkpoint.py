"""Saves a solve's progress, and resumes from it."""

import os
import signal
import threading
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from . import checks
from .distributions import Patch
from .errors import ModelError
from .formats.atomic import checked_output, replacing
from .identity import digest
from .methods.base import Method, Point, Task
from .methods.gbdf import GBDF
from .recorder import Recorder

VERSION = 1
_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGUSR1") if hasattr(signal, name)]


def checked_folder(folder: str | os.PathLike[str], name: str) -> Path:
    """Make the checkpoint `folder`, and return the path of the file `name` in it."""
    with suppress(OSError):  # The check below explains.
        Path(folder).mkdir(parents=True, exist_ok=True)
    return checked_output(Path(folder, name), [Path(name).suffix])


def require_same(path: Path, version: int, found: str, expected: str) -> None:
    """Refuse a checkpoint from a later release, or from another problem."""
    if version > VERSION:
        raise ModelError(f"{path} has format version {version}; upgrade transient-gpu to resume it")
    if found != expected:
        raise ModelError(
            f"{path} is a checkpoint of another problem: the model, the start, the times or an "
            "option differs; repeat the original call, or use another folder"
        )


@contextmanager
def catching_signals() -> Iterator[set[int]]:
    """Yield a set that collects SIGTERM and SIGUSR1, for the caller to act on when it can."""
    caught: set[int] = set()
    main = threading.current_thread() is threading.main_thread()
    before = {s: signal.signal(s, lambda number, _: caught.add(number)) for s in _SIGNALS if main}
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)


class Checkpoint:
    """One file in `folder`, with what has been recorded and the latest point to restart from."""

    def __init__(
        self,
        folder: str | os.PathLike[str],
        seconds: float,
        method: Method,
        task: Task,
        recorder: Recorder,
    ) -> None:
        self.path, self.task, self.recorder = checked_folder(folder, "solve.npz"), task, recorder
        self.seconds = checks.nonnegative("checkpoint_seconds", seconds)
        # One window of fixed steps cannot be taken up halfway.
        self.whole = isinstance(method, GBDF) and not method.controls_error
        start = task.start.distribution.on_host()
        options = (
            task.tol,
            len(task.rewards),
            recorder.probabilities is None,
            list(recorder.rewards),
        )
        steps = [getattr(method, name, None) for name in ("name", "order", "step", "steps")]
        arrays = recorder.times, start.values, *recorder.rewards.values()
        self.problem = digest([*task.chain.fingerprint(), start.box, *arrays, options, steps])
        self.unsaved: Point | None = None

    def resumed_task(self) -> Task:
        """Return what is left to do. Half the error budget is kept back for a later restart."""
        task, ranks = self.task, self.task.ranks
        if ranks.rank == 0:
            for leftover in self.path.parent.glob(f".{self.path.name}.*.part"):
                leftover.unlink()
        if self.path.exists():
            task = self._read()
        elif ranks.rank == 0:
            self.unsaved = task.start
        if len(set(ranks.gather("resume", task.start.time))) > 1:
            raise ModelError(f"the ranks see different files at {self.path}; use a shared folder")
        return replace(task, tol=task.spent + task.budget / 2)

    def guard(self, points: Iterator[Point]) -> Iterator[Point]:
        """Pass `points` on, saving when it is due and on the way out."""
        self.saved_at = time.monotonic()
        with catching_signals() as self.caught:
            self.task.tally.pulse = self._pulse
            try:
                for point in points:
                    if self.task.ranks.rank == 0 and (
                        not self.whole or point.time == self.task.times[-1]
                    ):
                        self.unsaved = point._replace(distribution=point.distribution.kept())
                    self._pulse()
                    yield point
            finally:
                self._save()

    def _pulse(self) -> None:
        if signal.SIGTERM in self.caught:
            raise SystemExit(128 + signal.SIGTERM)
        if self.unsaved and (self.caught or time.monotonic() - self.saved_at >= self.seconds):
            self.caught -= set(_SIGNALS[1:])
            self._save()

    def _save(self) -> None:
        point, self.unsaved, tally = self.unsaved, None, self.task.tally
        if point is None:
            return
        patch = point.distribution.on_host()
        arrays: dict[str, Any] = {
            "version": VERSION,
            "problem": self.problem,
            "point": [point.time, point.error, point.proven],
            "corner": [span.start for span in patch.box],
            "values": patch.values,
            "integrals": point.integrals,
            "methods": np.array(tally.methods, str),
            "counts": [tally.linear_solves, tally.iterations],
        }
        with replacing(self.path) as scratch, scratch.open("wb") as file:
            np.savez(file, **arrays, **self.recorder.arrays())  # type: ignore[arg-type]
        self.saved_at = time.monotonic()

    def _read(self) -> Task:
        tally = self.task.tally
        try:
            with np.load(self.path, allow_pickle=False) as saved:
                require_same(self.path, int(saved["version"]), str(saved["problem"]), self.problem)
                self.recorder.restore(saved)
                (now, error, proven), values = saved["point"].tolist(), saved["values"]
                corner = saved["corner"].tolist()
                box = tuple(range(at, at + n) for at, n in zip(corner, values.shape, strict=True))
                point = Point(now, Patch(box, values), error, saved["integrals"], bool(proven))
                tally.methods[:] = saved["methods"].tolist()
                tally.linear_solves, tally.iterations = saved["counts"].tolist()
        except ModelError:
            raise
        except (zipfile.BadZipFile, KeyError, ValueError, EOFError) as error:
            raise ModelError(
                f"{self.path} is damaged ({error}); delete it to start again"
            ) from None
        return replace(self.task.resumed(point), age=0.0)
