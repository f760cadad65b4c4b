"""The large arrays of a checkpoint, with a file for each rank's box of states.

A rank reads what it needs from whichever pieces overlap its own box. So they may have been written
by any number of ranks.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..backends import Array
from ..backends.interface import L1
from ..chains.distributions import (
    Box,
    Distribution,
    Independent,
    Patch,
    Scattered,
    overlap,
    share_of,
)
from ..errors import ModelError
from ..operators.operator import Operator
from ..support.atomic import replacing
from ..support.ranks import Ranks
from ..support.resources import NEGLIGIBLE_BYTES

PATTERNS = "vectors-*.bin", "distribution-*.npy"
# A norm serves as a checksum that costs far less than reading does. It may differ by this share,
# since other ranks add it up in another order.
_SAME_NORM = 1e-12


def damaged(path: Path, reason: object) -> ModelError:
    """Return the error for a file that cannot be resumed from."""
    return ModelError(f"{path} is damaged ({reason}); delete its folder to start again")


def ends(box: Box) -> list[tuple[int, int]]:
    """Return a `box` in the form that is saved."""
    return [(span.start, span.stop) for span in box]


def box_of(saved: np.ndarray) -> Box:
    """Undo `ends`."""
    return tuple(range(*span) for span in saved.tolist())


@dataclass(frozen=True)
class Writer:
    """Writes pieces whose names have a `token`, and returns the arrays that describe them."""

    folder: Path
    token: str
    ranks: Ranks

    def distribution(self, distribution: Distribution) -> dict[str, Any]:
        """Write a `distribution`, unless it is small enough to be among the arrays."""
        box, slabs = distribution.box, self.ranks.slabs
        corner = {"corner": [span.start for span in box]}
        if isinstance(distribution, Independent):  # Its product may be far too large to form.
            return corner | {f"factor_{k}": f for k, f in enumerate(distribution.factors)}
        if slabs.size == 1 and 8 * math.prod(map(len, box)) < NEGLIGIBLE_BYTES:
            return corner | {"values": distribution.on_host().values}
        held = distribution.among(slabs)
        names = [f"distribution-{self.token}-{rank}.npy" for rank in range(slabs.size)]
        if self.ranks.shifts.rank == 0:
            with replacing(self.folder / names[slabs.rank]) as scratch, scratch.open("wb") as file:
                np.save(file, held.own.values)
        boxes = slabs.gather("boxes", ends(held.own.box))
        return {"box": ends(box), "pieces": names, "boxes": boxes, "norm": held.sum_and_norm()[1]}

    def vectors(self, operator: Operator, stacks: Sequence[Array]) -> dict[str, Any]:
        """Write vectors as they lie on the device, since a resume must read them very fast."""
        planes, holders = [s[k : k + 1] for s in stacks for k in range(len(s))], operator.ranks
        names = [f"vectors-{self.token}-{rank}.bin" for rank in range(holders.size)]
        if (self.ranks.shifts if holders.size > 1 else self.ranks).rank == 0:
            with (
                replacing(self.folder / names[holders.rank]) as scratch,
                scratch.open("wb") as file,
            ):
                for plane in planes:
                    file.write(operator.backend.download(plane).astype("<f8", copy=False).data)
                file.write(operator.slots.astype("<i8", copy=False).data)
        return {
            "vectors": names,
            "vector_boxes": holders.gather("boxes", ends(operator.own)),
            "vector_length": operator.layout.size,
            "vector_norms": [operator.backend.measured(plane)[0, L1] for plane in planes],
        }


def read_distribution(folder: Path, saved: Mapping[str, np.ndarray], slabs: Ranks) -> Distribution:
    """Return the `saved` distribution, with a part on each of `slabs` if it is in pieces."""
    if "pieces" not in saved:
        corner, values = saved["corner"].tolist(), saved.get("values")
        factors = [saved[f"factor_{k}"] for k in range(len(corner) if values is None else 0)]
        shape = map(len, factors) if values is None else values.shape
        box = tuple(range(at, at + size) for at, size in zip(corner, shape, strict=True))
        return Independent(box, factors) if values is None else Patch(box, values)
    own = _empty(share_of(box := box_of(saved["box"]), slabs))
    for name, piece in zip(saved["pieces"].tolist(), map(box_of, saved["boxes"]), strict=True):
        if all(overlap(piece, own.box)):
            values = np.load(folder / Path(name).name, mmap_mode="r")
            own.part(piece).values[...] = Patch(piece, values).part(own.box).values
    found = own if slabs.size == 1 else Scattered(box, own, slabs)
    if not abs(found.sum_and_norm()[1] - saved["norm"]) <= _SAME_NORM * saved["norm"]:
        raise ValueError("the distribution has changed")
    return found


def _empty(box: Box) -> Patch:
    return Patch(box, np.zeros([len(span) for span in box]))


class Vectors:
    """Saved planes, to be read in turn. After them, each piece has the slots of its states."""

    def __init__(self, folder: Path, saved: Mapping[str, np.ndarray]) -> None:
        self.files = [folder / Path(name).name for name in np.atleast_1d(saved["vectors"]).tolist()]
        self.norms, self.length, self.taken = saved["vector_norms"], int(saved["vector_length"]), 0
        # Version 2 has one piece, of all the states.
        self.boxes = [box_of(box) for box in saved.get("vector_boxes", ())]
        for file in self.files:
            if file.stat().st_size < 8 * self.length * len(self.norms):
                raise ValueError(f"{file.name} has the wrong length")

    def read(self, operator: Operator, out: Array) -> None:
        """Fill `out` with the next planes."""
        pieces = [
            (file, self._slots(file, box))
            for file, box in zip(self.files, self.boxes or [operator.whole], strict=True)
            if all(overlap(box, operator.own))
        ]
        as_they_lie = len(pieces) == 1 and self._lies_alike(operator, pieces[0][1])
        for k in range(len(out)):
            if as_they_lie:
                operator.backend.upload(out[k], self._plane(pieces[0][0]))
            else:
                own = _empty(operator.own)
                for file, slots in pieces:
                    values = self._plane(file).take(slots.part(own.box).values, mode="clip")
                    own.part(slots.box).values[...] = values
                operator.put(out[k : k + 1], own)
            norm = self.norms[self.taken]
            if (
                not abs(operator.backend.measured(out[k : k + 1])[0, L1] - norm)
                <= _SAME_NORM * norm
            ):
                raise damaged(self.files[0].parent, "a vector has changed")
            self.taken += 1

    def _lies_alike(self, operator: Operator, slots: Patch) -> bool:
        same_place = (self.length, slots.box) == (operator.layout.size, operator.own)
        return same_place and np.array_equal(slots.values.ravel(), operator.slots)

    def _slots(self, file: Path, box: Box) -> Patch:
        shape, offset = tuple(map(len, box)), 8 * self.length * len(self.norms)
        if file.stat().st_size != offset + 8 * math.prod(shape):
            raise damaged(file, "it has the wrong length")
        return Patch(box, np.asarray(np.memmap(file, "<i8", "r", offset, shape)))

    def _plane(self, file: Path) -> np.ndarray:
        return np.asarray(np.memmap(file, "<f8", "r", 8 * self.length * self.taken, self.length))
