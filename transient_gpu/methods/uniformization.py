"""Uniformization: p(t) is a Poisson mixture of the steps of the chain P = I + G / q."""

from collections.abc import Iterator
from dataclasses import dataclass

from ..errors import ConvergenceError
from .base import Point, Task
from .marching import Leg, Marcher, State
from .stretches import Plan, by_stretches
from .walk import Walk, rounding


@dataclass(frozen=True)
class Uniformization(Marcher):
    """Sums the steps of a discrete chain, with a proven bound, on the box that holds the mass."""

    name = "uniformization"
    smallest_tol = 1e-14
    proves = True

    def advance(self, task: Task) -> Iterator[Point]:
        return by_stretches(
            task, lambda task, region: Plan([self], region.chain.size * region.jumps)
        )

    def fewest_vectors(self) -> float:
        return 6

    def march(self, leg: Leg) -> Iterator[State]:
        operator, end = leg.operator, leg.times[-1]
        rate = operator.fastest / operator.scale
        if rounding(rate * end) > 0.8 * leg.tol:
            raise ConvergenceError(
                f"uniformization would take {rate * end:.2g} steps, so the smallest usable "
                f"tolerance is {2 * rounding(rate * end):.0e}, not tol={leg.task.tol:g}; "
                "loosen tol, or use the default method"
            )
        return Walk(leg).states(drift=1)
