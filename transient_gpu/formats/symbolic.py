"""Translates a source model with its real constants left as names, in Storm's process."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import stormpy

from ..expressions import Expression
from . import jani_translation, prism_translation
from .rewriting import PrismRewrite, sound_jani
from .specification import Specification

_PROBE, _DEFINITION = "added__probe", " definition"
_FAULTS = RuntimeError, ValueError, LookupError, TypeError, stormpy.exceptions.StormError


def translated(model: str, constants: dict[str, Any]) -> dict[str, str]:
    """Return an ``error``, or else the ``specification`` of the `model` file.

    Its constants are the real ones among `constants`, and its formulas include their definitions.
    """
    stormpy.developer.set_log_level(stormpy.developer.LogLevel.OFF)
    specification = Specification()
    try:
        (_jani if model.endswith(".jani") else _prism)(Path(model), constants, specification)
    except _FAULTS as error:
        return {"error": " ".join(str(error).split())}
    return {"specification": specification.to_json()}


def _prism(path: Path, constants: dict[str, Any], into: Specification) -> None:
    rewrite = PrismRewrite(path.read_text("utf-8"))

    def parsed(text: str) -> Any:
        path.write_text(text, "utf-8")
        program = stormpy.parse_prism_program(path, prism_compatibility=True, simplify=False)
        return program.substitute_formulas()

    def probe(texts: Sequence[str]) -> list[Any]:
        labels = [f'label "{_PROBE}{k}" = ({text})=({text});' for k, text in enumerate(texts)]
        probed = parsed(rewrite.text + "\n".join(labels))
        return [
            probed.get_label_expression(f"{_PROBE}{k}").get_operand(0) for k in range(len(texts))
        ]

    program = parsed(rewrite.text)
    prism_translation.translate_moves(program, rewrite, probe, into)
    defined = [c.name for c in program.constants if c.defined and _is_real(constants.get(c.name))]
    trees = [c.definition for c in program.constants if c.name in defined] + probe(rewrite.formulas)
    for name, tree in zip([*defined, *rewrite.formulas], trees, strict=True):
        into.formulas[name] = prism_translation.expression_of(tree)


def _jani(path: Path, constants: dict[str, Any], into: Specification) -> None:
    """Declare each real constant as a variable, and its definition as a function."""
    model = sound_jani(json.loads(path.read_bytes()))
    reals = [c for c in model.get("constants", []) if _is_real(constants.get(c["name"]))]
    model["constants"] = [c for c in model.get("constants", []) if c not in reals]
    model.setdefault("variables", []).extend(
        {"name": c["name"], "type": "int", "initial-value": 0} for c in reals
    )
    model.setdefault("functions", []).extend(
        {"name": c["name"] + _DEFINITION, "parameters": [], "body": c["value"]}
        for c in reals
        if "value" in c
    )
    jani_translation.describe(model, constants, into)
    jani_translation.translate_moves(model, into)
    formulas: dict[str, Expression] = into.formulas
    into.formulas = {name.removesuffix(_DEFINITION): tree for name, tree in formulas.items()}


def _is_real(value: Any) -> bool:
    return isinstance(value, float)
