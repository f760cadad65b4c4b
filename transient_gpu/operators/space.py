"""The two kinds of vector that the methods carry, and what each lets them presume.

Forwards, a vector is a distribution p with p' = Qᵀp. It sums to 1, and exp(Qᵀt) never enlarges its
L1 norm. Backwards, it is a value u in each state, with u' = Qu. It has no known sum, and exp(Qt)
never enlarges its maximum norm. Either starts with a norm of at most 1. A matrix has the same norm
in the one space as its transpose has in the other, so every bound of the methods holds in both.
"""

from enum import Enum

import numpy as np

# Rounding the diagonal of Q may leak an epsilon in each jump. Scaling a distribution back to its
# known sum leaves about one part in this many of that.
LEAK_PER_ROUNDING = 8


class Space(Enum):
    """Distributions, which move forwards in time, or values, which move backwards."""

    DISTRIBUTIONS, VALUES = "forward", "backward"

    @property
    def is_backward(self) -> bool:
        """Whether vectors are multiplied by Q, and measured by their largest entry."""
        return self is Space.VALUES

    @property
    def drift(self) -> int:
        """The round-off that each jump leaves for good, beside that in a distribution."""
        return LEAK_PER_ROUNDING if self.is_backward else 1

    def norm(self, values: np.ndarray) -> float:
        """Return the norm of an array on the host."""
        return float(abs(values).max() if self.is_backward else abs(values).sum())
