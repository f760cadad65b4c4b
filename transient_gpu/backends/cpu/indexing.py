"""Moves entries by index: between layouts, and between halos and messages."""

import numpy as np

from ...support.jit import jit


@jit
def gather(values: np.ndarray, vectors: np.ndarray, index: np.ndarray) -> None:
    """Do as `Backend.gather` does."""
    for plane in range(len(vectors)):
        for k in range(len(index)):
            values[np.uint64(k * len(vectors) + plane)] = vectors[plane, np.uint64(index[k])]


@jit
def scatter(vectors: np.ndarray, index: np.ndarray, values: np.ndarray) -> None:
    """Undo `gather`."""
    for plane in range(len(vectors)):
        for k in range(len(index)):
            vectors[plane, np.uint64(index[k])] = values[np.uint64(k * len(vectors) + plane)]


@jit
def clear(vectors: np.ndarray, index: np.ndarray) -> None:
    """Write zeros at `index` in each of `vectors`."""
    for plane in range(len(vectors)):
        for k in range(len(index)):
            vectors[plane, np.uint64(index[k])] = 0


@jit
def regrid(
    out: np.ndarray,
    out_rows: np.ndarray,
    out_columns: np.ndarray,
    vector: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
) -> None:
    """Do as `Backend.regrid` does."""
    for i in range(len(rows)):
        for j in range(len(columns)):
            out[np.uint64(out_rows[i] + out_columns[j])] = vector[np.uint64(rows[i] + columns[j])]
