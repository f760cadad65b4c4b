"""Gives the names in properties their meaning on one chain, and checks all that needs no solve."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

from ...chains import Chain
from ...chains.schedule import periods_of
from ...errors import ModelError
from ...expressions import Expression, number, substituted
from ...formats.constants import as_texts, converted
from ...formats.properties import Kind, Operator, Properties, quoted
from ...support import checks
from ...support.limits import MOST_NESTING


@dataclass(frozen=True)
class Measure:
    """An `Operator` with its `text`, and with numbers in the place of its constants."""

    text: str
    kind: Kind
    within: Expression
    goal: Expression
    first: float
    last: float
    #: Whether the goal counts only after time 0, so that the path must begin `within`.
    is_late: bool
    complement: bool
    reward: str
    comparison: str | None
    threshold: float

    @property
    def is_passage(self) -> bool:
        """Whether it is the probability of a first passage."""
        return self.kind == Kind.UNTIL and not (self.is_late or self.complement)


class Scope:
    """The `properties` on a `chain`, given values for their `constants`."""

    def __init__(self, properties: Properties, chain: Chain, constants: Any) -> None:
        self.properties, self.chain = properties, chain
        self.variables = chain.variables().keys()
        self.taken = {*self.variables, *chain.definitions, *map(quoted, chain.labels)}
        for name in sorted(self.taken & {*properties.definitions, *properties.open_constants}):
            raise ModelError(
                f"{name} is declared, but the model has that name; remove or rename it"
            )
        # One property may use another by its name, unless that is a label's.
        asked = {quoted(name): tree for name, tree in properties.asked.items()}
        self.meanings = {name: tree for name, tree in asked.items() if name not in self.taken}
        self.meanings |= properties.definitions
        self.given = {} if constants is None else as_texts(constants)
        self.meanings |= self._values(self.given)
        self._write_out()
        #: The operators that `resolved` has met, by their texts.
        self.measures: dict[str, Measure] = {}

    def _uses(self) -> dict[str, set[str]]:
        """Return the names that each name, and each operator, is defined by."""
        parts = {text: operator.parts for text, operator in self.properties.operators.items()}
        parts |= {name: (tree,) for name, tree in self.meanings.items()}
        return {name: {n for tree in trees for n in tree.names} for name, trees in parts.items()}

    def _values(self, texts: Mapping[str, str]) -> dict[str, Expression]:
        kinds, values = self.properties.open_constants, {}
        used = {name for names in self._uses().values() for name in names}
        wanted = sorted(kinds.keys() | {n for n in used - self.taken if n.isidentifier()})
        for name, text in texts.items():
            if name in self.taken:
                raise ModelError(
                    f"constants has {name!r}, which is the model's; set it with load or "
                    "with_parameters"
                )
            checks.one_of("a constant", name, [n for n in wanted if n not in self.meanings])
            kind = kinds.get(name, "bool" if text.lower() in ("true", "false") else "double")
            is_endless = kind == "double" and text.lower() == "inf"
            values[name] = number(math.inf if is_endless else float(converted(name, text, kind)))
        return values

    def _write_out(self) -> None:
        """Replace the names in each meaning by their own."""
        uses, depths = self._uses(), dict[str, int]()
        try:
            order = list(TopologicalSorter(uses).static_order())
        except CycleError as error:
            name = min(error.args[1], key=len)
            raise ModelError(
                f"{name:.80} is defined by way of itself; if a label of the model is meant, check "
                "its name"
            ) from None
        for name in order:
            depths[name] = 1 + max((depths[used] for used in uses.get(name, ())), default=0)
            if depths[name] > MOST_NESTING:
                raise ModelError(f"{name:.80} is nested over {MOST_NESTING} deep; simplify it")
            if name in self.meanings:
                self.meanings[name] = substituted(self.meanings[name], self.meanings)

    def resolved(self, tree: Expression, may_ask: bool = False) -> Expression:
        """Return `tree` in variables, labels and `measures`. If it `may_ask`, it can be ``=?``."""
        tree, parameters = substituted(tree, self.meanings), {}
        for name in sorted(tree.names - self.variables):
            if operator := self.properties.operators.get(name):
                if not (operator.comparison or (may_ask and tree.operation == "name")):
                    raise ModelError(
                        f"the operator =? is not supported inside a formula or arithmetic, as in "
                        f"{name:.80}; give it a threshold, or ask for it on its own"
                    )
                if name not in self.measures:
                    self.measures[name] = self._measure(name, operator)
            elif not name.startswith('"'):
                parameters[name] = self._parameter(name)
        return substituted(tree, parameters)

    def _parameter(self, name: str) -> Expression:
        if name in self.properties.open_constants:
            raise ModelError(
                f"the constant {name} has no value; pass constants={{{name!r}: ...}} "
                f"(--const {name}=...)"
            )
        if name not in self.chain.definitions:
            known = [*self.variables, *self.chain.definitions, *self.properties.definitions]
            advice = checks.suggestion(name, dict.fromkeys(known))
            if name in self.chain.labels:
                advice = f"write a label in double quotes, as {quoted(name)}"
            raise ModelError(f"in the property, the name {name!r:.80} is unknown; {advice}")
        meaning = self.chain.definitions[name]
        if any(part.definitions.get(name) != meaning for _, part in periods_of(self.chain)):
            raise ModelError(
                f"{name} differs from one period to another, which a property cannot follow; "
                "write its value instead"
            )
        return meaning

    def _number(self, text: str, what: str, tree: Expression) -> float:
        if not (tree := self.resolved(tree)).is_number or math.isnan(tree.value):
            raise ModelError(f"in {text:.80}, {what} is {tree!r:.60}; give a constant")
        return float(tree.value)

    def _measure(self, text: str, operator: Operator) -> Measure:
        first, last = (self._number(text, "a time", t) for t in (operator.first, operator.last))
        if not 0 <= first <= last or first == math.inf or (operator.is_strict and not last):
            raise ModelError(
                f"in {text:.80}, the times run from {first:g} to {last:g}, which leaves none; give "
                "a finite first time, from 0 up to the last"
            )
        threshold = self._number(text, "the threshold", operator.threshold)
        if not (operator.kind.is_reward or 0 <= threshold <= 1):
            raise ModelError(f"in {text:.80}, the threshold is {threshold:g}; give one from 0 to 1")
        return Measure(
            text,
            operator.kind,
            self.resolved(operator.within),
            self.resolved(operator.goal),
            first,
            last,
            is_late=first > 0 or (operator.is_strict and last == math.inf),
            complement=operator.complement,
            reward=self._reward(text, operator.reward) if operator.kind.is_reward else "",
            comparison=operator.comparison,
            threshold=threshold,
        )

    def _reward(self, text: str, given: str | int | None) -> str:
        """Return the name of a reward. As in PRISM, the first that was declared is the default."""
        if isinstance(given, str):
            self.chain.reward(f"the reward in {text:.80}", given)
            return given
        chain = periods_of(self.chain)[0][1]
        names = list(chain.reward_order or chain.rewards)
        is_ours = ".toml" in chain.description.get("file", ".toml").lower()
        if len(names) > 1 and not (chain.reward_order or is_ours):
            names = []  # Another tool's file may have sorted them.
        if not 1 <= (place := 1 if given is None else given) <= len(names):
            options = ", ".join(map(quoted, chain.rewards)) or "an expression in double quotes"
            raise ModelError(
                f"in {text:.80}, it is not known which reward is meant; write R{{...}} with "
                f"{options:.200}"
            )
        return names[place - 1]
