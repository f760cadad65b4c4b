"""A cycle, loaded on the device."""

from functools import lru_cache, partial

import numpy as np

from ..lattice import LatticeOperator
from ..solver import Corrector
from .coarsest import shifted_inverse
from .cycle import RESULT, RHS, CycleBuilder
from .hierarchy import Hierarchy


class LatticeCycle(Corrector):
    """One cycle on `hierarchy`. `sweeps` and `coloured` are those of `CycleBuilder`."""

    def __init__(
        self,
        operator: LatticeOperator,
        hierarchy: Hierarchy,
        sweeps: int,
        coloured: bool,
        planes: int,
        dtype: type,
    ) -> None:
        built = CycleBuilder(hierarchy, operator.layout, planes, sweeps, coloured)
        arena = operator.backend.zeros(built.arena_shape, dtype)
        self.residual, self.correction = arena[RHS], arena[RESULT]
        self.cycle = operator.backend.cycle(built.program, arena)
        rates = np.zeros((0, 0)) if hierarchy.coarsest is None else hierarchy.coarsest
        self.inverse = lru_cache(16, typed=True)(partial(shifted_inverse, rates))

    def tune(self, shifts: np.ndarray) -> None:
        self.cycle.tune(shifts, np.array([self.inverse(shift) for shift in shifts]))

    def __call__(self) -> int:
        self.cycle()
        return 1
