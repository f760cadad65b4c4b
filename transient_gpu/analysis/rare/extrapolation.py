"""Richardson's extrapolation to a step of zero, on the logarithm of each probability.

Extrapolating the vectors would subtract them. Only the answer is extrapolated here, from whole runs
with ever shorter steps. The logarithm is the smoother function: for an event that takes k jumps,
m steps of backward Euler are off by a factor of about exp(k² / 2m).
"""

import logging
from collections.abc import Callable

import numpy as np

from ...backends.interface import EPSILON
from ...errors import ConvergenceError
from .accuracy import Means

log = logging.getLogger(__name__)
# Bulirsch's numbers of steps. A fit to the last few magnifies their errors by at most the factor.
_PARTS = sorted(base * 2**k for base in (2, 3) for k in range(13))
_MOST_FITTED, _MAGNIFIED = 7, 100
# The latest change in the fit counts as at least this share of the one before, in case it is small
# by luck. The error is that times the second number, which covers a term of first order that
# stiffness may add to the series. It must be within the last share of the tolerance.
_LUCK, _SAFETY, _SHARE = 0.1, 4, 0.6


def extrapolated(run: Callable[[int], Means], power: int, rtol: float, most: int) -> Means:
    """Return the limit of ``run(parts)``, whose error is a series in ``parts ** -power``.

    Each value is within `rtol`, unless its other errors rule that out, or else `most` parts are
    too few.
    """
    logs, fits = list[np.ndarray](), list[np.ndarray]()
    for count, parts in enumerate((m for m in _PARTS if m <= most), 1):
        found = run(parts)
        logs.append(np.log(np.maximum(found.values, np.finfo(float).tiny)))
        fits.append(_at_zero(np.array(_PARTS[:count], float) ** -power, np.array(logs)))
        if count < 4:
            continue
        change = np.maximum(abs(fits[-1] - fits[-2]), _LUCK * abs(fits[-2] - fits[-3]))
        log.info("%d steps: the extrapolation has changed by %.1e", parts, change.max())
        change += EPSILON * abs(fits[-1])  # A large logarithm holds fewer digits of its number.
        absolute = _MAGNIFIED * found.absolute
        # What the floor or an edge blurs cannot converge, and the caller must move those first.
        blurred = absolute + found.escapes.sum(axis=1) >= rtol * found.values
        settled = (_SAFETY * change <= _SHARE * rtol) & (found.values > 0)
        if (settled | blurred).all():
            values = np.where(settled, np.exp(fits[-1].clip(max=0)), found.values)
            relative = np.where(settled, _SAFETY * change, 1) + found.relative
            return Means(values, relative, absolute, found.escapes, False)
    raise ConvergenceError(
        f"shorter steps did not settle on a probability to a relative error of {rtol:g}; loosen it"
    )


def _at_zero(steps: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Evaluate at 0 the polynomial through the last few rows of `values`, as Neville does."""
    steps, values = steps[-_MOST_FITTED:, None], values[-_MOST_FITTED:]
    for gap in range(1, len(steps)):
        values = values[1:] + (values[1:] - values[:-1]) / (steps[:-gap] / steps[gap:] - 1)
    return values[0]
