"""The chains that are timed. All start empty."""

import math
from dataclasses import dataclass

import numpy as np

import transient_gpu as tg


def thesis_example(number: int, level: int, servers: int = 1) -> tg.KroneckerChain:
    """Return Example `number` of Ma (2004), with ``2**level - 1`` states on each axis.

    Examples 1 to 3 are overflow networks. Examples 4 and 5 are batch queues with `servers`.
    """
    states = 2**level - 1
    if number > 3:
        rates = (math.sqrt(states) if number == 5 else 1) / 2.0 ** np.arange(1, min(states, 64))
        total = rates.sum()
        queue = tg.Queue(
            total, total / servers, capacity=states - 1, servers=servers, batch_sizes=rates / total
        )
        return tg.free_network([queue])
    rate, servers = 1 if number == 1 else 2 ** (level - 1), 1 if number == 2 else 5
    arrivals = servers * rate - (number != 2) * 0.5 / (states - 1)
    return tg.overflow_network([tg.Queue(arrivals, rate, capacity=states - 1, servers=servers)] * 2)


def overloaded(level: int) -> tg.KroneckerChain:
    """Return an overflow network with loads 1.05 and 0.9, sized like the thesis's Example 3."""
    rate, capacity = 2 ** (level - 1), 2**level - 2
    loads = 1.05, 0.9
    return tg.overflow_network(
        [tg.Queue(5 * r * rate, rate, capacity=capacity, servers=5) for r in loads]
    )


def tandem(states: int) -> tg.KroneckerChain:
    """Return three queues in tandem, with blocking, whose rates equal their number of `states`."""
    queues = [tg.Queue(states * (i == 0), states, capacity=states - 1) for i in range(3)]
    return tg.jackson_network(queues, np.eye(3, k=1))


@dataclass(frozen=True)
class Workload:
    """A chain, a horizon, and the seconds that a contender gets by default."""

    chain: tg.KroneckerChain
    time: float
    limit: float = 12


def workloads(quick: bool = False) -> dict[str, Workload]:
    """Return the six workloads, or miniatures of them if `quick`."""
    small, medium, large = (4, 5, 5) if quick else (8, 9, 10)
    return {
        "stiff-65k": Workload(thesis_example(3, small), 10, 180),
        "stiff-1M": Workload(thesis_example(3, large), 10),
        "long-1M": Workload(thesis_example(3, large), 200),
        "overload-1M": Workload(overloaded(large), 10),
        "mild-261k": Workload(thesis_example(1, medium), 10),
        "tandem-262k": Workload(tandem(8 if quick else 64), 200, 30),
    }
