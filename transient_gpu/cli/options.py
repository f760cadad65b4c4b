"""The options that commands share, and the checks on how they are combined."""

import os
import warnings
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option
from typer.core import TyperCommand

from ..errors import ModelError
from ..formats.model_file import ModelFile
from ..formats.model_tables import Settings, refuse_clock
from ..methods.names import METHODS
from . import values

Model = Annotated[Path, Argument(help="The model file.", show_default=False)]
Times = Annotated[
    list[str] | None, Option(help="A list such as 1,10,inf, or start:stop:step. Repeatable.")
]
Tol = Annotated[float | None, Option(help="The L1 error allowed. [default: 1e-8]")]
Rtol = Annotated[float | None, Option(help="For --target: the relative error allowed.")]
Method = Annotated[str | None, Option(help=f"One of {', '.join(METHODS)}. [default: auto]")]
Device = Annotated[str | None, Option(help="auto, cpu, cuda or cuda:N. [default: auto]")]
Output = Annotated[Path | None, Option(help="A .nc, .csv or .json file to write.")]
Plot = Annotated[Path | None, Option(help="A .png, .svg or .pdf file to draw.")]
Const = Annotated[list[str] | None, Option(help="Parameters or constants: N=16,lam=0.1.")]
Initial = Annotated[
    str | None, Option(help="Values by name: S=790,I=10. Or a state's name, number or coordinates.")
]
Checkpoint = Annotated[Path | None, Option(help="A folder to save progress in and resume from.")]
Vary = Annotated[
    list[str] | None,
    Option(help="Ask at each of PARAMETER=1,2,5 or start:stop:step, as the command sweep does."),
]
Jobs = Annotated[int | None, Option(help="Local processes for --vary. [default: one per CPU]")]
Verbose = Annotated[bool, Option("--verbose", help="Say what is chosen, why, and how it goes.")]
Quiet = Annotated[bool, Option("--quiet", help="Print only warnings and errors.")]
Mpi = Annotated[
    bool | None,
    Option(
        envvar="TRANSIENT_GPU_MPI",
        help="Insist on MPI, or work alone. [default: MPI under a launcher, if it loads]",
        show_default=False,
    ),
]


class Command(TyperCommand):
    """A command that warns of a flag that replaces an earlier one, and of an empty folder name."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        typed, _, given = self.make_parser(ctx).parse_args(list(args))
        for flag, count in Counter[Any](given).items():
            is_switch = getattr(flag, "is_flag", False) and not flag.secondary_opts
            if count > 1 and not (flag.multiple or is_switch):
                name = "/".join(flag.opts + flag.secondary_opts)
                warnings.warn(f"{name} is given {count} times; only the last counts", stacklevel=1)
        rest = super().parse_args(ctx, args)
        if typed.get("checkpoint") == "":  # As a path, it would mean the current folder.
            warn_unused("--checkpoint", "with the value ''; give a folder, or omit it")
            ctx.params["checkpoint"] = None
        return rest


def check_passage(given: Mapping[str, Any]) -> None:
    """Refuse the flags that contradict ``--target``, or that need it."""
    if given["avoid"] and not given["target"]:
        raise ModelError(f"--avoid is {given['avoid']!r}, but there is no --target; give one")
    if given["rtol"] is not None and not given["target"]:
        raise ModelError("--rtol is for first passage, but there is no --target; give one")
    if given["target"] and (given["label"] or given["reward"] or given["accumulate"]):
        raise ModelError("--target gives only first passage; ask for the rest in another run")


def warn_unused(flag: str, reason: str) -> None:
    """Say that a `flag` does nothing in this call, and why."""
    warnings.warn(f"{flag} has no effect {reason}", stacklevel=2)


def warn_of_silence() -> None:
    """Say that nothing will be printed or saved."""
    warnings.warn("with --quiet and no --output, the results go nowhere", stacklevel=1)


def asked_times(file: ModelFile | None, texts: list[str] | None) -> Any:
    """Return the times of ``--times``, or else those of the model `file`."""
    if texts:
        return values.numbers("--times", *texts)
    if file is None or (times := file.settings.times) is None:
        raise ModelError("no times are given; pass --times 1,10, or set times under [solve]")
    with file.source.blamed():
        if isinstance(times, str):
            return values.numbers("solve.times", times)
        for time in times if isinstance(times, list) else [times]:
            refuse_clock("solve.times", time)
            if isinstance(time, bool) or not isinstance(time, int | float):
                raise ModelError(
                    f"solve.times has {time!r:.60}; give numbers such as [1, 10], or one text "
                    'such as "0:10:0.5"'
                )
    return times


def merged(file: ModelFile | None, **flags: Any) -> dict[str, Any]:
    """Return the options that are given. The `flags` override the settings of the model `file`."""
    settings = file.settings if file else Settings()
    options = {
        name: getattr(settings, name) if flag is None else flag for name, flag in flags.items()
    }
    return {name: value for name, value in options.items() if value is not None}


def require_apart(model: Path | None, *outputs: Path | None) -> None:
    """Refuse to write over the model, or over a part of it."""
    for output in outputs:
        if model and output and os.path.realpath(output) == os.path.realpath(model):
            raise ModelError(f"{output} is the model itself; write to another file")
