"""Whole distributions on their way to a file, kept on disk so that no process has to hold one."""

import errno
import itertools
import math
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..chains.distributions import Box, Distribution, Patch, overlap, slices
from ..support.atomic import replacing
from ..support.ranks import Ranks
from . import netcdf
from .results import Results

_BLOCK = 1 << 20  # The most values that are passed on at once.


@dataclass(frozen=True)
class Spool:
    """A `folder` of the first rank, with a file of doubles in C order for each row of results."""

    folder: Path

    def file(self, row: int) -> Path:
        """Return the file of a `row`."""
        return self.folder / f"probabilities-{row}.bin"

    def write(
        self, rows: list[int], found: Distribution, shape: tuple[int, ...], ranks: Ranks
    ) -> None:
        """Keep what was `found` on a chain of some `shape`. All of `ranks` make this call."""
        found, nothing = found.among(ranks.slabs), (range(0),) * len(shape)
        with ExitStack() as stack:
            if ranks.rank == 0:
                file = stack.enter_context(
                    stack.enter_context(replacing(self.file(rows[0]))).open("wb")
                )
                file.truncate(8 * math.prod(shape))
            for first, block in _blocks(shape):
                if not all(overlap(block, found.box)):
                    continue
                part = found.part(nothing if ranks.rank else block)
                if ranks.rank == 0:
                    values = part.within(block).spread([len(span) for span in block])
                    file.seek(8 * first)
                    # The true values are not negative, so clipping at 0 can only reduce the error.
                    file.write(np.ascontiguousarray(values.clip(0), "<f8").data)
        for row in () if ranks.rank else rows[1:]:
            with replacing(self.file(row)) as scratch:
                shutil.copyfile(self.file(rows[0]), scratch)

    def parts(self, row: int, shape: tuple[int, ...]) -> Iterator[Patch]:
        """Yield a `row`, block by block."""
        for first, block in _blocks(shape):
            sizes = [len(span) for span in block]
            values = np.fromfile(self.file(row), "<f8", math.prod(sizes), offset=8 * first)
            yield Patch(block, values.reshape(sizes))

    def save(self, results: Results, path: Path) -> None:
        """Write `results` as NetCDF, atomically, with the probabilities from here."""
        import h5netcdf

        shape = len(results.times), *results.shape
        dataset = netcdf.to_dataset(replace(results, kept=np.broadcast_to(0.0, shape)))
        dimensions = dataset["probabilities"].dims
        with replacing(path) as scratch:
            if shutil.disk_usage(scratch).free < netcdf.DISK_MARGIN * dataset.nbytes:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(path))
            dataset.drop_vars("probabilities").to_netcdf(scratch, engine="h5netcdf")
            with h5netcdf.File(scratch, "a") as file:
                for name, size in zip(dimensions, shape, strict=True):
                    if name not in file.dimensions:
                        file.dimensions[name] = size
                variable = file.create_variable("probabilities", dimensions, float)
                for row in range(shape[0]):
                    for part in self.parts(row, results.shape):
                        variable[row, *slices(part.box)] = part.values


def _blocks(shape: tuple[int, ...]) -> Iterator[tuple[int, Box]]:
    """Cut the states into boxes that are runs in C order, and yield each with its first number."""
    axis = next(a for a in range(len(shape)) if math.prod(shape[a + 1 :]) <= _BLOCK)
    rest, first = tuple(map(range, shape[axis + 1 :])), 0
    stride = math.prod(shape[axis + 1 :])
    for leading in itertools.product(*map(range, shape[:axis])):
        for at in range(0, shape[axis], _BLOCK // stride):
            span = range(at, min(at + _BLOCK // stride, shape[axis]))
            yield first, (*(range(k, k + 1) for k in leading), span, *rest)
            first += len(span) * stride
