"""Translates Storm's parsed PRISM program, in which renamed modules have been written out."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ..errors import ModelError
from ..expressions import ZERO, Expression, apply, named, number
from .rewriting import ADDED_MODULE, PrismRewrite
from .specification import (
    Command,
    Specification,
    UntranslatableError,
    boolean,
    operation,
    required_values,
    synchronised,
)

#: Has Storm parse some texts as expressions of the program, with its constants filled in.
Probe = Callable[[Sequence[str]], list[Any]]
_SYMBOLS = {
    **{"AND": "and", "OR": "or", "NOT": "not", "XOR": "!=", "IFF": "==", "IMPLIES": "=>"},
    **{"PLUS": "+", "MINUS": "-", "TIMES": "*", "DIVIDE": "/", "POWER": "**", "ITE": "if"},
    **{"MIN": "min", "MAX": "max", "FLOOR": "floor", "CEIL": "ceil"},
    **{"EQUAL": "==", "NOT_EQUAL": "!=", "LESS": "<", "LESS_OR_EQUAL": "<="},
    **{"GREATER": ">", "GREATER_OR_EQUAL": ">="},
}


def describe(program: Any, rewrite: PrismRewrite, probe: Probe, into: Specification) -> None:
    """Fill in the bounds, the constants and the formulas, apart from any that are beyond us."""
    into.reward_order = rewrite.reward_order
    for variable in _variables(program):
        into.bounds[variable.name] = _bounds(variable)
    for constant in program.constants:
        with suppress(ModelError, RecursionError):
            value = _expression(constant.definition).value
            is_int = constant.expression_variable.has_integer_type() and value.is_integer()
            is_bool = constant.expression_variable.has_boolean_type()
            into.constants[constant.name] = (
                bool(value) if is_bool else int(value) if is_int else value
            )
    with suppress(RuntimeError):
        for name, formula in zip(rewrite.formulas, probe(rewrite.formulas), strict=True):
            with suppress(ModelError, RecursionError):
                into.formulas[name] = _expression(formula)


def translate(program: Any, rewrite: PrismRewrite, probe: Probe, into: Specification) -> None:
    """Fill in the rest."""
    into.start = _start(program)
    translate_moves(program, rewrite, probe, into)


def translate_moves(program: Any, rewrite: PrismRewrite, probe: Probe, into: Specification) -> None:
    """Fill in the commands, the labels and the rewards."""
    modules = [module for module in program.modules if module.name != ADDED_MODULE]
    # By action and then by module, a command for each update.
    actions: dict[str, dict[str, list[Command]]] = {}
    writers: dict[str, list[str]] = {variable.name: [] for variable in _globals(program)}
    for module in modules:
        into.modules[module.name] = [variable.name for variable in _locals(module)]
        for command in module.commands:
            choices = actions.setdefault(command.action_name, {}).setdefault(module.name, [])
            for choice in _choices(module.name, command):
                choices.append(choice)
                for name in choice.updates.keys() & writers:
                    writers[name].append(module.name)
    into.adopt(writers)
    into.labels = {label.name: _expression(label.expression) for label in program.labels}
    pays = _rewards(rewrite, probe, into)
    for action, by_module in actions.items():
        groups = list(by_module.values())
        commands = synchronised(action, groups) if action else [c for own in groups for c in own]
        into.commands += [replace(command, pays=pays.get(action, {})) for command in commands]


def _globals(program: Any) -> list[Any]:
    return [*program.global_integer_variables, *program.global_boolean_variables]


def _locals(module: Any) -> list[Any]:
    return [*module.integer_variables, *module.boolean_variables]


def _variables(program: Any) -> list[Any]:
    return _globals(program) + [v for module in program.modules for v in _locals(module)]


def _is_boolean(variable: Any) -> bool:
    return variable.expression_variable.has_boolean_type()


def _bounds(variable: Any) -> tuple[float, float]:
    if _is_boolean(variable):
        return 0, 1
    # Storm dies on the use of an absent bound, and only the declaration tells that it is.
    if "[" not in str(variable):
        return -math.inf, math.inf
    low, high = variable.lower_bound_expression, variable.upper_bound_expression
    return low.evaluate_as_int(), high.evaluate_as_int()


def _start(program: Any) -> dict[str, int]:
    variables = _variables(program)
    if program.has_initial_states_expression:
        booleans = [variable.name for variable in variables if _is_boolean(variable)]
        return required_values(_expression(program.initial_states_expression), booleans)
    values = {
        variable.name: _expression(variable.initial_value_expression) for variable in variables
    }
    if not all(value.is_number and value.value.is_integer() for value in values.values()):
        raise UntranslatableError("an initial value is no whole number")
    return {name: int(value.value) for name, value in values.items()}


def _choices(module: str, command: Any) -> Iterator[Command]:
    guard = _expression(command.guard_expression)
    for update in command.updates:
        values = {a.variable.name: _expression(a.expression) for a in update.assignments}
        rate = _expression(update.probability_expression)
        yield Command(f"a command of {module}", guard, rate, values)


def _rewards(
    rewrite: PrismRewrite, probe: Probe, into: Specification
) -> dict[str, dict[str, Expression]]:
    """Fill in the state rewards, and return what each action pays to each reward."""
    texts = [text for item in rewrite.rewards for text in (item.guard, item.value)]
    parts, pays = map(_expression, probe(texts)), dict[str, dict[str, Expression]]()
    for item in rewrite.rewards:
        into.rewards.setdefault(item.name, ZERO)
        sums = into.rewards if item.action is None else pays.setdefault(item.action, {})
        earned = apply("and", next(parts), next(parts))
        sums[item.name] = apply("+", sums.get(item.name, ZERO), earned)
    return pays


def _expression(node: Any) -> Expression:
    if node.is_variable():
        return (boolean if node.has_boolean_type() else named)(node.get_identifier())
    if node.is_literal():
        if node.has_boolean_type():
            return number(node.evaluate_as_bool())
        # Storm's own conversion rounds towards zero, and not to the nearest double.
        above, _, below = str(node).partition("/")
        return number(int(above) / int(below or 1))
    try:
        symbol = _SYMBOLS.get(node.operator.name)
    except ValueError:  # stormpy has no name for some of Storm's operators.
        symbol = "log" if str(node).startswith("(log(") else None
    if symbol is None:
        raise UntranslatableError(f"the operator of {node!s:.60} is unknown")
    operands = [_expression(node.get_operand(k)) for k in range(node.arity)]
    return operation(symbol, *operands)


expression_of = _expression
