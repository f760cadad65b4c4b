"""The command ``sweep``."""

import signal
import sys
from typing import Annotated

import typer
from typer import Option

from .. import checks
from ..devices import backend_chooser
from ..errors import ModelError
from ..formats.atomic import checked_output
from ..formats.model_file import ModelFile
from ..formats.source import Source, plain_name
from ..methods.names import as_method
from ..progress import progress_bar
from ..ranks import Ranks
from ..resources import thread_count
from ..solution import SUFFIXES
from ..solve import checked_times
from ..sweep import Sweep
from . import options as flags
from .tables import print_columns

SOME_POINTS_FAILED = 7


def sweep(
    context: typer.Context,
    model: flags.Model,
    vary: Annotated[
        list[str], Option(help="QUEUE.KEY=1,2,5 or =start:stop:step. Repeat for a grid.")
    ],
    output: flags.Output = None,
    times: flags.Times = None,
    tol: flags.Tol = None,
    method: flags.Method = None,
    device: flags.Device = None,
    jobs: Annotated[int | None, Option(help="Local processes. [default: one per CPU]")] = None,
    checkpoint: flags.Checkpoint = None,
) -> None:
    """Solve a TOML model at each point of a grid of parameters."""
    # Finished points are already saved, so there is only the workers' exit to see to.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    with Ranks(context.obj) as ranks:
        if plain_name(model).suffix.lower() != ".toml":
            raise ModelError(f"{model} has no parameters to vary; give a TOML model")
        if output and ranks.rank == 0:
            checked_output(output, SUFFIXES)
        file = ModelFile.read(Source(model))
        asked, options = flags.merged(file.settings, times, tol=tol, method=method, device=device)
        as_method(options.get("method", "auto")).check_tol(
            checks.positive("tol", options.get("tol", 1))
        )
        backend_chooser(options.get("device", "auto"))
        ranges = flags.assignments("--vary", vary, "front.arrival_rate=1:9:2")
        grid = {key: flags.numbers(f"--vary {key}", text) for key, text in ranges.items()}
        plan = Sweep(file, grid, checked_times(asked).tolist(), options)
        workers = thread_count() if jobs is None else checks.whole("--jobs", jobs, least=1)
        with progress_bar(plan.size, "Sweeping", ranks.rank == 0) as done:
            outcomes = plan.run(ranks, workers, checkpoint, done)
        failures = {n: outcome for n, outcome in enumerate(outcomes) if isinstance(outcome, str)}
        if ranks.rank == 0:
            columns = plan.columns(outcomes)
            print_columns({name: values for name, values in columns.items() if name != "failure"})
            for number, reason in failures.items():
                print(f"transient-gpu: failed at {plan.point(number)}: {reason}", file=sys.stderr)
            if output:
                plan.write(outcomes, output)
    if failures:
        raise typer.Exit(SOME_POINTS_FAILED)
