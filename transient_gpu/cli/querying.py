"""The command ``query``, and the flag ``--property`` that ``solve`` shares with it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from ..analysis.csl.query import query as query_chain
from ..chains import Chain
from ..formats.property_parser import is_file, read_properties
from . import options as flags
from . import values
from .loading import STATE_NUMBER, loaded
from .questions import Question, question
from .reports import Report

PROPERTY = Option("--property", help="Properties in PRISM's syntax, or a .props file.")
PropertyName = Annotated[str | None, Option(help="The one property to compute, of several.")]


class Request:
    """The properties that the flags `given` ask for.

    They are read at once, since a fault in them should not wait for a large model to load.
    """

    def __init__(self, given: Mapping[str, Any]) -> None:
        if is_file(text := given["properties"]):
            flags.require_apart(Path(text), given["output"], given["plot"])
        found = read_properties(text)
        #: The values of ``--const`` are the model's, unless the properties declare them.
        self.for_model = values.constants("--const", given["const"] or ())
        own = {n: self.for_model.pop(n) for n in found.open_constants if n in self.for_model}
        #: The arguments of `query`.
        self.options = {"property": text, "constants": own, "name": given["property_name"]}
        trees = [*found.asked.values(), *found.definitions.values()]
        trees += [part for operator in found.operators.values() for part in operator.parts]
        names = {name for tree in trees for name in tree.names} - found.operators.keys()
        names |= {str(operator.reward) for operator in found.operators.values()}
        #: Whether they go by the numbers of the states.
        self.is_numbered = any(map(STATE_NUMBER.search, names))

    def answer(self, chain: Chain, options: Mapping[str, Any], report: Report) -> None:
        """Compute the properties with the `options` of the command ``solve``, and `report` them."""
        own = {name: value for name, value in options.items() if name not in ("comm", "checkpoint")}
        _show(query_chain(chain, **self.options, **own), chain, report)


@dataclass(frozen=True)
class _Query(Question):
    request: Request

    @cached_property
    def chain(self) -> Chain:
        reading = {"constants": self._constants()}
        return loaded(Path(self.given["model"]), reading, self.given, self.request.is_numbered)

    def _constants(self) -> dict[str, str]:
        return self.request.for_model


def query(
    context: typer.Context,
    model: flags.Model,
    properties: Annotated[str, PROPERTY],
    property_name: PropertyName = None,
    initial: flags.Initial = None,
    tol: Annotated[float | None, Option(help="The error allowed. [default: 1e-8]")] = None,
    rtol: Annotated[float | None, Option(help="The relative error of a first passage.")] = None,
    method: flags.Method = None,
    device: flags.Device = None,
    const: flags.Const = None,
    output: flags.Output = None,
    plot: flags.Plot = None,
    vary: flags.Vary = None,
    jobs: flags.Jobs = None,
    quiet: flags.Quiet = False,
    verbose: flags.Verbose = False,
) -> None:
    """Compute properties such as P=? [ F<=10 "full" ]."""
    usual = question(context)
    asked = _Query(context, usual.file, usual.report, Request(context.params))
    progress = not (quiet or verbose or vary)
    found = asked.ask(query_chain, **asked.request.options, rtol=rtol, progress=progress)
    _show(found, asked.chain, asked.report)


def _show(found: Any, chain: Chain, report: Report) -> None:
    kind = "a bound" if found.error_is_bound else "an estimate"
    text = f"{chain.size:,} states; each error is {kind}, in its value's units."
    report.answer(found, text)
