"""Carries many distributions, each over its own span of time, under small rates that depend on t.

The equations are those of `exponential`. Every span is scaled to the length 1, so that SciPy's
DOP853 takes them all at once. The spans are first cut wherever a rate has a jump, a kink or a bump.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...expressions import TIME, number, substituted
from ...methods.varying.pieces import pieces_of
from ...methods.varying.signals import Signal
from .rates import InfeasibleError, Origins, Period, Rates, StiffError

# A hazard such as Weibull's is singular at time 0. From there the time runs as this power of the
# scaled one, which makes the integrand smooth enough, and rates are read no earlier than this.
_POWER, _EARLIEST = 6, 1e-100
_SINGULAR_SHARE = 1 / 8  # Of the earliest stop, up to which no cuts are looked for.
_MOST_STEPS = 3000  # An explicit step is no longer than a few of the shortest sojourns.


def mesh_of(
    rates: Rates, period: Period, cases: Origins, values: np.ndarray, ends: np.ndarray
) -> np.ndarray:
    """Return rows of the cuts that cover some `ends`, and of the times that are safe to read."""
    ends = np.unique(ends.clip(period.start, period.stop))
    meanings = dict(zip(rates.parameters, map(number, values), strict=True))

    def fault(rule: int, value: float, time: float, state: Any) -> InfeasibleError:
        return rates.fault(rates.rules[rule], values, value, f" at t={time:.10g}", state)

    # A derivative may depend on the time although its rate, at these values, does not.
    signals = [
        Signal(filled, rates.columns(cases[k]), formula is formulas[0], partial(fault, k))
        for k, formulas in period.formulas.items()
        for formula in formulas
        if len(cases[k]) and TIME in (filled := substituted(formula, meanings)).names
    ]
    first = ends[0] or _SINGULAR_SHARE * ends[1:2].sum()
    mesh = [(0.0, 0.0, 0.0), (first, _EARLIEST, first)]
    if not signals or len(ends) < 2:
        return np.array([mesh[0], (ends[-1], _EARLIEST, ends[-1])]).T
    for piece in pieces_of(signals, first, ends[-1])[0]:
        mesh += [(stop, *piece.inside) for stop in piece.panels.tolist() or [piece.stop]]
    return np.array(mesh).T


def integrated(
    rates: Callable[[np.ndarray], np.ndarray],
    origins: np.ndarray,
    incidence: sp.csr_array,
    x: np.ndarray,
    spans: np.ndarray,
    mesh: np.ndarray,
    rtol: float,
    least: float,
) -> float:
    """Carry the columns of `x` over their `spans`, and estimate their relative error.

    Jumps have `rates` at some times. The estimate holds for probabilities down to the `least`.
    """
    from scipy.integrate import DOP853

    def change(panel: np.ndarray, s: float, y: np.ndarray) -> np.ndarray:
        low, high, *safe = panel
        power = np.where(low == 0, _POWER, 1)
        now = rates((low + (high - low) * s**power).clip(*safe))
        leaving = y.reshape(*x.shape[:2], -1)[:, origins]
        flows = now[0] * leaving
        flows[1:] += now[1:] * leaving[0]
        speed = (high - low) * power * s ** (power - 1)
        return (speed * np.array([incidence @ layer for layer in flows])).ravel()

    steps = 0
    for some, panel in _panels(spans, mesh):
        low, high = panel[:2]
        # A derivative passes through 0, so its error is held against the size of its source.
        sizes = abs(rates((low + high) / 2) * (high - low)).max(axis=(1, 2), initial=least)
        atol = rtol * np.repeat([least, *sizes[1:]], x.shape[1] * len(some))
        solver = DOP853(
            partial(change, panel), 0, x[:, :, some].ravel(), 1, rtol=rtol, atol=atol, first_step=1
        )
        for _ in range(_MOST_STEPS if sizes[0] < _MOST_STEPS else 0):
            steps += 1
            if solver.step() or solver.status != "running":
                break
        if solver.status != "finished":
            raise StiffError(
                f"rates that depend on t are too fast to follow from t={low.min():.6g}; use slower "
                "ones, or a schedule"
            )
        x[:, :, some] = solver.y.reshape(*x.shape[:2], -1)
    return rtol * steps


def _panels(spans: np.ndarray, mesh: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the spans that have a further panel, with its ends and its safe times."""
    cuts = mesh[0]
    firsts, lasts = cuts.searchsorted(spans[0], "right"), cuts.searchsorted(spans[1])
    for offset in range((lasts - firsts).max() + 1):
        some = np.flatnonzero(firsts + offset <= lasts)
        own = firsts[some] + offset
        yield some, np.vstack([spans[:, some].clip(cuts[own - 1], cuts[own]), mesh[1:, own]])
