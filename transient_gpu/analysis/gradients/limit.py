"""The time by which a gradient has reached its long-run limit.

Once p and u have each settled within some span, the integrand of the adjoint method vanishes
wherever it is further than that from both ends. A horizon of twice the span then gives the limit.
"""

import math

import numpy as np

from ...chains.fluxes import Fluxes
from ...chains.formulas import at_time
from ...errors import ConvergenceError
from ...methods.method import Method
from ...methods.problem import Problem
from ...methods.resident import on_host
from ...models.laws import NoDerivativeError
from ..vectors import largest
from .adjoint import Part
from .legs import Leg, max_exit_rate, on_box

_FIRST_JUMPS, _RATIO, _MOST_JUMPS = 64, 4, 1e30
SETTLED = 4  #: Both count as settled within so many tolerances.
_FOR_EVER = 1e60


def settling_span(
    method: Method,
    problem: Problem,
    part: Part,
    p: np.ndarray,
    opening: np.ndarray,
    accumulate: bool,
) -> float:
    """Return the span in which the last `part` settles from `p`.

    `opening` says which of the choices would give a rate that is 0 another value.
    """
    stretch, whole = part.stretch, tuple(map(range, p.shape))
    leg = Leg(type(stretch)(0.0, math.inf, stretch.chain, [], None), method, problem)
    u = on_box(at_time(part.period.reward, _FOR_EVER), whole).astype(float)

    def reached(span: float) -> tuple[np.ndarray, np.ndarray]:
        spans = np.array([span])
        masses = on_host(next(leg.forward(p, 0.0, spans))[0])
        return masses, on_host(next(leg.backward(u, 0.0, spans))[0])

    (limit, level), near = reached(math.inf), SETTLED * problem.tol
    slopes = part.period.slopes
    if accumulate and np.vdot(limit, abs(u)) > 0:
        raise NoDerivativeError(
            "the reward is earned for ever, so its integral up to inf has no derivative",
            "ask for a finite time, or leave accumulate out for the long-run rate",
        )
    opened = Fluxes(slopes.fluxes, p.shape).between(limit, u, _FOR_EVER)[:, 1] > 0
    differs = largest(level) > 0 if accumulate else np.ptp(level) > near * largest(u)
    if differs and (opening @ slopes.flux_choices @ opened):
        raise NoDerivativeError(
            "a rate of 0 keeps the chain in one of its closed classes, so the limit at t=inf may "
            "jump when that rate is raised",
            "ask for a finite time, or leave its parameter out",
        )
    rate = max_exit_rate(stretch.chain) or 1.0
    span = _FIRST_JUMPS / rate
    while span * rate < _MOST_JUMPS:
        masses, values = reached(span)
        if abs(masses - limit).sum() <= near and largest(values - level) <= near * largest(u):
            return span
        span *= _RATIO
    raise ConvergenceError(
        "the chain settles too slowly for a gradient at inf; ask for a finite time"
    )
