"""The peers, set up as an expert would. Assembling the matrix is never counted against them."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from .report import TOL

Call = Callable[[], Any]
_MOST_STEPS = 150
_REFERENCE_TOL = 2e-11


def _problem(chain: Any) -> tuple[sp.csr_array, np.ndarray]:
    generator = chain if sp.issparse(chain) else chain.to_scipy()
    return sp.csr_array(generator.T), np.eye(1, generator.shape[0])[0]


def expm_multiply(chain: Any, time: float) -> Call:
    """SciPy's truncated Taylor series."""
    from scipy.sparse.linalg import expm_multiply

    matrix, start = _problem(chain)
    return lambda: expm_multiply(time * matrix, start, traceA=time * matrix.trace())


def bdf(chain: Any, time: float) -> Call:
    """SciPy's stiff integrator, given the sparse Jacobian."""
    from scipy.integrate import solve_ivp

    matrix, start = _problem(chain)
    options = {"jac": sp.csc_array(matrix), "rtol": 0.1 * TOL, "atol": 0.1 * TOL / len(start)}
    return lambda: solve_ivp(lambda _, p: matrix @ p, (0, time), start, "BDF", [time], **options).y[
        :, 0
    ]


def storm(chain: Any, time: float) -> Call:
    """Storm's uniformization, at an absolute precision of 1e-9."""
    from stormpy import datastructures, developer

    if not _storm_is_set:  # Its settings can be given only once.
        developer.set_from_exploded_string(
            ["--timebounded:precision", "1e-9", "--timebounded:absolute"]
        )
        _storm_is_set.append(True)
    generator = sp.csr_array(_problem(chain)[0].T)
    size, exits = generator.shape[0], -generator.diagonal()
    loops = np.where(exits, 0, 1e-9)  # Storm needs a jump out of every state.
    rates = sp.csr_array(generator + sp.diags_array(exits + loops)).sorted_indices().tocoo()
    builder = datastructures.SparseMatrixBuilder(size, size, rates.nnz)
    builder.add_next_values(rates.row.tolist(), rates.col.tolist(), rates.data.tolist())
    masks = [datastructures.BitVector(size, members) for members in ([0], True, False)]
    settings = developer.EnvironmentBuilder.build_environment()
    arguments = settings, builder.build(), *masks, (exits + loops).tolist(), time
    return lambda: developer.compute_all_transient_probabilities(*arguments)


_storm_is_set: list[bool] = []


def lu(chain: Any, time: float) -> Call:
    """Shift-and-invert Arnoldi on SuperLU, or on Pardiso in three dimensions if it is there.

    Once the clock has stopped it goes on to a tighter tolerance, to serve as a reference.
    """
    from scipy.sparse.linalg import splu

    matrix, start = _problem(chain)
    shifted = sp.csr_array(sp.eye_array(len(start)) - 0.1 * time * matrix)

    def superlu() -> Callable[[np.ndarray], np.ndarray]:
        return splu(
            sp.csc_array(shifted), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
        ).solve

    def call() -> Call:
        inverse = _pardiso(shifted) if len(chain.shape) > 2 else None
        steps = _arnoldi(inverse or superlu(), start)
        answer = _until(steps, TOL)
        return lambda: (answer, _until(steps, _REFERENCE_TOL))

    return call


def amg(chain: Any, time: float) -> Call:
    """Shift-and-invert Arnoldi on pyamg's GMRES, with inner tolerances that loosen."""
    import pyamg

    matrix, start = _problem(chain)
    shifted = sp.csr_array(sp.eye_array(len(start)) - 0.1 * time * matrix)

    def call() -> np.ndarray:
        # Classical coarsening is the faster on overflow networks, but fails on tandems.
        solver = (pyamg.air_solver if len(chain.shape) > 2 else pyamg.ruge_stuben_solver)(shifted)
        tol = 1e-3 * TOL
        steps = _arnoldi(lambda b: solver.solve(b, tol=tol, accel="gmres", maxiter=60), start)
        for answer, change in steps:
            if change < TOL:
                return answer
            tol = max(tol, min(1e-5 * TOL / change, 1e-6))
        return answer

    return call


def _pardiso(matrix: sp.csr_array) -> Callable[[np.ndarray], np.ndarray] | None:
    try:
        from pypardiso import PyPardisoSolver
    except ImportError:
        return None
    solver, stored = PyPardisoSolver(size_limit_storage=1e12), sp.csr_matrix(matrix)
    solver.factorize(stored)
    return lambda rhs: solver.solve(stored, rhs)


def _arnoldi(
    inverse: Callable[[np.ndarray], np.ndarray], start: np.ndarray
) -> Iterator[tuple[np.ndarray, float]]:
    """Yield each approximation, and its L1 distance from the one before."""
    basis, hessenberg = np.zeros((_MOST_STEPS + 1, len(start))), np.zeros((_MOST_STEPS + 1,) * 2)
    basis[0] = answer = start
    for k in range(1, min(_MOST_STEPS, len(start)) + 1):
        new = inverse(basis[k - 1])
        for _ in range(2):
            hessenberg[:k, k - 1] += (along := basis[:k] @ new)
            new -= along @ basis[:k]
        hessenberg[k, k - 1] = np.linalg.norm(new)
        basis[k] = new / hessenberg[k, k - 1]
        with np.errstate(all="ignore"):
            small = scipy.linalg.expm(10 * (np.eye(k) - np.linalg.inv(hessenberg[:k, :k])))
            answer, before = small[:, 0] @ basis[:k], answer
            yield answer, float(abs(answer - before).sum())


def _until(steps: Iterator[tuple[np.ndarray, float]], tol: float) -> np.ndarray:
    answer = np.array(np.nan)
    for answer, change in steps:
        if change < tol:
            return answer
    return answer
