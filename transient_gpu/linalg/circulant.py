"""T. Chan's circulant preconditioner."""

import math

import numpy as np

from .factorised import HostCorrector, Inverse
from .lattice import LatticeOperator


class Circulant(HostCorrector):
    """Replaces each Kronecker factor by the nearest circulant, which the FFT diagonalises."""

    def __init__(self, operator: LatticeOperator, planes: int, dtype: type) -> None:
        super().__init__(operator, planes, dtype)
        shape = operator.generator.shape
        self.eigenvalues = np.zeros(shape, complex)
        for term in operator.generator.terms:
            spectra = []
            for axis, (out, src, value) in term.items():
                column = np.bincount((out - src) % shape[axis], value, shape[axis]) / shape[axis]
                others = [other for other in range(len(shape)) if other != axis]
                spectra.append(np.expand_dims(np.fft.fft(column), others))
            self.eigenvalues += math.prod(spectra)

    def inverse(self, shift: complex) -> Inverse:
        from scipy import fft

        def solve(rhs: np.ndarray) -> np.ndarray:
            spectrum = fft.fftn(rhs.reshape(self.eigenvalues.shape))
            solution = fft.ifftn(spectrum / (shift - self.eigenvalues)).ravel()
            return solution if rhs.dtype.kind == "c" else solution.real

        return solve
