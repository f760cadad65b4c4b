"""The eigendecomposition of a birth-death queue.

With every birth and death rate positive, the chain has a stationary distribution π in detailed
balance. For ``D = diag(√π)``, the matrix ``D⁻¹ Qᵀ D`` is then symmetric and tridiagonal, so it is
``U Λ Uᵀ`` and ``p(t) = D U exp(Λt) Uᵀ D⁻¹ p(0)``. D magnifies round-off where π spans many orders
of magnitude. The method estimates by how much, and refuses if that exceeds the tolerance.

References
----------
K.-C. Ma, Boundary value methods for transient solutions of Markovian queueing networks, MPhil
thesis, Chinese University of Hong Kong, 2004, section 2.1.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..backends.interface import EPSILON
from ..chains.distributions import Patch
from ..errors import ConvergenceError, ModelError
from ..support.resources import require_memory
from .independent_axes import IndependentAxes
from .method import Method
from .problem import Problem, Snapshot

_LOWEST_LOG_SCALING = -300  # The square of the scaling must not underflow.
_EIGENVALUE_ERROR = 8 * EPSILON  # Relative to the largest exit rate.


@dataclass(frozen=True)
class Spectral(Method):
    """Scales the generator to a symmetric one. Free networks go queue by queue."""

    name = "spectral"
    smallest_tol = 1e-13

    def advance(self, problem: Problem) -> Iterator[Snapshot]:
        if problem.space.is_backward:
            raise ModelError("method 'spectral' does not solve backwards; use the default method")
        if IndependentAxes.applies(problem):
            yield from IndependentAxes(self).advance(problem)
            return
        from scipy.linalg import eigh_tridiagonal

        size, start = problem.chain.size, problem.start
        up, down = _birth_and_death(problem)
        first = start.distribution.on_host().spread(problem.chain.shape).ravel()
        heights = np.append(0, np.cumsum(np.log(up) - np.log(down))) / 2
        scaling = np.exp(np.maximum(heights - heights.max(), _LOWEST_LOG_SCALING))
        # Round-off in the symmetric problem is magnified by this much on the way back.
        condition = float(np.linalg.norm(first / scaling) * np.linalg.norm(scaling))
        rounding = EPSILON * condition * (8 + 2 * math.sqrt(size))
        _check(problem, rounding, f"its scaling magnifies round-off {condition:.0e} times")
        exits = np.append(up, 0) + np.append(0, down)
        rates, modes = eigh_tridiagonal(-exits, np.sqrt(up) * np.sqrt(down))
        # The last mode is known exactly, and the others are orthogonal to it.
        limit = scaling**2 / (scaling @ scaling)
        rates, modes = np.minimum(rates[:-1], -1e-300), modes[:, :-1]
        loads = ((first - limit) / scaling) @ modes
        shapes = modes * scaling[:, None] * loads
        sizes, slack = abs(shapes).sum(axis=0), _EIGENVALUE_ERROR * exits.max()
        rewards = np.array([reward.ravel() for reward in problem.rewards]).reshape(-1, size)
        problem.counters.ran(self.name)
        for time in problem.times:
            span = time - start.time
            # Each eigenvalue is uncertain by `slack`. The exposure is the derivative, with respect
            # to it, of its mode's exponential, or a bound on that of the mode's mean.
            exposure = np.exp(np.minimum(rates + slack, 0) * span) * span
            if len(rewards):
                exposure = np.minimum(span, -1 / rates)
            error = rounding + slack * (exposure @ np.maximum(sizes, 1 / size))
            _check(problem, error, "the rates are too far apart for its eigenvalues")
            values = (limit + shapes @ np.exp(rates * span)).reshape(problem.chain.shape)
            earned = rewards @ (span * limit + shapes @ (np.expm1(rates * span) / rates))
            patch = Patch.whole(values)
            yield Snapshot(time, patch, start.error + error, start.integrals + earned, False)


def _birth_and_death(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    chain, size = problem.chain, problem.chain.size
    if max(chain.shape) == size:
        require_memory(32 * size**2, f"the eigenvectors of {size:,} states", "use another method")
        origins, destinations, rates = chain.transitions()
        steps = destinations - origins
        up = np.bincount(origins[steps == 1], rates[steps == 1], size - 1)
        down = np.bincount(destinations[steps == -1], rates[steps == -1], size - 1)
        if (abs(steps) == 1).all() and up.all() and down.all():
            return up, down
    raise ModelError(
        f"method 'spectral' cannot solve {chain!r}. It takes one birth-death queue with no batches "
        "and no zero rate, or a free network of them started independently, whose "
        "accumulated rewards each depend on one queue; use the default method"
    )


def _check(problem: Problem, error: float, reason: str) -> None:
    if not error <= problem.budget:
        raise ConvergenceError(
            f"method 'spectral' cannot reach tol={problem.asked:g} here, since {reason}; "
            "use the default method"
        )
