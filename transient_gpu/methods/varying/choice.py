"""Chooses the scheme for one box: the Taylor series if its jumps are few, or else collocation."""

import numpy as np

from ...backends import Backend
from ...backends.interface import EPSILON
from ...chains import Chain
from ...chains.distributions import Box, Distribution, Patch
from ...chains.formulas import varies
from ...chains.varying import VaryingChain
from ...operators.factory import setup_bytes
from ...support.resources import require_memory
from ..problem import Problem
from .collocation import Collocation
from .generator import VaryingGenerator
from .stages import Banded, Frozen, thin_order
from .stepper import Stepper
from .taylor import Taylor

# In nanoseconds: a fixed part, and one for each state. A jump of the series also pays for each
# entry of Q, and a banded step's second part is multiplied by the square of the bandwidth.
_JUMP, _JUMP_PER_ENTRY = (300, 2.5), 0.5
_BANDED_STEP, _FROZEN_STEP = (5e5, 3000), (5e6, 1000)
# Beyond so many states the series' dozen vectors leave the cache, and collocation's kernels gain
# from their threads. The series then counts as this many times dearer.
_CACHED_STATES, _UNCACHED = 20_000, 4
_STEPS_PER_PANEL = 60  # Collocation takes about so many on the longest panel.
_SAMPLES = 8  # Of the rates, in each panel.
_JUMPS_PER_OUTPUT = 30  # Each output ends a step of the series, which adds a Poisson tail.
_SERIES_STEP = 2e5  # What else such a step costs.
_SERIES_ROUND_OFF = 0.05  # Of the budget: the most that eps times all the jumps may come to.
_JITTER = 2  # About how many times the series' error counts the rounding of the times.
_LEAK_SHARE = 0.01  # Of the budget. With more round-off, collocation needs compensated products.
_SERIES_BYTES_PER_ENTRY = 100  # Sorting the entries takes far more memory than the series does.
_VECTORS = 70  # The planes of collocation, and the workspace of its shifted systems.


def backend_for(problem: Problem, chain: VaryingChain) -> Backend:
    """Return the back end for a `chain` on one box, whose terms must be loaded on it too."""
    operators = sum(setup_bytes(own) for own in (chain.frame, *(t.chain for t in chain.terms)))
    rewards = 2 * 8 * chain.size * len(problem.rewards)  # As they came, and in the layout.
    return problem.backend_with_room(chain.size, _collocation_bytes(chain) + operators + rewards)


def stepper_for(
    problem: Problem, generator: VaryingGenerator, start: Distribution, box: Box, ends: np.ndarray
) -> tuple[Stepper, float]:
    """Return the cheaper scheme from `start` on `box`, and its first step, for panels' `ends`."""
    chain, length, longest = generator.chain, ends[-1] - ends[0], np.diff(ends).max()
    times = np.interp(np.arange(_SAMPLES * (len(ends) - 1) + 1) / _SAMPLES, range(len(ends)), ends)
    rates = generator.exit_rates(times)
    rate = max(rates.sum(axis=0).max(), 1 / length)
    # A time is rounded too, which moves a rate in proportion to its slope.
    jitter = _JITTER * abs(np.diff(rates)).sum(axis=0) @ abs(times[1:])
    on_host = not generator.frame.is_on_gpu  # The series and the banded LU run only there.
    thin = thin_order(chain.frame) if on_host else None
    stepper: Stepper
    if (
        on_host
        and all(term.rows is None for term in chain.terms)
        and not any(map(varies, problem.rewards))
        and EPSILON * (rate * length + jitter) < _SERIES_ROUND_OFF * problem.budget
        and longest * _series_cost(problem, chain, rate) < _collocation_cost(chain, thin)
    ):
        _require(_SERIES_BYTES_PER_ENTRY * (chain.nnz + len(chain.terms) * chain.size), generator)
        inside = Patch(box, start.part(box).within(box).spread(chain.shape))
        stepper = Taylor(generator, inside, problem.rewards)
    else:
        _require(_collocation_bytes(chain), generator)
        generator.compensated = EPSILON * rate * length > _LEAK_SHARE * problem.budget
        solver = Banded(generator, *thin) if thin else Frozen(generator, problem.counters)
        stepper = Collocation(generator, solver, start, box, problem.rewards)
    return stepper, stepper.first_step(rate)


def _series_cost(problem: Problem, chain: Chain, rate: float) -> float:
    """Return the cost of a unit of time."""
    jump = _JUMP[0] + _JUMP[1] * chain.size + _JUMP_PER_ENTRY * (chain.nnz + chain.size)
    jump *= _UNCACHED if chain.size > _CACHED_STATES else 1
    outputs = len(problem.times) / (problem.times[-1] - problem.start.time)
    return float(rate * jump + outputs * (_JUMPS_PER_OUTPUT * jump + _SERIES_STEP))


def _collocation_cost(chain: Chain, thin: tuple[np.ndarray, int] | None) -> float:
    """Return the cost of the longest panel."""
    (fixed, each), band = (_BANDED_STEP, thin[1]) if thin else (_FROZEN_STEP, 1)
    return _STEPS_PER_PANEL * (fixed + each * chain.size * band**2)


def _collocation_bytes(chain: VaryingChain) -> float:
    return 8 * chain.size * _VECTORS + 2 * setup_bytes(chain.frame)


def _require(needed: float, generator: VaryingGenerator) -> None:
    what = f"solving {generator.chain.size:,} states whose rates change with time"
    room = None if generator.backend.name == "cpu" else generator.backend.free_memory()
    require_memory(needed, what, "use smaller capacities, or a machine with more memory", room)
