"""Picks the solver of shifted systems that suits an operator, and others to fall back on.

A lattice that suits it starts with multigrid on its axes. Any other chain starts with sparse LU if
it is small or thin, and otherwise with multigrid on aggregates. The fallbacks are the rest of
these, the lattice's multigrid under GMRES, and PyAMG's multigrid unless factorising is cheap.
"""

import logging
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..backends import Array
from ..chains import Chain
from ..errors import ModelError
from ..operators.operator import Operator
from ..support.resources import available_memory, lack_of_memory
from .amg import PyAMG
from .direct import Direct
from .elimination import AFFORDABLE, guessed_work, plan_of, takes_more_than
from .gmres import under_gmres
from .multigrid.aggregation import Aggregation
from .multigrid.geometric import Multigrid
from .multigrid.suitability import suits_halving
from .probe import probed_refinement
from .solver import LinearSolver, ShiftedSolver, SolveInfo, SolverFactory, StoppingCriterion

log = logging.getLogger(__name__)
# Factorising beats aggregation up to so many multiplications, and so many more for each transition.
# It beats PyAMG up to the second pair.
_QUICK_FACTORS, _CHEAP_FACTORS = (5e7, 1000), (3e9, 10_000)
# The guess of that work is far too high on many short axes. With up to so many transitions, it
# takes only milliseconds to count instead.
_QUICK_TO_ORDER = 50_000
# Factors with fewer entries than this fit anywhere. Larger ones must leave as much memory again as
# their 20 bytes for each entry.
_SMALL_FILL, _BYTES_PER_FILL = 1e6, 40
# The GMRES steps between restarts, each of which keeps a vector, and the iterations that one
# fallback gets before the next is tried.
_RESTART, _FALLBACK_ITERATIONS = 60, 400
# A cycle on a lattice is about three times cheaper than one on aggregates, which needs about 25.
_LATTICE_ITERATIONS = 80
# The eigenvalues of G lie in the left half-plane. If a shift's real part is below this share of its
# modulus, the system may be nearly singular, so a failure is not blamed on the solver.
_LEFTMOST_SHIFT = -0.05
_CHEAP_TO_RETRY = 5000  # With fewer states, the fallbacks are tried whatever the shifts.


def factors_look_quick(chain: Chain) -> bool:
    """Guess whether sparse LU beats multigrid on aggregates, without taking the time to order."""
    return guessed_work(chain)[0] <= _QUICK_FACTORS[0] + _QUICK_FACTORS[1] * chain.nnz


def factors_are_quick(chain: Chain) -> bool:
    """Whether sparse LU is likely to beat multigrid on aggregates."""
    most = _QUICK_FACTORS[0] + _QUICK_FACTORS[1] * chain.nnz
    worth_ordering = chain.nnz <= _QUICK_TO_ORDER or factors_look_quick(chain)
    return worth_ordering and _factors_within(chain, most)


def factors_are_cheap(chain: Chain) -> bool:
    """Whether sparse LU is likely to beat PyAMG."""
    return _factors_within(chain, _CHEAP_FACTORS[0] + _CHEAP_FACTORS[1] * chain.nnz)


def _factors_within(chain: Chain, operations: float) -> bool:
    if takes_more_than(chain, operations):
        return False
    fill = plan_of(chain).fill
    return fill < _SMALL_FILL or _BYTES_PER_FILL * fill < available_memory()


def _likely_multigrid(chain: Chain) -> LinearSolver:
    return Multigrid() if suits_halving(chain) else Aggregation()


class AutoSolver(LinearSolver):
    """The default: the solver that is likely to be fastest, then sturdier ones if it fails.

    A caller that has its own use for an elimination may ask for one that never `factorises`.
    """

    def __init__(self, factorises: bool = True) -> None:
        self.factorises = factorises

    @property
    def runs_on_slabs(self) -> bool:
        return True

    def vectors_per_plane(self) -> float:
        return Multigrid().vectors_per_plane()

    def workspace(self, operator: Operator) -> float:
        return _likely_multigrid(operator.chain).workspace(operator)

    def matrix_bytes(self, chain: Chain) -> float:
        return _likely_multigrid(chain).matrix_bytes(chain)

    def prepare(self, operator: Operator) -> SolverFactory:
        fallbacks = _Fallbacks(operator, self.factorises)
        return lambda planes: _Escalating(fallbacks, planes)

    def __repr__(self) -> str:
        return "the default solver"


class _Fallbacks:
    """The solvers to try in turn. Each is set up only once those before it have failed."""

    def __init__(self, operator: Operator, factorises: bool) -> None:
        self.operator = operator
        self.factories = self._factories(operator, factorises)
        self.advance("solving shifted systems by %s")

    def advance(self, message: str) -> None:
        """Make the next solver the current one, or raise `StopIteration`."""
        name, self.current = next(self.factories)
        log.info(message, name)

    @staticmethod
    def _factories(operator: Operator, factorises: bool) -> Iterator[tuple[str, SolverFactory]]:
        chain, lattice, is_split = operator.chain, None, operator.ranks.size > 1
        # Where mass only passes through, coarse levels do poorly and elimination does well.
        if is_split or (
            suits_halving(chain) and not (factorises and chain.acyclic and factors_are_quick(chain))
        ):
            lattice = Multigrid(max_iterations=_LATTICE_ITERATIONS).refinement_options(operator)
            yield "multigrid", probed_refinement(operator, lattice)
        if quick := factorises and not is_split and factors_are_quick(chain):
            yield "sparse LU", Direct().prepare(operator)
        if not is_split:
            yield "multigrid on aggregates", Aggregation().prepare(operator)
        if chain.is_lazy:
            lattice = lattice or Multigrid().refinement_options(operator)
            settings = Multigrid(max_iterations=_FALLBACK_ITERATIONS)
            accelerated = under_gmres(operator, lattice.preconditioner, settings, _RESTART)
            yield "multigrid under GMRES", accelerated
        if is_split:  # The others assemble the matrix.
            return
        if not ((factorises or chain.is_lazy) and factors_are_cheap(chain)):
            for coarsening in ("classical", "air"):
                solver = PyAMG(coarsening, max_iterations=_FALLBACK_ITERATIONS)
                yield f"algebraic multigrid ({coarsening})", solver.prepare(operator)
        if factorises and not quick and not takes_more_than(chain, AFFORDABLE):
            yield "sparse LU", Direct().prepare(operator)


class _Escalating(ShiftedSolver):
    """Solves a batch again with the next fallback, whenever the current solver fails on it."""

    def __init__(self, fallbacks: _Fallbacks, planes: int) -> None:
        self.fallbacks, self.planes, self.solver = fallbacks, planes, fallbacks.current(planes)

    def solve(
        self,
        x: Array,
        shifts: np.ndarray,
        rhs: Array,
        criterion: StoppingCriterion | None,
        guessed: bool = False,
    ) -> SolveInfo:
        info = self._attempt(x, shifts, rhs, criterion, guessed)
        well_posed = (shifts.real > _LEFTMOST_SHIFT * abs(shifts)).all()
        may_retry = well_posed or self.fallbacks.operator.size < _CHEAP_TO_RETRY
        if criterion and criterion.ranks:
            may_retry = all(criterion.ranks.gather("sound", may_retry))
        while may_retry and not (info.converged or info.rounded):
            try:
                self.fallbacks.advance("that solver did not converge; falling back on %s")
                self.solver = self.fallbacks.current(self.planes)
            except (StopIteration, lack_of_memory()):
                return info._replace(error=math.inf)
            info = self._attempt(x, shifts, rhs, criterion, False)
        return info

    def _attempt(self, x: Array, *arguments: Any) -> SolveInfo:
        """Count a lack of memory as a failure, since the next solver may need less."""
        try:
            return self.solver.solve(x, *arguments)
        except lack_of_memory() as error:
            log.info("%s", error)
            self.fallbacks.operator.backend.clear(x)
            return SolveInfo(0, math.inf, False)


def checked_solver(solver: Any) -> None:
    """Refuse anything but a linear solver or None."""
    if solver is not None and not isinstance(solver, LinearSolver):
        raise ModelError(f"solver is {solver!r}; give an object such as Multigrid() or Direct()")
