"""The chains on which a device is timed."""

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from ..chains import Chain
from ..chains.sparse import SparseChain
from ..models import Queue, jackson_network, overflow_network

_SERVERS = 5
_CUBE_SHARE = 1 / 4  # A cube's cycles are dearer, so it gets this share of a square's states.


def overflow(side: int, rate: float, load: float = 1.0) -> Chain:
    """Return two queues of `side` states that overflow, and whose servers work at `rate`."""
    queue = Queue(load * _SERVERS * rate, rate, capacity=side - 1, servers=_SERVERS)
    return overflow_network([queue] * 2)


def stiff(side: int) -> Chain:
    """Return a network like Example 3 of Ma (2004), whose rates grow with its `side`."""
    return overflow(side, side / 2)


def tandem(states: int) -> Chain:
    """Return three queues in tandem, with blocking, whose rates equal their number of `states`."""
    queues = [Queue(states * (i == 0), states, capacity=states - 1) for i in range(3)]
    return jackson_network(queues, np.eye(3, k=1))


def solid(side: int) -> Chain:
    """Return the `tandem` that goes with a square of this `side`."""
    return tandem(max(round((_CUBE_SHARE * side**2) ** (1 / 3)), 3))


def stored(chain: Chain) -> SparseChain:
    """Return `chain` as an explicit one, with its states in their order."""
    return SparseChain(chain.to_scipy())


def searched(chain: Chain) -> SparseChain:
    """Return `chain` as an explicit one, numbered breadth first as a model checker finds it."""
    generator = chain.to_scipy()
    reached = breadth_first_order(generator, 0, return_predecessors=False)
    return SparseChain(generator[reached][:, reached])
