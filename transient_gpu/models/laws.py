"""How the rates and rewards of a model depend on its parameters, which compiling fills in."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..errors import ModelError
from ..expressions import ONE, TIME, ZERO, Expression, apply, evaluate, named, number, substituted
from ..expressions.differentiation import corners, derivative
from .parameters import resolved
from .rules import Rule

_STEP = " step"  # What is added to a parameter. No name in a user's text begins with a space.
_SAME_SPEED = _SAME_TIME = 1e-9  # Relative differences that may be mere rounding.


class NoDerivativeError(ModelError):
    """The answer does not change smoothly with a parameter."""

    def __init__(self, reason: str, remedy: str = "compare its values with sweep instead") -> None:
        super().__init__(f"{reason}; {remedy}")

    def __reduce__(self) -> tuple[type, tuple[str, ...]]:
        return type(self), tuple(self.args[0].rsplit("; ", 1))


@dataclass(frozen=True)
class Law:
    """The `rules` and the `measures` of a model, in which its `parameters` are still names.

    A parameter may be defined by others, by the variables or by the time. The derivative by such a
    one is that by a constant which is added to it.
    """

    bounds: Mapping[str, tuple[float, float]]
    parameters: Mapping[str, Expression]
    rules: Sequence[Rule]
    #: The labels and the rewards, and the rate at which some rewards also earn by jumps.
    measures: Mapping[str, Expression] = field(default_factory=dict)
    by_jumps: Mapping[str, Expression] = field(default_factory=dict)
    #: Why each of some parameters takes only whole values.
    discrete: Mapping[str, str] = field(default_factory=dict)

    @cached_property
    def definitions(self) -> dict[str, Expression]:
        """What each parameter stands for, in the variables and the time alone."""
        return resolved(self.parameters, self.bounds)

    def filled(self, expression: Expression) -> Expression:
        """Return `expression` with the value of each parameter."""
        return substituted(expression, self.definitions)

    def reached(self, expressions: Iterable[Expression]) -> set[str]:
        """Return the parameters that `expressions` depend on, directly or by way of others."""
        found, pending = set[str](), list(expressions)
        while pending:
            new = pending.pop().names & self.parameters.keys() - found
            found |= new
            pending += [self.parameters[name] for name in new]
        return found

    def with_discrete(self, what: str, expressions: Iterable[Expression]) -> "Law":
        """Mark the parameters as discrete that some whole-number `expressions` depend on."""
        found = dict.fromkeys(self.reached(expressions), f"it sets {what}")
        return replace(self, discrete={**self.discrete, **found})

    def slope(self, expression: Expression, name: str) -> Expression:
        """Return the derivative of `expression` by the parameter `name`, at its value."""
        return substituted(derivative(self._stepped(expression, name), _STEP), {_STEP: ZERO})

    def faults(
        self, expression: Expression, name: str, times: Sequence[float] = ()
    ) -> Iterator[tuple[str, Expression]]:
        """Yield each kind of corner that spoils a derivative, with a condition on the state.

        A kink at one moment does no harm, and nor does a step that comes in all states at once.
        A corner counts as lasting if it is there at one of these arbitrary `times`.
        """
        for tie, gap, steps in corners(self._stepped(expression, name), _STEP):
            if TIME in tie.names and steps and not gap.names <= {TIME, _STEP}:
                yield "a step that depends on both t and the state", ONE
            for time in times if TIME in tie.names else [0.0]:
                moment = {_STEP: ZERO, TIME: number(time)}
                yield "a step" if steps else "a kink", substituted(tie, moment)

    def leap(self, expression: Expression, name: str, before: float, after: float) -> Expression:
        """Return the derivative of the integral of `expression`, by any step between two times.

        A step that comes later at some speed leaves the earlier value in force for longer.
        """
        found, ends = [], {TIME: np.array([before, after]), _STEP: 0.0}
        for _, gap, steps in corners(self._stepped(expression, name), TIME):
            if steps and gap.names <= ends.keys() and np.ptp(evaluate(steps, ends)):
                rises, paces = (evaluate(derivative(gap, by), ends) for by in (_STEP, TIME))
                rise, pace = np.clip(0, rises.min(), rises.max()), paces.mean()
                lag = abs(evaluate(gap, ends)).min() / abs(pace) if pace else 0.0
                found.append((lag, float(-rise / pace) if pace else math.inf if rise else 0.0))
        # A gap that jumps over 0, as in t % 24 < 8 at midnight, only follows the step within it.
        most = max(min(found, default=[0.0])[0], _SAME_TIME * after)
        speeds = [speed for lag, speed in found if lag <= most]
        if not any(speeds):
            return ZERO
        if not max(speeds) - min(speeds) <= _SAME_SPEED * abs(speeds[0]) < math.inf:
            raise NoDerivativeError(f"a change in {name!r} would split the step at t={after:.10g}")
        early, late = (
            substituted(self.filled(expression), {TIME: number(time)}) for time in (before, after)
        )
        return apply("*", number(speeds[0]), apply("+", early, apply("-", late)))

    def _stepped(self, expression: Expression, name: str) -> Expression:
        """Fill in the parameters, with a step added to one."""
        if name not in (used := self.reached([expression])):
            return ZERO
        trees = {other: self.parameters[other] for other in used}
        trees[name] = apply("+", trees[name], named(_STEP))
        return substituted(expression, resolved(trees, [*self.bounds, _STEP]))
