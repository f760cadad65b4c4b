"""Where a closed product-form network ends up, and how sensitive that is."""

from .asymptotic import Asymptotic, asymptotic
from .mva import Means, log_normalising_constant, mva
from .realization import (
    Realization,
    realization_probabilities,
    throughput_sensitivity,
    visit_demands,
)
from .schweitzer import BottleneckLimit, bottleneck_limit, closed_form

__all__ = [
    "Asymptotic",
    "BottleneckLimit",
    "Means",
    "Realization",
    "asymptotic",
    "bottleneck_limit",
    "closed_form",
    "log_normalising_constant",
    "mva",
    "realization_probabilities",
    "throughput_sensitivity",
    "visit_demands",
]
