"""Rates that change through the day."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .. import checks
from ..errors import ModelError
from .base import Chain
from .conversion import as_chain
from .factors import Jumps


class Schedule(Chain):
    """Piecewise-constant rates on one state space.

    The start, names, labels and rewards are those of the first chain.

    Parameters
    ----------
    periods : iterable of (float, chain)
        Each chain holds from its start until the next, and the last for ever. The first start is
        0, and the starts increase.
    """

    def __init__(self, periods: Iterable[tuple[float, Any]]) -> None:
        listed = list(periods) if isinstance(periods, Iterable) else []
        if not listed or not all(isinstance(p, tuple | list) and len(p) == 2 for p in listed):
            raise ModelError(f"periods is {periods!r:.80}; give a list of (start, chain) pairs")
        self.periods = [
            (checks.nonnegative(f"the start of period {number}", start), as_chain(chain))
            for number, (start, chain) in enumerate(listed)
        ]
        earlier, first = self.periods[0]
        if earlier:
            raise ModelError(f"the first period starts at {earlier:g}; make it start at 0")
        for number, (start, chain) in enumerate(self.periods):
            if number and start <= earlier:
                raise ModelError(
                    f"period {number} starts at {start:g}, not after {earlier:g}; "
                    "give the periods in order of increasing start"
                )
            if isinstance(chain, Schedule):
                raise ModelError(f"period {number} is a Schedule; list its periods here instead")
            if (chain.shape, chain.extents) != (first.shape, first.extents):
                raise ModelError(
                    f"period {number} has shape {chain.shape}, but the first has {first.shape}; "
                    "keep the capacities the same, and change only rates and servers"
                )
            earlier = start
        self.shape, self.names, self.initial = first.shape, first.names, first.initial
        self.labels, self.rewards = first.labels, first.rewards
        described = [{"start": start, **chain.description} for start, chain in self.periods]
        self.description = {"kind": first.description.get("kind"), "periods": described}

    @property
    def extents(self) -> tuple[int, ...]:
        return self.periods[0][1].extents

    @property
    def nnz(self) -> int:
        return max(chain.nnz for _, chain in self.periods)

    def marginals(self, distribution: Any) -> list[tuple[int, np.ndarray]]:
        return self.periods[0][1].marginals(distribution)

    def coordinates(self, axis: int) -> np.ndarray:
        return self.periods[0][1].coordinates(axis)

    def start(self, initial: Any) -> Any:
        return self.periods[0][1].start(self.initial if initial is None else initial)

    def fingerprint(self) -> list[Any]:
        return [part for start, chain in self.periods for part in (start, *chain.fingerprint())]

    def transitions(self) -> Jumps:
        """Return the jumps of the first period. The others are in `periods`."""
        return self.periods[0][1].transitions()

    def __repr__(self) -> str:
        return f"Schedule(shape={self.shape}, {len(self.periods)} periods)"
