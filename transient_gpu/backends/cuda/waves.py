"""Sweeps on a GPU, by level scheduling: rows that do not depend on each other form a *wave*."""

import itertools
from functools import partial
from typing import Any

import numpy as np

from ...support.jit import jit
from ..interface import Array
from ..sweeps import BACKWARDS, EXITS, RHS, ROWS, SOURCE, STARTS, TARGET, Sweeper, Sweeps
from .gpu import Gpu
from .graphs import Replay
from .kernel_source import BLOCK, instance, shifts_argument

# Up to this many rows, one block should finish a wave in less time than a launch takes.
_SMALL_WAVE = 4 * BLOCK


class WaveSweeper(Sweeper):
    """One graph, with a kernel for each large wave and one for each run of small ones."""

    def __init__(self, gpu: Gpu, sweeps: Sweeps, arena: Array) -> None:
        waves, order = _waves(sweeps)
        self.gpu, self.dtype, on_device = gpu, arena.dtype, gpu.array(waves, np.int64)
        indices = (gpu.array(part, np.uint32) for part in (order, sweeps.starts, sweeps.columns))
        values = gpu.array(sweeps.rates, np.float32), gpu.array(sweeps.exits, arena.dtype)
        self.common = *indices, *values, arena, arena.shape[2]
        self.replay = Replay(gpu)
        self.launches: list[tuple[int, Any, np.int32]] = []
        rows = (waves[:, -1] - waves[:, -2]).tolist()
        for small, run in itertools.groupby(range(len(rows)), lambda k: rows[k] <= _SMALL_WAVE):
            for part in [list(run)] if small else [[k] for k in run]:
                blocks = 1 if small else -(-rows[part[0]] // BLOCK)
                self.launches.append((blocks, on_device[part[0] :], np.int32(len(part))))

    def __call__(self, shifts: np.ndarray) -> None:
        self.replay(partial(self._launch_all, shifts), (shifts.dtype, shifts.tobytes()))

    def _launch_all(self, shifts: np.ndarray) -> None:
        kernel = instance("sweep", self.dtype, shifts.dtype.kind == "c")
        common = *self.common, shifts_argument(shifts)
        for blocks, *own in self.launches:
            self.gpu.launch(kernel, (blocks, len(shifts)), (BLOCK,), *own, *common)


def _waves(sweeps: Sweeps) -> tuple[np.ndarray, np.ndarray]:
    """Return the waves, as the kernel's structure has them, and the order of their rows."""
    orders = [np.arange(sweeps.steps[:, ROWS].max(), dtype=np.uint32)]
    bounds: dict[int, np.ndarray] = {}
    waves = []
    for step in sweeps.steps:
        edges = np.array([0, step[ROWS]])
        if step[SOURCE] == step[TARGET]:
            if step[STARTS] not in bounds:
                depths = _depths(sweeps.starts[step[STARTS] :][: step[ROWS] + 1], sweeps.columns)
                sizes = [sum(map(len, orders)), *np.bincount(depths)]
                bounds[step[STARTS]] = np.cumsum(sizes)
                orders.append(np.argsort(depths, kind="stable").astype(np.uint32))
            edges = bounds[step[STARTS]]
        own = np.broadcast_arrays(
            *step[[TARGET, RHS, SOURCE, STARTS, EXITS]], edges[:-1], edges[1:]
        )
        waves.append(np.stack(own, axis=1)[:: -1 if step[BACKWARDS] else 1])
    return np.concatenate(waves), np.concatenate(orders)


@jit
def _depths(starts: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Put each row in a later wave than every earlier row that it reads, or that reads it."""
    depths = np.zeros(len(starts) - 1, np.int64)
    for row in range(len(depths)):
        for other in columns[starts[row] : starts[row + 1]]:
            if other < row:
                depths[row] = max(depths[row], depths[other] + 1)
        for other in columns[starts[row] : starts[row + 1]]:
            if other > row:
                depths[other] = max(depths[other], depths[row] + 1)
    return depths
