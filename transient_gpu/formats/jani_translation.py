"""Translates a JANI model that Storm has found valid, from its JSON.

Variables are called as Storm calls them: ``A_x`` for the variable x of the automaton A, and
``_loc_A`` for the number of its location, if it has several.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from ..errors import ModelError
from ..expressions import ONE, ZERO, Expression, apply, named, number, truth
from .specification import (
    Command,
    Specification,
    UntranslatableError,
    boolean,
    operation,
    required_values,
    synchronised,
)

_Node = dict[str, Any]
_SYMBOLS = {
    **{"∧": "and", "∨": "or", "¬": "not", "⇒": "=>", "ite": "if", "pow": "**"},
    **{"=": "==", "≠": "!=", "≤": "<=", "≥": ">="},
    **{same: same for same in ("+", "-", "*", "/", "<", ">", "min", "max", "log")},
    **{same: same for same in ("floor", "ceil", "abs", "sin", "cos")},
}
_OPERANDS = "if", "then", "else", "left", "right", "exp"
_CONDITIONS = "∧∨¬⇒=≠≤≥<>"


class _Scope:
    """The `meanings` of names, and the `functions`, in a model or in one of its automata."""

    def __init__(self, meanings: Mapping[str, Expression], functions: Mapping[str, _Node]) -> None:
        self.meanings, self.functions = dict(meanings), dict(functions)
        #: The meanings that a function's body sees, which are without its caller's parameters.
        self.outside_calls = self.meanings
        #: What Storm calls each variable that is part of the state.
        self.variables: dict[str, str] = {}

    def within(self, part: _Node, prefix: str) -> "_Scope":
        """Return the scope inside a `part`, whose own variables' names get a `prefix`."""
        functions = {function["name"]: function for function in part.get("functions", [])}
        scope = _Scope(self.meanings, self.functions | functions)
        scope.variables = dict(self.variables)
        for variable in _state_variables(part):
            scope.variables[variable["name"]] = name = prefix + variable["name"]
            scope.meanings[variable["name"]] = (boolean if variable["type"] == "bool" else named)(
                name
            )
        return scope

    def read(self, node: Any) -> Expression:
        match node:
            case bool() | int() | float():
                return number(node)
            case str() if node in self.meanings:
                return self.meanings[node]
            case {"op": "call", "function": name, "args": arguments}:
                names = [parameter["name"] for parameter in self.functions[name]["parameters"]]
                given = dict(zip(names, map(self.read, arguments), strict=True))
                inner = _Scope(self.outside_calls, self.functions)
                inner.meanings = self.outside_calls | given
                return inner.read(self.functions[name]["body"])
            case {"constant": "e" | "π" as name}:
                return number(math.e if name == "e" else math.pi)
            case {"op": symbol} if symbol in _SYMBOLS:
                operands = [self.read(node[key]) for key in _OPERANDS if key in node]
                return operation(_SYMBOLS[symbol], *operands)
        raise UntranslatableError(f"it has the expression {node!s:.60}")

    def field(self, part: _Node, key: str) -> Expression:
        """Read a guard, a probability or a restriction, any of which is 1 if it is left out."""
        return self.read(part[key]["exp"]) if key in part else ONE

    def whole(self, node: Any) -> int:
        value = self.read(node)
        if not (value.is_number and value.value.is_integer()):
            raise UntranslatableError(f"{node!s:.60} is no whole number")
        return int(value.value)

    def bounds(self, variable: _Node) -> tuple[float, float]:
        match variable["type"]:
            case "bool":
                return 0, 1
            case "int":
                return -math.inf, math.inf
            case {"kind": "bounded", "base": "int", **ends}:
                low = self.whole(ends["lower-bound"]) if "lower-bound" in ends else -math.inf
                return low, self.whole(ends["upper-bound"]) if "upper-bound" in ends else math.inf
        raise UntranslatableError(f"{variable['name']!r} is neither an integer nor a boolean")


def describe(model: _Node, values: Mapping[str, Any], into: Specification) -> None:
    """Fill in the bounds, the constants and the formulas, apart from any that are beyond us."""
    constants = _Scope({}, {}).within({"functions": model.get("functions", [])}, "")
    for constant in model.get("constants", []):
        with suppress(ModelError, RecursionError):
            name, kind = constant["name"], constant["type"]
            value = number(values[name]) if name in values else constants.read(constant["value"])
            is_int = kind != "real" and value.value.is_integer()
            constants.meanings[name] = value
            into.constants[name] = (bool if kind == "bool" else int if is_int else float)(
                value.value
            )
    for part, scope in _parts(model, into):
        for variable in _state_variables(part):
            with suppress(ModelError, RecursionError):
                into.bounds[scope.variables[variable["name"]]] = scope.bounds(variable)
        if len(part.get("locations", [])) > 1:
            into.bounds[_location(part)] = 0, len(part["locations"]) - 1
        for function in model.get("functions", []) if part is model else []:
            with suppress(ModelError, RecursionError):
                if not function["parameters"] and function["name"] not in scope.meanings:
                    into.formulas[function["name"]] = scope.read(function["body"])


def translate(model: _Node, into: Specification) -> None:
    """Fill in the rest."""
    _start(_parts(model, into), into)
    translate_moves(model, into)


def translate_moves(model: _Node, into: Specification) -> None:
    """Fill in the commands, the labels and the rewards."""
    parts = _parts(model, into)
    _transients(parts, into)
    # By automaton and then by action, a command for each destination of each edge.
    actions: dict[str, dict[str | None, list[Command]]] = {}
    writers: dict[str, list[str]] = {variable["name"]: [] for variable in _state_variables(model)}
    for automaton, scope in parts[1:]:
        module, own = automaton["name"], [v["name"] for v in _state_variables(automaton)]
        into.modules[module] = [scope.variables[name] for name in own]
        into.modules[module] += [_location(automaton)] * (len(automaton["locations"]) > 1)
        actions[module] = {}
        for edge in automaton["edges"]:
            for command in _destinations(automaton, edge, scope):
                actions[module].setdefault(edge.get("action"), []).append(command)
                for name in command.updates.keys() & writers:
                    writers[name].append(module)
    into.adopt(writers)
    into.commands = _composed(model["system"], actions)
    for name in {name for command in into.commands for name in command.pays}:
        if name in into.labels:
            raise UntranslatableError(f"an edge sets the label {name!r}")
        into.rewards.setdefault(name, ZERO)
    _require_named_rewards(model.get("properties", []), {*into.labels, *into.rewards})


def _state_variables(part: _Node) -> list[_Node]:
    return [variable for variable in part.get("variables", []) if not variable.get("transient")]


def _parts(model: _Node, specification: Specification) -> list[tuple[_Node, _Scope]]:
    """Return the model and then each of its automata, with its scope."""
    constants = {name: number(value) for name, value in specification.constants.items()}
    outer = _Scope(constants, {}).within(model, "")
    return [(model, outer), *((a, outer.within(a, f"{a['name']}_")) for a in model["automata"])]


def _location(automaton: _Node) -> str:
    return f"_loc_{automaton['name']}"


def _place(automaton: _Node, location: str) -> int:
    return [own["name"] for own in automaton["locations"]].index(location)


def _is_at(automaton: _Node, location: str) -> Expression:
    there = apply("==", named(_location(automaton)), number(_place(automaton, location)))
    return there if len(automaton["locations"]) > 1 else ONE


def _start(parts: list[tuple[_Node, _Scope]], into: Specification) -> None:
    conditions, booleans = [], []
    for part, scope in parts:
        conditions.append(scope.field(part, "restrict-initial"))
        conditions += (
            [apply("or", *(_is_at(part, name) for name in part["initial-locations"]))]
            if "locations" in part
            else []
        )
        for variable in _state_variables(part):
            scope.bounds(variable)
            booleans += [scope.variables[variable["name"]]] * (variable["type"] == "bool")
            if "initial-value" in variable:
                sides = variable["name"], variable["initial-value"]
                conditions.append(apply("==", *map(scope.read, sides)))
    into.start = required_values(apply("and", *conditions), booleans)


def _transients(parts: list[tuple[_Node, _Scope]], into: Specification) -> None:
    """Fill in the labels and the state rewards, which are the values that locations give."""
    (model, outer), setters = parts[0], dict[str, str]()
    for variable in [v for v in model.get("variables", []) if v.get("transient")]:
        usual = outer.read(variable["initial-value"])
        if variable["type"] == "bool":
            into.labels[variable["name"]] = usual
        elif usual != ZERO or variable["type"] not in ("int", "real"):
            raise UntranslatableError(f"{variable['name']!r} is no reward that is 0 by default")
    for automaton, scope in parts[1:]:
        if any(variable.get("transient") for variable in automaton.get("variables", [])):
            raise UntranslatableError(f"{automaton['name']} has a transient variable of its own")
        for location in automaton["locations"]:
            for setting in location.get("transient-values", []):
                name = setting["ref"]
                if setters.setdefault(name, automaton["name"]) != automaton["name"]:
                    raise UntranslatableError(f"two automata give a value to {name!r}")
                kind = into.labels if name in into.labels else into.rewards
                there, value = _is_at(automaton, location["name"]), scope.read(setting["value"])
                kind[name] = apply("if", there, value, kind.get(name, ZERO))


def _destinations(automaton: _Node, edge: _Node, scope: _Scope) -> Iterator[Command]:
    if "rate" not in edge:
        raise UntranslatableError(f"an edge of {automaton['name']} has no rate")
    guard = apply("and", _is_at(automaton, edge["location"]), scope.field(edge, "guard"))
    total = scope.field(edge, "rate")
    for destination in edge["destinations"]:
        updates, pays = {}, dict[str, Expression]()
        if destination["location"] != edge["location"]:
            updates[_location(automaton)] = number(_place(automaton, destination["location"]))
        for assignment in edge.get("assignments", []) + destination.get("assignments", []):
            name, value = assignment["ref"], scope.read(assignment["value"])
            if assignment.get("index") or not isinstance(name, str) or name in pays:
                raise UntranslatableError("it has assignments in sequence, or to arrays")
            if name in scope.variables:
                updates[scope.variables[name]] = value
            else:
                pays[name] = value
        share = scope.field(destination, "probability")
        # A model that comes from PRISM divides each rate by their sum, which may be 0.
        if share.operation == "/" and share.operands[1] == total:
            rate = share.operands[0]
        else:
            rate = apply("*", total, share)
            rate = rate if share.is_number else apply("and", truth(total), rate)
        yield Command(f"an edge of {automaton['name']}", guard, rate, updates, pays)


def _composed(system: _Node, actions: dict[str, dict[str | None, list[Command]]]) -> list[Command]:
    modules = [element["automaton"] for element in system["elements"]]
    if sorted(modules) != sorted(actions) or any(e.get("input-enable") for e in system["elements"]):
        raise UntranslatableError("its system does not take each automaton once, as it is")
    commands = [command for module in modules for command in actions[module].get(None, [])]
    unused = {(module, action) for module in modules for action in actions[module] if action}
    for vector in system.get("syncs", []):
        pairs = [pair for pair in zip(modules, vector["synchronise"], strict=True) if pair[1]]
        choices = [actions[module].get(action, []) for module, action in pairs]
        commands += synchronised(vector.get("result") or pairs[0][1], choices)
        unused -= set(pairs)
    for module, action in sorted(unused):
        raise UntranslatableError(f"the action {action} of {module} is in no synchronisation")
    return commands


def _require_named_rewards(node: Any, known: set[str]) -> None:
    """Refuse a property that spells out a reward, which Storm would add to the chain's."""
    match node:
        case {"op": "Emin" | "Emax" | "Smin" | "Smax", "exp": value} | {
            "accumulate": _,
            "exp": value,
        }:
            is_known = value in known if isinstance(value, str) else not isinstance(value, dict)
            if not (is_known or (isinstance(value, dict) and value.get("op", "?") in _CONDITIONS)):
                raise UntranslatableError("a property has a reward of its own")
    for part in node.values() if isinstance(node, dict) else node if isinstance(node, list) else ():
        _require_named_rewards(part, known)
