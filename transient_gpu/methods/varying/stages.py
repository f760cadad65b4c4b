"""Solvers of a step's stage system.

For the increments Z and the tableau's `derivative` D, that is::

    Σⱼ Dᵢⱼ Zⱼ / h - Q(tᵢ)ᵀ Zᵢ = Rᵢ

A thin chain's system is banded, and is factorised whole. On any other chain Q is frozen, and
diagonalising D then leaves a complex shifted system for each pair of stages, as in the simplified
Newton iteration of RADAU5 [1]_. That solves the stage system only roughly, so the caller iterates.

References
----------
.. [1] SciPy, ``scipy.integrate.Radau``, which follows Hairer and Wanner.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import scipy

from ...backends import Array
from ...chains import Chain
from ...linalg.auto_solver import AutoSolver
from ...linalg.solver import StoppingCriterion
from ..problem import Counters
from .generator import VaryingGenerator
from .tableau import Tableau, tableau

# More stages take longer steps. But a band's factors cost their cube, and the shifted systems'
# `StoppingCriterion` has room for 8 sums.
_BANDED_STAGES, _FROZEN_STAGES = 10, 8
# A chain is thin if its states times the square of its bandwidth are within the first number, or if
# its bandwidth is within the second and its states within the third.
_THIN_WORK, _THIN_BAND, _THIN_STATES = 60_000, 3, 100_000
_SHIFTED_TOL = 0.1  # Beside the size of a correction. Freezing Q makes an error as large.
# A frozen Q serves further steps until the solves that it has added would have paid for another.
# That costs the first number of solves, and as much more as a solve on the second number of states.
_SET_UP_SOLVES, _SET_UP_STATES = 2, 60_000
# A step with fewer jumps would have shifts that overflow. Its frozen Q is scaled up to this many,
# which is just as negligible.
_FEWEST_JUMPS = 1e-30
# A coefficient that adds up to less over a step, as in the tail of a pulse, is frozen as 0. The
# rates might otherwise be subnormal, and so have no reciprocal to scale them by.
_VANISHING = 1e-200
_MOST_DRIFT = 0.5  # Of a frozen coefficient. One far too large would hide errors from the estimate.


class StageSolver(ABC):
    """Solves the stage systems of one `generator`."""

    scheme: Tableau
    #: Whether one solve leaves only round-off.
    is_exact: bool

    @abstractmethod
    def prepare(self, step: float, coefficients: Sequence[np.ndarray]) -> None:
        """Set the length of the `step`, and the `coefficients` at its nodes."""

    @abstractmethod
    def solve(self, out: Array, residual: Array, size: float) -> bool:
        """Write Z, whose norm is expected to be about `size`, and say whether that succeeded.

        The `residual` may be overwritten.
        """

    def renew(self) -> bool:
        """Discard what was kept from earlier steps, and say whether there was any."""
        return False


def thin_order(chain: Chain) -> tuple[np.ndarray, int] | None:
    """Return each state's place in an order with a narrow band, and its width, if there is one."""

    def is_thin(band: float) -> bool:
        return band <= _THIN_BAND or chain.size * band**2 <= _THIN_WORK

    # A broad lattice is ruled out without assembling it.
    if chain.size > _THIN_STATES or not is_thin(chain.size / max(chain.shape)):
        return None
    places, band = _narrowest_order(chain.jump_matrix())
    return (places, band) if is_thin(band) else None


def _narrowest_order(jumps: scipy.sparse.csr_array) -> tuple[np.ndarray, int]:
    """Return each state's place, in its own order or Cuthill and McKee's, and the bandwidth."""
    (origins, destinations), orders = jumps.nonzero(), [np.arange(jumps.shape[0])]
    if abs(origins - destinations).max(initial=0) > 1:
        orders.append(scipy.sparse.csgraph.reverse_cuthill_mckee(jumps).argsort())
    bands = [int(abs(order[origins] - order[destinations]).max(initial=1)) for order in orders]
    return orders[np.argmin(bands)], min(bands)


class Banded(StageSolver):
    """LAPACK's banded LU on the host. A state's stages are neighbours, at its place in `places`."""

    is_exact = True

    def __init__(self, generator: VaryingGenerator, places: np.ndarray, band: int) -> None:
        self.scheme, self.backend = tableau(_BANDED_STAGES), generator.backend
        self.slots, self.band = generator.frame.slots[places.argsort()], band
        #: Each term's rows of Q by diagonals, and the places that have coefficients of their own.
        self.terms = []
        for term in generator.chain.terms:
            origins, destinations, rates = term.chain.transitions()
            rows = np.zeros((len(places), 2 * band + 1))
            np.add.at(rows, (places[origins], band + places[destinations] - places[origins]), rates)
            rows[:, band] -= rows.sum(axis=1)
            self.terms.append((rows, slice(None) if term.rows is None else places[term.rows]))
        stages, self.width = _BANDED_STAGES, _BANDED_STAGES * band
        # LAPACK stores by columns, with a third of each left free for the fill from pivoting.
        self.derivative = np.zeros((stages, 3 * self.width + 1))
        # Backwards, the system is solved transposed. That must change Qᵀ to Q, but not D.
        self.transposed = generator.space.is_backward
        derivative = self.scheme.derivative.T if self.transposed else self.scheme.derivative
        row, column = np.indices((stages, stages))
        self.derivative[column, 2 * self.width + row - column] = derivative
        self.matrix = np.empty((len(places), *self.derivative.shape))

    def prepare(self, step: float, coefficients: Sequence[np.ndarray]) -> None:
        self.matrix[...] = self.derivative / step
        jumps = self.matrix[:, :, self.width :: self.scheme.stages]
        for (rows, own), coefficient in zip(self.terms, coefficients, strict=True):
            jumps[own] -= coefficient.T[:, :, None] * rows[own, None, :]
        columns = self.matrix.reshape(-1, self.matrix.shape[2]).T
        self.factors, self.pivots, _ = scipy.linalg.lapack.dgbtrf(
            columns, self.width, self.width, overwrite_ab=True
        )

    def solve(self, out: Array, residual: Array, size: float) -> bool:
        planes = self.backend.download(residual)
        rhs, widths = planes.T[self.slots].ravel(), (self.width, self.width)
        solution, _ = scipy.linalg.lapack.dgbtrs(
            self.factors, *widths, rhs, self.pivots, self.transposed
        )
        planes.T[self.slots] = solution.reshape(len(self.slots), -1)
        self.backend.upload(out, planes)
        return True


class Frozen(StageSolver):
    """The shifted systems of one Q for all the stages, by the engine's default solver."""

    is_exact = False

    def __init__(self, generator: VaryingGenerator, counters: Counters) -> None:
        self.scheme, self.generator, self.counters = tableau(_FROZEN_STAGES), generator, counters
        self.rhs = generator.frame.vectors(_FROZEN_STAGES)
        self.frozen: list[np.ndarray] = []
        self.step = 0.0
        #: The solves of the latest step, the fewest of any step on this Q, and the total of more.
        self.solves, self.fewest, self.wasted = 0, math.inf, 0.0
        self.set_up = _SET_UP_SOLVES + _SET_UP_STATES / generator.chain.size

    def prepare(self, step: float, coefficients: Sequence[np.ndarray]) -> None:
        # In the middle of its range, no coefficient is off by as much as its frozen value.
        middles = [(c.min(axis=0) + c.max(axis=0)) / 2 for c in coefficients]
        middles = [middle * (middle * step > _VANISHING) for middle in middles]
        self.fewest = min(self.fewest, self.solves) if self.frozen else math.inf
        self.wasted += max(self.solves - self.fewest, 0)
        pairs = zip(middles, self.frozen, strict=False)
        has_drifted = any((abs(new - old) > _MOST_DRIFT * old).any() for new, old in pairs)
        self.is_stale = bool(self.frozen) and not has_drifted and self.wasted < self.set_up
        if not self.is_stale:
            vars(self).pop("solver", None)  # Free its memory first.
            operator = self.generator.load(self.generator.chain.combined(middles))
            self.solver = AutoSolver().prepare(operator)(len(self.rhs))
            self.own_scale = operator.scale
            self.frozen, self.fewest, self.wasted = middles, math.inf, 0.0
        if not (self.is_stale and math.isclose(step, self.step)):
            self.scale = max(self.own_scale, _FEWEST_JUMPS / step)
            self.step, self.shifts = step, self.scheme.diagonalised[0] / (step * self.scale)
        self.solves = 0

    def renew(self) -> bool:
        self.frozen = []
        return self.is_stale

    def solve(self, out: Array, residual: Array, size: float) -> bool:
        (_, inward, outward), backend = self.scheme.diagonalised, self.generator.backend
        # The solvers presume solutions of about the size 1 / shift.
        unit = size * abs(self.shifts).min()
        backend.lincomb(self.rhs, inward / (unit * self.scale), residual)
        criterion = StoppingCriterion(outward * (unit / size), _SHIFTED_TOL)
        info = self.solver.solve(residual, self.shifts, self.rhs, criterion)
        self.solves += 1
        self.counters.solved(len(self.shifts), info.iterations)
        backend.lincomb(out, outward * unit, residual)
        return info.converged or info.rounded
