"""Runs a contender in a process of its own, under a time limit."""

import multiprocessing
import os
import re
import resource
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np

import transient_gpu as tg

from .report import fastest

#: Given a chain and a time, does what is not timed and returns the call that is.
Contender = Callable[[Any, float], Callable[[], Any]]


@dataclass(frozen=True)
class Run:
    """A contender's `answer` and times, or the `failure` that kept it from one.

    `warm_up` is the time for a miniature beforehand, which is mostly compilation or loading.
    `memory` is how far the peak of the process rose after that.
    """

    failure: str | None = None
    answer: Any = None
    seconds: float | None = None
    warm_up: float | None = None
    memory: int = 0


@dataclass(frozen=True)
class Ours:
    """The package as a contender. Everything that it does is timed."""

    device: str
    method: Any = "auto"
    tol: float = 1e-8
    keep: bool = True

    def __call__(self, chain: Any, horizon: float) -> Callable[[], Any]:
        options = {"method": self.method, "tol": self.tol, "device": self.device}
        return lambda: tg.solve(chain, horizon, keep_probabilities=self.keep, **options)


def isolated(
    contender: Contender,
    problem: tuple[Any, float],
    miniature: tuple[Any, float],
    limit: float,
    repeat_under: float = 10,
) -> Run:
    """Time `contender` on `problem`, after a run on `miniature`.

    If that takes less than `repeat_under` seconds, it is repeated for a few seconds more.
    """
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    arguments = theirs, contender, problem, miniature, repeat_under
    process = context.Process(target=_work, args=arguments)
    process.start()
    theirs.close()
    try:
        if isinstance(message := ours.recv(), Run):
            return message
        if not ours.poll(limit):
            return Run(f"over {limit:g} s")
        return message if isinstance(message := ours.recv(), Run) else ours.recv()
    except EOFError:
        return Run("crashed")
    finally:
        process.kill()
        process.join()


def vector(answer: Any) -> np.ndarray:
    """Return an answer as a flat distribution."""
    return answer.probabilities.ravel() if isinstance(answer, tg.Solution) else np.asarray(answer)


def _work(
    pipe: Connection,
    contender: Contender,
    problem: Any,
    miniature: Any,
    repeat_under: float,
) -> None:
    os.dup2(2, 1)  # Some peers print.
    try:
        began = time.perf_counter()
        contender(*miniature)()
        warm_up, call, before = time.perf_counter() - began, contender(*problem), _peak_memory()
        pipe.send("started")
        seconds, answer = fastest(call, most=1)
        memory = _peak_memory() - before
        pipe.send("finished")
        if seconds < repeat_under:
            # A slow spell of the machine can outlast a handful of short runs.
            again, answer = fastest(call, 3, 40)
            seconds = min(seconds, again)
        pipe.send(Run(None, answer() if callable(answer) else answer, seconds, warm_up, memory))
    except ImportError:
        pipe.send(Run("not installed"))
    except (tg.ConvergenceError, MemoryError):
        pipe.send(Run("refused"))


def _peak_memory() -> int:
    # On Linux, getrusage would carry over the parent's peak.
    if sys.platform == "linux":
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
