"""Solves one period of a lone queue below a ceiling, which is far cheaper than a large capacity.

A search solves each period many times, too briefly for the usual truncation to pay for itself. With
the capacity lowered to K the queue behaves the same until it first reaches K. The chance of that is
at most the mean number of visits, which is the time spent at K times the rate of leaving it, plus
the chance of being there at the end.
"""

import math
from dataclasses import replace

import numpy as np

from ...chains.starts import Seeds
from ...output.solution import Solution
from .line import Line
from .solves import Solves

# The first ceiling is so many standard deviations above the servers, or at the start if that is
# higher, plus a margin. It is a multiple of that, so that periods share their set-up.
_DEVIATIONS, _MARGIN = 9, 32
_TRIES, _GROWTH = 3, 1.5


def over_period(
    line: Line, period: int, spans: np.ndarray, start: Seeds, solves: Solves, tol: float
) -> Solution:
    """Solve a `period` of the network at `spans` from its `start`, of which the last is longest."""
    layout = line.layout(period, line.starts[period])
    queue, *others = layout.queues
    if not others and not line.wait_depends_on(range(period, period + 1)):
        usual = queue.servers + _DEVIATIONS * math.sqrt(queue.servers)
        ceiling = max(start.states.max(), usual) + _MARGIN
        for _ in range(_TRIES):
            if (ceiling := _MARGIN * math.ceil(ceiling / _MARGIN)) >= queue.capacity:
                break
            chain = layout._replace(queues=[replace(queue, capacity=ceiling)]).chain()
            rewards = {"top": np.arange(ceiling + 1) == ceiling}
            found = solves.network(chain, spans, start, tol / 2, rewards=rewards, accumulate=True)
            busy = min(queue.servers, ceiling)
            leaving = busy * queue.service_rate + (ceiling - busy) * queue.abandonment_rate
            reached = abs(leaving * found.accumulated["top"][-1]) + found.expected["top"][-1]
            if 2 * reached <= tol / 2:
                return replace(found, error=found.error + 2 * reached)
            ceiling *= _GROWTH
    return solves.network(layout.chain(), spans, start, tol, keep=True)
