"""The dense inverse on the coarsest level."""

import numpy as np

from ...jit import jit


@jit
def shifted_inverse(rates: np.ndarray, shift: complex) -> np.ndarray:
    """Invert shift I - G, where ``rates[j, i]`` is the rate from state i to j.

    Each pivot is rebuilt from its column's sum, as Grassmann, Taksar and Heyman do, so that a
    shift far below the rates is not rounded away.
    """
    size = len(rates)
    excess = np.full(size, shift)
    flows = rates.astype(excess.dtype)
    inverse = np.zeros_like(flows)
    for k in range(size):
        inverse[k, k] = 1
        pivot = excess[k]
        for i in range(k + 1, size):
            pivot += flows[i, k]
        scale = 1 / pivot
        for j in range(k + 1):
            inverse[k, j] *= scale
        for j in range(k + 1, size):
            flows[k, j] *= scale
            excess[j] += excess[k] * flows[k, j]
        for i in range(k + 1, size):
            if flows[i, k] != 0:
                _add(flows[i, k + 1 :], flows[i, k], flows[k, k + 1 :])
                _add(inverse[i, : k + 1], flows[i, k], inverse[k, : k + 1])
    for k in range(size - 1, -1, -1):
        for j in range(k + 1, size):
            if flows[k, j] != 0:
                _add(inverse[k], flows[k, j], inverse[j])
    return inverse


@jit
def _add(target: np.ndarray, weight: complex, values: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] += weight * values[i]
