"""The program: its commands, and what becomes of errors."""

import signal
import sys
import warnings
from typing import Annotated, Any

import typer

from ..errors import ConvergenceError, DeviceError, ModelError
from ..ranks import launched_world
from ..version import __version__
from .check import check
from .solving import solve
from .sweeping import sweep

EXIT_CODES = {ModelError: 2, ConvergenceError: 3, MemoryError: 4, DeviceError: 5, OSError: 6}

app = typer.Typer(
    help="Transient distributions of continuous-time Markov chains.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (solve, sweep, check):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_show_version)
    ] = False,
) -> None:
    pass


def main() -> None:
    """Run the command line. Results go to stdout, and everything else to stderr."""
    speaks = True

    def say(kind: str, message: Any) -> None:
        if speaks:
            print(f"transient-gpu: {kind}: {message}", file=sys.stderr, flush=True)

    warnings.showwarning = lambda message, *_, **__: say("warning", message)
    if hasattr(signal, "SIGUSR1"):  # It asks for a checkpoint, and must never kill the job.
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda errors: None)(errors="backslashreplace")
    world = None
    try:
        world = launched_world()
        speaks = world is None or world.Get_rank() == 0
        app(prog_name="transient-gpu", obj=world)
    except tuple(EXIT_CODES) as error:
        say("error", error)
        if world is not None:
            world.Barrier()  # The launcher may kill the rank that speaks once another exits.
        sys.exit(next(code for kind, code in EXIT_CODES.items() if isinstance(error, kind)))
