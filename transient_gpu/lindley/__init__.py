"""Waiting times when times are not exponential: Lindley's equation and its relatives.

Wherever times are asked for, give a trace, one number, or a frozen `scipy.stats` distribution.
"""

from .exponential import (
    WaitingTime,
    extended_exponential,
    higher_order_exponential,
    higher_order_threshold,
)
from .networks import StarRun, fafs_departures, simulate_star, star_departures
from .queues import (
    Resequenced,
    extended_waiting_times,
    higher_order_waits,
    resequence,
    waiting_times,
)
from .stationary import Stability, maximal_solution, minimal_solution, stability
from .transient import TransientWaits, transient_waiting_times

__all__ = [
    "Resequenced",
    "Stability",
    "StarRun",
    "TransientWaits",
    "WaitingTime",
    "extended_exponential",
    "extended_waiting_times",
    "fafs_departures",
    "higher_order_exponential",
    "higher_order_threshold",
    "higher_order_waits",
    "maximal_solution",
    "minimal_solution",
    "resequence",
    "simulate_star",
    "stability",
    "star_departures",
    "transient_waiting_times",
    "waiting_times",
]
