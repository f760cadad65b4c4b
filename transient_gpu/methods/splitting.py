"""Decides whether the states of one subinterval are split over MPI ranks.

What is not split is done by every rank alike, on whole vectors. That suits small boxes, and is the
last resort of a method or a solver that needs the whole matrix.
"""

from enum import IntEnum

from ..chains import Chain
from ..linalg.multigrid.suitability import suits_halving
from ..linalg.solver import LinearSolver
from ..support import checks
from ..support.ranks import ALONE, Ranks
from ..support.resources import available_memory
from .problem import Problem

#: On fewer states, the exchanges and the set-up that every rank repeats outweigh what is shared.
WORTH_SPLITTING = 100_000
#: The memory that the hungriest solver takes on whole vectors, if it is to work at its best.
BYTES_PER_STATE = 600


class Fit(IntEnum):
    """How well a method works on a chain whose states are split."""

    NOT_AT_ALL, POORLY, WELL = range(3)


def explicit_fit(chain: Chain) -> Fit:
    """Return the fit of a method that needs only products."""
    # Split by rows, a recurrence is neither fused nor spared the states that hold no mass.
    return Fit.WELL if chain.is_lazy else Fit.POORLY


def implicit_fit(chain: Chain, solver: LinearSolver | None) -> Fit:
    """Return the fit of a method that solves shifted systems, by default with the best `solver`."""
    if not chain.is_lazy or (solver and not solver.runs_on_slabs):
        return Fit.NOT_AT_ALL
    # On any other lattice, one process would keep to the likely states, or use aggregates.
    return Fit.WELL if solver or (suits_halving(chain) and not chain.acyclic) else Fit.POORLY


def holders(problem: Problem, chain: Chain, fit: Fit) -> Ranks:
    """Return the ranks to split `chain` over, for a method with the given `fit`."""
    if not (fit and problem.splits(chain)):
        return ALONE
    is_needed = problem.insists or BYTES_PER_STATE * chain.size > available_memory()
    return problem.ranks.slabs if fit is Fit.WELL or is_needed else ALONE


def warn_if_insisted(problem: Problem, chain: Chain, what: str) -> None:
    """Say that `what` goes against the user's wish for the states to be split."""
    if problem.insists:
        checks.warn(
            f"{what} cannot be split, and the methods that can were no match for this chain; "
            f"each rank holds all {chain.size:,} states for it"
        )
