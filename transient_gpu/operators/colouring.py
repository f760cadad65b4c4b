"""Multicolour ordering for Gauss-Seidel: lines of one colour are updated together.

Each row axis, and the side of a line, gets a code, and a line's colour is the XOR of the codes of
its odd coordinates. That yields red-black for a cross-shaped stencil, and 2^d colours for a full
one. A jump's *change* has a bit for each of those coordinates, which is set if its parity changes.
"""

import operator
from collections.abc import Collection, Iterable, Sequence
from functools import reduce

import numpy as np

from ..support.distinct import distinct
from .layout import Layout
from .lines import LineMatrix

_MOST_COLOURS = 8  # Enough for a full stencil on three axes. Each colour is a stage of the cycle.
_SPARE_ROWS = 1  # Of a halo, for the sweeps on the way up.


def changes_of(offsets: Iterable[Sequence[int]], column_axes: Sequence[int]) -> np.ndarray:
    """Return the changes of jumps by `offsets`, on a lattice with the given `column_axes`."""
    changes = set()
    for offset in offsets:
        steps = [step for axis, step in enumerate(offset) if axis not in column_axes]
        steps.append(sum(offset[axis] for axis in column_axes))
        changes.add(sum(int(step) % 2 << bit for bit, step in enumerate(steps)))
    return np.array(sorted(changes), int)


def colour_lines(layout: Layout, jumps: LineMatrix, changes: np.ndarray | None) -> np.ndarray:
    """Give each line a colour, such that lines joined by a jump differ wherever possible.

    The `changes` must be given if the `jumps` are those of only a part of the lattice. The states
    whose coordinates are all even, which the coarse level keeps, get the last colour.
    """
    sizes = [*(layout.shape[axis] for axis in layout.row_axes), layout.sides]
    odd = [at % 2 for at in np.unravel_index(np.arange(layout.lines), sizes)]
    if changes is None:
        parities = sum(bit << axis for axis, bit in enumerate(odd))
        changes = parities[jumps.out] ^ parities[jumps.src]  # type: ignore[index]
        changes = changes[distinct(changes)[0]]
    colours = np.zeros(layout.lines, int)
    for code, bit in zip(_codes(changes, len(odd)), odd, strict=True):
        colours ^= code * bit
    return colours.max() - colours


def _codes(changes: np.ndarray, bits: int) -> list[int]:
    """Give each bit in turn the code that leaves the fewest `changes` within one colour."""
    codes, change_codes = [], np.zeros_like(changes)
    for bit in range(bits):
        settled_here = change_codes[changes >> bit == 1]
        codes.append(1 + int(np.bincount(settled_here, minlength=_MOST_COLOURS)[1:].argmin()))
        change_codes ^= codes[-1] * (changes >> bit & 1)
    return codes


def cycle_depth(offsets: Collection[Sequence[int]], axis: int, column_axes: Sequence[int]) -> int:
    """Return the depth of halo across an `axis` that a V-cycle needs, given its jumps' `offsets`.

    The sweep on the way down, its residual and the restriction must be exact, or mass would be
    lost. The sweeps on the way up may reach beyond the halo, since each damps what is wrong there.
    """
    changes = changes_of(offsets, column_axes)
    codes = _codes(changes, int(changes.max(initial=1)).bit_length())
    moves = set()
    for offset in offsets:
        (change,) = changes_of([offset], column_axes).tolist()
        flips = (code for bit, code in enumerate(codes) if change >> bit & 1)
        moves.add((reduce(operator.xor, flips, 0), offset[axis]))
    # How far a value can travel each way in one sweep, through ever later colours.
    travel = np.zeros((_MOST_COLOURS, 2), int)
    for colour in range(_MOST_COLOURS):
        for code, step in moves:
            if colour ^ code < colour:
                travel[colour] = np.maximum(travel[colour], travel[colour ^ code] + (step, -step))
    # The states within reach of the cut lack jumps, and the residual reads as far.
    reach = max((abs(step) for _, step in moves), default=0)
    return int(travel.max()) + 2 * reach + 1 + _SPARE_ROWS
