"""The few primitives that every algorithm is written against.

Vectors are the rows, or *planes*, of a contiguous 2-D array whose length is a multiple of
`GRANULE`. A complex vector takes two consecutive planes, real part first.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from .program import Program
from .sweeps import Sweeper, Sweeps

#: An array in the back end's memory. Algorithms only reshape it and slice its first axis.
Array = Any
#: The positions ``rows[i] + columns[j]`` in a vector, given as those two arrays on the host.
Grid = tuple[np.ndarray, np.ndarray]

EPSILON = float(np.finfo(float).eps)
#: The shifts of a plain product with one real vector.
NO_SHIFT = np.zeros(1)
#: The most steps in one run of a `Loop`.
LONGEST_LOOP = 16

# The columns that `Backend.measure` writes.
SUM, NORM, SQUARES = range(3)
#: The norm, where it is known not to be the maximum norm.
L1 = NORM


class Matvec(ABC):
    """Multiplies by one generator G, as an operator holds it, in double precision."""

    @abstractmethod
    def __call__(
        self,
        out: Array,
        x: Array,
        shifts: np.ndarray,
        gain: float = 1.0,
        rhs: Array | None = None,
    ) -> None:
        """Set ``out[k] = rhs + gain * G @ x[k] - shifts[k] * x[k]`` for each system k.

        The systems are complex if `shifts` is. `rhs` is one real plane shared by all of them, or
        has as many planes as `x`. `out` may be `rhs`, or in single precision.
        """


class Cycle(ABC):
    """Runs one program on each of several shifted systems, in a fixed arena."""

    @abstractmethod
    def set_shifts(self, shifts: np.ndarray, factors: np.ndarray) -> None:
        """Set each system's shift, and the banded factors that its SOLVE op applies.

        The matrix is ``(D - L) (I - U)``. Row k of its factors has the entries of L that precede
        the diagonal, 1 / D, and as many entries of U, which are a whole number of granules.
        They come in the arena's precision, as a real plane and then any imaginary one.
        """

    @abstractmethod
    def __call__(self) -> None:
        """Run the program."""


class Loop:
    """Repeats the `step` of an iteration, which leaves the norm of its correction in `size`.

    A device may queue every step at once, and skip those that come after the last that is needed.
    So each step must make the same calls, none of which allocates or reads back.
    """

    def __init__(self, backend: "Backend", step: Callable[[], object], size: Array) -> None:
        self.backend, self.step, self.size = backend, step, size

    def __call__(
        self, most: int, enough: float, factors: tuple[float, float], previous: float
    ) -> list[float]:
        """Return the size s of each step, up to the first with ``s f / (1 - f) <= enough``.

        f is the ratio of s to the size before, kept within the two `factors`. The size before the
        first is `previous`, or 0 if there is none. A size that is not finite ends the run too, as
        do `most` steps, which must be no more than `LONGEST_LOOP`.
        """
        sizes = [previous]
        for _ in range(most):
            self.step()
            sizes.append(size := float(self.backend.download(self.size)[0]))
            factor = np.clip(size / sizes[-2], *factors) if sizes[-2] else factors[1]
            if not enough < size * factor / (1 - factor) < np.inf:
                break
        return sizes[1:]


class Parcel:
    """An `array` on a device that MPI sends or receives by way of a `buffer`."""

    def __init__(self, array: Array) -> None:
        self.array = self.buffer = array

    def seal(self) -> None:
        """Wait for the device's work so far, and make the `buffer` ready to be sent."""

    def open(self) -> None:
        """Make the `array` hold what the `buffer` has received."""


class Backend(ABC):
    """Arrays and kernels on one device."""

    name: str
    #: The multiplications, per state of the chain, that multigrid may spend on factorising a larger
    #: coarsest level than it must. That pays only where the device can substitute quickly.
    factor_budget = 0
    #: About how many values a kernel can pass over in the time that it takes to start one. Shorter
    #: vectors are better served by few stages and few read-backs than by little arithmetic.
    launch_values = 0
    #: The threads for work on the host.
    threads = 1

    @abstractmethod
    def free_memory(self) -> int:
        """Return the bytes that can still be allocated on the device."""

    @abstractmethod
    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> Array:
        """Allocate an array of zeros."""

    @abstractmethod
    def clear(self, array: Array) -> None:
        """Fill `array` with zeros."""

    @abstractmethod
    def upload(self, array: Array, values: np.ndarray) -> None:
        """Copy `values` from the host into `array`."""

    @abstractmethod
    def download(self, array: Array) -> np.ndarray:
        """Return the values of `array` on the host. They may share its memory."""

    @abstractmethod
    def matvec(self, program: Program, compensated: bool = False) -> Matvec:
        """Load an operator, given as one stage of RELAX ops that span the lines of a vector.

        If `compensated`, the products and the sums keep their rounding errors, so that stiffness
        cannot create or destroy probability.
        """

    @abstractmethod
    def sparse(self, matrix: sp.csr_array, compensated: bool = False) -> Matvec:
        """Load any sparse `matrix` in the place of G. If it is not square, the shift must be 0.

        If `compensated`, the products and the sums keep their rounding errors.
        """

    @abstractmethod
    def cycle(self, program: Program, arena: Array) -> Cycle:
        """Load a program that works in `arena`, of shape (slots, planes, length).

        The program's addresses are those of plane 0 in the flattened arena.
        """

    @abstractmethod
    def sweeper(self, sweeps: Sweeps, arena: Array) -> Sweeper:
        """Load `sweeps` that work in an `arena` like that of `cycle`."""

    @abstractmethod
    def lincomb(self, out: Array, weights: np.ndarray, vectors: Array, keep: float = 0.0) -> None:
        """Set ``out = keep * out + weights @ vectors``. Vectors of weight 0 are not read."""

    @abstractmethod
    def measure(
        self, out: Array, weights: np.ndarray, vectors: Array, maximum: bool = False
    ) -> None:
        """Write the SUM, NORM and sum of SQUARES of each row of ``weights @ vectors``.

        The norm is L1, or else the `maximum` norm. Neither is finite if any entry is not.
        """

    @abstractmethod
    def dots(self, out: Array, vectors: Array, vector: Array) -> None:
        """Set ``out = vectors @ vector``, for a `vector` of one plane."""

    @abstractmethod
    def margins(self, matrix: Array) -> tuple[np.ndarray, np.ndarray]:
        """Return, on the host, the sum of each row and of each column of `matrix`."""

    @abstractmethod
    def gather(self, values: Array, vectors: Array, index: Array) -> None:
        """Set the flat `values` to ``vectors[:, index].T``."""

    @abstractmethod
    def scatter(self, vectors: Array, index: Array, values: Array | None) -> None:
        """Undo `gather`, or with no `values` write zeros."""

    @abstractmethod
    def regrid(self, out: Array, targets: Grid, vector: Array, sources: Grid) -> None:
        """Copy the `sources` of one `vector` to the `targets` of another, in double precision."""

    @abstractmethod
    def multiply(self, out: Array, vectors: Array, factors: Array) -> None:
        """Set ``out = vectors * factors`` in double precision. One plane of factors serves all."""

    @abstractmethod
    def clip(self, vectors: Array, low: float, high: float) -> None:
        """Limit each entry of `vectors`, in double precision. Padding stays 0 if that is within."""

    def array(self, values: np.ndarray) -> Array:
        """Return a copy of `values` on the device."""
        array = self.zeros(values.shape, values.dtype)
        self.upload(array, values)
        return array

    def download_to(self, out: np.ndarray, array: Array) -> None:
        """Write the values of `array` to `out`, which is on the host and has the same shape."""
        out[...] = self.download(array)

    def parcel(self, size: int, dtype: DTypeLike) -> Parcel:
        """Allocate room for a message of `size` values."""
        return Parcel(self.zeros((size,), dtype))

    def loop(self, step: Callable[[], object], size: Array) -> Loop:
        """Prepare to repeat a `step`."""
        return Loop(self, step, size)

    def lincomb_by(
        self, out: Array, weights: np.ndarray, factors: Array, vectors: Array, keep: float = 0.0
    ) -> None:
        """Do as `lincomb` does with ``weights * factors``, for `factors` that are on the device."""
        self.lincomb(out, weights * self.download(factors), vectors, keep)

    def combine(self, out: Array, weights: np.ndarray, vectors: Array, keep: float = 0.0) -> None:
        """Call `lincomb`, under the name that methods written for release 0.1.0 use."""
        self.lincomb(out, weights, vectors, keep)

    def copy(self, out: Array, vectors: Array, factor: float = 1.0, keep: float = 0.0) -> None:
        """Set ``out = keep * out + factor * vectors``, for arrays of one shape."""
        self.lincomb(out.reshape(1, -1), np.array([[factor]]), vectors.reshape(1, -1), keep)

    def recurrence(
        self,
        matvec: Matvec,
        pair: Array,
        sums: Array,
        weights: np.ndarray,
        gain: float,
        momentum: float,
        negligible: float = 0.0,
    ) -> None:
        """Step by ``x[k + 1] = x[k] + gain * G @ x[k] + momentum * (x[k] - x[k - 1])``.

        `pair` holds x[0] and x[-1], and moves on by as many steps as `weights` has columns, which
        is an even number. ``weights @ x`` is added to `sums`. The `matvec` is not compensated.
        Any value of a step that is at most `negligible` in size may be replaced by 0, which lets a
        back end skip the states that hold next to nothing.
        """
        # A product adds its `rhs` with weight 1, but x[k - 1] needs the weight -momentum. So each
        # plane holds its vector divided by a scale, which absorbs that weight and saves a pass.
        planes, scales = [pair[:1], pair[1:]], [1.0, 1.0]
        rows = np.flatnonzero(weights.any(axis=1)).tolist()
        for step in range(weights.shape[1]):
            old, new = step % 2, 1 - step % 2
            scales[new] *= -momentum or 1
            ratio, rhs = scales[old] / scales[new], planes[new] if momentum else None
            shift = np.array([-ratio * (1 + momentum)])
            matvec(planes[new], planes[old], shift, ratio * gain, rhs)
            for row in rows if new else ():
                if weights[row, step] or weights[row, step + 1]:
                    mix = weights[row : row + 1, step : step + 2] * scales
                    self.lincomb(sums[row : row + 1], mix, pair, 1)
        for plane, scale in zip(planes, scales, strict=True) if momentum else ():
            self.copy(plane, plane, scale)

    def measured(
        self, vectors: Array, weights: np.ndarray | None = None, maximum: bool = False
    ) -> np.ndarray:
        """Return on the host what `measure` writes, by default for each of `vectors`."""
        weights = np.eye(len(vectors)) if weights is None else weights
        out = self.zeros((len(weights), 3))
        self.measure(out, weights, vectors, maximum)
        return self.download(out)
