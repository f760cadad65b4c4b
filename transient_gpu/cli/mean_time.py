"""The command ``mean-time``."""

from typing import Annotated

import typer
from typer import Option

from ..analysis.mean_time import mean_time_to
from ..output.results import Stats
from . import options as flags
from .questions import question
from .tables import summary

_Target = Annotated[
    str, Option(help="A condition, a label, !label or QUEUE:full.", show_default=False)
]
_Tol = Annotated[float | None, Option(help="The relative error allowed. [default: 1e-8]")]


def mean_time(
    context: typer.Context,
    model: flags.Model,
    target: _Target,
    initial: flags.Initial = None,
    tol: _Tol = None,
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
    """Print the mean time until a target is first reached."""
    asked = question(context)
    found = asked.ask(mean_time_to, target=target)
    stats = Stats(**found.details()["stats"])
    said = summary(asked.chain.size, stats, found.error_is_bound, "the distance from the true mean")
    asked.report.answer(found, said)
