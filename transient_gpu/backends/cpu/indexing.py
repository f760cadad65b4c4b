"""Moves the entries of halos between vectors and messages, with the planes side by side."""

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
