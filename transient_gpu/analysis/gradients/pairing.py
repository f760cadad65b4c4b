"""Finds p D u for each flux, wherever p and u are.

The host takes each difference of u first, in one pass for all the fluxes. A GPU multiplies u by
each D with compensation, which keeps the same digits, and takes the inner products with p.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...backends import Backend
from ...backends.interface import NO_SHIFT, Matvec
from ...chains.fluxes import Fluxes
from ...operators.descriptor import Entries, KroneckerDescriptor, Term
from ...operators.kronecker_operator import load_lines
from ...operators.layout import Layout, choose_columns
from ...operators.lines import LineMatrix
from ...operators.placement import Placement
from ...operators.sparse_operator import InOrder
from ..vectors import DeviceArray, Vector, in_order, inner, placed, plane_of

_AT_ONCE = 4  # Products that share a pass over p.
#: Some fluxes' matrices D by their numbers, and the placement that they act on.
_Group = tuple[dict[int, Matvec], Placement]


class _Loaded:
    """The matrices of some `fluxes` on a `backend`."""

    def __init__(self, fluxes: Fluxes, backend: Backend) -> None:
        self.fluxes, self.backend, self.shape = fluxes, backend, tuple(map(len, fluxes.box))
        self.groups = [group for group in (self._lazy(), self._listed()) if group[0]]

    def _lazy(self) -> _Group:
        terms: dict[int, Term] = {}
        for number in self.fluxes.by_axis:
            jumps = self.fluxes.jumps_by_axis(number).items()
            term = {axis: Entries(ends, origins, w) for axis, (origins, ends, w) in jumps}
            factors = term.values()
            if all(len(f.out) for f in factors) and not all(f.is_diagonal for f in factors):
                terms[number] = term
        sizes = [{a: f._replace(value=abs(f.value)) for a, f in t.items()} for t in terms.values()]
        placement, products = Placement(self.shape, self.backend), {}
        columns = choose_columns(KroneckerDescriptor(self.shape, sizes))
        placement.layout = layout = Layout(self.shape, columns)
        for number, term in terms.items():
            lines = LineMatrix.jumps(KroneckerDescriptor(self.shape, [term]), layout)
            parts = lines.transposed(), lines.outflow()
            products[number] = load_lines(self.backend, layout, *parts, compensated=True)
        return products, placement

    def _listed(self) -> _Group:
        placement, products = Placement(self.shape, self.backend), {}
        placement.layout = layout = InOrder(self.shape, has_margins=False)
        for number in self.fluxes.flat:
            origins, ends, weights = self.fluxes.listed_jumps(number)
            if len(origins):
                starts = 2 * origins.searchsorted(np.arange(placement.size + 1))
                signed, columns = np.outer(weights, [1, -1]), np.column_stack([ends, origins])
                matrix = layout.placed(signed.ravel(), columns.ravel(), starts)
                products[number] = self.backend.sparse(matrix, compensated=True)
        return products, placement

    @cached_property
    def signs(self) -> Vector:
        """As `Pairing.signs`."""
        placement = self.groups[0][1] if self.groups else in_order(self.shape, self.backend)
        return placed(_random_signs(placement.size).reshape(self.shape), placement)

    def between(self, p: Vector, u: Vector, coefficients: list[np.ndarray]) -> np.ndarray:
        """Return p D u for each flux, given its coefficient, which may depend on the state."""
        found, backend = np.zeros(len(coefficients)), self.backend
        for products, placement in self.groups:
            masses, values = plane_of(p, placement), plane_of(u, placement)
            planes, numbers = placement.vectors(min(len(products), _AT_ONCE)), list(products)
            sums = backend.zeros((len(numbers),))
            for first in range(0, len(numbers), _AT_ONCE):
                some = numbers[first : first + _AT_ONCE]
                for row, number in enumerate(some):
                    products[number](plane := planes[row : row + 1], values, NO_SHIFT)
                    if coefficients[number].ndim:
                        backend.multiply(plane, plane, plane_of(coefficients[number], placement))
                backend.dots(sums[first : first + len(some)], planes[: len(some)], masses)
            found[numbers] = backend.download(sums)
        return found * [1 if own.ndim else own for own in coefficients]


@dataclass
class Pairing:
    """Pairs under some `fluxes`. Any matrices that are `loaded` have the same jumps."""

    fluxes: Fluxes
    loaded: _Loaded | None = None

    def then(self, fluxes: Fluxes) -> "Pairing":
        """Return the pairing for the `fluxes` of another leg, which mostly needs no new set-up."""
        is_same = self.loaded is not None and fluxes.has_jumps_of(self.fluxes)
        return Pairing(fluxes, self.loaded if is_same else None)

    def between(self, p: Vector, u: Vector, time: float = 0.0, threads: int = 1) -> np.ndarray:
        """Return p D u for each flux at one `time`."""
        if isinstance(p, np.ndarray) and isinstance(u, np.ndarray):
            return self.fluxes.between(p, u, time, threads)[:, 0]
        coefficients = [self.fluxes.coefficient(k, time) for k in range(len(self.fluxes.fluxes))]
        return self._beside(p, u).between(p, u, coefficients)

    def probe(self, vector: Vector) -> float:
        """Return the product of a `vector` with the `signs`."""
        if isinstance(vector, np.ndarray):
            return self.signs @ vector.ravel()
        return inner(vector, self._beside(vector).signs)

    @cached_property
    def signs(self) -> np.ndarray:
        """A random direction, as a flat array."""
        return _random_signs(self.fluxes.size)

    def _beside(self, *vectors: Vector) -> _Loaded:
        backend = next(v.placement.backend for v in vectors if isinstance(v, DeviceArray))
        self.loaded = self.loaded or _Loaded(self.fluxes, backend)
        return self.loaded


def _random_signs(size: int) -> np.ndarray:
    return np.random.default_rng(0).choice([-1.0, 1.0], size)
