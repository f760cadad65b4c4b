"""Prepares arrays and programs for the CPU kernels."""

import math

import numpy as np
from numpy.typing import DTypeLike

from ..program import FIRST, GRANULE, KIND, LAST, START, STOP, Kind, Program
from .stencils import Entries

_CACHE_LINE = 64
_SHORTEST_PLAIN = 32


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Allocate zeros that begin on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


def load(program: Program, dtype: DTypeLike) -> tuple[np.ndarray, Entries]:
    """Return the ops, each with the span where its tables are constant, and the entries."""
    ops, tables = program.ops, aligned_zeros(program.tables.shape, dtype)
    tables[:] = program.tables
    # Number the runs of constant granules, and look up the one at the middle of each op.
    granules = tables.reshape(-1, GRANULE)
    even = (granules == granules[:, :1]).all(axis=1)
    continues = even[1:] & even[:-1] & (granules[1:, 0] == granules[:-1, 0])
    run_starts = np.flatnonzero(np.concatenate([[True], ~continues, [True]]))
    run = np.concatenate([[0], np.cumsum(~continues)])
    counts = np.where(ops[:, KIND] <= Kind.RELAX, ops[:, LAST] - ops[:, FIRST], 0)
    begins = np.cumsum(counts) - counts
    entry = np.arange(counts.sum()) + np.repeat(ops[:, FIRST] - begins, counts)
    table = program.table[entry]
    middle = (table + np.repeat((ops[:, START] + ops[:, STOP]) // 2, counts)) // GRANULE
    plain = np.full((len(ops), 2), -1)
    filled = np.flatnonzero(counts)
    if len(filled):
        starts = np.maximum.reduceat(GRANULE * run_starts[run[middle]] - table, begins[filled])
        stops = np.minimum.reduceat(GRANULE * run_starts[run[middle] + 1] - table, begins[filled])
        plain[filled, 0] = np.maximum(starts, ops[filled, START])
        plain[filled, 1] = np.minimum(stops, ops[filled, STOP])
    # The pieces of a cut line share their entries, and may see different constants.
    value = np.zeros(len(program.weight), dtype)
    value[entry] = granules[middle, 0]
    disagrees = np.repeat(np.arange(len(ops)), counts)[value[entry] != granules[middle, 0]]
    plain[disagrees] = plain[plain[:, 1] - plain[:, 0] < _SHORTEST_PLAIN] = -1
    weight = program.weight.astype(dtype)
    entries = Entries(program.source, program.table, weight, weight * value, tables)
    return np.hstack([ops, plain]), entries
