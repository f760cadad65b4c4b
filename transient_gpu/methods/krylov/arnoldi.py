"""The basis of shift-and-invert Arnoldi.

Each step applies ``Z = shift (shift I - G)⁻¹`` to the last vector, by an inexact solve, and
orthogonalises the result by classical Gram-Schmidt. This gives ``Z V = V H + F``, with H upper
Hessenberg. The vectors have a size of 1 in the norm of the error, L1 or maximum. `projection.py`
needs only this relation and the norms of F's columns, and not that V is orthogonal.
"""

import itertools
import math
from functools import cached_property
from typing import Any

import numpy as np

from ...backends import Array
from ...backends.interface import EPSILON, NORM, SQUARES, SUM
from ...linalg.solver import ShiftedSolver, StoppingCriterion
from ..integrator import ScaledProblem
from ..unfinished import SavedWork
from .basis import ROUNDING, Basis, planes_for
from .projection import Projection
from .sketch import WORTH_SAMPLING, Sketch

# A vector is sampled only if it is spread over this share of its entries, as measured by its
# squared L1 norm over its sum of squares, or by that sum over its largest square. A sample would
# miss a more concentrated one.
_WELL_SPREAD = 0.004
_MISJUDGED = 8  # A sample that misses a sum of squares by this factor ends the sampling.
# Normalising takes a pass over a vector, so it waits while the norm is within this factor of 1.
_MOST_FACTOR = 100
# Gram-Schmidt is repeated if the squares that are left are below this share of those removed,
# since the cancellation has then cost two digits of orthogonality.
_REORTHOGONALISE = 1e-4
_TINY = 1e-100  # No vector is divided by a smaller norm.
_BREAKDOWN = 1e-14  # A new vector with a smaller norm is round-off: the subspace is invariant.
# Vectors of at least this length are kept in single precision, from the first solve that may have
# this many times that error.
_WORTH_ROUNDING, _LOOSE = 50_000, 4
_MEASURES = 6  # Three of a vector, and three of its sample.


class Arnoldi:
    """A basis of up to `most` steps in so many `planes`, which is `exhausted` once it cannot grow.

    For each stored vector, `factors` has the factor that makes its norm 1, `squares` its inner
    product with itself, and `defects` the error of the step that was taken from it.
    """

    def __init__(
        self, scaled: ScaledProblem, solver: ShiftedSolver, planes: int, most: int
    ) -> None:
        self.scaled, self.solver, self.most = scaled, solver, min(most, 2 * planes)
        self.backend, self.basis = scaled.operator.backend, Basis(scaled.operator, planes)
        #: The measures of a vector and of its sample, and its products with the earlier vectors.
        self.scalars = self.backend.zeros((_MEASURES + self.most + 1,))
        self.products = self.scalars[_MEASURES:]
        self.is_backward = scaled.operator.space.is_backward
        self.sketch: Sketch | None = None
        #: The length of a vector, over all the ranks that hold a part of it.
        self.length = scaled.operator.layout.size * scaled.operator.ranks.size
        self.may_sample = self.length > WORTH_SAMPLING

    @property
    def capacity(self) -> int:
        """The most steps that the present basis can take."""
        return min(self.most, self.basis.capacity - 1)

    def restart(self, start: Array, shift: float) -> None:
        """Begin a basis at `start`."""
        self.shift, self.size, self.exhausted, self.sketch = shift, 0, False, None
        #: So many vectors are orthogonal only on a sample that has been given up.
        self.oblique, self._inverse_gram = 0, np.zeros((0, 0))
        self.hessenberg = np.zeros((self.most + 1, self.most))
        self.defects, self.factors, self.squares = np.zeros((3, self.most + 1))
        self.basis.restart()
        self.backend.copy(self.basis.latest(0), start)
        measures, _, _ = self._measured(0)
        # A distribution is scaled back to a sum of 1, but values keep their size in the answer.
        self.unit = max(measures[NORM], _TINY) if self.is_backward else 1.0
        self.factors[0] = 1 / (self.unit if self.is_backward else measures[SUM])
        self.squares[0] = measures[SQUARES]

    def saved(self) -> tuple[dict[str, Any], list[Array]]:
        """Return the values and the vectors that `restore` takes."""
        size = self.size
        values = {
            "arnoldi": [
                self.shift,
                self.oblique,
                self.exhausted,
                bool(self.sketch),
                self.may_sample,
            ],
            "hessenberg": self.hessenberg[: size + 1, :size],
            "by_vector": [part[: size + 1] for part in (self.defects, self.factors, self.squares)],
            "exact": self.basis.exact if self.basis.used else -1,
        }
        return values, [*self.basis.stacks(size), self.basis.latest(size)]

    @staticmethod
    def needs(unfinished: SavedWork) -> tuple[int, int]:
        """Return the planes that the basis of an earlier run takes, and its steps."""
        size, exact = unfinished.values["hessenberg"].shape[1], unfinished.values.get("exact", -1)
        return size + 1 if exact < 0 else planes_for(size + 1, int(exact)), size

    def restore(self, unfinished: SavedWork) -> None:
        """Take over the basis of an earlier run."""
        values, size = unfinished.values, unfinished.values["hessenberg"].shape[1]
        shift, oblique, exhausted, sampled, self.may_sample = values["arnoldi"].tolist()
        self.restart(self.scaled.start, shift)
        self.size, self.oblique = size, int(oblique)
        self.hessenberg[: size + 1, :size] = values["hessenberg"]
        # With less memory than before, the vectors may only fit as they are.
        if (exact := int(values.get("exact", -1))) >= 0 and self.basis.may_round(exact):
            self.basis.round_from(exact)
        self.exhausted = bool(exhausted) or size == self.capacity
        self.basis.read(unfinished, size)
        parts = self.defects, self.factors, self.squares
        for part, saved in zip(parts, values["by_vector"], strict=True):
            part[: size + 1] = saved
        self.sketch = self._sampler if sampled else None
        if self.sketch:
            stacks = itertools.chain(self.basis.in_turn(size), [self.basis.latest(size)])
            for number, vector in enumerate(row[None] for stack in stacks for row in stack):
                self.sketch.take(number, vector)

    def extend(self, tol: float) -> bool:
        """Take a step, with an inner solve to `tol`. Returns whether the solve gave anything."""
        self._store(tol)
        if len(self._inverse_gram) < self.oblique:
            self._invert_gram()
        k, shift = self.size, self.shift
        last, new, factor = self.basis.latest(k), self.basis.latest(k + 1), self.factors[k]
        criterion = StoppingCriterion(np.array([[shift * factor]]), tol)
        info = self.solver.solve(new, np.array([shift]), last, criterion)
        self.scaled.problem.counters.solved(1, info.iterations)
        if not math.isfinite(info.error):
            return False
        if not k:
            self._choose_inner_product()
        span, keep = slice(k + 1), shift * factor
        for _ in range(2):
            weights = self._project_out(k + 1, keep)
            measures, self.squares[k + 1], products = self._measured(k + 1)
            along, keep = weights * products, 1.0
            self.hessenberg[span, k] += along / self.factors[span]
            before = along**2 @ self.squares[span]
            if self.squares[k + 1] > _REORTHOGONALISE * before:
                break
        self.size, norm = k + 1, float(measures[NORM])
        self.hessenberg[k + 1, k] = norm
        self.defects[k] = info.error + EPSILON * abs(self.hessenberg[:, k]).sum()
        self.factors[k + 1] = 1 / max(norm, _TINY)
        if self.sketch and _MISJUDGED * self.squares[k + 1] < measures[SQUARES]:
            self.sketch, self.may_sample, self.oblique = None, False, self.size + 1
        self.exhausted = norm < _BREAKDOWN or self.size == self.capacity
        return True

    def _store(self, tol: float) -> None:
        """Put the newest vector in its final form, given the `tol` of the solve that uses it."""
        k, basis, factor = self.size, self.basis, self.factors[self.size]
        large = self.scaled.operator.layout.size >= _WORTH_ROUNDING
        if k and large and tol >= _LOOSE * ROUNDING and basis.may_round(k):
            basis.round_from(k)
        if k >= basis.exact:
            basis.round(k, factor)
            self.defects[k - 1] += ROUNDING * self.hessenberg[k, k - 1]
        elif 1 / _MOST_FACTOR < factor < _MOST_FACTOR:
            return
        else:
            self.backend.copy(basis.latest(k), basis.latest(k), factor)
        self.squares[k], self.factors[k] = self.squares[k] * factor**2, 1.0
        if self.sketch:
            self.sketch.take(k, basis.latest(k))

    def projection(self, tol: float) -> Projection:
        """Return the small problem of the steps so far, to be solved within `tol`."""
        size, operator = self.size, self.scaled.operator
        defects = np.append(self.defects[:size], self.hessenberg[size, size - 1])
        radius = operator.max_exit_rate / operator.scale
        hessenberg = self.hessenberg[:size, :size]
        return Projection(hessenberg, defects, self.shift, operator.non_oscillatory, radius, tol)

    def weights(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the weights on the stored vectors that `coefficients` stand for."""
        return coefficients * (self.unit * self.factors[: self.size])

    @cached_property
    def _sampler(self) -> Sketch:
        operator = self.scaled.operator
        return Sketch(self.backend, operator.layout.size, self.most + 1, operator.ranks.size)

    def _choose_inner_product(self) -> None:
        """Sample if the first solution is spread out."""
        if self.may_sample:
            measures, _, _ = self._measured(1)
            ratio = measures[NORM] ** 2 / max(measures[SQUARES], _TINY**2)
            if (1 / max(ratio, _TINY) if self.is_backward else ratio) > _WELL_SPREAD * self.length:
                self.sketch = self._sampler
                _, self.squares[0], _ = self._measured(0)

    def _project_out(self, number: int, keep: float) -> np.ndarray:
        """Scale the newest vector by `keep`, and take off its components along those before it.

        They are the weights that are returned, times `products`, which stay on the device.
        """
        backend, products = self.backend, self.products[:number]
        if self.sketch:
            sample = self.sketch.take(number, self.basis.latest(number))
            backend.dots(products, self.sketch.samples[:number], sample)
        else:
            self.basis.dots(products, number)
        weights = keep / np.maximum(self.squares[:number], _TINY**2)
        if self.oblique:
            together = products[: self.oblique]
            backend.upload(together, self._inverse_gram @ backend.download(together))
            weights[: self.oblique] = keep
        self.basis.lincomb(self.basis.latest(number), -weights[None], keep, products)
        return weights

    def _invert_gram(self) -> None:
        """Prepare to project on the oblique vectors together, so that none has to be made again."""
        gram = self.basis.gram(self.oblique)
        self.squares[: self.oblique] = gram.diagonal()
        scales = np.outer(*[np.maximum(gram.diagonal(), 1e-300) ** -0.5] * 2)
        self._inverse_gram = scales * np.linalg.pinv(scales * gram, hermitian=True)

    def _measured(self, number: int) -> tuple[np.ndarray, float, np.ndarray]:
        """Read back a vector's measures, its inner product with itself, and the `products`."""
        vector, measure, one = (
            self.basis.latest(number),
            self.scaled.operator.measure,
            np.ones((1, 1)),
        )
        measure(self.scalars[:3], one, vector)
        if self.sketch:
            measure(self.scalars[3:_MEASURES], one, self.sketch.take(number, vector))
        found = self.backend.download(self.scalars[: _MEASURES + number]).copy()
        return found[:3], found[3 * bool(self.sketch) + SQUARES], found[_MEASURES:]
