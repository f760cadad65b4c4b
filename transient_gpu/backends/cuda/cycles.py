"""A multigrid cycle on a lattice, loaded on a GPU."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from ..interface import Array, Cycle
from ..program import FIRST, KIND, LAST, START, STOP, Kind, Program
from .gpu import Gpu
from .graphs import Replay
from .kernel_source import BLOCK, ITEMS, MOST_SYSTEMS, ROUND, SMALL_BLOCK, WARP, instance
from .programs import entries_of, tiling

# The work of a stage is its entries at every position, and a round of loads more for each. Up to
# this much, one multiprocessor should finish it in less time than a graph takes to start a kernel.
_SMALL_WORK = 16_000
_THREADS_TO_FILL = 512  # For each multiprocessor. With fewer, it would mostly wait for memory.


class Stage(NamedTuple):
    """The `count` ops from the `first`, the longest `span` of any, and the most `entries`."""

    first: int
    count: int  # type: ignore[assignment]
    span: int
    entries: int
    is_solve: bool

    @property
    def is_small(self) -> bool:
        """Whether one block should run it."""
        return not self.is_solve and self.count * self.span * (self.entries + ROUND) <= _SMALL_WORK


class Launch(NamedTuple):
    """A `kernel`, its `flags` after the field and the precision, and how it runs some `stages`."""

    kernel: str
    flags: tuple[bool, ...]
    blocks: int
    shape: tuple[int, ...]
    arguments: tuple[Any, ...]
    stages: list[Stage]


def _stages(program: Program) -> list[Stage]:
    ops = program.ops
    spans = ops[:, STOP] - ops[:, START]
    entries = np.where(ops[:, KIND] <= Kind.RELAX, ops[:, LAST] - ops[:, FIRST], 1)
    parts = (slice(s.ops.start, s.ops.stop) for s in itertools.chain(*program.passes) if s.ops)
    stages = []
    for part in parts:
        sizes = part.stop - part.start, int(spans[part].max()), int(entries[part].max())
        stages.append(Stage(part.start, *sizes, ops[part.start, KIND] == Kind.SOLVE))
    return stages


class LatticeCycle(Cycle):
    """One graph, with a kernel for each large stage and one for each run of small ones."""

    def __init__(self, gpu: Gpu, program: Program, arena: Array) -> None:
        self.gpu, self.arena, self.replay = gpu, arena, Replay(gpu)
        self.ops, self.shifts = (
            gpu.array(program.ops, np.int64),
            gpu.zeros((2 * MOST_SYSTEMS,), float),
        )
        stages = _stages(program)
        self.coarsest = max((stage.span for stage in stages if stage.is_solve), default=0)
        self.inverses = gpu.zeros((arena.shape[1] * self.coarsest**2,), float)
        self.located = gpu.array(program.index, np.int64), arena, arena.shape[2]
        self.common = *entries_of(gpu, program, arena.dtype), *self.located, self.shifts
        self.launches: list[Launch] = []
        for is_small, run in itertools.groupby(stages, lambda stage: stage.is_small):
            some = list(run)
            self.launches += [self._in_one_block(some)] if is_small else map(self._alone, some)

    def _in_one_block(self, stages: list[Stage]) -> Launch:
        table = self.gpu.array(np.array([stage[:3] for stage in stages]), np.int64)
        arguments = self.ops, table, np.int32(len(stages)), *self.common
        return Launch("small_stages", (), 1, (SMALL_BLOCK,), arguments, stages)

    def _alone(self, stage: Stage) -> Launch:
        ops = self.ops[stage.first : stage.first + stage.count]
        if stage.is_solve:
            rows, arguments = BLOCK // WARP, (ops, self.inverses, *self.located)
            return Launch(
                "apply_inverse", (), -(-stage.span // rows), (WARP, rows), arguments, [stage]
            )
        # A batch's systems each have blocks of their own, and two planes if there are several.
        least_blocks = -(-self.gpu.multiprocessors // max(self.arena.shape[1] // 2, 1))
        is_wide = stage.count * stage.span >= ITEMS * _THREADS_TO_FILL * least_blocks
        blocks, shape, own = tiling(stage.count, stage.span, ITEMS if is_wide else 1, least_blocks)
        return Launch("large_stage", (is_wide,), blocks, shape, (ops, *own, *self.common), [stage])

    def set_shifts(self, shifts: np.ndarray, factors: np.ndarray) -> None:
        gpu, self.systems, self.is_complex = self.gpu, len(shifts), shifts.dtype.kind == "c"
        gpu.upload(self.shifts[: 2 * len(shifts)], shifts.astype(complex).view(float))
        if self.coarsest:
            sizes = np.int32(self.coarsest), np.int32(factors.shape[3] // 2)
            grid, kernel = (
                (-(-self.coarsest // WARP), self.systems),
                instance("invert", self.is_complex),
            )
            gpu.launch(kernel, grid, (WARP,), self.inverses, gpu.array(factors, float), *sizes)

    def __call__(self) -> None:
        # The shifts are read from memory, so one graph serves any that are as many.
        self.replay(self._launch_all, (self.systems, self.is_complex))

    def _launch_all(self) -> None:
        for name, flags, blocks, shape, arguments, _ in self.launches:
            kernel = instance(name, self.arena.dtype, self.is_complex, *flags)
            self.gpu.launch(kernel, (blocks, self.systems), shape, *arguments)
