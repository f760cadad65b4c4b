"""Poisson weights, accurate to the last digit however large the mean."""

import math
from typing import NamedTuple

import numpy as np


class Poisson(NamedTuple):
    """The probabilities of counts `first` and up, scaled to sum to 1, and the mass `left_out`."""

    first: int
    weights: np.ndarray
    left_out: float

    @property
    def stop(self) -> int:
        """One past the last count."""
        return self.first + len(self.weights)

    def survival(self) -> np.ndarray:
        """Return the probability of exceeding each count from 0 to the last."""
        beyond = np.append(np.cumsum(self.weights[:0:-1])[::-1], 0)
        return np.concatenate([np.ones(self.first), beyond])


def poisson(mean: float, tail: float) -> Poisson:
    """Leave out a mass of at most `tail`.

    The weights are ratios to the mode, as in Fox and Glynn (1988). Taking logarithms, as
    `scipy.stats` does, would lose digits in proportion to the mean.
    """
    mode, reach = int(mean), int(12 * math.sqrt(mean)) + 50  # Beyond lies less than 1e-30.
    below = np.cumprod(np.arange(mode, max(mode - reach, 0), -1) / mean)[::-1]
    above = np.cumprod(mean / np.arange(mode + 1, mode + reach))
    weights = np.concatenate([below, [1.0], above])
    weights /= weights.sum()
    low = int(np.searchsorted(np.cumsum(weights), tail / 2))
    high = len(weights) - int(np.searchsorted(np.cumsum(weights[::-1]), tail / 2))
    high = max(high, len(below) + 2)  # An integral over a tiny time needs the first jump.
    left_out = float(weights[:low].sum() + weights[high:].sum())
    return Poisson(mode - len(below) + low, weights[low:high] / (1 - left_out), left_out)
