"""What one period contributes to a gradient: dQ/dθ, and the derivative of the reward."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...chains import Chain
from ...chains.arrays import in_period, instant
from ...chains.fluxes import Flux
from ...chains.formulas import Formula, OnDemand, as_input
from ...chains.schedule import periods_of
from ...errors import ModelError
from ...expressions import TIME, ZERO, Expression, apply, named, parsed, substituted
from ...methods.periods import integrand
from ...models.derivatives import Derivatives, derivatives_of
from ...support import checks
from .legs import sample

_IN_PERIOD = re.compile(r"schedule\[(\d{1,9}|\*|:)\]\.(.+)")
_LONG = 1e6  # Of a period that has no end, so much is sampled.


class Choice(NamedTuple):
    """A parameter by its `name`, in one `period`, or in all alike if that is None."""

    name: str
    period: int | None


class Slopes(NamedTuple):
    """Some `fluxes` and some derivatives of the reward, each with the `choices` that it is for.

    Those are matrices of 0 and 1, with a row for each choice.
    """

    fluxes: list[Flux]
    flux_choices: np.ndarray
    rewards: list[Any]
    reward_choices: np.ndarray


class Period(NamedTuple):
    """A `chain` and a `reward` from some `start` on, with their `slopes`.

    `leaps` gives the slopes that are concentrated in any step between two times.
    """

    start: float
    chain: Chain
    reward: Any
    slopes: Slopes
    leaps: Callable[[tuple[float, float]], Slopes] | None = None


class Dependence:
    """How a `chain` and a `reward` depend on the parameters, up to some `horizon`."""

    def __init__(self, chain: Chain, reward: Any, accumulate: bool, horizon: float) -> None:
        self.chain, self.reward, self.accumulate, self.horizon = chain, reward, accumulate, horizon
        self.values = chain.reward("reward", reward)
        self.derivatives = [derivatives_of(period) for _, period in periods_of(chain)]
        self.measures = [self._measure(derivatives) for derivatives in self.derivatives]

    def _measure(self, derivatives: Derivatives) -> Expression:
        """Return the reward with its parameters left as names. An array has none."""
        chain, law, text = derivatives.chain, derivatives.law, self.reward
        if not isinstance(text, str):
            return ZERO
        is_assigned = chain.source and not isinstance(chain.rewards, OnDemand)
        measures = {n: m for n, m in law.measures.items() if n in chain.labels or not is_assigned}
        known = {*chain.variables(), *law.bounds, *law.parameters}
        for texts in chain.written:
            measures |= {name: parsed(name, given, known) for name, given in texts.items()}
        if text in measures:
            return apply(
                "+", measures[text], law.by_jumps.get(text, ZERO) if self.accumulate else ZERO
            )
        # A later period of a schedule may leave its queues unnamed.
        meanings = {
            first + name.removeprefix(own): named(name)
            for own, first in zip(chain.names, self.chain.names, strict=True)
            for name in known
            if own != first and (name == own or name.startswith(f"{own}."))
        } | {name: measure for name, measure in measures.items() if name not in known}
        bare = text.lstrip("!")
        with suppress(ModelError):  # The chain has accepted it, so it may be "QUEUE:full".
            others = {*chain.labels, *chain.rewards, *chain.state_names}
            tree = (
                named(bare)
                if bare in known
                else parsed("reward", bare, {*known, *meanings, *others})
            )
            return substituted(tree, meanings)
        return ZERO

    def chosen(self, parameters: Any) -> dict[str, Choice]:
        """Return what each of the user's `parameters` means, by default all that are continuous."""
        if parameters is None:
            choices = {name: Choice(name, None) for name in self.chain.parameters}
            for name in list(choices):
                try:
                    self._require_continuous(choices[name])
                except ModelError:
                    del choices[name]
            if not choices:
                raise ModelError("this chain has no continuous parameter; give a rate a name")
            return choices
        listed = [parameters] if isinstance(parameters, str) else parameters
        if (
            isinstance(listed, Mapping)
            or not isinstance(listed, Iterable)
            or not (listed := list(listed))
        ):
            raise ModelError(
                f"parameters is {checks.shown(parameters)}; give a list of one or more names"
            )
        choices = dict(pair for given in listed for pair in self._meanings(given))
        for choice in choices.values():
            self._require_continuous(choice)
        return choices

    def _meanings(self, given: Any) -> Iterator[tuple[str, Choice]]:
        periods, known = periods_of(self.chain), self.chain.parameters
        found = isinstance(given, str) and given not in known and _IN_PERIOD.fullmatch(given)
        if not found:
            yield given, Choice(_full_name(given, self.chain), None)
            return
        index, name = found.groups()
        if index == "*":
            yield given, Choice(_full_name(name, self.chain), None)
            return
        if index != ":" and int(index) >= len(periods):
            raise ModelError(
                f"the parameter {given!r} is for period {index}, but the periods go from 0 to "
                f"{len(periods) - 1}; give one of those"
            )
        for number in range(len(periods)) if index == ":" else [int(index)]:
            key = f"schedule[{number}].{name}" if index == ":" else given
            yield key, Choice(_full_name(name, periods[number][1]), number)

    def _require_continuous(self, choice: Choice) -> None:
        ends = [min(start, self.horizon) for start, _ in periods_of(self.chain)] + [self.horizon]
        for number, derivatives in enumerate(self.derivatives):
            if choice.period in (None, number):
                if choice.name not in derivatives.chain.parameters:
                    raise ModelError(
                        f"period {number} has no parameter {choice.name!r}; give it one, or ask "
                        f"for one period, as in 'schedule[0].{choice.name}'"
                    )
                start, stop = ends[number], min(ends[number + 1], ends[number] + _LONG)
                times = sample(start, stop).tolist() if start < stop else []
                derivatives.require_continuous(choice.name, [self.measures[number]], times)

    def periods(self, choices: Sequence[Choice]) -> list[Period]:
        """Return the periods that begin by the horizon."""
        found = []
        for number, (start, chain) in enumerate(periods_of(self.chain)):
            if start <= self.horizon:
                reward = in_period(self.values, number)
                slopes = partial(self._slopes, number, choices)
                reward = integrand(reward) if self.accumulate else instant(reward)
                found.append(Period(start, chain, reward, slopes(None), slopes))
        return found

    def _slopes(
        self, number: int, choices: Sequence[Choice], around: tuple[float, float] | None
    ) -> Slopes:
        derivatives, measure = self.derivatives[number], self.measures[number]
        law, fluxes, rewards = derivatives.law, [], []
        for name in dict.fromkeys(c.name for c in choices if c.period in (None, number)):
            column = [c.name == name and c.period in (None, number) for c in choices]
            fluxes += [(flux, column) for flux in derivatives.fluxes(name, around)]
            slope = law.leap(measure, name, *around) if around else law.slope(measure, name)
            if slope != ZERO and (self.accumulate or not around):
                rewards.append((self._formula(derivatives, slope, name), column))
        parts = [
            ([part for part, _ in own], np.reshape([c for _, c in own], (-1, len(choices))).T * 1.0)
            for own in (fluxes, rewards)
        ]
        return Slopes(*parts[0], *parts[1])

    def _formula(self, derivatives: Derivatives, slope: Expression, name: str) -> Any:
        chain = derivatives.chain
        inputs = chain.variables()
        for other in slope.names - inputs.keys() - {TIME}:
            inputs[other] = as_input(chain.reward("reward", other))
        what = f"the derivative of the reward by {name!r}"
        return Formula(what, slope, inputs, chain.shape, False).settled()


def _full_name(name: Any, chain: Chain) -> str:
    """Find a parameter, if need be without the name of the chain's only queue."""
    if isinstance(name, str) and name not in chain.parameters and len(chain.names) == 1:
        name = full if (full := f"{chain.names[0]}.{name}") in chain.parameters else name
    return checks.one_of("a parameter", name, chain.parameters)
