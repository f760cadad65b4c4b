"""Prepares arrays and programs for the CPU kernels."""

import math

import numpy as np
from numpy.typing import DTypeLike

from ..program import FIRST, GRANULE, KIND, LAST, SPLIT, START, STOP, Kind, Program
from .stencils import Entries

_CACHE_LINE = 64
_OVERRUN = 256  # Bytes that a pack may read, and then discard, past the end of an array.


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Allocate zeros that begin on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE + _OVERRUN, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


def aligned_copy(values: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """Copy `values` to memory such as `aligned_zeros` gives."""
    array = aligned_zeros(values.shape, dtype)
    array[...] = values
    return array


def load(program: Program, dtype: DTypeLike) -> tuple[np.ndarray, Entries]:
    """Return the ops, each with the span where its tables are constant, and the entries."""
    ops, tables = program.ops, aligned_copy(program.tables, dtype)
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
    plain[disagrees] = -1
    moves = np.flatnonzero(ops[:, KIND] == Kind.MOVE)
    firsts, which = np.unique(ops[moves, SPLIT], return_inverse=True)
    plain[moves, 1] = np.array([_patterned(program.index[first:]) for first in firsts])[which]
    weight = program.weight.astype(dtype)
    entries = Entries(program.source, program.table, weight, weight * value, tables)
    return np.hstack([ops, plain]), entries


def _patterned(index: np.ndarray) -> int:
    """Count the leading positions whose granules take every other slot, or zip two runs."""
    granules = index[: len(index) // GRANULE * GRANULE].reshape(-1, GRANULE)
    lane = np.arange(GRANULE)
    halved = (granules == granules[:, :1] + 2 * lane).all(axis=1)
    zipped = (granules == granules[:, lane % 2] + lane // 2).all(axis=1)
    plain = np.where(granules[:, 1] == granules[:, 0] + 2, halved, zipped)
    return GRANULE * int(np.argmin(np.append(plain & (granules >= 0).all(axis=1), False)))
