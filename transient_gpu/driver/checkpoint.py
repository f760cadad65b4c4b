"""Decides when a solve's progress is saved, and resumes from it."""

import itertools
import logging
import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from ..errors import ModelError
from ..methods.gbdf import GBDF
from ..methods.method import Method
from ..methods.problem import Problem, Snapshot
from ..methods.unfinished import WorkInProgress
from ..support import checks
from ..support.atomic import checked_output
from ..support.ranks import ALONE
from . import checkpoint_file
from .checkpoint_file import require_same as require_same
from .identity import checkpoint_digest
from .recorder import Recorder

log = logging.getLogger("transient_gpu.driver.checkpoint")
_SAVE_AND_GO_ON = {getattr(signal, "SIGUSR1", None)} - {None}
_SIGNALS: list[Any] = [signal.SIGTERM, signal.SIGINT, *_SAVE_AND_GO_ON]
_SECONDS_BETWEEN_NOTICES = 10
# A method's vectors can take long to write. Periodic saves of them wait this many times as long as
# the last one took, so that most of the time still goes to solving.
_SOLVING_OVER_SAVING = 4


def checked_folder(folder: str | os.PathLike[str], name: str) -> Path:
    """Make the checkpoint `folder`, and return the path of the file `name` in it."""
    if not isinstance(folder, str | os.PathLike):
        raise ModelError(f"checkpoint is {checks.shown(folder)}; give the path of a folder")
    with suppress(OSError):  # The check below explains.
        Path(folder).mkdir(parents=True, exist_ok=True)
    return checked_output(Path(folder, name), [Path(name).suffix])


@contextmanager
def locked(folder: str | os.PathLike[str]) -> Iterator[None]:
    """Keep other runs out of a checkpoint `folder`. A run that is killed leaves it unlocked."""
    from filelock import FileLock, Timeout

    path = checked_folder(folder, "run.lock")
    lock = FileLock(path, timeout=0, thread_local=False)
    try:
        lock.acquire()
    except Timeout:
        raise ModelError(
            f"another run is using the checkpoint folder {folder}; wait for it to end, or give "
            "each run a folder of its own"
        ) from None
    except (NotImplementedError, OSError) as error:  # Some cluster file systems have no locks.
        log.warning("cannot lock %s (%s); make sure that no other run uses it", folder, error)
    try:
        yield
    finally:
        with suppress(OSError):
            path.unlink()
        lock.release()


@contextmanager
def catching_signals() -> Iterator[set[int]]:
    """Yield a set that collects signals, for the caller to act on when it can."""
    caught: set[int] = set()

    def catch(number: int, frame: object) -> None:
        if number == signal.SIGINT and number in caught:  # A second Ctrl-C does not wait.
            raise KeyboardInterrupt
        caught.add(number)

    numbers = [signal.SIGTERM, *_SAVE_AND_GO_ON]
    numbers += [signal.SIGINT] * (signal.getsignal(signal.SIGINT) is signal.default_int_handler)
    main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, catch) for number in numbers if number and main}
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


class Checkpoint:
    """Keeps what has been recorded in `folder`, with the latest state to restart from."""

    def __init__(
        self,
        folder: str | os.PathLike[str],
        seconds: float,
        method: Method,
        problem: Problem,
        recorder: Recorder,
    ) -> None:
        self.path = checked_folder(folder, "solve.npz")
        self.problem, self.recorder = problem, recorder
        self.seconds = checks.nonnegative("checkpoint_seconds", seconds)
        # One window of fixed steps cannot be taken up halfway.
        self.saves_only_the_end = isinstance(method, GBDF) and not method.controls_error
        digest = partial(checkpoint_digest, method, problem, recorder)
        self.identities = {version: cache(partial(digest, version)) for version in (1, 2, 3)}
        #: The ranks that save together. Unless the states are split, the first does it alone.
        self.savers = problem.ranks if problem.ranks.slabs.size > 1 else ALONE
        self.leads, self.snapshot, self.is_saved = problem.ranks.rank == 0, problem.start, False
        self.writes = self.leads or self.savers.size > 1
        self.noticed_at, self.stopping, self.writing_seconds = -math.inf, False, 0.0

    def run(self, solve: Callable[[Problem], Iterator[Snapshot]]) -> None:
        """Do what is left of the problem, saving when it is due and on the way out."""
        with ExitStack() as stack:
            if self.leads:
                stack.enter_context(locked(self.path.parent))
                checkpoint_file.remove_leftovers(self.path)
            problem = self._resumed_problem()
            self.caught = stack.enter_context(catching_signals())
            self.saved_at, problem.counters.pulse = time.monotonic(), self._pulse
            if (
                self.savers.size == 1
            ):  # After an error, some of the ranks may be in no state to save.
                stack.callback(self._save)
            for snapshot in solve(problem):
                is_last = snapshot.time == self.problem.times[-1]
                if self.writes and (is_last or not self.saves_only_the_end):
                    self.snapshot = snapshot._replace(distribution=snapshot.distribution.kept())
                    self.is_saved = False
                self._pulse(None)
            self._save()

    def _resumed_problem(self) -> Problem:
        """Return what is left to do. Half the error budget is kept back for a later restart."""
        problem, counters = self.problem, self.problem.counters
        problem.ranks.gather("locked", None)
        # Reading is a collective, so the ranks must first be seen to have the same file.
        size = self.path.stat().st_size if self.path.exists() else None
        self._require_alike("size", size)
        if size is not None:
            self.snapshot = checkpoint_file.read(
                self.path, self.identities, counters, self.recorder, problem.ranks.slabs
            )
            problem, self.is_saved = replace(problem.resumed(self.snapshot), age=0.0), True
            if self.leads:
                at_work = counters.unfinished and counters.unfinished.method
                log.warning("resumed from %s: %s", self.path.parent, self._progress(at_work))
        self._require_alike("resume", (problem.start.time, counters.done))
        return replace(problem, tol=problem.spent + problem.budget / 2)

    def _require_alike(self, step: str, value: object) -> None:
        if len(set(self.problem.ranks.gather(step, value))) > 1:
            raise ModelError(f"the ranks see different files at {self.path}; use a shared folder")

    def _pulse(self, work_in_progress: Callable[[], WorkInProgress] | None) -> None:
        """Act on any signal, and save if that is due. A method calls this between its steps."""
        caught = set(self.caught)
        pause = _SOLVING_OVER_SAVING * self.writing_seconds if work_in_progress else 0
        is_due = time.monotonic() - self.saved_at >= max(self.seconds, pause)
        if self.savers.size > 1:  # What any rank's clock or signals call for, all do.
            is_due, *seen = self.savers.meet("pulse", [is_due, *(n in caught for n in _SIGNALS)])
            caught = set(itertools.compress(_SIGNALS, seen))
        if caught or is_due:
            self.caught -= caught & _SAVE_AND_GO_ON
            self._save(work_in_progress() if work_in_progress and self.writes else None, not caught)
        if not caught - _SAVE_AND_GO_ON:
            return
        # The other ranks go on for one more pulse, so that the first reaches its own and saves.
        if not (self.writes or self.stopping):
            self.stopping = True
        elif signal.SIGTERM in caught:
            raise SystemExit(128 + signal.SIGTERM)
        else:
            raise KeyboardInterrupt

    def _save(self, work: WorkInProgress | None = None, periodic: bool = False) -> None:
        if not self.writes or (self.is_saved and work is None):
            return
        identity, counters = self.identities[checkpoint_file.VERSION](), self.problem.counters
        self.is_saved = True  # A write that fails is not tried again on the way out.
        began = time.monotonic()
        checkpoint_file.write(
            self.path, identity, self.snapshot, counters, self.recorder, work, self.savers
        )
        self.saved_at = time.monotonic()
        self.writing_seconds = self.saved_at - began
        is_news = not periodic or self.saved_at - self.noticed_at >= _SECONDS_BETWEEN_NOTICES
        if self.leads and is_news:
            log.warning("saved to %s: %s", self.path.parent, self._progress(work and work.method))
            self.noticed_at = self.saved_at

    def _progress(self, at_work: str | None) -> str:
        times, now = self.problem.times, self.snapshot.time
        served = int(times.searchsorted(now, "right"))
        if served == len(times):
            return "the finished solve"
        if not (now or at_work):
            return "only the start, as the work so far cannot be saved"
        beyond = f" and {at_work}'s work beyond it" if at_work else ""
        done = self.problem.counters.done  # Version 1 did not record it.
        share = f"; about {done:.0%} of the work" if done else ""
        outputs = f"{served} of {len(times)} output times"
        return f"the distribution at t={now:g}{beyond}, with {outputs}{share}"
