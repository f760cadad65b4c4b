"""Hands out the distributions of a forward pass in reverse order, from a few that are stored.

Those that are missing are worked out again from the nearest earlier one. Once the room is used up
that goes by bisection, so that n distributions take about log n places and log n passes.
"""

import math
from collections.abc import Callable
from typing import Generic, TypeVar

_Item = TypeVar("_Item")
_FREE_BYTES = 1 << 23  # So little memory does not count beside that of the interpreter.


def room_for(states: int, fewest: int) -> int:
    """Return how many vectors over so many `states` may be held, which is at least `fewest`."""
    return max(_FREE_BYTES // (8 * states), fewest)


class Checkpoints(Generic[_Item]):
    """Items by number from the `first`, each of which follows from any earlier one."""

    def __init__(self, first: _Item) -> None:
        self.stored, self.stride = {0: first}, 1

    def offer(self, number: int, item: Callable[[], _Item], room: int) -> None:
        """Store an item of the first pass, unless it would crowd the others."""
        while len(self.stored) >= room and number % self.stride == 0:
            self.stride *= 2
            self.stored = {k: kept for k, kept in self.stored.items() if k % self.stride == 0}
        if number % self.stride == 0:
            self.stored[number] = item()

    def pop(self, number: int, advance: Callable[[_Item, int, int], _Item], room: int) -> _Item:
        """Give up the latest item that is still wanted. `advance` leads from one to a later one."""
        while (last := max(self.stored)) < number:
            later = last + math.ceil((number - last) / max(room - len(self.stored), 2))
            self.stored[later] = advance(self.stored[last], last, later)
        return self.stored.pop(number)
