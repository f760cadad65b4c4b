"""Preconditioners that work on the host, one system at a time."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..operators.operator import Operator
from .solver import Preconditioner, planes_of

# SuperLU keeps the diagonal as the pivot unless it is below this share of its column's largest
# entry. A larger share would be more stable, but exchanging rows spoils the fill-reducing order.
_PIVOT_THRESHOLD = 0.01

#: Solves one shifted system for a right-hand side over the states.
Inverse = Callable[[np.ndarray], np.ndarray]


class HostPreconditioner(Preconditioner):
    """Fetches each residual, applies its system's `inverse`, and sends the result back."""

    def __init__(self, operator: Operator, planes: int, dtype: type) -> None:
        self.operator, self.backend = operator, operator.backend
        self.residual, self.correction = operator.vectors(planes), operator.vectors(planes)

    @abstractmethod
    def inverse(self, shift: complex) -> Inverse:
        """Return what solves, or nearly solves, the system of one `shift`."""

    def set_shifts(self, shifts: np.ndarray) -> None:
        self.inverses: list[Inverse] = []  # The old ones are freed first.
        self.inverses, self.planes = [self.inverse(shift) for shift in shifts], planes_of(shifts)

    def __call__(self) -> int:
        slots, width = self.operator.slots, self.planes // len(self.inverses)
        for first, inverse in zip(range(0, self.planes, width), self.inverses, strict=True):
            parts = self.backend.download(self.residual[first : first + width])[:, slots]
            solution = inverse(parts[0] if width == 1 else parts[0] + 1j * parts[1])
            planes = np.zeros((width, self.residual.shape[1]))
            planes[:, slots] = solution if width == 1 else [solution.real, solution.imag]
            self.backend.upload(self.correction[first : first + width], planes)
        return 1


class Factorised(HostPreconditioner):
    """SuperLU's factors of the shifted `matrix`, with columns in the given `ordering`."""

    def __init__(
        self, operator: Operator, matrix: sp.sparray, ordering: str, planes: int, dtype: type
    ) -> None:
        super().__init__(operator, planes, dtype)
        self.matrix, self.ordering = matrix, ordering

    def inverse(self, shift: complex) -> Inverse:
        return superlu(self.matrix, shift, self.ordering)


def superlu(matrix: sp.sparray, shift: complex, ordering: str, transposed: bool = False) -> Inverse:
    """Factorise ``shift I - matrix``, to solve with it or with it `transposed`.

    If the shift has a positive real part, the columns are diagonally dominant and need no pivoting.
    """
    from scipy.sparse.linalg import splu

    shifted = sp.csc_array(shift * sp.eye_array(matrix.shape[0]) - matrix)
    threshold = 0.0 if shift.real > 0 else _PIVOT_THRESHOLD
    try:
        factors = splu(shifted, ordering, threshold, options={"SymmetricMode": True})
        return partial(factors.solve, trans="T" if transposed else "N")
    except (RuntimeError, MemoryError, SystemError) as error:
        if "singular" in str(error):  # The shift is an eigenvalue, or rounds away.
            return lambda rhs: np.full_like(rhs, np.nan)
        raise MemoryError(
            f"SuperLU cannot allocate the factors of {matrix.shape[0]:,} states; use an "
            "iterative solver"
        ) from None


def with_short_indices(matrix: sp.sparray) -> sp.csr_array:
    """Return `matrix` in the form that pyamg takes."""
    matrix = sp.csr_array(matrix)
    matrix.indices, matrix.indptr = sp.safely_cast_index_arrays(matrix, np.int32)
    return matrix
