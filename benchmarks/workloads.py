"""The chains that are timed. All start empty."""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np

import transient_gpu as tg
from transient_gpu.chains import Chain
from transient_gpu.driver.samples import searched, tandem


def thesis_example(number: int, level: int, servers: int = 1) -> Chain:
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


def overloaded(level: int) -> Chain:
    """Return an overflow network with loads 1.05 and 0.9, sized like the thesis's Example 3."""
    rate, capacity = 2 ** (level - 1), 2**level - 2
    loads = 1.05, 0.9
    return tg.overflow_network(
        [tg.Queue(5 * r * rate, rate, capacity=capacity, servers=5) for r in loads]
    )


def unequal(level: int) -> Chain:
    """Return `overloaded` with queues that differ in their servers, rates and capacities."""
    rate, states = 2 ** (level - 1), 2**level
    first = tg.Queue(1.05 * 5 * rate, rate, capacity=round(1.2 * states), servers=5)
    second = tg.Queue(0.9 * 4.2 * rate, 1.4 * rate, capacity=round(states / 1.2), servers=3)
    return tg.overflow_network([first, second])


def kanban(cards: int) -> tg.SparseChain:
    """Return the kanban system of PRISM's benchmarks: four cells, each with so many `cards`.

    A part in a cell is being machined, waiting for rework, or done. It goes from the first cell to
    the second and third at once, and from those two to the fourth. With 1, 2 and 3 cards there are
    160, 4,600 and 58,400 states, which are numbered breadth first, as a model checker finds them.
    """
    cell = [parts for parts in product(range(cards + 1), repeat=3) if sum(parts) <= cards]
    changes = np.array(cell)[None] - np.array(cell)[:, None]
    enter, redo, back, finish, leave = (
        (changes == change).all(axis=2).astype(float)
        for change in [(1, 0, 0), (-1, 1, 0), (1, -1, 0), (-1, 0, 1), (0, 0, -1)]
    )
    events = [
        tg.Event(1.0, {0: enter}),
        tg.Event(0.4, {0: leave, 1: enter, 2: enter}),
        tg.Event(0.5, {1: leave, 2: leave, 3: enter}),
        tg.Event(0.9, {3: leave}),
    ]
    for axis, rate in enumerate([1.2, 1.4, 1.3, 1.1]):
        events.append(tg.Event(1, {axis: rate * (0.3 * redo + 0.7 * finish) + 0.3 * back}))
    return searched(tg.KroneckerChain([len(cell)] * 4, events))


@dataclass(frozen=True)
class Workload:
    """A chain, a horizon, and the seconds that a contender gets by default."""

    chain: Chain
    time: float
    limit: float = 12


def workloads(quick: bool = False) -> dict[str, Workload]:
    """Return the workloads, or miniatures of them if `quick`."""
    small, medium, large = (4, 5, 5) if quick else (8, 9, 10)
    return {
        "stiff-65k": Workload(thesis_example(3, small), 10, 180),
        "stiff-1M": Workload(thesis_example(3, large), 10),
        "long-1M": Workload(thesis_example(3, large), 200),
        "overload-1M": Workload(overloaded(large), 10),
        "unequal-1M": Workload(unequal(large), 10),
        "mild-261k": Workload(thesis_example(1, medium), 10),
        "tandem-262k": Workload(tandem(8 if quick else 64), 200, 30),
    }
