"""Hashes a problem, to tell whether two are the same.

A checkpoint may be resumed only by the call that saved it, and MPI ranks may share only one call.
Checkpoints store the hash, so what goes into it cannot change without a new version.
"""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..chains.arrays import ByPeriod, Deferred, compact, instant
from ..chains.chain import BOUNDARY
from ..errors import ModelError
from ..methods.method import Method
from ..methods.problem import Problem
from .recorder import Recorder


def digest(parts: Iterable[Any], version: int = 2) -> str:
    """Hash arrays by their values, and anything else by its representation.

    Version 1 serves only to recognise the checkpoints that were saved with it. It overlooks where
    events end, along which axis an array is broadcast, and which part of a reward is for jumps.
    """
    total = hashlib.sha256()

    def add_array(array: np.ndarray) -> None:
        values = compact(np.asarray(array))
        total.update(np.ascontiguousarray(values, "<f8").data)
        total.update(repr(array.shape if version == 1 else (array.shape, values.shape)).encode())

    for part in parts:
        if isinstance(part, ByPeriod):
            total.update(digest(part).encode())
        elif isinstance(part, Deferred):
            total.update(digest(part.fingerprint()).encode())
        elif isinstance(part, np.ndarray):
            add_array(part)
            if version > 1 and instant(part) is not part:
                add_array(instant(part))
        elif part is not BOUNDARY or version > 1:
            total.update(repr(part).encode())
    return total.hexdigest()


def checkpoint_digest(method: Method, problem: Problem, recorder: Recorder, version: int) -> str:
    """Hash all that a checkpoint of the given `version` depends on."""
    start = problem.start.distribution.on_host()
    measures_only = not recorder.keeps
    options = problem.tol, len(problem.rewards), measures_only, list(recorder.rewards)
    steps = [getattr(method, name, None) for name in ("name", "order", "step", "steps")]
    arrays = recorder.times, start.values, *recorder.rewards.values()
    parts = [*problem.chain.fingerprint(), start.box, *arrays, options, steps]
    if version > 1:
        parts += [problem.chain.extents, *problem.chain.spans]
    return digest(parts, version)


def require_one_problem(problem: Problem, *options: Any) -> None:
    """Refuse ranks that were given different problems or `options`. Their sums would be wrong."""
    if problem.ranks.size > 1:
        start = problem.start.distribution.on_host()
        parts = start.box, start.values, problem.times, problem.tol, *options
        own = digest([*problem.chain.fingerprint(), *parts])
        if len(set(problem.ranks.gather("problem", own))) > 1:
            raise ModelError(
                "the ranks of comm were given different problems; make the same call on each, "
                "or leave comm out to solve them apart"
            )
