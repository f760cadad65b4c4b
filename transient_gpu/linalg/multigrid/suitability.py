"""Tells whether halving a lattice's axes gives coarse levels that hold the chain's slow modes.

Jumps s at mean rates r spread the mass with the diffusion tensor ``D = Σ r s sᵀ``. Halving copes
with axes of any speeds, so D is scaled to a unit diagonal. A small eigenvalue that is left then
belongs to a slow direction across the axes, such as the total of two queues that pass the same
customers to and fro. Sweeps do not damp a mode that is rough along it, and no halving keeps one.
The test is our own, and its thresholds are empirical.
"""

import math

import numpy as np

from ...chains import Chain
from ...chains.factors import Factor
from ..elimination import once_per_chain

# Each level halves only a few axes, so on more than these, aggregates need far fewer levels.
_MOST_AXES = 5
# A tandem of d equal queues has the eigenvalue 1 - cos(π / (d + 1)), which is 0.13 for five.
_LEAST_DIFFUSION = 0.12
_MOST_LISTED = 1 << 14  # A longer axis is judged by so many states at its start.


def suits_halving(chain: Chain) -> bool:
    """Whether `Multigrid` is likely to be the fastest solver on `chain`."""
    if not chain.is_lazy or sum(size > 1 for size in chain.shape) > _MOST_AXES:
        return False
    if all(len(event.factors) < 2 for event in chain.events):
        return True
    return _least_diffusion(chain) >= _LEAST_DIFFUSION


@once_per_chain
def _least_diffusion(chain: Chain) -> float:
    tensor = _diffusion(chain)
    moving = np.flatnonzero(tensor.diagonal())
    scale = np.sqrt(tensor.diagonal()[moving])
    scaled = tensor[np.ix_(moving, moving)] / scale / scale[:, None]
    return float(np.linalg.eigvalsh(scaled).min(initial=1))


def _diffusion(chain: Chain) -> np.ndarray:
    """Return D, with the rates averaged over the states."""
    tensor = np.zeros((len(chain.shape),) * 2)
    for event in chain.events:
        # For each factor: its mean weight, and the mean and the mean square of its step.
        moments = np.array([_moments(factor) for factor in event.factors.values()]).reshape(-1, 3)
        weights, means, squares = moments.T
        part = np.outer(means, means)
        np.fill_diagonal(part, squares)
        axes = list(event.factors)
        tensor[np.ix_(axes, axes)] += event.rate * math.prod(weights) * part
    return tensor


def _moments(factor: Factor) -> tuple[float, float, float]:
    states = min(factor.size, _MOST_LISTED)
    origins, destinations, values = factor.jumps(range(states))
    if not (total := values.sum()):
        return 0, 0, 0
    steps = (destinations - origins).astype(float)
    return total / states, values @ steps / total, values @ steps**2 / total
