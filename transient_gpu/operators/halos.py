"""Exchanges of the entries that one rank owns and another reads."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..backends import Array, Backend
from ..backends.interface import Parcel
from ..support.ranks import Messages, Ranks


class _Side:
    """The entries of a vector that go to other ranks, or come from them, and their parcels."""

    def __init__(self, backend: Backend, slots: Mapping[int, np.ndarray]) -> None:
        self.backend, self.counts = backend, {rank: len(at) for rank, at in slots.items()}
        self.index = backend.array(np.concatenate([np.zeros(0, np.int64), *slots.values()]))
        self._parcels: dict[Any, tuple[Parcel, Messages]] = {}

    def parcel(self, vectors: Array) -> tuple[Parcel, Messages]:
        """Return room for the entries of `vectors`, and the part of it that is for each rank."""
        if (key := (len(vectors), vectors.dtype)) not in self._parcels:
            parcel = self.backend.parcel(len(vectors) * len(self.index), vectors.dtype)
            ends = len(vectors) * np.cumsum([0, *self.counts.values()])
            cuts = zip(self.counts, ends[:-1].tolist(), ends[1:].tolist(), strict=True)
            parts = [
                (rank, parcel.buffer[first:stop]) for rank, first, stop in cuts if stop > first
            ]
            self._parcels[key] = parcel, parts
        return self._parcels[key]

    def packed(self, vectors: Array) -> tuple[Parcel, Messages]:
        """Do as `parcel` does, with the entries ready to be sent."""
        parcel, messages = self.parcel(vectors)
        self.backend.gather(parcel.array, vectors, self.index)
        parcel.seal()
        return parcel, messages

    def unpack(self, vectors: Array) -> None:
        """Write the entries that have been received."""
        parcel, _ = self.parcel(vectors)
        parcel.open()
        self.backend.scatter(vectors, self.index, parcel.array)


class Halo:
    """The slots of a vector whose values this rank `sends` to each other rank, and `receives`."""

    def __init__(
        self,
        backend: Backend,
        ranks: Ranks,
        sends: Mapping[int, np.ndarray],
        receives: Mapping[int, np.ndarray],
    ) -> None:
        self.backend, self.ranks = backend, ranks
        self.outgoing, self.incoming = _Side(backend, sends), _Side(backend, receives)

    def start(self, vectors: Array) -> None:
        """Begin to fill the halos of `vectors`, whose own entries may be read meanwhile."""
        self.ranks.start(self.outgoing.packed(vectors)[1], self.incoming.parcel(vectors)[1])

    def finish(self, vectors: Array) -> None:
        """Complete what `start` has begun."""
        self.ranks.finish()
        self.incoming.unpack(vectors)

    def fill(self, vectors: Array) -> None:
        """Fill the halos of `vectors`."""
        self.start(vectors)
        self.finish(vectors)

    def clear(self, vectors: Array) -> None:
        """Write zeros to the halos of `vectors`."""
        self.backend.scatter(vectors, self.incoming.index, None)


class Gathering:
    """Gives every rank whole vectors, and takes back a part of them.

    A split vector has this rank's entries at `own`, and those that it holds at `held`. A whole one
    has each rank's at `owned`, and those that this rank holds at `wanted`.
    """

    def __init__(
        self,
        backend: Backend,
        ranks: Ranks,
        split: tuple[np.ndarray, np.ndarray],
        whole: tuple[list[np.ndarray], np.ndarray],
    ) -> None:
        (own, held), (owned, wanted) = split, whole
        self.backend, self.ranks, self.counts = backend, ranks, np.array([*map(len, owned)])
        self.own, self.held, self.wanted = (_Side(backend, {0: s}) for s in (own, held, wanted))
        self.owned = _Side(backend, dict(enumerate(owned)))

    def collect(self, whole: Array, split: Array) -> None:
        """Write the `whole` vectors, from each rank's part of the `split` ones."""
        own, everyone = self.own.packed(split)[0], self.owned.parcel(whole)[0]
        self.ranks.concatenate(own.buffer, everyone.buffer, len(split) * self.counts)
        self.owned.unpack(whole)

    def take(self, split: Array, whole: Array) -> None:
        """Write all that this rank holds of the `split` vectors, from its `whole` ones."""
        values = self.wanted.parcel(whole)[0].array
        self.backend.gather(values, whole, self.wanted.index)
        self.backend.scatter(split, self.held.index, values)
