"""What a PRISM or JANI model says, in our own expressions and with its synchronisation flattened.

Storm's process writes it, so nothing here needs Storm or the engine.
"""

import json
import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np

from ..errors import ModelError
from ..expressions import ONE, Expression, apply, evaluate, named, number, truth
from .ties import has_close_call, is_close_call

#: Synchronised commands multiply. Beyond this many, listing the states is the faster way.
MOST_COMMANDS = 2000
# A variable is taken to have no end if a command still raises it this far out, in one of so many
# random states.
_FAR, _SAMPLES = 1e12, 256
_CLOSE_CALL = "round-off may tip one of its comparisons"
_EXACT_BASES = number(2), number(10)


class UntranslatableError(ModelError):
    """A model has something that only Storm can build. The message says what."""


@dataclass(frozen=True)
class Command:
    """A jump to the values in `updates`, at a `rate`, wherever its `guard` holds.

    `pays` has what each reward earns by one jump.
    """

    owner: str
    guard: Expression
    rate: Expression
    updates: dict[str, Expression]
    pays: dict[str, Expression] = field(default_factory=dict)

    @property
    def guarded_rate(self) -> Expression:
        """The rate, which is 0 where the guard fails."""
        return apply("and", truth(self.guard), self.rate)


@dataclass
class Specification:
    """A model whose constants are filled in. Booleans are 0 and 1."""

    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    constants: dict[str, Any] = field(default_factory=dict)
    formulas: dict[str, Expression] = field(default_factory=dict)
    #: The names of a PRISM model's rewards, as it declares them.
    reward_order: list[str] = field(default_factory=list)
    #: Why the fields below are not filled in, if they are not.
    obstacle: str = "it was not asked for"
    #: The variables of each module. A global one has none, unless just one module sets it.
    modules: dict[str, list[str]] = field(default_factory=dict)
    start: dict[str, int] = field(default_factory=dict)
    commands: list[Command] = field(default_factory=list)
    labels: dict[str, Expression] = field(default_factory=dict)
    #: The part of each reward that is earned by being in a state.
    rewards: dict[str, Expression] = field(default_factory=dict)

    @property
    def is_bounded(self) -> bool:
        """Whether every variable has both its bounds."""
        return all(math.isfinite(high - low) for low, high in self.bounds.values())

    def definitions(self) -> dict[str, Expression]:
        """Return what each constant and each formula stands for."""
        return {name: number(value) for name, value in self.constants.items()} | self.formulas

    def adopt(self, writers: Mapping[str, Iterable[str]]) -> None:
        """Give each global variable to the one module that sets it, or else to one of its own."""
        for name, modules in writers.items():
            owner, *others = set(modules) or [name]
            self.modules.setdefault(name if others else owner, []).append(name)
        self.modules = {module: names for module, names in self.modules.items() if names}

    def complete(self) -> None:
        """Check the translation, and add the labels that Storm would."""
        if not self.bounds:
            raise UntranslatableError("it has no variables")
        if len(self.commands) > MOST_COMMANDS:
            raise UntranslatableError(f"it has more than {MOST_COMMANDS:,} commands")
        for name, (low, high) in self.bounds.items():
            if not low <= self.start.get(name, math.nan) <= high:
                raise UntranslatableError(f"{name!r} has no one initial value within its range")
        if {"init", "deadlock"} & {name.lower() for name in self.labels}:
            raise UntranslatableError("it has its own label init or deadlock")
        parts = [
            e
            for c in self.commands
            for e in (c.guard, c.rate, *c.updates.values(), *c.pays.values())
        ]
        if has_close_call([*parts, *self.labels.values(), *self.rewards.values()], self.bounds):
            raise UntranslatableError(_CLOSE_CALL)
        enabled = (truth(command.guarded_rate) for command in self.commands)
        self.labels["deadlock"] = apply("not", apply("or", *enabled))
        at_start = (apply("==", named(name), number(self.start[name])) for name in self.bounds)
        self.labels = {"init": apply("and", *at_start), **_in_storms_order(self.labels)}
        self.rewards, self.obstacle = _in_storms_order(self.rewards), ""

    def by_jumps(self) -> dict[str, Expression]:
        """Return the rate at which each reward that pays for jumps earns by them."""
        parts: dict[str, list[Expression]] = {}
        for command in self.commands:
            for name, pay in command.pays.items():
                rate = command.guarded_rate
                earned = apply("and", truth(rate), apply("*", rate, pay))
                parts.setdefault(name, []).append(earned)
        return {name: apply("+", *earned) for name, earned in parts.items()}

    def self_loops(self) -> tuple[Expression, ...]:
        """Return the rate of each command, in the states that it leaves as they are."""
        return tuple(
            apply(
                "and", *(apply("==", named(n), to) for n, to in c.updates.items()), c.guarded_rate
            )
            for c in self.commands
        )

    def seems_endless(self) -> bool:
        """Whether some command only moves variables towards an open end, and is never stopped."""
        rng, values = np.random.default_rng(0), {}
        for name, (low, high) in self.bounds.items():
            near = self.start[name] + rng.integers(-1, 2, _SAMPLES)
            is_bounded = math.isfinite(high - low)
            values[name] = rng.uniform(low, high + 1, _SAMPLES) // 1 if is_bounded else near
        return any(self._never_stops(command, values) for command in self.commands)

    def _never_stops(self, command: Command, values: dict[str, np.ndarray]) -> bool:
        def steps(state: Mapping[str, Any]) -> dict[str, np.ndarray]:
            return {n: evaluate(update, state) - state[n] for n, update in command.updates.items()}

        far = values | {name: _FAR * np.sign(step) for name, step in steps(values).items()}
        goes_on = evaluate(command.guarded_rate, far) > 0
        for name, step in steps(far).items():
            low, high = self.bounds[name]
            goes_on = goes_on & (step * far[name] > 0) & (low < far[name]) & (far[name] < high)
        return bool(command.updates and goes_on.any())

    def to_json(self) -> str:
        """Return the text that `from_json` reads."""
        return json.dumps(self, default=lambda part: {"": type(part).__name__, **_fields(part)})

    @staticmethod
    def from_json(text: str) -> "Specification":
        """Read what `to_json` wrote."""
        specification = json.loads(text, object_hook=_rebuilt)
        specification.bounds = {name: (*ends,) for name, ends in specification.bounds.items()}
        return specification


def _fields(part: Any) -> dict[str, Any]:
    is_tree = isinstance(part, Expression)
    return {"parts": [part.operation, part.value, *part.operands]} if is_tree else vars(part)


def _rebuilt(fields: dict[str, Any]) -> Any:
    match fields.pop("", None), fields:
        case "Expression", {"parts": [operation, value, *operands]}:
            leaf = {"number": number, "name": named}.get(operation)
            return leaf(value) if leaf else apply(operation, *operands)  # type: ignore[operator]
        case "Command", _:
            return Command(**fields)
        case "Specification", _:
            return Specification(**fields)
    return fields


def _in_storms_order(parts: dict[str, Expression]) -> dict[str, Expression]:
    """Sort as Storm's files do, so that a table's columns do not depend on who built the chain."""

    def key(name: str) -> str:
        return re.sub(r"[^a-z0-9_-]", lambda c: f"0x{ord(c[0]):02x}", name.replace(" ", "_"))

    return {name: parts[name] for name in sorted(parts, key=key)}


def synchronised(action: str, choices: Sequence[Sequence[Command]]) -> list[Command]:
    """Return a command for each way to take one of every module's `choices`. Rates multiply."""
    if math.prod(map(len, choices)) > MOST_COMMANDS:
        raise UntranslatableError(f"[{action}] combines more than {MOST_COMMANDS:,} commands")
    commands = []
    for parts in product(*choices):
        updates = {name: value for part in parts for name, value in part.updates.items()}
        pays = {name: value for part in parts for name, value in part.pays.items()}
        if len(updates) + len(pays) < sum(len(part.updates) + len(part.pays) for part in parts):
            raise UntranslatableError(f"two modules set one variable in [{action}]")
        guard = apply("and", *(part.guard for part in parts))
        rate = apply("*", *(part.rate for part in parts))
        commands.append(Command(f"[{action}]", guard, rate, updates, pays))
    return commands


def boolean(name: str) -> Expression:
    """Return a boolean variable, in a form that shows it to be a condition."""
    return apply("==", named(name), ONE)


def operation(symbol: str, *operands: Expression) -> Expression:
    """Return one of our operations, or else a difference, an implication or a based logarithm."""
    match symbol, operands:
        case "-", (left, right):
            return apply("+", left, apply("-", right))
        case "=>", (left, right):
            return apply("or", apply("not", left), right)
        case "log", (value, base):
            # Powers of these bases then have whole logarithms, which floor and ceil rely on.
            quotient = apply("/", apply("log", value), apply("log", base))
            whole = apply("floor", apply("+", quotient, number(0.5)))
            is_power = apply("==", apply("**", base, whole), value)
            return apply("if", is_power, whole, quotient) if base in _EXACT_BASES else quotient
    if all(operand.is_number for operand in operands) and is_close_call(symbol, operands, {}):
        raise UntranslatableError(_CLOSE_CALL)
    return apply(symbol, *operands)


def required_values(condition: Expression, booleans: Collection[str]) -> dict[str, int]:
    """Return the value that a `condition` such as ``x == 1 and not b`` gives to each variable."""
    if condition == ONE:
        return {}
    match condition.operation, condition.operands:
        case "and", parts:
            pairs = {pair for part in parts for pair in required_values(part, booleans).items()}
            if len(dict(pairs)) == len(pairs):
                return dict(pairs)
        case _ if len(condition.names) == 1 and condition.names <= set(booleans):
            (name,) = condition.names
            holds = evaluate(condition, {name: np.arange(2)})
            if holds.sum() == 1:
                return {name: int(holds[1])}
        case "==", sides:
            for variable, value in (sides, sides[::-1]):
                if variable.operation == "name" and value.is_number and value.value.is_integer():
                    return {variable.value: int(value.value)}
    raise UntranslatableError("its initial states are not given by a list of equalities")
