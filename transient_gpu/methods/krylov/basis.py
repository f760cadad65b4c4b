"""Stores the vectors of a Krylov basis, the later ones in single precision.

Later vectors weigh ever less in the answer, so they are solved for ever more loosely. Once that is
well above the rounding of single precision, half their bytes hold only noise.
"""

import math
from collections.abc import Iterator

import numpy as np

from ...backends import Array
from ...operators.operator import Operator
from ..unfinished import SavedWork

#: The largest relative error of storing a vector in single precision.
ROUNDING = 2.0**-24
#: The planes kept in double precision after the exact vectors, for solves and then for outputs.
SPARE = 3


def planes_for(count: int, exact: int) -> int:
    """Return the planes that hold `count` vectors, if rounding may begin after `exact` of them."""
    return min(count, exact + SPARE + max(math.ceil((count - exact) / 2), SPARE))


class Basis:
    """Room for so many `planes`, of which the first hold `exact` vectors.

    The newest two vectors are always in double precision too, since a solve needs that.
    """

    def __init__(self, operator: Operator, planes: int) -> None:
        self.operator, self.backend, self.planes = (
            operator,
            operator.backend,
            operator.vectors(planes),
        )
        self.exact, self.rounded, self.used = planes, self.planes[:0], 0

    @property
    def capacity(self) -> int:
        """The vectors that fit, which are more once some are rounded."""
        return self.exact + len(self.rounded)

    def restart(self) -> None:
        """Forget the vectors. What is left of the rounded ones must not show in any padding."""
        if self.used:
            self.backend.clear(self.rounded[: self.used])
        self.exact, self.rounded, self.used = len(self.planes), self.planes[:0], 0

    def may_round(self, number: int) -> bool:
        """Whether rounding can begin at a vector. The spare planes must not cost any capacity."""
        return number < self.exact == len(self.planes) >= number + 2 * SPARE

    def round_from(self, number: int) -> None:
        """Keep this vector, and all later ones, in single precision."""
        rest = self.planes[number + SPARE :]
        self.exact, self.rounded = number, rest.view(np.float32).reshape(2 * len(rest), -1)

    def latest(self, number: int) -> Array:
        """Return the plane of one of the newest two vectors."""
        plane = number if number < self.exact else self.exact + (number - self.exact) % 2
        return self.planes[plane : plane + 1]

    def round(self, number: int, factor: float = 1.0) -> None:
        """Store one of the newest vectors times a `factor`, and round its plane to match."""
        self.backend.copy(self.latest(number), self._rounded(number, factor))

    def _rounded(self, number: int, factor: float = 1.0) -> Array:
        row = number - self.exact
        self.backend.copy(self.rounded[row : row + 1], self.latest(number), factor)
        self.used = max(self.used, row + 1)
        return self.rounded[row : row + 1]

    def stacks(self, count: int) -> list[Array]:
        """Return the first `count` vectors, in a stack for each precision."""
        stacks = self.planes[: min(count, self.exact)], self.rounded[: max(count - self.exact, 0)]
        return [stack for stack in stacks if len(stack)]

    def spare(self, count: int) -> Array:
        """Return some planes that the first `count` vectors do not use."""
        return self.planes[min(count, self.exact) :][:SPARE]

    def lincomb(
        self, out: Array, weights: np.ndarray, keep: float = 0.0, factors: Array | None = None
    ) -> None:
        """Do as the back end's `lincomb` does, on as many vectors as `weights` has columns.

        Each column is also multiplied by one of any `factors` on the device.
        """
        parts = slice(self.exact), slice(self.exact, None)
        for part, stack in zip(parts, self.stacks(weights.shape[1]), strict=False):
            if factors is None:
                self.backend.lincomb(out, weights[:, part], stack, keep)
            else:
                self.backend.lincomb_by(out, weights[:, part], factors[part], stack, keep)
            keep = 1.0

    def dots(self, out: Array, number: int) -> None:
        """Write the product of the newest vector with each of those before it."""
        exact, *rounded = self.stacks(number)
        self.backend.dots(out[: len(exact)], exact, self.latest(number))
        for stack in rounded:
            self.backend.dots(out[len(exact) : number], stack, self._rounded(number))

    def gram(self, count: int) -> np.ndarray:
        """Return the products of the first `count` vectors with one another."""
        exact, *rounded = self.stacks(count)
        lower = self.backend.zeros((count, count))
        for number, vector in enumerate(row[None] for part in self.in_turn(count) for row in part):
            before = exact[: number + 1]
            self.backend.dots(lower[number, : len(before)], before, vector)
            if (row := number - len(exact)) >= 0:
                stack = rounded[0][: row + 1]
                self.backend.dots(lower[number, len(exact) : number + 1], stack, stack[row:])
        products = self.backend.download(lower)
        return products + np.tril(products, -1).T

    def in_turn(self, count: int) -> Iterator[Array]:
        """Yield the first `count` vectors in double precision, in stacks that do not last."""
        exact, *rounded = self.stacks(count)
        yield exact
        scratch = self.spare(count)[-1:]
        for stack in rounded:
            for row in range(len(stack)):
                self.backend.copy(scratch, stack[row : row + 1])
                yield scratch

    def read(self, saved: SavedWork, count: int) -> None:
        """Read the first `count` vectors, and the newest."""
        saved.read(self.operator, self.planes[: min(count + 1, self.exact)])
        for number in range(self.exact, count + 1):
            saved.read(self.operator, self.latest(number))
            self._rounded(number)
