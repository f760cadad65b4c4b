"""T. Chan's circulant preconditioner, for a G that is a sum of Kronecker products.

With every factor replaced by a circulant, the Fourier transform F diagonalises the whole sum, so
that ``M b = F⁻¹ (F b / (shift - eigenvalues))``. That is close to the true inverse only if the
rates vary little along each axis, and if little probability reaches its ends.

References
----------
.. [1] K. C. Ma (2004). Boundary Value Methods for Transient Solutions of Markovian Queueing
   Networks. MPhil thesis, The Chinese University of Hong Kong. Section 4.1.4.
"""

import math

import numpy as np

from ..operators.kronecker_operator import KroneckerOperator
from .factorised import HostPreconditioner, Inverse


class Circulant(HostPreconditioner):
    """Replaces each Kronecker factor by a circulant, which the FFT diagonalises.

    As in Ma (2004), each diagonal is averaged over its own length and then wrapped round. A short
    one counts as half the axis long, so that a rate in a corner is not given to every state.
    """

    def __init__(self, operator: KroneckerOperator, planes: int, dtype: type) -> None:
        super().__init__(operator, planes, dtype)
        shape = operator.generator.shape
        self.eigenvalues = np.zeros(shape, complex)
        for term in operator.generator.terms:
            spectra = []
            for axis, (out, src, value) in term.items():
                size = shape[axis]
                lengths = np.maximum(size - abs(out - src), size / 2)
                column = np.bincount((out - src) % size, value / lengths, size)
                others = [other for other in range(len(shape)) if other != axis]
                spectra.append(np.expand_dims(np.fft.fft(column), others))
            self.eigenvalues += math.prod(spectra)
        if operator.space.is_backward:
            self.eigenvalues = self.eigenvalues.conj()

    def inverse(self, shift: complex) -> Inverse:
        from scipy import fft

        def solve(rhs: np.ndarray) -> np.ndarray:
            spectrum = fft.fftn(rhs.reshape(self.eigenvalues.shape))
            solution = fft.ifftn(spectrum / (shift - self.eigenvalues)).ravel()
            return solution if rhs.dtype.kind == "c" else solution.real

        return solve
