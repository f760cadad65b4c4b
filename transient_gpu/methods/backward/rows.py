"""The values for each time of a backward solve, which stay on a GPU from stretch to stretch."""

import numpy as np

from ..resident import Resident
from .constant import Held

_FREE_PER_HELD = 3  # A row stays on a GPU only if that leaves free so many times the rows' memory.


class Rows:
    """A row of `values` for each time. One that is `resident` is out of date there."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values
        self.resident: dict[int, Resident] = {}

    def __getitem__(self, row: int) -> Held:
        return self.resident.get(row, self.values[row])

    def put(self, row: int, values: Held, goes_on: bool) -> None:
        """Set a `row` to `values` that nothing will overwrite. It `goes_on` to another stretch."""
        was_resident = self.resident.pop(row, None) is not None
        if isinstance(values, np.ndarray):
            self.values[row] = values
        elif was_resident or (
            goes_on and values.placement.may_keep(_FREE_PER_HELD * len(self.resident))
        ):
            self.resident[row] = values
        else:
            values.write(self.values[row])

    def add(self, row: int, values: Held, goes_on: bool) -> None:
        """Do as `put` does, with the sum of the row and `values`."""
        if isinstance(values, np.ndarray) and row not in self.resident:
            self.values[row] += values
        else:
            self.put(row, self[row] + values, goes_on)

    def fetch(self, row: int) -> np.ndarray:
        """Bring a `row` to the host, and return it."""
        if values := self.resident.pop(row, None):
            values.write(self.values[row])
        return self.values[row]
