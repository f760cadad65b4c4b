"""Expands p and u in a shift-and-invert Krylov basis each.

With A and B the two small generators, the matrix of `expansions.py` is the upper right corner of
the exponential of ``[[A, e₁e₁ᵀ], [0, Bᵀ]]``. One shift serves the whole leg. A basis is poor at
early times, but its errors there cancel in the integral, as they do in the mean of p over the leg,
which the error estimate is asked to cover.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy

from ...errors import ConvergenceError
from ...methods.backward.constant import scaled_start
from ...methods.integrator import ScaledProblem
from ...methods.krylov import Krylov
from ...methods.krylov.arnoldi import Arnoldi
from ...methods.krylov.pade import exponential
from ...methods.krylov.projection import Projection
from ...methods.problem import Problem
from ...methods.resident import Resident
from ...operators.factory import load_operator
from ...support.resources import require_memory
from ..vectors import Vector, read
from .expansions import Expansion, Pair
from .legs import Leg

# Padé steps resolve each mode whose exponent is above minus this. They are taken by squaring.
_DIED_OUT, _MOST_STEPS = 40, 1e6


class Bases:
    """Expands on a `leg` with `p` at its start, by a Krylov `method`."""

    def __init__(self, leg: Leg, p: Vector, method: Krylov) -> None:
        self.leg, self.method = leg, method
        self.arnoldi, self.projection, self.error = self._basis(leg.starting(p, 0.0))

    def _basis(self, problem: Problem) -> tuple[Arnoldi, Projection, float]:
        chain, length = self.leg.stretch.chain, self.leg.length
        backend, needed = problem.backend(chain.size), 8 * chain.size * self.method.fewest_vectors()
        what = f"a gradient on {chain.size:,} states"
        require_memory(needed, what, "use smaller capacities", backend.free_memory())
        operator = load_operator(chain, backend, problem.space)
        problem.counters.used(backend)
        start = Resident.of(problem.start.distribution, operator).vector
        # To have an integral makes the error estimate cover the mean too.
        first = problem.start._replace(integrals=np.zeros(1))
        problem = problem.but(chain=chain, start=first, times=np.array([length]))
        times, none = problem.times * operator.scale, operator.vectors(0)
        scaled = ScaledProblem(operator, start, times, problem.tol, none, problem, lambda *_: None)
        return self.method.basis(scaled)

    def expand(self, values: Vector, size: float, is_source: bool) -> Expansion:
        """Return the expansion."""
        problem = self.leg.problem
        arnoldi, projection, error = self._basis(
            scaled_start(problem.but(tol=problem.tol * size), values, size)
        )
        time = float(arnoldi.scaled.times[0])
        with np.errstate(all="ignore"):
            coarse, corner = (
                _corner(self.projection, projection, time, is_source, k) for k in (1, 2)
            )
        if not (rounding := float(abs(corner - coarse).sum())) <= problem.tol:
            raise ConvergenceError("the small exponential is lost in round-off")
        left, sizes, right = np.linalg.svd(corner, full_matrices=False)
        end = projection.coefficients(time, is_source)

        def pairs(terms: range) -> Iterator[Pair]:
            masses, values = (
                _combined(self.arnoldi, left.T[terms]),
                _combined(arnoldi, right[terms]),
            )
            for (p, mass), (u, height) in zip(masses, values, strict=True):
                yield Pair(p, u, mass * height)
            if not terms.start:
                yield Pair(None, *next(_combined(arnoldi, end[None])))

        return Expansion(sizes, pairs, max(error, self.error) + rounding / 2)


def _corner(
    forward: Projection, backward: Projection, time: float, is_source: bool, fineness: int
) -> np.ndarray:
    """Return C, with time in units of the leg. A source has one more state, which integrates."""
    first, second = forward.hessenberg, backward.hessenberg.T
    mass = scipy.linalg.block_diag(first, np.eye(1), second)
    shifts = np.repeat([forward.shift, 0, backward.shift], [len(first), 1, len(second)])
    flow, middle = time * shifts[:, None] * (mass - np.eye(len(mass))), len(first)
    flow[middle, middle + 1] = 1
    flow[:middle, middle + (not is_source)] = first[:, 0]
    ritz = time * np.concatenate([forward.rates, backward.rates])
    steps = min(abs(ritz[abs(ritz.real) < _DIED_OUT]).max(initial=_DIED_OUT / 2), _MOST_STEPS)
    return exponential(mass, flow, fineness * math.ceil(steps))[:middle, middle + 1 :]


def _combined(arnoldi: Arnoldi, weights: np.ndarray) -> Iterator[tuple[Vector, float]]:
    operator = arnoldi.scaled.operator
    spare = arnoldi.basis.spare(arnoldi.size)  # One pass over the basis fills them all.
    for first in range(0, len(weights), len(spare)):
        rows = weights[first : first + len(spare)]
        arnoldi.basis.lincomb(spare[: len(rows)], arnoldi.weights(rows))
        for number, norm in enumerate(operator.norms(spare[: len(rows)]).tolist()):
            yield read(operator, spare[number]), norm
