"""Finds equal values by hashing.

A hierarchy's set-up does this hundreds of times on small arrays, where sorting would take longer
than all its arithmetic.
"""

import numpy as np

from .jit import jit


def scramble(values: np.ndarray, salt: np.ndarray) -> np.ndarray:
    """Hash 64-bit values, so that sums of hashes tell collections apart."""
    pairs = np.empty((len(values), 2), np.int64)
    pairs[:, 0], pairs[:, 1] = values.view(np.int64), salt
    return _row_hashes(pairs.view(np.uint32))


def distinct(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each distinct 64-bit key first occurs, and which of those each key equals."""
    first, which = np.empty((2, len(keys)), np.int64)
    seen = np.zeros(2 << len(keys).bit_length(), np.int64)
    return first[: _number(keys.view(np.uint64), seen, first, which)], which


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Do as `distinct` does for the rows of a matrix."""
    return distinct(_row_hashes(np.ascontiguousarray(rows).view(np.uint32)))


def shared_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return fewer rows, and which of them each of `rows` is, even if two hashes collide."""
    first, which = distinct_rows(rows)
    kept = rows[first]
    return (kept, which) if np.array_equal(kept[which], rows) else (rows, np.arange(len(rows)))


@jit
def _mixed(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@jit
def _row_hashes(words: np.ndarray) -> np.ndarray:
    hashes = np.empty(len(words), np.uint64)
    for row in range(len(words)):
        total = np.uint64(0)
        for column in range(words.shape[1]):
            total += _mixed(np.uint64((column + 1) << 32) | np.uint64(words[row, column]))
        hashes[row] = _mixed(total)
    return hashes


@jit
def _number(keys: np.ndarray, seen: np.ndarray, first: np.ndarray, which: np.ndarray) -> int:
    """Count the distinct keys. `seen` is an open-addressed table of their numbers, plus 1."""
    count, mask = 0, len(seen) - 1
    for k in range(len(keys)):
        slot = np.int64(_mixed(keys[k])) & mask
        while seen[slot] and keys[first[seen[slot] - 1]] != keys[k]:
            slot = (slot + 1) & mask
        if not seen[slot]:
            first[count] = k
            count += 1
            seen[slot] = count
        which[k] = seen[slot] - 1
    return count
