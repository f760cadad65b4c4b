"""Measures each entry of the cost table by which ``method="auto"`` ranks the methods."""

import math
from dataclasses import asdict

from transient_gpu.driver.calibration import measured_costs
from transient_gpu.driver.devices import backend_chooser
from transient_gpu.driver.timing import Clock
from transient_gpu.methods.costs import costs_of

from .report import Settings, Suite

# The side of the lattice, and the seconds of repeats for each figure.
_ON_CPU, _ON_GPU, _QUICK = (511, 2), (1023, 2), (63, 0.01)
# Only the sum of these is sure to show. A fit may put all of it on either.
_MAY_VANISH = "iteration_latency", "level_latency"


def run(settings: Settings) -> Suite:
    """Yield one table, with a row for each entry."""
    backend = backend_chooser(settings.device)(1 << 20)
    side, patience = _QUICK if settings.quick else _ON_CPU if backend.name == "cpu" else _ON_GPU
    measured, rows = measured_costs(backend, side, Clock(patience)), []
    for name, listed in asdict(costs_of(backend)).items():
        found = measured.get(name, math.nan)
        # Some entries are differences of times, which on a miniature are lost in the noise.
        usable = math.isfinite(found) and (found > 0 or settings.quick or name in _MAY_VANISH)
        settings.expect(usable, f"the cost {name} has no measurement: found {found:.3g}")
        ratio = found / listed if listed else None
        rows.append(
            {"entry": name, "measured, ns": found, "table, ns": float(listed), "ratio": ratio}
        )
    yield "Costs", rows
