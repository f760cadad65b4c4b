"""What the commands that put one question to one model have in common."""

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import typer

from ..analysis.families import family_of
from ..chains import Chain
from ..formats.model_file import ModelFile
from ..support.launcher import launch_signs
from ..support.ranks import Ranks
from . import options as flags
from . import sweeping, values
from .loading import loaded, model_file
from .reports import Report


@dataclass(frozen=True)
class Question:
    """A command's `context`, its model's `file` if that is TOML, and the `report`."""

    context: typer.Context
    file: ModelFile | None
    report: Report

    @property
    def given(self) -> Mapping[str, Any]:
        """The value of each flag."""
        return self.context.params

    @cached_property
    def chain(self) -> Chain:
        """The model."""
        return loaded(Path(self.given["model"]), {"constants": self._constants()}, self.given)

    def _constants(self) -> dict[str, str]:
        return values.constants("--const", self.given.get("const") or ())

    def times(self) -> Any:
        """Return the times of ``--times``, or else those of the model file."""
        return flags.asked_times(self.file, self.given["times"])

    def options(self) -> dict[str, Any]:
        """Return those of `tol`, `method`, `device` and `initial` that are taken and given."""
        names = [name for name in ("tol", "method", "device") if name in self.given]
        options = flags.merged(self.file, **{name: self.given[name] for name in names})
        if (initial := self.given.get("initial")) is not None:
            known = () if self.given.get("vary") else self.chain.state_names
            options["initial"] = values.start("--initial", initial, known)
        return options

    def ask(self, measure: Callable[..., Any], **options: Any) -> Any:
        """Return what `measure` finds, given `options` and those of the usual flags.

        With ``--vary`` it is swept and reported instead, which ends the command.
        """
        times = self.times() if "times" in self.given else None
        options = self.options() | options
        if not self.given.get("vary"):
            if self.given.get("jobs") is not None:
                flags.warn_unused("--jobs", "without --vary")
            return measure(self.chain, *([] if times is None else [times]), **options)
        family = family_of(self.given["model"], self._constants())
        plan = sweeping.planned(family, self.given["vary"], times, options, measure)
        failed = sweeping.carry_out(self.context, plan, self.report, Ranks(None))
        raise typer.Exit(sweeping.SOME_POINTS_FAILED * failed)


def question(context: typer.Context) -> Question:
    """Check where the results go, by the command's flags of the usual names."""
    given = context.params
    context.obj.join(False, given["quiet"], given["verbose"])
    if launch_signs() and os.environ.get("TRANSIENT_GPU_MPI") != "0":
        warnings.warn(
            f"{context.info_name} cannot be split over MPI ranks, so each copy works alone; run it "
            "on one process, or in a task farm set TRANSIENT_GPU_MPI=0",
            stacklevel=1,
        )
    model = Path(given["model"])
    output, plot = (Path(given[name]) if given.get(name) else None for name in ("output", "plot"))
    report = Report(output, plot, given["quiet"])
    flags.require_apart(model, output, plot)
    report.check()
    if given["quiet"] and not (output or plot):
        flags.warn_of_silence()
    file = model_file(model, None)
    flags.require_apart(file.spreadsheet if file else None, output)
    return Question(context, file, report)
