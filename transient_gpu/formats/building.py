"""Translates or builds a source model. This runs in a child process, as Storm can die by signal."""

import json
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import stormpy

from ..errors import ModelError
from ..support import checks
from ..support.limits import MOST_DIGITS
from . import jani_translation, prism_translation, starts
from .constants import Value, converted
from .rewriting import PrismRewrite, rewritten_jani, sound_jani
from .specification import Specification

_PROBE = "added__probe"
_FAULTS = RuntimeError, ValueError, LookupError, TypeError, stormpy.exceptions.StormError
# A model with an unbounded variable may still have few states, so Storm looks at this many first.
# It looks further if the load is not lazy, since the caller may then count on its numbering.
_LAZY_TRIAL, _PLAIN_TRIAL = 100_000, 500_000


class _Parsed(NamedTuple):
    """A model that is ready to build."""

    model: Any
    constants: dict[str, Value]
    has_more_starts: Callable[[int], bool]
    #: What Storm lists among the variables, although it does not tell states apart.
    hidden: list[str]
    #: These fill in what the model's names mean, and then how it moves.
    describe: Callable[[Specification], None]
    translate: Callable[[Specification], None]


def build(
    model: str, output: str, constants: dict[str, str], limit: int, lazy: bool, may_grow: bool
) -> dict[str, Any]:
    """Write the `model` file's chain as UMB to `output`, unless it has more than `limit` states.

    If `lazy`, a bounded model that can be translated is not built. If it `may_grow`, an unbounded
    one is given up on early, where it is `lazy` or seems to have no end.

    Returns an ``error``, or else the ``outcome``, the ``specification``, the ``constants`` as
    numbers, and the ``hidden`` variables. The outcome is ``built``, ``translated``, ``unbounded``
    or ``too large``.
    """
    stormpy.developer.set_log_level(stormpy.developer.LogLevel.OFF)
    try:
        parsed = (_parsed_jani if model.endswith(".jani") else _parsed_prism)(
            Path(model), constants
        )
        specification = _specification(parsed, lazy)
        if specification.is_bounded and not specification.obstacle:
            outcome = "translated"
        else:
            trial = _LAZY_TRIAL if lazy else _PLAIN_TRIAL
            grows = may_grow and limit >= trial and not specification.obstacle
            if grows and (lazy or specification.seems_endless()):
                limit = trial
            is_built = _written(parsed, limit, output)
            outcome = "built" if is_built else "unbounded" if grows else "too large"
    except _FAULTS as e:
        return {"error": " ".join(str(e).split())}
    plain = {n: float(v) if isinstance(v, Fraction) else v for n, v in parsed.constants.items()}
    reply = {"outcome": outcome, "specification": specification.to_json()}
    return {**reply, "constants": plain, "hidden": parsed.hidden}


def _specification(parsed: _Parsed, lazy: bool) -> Specification:
    """Translate as much as may be needed, or else note the obstacle."""
    specification = Specification()
    try:
        parsed.describe(specification)
        if lazy or not specification.is_bounded:
            parsed.translate(specification)
            specification.complete()
    except (*_FAULTS, OverflowError) as error:
        known = specification.bounds, specification.constants, specification.formulas
        obstacle = " ".join(str(error).split()) or repr(error)
        return Specification(*known, specification.reward_order, obstacle)
    return specification


def _written(parsed: _Parsed, limit: int, output: str) -> bool:
    chain = None if parsed.has_more_starts(limit) else _explored(parsed.model, limit)
    if fits := chain is not None and chain.nr_states <= limit:
        options = stormpy.io.UmbExportOptions()
        options.compression = stormpy.io.CompressionMode.NO_COMPRESSION
        stormpy.io.export_to_umb(chain, output, options=options)
    return fits


def _parsed_prism(path: Path, constants: Mapping[str, str]) -> _Parsed:
    def parsed(text: str) -> Any:
        path.write_text(text, "utf-8")
        return stormpy.parse_prism_program(path, prism_compatibility=True, simplify=False)

    def probe(texts: Sequence[str]) -> list[Any]:
        labels = [f'label "{_PROBE}{k}" = ({text})=({text});' for k, text in enumerate(texts)]
        text = rewrite.text + "\n".join(labels)
        probed = _instantiated(parsed(text), values) if labels else program
        return [
            probed.get_label_expression(f"{_PROBE}{k}").get_operand(0) for k in range(len(texts))
        ]

    # The original comes first, so that a syntax error quotes the line as its author wrote it.
    original = path.read_text("utf-8")
    values = _values(parsed(original), constants)
    rewrite = PrismRewrite(original)
    roles = {"divisor": rewrite.divisors, "power": rewrite.powers, "dividend": rewrite.dividends}
    if operands := [(role, text) for role, texts in roles.items() for text in texts]:
        # Labels are the only way to have Storm evaluate an expression of our choice.
        labels = [f'label "{_PROBE}{k}" = {text}=0;' for k, (_, text) in enumerate(operands)]
        probed = parsed(rewrite.text + "\n".join(labels)).substitute_formulas()
        definitions = _definitions(probed, values)
        for k, (role, _) in enumerate(operands):
            operand = probed.get_label_expression(f"{_PROBE}{k}").get_operand(0)
            operand = operand.substitute(definitions)
            _check_operand(operand, role)
    program = _instantiated(parsed(rewrite.text), values)
    describe = partial(prism_translation.describe, program, rewrite, probe)
    translate = partial(prism_translation.translate, program, rewrite, probe)
    return _Parsed(
        program, values, partial(starts.prism_has_more, program), [], describe, translate
    )


def _definitions(program: Any, values: Mapping[str, Value]) -> dict[Any, Any]:
    """Write each constant in terms of literals, with none of the folding that may overflow."""
    manager, definitions = program.expression_manager, dict[Any, Any]()
    for constant in program.constants:
        definitions[constant.expression_variable] = (
            constant.definition.substitute(definitions)
            if constant.defined
            else _literal(manager, values[constant.name])
        )
    return definitions


def _check_operand(operand: Any, role: str) -> None:
    """Refuse constant operands for which Storm would give a wrong or meaningless value."""
    if operand.contains_variables():
        return
    value = operand.evaluate_as_double()
    if role == "divisor" and value <= 0:
        raise ModelError(f"mod has the divisor {value:g}; give a positive one")
    if role != "power" and abs(value) >= 2**53:
        raise ModelError(f"mod has the {role} {value:g}, which is inexact; keep it below 2^53")
    if role == "power" and operand.has_integer_type() and 2**63 <= abs(value) < math.inf:
        raise ModelError(
            f"a power of integers comes to {value:g}, which overflows; write its base with a "
            "decimal point, as in pow(10.0, 30)"
        )


def _parsed_jani(path: Path, constants: Mapping[str, str]) -> _Parsed:
    def whole(digits: str) -> int:
        if len(digits) > MOST_DIGITS:
            raise ModelError(f"the number {digits:.20}... has {len(digits)} digits; check it")
        return int(digits)

    sys.setrecursionlimit(10_000)  # JANI writes a sum of n terms as n nested objects.
    try:
        tree = json.loads(path.read_bytes(), parse_int=whole)
    except json.JSONDecodeError as error:
        raise ModelError(f"it is not valid JSON ({error}); export it again") from None
    except RecursionError:
        raise ModelError("it is nested too deeply; check the file") from None
    values = _values(stormpy.parse_jani_model(path)[0], constants)
    text = json.dumps(rewritten_jani(tree), ensure_ascii=False)
    model = _instantiated(stormpy.parse_jani_model_from_string(text)[0], values)
    groups = [model.global_variables, *(automaton.variables for automaton in model.automata)]
    hidden = [v.expression_variable.name for group in groups for v in group if v.is_transient]
    hidden += [a.location_variable.name for a in model.automata if len(a.locations) == 1]
    describe = partial(jani_translation.describe, sound := sound_jani(tree), values)
    translate = partial(jani_translation.translate, sound)
    has_more_starts = partial(starts.jani_has_more, model, tree)
    return _Parsed(model, values, has_more_starts, hidden, describe, translate)


def _values(model: Any, texts: Mapping[str, str]) -> dict[str, Value]:
    """Convert the text for each open constant to its declared type."""
    if model.model_type.name != "CTMC":
        raise ModelError(f"this is a model of type {model.model_type.name}; give a CTMC")
    declared = {constant.name: constant for constant in model.constants}
    undefined = [name for name, constant in declared.items() if not constant.defined]
    values = {}
    for name, text in texts.items():
        if name not in declared:
            raise ModelError(
                f"the model has no open constant {name!r}; {checks.suggestion(name, undefined)}"
            )
        if name not in undefined:
            raise ModelError(
                f"the constant {name} already has a value in the file; remove that to pass another"
            )
        variable = declared[name].expression_variable
        is_bool, is_int = variable.has_boolean_type(), variable.has_integer_type()
        values[name] = converted(name, text, "bool" if is_bool else "int" if is_int else "double")
    if missing := [name for name in undefined if name not in values]:
        raise ModelError(
            f"the constants {', '.join(missing)} have no value; pass "
            f"constants={{{missing[0]!r}: ...}} (--const {missing[0]}=...)"
        )
    return values


def _instantiated(model: Any, values: Mapping[str, Value]) -> Any:
    literals = {name: _literal(model.expression_manager, value) for name, value in values.items()}
    return stormpy.instantiate_constants(model, literals)[0]


def _literal(manager: Any, value: Value) -> Any:
    if isinstance(value, Fraction):
        return manager.rational(stormpy.Rational(str(value)))
    return manager.boolean(value) if isinstance(value, bool) else manager.integer(value)


def _explored(model: Any, limit: int) -> Any:
    """Build the chain, and refuse an update that leaves the range of its variable."""
    try:
        return _built(model, limit, checked=True)
    except RuntimeError as error:
        if "out-of-bounds value" not in str(error):
            raise
        # The check also fires on a command that synchronises with one of rate 0, and so never
        # runs. The second build sends such updates to a marked state, if they do run.
        try:
            chain = _built(model, limit, checked=False)
            if "out_of_bounds" not in chain.labeling.get_labels():
                return chain
        except RuntimeError:
            pass
        raise ModelError(f"{error} Guard the command, or widen the range") from None


def _built(model: Any, limit: int, checked: bool) -> Any:
    options = stormpy.BuilderOptions()
    options.set_build_all_labels()
    options.set_build_all_reward_models()
    options.set_build_state_valuations()
    options.set_exploration_checks(checked)
    options.set_add_out_of_bounds_state(not checked)
    exploration = stormpy.developer.ExplicitModelBuilderOptions[float]()
    exploration.exploration_state_limit = limit + 1
    description = stormpy.io.SymbolicModelDescription(model)
    make = stormpy.developer.make_explicit_model_builder[float]
    return make(description, options, None, exploration).build()
