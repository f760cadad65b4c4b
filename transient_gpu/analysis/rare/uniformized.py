"""Uniformization with a proven bound on the relative error of every probability.

With ``P = I + Q / q``, ``p(t) = Σ w[k] p(0) Pᵏ`` for Poisson weights w of mean qt. Nothing in that
is negative, and only the diagonal of P comes from a subtraction. So a step that adds up c terms
multiplies by a matrix within ``cε (P + I)`` of P, entry by entry, and a sum of K steps is within
``exp(cε (K + qt)) - 1`` of the exact one in every state. The tails that are cut off add their mass.
"""

import math
from collections.abc import Iterator

import numpy as np

from ...backends.interface import EPSILON
from ...chains import Chain
from ...chains.distributions import Box
from ...methods.problem import Problem
from ...operators.factory import load_operator
from ...operators.operator import Operator
from ..vectors import Vector, as_distribution, read, write
from .accuracy import TINY, Mass

NAME = "uniformization"
# A pass serves up to so many times, which spares each its own long tail, in so many bytes of sums.
_MOST_SUMS, _BYTES_OF_SUMS = 64, 1 << 28
# Steps go to the back end in blocks of about so many steps times states, and within these lengths.
_WORK_PER_CALL, _FEWEST_STEPS, _MOST_STEPS = 1e8, 32, 4096
_OTHER_ROUNDINGS = 8  # In each step: of the gain, of the weight, and of the sum that it joins.


def reach(mean: float, tail: float) -> float:
    """Return a distance from its `mean` beyond which a Poisson law has at most `tail` a side.

    This is Bernstein's inequality.
    """
    return math.sqrt(-2 * mean * math.log(tail)) - 2 / 3 * math.log(tail) + 2


def _poisson(mean: float, tail: float) -> tuple[int, np.ndarray]:
    """Return the first count and the weights from there, which leave out at most `tail`."""
    mode, width = int(mean), int(reach(mean, tail / 4))
    below = np.cumprod(np.arange(mode, max(mode - width, 0), -1) / mean)
    above = np.cumprod(mean / np.arange(mode + 1, mode + width + 1))
    law = np.concatenate([below[::-1], [1], above])
    law /= law.sum()
    low, high = (int(side.cumsum().searchsorted(tail / 4)) for side in (law, law[::-1]))
    return mode - len(below) + low, law[low : len(law) - high]


def _terms(chain: Chain) -> int:
    """Bound the roundings in a step of one state: of its inflows, and of its exit rate."""
    if not chain.is_lazy:
        return sum(int(np.bincount(side, minlength=1).max()) for side in chain.transitions()[:2])
    total = 0
    for event in chain.events:
        sides = zip(*(f.positions() for f in event.factors.values()), strict=True)
        most = [[int(np.bincount(own, minlength=1).max()) for own in side] for side in sides]
        total += len(event.factors) + sum(map(math.prod, most))
    return total


def uniformized(
    problem: Problem, box: Box, values: Vector, mass: Mass, floor: float
) -> Iterator[Mass]:
    """Carry `values` on a `box` to each of the problem's times. They have the errors of `mass`.

    Where the bound on round-off would exceed the problem's `tol`, an estimate takes its place.
    """
    operator = load_operator(problem.chain, problem.backend(problem.chain.size))
    problem.counters.used(operator.backend)
    problem.counters.ran(NAME)
    terms, rate = _terms(problem.chain) + _OTHER_ROUNDINGS, operator.max_exit_rate
    most = min(_MOST_SUMS, _BYTES_OF_SUMS / (8 * operator.size), operator.room() / 2)
    passes, now = math.ceil(len(problem.times) / max(int(most), 1)), 0.0
    for times in np.array_split(problem.times, passes):
        means, before = ((times - now) * rate).tolist(), mass
        laws = [_poisson(mean, floor) for mean in means]
        sums = _mixed(problem, operator, values, laws, floor)
        for mean, (first, law), values in zip(means, laws, sums, strict=True):
            steps = first + len(law)
            bound = math.expm1(min(terms * EPSILON * (steps + mean + _OTHER_ROUNDINGS), 1))
            is_proven = bound <= problem.tol / passes
            relative = bound if is_proven else EPSILON * (steps + math.sqrt(terms * steps))
            absolute = 2 * floor + TINY * terms * steps * operator.size
            yield (mass := before.then(as_distribution(values, box), relative, absolute, is_proven))
        now = times[-1]


def _mixed(
    problem: Problem,
    operator: Operator,
    start: Vector,
    laws: list[tuple[int, np.ndarray]],
    floor: float,
) -> Iterator[Vector]:
    """Yield the mixture of the steps from `start` under each of the `laws`."""
    backend, counters = operator.backend, problem.counters
    if not operator.max_exit_rate:
        yield from [start] * len(laws)
        return
    pair, sums = operator.vectors(2), operator.vectors(len(laws))
    write(start, operator, pair[:1])
    steps = max(first + len(law) for first, law in laws)
    block = int(np.clip(_WORK_PER_CALL / operator.size, _FEWEST_STEPS, _MOST_STEPS)) // 2 * 2
    gain, negligible = operator.scale / operator.max_exit_rate, floor / steps / operator.size
    for step in range(0, steps, block):
        weights = np.zeros((len(laws), min(block, steps + steps % 2 - step)))
        for row, (first, law) in zip(weights, laws, strict=True):
            part = law[max(step - first, 0) : max(step + len(row) - first, 0)]
            row[max(first - step, 0) :][: len(part)] = part
        backend.recurrence(operator.matvec, pair, sums, weights, gain, 0.0, negligible)
        counters.advance(problem.progress_after(len(weights[0]) / (steps + 1 - step)))
    for number in range(len(laws)):
        yield read(operator, sums[number]).clip(min=0)
