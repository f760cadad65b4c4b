"""Adaptive quadrature for an integrand that costs a solve for each batch of times, and little more.

Each panel has Chebyshev's extreme points, as in Clenshaw and Curtis's rule, so a sharp change
cannot hide between a panel's end and its first node. The last coefficients of the polynomial
through them estimate the error. SciPy's integrators ask for one panel at a time, which would cost a
solve for each.
"""

import numpy as np
from numpy.polynomial import legendre

# The integrand may jump at a panel's end, so the nodes are drawn in by this share of its width.
_INSET = 1e-7


class Rule:
    """The rule with a `count` of nodes on each panel. Panels are rows of a start and a stop."""

    def __init__(self, count: int) -> None:
        self.points = -(1 - _INSET) * np.cos(np.linspace(0, np.pi, count))
        self.to_coefficients = np.linalg.inv(legendre.legvander(self.points, count - 1)).T

    def nodes(self, panels: np.ndarray) -> np.ndarray:
        """Return the nodes of all the `panels`, in their order."""
        return (panels.mean(axis=1)[:, None] + np.diff(panels) / 2 * self.points).ravel()

    def integrals(self, panels: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Integrate each row of `values` at the nodes over each panel, and estimate the errors."""
        coefficients = values.reshape(len(values), len(panels), -1) @ self.to_coefficients
        widths = panels[:, 1] - panels[:, 0]
        return widths * coefficients[..., 0], widths * abs(coefficients[..., -2:]).max(axis=-1)


def halved(panels: np.ndarray) -> np.ndarray:
    """Return both halves of each of the `panels`."""
    middles = panels.mean(axis=1)
    return np.column_stack([panels[:, 0], middles, middles, panels[:, 1]]).reshape(-1, 2)
