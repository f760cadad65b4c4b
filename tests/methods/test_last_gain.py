"""The gain of a basis's end by a bordered exponential, against divided differences by modes."""

import numpy as np
import pytest

from transient_gpu.methods.krylov.projection import Projection


@pytest.mark.parametrize("mean", [False, True])
def test_the_bordered_exponential_gives_the_divided_differences(mean):
    hessenberg = np.diag([0.9, 0.7, 0.5, 0.3]) + 0.1 * (np.eye(4, k=1) + np.eye(4, k=-1))
    shift, time, z = 2.0, 1.5, np.array([-0.3 + 0.2j, -4.0, -20 + 9j])
    values, vectors = np.linalg.eigh(hessenberg)
    ritz = shift * time * (1 - 1 / values[:, None])
    f = (lambda x: np.expm1(x) / x) if mean else np.exp
    slopes = (shift * time - z) * (f(z) - f(ritz)) / (z - ritz)
    expected = abs((vectors[-1] * vectors[0] / values) @ slopes).max()
    projection = Projection(hessenberg, np.ones(4), shift, True, 100.0, 1e-8)
    assert projection._last_gain(time, mean, z) == pytest.approx(expected, rel=1e-10)
