"""Launches that repeat, queued as one CUDA graph, and iterations that the device itself ends.

A launch from Python takes longer than most of a cycle's kernels run. A graph costs the host one
call, however many kernels it has.
"""

import warnings
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np

from ...errors import DeviceError
from ..interface import LONGEST_LOOP, Array, Loop
from .gpu import Gpu

# The fields of the enumeration Record in loops.cu. The sizes of the steps follow the last.
SHUT, TAKEN, ENOUGH, LEAST_FACTOR, MOST_FACTOR, PREVIOUS_SIZE = range(6)


class Replay:
    """Queues the same launches again and again. Their owner keeps their arrays alive."""

    def __init__(self, gpu: Gpu) -> None:
        self.gpu = gpu
        self.graph: Any = None
        self.key: Hashable = None

    def __call__(self, launches: Callable[[], object], key: Hashable = None) -> None:
        """Queue the `launches`. They are captured again if the `key` is not the last one."""
        gpu = self.gpu
        # A graph cannot be launched into another, so the outer one takes the kernels themselves.
        is_outermost = not gpu.queueing.is_capturing
        if is_outermost and gpu.has_graphs and (self.graph is None or key != self.key):
            try:
                self.graph, self.key = gpu.capture(launches), key
            except DeviceError as error:  # Nothing has run, so nothing is lost.
                _give_up_graphs(gpu, str(error.__cause__))
        if is_outermost and gpu.has_graphs:
            gpu.replay(self.graph)
        else:
            launches()


class GatedLoop(Loop):
    """Queues a whole run of steps, each followed by the convergence test, and reads back once."""

    def __init__(self, gpu: Gpu, step: Callable[[], object], size: Array, workspace: Any) -> None:
        self.gpu, self.workspace = gpu, workspace  # The graph has the addresses of the workspace.
        self.record = gpu.zeros((PREVIOUS_SIZE + 1 + LONGEST_LOOP,), float)
        self.iterate = partial(Replay(gpu), partial(_judged, gpu, step, size, self.record))

    def __call__(
        self, most: int, enough: float, factors: tuple[float, float], previous: float
    ) -> list[float]:
        assert most <= LONGEST_LOOP
        self.gpu.upload(
            self.record[: PREVIOUS_SIZE + 1], np.array([0, 0, enough, *factors, previous])
        )
        for _ in range(most):
            self.iterate()
        record = self.gpu.download(self.record)
        return record[PREVIOUS_SIZE + 1 :][: int(record[TAKEN])].tolist()


def _judged(gpu: Gpu, step: Callable[[], object], size: Array, record: Array) -> None:
    with gpu.behind(record):
        step()
        gpu.launch("judge", (1,), (1,), record, size)


def check_graphs(gpu: Gpu) -> None:
    """Warn, and turn to plain launches, unless a graph that squares a number twice does that."""
    numbers, replay = gpu.array(np.array([3.0]), float), Replay(gpu)

    def square_twice() -> None:
        for _ in range(2):
            gpu.launch("multiply", (1,), (1,), numbers, numbers, numbers, 0, 1)

    try:
        replay(square_twice)
        replay(square_twice)
        found = gpu.download(numbers)[0]
        fault = None if found == 3.0**16 else f"one gave {found:g} for {3.0**16:g}"
    except DeviceError as error:
        fault = str(error.__cause__)
    if fault:
        _give_up_graphs(gpu, fault)


def _give_up_graphs(gpu: Gpu, fault: str) -> None:
    gpu.has_graphs = False
    warnings.warn(
        f"CUDA graphs fail on {gpu.name} ({fault}), so each kernel is launched on its own, "
        "which is slower; update the driver",
        stacklevel=2,
    )
