"""The intervals between a subject's observations, and what is computed for each."""

from typing import Any, NamedTuple

import numpy as np

from ...errors import ModelError
from .panel import Panel
from .rates import Rates


class Intervals(NamedTuple):
    """Interval r leads from the values ``firsts[r]`` at ``starts[r]`` to `lasts` at `stops`.

    If it `is_entry`, its last state was entered just then. The data have it ``counts[r]`` times,
    and one of those ends in the panel's row ``rows[r]``.
    """

    firsts: np.ndarray
    lasts: np.ndarray
    starts: np.ndarray
    stops: np.ndarray
    is_entry: np.ndarray
    counts: np.ndarray
    rows: np.ndarray

    def some(self, which: Any) -> "Intervals":
        """Return the intervals that an index picks."""
        return Intervals(*(column[which] for column in self))


class Terms(NamedTuple):
    """The `probabilities` of some intervals, with a row of `slopes` for each parameter.

    The `errors` are absolute, and so are the `escapes`, which a wider window would reduce. No
    probability below its entry in `floors` can be told from 0.
    """

    probabilities: np.ndarray
    slopes: np.ndarray
    errors: np.ndarray
    escapes: np.ndarray
    floors: np.ndarray

    @staticmethod
    def joined(parts: "list[Terms]") -> "Terms":
        """Return the terms of all the `parts`, one after another."""
        return Terms(*map(np.hstack, zip(*parts, strict=True)))


def intervals_of(panel: Panel, rates: Rates) -> Intervals:
    """Return the distinct intervals, in the order of their first states."""
    rows = panel.later
    firsts, lasts = panel.states[rows - 1], panel.states[rows]
    starts, stops = panel.times[rows - 1], panel.times[rows]
    is_entry = rates.is_exact(lasts) & (firsts != lasts).any(axis=1)
    if len(rates.periods) == 1 and not rates.periods[0].is_timed:
        starts, stops = np.zeros(len(rows)), stops - starts
    elif starts.min() < 0:
        raise ModelError(
            f"{panel.change(rows[starts.argmin()])}, but rates that change begin at time 0; count "
            "the times from then"
        )
    keys = np.column_stack([firsts, lasts, starts, stops])
    _, kept, counts = np.unique(keys, axis=0, return_index=True, return_counts=True)
    distinct = Intervals(firsts, lasts, starts, stops, is_entry, rows, rows).some(kept)
    return distinct._replace(counts=counts)
