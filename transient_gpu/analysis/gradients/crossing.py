"""Chooses how to integrate over a leg. Quadrature takes whatever no expansion can."""

import logging
import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ...errors import ConvergenceError
from ...methods.brief import Brief
from ...methods.costs import costs_of
from ...methods.krylov import Krylov
from ...methods.problem import Problem
from ...methods.truncation.bounds import truncate
from ...methods.uniformization.chebyshev import MOST_ELLIPSE_HEIGHT, Chebyshev, first_ellipse_height
from ...methods.uniformization.powers import Uniformization
from ...methods.uniformization.recurrence import GrowthError, rounding
from ...operators.space import Space
from ..vectors import Vector
from .bases import Bases
from .expansions import by_expansion
from .legs import Leg
from .pairing import Pairing
from .quadrature import Crossing, by_quadrature
from .steps import Steps

log = logging.getLogger(__name__)
#: On at most so many states, the distributions of quadrature cost less than an expansion's set-up.
SMALL = 5000
_QUADRATURE = 5  # Where one basis will not do, the bases for all the nodes cost so many times more.
# The rank of an expansion in steps grows with the ellipse height times the root of the jumps. Up to
# this value of that product, one run forwards serves.
_USUAL_WIDTH = 8
_OVERCORRECTION = 1.5  # As in Chebyshev's recurrence.
# The derivative by a fast rate lies in tiny differences of u. So Krylov first tries a tolerance
# that is so many times smaller, down to a limit, which costs it only a few more solves.
_TIGHTER, _TIGHTEST = 30, 1e-11
_ROOM_TO_GROW = 4  # The tolerance must exceed the round-off of the steps by this factor.


def crossed(leg: Leg, p: Vector, u: Vector, pairing: Pairing, heaviest: np.ndarray) -> Crossing:
    """Cross a `leg` with `p` at its start and `u` at its stop."""
    if not leg.stretch.piece and p.size > SMALL:
        try:
            if found := _expanded(leg, p, u, pairing):
                return found
        except ConvergenceError as error:
            log.info("gradient: falling back to quadrature: %s", error)
    return by_quadrature(leg, p, u, pairing, heaviest)


def _expanded(leg: Leg, p: Vector, u: Vector, pairing: Pairing) -> Crossing | None:
    method = leg.method.inner if isinstance(leg.method, Brief) else leg.method
    problem = leg.starting(p, 0.0).but(times=np.array([leg.length]))
    # The steps must be stable from every start, which may take a taller ellipse than p alone needs.
    chain, whole = problem.chain, truncate(problem.but(space=Space.VALUES), leg.length)
    height = first_ellipse_height(whole.jumps, whole.advection_ratio) if method.chooses else 1.0
    while method.chooses or isinstance(method, Uniformization):
        height = height if height <= MOST_ELLIPSE_HEIGHT else 1.0
        if _ROOM_TO_GROW * rounding(whole.jumps * Space.VALUES.drift, height) > problem.tol:
            break
        if method.chooses and not _prefers_steps(problem, height):
            break
        try:
            found = by_expansion(leg, partial(Steps(leg, p).expand, height), u, pairing)
        except GrowthError as growth:
            height = max(height + _OVERCORRECTION * growth.rate, 2 * height)
            log.info("gradient: the steps grow; the ellipse needs a height of %.2g", height)
        else:
            problem.counters.ran((Chebyshev if height < 1 else Uniformization).name)
            return found
    # One long span could damp an oscillation unseen.
    if chain.non_oscillatory and (method.chooses or isinstance(method, Krylov)):
        return _by_bases(leg, method if isinstance(method, Krylov) else Krylov(), p, u, pairing)
    return None


def _prefers_steps(problem: Problem, height: float) -> bool:
    """Whether steps at this `height` are cheaper than bases."""
    chain, truncation = problem.chain, truncate(problem, float(problem.times[0]), problem.tol)
    table = costs_of(problem.backend(chain.size))
    cost = table.recurrence(truncation, 1, 1, height)
    cost *= max(height * math.sqrt(truncation.jumps) / _USUAL_WIDTH, 1)
    cost /= 1 if chain.non_oscillatory else _QUADRATURE
    return cost <= table.least_krylov(chain) or cost <= table.krylov(truncation, 0, 0)


def _by_bases(leg: Leg, method: Krylov, p: Vector, u: Vector, pairing: Pairing) -> Crossing:
    def attempt(tol: float) -> Crossing:
        own = replace(leg, problem=leg.problem.but(tol=tol))
        found = by_expansion(own, Bases(own, p, method).expand, u, pairing)
        leg.problem.counters.ran(Krylov.name)
        return found

    if (tighter := max(leg.problem.tol / _TIGHTER, _TIGHTEST)) < leg.problem.tol:
        with suppress(ConvergenceError):
            return attempt(tighter)
    return attempt(leg.problem.tol)
