"""The banded factors ``shift I - G = (D - L) (I - U)`` that solve the coarsest level exactly.

No rows are exchanged. Each column of the matrix sums to the shift, so a pivot can be rebuilt as a
sum of the entries below it and of that excess, without subtraction.

References
----------
.. [1] QuantEcon.jl, ``gth_solve``, after Grassmann, Taksar and Heyman (1985).
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ...support.jit import jit

_WORTH_A_THREAD = 100_000  # Bands with fewer values do not repay the starting of threads.


def shifted_factors(
    bands: np.ndarray, shifts: np.ndarray, dtype: np.dtype, threads: int, transposed: bool = False
) -> np.ndarray:
    """Factorise each shift I - G, given the `bands` of G, into the form for `Cycle.set_shifts`.

    The factors are those of its transpose if `transposed`.
    """
    shape = 1 + (shifts.dtype.kind == "c"), *bands.shape
    factors: np.ndarray = np.empty((len(shifts), *shape), dtype)
    threads = min(threads, len(shifts)) if bands.size > _WORTH_A_THREAD else 1

    def factorise(first: int) -> None:
        work, upper = np.empty(shape), np.zeros((2, bands.shape[1] // 2))
        for number in range(first, len(shifts), threads):
            work[0], work[1:] = bands, 0
            _eliminate(work, np.full(sum(bands.shape), shifts[number], complex), *upper)
            if transposed:
                _transpose(work)
            factors[number] = work

    with ThreadPoolExecutor(threads) as pool:
        others = pool.map(factorise, range(1, threads))
        factorise(0)
        list(others)
    return factors


@jit
def _eliminate(bands: np.ndarray, excess: np.ndarray, re: np.ndarray, im: np.ndarray) -> None:
    """Factorise in place. `re` and `im` are room for the pivot's row.

    `excess` starts as the shift of each state. Each pivot is rebuilt from its column's sum, as
    Grassmann, Taksar and Heyman do, so that a shift far below the rates is not rounded away.
    """
    real, imag, paired, width = bands[0], bands[-1], len(bands) - 1, len(re)
    for k in range(len(real)):
        # For a real shift `imag` is `real` itself, so it is read times 0 and is written first.
        reach, pivot = min(width, len(real) - 1 - k), excess[k]
        for step in range(1, reach + 1):
            pivot += complex(real[k + step, width - step], paired * imag[k + step, width - step])
        scale = 1 / pivot
        imag[k, width], real[k, width] = scale.imag, scale.real
        for j in range(width):
            at = width + 1 + j
            value = scale * complex(real[k, at], paired * imag[k, at])
            imag[k, at], real[k, at] = im[j], re[j] = value.imag, value.real
            excess[k + 1 + j] += excess[k] * value
        for step in range(1, reach + 1):
            row, first = np.uint64(k + step), np.uint64(width - step + 1)
            a, b = real[row, width - step], paired * imag[row, width - step]
            if paired and (a or b):
                for j in range(np.uint64(width)):
                    real[row, first + j] += a * re[j] - b * im[j]
                for j in range(np.uint64(width)):
                    imag[row, first + j] += a * im[j] + b * re[j]
            elif a:
                for j in range(np.uint64(width)):
                    real[row, first + j] += a * re[j]


@jit
def _transpose(factors: np.ndarray) -> None:
    """Turn ``(D - L) (I - U)`` into its transpose ``(D - UᵀD) (I - D⁻¹Lᵀ)``, in place."""
    real, imag, paired, width = factors[0], factors[-1], len(factors) - 1, factors.shape[2] // 2
    for k in range(len(real)):
        scale = complex(real[k, width], paired * imag[k, width])
        pivot = 1 / scale
        for step in range(1, min(width, len(real) - 1 - k) + 1):
            below, right = (k + step, width - step), (k, width + step)
            lower = pivot * complex(real[right], paired * imag[right])
            upper = scale * complex(real[below], paired * imag[below])
            imag[below], real[below] = lower.imag, lower.real
            imag[right], real[right] = upper.imag, upper.real
