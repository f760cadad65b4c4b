"""Where a chain's states sit in the vectors of one device, whatever the rates are."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from ..backends import Array, Backend
from ..chains.distributions import Box, Patch, Scattered, relative, summed_marginals
from ..support.ranks import ALONE
from .regridding import Positions, Strided, Window, regrid
from .uploads import Uploads

_METHOD_VECTORS = 32  # Any method can work in so many.
_WORTH_ORDERING = 100_000  # Bytes. A GPU puts a longer vector in order faster than the host does.


class Arrangement(Positions, Protocol):
    """Where each state sits in a device vector of length `size`."""

    size: int

    @property
    def order(self) -> object:
        """What tells it from other layouts of the same states and size."""

    def pack(self, values: np.ndarray, box: Sequence[range] | None = None) -> np.ndarray:
        """Lay out, as a vector, an array over the states or over a `box` of them."""

    def unpack(self, vector: np.ndarray, out: np.ndarray) -> None:
        """Write a vector's values to `out`, an array over the states."""

    def marginals(self, vector: Array, backend: Backend) -> list[np.ndarray]:
        """Return the marginal of each axis, for a `vector` on the device."""


class Placement:
    """Vectors on a `backend`, over the states of a `shape`.

    If the states are split over `ranks`, a vector has this rank's `own`, in the `layout` of those
    that are `held`. The back end's sums, any products and the measures are still of all.
    """

    layout: Arrangement
    ranks = ALONE

    def __init__(self, shape: tuple[int, ...], backend: Backend) -> None:
        self.shape, self.size, self.backend = shape, math.prod(shape), backend
        self.own = self.held = self.whole = tuple(map(range, shape))
        #: All the placements of one solve share these.
        self.uploads = Uploads()

    @property
    def is_on_gpu(self) -> bool:
        """Whether to read a vector on the host takes a download."""
        return self.backend.name != "cpu"

    def may_keep(self, vectors: float = 0) -> bool:
        """Whether it is on a GPU with room for so many more `vectors`, and for any method's."""
        needed = 8 * max(vectors, _METHOD_VECTORS) * self.layout.size
        return self.is_on_gpu and self.backend.free_memory() > needed

    def bare(self) -> "Placement":
        """Return the placement alone, which keeps no generator in memory."""
        bare = Placement(self.shape, self.backend)
        bare.layout, bare.ranks, bare.own, bare.held = self.layout, self.ranks, self.own, self.held
        bare.uploads = self.uploads
        return bare

    @cached_property
    def slots(self) -> np.ndarray:
        """Where each of this rank's states sits in a vector."""
        return self._unpacked(np.arange(self.layout.size, dtype=float)).values.ravel().astype(int)

    def _unpacked(self, vector: np.ndarray) -> Patch:
        values = np.empty([len(span) for span in self.held])
        self.layout.unpack(vector, values)
        return Patch(self.held, values).part(self.own)

    def piece(self, vector: Array) -> Patch:
        """Return this rank's part of a device `vector`, as a new array."""
        return self._unpacked(self.backend.download(vector))

    def put(self, vector: Array, patch: Patch) -> None:
        """Make a device `vector` this rank's part of a `patch`, and 0 elsewhere."""
        box, values = (own := patch.part(self.own)).box, own.values
        if values.size:
            self.backend.upload(vector[0], self.layout.pack(values, relative(box, self.held)))
        else:
            self.backend.clear(vector)

    def window(self, vector: Array, box: Box) -> Window:
        """Return the states of a `box` in a device `vector`, all of which this rank holds."""
        return Window(vector, self.layout, relative(box, self.held))

    def is_like(self, other: "Placement") -> bool:
        """Whether each state sits at the same position of a vector as in `other`."""
        ours, theirs = ((p.own, p.held, p.layout.size, p.layout.order) for p in (self, other))
        return ours == theirs

    def put_noise(self, vector: Array) -> None:
        """Fill a device `vector` with Gaussian noise, the same at each call."""
        shape = [len(span) for span in self.own]
        if self.is_on_gpu:
            self.backend.clear(vector)
            noise = self.uploads.noise(self.backend, self.ranks.rank, shape)
            regrid(self.backend, self.window(vector, self.own), noise)
        else:
            values = np.random.default_rng(self.ranks.rank).standard_normal(shape)
            self.put(vector, Patch(self.own, values))

    def write(self, vector: Array, out: np.ndarray, clipped: bool = False) -> None:
        """Write a device `vector` to `out`, an array over all the states, `clipped` at 0 or not."""
        backend, is_whole = self.backend, self.ranks.size == 1
        if is_whole and self.is_on_gpu and _WORTH_ORDERING < 8 * self.size < backend.free_memory():
            ordered = Window(backend.zeros(self.shape), Strided.of(self.shape), self.whole)
            regrid(backend, ordered, self.window(vector, self.whole))
            if clipped:
                backend.clip(ordered.vector, 0, math.inf)
            backend.download_to(out, ordered.vector)
            return
        if is_whole:
            self.layout.unpack(backend.download(vector), out)
        else:
            Scattered(self.whole, self.piece(vector), self.ranks).write(out)
        if clipped:
            np.maximum(out, 0.0, out=out)

    def on_host(self, vector: Array) -> np.ndarray:
        """Return the values of a device `vector`, as a new array over all the states."""
        self.write(vector, values := np.empty(self.shape))
        return values

    def marginals(self, vector: Array) -> list[np.ndarray]:
        """Return the marginal of each axis, for a device `vector`."""
        own = self.layout.marginals(vector, self.backend)
        return (
            own
            if self.ranks.size == 1
            else summed_marginals(own, self.held, self.whole, self.ranks)
        )

    def vectors(self, count: int) -> Array:
        """Allocate `count` planes of zeros."""
        return self.backend.zeros((count, self.layout.size))
