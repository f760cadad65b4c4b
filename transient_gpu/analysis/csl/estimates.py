"""The value of an operator, from the start or from every state, with its error."""

from typing import Any, NamedTuple

import numpy as np

from ...chains import Chain
from ...chains.schedule import periods_of
from ...chains.varying import VaryingChain

#: How far rounding may put a value from the true one, as a share of its scale.
ROUND_OFF = 1e-14


class Estimate(NamedTuple):
    """A `value` with an absolute `error`, which may be `proven`. `tol` is a share of `scale`."""

    value: Any
    error: float
    proven: bool
    scale: float = 1.0

    def margin(self, tol: float) -> float:
        """Return how far from a threshold the value must be. An estimate is trusted to `tol`."""
        error = self.error if self.proven else np.maximum(self.error, tol * self.scale)
        return float(error + ROUND_OFF * self.scale)


def constant_part(chain: Chain) -> Chain | None:
    """Return `chain` outside any schedule, if its rates never change."""
    (_, first), *later = periods_of(chain)
    return None if later or isinstance(first, VaryingChain) else first
