"""Exact derivatives of expressions, and the places where there are none."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from .operations import COMPARISONS
from .tree import ONE, ZERO, Expression, apply, number, truth

_STEPWISE = (*COMPARISONS, "not", "floor", "ceil", "//")


def derivative(expression: Expression, name: str) -> Expression:
    """Return the derivative by `name`. At a kink it is that from the right, and at a step 0."""
    if name not in expression.names or expression.operation in _STEPWISE:
        return ZERO
    slope, parts = partial(derivative, name=name), expression.operands
    match expression.operation, parts:
        case "name", _:
            return ONE
        case "+" | "-" as sign, _:
            return _tidy(sign, *map(slope, parts))
        case "*", _:
            others = ((*parts[:k], slope(p), *parts[k + 1 :]) for k, p in enumerate(parts))
            return _tidy("+", *(apply("*", *factors) for factors in others))
        case "/", (above, below):
            falls = _tidy("-", _tidy("/", apply("*", expression, slope(below)), below))
            return _tidy("+", _tidy("/", slope(above), below), falls)
        case "%", (above, below):
            wraps = apply("*", apply("//", above, below), slope(below))
            return _tidy("+", slope(above), _tidy("-", wraps))
        case "**", (base, exponent):
            lower = apply("**", base, apply("+", exponent, number(-1)))
            by_base = _gated(slope(base), _gated(exponent, lower))
            by_exponent = _gated(slope(exponent), _gated(expression, apply("log", base)))
            return _tidy("+", by_base, by_exponent)
        case "and", (*conditions, last):
            return apply("and", *map(truth, conditions), slope(last))
        case "or", (first, *rest):
            return _either(first, slope(first), slope(apply("or", *rest)))
        case "if", (condition, chosen, otherwise):
            return _either(condition, slope(chosen), slope(otherwise))
        case "min" | "max" | "abs", _:
            pick, one, other = _rivals(expression)
            at_tie = apply(pick, slope(one), slope(other))
            wins = apply("<" if pick == "min" else ">", one, other)
            apart = _either(wins, slope(one), slope(other))
            return _either(apply("==", one, other), at_tie, apart)
        case "sqrt", (inner,):
            return _gated(slope(inner), apply("/", number(0.5), expression))
        case "log", (inner,):
            return _tidy("/", slope(inner), inner)
        case "exp", (inner,):
            return apply("*", slope(inner), expression)
        case "sin", (inner,):
            return apply("*", slope(inner), apply("cos", inner))
        case "cos", (inner,):
            return _tidy("-", apply("*", slope(inner), apply("sin", inner)))
    raise NotImplementedError(expression.operation)


class Corner(NamedTuple):
    """Where a `condition` holds, a `gap` passes through 0, and a derivative may not exist.

    If there is a part that `steps` there, the value itself may jump, and not only its slope.
    """

    condition: Expression
    gap: Expression
    steps: Expression | None


def corners(expression: Expression, name: str) -> Iterator[Corner]:
    """Yield each corner that a change in `name` moves."""
    if name not in expression.names:
        return
    operation, parts, gate = expression.operation, expression.operands, ONE
    ties: list[tuple[Expression, Expression, Expression | None]] = []
    if operation in ("min", "max", "abs"):
        _, one, other = _rivals(expression)
        ties, parts = [(one, other, None)], parts if operation == "abs" else (one, other)
    elif operation in COMPARISONS:
        ties = [(parts[0], parts[1], expression)]
    elif operation in ("floor", "ceil", "//", "%"):
        inner = apply("/", *parts) if len(parts) == 2 else parts[0]
        ties = [(inner, apply("floor", inner), apply("floor", inner))]
    elif operation in ("and", "or", "not", "if"):
        tested = parts[:-1] if operation in ("and", "or") else parts[:1]
        ties = [(part, ZERO, truth(part)) for part in tested]
    for one, other, steps in ties:
        parting = apply("!=", derivative(one, name), derivative(other, name))
        if (tie := apply("and", apply("==", one, other), parting)) != ZERO:
            yield Corner(tie, apply("+", one, apply("-", other)), steps)
    for place, part in enumerate(parts):
        if operation == "and" and place:
            gate = apply("and", gate, truth(parts[place - 1]))
        elif operation == "if" and place:
            gate = truth(parts[0]) if place == 1 else apply("not", parts[0])
        for corner in corners(part, name):
            yield corner._replace(condition=apply("and", gate, corner.condition))


def _rivals(expression: Expression) -> tuple[str, Expression, Expression]:
    """Write a least, a greatest or an absolute value as the min or the max of just two."""
    *rest, last = expression.operands
    if expression.operation == "abs":
        return "max", last, apply("-", last)
    return expression.operation, apply(expression.operation, *rest), last


def _tidy(operation: str, first: Expression, *rest: Expression) -> Expression:
    """Do as `apply` does, but keep a 0 that is negated or divided as it is."""
    return ZERO if first == ZERO and operation != "+" else apply(operation, first, *rest)


def _gated(factor: Expression, other: Expression) -> Expression:
    """Return a product that is 0 wherever `factor` is, although `other` may be undefined there."""
    return apply("and", truth(factor), apply("*", factor, other))


def _either(condition: Expression, chosen: Expression, otherwise: Expression) -> Expression:
    return chosen if chosen == otherwise else apply("if", condition, chosen, otherwise)
