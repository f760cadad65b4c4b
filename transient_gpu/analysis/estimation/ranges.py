"""How far each parameter may move in one round of the search, judged by what it does to the rates.

No parameter is taken to be a rate, a probability or a coefficient. Its range is where no rate is
negative, and a step is short if no rate changes by more than a modest factor.
"""

from collections.abc import Iterator

import numpy as np

from ...expressions import Expression
from .likelihood import Likelihood

#: In one round a rate may lose this share of itself, or gain so many times itself.
FALL, _RISE = 0.9, 9
_SAMPLED_TIMES = 16  # In each period, for rates that depend on t.
_SLOW = 1e-6  # A share of the pace that keeps the logarithm of a rate of 0 finite.


def _pace(likelihood: Likelihood) -> float:
    """Return a rate at which the changes in the data would be typical."""
    own = likelihood.intervals
    changes = own.counts @ abs(own.lasts - own.firsts).sum(axis=1)
    return max(changes, 1) / (own.counts @ (own.stops - own.starts))


def _sampled(
    likelihood: Likelihood, values: np.ndarray
) -> Iterator[tuple[list[Expression], np.ndarray]]:
    """Yield the formulas of each rule in each period, and their values in its cases."""
    rates, own = likelihood.rates, likelihood.intervals
    for period in rates.periods:
        start, stop = np.clip([period.start, period.stop], own.starts.min(), own.stops.max())
        count = _SAMPLED_TIMES if period.is_timed else 1
        times = start + (stop - start) * (np.arange(count) + 0.5) / count
        for k, formulas in period.formulas.items() if stop > start else ():
            if len(cases := likelihood.cases[k]):
                found = rates.of_rule(period, k, cases, values, times)
                yield formulas, found.reshape(len(found), -1)


def room(likelihood: Likelihood, values: np.ndarray) -> np.ndarray:
    """Return how far each parameter may fall, above how far it may rise."""
    limits, pace = np.full((2, len(values)), np.inf), _pace(likelihood)
    for formulas, found in _sampled(likelihood, values):
        for j in np.flatnonzero(found[1:].any(axis=1)):
            rate, slope = (layer[found[1 + j] != 0] for layer in (found[0], found[1 + j]))
            if likelihood.rates.parameters[j] in formulas[1 + j].names:
                # The rate is not linear in this parameter, so its slope says little far away.
                own = [FALL * (rate.mean() or _SLOW * pace) / abs(slope).mean()] * 2
            else:
                rise, ends = (_RISE * rate.mean() + pace) / abs(slope).mean(), rate / abs(slope)
                own = [(FALL * ends[sign * slope > 0]).min(initial=rise) for sign in (1, -1)]
            limits[:, j] = np.minimum(limits[:, j], own)
    return np.where(np.isfinite(limits), limits, np.maximum(abs(values), 1))


def neutral(likelihood: Likelihood, values: np.ndarray) -> np.ndarray:
    """Return values at which each rule is about as fast as the changes in the data."""
    from scipy.optimize import least_squares

    pace = _pace(likelihood)

    def logs(values: np.ndarray) -> np.ndarray:
        """Return the logarithm of each rule's mean rate over the pace, beside its derivatives."""
        rows = [[0.0] * (1 + len(values))]  # The data may meet no rule at all.
        for _, found in _sampled(likelihood, values):
            rate, *slopes = found.mean(axis=1) / pace
            rate = rate + _SLOW if found[0].min() >= 0 and np.isfinite(found).all() else np.nan
            rows.append([np.log(rate), *np.divide(slopes, rate)])
        return np.array(rows)

    # A step to values that are not valid gives NaN, which SciPy answers with a shorter one.
    with np.errstate(all="ignore"):
        return least_squares(
            lambda v: logs(v)[:, 0], values, lambda v: logs(v)[:, 1:], x_scale="jac"
        ).x
