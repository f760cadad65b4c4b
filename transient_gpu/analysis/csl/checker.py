"""Decides thresholds, and never guesses.

A value that is within its error of a threshold leaves that state *undecided*. So a condition is a
pair of sets: where it surely holds, and where it possibly does. Every operator is monotone in its
conditions, so one solve with each set encloses its value. Undecided states that the chain seldom
visits then do no harm, and any others show in the width of the answer.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ...chains import Chain
from ...chains.distributions import Patch, slices, starting_distribution
from ...chains.formulas import varies
from ...errors import ModelError
from ...expressions import Expression, named
from ...expressions.operations import COMPARISONS
from ...formats.properties import Kind
from ...support.resources import require_memory
from .conditions import Condition
from .estimates import Estimate, constant_part
from .everywhere import from_everywhere, rates_of
from .from_start import FromStart
from .qualitative import extremes
from .scope import Measure

# From the start, a threshold of 0 or 1 goes by the graph on up to so many states. On more, a solve
# that keeps to the likely states may decide it.
_MOST_SEARCHED = 1 << 26
_MOST_UNDECIDED = 12  # Operators in one condition. Each doubles the cases that are tried.
_BYTES_PER_STATE = 48  # The two ends of a nested value, and the masks that follow from them.


class Enclosure(NamedTuple):
    """Estimates of a value that are `low` and `high` for want of knowing some conditions."""

    low: Estimate
    high: Estimate


@dataclass
class Checker:
    """Works out `measures` on a `chain` from `initial`, by solves with one set of `options`."""

    chain: Chain
    initial: Any
    measures: Mapping[str, Measure]
    options: Mapping[str, Any]
    #: The relative error of a first passage whose value is asked for.
    rtol: float | None
    #: Whether every decision so far rests on proven bounds.
    proven: bool = True
    #: A line on each value that could not be told from its threshold.
    close_calls: list[str] = field(default_factory=list)
    _nested: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    def value(self, measure: Measure) -> Enclosure:
        """Enclose the value of a `measure` from the start."""
        solver = FromStart(self.chain, self.initial, self.options, self.rtol)
        return self._enclosed(measure, partial(solver.estimate, measure))

    def verdict(self, what: str, tree: Expression) -> bool | None:
        """Return whether `tree` holds at the start, or None if that is undecided."""
        ends = self._conditions(what, tree, self._decided_at_start)
        sure, possible = (self._at_start(condition.on(self.chain)) for condition in ends)
        if sure.any() and not possible.all():
            raise ModelError(
                f"{what} holds in only some of the states that the start has; start in one state, "
                "or ask for P=? [ F<=0 ... ]"
            )
        return True if sure.all() else None if possible.any() else False

    def _start(self) -> Patch:
        return starting_distribution(self.chain, self.initial)

    def _at_start(self, mask: Any) -> np.ndarray:
        start = self._start()
        return np.asarray(self.chain.mask("a condition", mask)[slices(start.box)])[start.values > 0]

    def _conditions(
        self, what: str, tree: Expression, decided: Callable[[Measure], tuple[Any, Any]]
    ) -> tuple[Condition, Condition]:
        """Return where `tree` surely holds and where it may: one object, if those agree."""
        ends = {
            text: decided(self.measures[text]) for text in sorted(tree.names & {*self.measures})
        }
        masks = {text: sure for text, (sure, _) in ends.items()}
        undecided = [text for text, (sure, possible) in ends.items() if (sure != possible).any()]
        if not undecided:
            return (known := Condition(what, tree, masks)), known
        if len(undecided) > _MOST_UNDECIDED:
            raise ModelError(f"{what} has {len(undecided)} undecided thresholds; use fewer")
        sure, possible = np.array(True), np.array(False)
        for choice in product(*(ends[text] for text in undecided)):
            case = Condition(what, tree, masks | dict(zip(undecided, choice, strict=True)))
            holds = case.mask(self.chain)
            sure, possible = sure & holds, possible | holds
        low, high = (Condition(what, named(what), {what: mask}) for mask in (sure, possible))
        return low, low if (sure == possible).all() else high

    def _enclosed(
        self, measure: Measure, estimate: Callable[[Condition, Condition], Estimate]
    ) -> Enclosure:
        what = f"a condition in {measure.text:.80}"
        trees = measure.within, measure.goal
        least, most = zip(*(self._conditions(what, t, self._decided) for t in trees), strict=True)
        low = estimate(*least)
        high = low if least == most else estimate(*most)
        if measure.kind == Kind.REACHABILITY_REWARD and high is not low:
            # A larger goal ends the earning sooner, but with losses too that bounds nothing.
            low, high = high, low
            if rates_of(self.chain, measure).min() < 0:
                low, high = low._replace(value=-math.inf), high._replace(value=math.inf)
        if not measure.kind.is_reward:
            low, high = (e._replace(value=np.clip(e.value, 0, 1)) for e in (low, high))
        if measure.complement:
            low, high = (e._replace(value=1 - e.value) for e in (high, low))
        self.proven &= low.proven and high.proven
        return Enclosure(low, high)

    def _decided(self, measure: Measure) -> tuple[np.ndarray, np.ndarray]:
        """Return the states in which a nested `measure` surely meets its threshold, and may."""
        if measure.text not in self._nested:
            chain = self._homogeneous(measure)
            exact = self._goes_by_graph(measure)
            estimate = self._by_graph if exact else self._by_solves
            enclosure = self._enclosed(measure, partial(estimate, chain, measure))
            self._nested[measure.text] = self._compared(measure, enclosure)
        return self._nested[measure.text]

    def _decided_at_start(self, measure: Measure) -> tuple[np.ndarray, np.ndarray]:
        chain = constant_part(self.chain)
        is_finite = chain and not chain.faces and chain.size <= _MOST_SEARCHED
        if not (chain and is_finite and self._goes_by_graph(measure)):
            return self._compared(measure, self.value(measure))

        def estimate(within: Condition, goal: Condition) -> Estimate:
            found = self._by_graph(chain, measure, within, goal)
            possible, sure = (self._at_start(found.value > level) for level in (0, 0.5))
            return found._replace(value=(int(possible.any()) + int(sure.all())) / 2)

        return self._compared(measure, self._enclosed(measure, estimate))

    def _homogeneous(self, measure: Measure) -> Chain:
        """Return the chain, if a nested `measure` is one fixed set of its states."""
        refused = f"the operator {measure.text:.80} cannot be nested here"
        chain = constant_part(self.chain)
        if not chain or (measure.reward and varies(self.chain.reward("a reward", measure.reward))):
            raise ModelError(
                f"{refused}: where it holds changes with time, as the rates or the reward do; ask "
                "it of one period"
            )
        for face in chain.faces:
            raise ModelError(
                f"{refused}: it is worked out in every state, and {chain.names[face.axis]!r} has "
                "no bound; give it bounds, or a capacity"
            )
        require_memory(_BYTES_PER_STATE * chain.size, "a nested operator", "use fewer states")
        return chain

    def _goes_by_graph(self, measure: Measure) -> bool:
        if not measure.kind.is_reward:
            return measure.threshold in (0, 1)
        if measure.threshold or varies(self.chain.reward("a reward", measure.reward)):
            return False
        return bool(rates_of(self.chain, measure).min() >= 0)

    def _by_graph(
        self, chain: Chain, measure: Measure, within: Condition, goal: Condition
    ) -> Estimate:
        """Return 0 or 1 where the value is exactly that. A half stands for any other."""
        masks = within.mask(self.chain), goal.mask(self.chain)
        paid = rates_of(self.chain, measure) > 0 if measure.reward else np.array(False)
        possible, sure = extremes(chain, measure, *masks, paid)
        return Estimate((1.0 * possible + sure) / 2, 0.0, True, 0.0)

    def _by_solves(
        self, chain: Chain, measure: Measure, within: Condition, goal: Condition
    ) -> Estimate:
        masks = within.mask(self.chain), goal.mask(self.chain)
        return from_everywhere(chain, measure, *masks, self.options)

    def _compared(self, measure: Measure, found: Enclosure) -> tuple[np.ndarray, np.ndarray]:
        """Return where a value surely meets its threshold, and where it may."""
        margin = max(end.margin(self.options["tol"]) for end in found)
        if math.isnan(margin):
            raise ModelError(
                f"fixed steps state no error, so they cannot decide {measure.text:.80}; use "
                "another method"
            )
        is_at_once = measure.kind == Kind.INSTANT_REWARD and not measure.last
        if is_at_once and (np.ndim(found.low.value) or np.count_nonzero(self._start().values) == 1):
            margin = 0.0  # These are the rewards themselves.
        low, high = found.low.value - margin, found.high.value + margin
        if not measure.kind.is_reward:
            low, high = np.maximum(low, 0), np.minimum(high, 1)
        test, axes = (
            COMPARISONS[str(measure.comparison)],
            np.ones([1] * len(self.chain.shape), bool),
        )
        ends = [axes & test(end, measure.threshold) for end in (low, high)]
        sure, possible = ends[0] & ends[1], ends[0] | ends[1]
        if count := int((sure != possible).sum()):
            place = f"in {count:,} state(s)" if np.ndim(low) else "at the start"
            self.close_calls.append(
                f"{measure.text:.120} cannot be told from its threshold {place}, with an error of "
                f"{margin:.1e}"
            )
        return sure, possible
