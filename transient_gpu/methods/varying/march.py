"""Carries a distribution across one smooth piece, by steps on a box that follows the mass.

A step stays within a panel, and its length follows its estimated error. Errors add up over the
steps, since the true propagator never enlarges an L1 distance. Twice the mass on the rim of the box
counts too, and a step that lets too much reach the rim is taken again on another box.
"""

import logging
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...backends.interface import EPSILON
from ...chains.distributions import Distribution, overlap
from ...chains.varying import VaryingChain
from ...errors import ConvergenceError
from ...support.resources import require_memory
from ..integrator import with_serial_blas
from ..method import Method
from ..problem import Problem, Snapshot
from ..truncation.rim import with_rim
from .boxes import Boxes
from .choice import backend_for, stepper_for
from .generator import VaryingGenerator
from .pieces import Piece

log = logging.getLogger(__name__)
# A step may spend the share of the budget that its length has of the time left. But a transient
# needs many short steps, so it may always spend as much as one of so many more would.
_STEPS_AHEAD = 100
# The shares of a step's allowance for its own error, for twice what it lets reach the rim, and for
# the tail that is dropped when the box moves.
_STEP_SHARE, _RIM_SHARE, _TAIL_SHARE = 0.7, 0.2, 0.02
_STRETCH = 1e-6  # Of a step, so that rounding adds none to the equal steps that fill a panel.
_SHORTEST = 16 * EPSILON  # Beside the time since the start, a shorter step makes no progress.
# A box that lasts fewer steps is followed by one that reaches further. One that is more than so
# many times too large is given up.
_BRIEF_BOX, _OVERSIZE = 6, 2
# Where the estimate is mere round-off, the steps would shrink without end. So after this many in
# one panel, a step so many times shorter is tried, whose true error is negligible.
_TRIES_PER_PROBE, _PROBE_DIVISOR = 256, 4
_WHAT = "rates that change with time"


@dataclass(frozen=True)
class Smooth(Method):
    """Solves for a `VaryingChain` on one smooth `piece`. Only ``"auto"`` leads here."""

    piece: Piece
    name = "auto"

    def advance(self, problem: Problem) -> Iterator[Snapshot]:
        return with_serial_blas(_March(problem, self.piece).snapshots())


class _March:
    """The state between steps. Time counts from the start, where the steps may be very short."""

    def __init__(self, problem: Problem, piece: Piece) -> None:
        assert isinstance(problem.chain, VaryingChain)
        self.problem, self.chain, self.inside = problem, problem.chain, piece.inside
        self.origin, self.begun = float(problem.start.time), problem.counters.done
        self.outputs = problem.times - self.origin
        self.panels = piece.panels[piece.panels > self.origin] - self.origin
        self.now, self.end, self.steps, self.step = 0.0, float(self.outputs[-1]), 0, 0.0
        self.error, self.integrals = problem.spent, problem.start.integrals
        self.boxes = Boxes(self.chain.frame, may_cut=not problem.space.is_backward)

    def snapshots(self) -> Iterator[Snapshot]:
        """Yield the snapshot at each output time, and at the end of each step."""
        self._load(self.problem.start.distribution, self._allowance(0))
        tries: Counter[float] = Counter()
        while self.now < self.end:
            self.problem.counters.pulse(None)
            ahead = self.panels[self.panels.searchsorted(self.now, "right")]
            tries[ahead] += 1
            if tries[ahead] % _TRIES_PER_PROBE == 0:
                self._require_headroom(min(self.step, ahead - self.now) / _PROBE_DIVISOR)
            if not self.stepper.is_dense:
                ahead = min(ahead, self.outputs[self.outputs.searchsorted(self.now, "right")])
            steps_left = np.ceil((ahead - self.now) / self.step - _STRETCH)
            stop = self.now + (ahead - self.now) / steps_left if steps_left > 1 else ahead
            if (error := self._attempt(stop - self.now)) is not None:
                yield from self._accepted(stop, error)
        log.info("t=%g to %g: in %d steps", self.origin, self.problem.times[-1], self.steps)

    def _allowance(self, step: float) -> float:
        panels = len(self.panels) - self.panels.searchsorted(self.now)
        share = max(step / (self.end - self.now), 1 / (_STEPS_AHEAD + self.steps + panels))
        return share * (self.problem.tol - self.error)

    def _attempt(self, step: float) -> float | None:
        """Return the error of a `step`, or None if it must be taken again. Set the next length."""
        allowance = self._allowance(step)
        error = self.stepper.attempt(self.origin + self.now, step, _STEP_SHARE * allowance)
        # No step is short enough to get below its round-off, so only the sum of that is checked.
        target = max(_STEP_SHARE * allowance, self.stepper.rounding)
        factor = self.stepper.growth(target / error)
        # A step that was cut short says little about a longer one.
        self.step = max(factor * step, self.step if factor > 1 else 0)
        if error <= target:
            escape = self._escape(step, allowance)
            return None if escape is None else error + escape
        if self.step <= _SHORTEST * max(self.now, EPSILON**2 * self.end):
            raise self._too_abrupt()
        return None

    def _too_abrupt(self) -> ConvergenceError:
        return ConvergenceError(
            f"the rates change too abruptly at t={abs(self.origin + self.now):.10g} to be followed "
            "within tol, beside the rounding of t; smooth them there, or use a larger tol"
        )

    def _require_headroom(self, step: float) -> None:
        """Refuse if round-off alone would use up the budget, as a `step` far too short shows."""
        if step < _SHORTEST * abs(self.origin + self.now):
            raise self._too_abrupt()
        allowance = self._allowance(step)
        noise = self.stepper.attempt(self.origin + self.now, step, allowance / _PROBE_DIVISOR**4)
        if allowance / _PROBE_DIVISOR**3 < noise < math.inf:
            shortfall = noise / step * (self.end - self.now) / (self.problem.tol - self.error)
            if shortfall > 1:
                raise self.problem.round_off(_PROBE_DIVISOR * shortfall, _WHAT)

    def _escape(self, step: float, allowance: float) -> float | None:
        """Return twice the mass that the `step` has put on the rim, or else move the box."""
        if self.box == self.boxes.whole:
            return 0.0
        rim = self.boxes.on_rim(self.stepper.distribution(1.0))
        escape = 2 * max(rim.sum() - self.escaped, 0)
        if escape <= max(_RIM_SHARE * allowance, self.stepper.rounding):
            self.escaped += escape / 2
            return escape
        if self.steps - self.loaded_at < _BRIEF_BOX:
            self.boxes.widen(self.box, rim)
        self.step = min(self.step, step)
        self._load(self.stepper.distribution(0.0).kept(), allowance)
        return None

    def _accepted(self, stop: float, error: float) -> Iterator[Snapshot]:
        problem, stepper, step = self.problem, self.stepper, stop - self.now
        self.error, self.steps = self.error + error, self.steps + 1
        if self.error >= problem.tol:
            expected = (self.error - problem.spent) * min(self.end / stop, _STEPS_AHEAD)
            raise problem.round_off(2 * expected / problem.budget, _WHAT)
        problem.counters.ran(stepper.name)
        work = problem.progress_at_end - self.begun
        problem.counters.advance(self.begun + stop / self.end * work)
        first, last = self.outputs.searchsorted([self.now, stop], "right")
        served = [*zip(problem.times[first:last], self.outputs[first:last], strict=True)]
        # Any other step's end serves a restart, if the clock can tell its time exactly.
        if not served and (self.origin + stop) - self.origin == stop:
            served = [(self.origin + stop, stop)]
        earned = stepper.earned(1.0)
        for time, elapsed in served:
            share = (elapsed - self.now) / step
            integrals = self.integrals + (earned if share == 1 else stepper.earned(share))
            yield Snapshot(time, stepper.distribution(share), self.error, integrals, proven=False)
        self.integrals, self.now = self.integrals + earned, stop
        stepper.accept()
        if self.steps % _BRIEF_BOX == 0 and stop < self.end:
            latest, allowance = stepper.distribution(0.0), self._allowance(0)
            box = self.boxes.around(latest, _TAIL_SHARE * allowance)
            if _OVERSIZE * math.prod(map(len, box)) < math.prod(map(len, self.box)):
                self._load(latest.kept(), allowance)

    def _load(self, start: Distribution, allowance: float) -> None:
        """Go on from `start`, on a box round it."""
        vars(self).pop("stepper", None)  # Free its memory first.
        self.box, chain = self.boxes.around(start, _TAIL_SHARE * allowance), self.chain
        if self.box != self.boxes.whole:
            chain = chain.mapped(partial(with_rim, box=self.box))
        require_memory(8 * chain.size, "the states that hold the mass", "use smaller capacities")
        backend = backend_for(self.problem, chain)
        generator = VaryingGenerator(chain, self.inside, backend, self.problem.space)
        generator.frame.uploads = self.problem.counters.uploads
        self.problem.counters.used(generator.backend)
        ends = self.origin + np.append(self.now, self.panels[self.panels > self.now])
        self.stepper, first_step = stepper_for(self.problem, generator, start, self.box, ends)
        if overlap(start.box, self.box) != start.box:
            inside = self.stepper.distribution(0.0)
            self.error += max(start.sum_and_norm()[1] - inside.sum_and_norm()[1], 0)
        self.step, self.escaped, self.loaded_at = self.step or first_step, 0.0, self.steps
        log.info("%s: loading %d states at t=%g", self.stepper.name, chain.size, ends[0])
