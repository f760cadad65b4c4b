"""What is solved: chains, queues and networks. Nothing here knows a solver."""

from .base import Chain
from .kronecker import Event, KroneckerChain
from .networks import free_network, jackson_network, overflow_network
from .queues import Queue
from .schedule import Schedule
from .sparse import SparseChain

__all__ = [
    "Chain",
    "Event",
    "KroneckerChain",
    "Queue",
    "Schedule",
    "SparseChain",
    "free_network",
    "jackson_network",
    "overflow_network",
]
