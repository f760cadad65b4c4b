"""Explicit Runge-Kutta baselines.

On ``p' = G p``, a step of order m multiplies by the Taylor polynomial ``Σ (hG)ᵏ / k!`` up to k = m.
The eigenvalues of G lie in the Gershgorin disc of centre -q and radius q, so the step is stable
only for h up to about 1 / q, and the work grows with qt however smooth the solution is.

The local error is at most ``hᵐ⁺¹ ‖Gᵐ⁺¹ p‖₁ / (m + 1)!``, since exp(Gt) never enlarges the L1 norm.
For the same reason that norm only falls with time, so one measurement serves a block of steps.

References
----------
K.-C. Ma, Boundary value methods for transient solutions of Markovian queueing networks, MPhil
thesis, Chinese University of Hong Kong, 2004, section 3.1.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..backends import Array
from ..backends.interface import EPSILON, NO_SHIFT
from ..chains import Chain
from ..chains.conversion import as_chain
from ..errors import ConvergenceError, ModelError
from ..operators.factory import load_operator
from ..operators.operator import Operator
from ..support import checks
from .integrator import Integrator, ScaledProblem, State, budget_share
from .splitting import Fit, explicit_fit

_DENSE_SPECTRUM = 600  # Up to this many states, all the eigenvalues are computed.
# On more states, the power method takes so many steps. It approaches the spectral radius from
# below, so its result is enlarged by this factor.
_POWER_STEPS, _POWER_MARGIN = 1000, 1.001
# The largest stable step is bisected so many times, between the step that is stable on every chain
# and this multiple of it.
_BISECTIONS, _WIDEST_BRACKET = 30, 4
_NEUTRAL = 1 + 1e-9  # Rounding may put the amplification of the eigenvalue 0 just above 1.
_LONGEST_BLOCK = 128  # The most steps between two measurements of the error.
# A solve is refused if it needs more steps than these: to double the time reached, or to finish.
_MOST_STEPS, _MOST_STEPS_IN_ALL = 3e6, 1e9
_BLOWN_UP = 10  # An L1 norm above this, where 1 is right, shows that a fixed step is unstable.
_SAME_TIME = 1e-12  # Times within this share of each other differ only by rounding.
_TRUNCATION_SHARE = 0.8  # Of the error budget. The rest is left for round-off.
_STABILITY_MARGIN = 0.95  # At the very limit of stability, the fastest modes would not decay.
_STEP_ROUND_OFF = EPSILON / 8  # What a step adds to the L1 error, on average.


@dataclass(frozen=True)
class _Taylor(Integrator):
    """A method whose step is the Taylor polynomial of the given `order`."""

    step: float | None = None

    order: ClassVar[int]
    #: The largest hq for which the region of stability holds the whole Gershgorin disc of hG.
    always_stable: ClassVar[float]

    def __post_init__(self) -> None:
        if self.step is not None:
            object.__setattr__(self, "step", checks.positive("step", self.step))

    @property
    def controls_error(self) -> bool:
        return self.step is None

    def fit(self, chain: Chain) -> Fit:
        return explicit_fit(chain)

    def fewest_vectors(self) -> float:
        return 6

    def largest_stable_step(self, chain: Any) -> float:
        """Return the largest step under which no eigenvector of `chain` grows.

        Above a few hundred states only the eigenvalue of largest size is looked at.

        Examples
        --------
        This chain has the eigenvalues 0 and -3, so Euler's method needs ``|1 - 3h| <= 1``.

        >>> import transient_gpu as tg
        >>> round(tg.Euler().largest_stable_step(tg.Queue(1, 2, capacity=1)), 4)
        0.6667
        """
        from ..backends.cpu import CpuBackend

        operator = load_operator(as_chain(chain), CpuBackend())
        return self._stable(operator) / operator.scale if operator.max_exit_rate else math.inf

    def _stable(self, operator: Operator) -> float:
        """Return the largest stable step, in scaled time."""
        eigenvalues = _outer_eigenvalues(operator)
        taylor = [1 / math.factorial(k) for k in range(self.order, -1, -1)]
        low = self.always_stable * operator.scale / operator.max_exit_rate
        high = _WIDEST_BRACKET * low
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            stable = abs(np.polyval(taylor, middle * eigenvalues)).max() <= _NEUTRAL
            low, high = (middle, high) if stable else (low, middle)
        return low

    def march(self, scaled: ScaledProblem) -> Iterator[State]:
        stepper, operator = _Stepper(scaled, self.order), scaled.operator
        safe = self.always_stable * operator.scale / operator.max_exit_rate
        if self.step is None:
            return self._controlled(stepper, safe)
        step = self.step * operator.scale
        if step > safe and step > (largest := self._stable(operator)):
            raise self._unstable(largest / operator.scale)
        return self._fixed(stepper, step, safe)

    def _unstable(self, largest: float) -> ModelError:
        # The advice is rounded down to four digits, so that it is itself stable.
        digit = 10.0 ** (math.floor(math.log10(largest)) - 3)
        return ModelError(
            f"step is {self.step:g}, which is unstable for {self.name} on this chain; the largest "
            f"stable step is {math.floor(largest / digit) * digit:.4g}"
        )

    def _fixed(self, stepper: "_Stepper", step: float, safe: float) -> Iterator[State]:
        now = 0.0
        for time in stepper.scaled.times:
            count = math.floor((time - now) / step * (1 + _SAME_TIME))
            for done in range(0, count + 1, _LONGEST_BLOCK):
                stepper.take(step, min(count - done, _LONGEST_BLOCK))
                # Strong drift can blow up a step that every eigenvalue allows.
                if step > safe and not stepper.norm(stepper.vector) < _BLOWN_UP:
                    raise self._unstable(safe / stepper.scaled.operator.scale)
                if done + _LONGEST_BLOCK < count:
                    yield stepper.state(now + (done + _LONGEST_BLOCK) * step, math.nan)
            rest, now = time - now - count * step, time
            stepper.take(rest, int(rest > _SAME_TIME * time))
            yield stepper.state(time, math.nan)

    def _controlled(self, stepper: "_Stepper", safe: float) -> Iterator[State]:
        """Take growing blocks of equal steps, each as long as accuracy and stability allow."""
        scaled, order = stepper.scaled, self.order
        now, error, block, end = 0.0, 0.0, 1, scaled.times[-1]
        for time in scaled.times:
            while now < time:
                growth, span = stepper.omitted_term(), min(block * safe, end - now)
                share = budget_share(now, span, end, safe)
                allowed = _TRUNCATION_SHARE * (scaled.tol - error) * share / span  # Per unit time.
                step = min(_STABILITY_MARGIN * safe, (max(allowed, 0) / growth) ** (1 / order))
                too_slow = step * _MOST_STEPS < min(now + safe, end - now)
                if too_slow or step * _MOST_STEPS_IN_ALL < end - now:
                    raise ConvergenceError(
                        f"{self.name} would need too many steps to reach "
                        f"tol={scaled.problem.asked:g} at t={scaled.clock(end):g}; "
                        "loosen tol, or use the default method"
                    )
                count = min(math.ceil((time - now) / step), block)
                later = time if count * step >= time - now else now + count * step
                step = (later - now) / count
                stepper.take(step, count)
                error += count * (growth * step ** (order + 1) + _STEP_ROUND_OFF)
                now, block = later, min(block + 1 + block // 4, _LONGEST_BLOCK)
                if now < time:
                    yield stepper.state(now, error)
            yield stepper.state(time, error)


class RK4(_Taylor):
    """The classical Runge-Kutta method of order 4: a baseline, which slows down with stiffness.

    Parameters
    ----------
    step : float, optional
        A fixed step, which switches error control off. An unstable one is refused.

    Examples
    --------
    A single server with no waiting room is busy with probability ``(1 - exp(-3t)) / 3``.

    >>> import transient_gpu as tg
    >>> queue = tg.Queue(1, 2, capacity=1)
    >>> tg.solve(queue, 1, method=tg.RK4()).probability_full(0).round(6)
    array([0.316738])
    >>> round(tg.RK4().largest_stable_step(queue), 3)
    0.928
    """

    name, order, always_stable = "rk4", 4, 1.39


class Euler(_Taylor):
    """Euler's explicit method: a baseline, which reaches only loose tolerances.

    Parameters
    ----------
    step : float, optional
        A fixed step, which switches error control off. An unstable one is refused.

    Examples
    --------
    Ten steps give ``(1 - 0.7**10) / 3``, where the true value is 0.316738.

    >>> import transient_gpu as tg
    >>> queue = tg.Queue(1, 2, capacity=1)
    >>> tg.solve(queue, 1, method=tg.Euler(step=0.1)).probability_full(0).round(6)
    array([0.323917])
    """

    name, order, always_stable = "euler", 1, 1.0


class _Stepper:
    """The current `vector`, its `integral` over time, and room for the stages."""

    def __init__(self, scaled: ScaledProblem, order: int) -> None:
        self.scaled, self.order, self.backend = scaled, order, scaled.operator.backend
        self.vector, self.integral = scaled.start, scaled.operator.vectors(1)
        self.spare = [scaled.operator.vectors(1) for _ in range(2)]

    def take(self, step: float, count: int) -> None:
        """Take steps by Horner's rule. The last stage's input is the mean over the step."""
        matvec, spare = self.scaled.operator.matvec, self.spare
        accumulate = self.scaled.problem.integrates
        for _ in range(count):
            stage = self.vector
            for k in range(self.order, 0, -1):
                if k == 1 and accumulate:
                    self.backend.copy(self.integral, stage, step, keep=1)
                matvec(spare[k % 2], stage, NO_SHIFT, step / k, self.vector)
                stage = spare[k % 2]
            self.vector, spare[1] = stage, self.vector

    def omitted_term(self) -> float:
        """Return the norm of the first Taylor term that a step of length 1 leaves out."""
        term = self.vector
        for k in range(1, self.order + 2):
            self.scaled.operator.matvec(self.spare[k % 2], term, NO_SHIFT, 1 / k)
            term = self.spare[k % 2]
        return max(self.norm(term), 1e-300)

    def norm(self, vector: Array) -> float:
        return float(self.scaled.operator.norms(vector)[0])

    def state(self, time: float, error: float) -> State:
        return State(time, self.vector, error, self.scaled.integrands(self.integral)[0])


def _outer_eigenvalues(operator: Operator) -> np.ndarray:
    """Return every eigenvalue, or on a large chain the largest in size, taken to be real."""
    if operator.size <= _DENSE_SPECTRUM:
        return np.linalg.eigvals(operator.matrix.toarray())
    old, new = operator.vectors(1), operator.vectors(1)
    operator.put_noise(old)
    gain = 1.0
    for _ in range(_POWER_STEPS):
        operator.matvec(new, old, NO_SHIFT, gain)
        gain = 1 / max(operator.norms(new)[0], 1e-300)
        old, new = new, old
    return np.array([-_POWER_MARGIN / gain])
