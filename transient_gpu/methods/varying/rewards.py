"""Rewards within a step: forwards their integrals against its polynomial, backwards a source."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice, product
from typing import Any

import numpy as np

from ...backends import Array
from ...chains.distributions import Box
from ...chains.formulas import Formula, varies
from ...expressions import ONE, TIME, Expression, apply, evaluate
from ...operators.placement import Placement
from ..resident import reward_products, rewards_on_device
from .generator import VaryingGenerator
from .tableau import Tableau

# Gauss's rule with so many points is exact for the polynomial times one of degree 35 or more, and
# that matches a reward on a panel to round-off.
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_MOST_TERMS = 8  # Of a reward that is multiplied out. Each takes a vector.


class Earnings:
    """Integrates `rewards` on a `box`, against the polynomial of a `scheme` that `planes` hold."""

    def __init__(
        self,
        rewards: Sequence[Any],
        box: Box,
        generator: VaryingGenerator,
        scheme: Tableau,
        planes: Array,
    ) -> None:
        self.rewards, self.box, self.scheme, self.planes = rewards, box, scheme, planes
        self.operator, self.inside = generator.frame, generator.inside
        #: Each reward's products, if it has that form.
        self.products = [_products(reward, self.operator) for reward in rewards]
        arrays = [array for products in self.products for _, array in products or ()]
        fixed = rewards_on_device(self.operator, arrays, box)
        self.fixed = [fixed[k : k + 1] for k in range(len(fixed))]

    def over(self, time: float, step: float, share: float) -> np.ndarray:
        """Return each integral over the first `share` of a `step` from `time`."""
        found, points = np.zeros(len(self.rewards)), share * (_POINTS + 1) / 2
        if not self.rewards:
            return found
        weights = share * step / 2 * _WEIGHTS[:, None] * self.scheme.values(points)
        columns = iter(reward_products(self.operator, self.planes, self.fixed).T)
        times = (time + step * points).clip(*self.inside)
        for k, products in enumerate(self.products):
            if products is None:
                found[k] = self._varying(self.rewards[k], times, weights)
            else:
                found[k] = sum(_at(c, times) @ weights @ next(columns) for c, _ in products)
        return found

    def _varying(self, reward: Formula, times: np.ndarray, weights: np.ndarray) -> float:
        values, operator = reward.over(self.box, times), self.operator
        planes = [self.planes[k : k + 1] for k in range(len(self.planes))]
        unused = tuple(axis for axis, size in enumerate(values.shape[1:]) if size == 1)
        if operator.is_on_gpu and len(unused) == len(self.box) - 1:
            masses = [operator.marginals(plane)[np.argmax(values.shape[1:])] for plane in planes]
        else:
            masses = [operator.on_host(plane).sum(unused) for plane in planes]
        return float(np.vdot(np.tensordot(weights, values, (0, 0)), masses))


class Source:
    """The reward r in a backward problem's u' = Qu + r, on the device of a `generator`."""

    def __init__(self, reward: Any, generator: VaryingGenerator) -> None:
        self.reward, self.generator, self.operator = reward, generator, generator.frame
        self.box, self.times = self.operator.whole, np.zeros(0)
        self.products = _products(reward, self.operator)
        if self.products:
            arrays = [array for _, array in self.products]
            self.planes = rewards_on_device(self.operator, arrays, self.box)

    def add_to(self, vectors: Array, times: np.ndarray) -> None:
        """Add to each of `vectors` the reward at its own time."""
        times, operator = self.generator.clock(times), self.operator
        if self.products:
            weights = np.column_stack([_at(c, times) for c, _ in self.products])
        else:
            weights = np.eye(len(times))
            if not np.array_equal(times, self.times):
                values = self.reward.over(self.box, times)
                whole = [np.broadcast_to(one, operator.shape) for one in values]
                self.planes = rewards_on_device(operator, whole, self.box, again=False)
                self.times = times
        operator.backend.lincomb(vectors, weights, self.planes, keep=1)


def _at(coefficient: Expression, times: np.ndarray) -> np.ndarray:
    return np.full(len(times), evaluate(coefficient, {TIME: times}), float)


def _products(reward: Any, placement: Placement) -> list[tuple[Expression, Any]] | None:
    """Write a `reward` as Σ cₖ(t) rₖ, with arrays rₖ that stay on the device, or return None.

    Only a GPU gains from this, so on the CPU a reward in t is left whole.
    """
    if not (placement.is_on_gpu and isinstance(reward, Formula)):
        return None if varies(reward) else [(ONE, reward)]
    pairs = _separated(reward.expression)
    if pairs is None:
        return None
    return [(c, replace(reward, expression=r, in_state=None)) for c, r in pairs]


def _separated(expression: Expression) -> list[tuple[Expression, Expression]] | None:
    """Multiply out an `expression` into pairs of a factor in the time and one in the state."""
    operation, operands = expression.operation, expression.operands
    if expression.names <= {TIME}:
        return [(expression, ONE)]
    if TIME not in expression.names and operation != "*":
        return [(ONE, expression)]
    if operation not in ("+", "-", "*", "/"):
        return None
    parts = [part for part in map(_separated, operands) if part]
    if len(parts) < len(operands) or (operation == "/" and len(parts[1]) > 1):
        return None
    if operation == "+":
        pairs = [pair for part in parts for pair in part]
    elif operation == "-":
        pairs = [(apply("-", c), r) for c, r in parts[0]]
    else:
        choices = (zip(*chosen, strict=True) for chosen in islice(product(*parts), _MOST_TERMS + 1))
        pairs = [(apply(operation, *cs), apply(operation, *rs)) for cs, rs in choices]
    return pairs if len(pairs) <= _MOST_TERMS else None
