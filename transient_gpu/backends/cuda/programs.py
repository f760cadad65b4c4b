"""What the kernels that run a program share: its entries on the GPU, and the blocks of a stage."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ..interface import Array
from ..program import START, STOP, Program
from .gpu import Gpu
from .kernel_source import BLOCK, WARP


class Tiling(NamedTuple):
    """So many `blocks` of a `shape` cover some ops, as two of the kernel's `arguments` describe."""

    blocks: int
    shape: tuple[int, int]
    arguments: tuple[Any, ...]


def entries_of(gpu: Gpu, program: Program, dtype: DTypeLike) -> tuple[Array, ...]:
    """Upload the arrays of the structure ``Entries``."""
    addresses = (gpu.array(values, np.int64) for values in (program.source, program.table))
    return *addresses, gpu.array(program.weight, dtype), gpu.array(program.tables, dtype)


def span_of(ops: np.ndarray) -> int:
    """Return the length of the longest of `ops`."""
    return int((ops[:, STOP] - ops[:, START]).max(initial=1))


def tiling(count: int, span: int, items: int, least_blocks: int) -> Tiling:
    """Cover `count` ops of a `span` with threads that each take so many `items`.

    Blocks shrink, down to a warp, until there are enough of them.
    """
    threads = BLOCK
    while True:
        # At least a warp along each line that is long enough, so that accesses are coalesced.
        wanted = max(-(-span // items), min(span, WARP))
        width = min(1 << (wanted - 1).bit_length(), threads)
        chunks, height = -(-span // (width * items)), threads // width
        blocks = -(-count // height) * chunks
        if blocks >= least_blocks or threads == WARP:
            return Tiling(blocks, (width, height), (count, np.int32(chunks)))
        threads //= 2
