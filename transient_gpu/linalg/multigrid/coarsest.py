"""The banded factors that solve the coarsest level exactly."""

import numpy as np

from ...jit import jit


@jit
def factorise(bands: np.ndarray, excess: np.ndarray) -> None:
    """Turn the `bands` of G into the factors of shift I - G that `Cycle.tune` takes.

    `excess` starts as the shift of each state. Each pivot is rebuilt from its column's sum, as
    Grassmann, Taksar and Heyman do, so that a shift far below the rates is not rounded away.
    """
    size, width = len(bands), bands.shape[1] // 2
    for k in range(size):
        reach, pivot = min(width, size - 1 - k), excess[k]
        for step in range(1, reach + 1):
            pivot += bands[k + step, width - step]
        bands[k, width] = 1 / pivot
        upper = bands[k, width + 1 : width + 1 + reach]
        for j in range(reach):
            upper[j] *= bands[k, width]
            excess[k + 1 + j] += excess[k] * upper[j]
        for step in range(1, reach + 1):
            flow, row = bands[k + step, width - step], bands[k + step, width - step + 1 :]
            for j in range(reach if flow != 0 else 0):
                row[j] += flow * upper[j]
