"""Writes an expression as a sum of products, with a factor for each axis of a lattice.

::

    f(t, x₁, ..., x_d) = Σₖ cₖ(t) fₖ₁(x₁) ... fₖ_d(x_d)

Sums, products and quotients are multiplied out. Anything else is split into cases, along the axis
on which its parts take the fewest values: ``x > 0 or y > 0`` has two, however long the axes are.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from .intervals import extremes
from .operations import evaluate
from .tree import ONE, TIME, ZERO, Expression, apply, number, substituted, truth

# Each term costs a pass over the states, so beyond these a stored matrix is the faster form.
_MOST_CASES, _MOST_TERMS = 12, 128
_MOST_SPLITS = 300  # Cases within cases multiply, so the search itself needs a limit.
_LARGEST_POWER = 4  # Of a sum that is multiplied out.
_CLOCK = -1  # The time counts as an axis, whose factor stays a formula.


class InseparableError(Exception):
    """An expression is no short sum of products of the kind that was asked for."""


class Term(NamedTuple):
    """A `coefficient` that depends on the time at most, and a table for some of the axes."""

    coefficient: Expression
    factors: dict[int, np.ndarray]


def separated(
    expression: Expression,
    axes: Sequence[Mapping[str, np.ndarray]],
    where: Mapping[int, np.ndarray] | None = None,
) -> list[Term]:
    """Return terms whose tables and constant coefficients are finite and not negative.

    Each of `axes` has the values of its variables at each of its coordinates. The terms are zero
    outside the masks `where`. A coefficient that varies is negative only if the expression is.
    """
    gate = [Term(ONE, {axis: mask.astype(float) for axis, mask in (where or {}).items()})]

    def attempt(signed: bool) -> list[Term]:
        with np.errstate(all="ignore"):
            terms = _product(gate, _Separator(axes, signed).terms(expression), gated=True)
        return _with_sure_signs([_positive(term) for term in terms])

    try:
        return attempt(signed=True)
    except InseparableError:
        return attempt(signed=False)


def signed_terms(
    expression: Expression,
    axes: Sequence[Mapping[str, np.ndarray]],
    where: Mapping[int, np.ndarray],
) -> list[Term]:
    """Do as `separated` does, but let the tables and the coefficients be of either sign."""
    gate = [Term(ONE, {axis: mask.astype(float) for axis, mask in where.items()})]
    with np.errstate(all="ignore"):
        terms = _product(gate, _Separator(axes, signed=True).terms(expression), gated=True)
    if not all(np.isfinite(table).all() for term in terms for table in term.factors.values()):
        raise InseparableError
    return terms


class _Separator:
    """Separates expressions. Unless terms may be `signed`, differences are split into cases."""

    def __init__(self, axes: Sequence[Mapping[str, np.ndarray]], signed: bool) -> None:
        self.axes, self.signed, self.splits = axes, signed, 0
        self.axis_of = {TIME: _CLOCK} | {name: k for k, axis in enumerate(axes) for name in axis}

    def terms(self, expression: Expression) -> list[Term]:
        own = self._axes_of(expression)
        if own <= {_CLOCK}:
            return [] if expression == ZERO else [Term(expression, {})]
        if len(own) == 1:
            (axis,) = own
            return [Term(ONE, {axis: evaluate(expression, self.axes[axis])})]
        try:
            return self._expanded(expression.operation, expression.operands)
        except InseparableError:
            return self._by_cases(expression)

    def _axes_of(self, expression: Expression) -> set[int]:
        return {self.axis_of[name] for name in expression.names}

    def _expanded(self, operation: str, operands: tuple[Expression, ...]) -> list[Term]:
        match operation, operands:
            case "+", _:
                terms = _collected([term for part in operands for term in self.terms(part)])
                return terms if self.signed else _with_sure_signs([*map(_positive, terms)])
            case "-", (part,):
                return _product([Term(number(-1), {})], self.terms(part))
            case "*", _:
                return reduce(_product, map(self.terms, operands))
            case "and", (*conditions, last):
                gate = [Term(ONE, {})]
                for part in [*map(truth, conditions), last]:
                    gate = _product(gate, self.terms(part), gated=True)
                return gate
            case "if", (condition, chosen, otherwise):
                branches = (truth(condition), chosen), (apply("not", condition), otherwise)
                return [term for branch in branches for term in self.terms(apply("and", *branch))]
            case "/", (above, below):
                return _product(self.terms(above), self._power(below, -1))
            case "**", (base, exponent) if exponent.is_number:
                return self._power(base, exponent.value)
            case "sqrt", (base,):
                return self._power(base, 0.5)
        raise InseparableError

    def _power(self, base: Expression, exponent: float) -> list[Term]:
        terms = self.terms(base)
        if len(terms) == 1:
            coefficient = apply("**", terms[0].coefficient, number(exponent))
            return [Term(coefficient, {k: f**exponent for k, f in terms[0].factors.items()})]
        if exponent not in range(1, _LARGEST_POWER + 1):
            raise InseparableError
        return reduce(_product, [terms] * int(exponent))

    def _by_cases(self, expression: Expression) -> list[Term]:
        self.splits += 1
        if self.splits > _MOST_SPLITS:
            raise InseparableError
        axes = sorted(self._axes_of(expression) - {_CLOCK})
        options = {axis: self._cases(expression, axis) for axis in axes}
        axis = min(axes, key=lambda axis: options[axis].max())
        if (cases := options[axis]).max() >= _MOST_CASES:
            raise InseparableError
        masks: dict[Expression, np.ndarray] = defaultdict(lambda: np.zeros(len(cases)))
        for case, place in enumerate(np.unique(cases, return_index=True)[1]):
            values = {name: number(column[place]) for name, column in self.axes[axis].items()}
            masks[substituted(expression, values)] += cases == case
        terms: list[Term] = []
        for rest, mask in masks.items():
            terms += _product([Term(ONE, {axis: mask})], self.terms(rest), gated=True)
        return _limited(terms)

    def _cases(self, expression: Expression, axis: int) -> np.ndarray:
        """Return the case of each coordinate of `axis`, by what `expression` can tell apart."""
        cases = np.zeros((), int)
        for part in dict.fromkeys(self._parts_on(expression, axis)):
            levels, level = np.unique(evaluate(part, self.axes[axis]), return_inverse=True)
            cases = np.unique(cases * len(levels) + level, return_inverse=True)[1]
        return cases

    def _parts_on(self, expression: Expression, axis: int) -> Iterator[Expression]:
        """Yield the largest parts of `expression` that depend on `axis` alone."""
        if self._axes_of(expression) == {axis}:
            yield expression
        else:
            for operand in expression.operands:
                yield from self._parts_on(operand, axis)


def _limited(terms: list[Term]) -> list[Term]:
    if len(terms) > _MOST_TERMS:
        raise InseparableError
    return terms


def _product(lefts: list[Term], rights: list[Term], gated: bool = False) -> list[Term]:
    """Multiply two sums. If `gated`, the first is a condition, and hides what is undefined."""
    terms = []
    for left in lefts:
        for right in rights:
            factors = left.factors | right.factors
            for axis in left.factors.keys() & right.factors:
                first, both = left.factors[axis], left.factors[axis] * right.factors[axis]
                factors[axis] = np.where(first == 0, 0, both) if gated else both
            is_gate = gated and left.coefficient.is_condition
            coefficient = apply("and" if is_gate else "*", left.coefficient, right.coefficient)
            # A zero that is no condition hides nothing: the other tables may be undefined.
            zeros = left.factors if gated else {}
            if coefficient != ZERO and all(factors[axis].any() for axis in zeros):
                terms.append(Term(coefficient, factors))
        _limited(terms)
    return terms


def _collected(terms: list[Term]) -> list[Term]:
    """Add up the terms that depend on one axis, so that as few as possible are negative."""
    tables: dict[int, np.ndarray] = {}
    free, others = [], []
    for term in terms:
        if not term.factors:
            free.append(term.coefficient)
        elif len(term.factors) == 1 and term.coefficient.is_number:
            ((axis, table),) = term.factors.items()
            tables[axis] = tables.get(axis, 0) + term.coefficient.value * table
        else:
            others.append(term)
    # Each table starts from 0, and what that takes or leaves over goes to the constant.
    for axis, table in tables.items():
        least = table[np.isfinite(table)].min(initial=math.inf)
        least = least if least < 0 else 0.0
        others.append(Term(ONE, {axis: table - least}))
        free.append(number(least))
    constant = apply("+", *free)
    if constant.is_number and len(tables) and others[-1].factors:
        ((axis, table),) = others.pop().factors.items()
        return _limited([*others, Term(ONE, {axis: table + constant.value})])
    return _limited(others if constant == ZERO else [*others, Term(constant, {})])


def _positive(term: Term) -> Term:
    """Move the signs of the tables into the coefficient, and drop those that are constant."""
    coefficient, factors = term.coefficient, {}
    for axis, table in term.factors.items():
        least, most = table.min(), table.max()
        if not (np.isfinite([least, most]).all() and (least >= 0 or most <= 0)):
            raise InseparableError
        if least == most:
            coefficient = apply("*", coefficient, number(most))
        else:
            coefficient = coefficient if least >= 0 else apply("-", coefficient)
            factors[axis] = abs(table)
    if coefficient.is_number and not 0 <= coefficient.value < math.inf:
        raise InseparableError
    return Term(coefficient, factors)


def _with_sure_signs(terms: list[Term]) -> list[Term]:
    """Refuse a coefficient that may turn negative while other terms make up for it."""
    terms = [term for term in terms if term.coefficient != ZERO]
    coefficients = {_unscaled(term.coefficient) for term in terms}
    if len(coefficients) > 1 and not all(extremes(c)[0] >= 0 for c in coefficients):
        raise InseparableError
    return terms


def _unscaled(coefficient: Expression) -> Expression:
    parts = coefficient.operands if coefficient.operation == "*" else (coefficient,)
    return apply("*", *(part for part in parts if not (part.is_number and part.value > 0)))
