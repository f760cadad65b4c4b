"""How the rates of a PRISM or JANI model depend on its constants, which loading fills in."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..chains import Chain
from ..expressions import apply, number, truth
from ..models.laws import Law
from ..models.rules import Rule
from . import child
from .source import Source, plain_name
from .specification import Specification


def symbolic(source: Source, text: bytes, constants: Mapping[str, Any]) -> Specification:
    """Have Storm parse the `text` of a `source` again, and leave the real `constants` as names."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"model{plain_name(source.path).suffix.lower()}")
        path.write_bytes(text)
        arguments = {"model": str(path), "constants": dict(constants)}
        try:
            reply = child.call(f"{__package__}.symbolic", "translated", arguments, path.parent)
        except ChildProcessError as death:
            reply = {"error": f"Storm died ({death})"}
    if "error" in reply:
        raise source.error(
            f"its rates cannot be differentiated, since {reply['error']:.300}; compare the values "
            "of its constants with sweep instead"
        )
    return Specification.from_json(reply["specification"])


def law_of(specification: Specification, chain: Chain) -> Law:
    """Return the law of a loaded `chain`, given its `symbolic` specification."""
    places = {name: place for place, name in enumerate(chain.bounds)}
    rules, earnings = [], dict[str, list[Any]]()
    for command in specification.commands:
        updates = {places[name]: value for name, value in command.updates.items()}
        rules.append(Rule(command.owner, command.guarded_rate, updates, {}))
        for name, pay in command.pays.items():
            earned = apply("and", truth(command.guard), apply("*", command.rate, pay))
            earnings.setdefault(name, []).append(earned)
    values = {name: number(value) for name, value in chain.parameters.items()}
    law = Law(
        chain.bounds,
        values | specification.formulas,
        rules,
        specification.labels | specification.rewards,
        {name: apply("+", *parts) for name, parts in earnings.items()},
        {
            name: "it is not declared as a double"
            for name, value in chain.parameters.items()
            if not isinstance(value, float)
        },
    )
    return law.with_discrete("the size of a jump", (u for r in rules for u in r.updates.values()))
