"""The log-likelihood of panel data, given each subject's first row.

It is the sum over the intervals between a subject's rows of log P(x at s → y at t). If the time of
entry into y is observed exactly, the term is the density::

    Σ_k P(x at s → k at t) q(k → y, t)

Every entry into an exact state is in the data, so P counts only the paths that have none.

References
----------
Kalbfleisch and Lawless (1985), The analysis of panel data under a Markov assumption, JASA 80.
Jackson (2011), Multi-state models for panel data: the msm package for R, J. Stat. Software 38(8).
"""

import logging
from typing import Any, NamedTuple

import numpy as np

from ...errors import ModelError
from ...expressions import ZERO
from ...support import checks
from .adjoint import Adjoint
from .integration import mesh_of
from .intervals import Intervals, Terms, intervals_of
from .panel import Panel
from .rates import Rates, StiffError
from .windows import MOST_LISTED, Window, groups_of, volume

log = logging.getLogger(__name__)
_GROWTH = 1.6  # Of margins through which too much escapes.
_MOST_CASES = 256  # States in which one rule's rate is watched.


class Point(NamedTuple):
    """The log-likelihood `total` at some `values`, with its `gradient` and its `error`.

    `scatter` is the sum over the intervals of the outer products of their own gradients. The rows
    `lost` have probabilities too small to work with, so that they make `total` too large.
    The `terms` are by part, and together are those of the panel's `rows`.
    """

    values: np.ndarray
    total: float
    gradient: np.ndarray
    scatter: np.ndarray
    error: float
    lost: np.ndarray
    terms: list[Terms]
    rows: np.ndarray


class Likelihood:
    """The likelihood of a `panel` under some `rates`. Impossible rows are refused at once.

    Intervals go to a `Window` if one can hold them, and otherwise to the engine, with `options`.

    Attributes
    ----------
    cases : list of ndarray
        For each rule, states that show the range of its rate.
    """

    def __init__(self, rates: Rates, panel: Panel, tol: float, options: dict[str, Any]) -> None:
        self.rates, self.panel, self.tol, self.options = rates, panel, tol, options
        self.intervals = intervals = intervals_of(panel, rates)
        changes = intervals.lasts - intervals.firsts
        self._refuse(intervals, ((changes > 0) > rates.rises).any(axis=1))
        self._refuse(intervals, ((changes < 0) > rates.falls).any(axis=1))
        self._use(self._parts(intervals, 1))
        self._warn_of_returns()

    def __call__(self, values: np.ndarray, is_start: bool = False) -> Point:
        """Return the likelihood at some `values` of the parameters."""
        ends = np.append(self.intervals.starts, self.intervals.stops)
        timed = [period for period in self.rates.periods if period.is_timed]
        meshes = {p.start: mesh_of(self.rates, p, self.cases, values, ends) for p in timed}
        parts = []
        for k, part in enumerate(self.parts):
            try:
                parts.append(part.terms(values, meshes))
            except StiffError:
                # Stiffness that only the search has brought is not worth the engine's time.
                if not is_start:
                    raise
                self.parts[k] = Adjoint(self.rates, part.intervals, self.options)
                parts.append(self.parts[k].terms(values, meshes))
        terms, counts = Terms.joined(parts), self.intervals.counts
        is_kept = terms.probabilities > terms.floors
        probabilities = np.maximum(terms.probabilities, terms.floors)
        scores = is_kept * terms.slopes / probabilities
        total, error = (
            counts @ np.log(probabilities),
            counts @ (is_kept * (terms.errors + terms.escapes) / probabilities),
        )
        scatter, lost = counts * scores @ scores.T, self.intervals.rows[~is_kept]
        return Point(
            values, total, scores @ counts, scatter, error, lost, parts, self.intervals.rows
        )

    def widen(self, point: Point) -> bool:
        """Widen the windows from which too much escapes at a `point`, and say if there were any."""
        before, parts = self.parts, []
        for part, terms in zip(before, point.terms, strict=True):
            is_leaky = (terms.escapes > self.tol / 2 * terms.probabilities + terms.floors).any()
            parts += self._parts(part.intervals, _GROWTH * part.width) if is_leaky else [part]
        if parts != before:
            self._use(parts)
        return parts != before

    def _parts(self, intervals: Intervals, width: float) -> list[Window | Adjoint]:
        """Share out some `intervals`, to windows that are wide enough for each to have a path."""
        parts: list[Window | Adjoint] = []
        for group in groups_of(self.rates, intervals, width):
            if self.options["method"] != "auto" or volume(self.rates, group, width) > MOST_LISTED:
                parts.append(Adjoint(self.rates, group, self.options))
                continue
            has_path, has_exit = (window := Window(self.rates, group, width, self.tol)).paths()
            if has_path.all():
                parts.append(window)
                continue
            is_widest = volume(self.rates, group, _GROWTH * width) > MOST_LISTED
            self._refuse(group, ~has_path & (is_widest | ~has_exit))
            parts += self._parts(group, _GROWTH * width)
        return parts

    def _use(self, parts: list[Window | Adjoint]) -> None:
        self.parts, self.cases = parts, []
        self.intervals = Intervals(
            *map(np.concatenate, zip(*(p.intervals for p in parts), strict=True))
        )
        for k in range(len(self.rates.rules)):
            states = np.concatenate([part.cases[k] for part in parts])
            formulas = [p.formulas[k][0] for p in self.rates.periods if k in p.formulas]
            used = [any(name in rate.names for rate in formulas) for name in self.rates.names]
            kinds = np.unique(states * used, axis=0, return_index=True)[1]
            spread = np.linspace(0, len(kinds) - 1, min(len(kinds), _MOST_CASES)).astype(int)
            self.cases.append(states[kinds[spread]])
        sizes = [part.size for part in parts if isinstance(part, Window)]
        log.info("%d distinct intervals; windows of %s states", len(self.intervals.rows), sizes)

    def _refuse(self, intervals: Intervals, is_impossible: np.ndarray) -> None:
        if is_impossible.any():
            reason = "no transitions lead that way"
            if self.rates.exact != ZERO:
                reason += " without entering an exact state, which needs a row of its own"
            raise self.impossible(intervals.rows[is_impossible], reason)

    def impossible(self, rows: np.ndarray, reason: str) -> ModelError:
        """Return the error for the first of some `rows`."""
        return ModelError(
            f"{self.panel.change(rows.min())}, which is impossible under the model: {reason}; "
            "correct the data or the model" + ", here and in other rows" * (len(rows) > 1)
        )

    def _warn_of_returns(self) -> None:
        """Warn if a subject that is seen twice in an exact state could have come back to it."""
        for window in [part for part in self.parts if isinstance(part, Window)]:
            own = window.intervals
            is_repeat = self.rates.is_exact(own.lasts) & ~own.is_entry
            if is_repeat.any() and len(rows := own.rows[is_repeat & window.paths(True)[0]]):
                checks.warn(
                    f"{self.panel.change(rows.min())}. That is taken to mean that it stayed; if it "
                    "left and came back, add a row for the state between"
                )
                return
