"""The terms of intervals that need too many states to list, from one `gradient` each.

The chain stays lazy, and runs on either back end. The engine's errors are absolute, so a very small
probability has few correct digits here.
"""

from typing import Any

import numpy as np

from ...chains.schedule import Schedule
from ...errors import ConvergenceError, ModelError
from ...expressions import TIME, Expression, apply, named, number, substituted
from ...models.model import Model
from ...models.rules import Rule
from ...models.transitions import Transition
from ..gradients.gradient import gradient
from .intervals import Intervals, Terms
from .rates import Period, Rates

# The engine gets the first of these absolute tolerances that the chain's stiffness allows.
_TOLERANCES = 1e-13, 1e-12, 1e-11, 1e-10, 1e-9, 1e-8


class _Interval(Model):
    """One interval's model, whose names have been checked."""

    reserved = frozenset()


class Adjoint:
    """Some `intervals`, which the engine solves with these `options`.

    Attributes
    ----------
    cases : list of ndarray
        For each rule, the observed states that it may leave.
    """

    width = 0.0  # It has no margins.

    def __init__(self, rates: Rates, intervals: Intervals, options: dict[str, Any]) -> None:
        self.rates, self.intervals, self.options = rates, intervals, options
        self.tolerances = list(_TOLERANCES)
        enabled = [self._enabled(rule) for rule in rates.rules]
        states = np.vstack([intervals.firsts, intervals.lasts])
        self.cases = [states[rates.holds(condition, states)] for condition in enabled]
        exact = intervals.firsts[rates.is_exact(intervals.firsts)]
        if any(rates.holds(condition, exact).any() for condition in enabled):
            raise ModelError(
                "a subject can leave a state in which exact holds, which cannot be fitted on a "
                "chain this large or by a chosen method; make those states absorbing"
            )

    def _enabled(self, rule: Rule) -> Expression:
        """Return the condition that a `rule` may apply, and keeps within the bounds."""
        bounds = list(self.rates.bounds.values())
        pairs = [(number(bounds[k][0]), new) for k, new in rule.updates.items()]
        pairs += [(new, number(bounds[k][1])) for k, new in rule.updates.items()]
        return apply("and", rule.rate, *(apply("<=", *pair) for pair in pairs))

    def terms(self, values: np.ndarray, meshes: Any) -> Terms:
        """Return the terms for these `values`."""
        each = map(self.intervals.some, range(len(self.intervals.rows)))
        table = np.transpose([self._term(one, values) for one in each])
        errors, floors = table[0], np.full(table.shape[1], self.tolerances[0])
        return Terms(table[1], table[2:], errors, np.zeros_like(errors), floors)

    def _term(self, one: Intervals, values: np.ndarray) -> list[float]:
        """Return the error of `one` interval's term, that term, and its slopes."""
        periods = [p for p in self.rates.periods if p.start < one.stops and p.stop > one.starts]
        models = [(max(p.start - one.starts, 0), self._model(one, p, values)) for p in periods]
        chain, names = Schedule(models) if len(models) > 1 else models[0][1], self.rates.parameters
        while True:
            try:
                options = {**self.options, "tol": self.tolerances[0]}
                found = gradient(chain, one.stops - one.starts, "term", names, **options)
                break
            except ConvergenceError:
                if len(self.tolerances) == 1:
                    raise
                del self.tolerances[0]
        # The engine's error is relative to the largest reward, which for an entry is a rate.
        rates = self.rates.at(periods[-1], self.cases, values, one.stops)[0]
        error = found.error[0] * (rates.max(initial=found.value[0]) if one.is_entry else 1)
        return [error, found.value[0], *(found.derivatives[name][0] for name in names)]

    def _model(self, one: Intervals, period: Period, values: np.ndarray) -> Model:
        """Return a model that starts with `one` interval, and whose reward is its term."""
        names, transitions, inflows = self.rates.names, {}, []
        later = {TIME: apply("+", named(TIME), number(float(one.starts)))}

        def is_last(updates: Any) -> Expression:
            news = (updates.get(k, named(name)) for k, name in enumerate(names))
            return apply(
                "and",
                *(apply("==", new, number(v)) for new, v in zip(news, one.lasts, strict=True)),
            )

        for k, (rate, *_) in period.formulas.items():
            # A path that enters an exact state too early is stopped there, and never counts.
            rate = apply("and", apply("not", self.rates.exact), substituted(rate, later))
            owner, _, updates, steps = self.rates.rules[k]
            change = {names[axis]: step for axis, step in steps.items()}
            assign = {names[axis]: new for axis, new in updates.items() if axis not in steps}
            transitions[f"{k}, {owner}"] = Transition(change, rate, assign=assign)
            inflows.append(apply("and", is_last(updates), rate))
        return _Interval(
            self.rates.bounds,
            transitions,
            parameters=dict(zip(self.rates.parameters, values, strict=True)),
            initial=dict(zip(names, one.firsts, strict=True)),
            rewards={"term": apply("+", *inflows) if one.is_entry else is_last({})},
        )
