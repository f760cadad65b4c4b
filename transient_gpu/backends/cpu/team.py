"""A team of threads that claim numbered tasks from a shared ticket.

Numba's parallel loops wait for every thread, which costs a whole time slice when another process
holds a core. Here the caller works too, and waits only for tasks that a helper has really begun.
If those waits are long, the cores are overbooked, and it does without a helper for a while.
"""

import os
import sys
import threading
import time
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ...compiler import inline, kernel

# The counters of a ticket. The two busy ones are on separate cache lines.
_CLAIMED, _RESTS, _FINISHED = 0, 8, 16
_SPINS_BEFORE_RESTING, _REST_MICROSECONDS = 200_000, 20
_REST_SECONDS = 1e-4  # What a rest really takes.
_STALL_SECONDS, _PAUSE_PER_STALL = 2e-3, 20
#: Below this many multiplications, waking a helper takes longer than the work.
WORTH_SHARING = 400_000


def _counter(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(data, [args[1]])


@intrinsic
def _increment(_: Any, ticket: Any, counter: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        one = context.get_constant(types.int64, 1)
        return builder.atomic_rmw(
            "add", _counter(context, builder, signature, args), one, "acq_rel"
        )

    return types.int64(ticket, types.int64), emit


@intrinsic
def _read(_: Any, ticket: Any, counter: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_counter(context, builder, signature, args), "acquire", 8)

    return types.int64(ticket, types.int64), emit


@intrinsic
def _rest(_: Any, microseconds: Any) -> Any:
    """Give up the processor. Merely yielding it would not free a virtual machine's core."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def call(name: str, *values: Any) -> None:
            kind = ir.FunctionType(ir.IntType(32), [value.type for value in values])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

        if sys.platform == "win32":  # Its shortest sleep is far too long.
            return call("SwitchToThread")
        call("usleep", args[0])

    return types.void(types.int32), emit


@inline
def claim(ticket: np.ndarray) -> int:
    """Return the number of the next task, which no other thread gets."""
    return _increment(ticket, _CLAIMED)


@inline
def finish(ticket: np.ndarray) -> int:
    """Publish the results of a claimed task, and claim the next."""
    _increment(ticket, _FINISHED)
    return claim(ticket)


@kernel
def wait(ticket: np.ndarray, count: int) -> None:
    """Return once `count` tasks have finished."""
    spins = 0
    while _read(ticket, _FINISHED) < count:
        spins += 1
        if spins > _SPINS_BEFORE_RESTING:
            _increment(ticket, _RESTS)
            _rest(_REST_MICROSECONDS)


class _Helpers:
    """The process's helper threads, started when first needed."""

    def __init__(self) -> None:
        self.jobs: SimpleQueue[tuple[Callable[..., None], tuple[Any, ...]]] = SimpleQueue()
        self.started = 0
        self.overbooked_until = 0.0

    def send(self, count: int, function: Callable[..., None], args: tuple[Any, ...]) -> None:
        while self.started < count:
            self.started += 1
            threading.Thread(target=self._serve, name="transient-gpu", daemon=True).start()
        for _ in range(count):
            self.jobs.put((function, args))

    def _serve(self) -> None:
        while True:
            function, args = self.jobs.get()
            function(*args)
            del args  # An idle helper must not keep the caller's arrays alive.


_helpers = _Helpers()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helpers.__init__)  # type: ignore[misc]


def share(threads: int, function: Callable[..., None], tasks: int, *args: Any) -> None:
    """Run ``function(ticket, tasks, *args)`` on up to `threads` threads until all tasks finish."""
    ticket, began = np.zeros(2 * _FINISHED, np.int64), time.perf_counter()
    helpers = min(threads - (began < _helpers.overbooked_until), tasks) - 1
    if helpers <= 0:
        return function(ticket, tasks, *args)
    _helpers.send(helpers, function, (ticket, tasks, *args))
    function(ticket, tasks, *args)
    wait(ticket, tasks)
    now, stall = time.perf_counter(), _REST_SECONDS * int(ticket[_RESTS]) / helpers
    if stall > max(_STALL_SECONDS, 0.3 * (now - began)):
        _helpers.overbooked_until = now + _PAUSE_PER_STALL * stall
