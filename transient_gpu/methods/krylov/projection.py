"""The small problem of shift-and-invert Arnoldi: its answers, and their errors.

With ``Z = shift (shift I - G)⁻¹``, the basis satisfies ``Z V = V H + F``. The columns of F are the
errors of the inner solves, and in the last one the next basis vector. For any function f, the
error of ``V f(H) e₁`` is exactly ``Σ g_j(G) F_j``, where the g_j are divided differences of f at
the Ritz values. The estimate takes each g_j at its largest wherever G may have its spectrum, which
would be a bound if G were normal and the norm Euclidean. It does not compare iterates, so
stagnation cannot fool it. The estimate is our own, and docs/derivations.md derives it.
"""

import math
from contextlib import suppress

import numpy as np
import scipy

from ...backends.interface import EPSILON
from .pade import exponential

# Below, z is an eigenvalue of G, or a Ritz value, multiplied by the time.
_GROWING = 3.0  # A Ritz value that would grow by more than exp(this) is spurious, and is left out.
_UNDERFLOW = -700  # The least z whose exponential is safely a normal double.
_DIED_OUT = 40  # A mode with z below minus this has decayed past round-off.
_SAFETY = 3.0  # The estimate is multiplied by this, since G is not normal and z is only sampled.

# Where a non-oscillatory chain is sampled: on three rays within 55 degrees of the negative axis,
# near 0, and at the Ritz values with an imaginary part above `_COMPLEX`. Those are moved by the
# factor `_NUDGE`, and the far end of the spectrum likewise, so that no divided difference is 0 / 0.
_RAYS = np.outer(np.geomspace(0.1, 3e3, 16), np.exp(1j * np.radians([180, 150, 125]))).ravel()
_NEAR_ZERO, _COMPLEX, _NUDGE, _FAR_END = -1e-3, 0.01, 1.001, -2.001
# Drift acts like eigenvalues off the real axis, which the Ritz values approach from within. So each
# is also turned this share of the way to the imaginary axis.
_TURN = 0.5
# Any other chain is sampled on the upper half of Gershgorin's circle, at so many angles in
# geometric progression: from about this far from 0, up to just short of π.
_ANGLES, _NEAREST, _WIDEST_ANGLE = 120, 0.1, 3.1

# Eigenvectors lose about their condition number in epsilons. They are used while that number is
# below the first of these times the tolerance, a limit that is kept between the other two.
_CONDITION_PER_TOL, _WELL_CONDITIONED, _ILL_CONDITIONED = 1e13, 1e3, 1e5
_USABLE_MISS = 1e-6  # Modes that add up to e₁ within this still serve for the error estimate.
_SINGULAR = 1e10  # Coordinates this large show that the eigenvectors are dependent.
_DIVERGED = 1e50  # Coefficients this large come from a spurious Ritz value, and mean nothing.
_EXPM_SHARE = 1 / 4  # Of the tolerance, for the round-off of the ordinary exponential.
_NEARLY_THERE = 30  # An estimate within this many tolerances may be its own round-off.
_MOST_PADE_STEPS = 1e9  # They are taken by squaring, so this allows about 30 squares.


class Projection:
    """Functions of `hessenberg`, by its eigenvectors unless those are nearly dependent.

    Parameters
    ----------
    defects : ndarray
        The norms of the errors of the inner solves, and then that of the next vector.
    non_oscillatory, radius : bool, float
        The spectrum of G lies in the Gershgorin disc of this radius, and near the real axis if the
        chain is non-oscillatory.
    tol : float
        The error allowed, which decides how much round-off the small exponential may have.

    Attributes
    ----------
    rates : ndarray
        The Ritz values, as estimates of the eigenvalues of G.
    modes, pulls : ndarray
        The eigenvectors of H in columns, scaled to add up to e₁; and H⁻¹ times those.
    miss, flaws : float, ndarray
        How far rounding has left the modes from adding up to e₁, and each from an eigenvector.
    """

    def __init__(
        self,
        hessenberg: np.ndarray,
        defects: np.ndarray,
        shift: float,
        non_oscillatory: bool,
        radius: float,
        tol: float,
    ) -> None:
        self.hessenberg, self.defects, self.shift = hessenberg, defects, shift
        self.non_oscillatory, self.radius, self.tol = non_oscillatory, radius, tol
        self.first = np.eye(len(hessenberg))[0]
        values, vectors = _eigenpairs(hessenberg)
        self.modes = vectors * _coordinates(vectors, self.first)
        self.rates, self.pulls = shift * (1 - 1 / values), self.modes / values
        self.miss = abs(self.modes.sum(axis=1) - self.first).sum()
        self.flaws = abs(hessenberg @ self.pulls - self.modes).sum(axis=0)
        # Advection makes H far from normal, and its eigenvectors nearly dependent.
        condition = abs(self.modes).sum() + self.miss / EPSILON
        limit = min(max(_CONDITION_PER_TOL * tol, _WELL_CONDITIONED), _ILL_CONDITIONED)
        self.by_modes = condition < limit

    def coefficients(self, time: float, mean: bool = False) -> np.ndarray:
        """Return the solution at `time` in the basis, or its `mean` up to then."""
        if self.by_modes:
            return (self.modes @ _function(self.rates * time, mean)).real
        return self._without_modes(time, mean)[0]

    def errors(self, time: float, mean: bool = False) -> tuple[float, float]:
        """Return the error due to the basis's end, and that due to inexact solves and rounding."""
        z, shift = self._spectrum(time), self.shift * time
        ritz = self.rates * time
        values = _function(ritz, mean)
        slopes = (shift - z) * (_function(z, mean) - values[:, None]) / (z - ritz[:, None])
        gains = abs(self.pulls @ slopes).max(axis=1)  # The largest size of each g_j.
        if self.by_modes:
            rounding = self.miss + 4 * EPSILON * (abs(self.modes) @ abs(values)).sum()
            rounding += self.flaws @ abs(slopes).max(axis=1)
        else:
            found, rounding = self._without_modes(time, mean)
            if not abs(found).max() < _DIVERGED:
                return np.inf, 0.0
            # The same g_j, by one linear system for each z instead of by eigenvectors.
            pencil = (z - shift)[:, None, None] * self.hessenberg + shift * np.eye(len(found))
            gaps = (shift - z)[:, None] * (np.outer(_function(z, mean), self.first) - found)
            solved = abs(np.linalg.solve(pencil, gaps[..., None])).max(axis=(0, 2))
            # Round-off inflates either way to the gains, so the smaller is the better.
            same = self.miss < _USABLE_MISS and ritz.real.max() <= _GROWING
            gains = np.minimum(gains, solved) if same else solved
            # Both ways have a floor of round-off, which would hide a basis that has converged.
            if self.tol / 2 < _SAFETY * gains[-1] * self.defects[-1] < _NEARLY_THERE * self.tol:
                gains[-1] = min(gains[-1], self._last_gain(time, mean, z))
        truncation, inexact = gains[-1] * self.defects[-1], gains @ self.defects[:-1]
        return float(_SAFETY * truncation), float(_SAFETY * inexact + rounding)

    def _last_gain(self, time: float, mean: bool, z: np.ndarray) -> float:
        """Return the largest size of the last g_j, or inf if round-off would spoil it.

        The exponential of the small matrix, bordered by the samples `z`, holds its divided
        differences at them without a subtraction. That costs more than the other ways do.
        """
        size, shift, inverse = (
            len(self.first),
            self.shift * time,
            np.linalg.pinv(self.hessenberg, 0),
        )
        bordered = np.diag(np.concatenate([np.zeros(size + 1), z]))
        bordered[:size, :size] = shift * (np.eye(size) - inverse)
        bordered[0, size], bordered[size if mean else 0, size + 1 :] = 1, 1
        if not EPSILON * np.linalg.norm(bordered, 1) < _EXPM_SHARE * self.tol:
            return np.inf
        with np.errstate(all="ignore"):
            slopes = (shift - z) * scipy.linalg.expm(bordered)[:size, size + 1 :]
            gains = abs(inverse[-1] @ slopes) + EPSILON * abs(inverse[-1]) @ abs(slopes)
        return float(np.nan_to_num(gains.max(), nan=np.inf, posinf=np.inf))

    def _without_modes(self, time: float, mean: bool) -> tuple[np.ndarray, float]:
        """Return the coefficients and their rounding error.

        The ordinary exponential keeps the tiny last ones more accurate, but its round-off grows
        with the norm. If that is too much, Padé steps are taken at two sizes, whose difference
        counts as error. For the mean, the matrix is bordered by a constant source e₁.
        """
        size, bordered = len(self.first), np.zeros((len(self.first) + 1,) * 2)
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            bordered[:-1, :-1] = self.shift * time * (np.eye(size) - np.linalg.inv(self.hessenberg))
            bordered[0, -1], loss = mean, EPSILON * (4 + np.linalg.norm(bordered, 1))
            if loss < _EXPM_SHARE * self.tol:
                found = scipy.linalg.expm(bordered)[:-1, -1 if mean else 0]
                if (rounding := loss * abs(found).sum()) < _EXPM_SHARE * self.tol:
                    return found, rounding
        coarse, found = (self._stepped(time, mean, fineness) for fineness in (1, 2))
        with np.errstate(all="ignore"):
            return found, _SAFETY * abs(found - coarse).sum() + 8 * EPSILON * abs(found).sum()

    def _stepped(self, time: float, mean: bool, fineness: int) -> np.ndarray:
        """Do as `coefficients` does, by Padé steps that resolve every mode that is still alive."""
        size, ritz = len(self.first), self.rates * time
        mass, flow = np.eye(size + 1), np.zeros((size + 1, size + 1))
        mass[:-1, :-1], flow[:-1, -1] = self.hessenberg, mean * self.hessenberg[:, 0]
        flow[:-1, :-1] = self.shift * time * (self.hessenberg - np.eye(size))
        steps = abs(ritz[abs(ritz.real) < _DIED_OUT]).max(initial=_DIED_OUT / 2)
        with np.errstate(all="ignore"):
            whole = exponential(mass, flow, fineness * math.ceil(min(steps, _MOST_PADE_STEPS)))
        return whole[:-1, -1 if mean else 0]

    def _spectrum(self, time: float) -> np.ndarray:
        """Return samples z of the region where the eigenvalues of ``time * G`` may be."""
        radius = self.radius * time
        if self.non_oscillatory:
            ritz = self.rates * time
            turning = ritz[(ritz.imag > _COMPLEX) & (ritz.real < 0)] * _NUDGE
            beyond = turning * np.exp(1j * _TURN * (np.pi / 2 - np.angle(turning)))
            z = np.concatenate([_RAYS, turning, beyond, [_NEAR_ZERO]])
            return np.append(z[abs(z + radius) <= radius], _FAR_END * radius)
        angles = np.geomspace(min(_NEAREST / radius, _NEAREST), _WIDEST_ANGLE, _ANGLES)
        return radius * np.expm1(1j * angles)


def _eigenpairs(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Use QZ, since LAPACK's QR balances first, and that ruins a graded matrix's eigenvectors."""
    found = scipy.linalg.lapack.dggev(matrix, np.eye(len(matrix)), compute_vl=False)
    real, imag, scale, _, parts = found[:5]
    values, vectors, pairs = (real + 1j * imag) / scale, parts.astype(complex), np.flatnonzero(imag)
    vectors.imag[:, pairs[::2]] = parts[:, pairs[1::2]]
    vectors[:, pairs[1::2]] = vectors[:, pairs[::2]].conj()
    return np.where(abs(values) < 1e-100, 1e-100, values), vectors


def _coordinates(vectors: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Express `target` in `vectors`, by least squares if those are dependent."""
    *_, found, singular = scipy.linalg.lapack.zgesv(vectors, target)
    if singular or not abs(found).max() < _SINGULAR:
        return np.linalg.lstsq(vectors, target, 1e-16)[0]
    return found


def _function(z: np.ndarray, mean: bool) -> np.ndarray:
    """Return exp(z), or its mean ``(exp(z) - 1) / z``, with a spurious exp(z) taken as 0."""
    z = np.where(z == 0, -1e-300, z)
    spurious = z.real > _GROWING
    exponent = np.where(spurious | (z.real < _UNDERFLOW), _UNDERFLOW, z)
    return np.expm1(exponent) / z if mean else np.exp(exponent)
