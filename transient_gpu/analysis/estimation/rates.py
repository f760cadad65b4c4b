"""A model's rates and their derivatives, as functions of the parameters that are fitted.

Which jumps exist is settled once, for all values of those parameters and all times. Trying other
values then only works out expressions on lists of jumps, and compiles nothing.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ...chains.formulas import where
from ...errors import ModelError
from ...expressions import TIME, ZERO, Expression, evaluate, named, substituted, truth
from ...expressions.differentiation import corners, derivative
from ...models.laws import Law
from ...models.parameters import resolved
from ...models.rules import Rule

#: For each rule, the states that its jumps leave, as rows of values.
Origins = Sequence[np.ndarray]


class InfeasibleError(ModelError):
    """The likelihood cannot be had at some values of the parameters, though it may at others."""


class StiffError(InfeasibleError):
    """The chain is too stiff for the methods that work on listed states."""


class Period(NamedTuple):
    """The rate of each rule from `start` to `stop`, followed by its slope by each parameter."""

    start: float
    stop: float
    formulas: dict[int, list[Expression]]
    is_timed: bool


class Rates:
    """The `laws` that hold from each of `starts`, with some `parameters` left as names.

    Attributes
    ----------
    rules : list of Rule
        Each kind of jump, with a rate of 1 wherever it may ever happen.
    rises, falls : ndarray
        Which variables any jump may raise, and which it may lower.
    moves : ndarray
        Rows that span all the changes that jumps can make.
    """

    def __init__(
        self,
        starts: Sequence[float],
        laws: Sequence[Law],
        parameters: Sequence[str],
        exact: Expression,
    ) -> None:
        self.bounds, self.parameters, self.exact = laws[0].bounds, tuple(parameters), exact
        self.names, self.rules, self.periods = tuple(self.bounds), list[Rule](), list[Period]()
        numbers: dict[tuple, int] = {}
        for start, stop, law in zip(starts, [*starts[1:], math.inf], laws, strict=True):
            formulas = {}
            for rule in self._rules_of(law):
                # A parameter may take any value, just as the time does.
                free = substituted(rule.rate, dict.fromkeys(parameters, named(TIME)))
                kind = rule._replace(rate=truth(rule._replace(rate=free).split()[1]))
                k = numbers.setdefault((kind.owner, kind.rate, *kind.updates.items()), len(numbers))
                self.rules += [kind] * (k == len(self.rules))
                formulas[k] = [rule.rate, *(derivative(rule.rate, name) for name in parameters)]
            is_timed = any(TIME in rate.names for rate, *_ in formulas.values())
            self.periods.append(Period(start, stop, formulas, is_timed))
        axes = np.eye(len(self.names))
        steps = [[rule.steps.get(k, 0) for k in range(len(axes))] for rule in self.rules]
        assigned = axes[[k for r in self.rules for k in r.updates.keys() - r.steps.keys()]]
        self.moves = np.vstack([0 * axes[0], *steps, assigned, -assigned])
        self.rises, self.falls = (self.moves > 0).any(axis=0), (self.moves < 0).any(axis=0)

    def _rules_of(self, law: Law) -> list[Rule]:
        """Return a `law`'s rules in the variables of the first, with the fixed values filled in."""
        fixed = {n: tree for n, tree in law.parameters.items() if n not in self.parameters}
        renamed = dict(zip(law.bounds, map(named, self.names), strict=True))
        meanings = resolved(fixed, [*law.bounds, *self.parameters])

        def filled(expression: Expression) -> Expression:
            return substituted(substituted(expression, meanings), renamed)

        rules = [
            Rule(owner, filled(rate), {k: filled(u) for k, u in updates.items()}, steps)
            for owner, rate, updates, steps in law.rules
        ]
        for rule, name in product(rules, self.parameters):
            if any(corner.steps for corner in corners(rule.rate, name)):
                raise ModelError(
                    f"{name!r} sets when the rate of {rule.owner} steps, so the likelihood is not "
                    "smooth in it; sweep the fit over its values instead"
                )
        return [rule for rule in rules if rule.rate != ZERO]

    def shown(self, values: np.ndarray) -> str:
        """Write out `values` of the parameters."""
        pairs = zip(self.parameters, values, strict=True)
        return f"{', '.join(f'{name} = {value:.6g}' for name, value in pairs):.400}"

    def columns(self, states: np.ndarray) -> dict[str, np.ndarray]:
        """Return each variable in some rows of values."""
        return dict(zip(self.names, states.T, strict=True))

    def holds(self, condition: Expression, states: np.ndarray) -> np.ndarray:
        """Say in which rows of values a `condition` holds."""
        return np.broadcast_to(evaluate(condition, self.columns(states)) == 1, len(states))

    def is_exact(self, states: np.ndarray) -> np.ndarray:
        """Say which of the `states` have their times of entry observed."""
        return self.holds(self.exact, states)

    def of_rule(
        self, period: Period, rule: int, states: np.ndarray, values: np.ndarray, times: Any
    ) -> np.ndarray:
        """Return a rate above its slopes, with a row for each state and a column for each time."""
        inputs = {name: column[:, None] for name, column in self.columns(states).items()}
        inputs |= {TIME: times, **dict(zip(self.parameters, values, strict=True))}
        found = np.zeros((1 + len(values), len(states), np.size(times)))
        for layer, formula in zip(found, period.formulas.get(rule, ()), strict=False):
            if formula != ZERO:
                layer[:] = evaluate(formula, inputs)
        return found

    def at(self, period: Period, origins: Origins, values: np.ndarray, times: Any) -> np.ndarray:
        """Do as `of_rule` does for the jumps of all the rules, and check the result."""
        parts = [self.of_rule(period, k, own, values, times) for k, own in enumerate(origins)]
        for rule, own, part in zip(self.rules, origins, parts, strict=True):
            if (is_bad := (part[0] < 0) | ~np.isfinite(part).all(axis=0)).any():
                row, column = np.argwhere(is_bad)[0]
                time = f" at t={np.ravel(times)[column]:.10g}" * period.is_timed
                raise self.fault(rule, values, part[0, row, column], time, self.columns(own[row]))
        return np.concatenate(parts, axis=1)

    def fault(
        self, rule: Rule, values: np.ndarray, rate: float, when: str, state: Any
    ) -> InfeasibleError:
        """Return the error for a `rate` that is not valid, or whose derivative is not."""
        how = "has no derivative" if 0 <= rate < np.inf else f"is {rate:g}"
        return InfeasibleError(
            f"the rate of {rule.owner} {how}{where(state)}{when}, with {self.shown(values)}; make "
            "it finite and at least 0, as max(0, ...) does"
        )
