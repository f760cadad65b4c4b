"""Expands p and u in the steps of uniformization, or of its Chebyshev form.

With the momentum m, the steps obey ``x[k + 1] = (1 + m) P x[k] - m x[k - 1]``, and the answer is
``Σ w[k] x[k]``. By the product rule, the matrix of `expansions.py` is then Hankel:

    Cᵢⱼ = (1 + m) w[i + j + 1] / q.

No step is stored. One run forwards adds its steps to the sums of all the combinations. The later
ones weigh so little that they are then packed in single precision, and the runs backwards work in
the planes that this frees.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...backends import Array
from ...errors import ConvergenceError
from ...methods.krylov.basis import ROUNDING
from ...methods.uniformization.mixture import Mixture, mass
from ...methods.uniformization.recurrence import GrowthError, tolerable_growth
from ...operators.factory import load_operator
from ...operators.operator import Operator
from ...operators.space import Space
from ...support.resources import require_memory
from ..vectors import Vector, read, write
from .checkpoints import room_for
from .expansions import Expansion, Pair
from .legs import Leg

# The planes for all the steps and sums, which is under three times what a solve takes. So many are
# left for a run backwards.
_PLANES, _FEWEST_LEFT = 16, 7
_TAIL_SHARE = 0.01  # Of the tolerance. The steps may grow by about a third of its inverse.
_BLOCK = 64  # Steps between two looks at their growth.
_NEGLIGIBLE = 1e-50  # A step may drop smaller values.
# The rank of C is sought with so many random vectors, and then with twice as many in turn.
_FIRST_RANK, _MOST_RANK, _SMALLEST_SHARE = 32, 512, 1e-3


class _Run(NamedTuple):
    """The steps of an `operator` from ``start / size``, with some ellipse `height` and `rate`."""

    operator: Operator
    start: Vector
    size: float
    height: float
    rate: float
    most_growth: float

    def add_up(self, weights: np.ndarray, pair: Array, sums: Array) -> list[float]:
        """Set `sums` to some combinations, and return their norms. The steps go in `pair`."""
        operator, backend, size = self.operator, self.operator.backend, self.size
        momentum, growth = (1 - self.height) / (1 + self.height), 1.0
        factors = (1 + momentum) * operator.scale / self.rate, momentum, _NEGLIGIBLE * size
        write(self.start, operator, pair[:1])
        backend.clear(pair[1:])
        backend.clear(sums)
        for first in range(0, weights.shape[1], _BLOCK):
            block = weights[:, first : first + _BLOCK] / size
            backend.recurrence(operator.matvec, pair, sums, block, *factors)
            if momentum:
                masses = size * mass(first + block.shape[1] - np.arange(2), self.height)
                before, growth = growth, max(float((operator.norms(pair) / masses).max()), growth)
                if not growth <= self.most_growth:
                    raise GrowthError(np.log(growth / before) / block.shape[1])
        return operator.norms(sums).tolist()


class Steps:
    """Expands on a `leg` with `p` at its start."""

    def __init__(self, leg: Leg, p: Vector) -> None:
        chain, self.leg, self.p = leg.stretch.chain, leg, p
        backend, planes = leg.problem.backend(chain.size), room_for(chain.size, _PLANES)
        what, needed = f"a gradient on {chain.size:,} states", 8 * planes * chain.size
        require_memory(needed, what, "use smaller capacities", backend.free_memory())
        self.forward, self.backward = (load_operator(chain, backend, space) for space in Space)
        self.rate = max(self.forward.max_exit_rate, 1 / leg.length)
        self.planes = self.forward.vectors(planes)
        leg.problem.counters.used(backend)

    def expand(self, height: float, values: Vector, size: float, is_source: bool) -> Expansion:
        """Return the expansion, whose pairs raise `GrowthError` if the `height` is too low."""
        jumps, tol = self.rate * self.leg.length, self.leg.problem.tol
        mixture = Mixture(jumps, height, _TAIL_SHARE * tol)
        count = mixture.stop + mixture.stop % 2
        end = mixture.integrals(0, count) / jumps if is_source else mixture.weights(0, count)
        momentum, masses = (1 - height) / (1 + height), mass(np.arange(count), height)
        sizes, vectors = _eigenpairs(
            (1 + momentum) / jumps * end[1:], masses, _SMALLEST_SHARE * tol
        )
        signs, sizes, vectors = np.sign(sizes)[:, None], abs(sizes), vectors / masses
        most = min(tolerable_growth(jumps * Space.VALUES.drift, height, tol), 1 / (3 * _TAIL_SHARE))
        forward = _Run(self.forward, self.p, 1.0, height, self.rate, most)
        backward = _Run(self.backward, values, size, height, self.rate, most)
        exact, room = int(sum(ROUNDING * sizes > tol)), len(self.planes) - _FEWEST_LEFT

        def pairs(terms: range) -> Iterator[Pair]:
            doubles = min(max(exact - terms.start, 0), len(terms), room)
            terms = terms[: min(2 * room - doubles, len(self.planes) - 2)]
            weights = np.vstack([vectors[terms], *[end] * (not terms.start)])
            return self._pairs(forward, backward, (signs * vectors)[terms], weights, doubles)

        return Expansion(sizes, pairs, tol)

    def _pairs(
        self, forward: _Run, backward: _Run, left: np.ndarray, right: np.ndarray, doubles: int
    ) -> Iterator[Pair]:
        """Yield a pair for each row of `right`. The first `doubles` stay in double precision."""
        planes, backend = self.planes, self.forward.backend
        sums = planes[-len(left) :]
        masses = forward.add_up(left, planes[:2], sums)
        singles = planes[doubles:].view(np.float32).reshape(-1, planes.shape[1])
        kept = [planes[k : k + 1] for k in range(doubles)]
        kept += [singles[k : k + 1] for k in range(len(left) - doubles)]
        for number, plane in enumerate(kept):
            backend.copy(plane, sums[number : number + 1])
        free = planes[(len(left) + doubles + 1) // 2 :]
        for first in range(0, len(right), len(free) - 2):
            weights = right[first : first + len(free) - 2]
            heights = backward.add_up(weights, free[:2], free[2:][: len(weights)])
            for number, height in enumerate(heights, first):
                plane = free[2 + number - first]
                if number == len(left):
                    yield Pair(None, read(self.backward, plane), height)
                else:
                    backend.copy(free[:1], kept[number])
                    gain = masses[number] * height
                    yield Pair(read(self.forward, free[0]), read(self.backward, plane), gain)


def _eigenpairs(
    weights: np.ndarray, scales: np.ndarray, least: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return a Hankel matrix's eigenvalues down to the size `least`, and its vectors in rows.

    Its entries are ``scales[i] * weights[i + j] * scales[j]``.
    """

    def times(columns: np.ndarray) -> np.ndarray:
        length = 2 * len(scales)
        spectra = np.fft.rfft(columns * scales[:, None], length, axis=0).conj()
        found = np.fft.irfft(np.fft.rfft(weights, length)[:, None] * spectra, length, axis=0)
        return scales[:, None] * found[: len(scales)]

    rng, rank = np.random.default_rng(0), _FIRST_RANK
    while rank <= _MOST_RANK:
        basis = np.linalg.qr(times(rng.standard_normal((len(scales), min(rank, len(scales))))))[0]
        values, vectors = np.linalg.eigh(basis.T @ times(basis))
        order = np.argsort(-abs(values))
        if rank >= len(scales) or abs(values[order[-4]]) <= max(least, 1e-15 * abs(values).max()):
            return values[order], (basis @ vectors[:, order]).T
        rank *= 2
    raise ConvergenceError("the steps have no short expansion")
