"""Joins the queue that a customer finds to what then becomes of that customer."""

from typing import Any

import numpy as np

from ...output.solution import Solution
from ...support import checks
from .arrivals import Arrivals, Outcomes
from .line import Line
from .places import from_places
from .solves import Solves
from .tagged import Follower


def outcomes(
    line: Line,
    seen: Arrivals,
    solution: Solution,
    within: float,
    to_the_end: bool,
    solves: Solves,
    tol: float,
) -> Outcomes:
    """Follow the arrivals `to_the_end`, or only for as long as `within`, in the cheapest way."""
    last = len(line.starts) - 1 if to_the_end else line.periods_after(seen.times.max(), within)
    periods = range(line.periods_at(seen.times.min()), last + 1)
    if line.wait_depends_on(periods):
        return Follower(line, periods, solves, tol).outcomes(seen, solution, within, to_the_end)
    return from_places(line, seen, within, to_the_end, solves, tol)


def checked_within(within: Any) -> float:
    """Return the longest wait that counts as service in time."""
    is_endless = isinstance(within, float | np.floating) and within == np.inf
    return np.inf if is_endless else checks.nonnegative("within", within)
