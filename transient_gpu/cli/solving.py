"""The command ``solve``."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from typer import Option

from ..chains import Chain
from ..checks import suggestion
from ..errors import ModelError
from ..formats import measures, netcdf
from ..formats.atomic import checked_output
from ..formats.loading import load
from ..formats.model_file import ModelFile, Settings
from ..formats.source import Source, plain_name
from ..passage import Passage, first_passage
from ..ranks import Ranks
from ..solution import SUFFIXES, Solution
from ..solve import solve as solve_chain
from . import options as flags
from .tables import print_columns, print_summary

Names = list[str] | None


def solve(
    context: typer.Context,
    model: flags.Model,
    times: flags.Times = None,
    tol: flags.Tol = None,
    method: flags.Method = None,
    device: flags.Device = None,
    initial: Annotated[str | None, Option(help="A state's number, or coordinates: 0,5.")] = None,
    label: Annotated[Names, Option(help="A label to give the probability of.")] = None,
    reward: Annotated[Names, Option(help="A reward to give the mean of.")] = None,
    accumulate: Annotated[bool, Option("--accumulate", help="Integrate them too.")] = False,
    target: Annotated[
        str | None, Option(help="First passage to a label, !label or QUEUE:full.")
    ] = None,
    avoid: Annotated[str | None, Option(help="What first passage must not enter.")] = None,
    output: flags.Output = None,
    probabilities: Annotated[bool, Option(help="Keep the distributions in a .nc file.")] = True,
    plot: Annotated[Path | None, Option(help="A .png, .svg or .pdf file to draw.")] = None,
    checkpoint: flags.Checkpoint = None,
    checkpoint_seconds: Annotated[float, Option(help="The time between saves.")] = 60,
    const: Annotated[Names, Option(help="A constant of a source model: N=16.")] = None,
    orientation: Annotated[str | None, Option(help="For a bare matrix: rows or columns.")] = None,
    ctmc: Annotated[bool, Option("--ctmc", help="The numbers of a .tra file are rates.")] = False,
    max_states: Annotated[int | None, Option(help="The most states to read.")] = None,
    max_bytes: Annotated[int | None, Option(help="The most bytes to unpack.")] = None,
) -> None:
    """Solve a model, and print its measures at each time."""
    with Ranks(context.obj) as ranks:
        flags.require_apart(model, output, plot)
        if ranks.rank == 0:
            _check_outputs(output, plot)
        constants = flags.assignments("--const", const, "N=16")
        reading: dict[str, Any] = {"constants": constants, "orientation": orientation, "ctmc": ctmc}
        reading |= {"max_states": max_states, "max_bytes": max_bytes}
        chain = load(model, **{name: value for name, value in reading.items() if value})
        is_toml = plain_name(model).suffix.lower() == ".toml"
        settings = ModelFile.read(Source(model)).settings if is_toml else Settings()
        asked, options = flags.merged(settings, times, tol=tol, method=method, device=device)
        options |= {"initial": _state(initial), "progress": True, "comm": context.obj}
        options |= {"checkpoint": checkpoint, "checkpoint_seconds": checkpoint_seconds}
        if avoid and not target:
            raise ModelError(f"--avoid is {avoid!r}, but there is no --target; give one")
        if target and (label or reward or accumulate):
            raise ModelError("--target gives only first passage; ask for the rest in another run")
        hit, miss = (_mask(chain, name) if name else None for name in (target, avoid))
        rewards = {name: _mask(chain, name) for name in label or ()}
        rewards |= {name: chain.reward("--reward", name) for name in reward or ()}
        rewards = rewards or {**chain.labels, **chain.rewards}
        if target:
            passage = first_passage(chain, asked, hit, avoid=miss, **options)
            if ranks.rank == 0:
                _report_passage(passage, chain, {"target": target, "avoid": avoid}, output, plot)
            return
        saved = output is not None and output.suffix.lower() == ".nc"
        keep = probabilities and (saved or (plot is not None and len(chain.shape) == 2))
        options |= {"rewards": rewards, "accumulate": accumulate, "keep_probabilities": keep}
        solution = solve_chain(chain, asked, **options)
        if ranks.rank == 0:
            _report(solution, chain, output, plot)


def _check_outputs(output: Path | None, plot: Path | None) -> None:
    if output:
        checked_output(output, SUFFIXES)
    if plot:
        from .. import plots

        checked_output(plot, plots.SUFFIXES)


def _state(text: str | None) -> Any:
    if text is None:
        return None
    coordinates = flags.numbers("--initial", text)
    return coordinates[0] if len(coordinates) == 1 else tuple(coordinates)


def _mask(chain: Chain, name: str) -> np.ndarray:
    """Find a label, its negation ``!label``, or ``queue:full`` or ``queue:empty``."""
    if name.startswith("!") and name not in chain.labels:
        return ~_mask(chain, name[1:])
    if name in chain.labels:
        return chain.labels[name]
    ends = {
        f"{queue}:{end}": (axis, end)
        for axis, queue in enumerate(chain.names)
        for end in ("full", "empty")
    }
    if name not in ends:
        known = [*chain.labels, *(ends if chain.description.get("kind") != "explicit" else ())]
        raise ModelError(f"there is no label {name!r}; {suggestion(name, known)}")
    axis, end = ends[name]
    return chain.coordinates(axis) == (chain.extents[axis] - 1 if end == "full" else 0)


def _report(solution: Solution, chain: Chain, output: Path | None, plot: Path | None) -> None:
    print_columns(measures.columns_of(solution))
    print_summary(chain.size, solution.stats, solution.error_is_bound)
    if output:
        solution.save(output)
    if plot:
        solution.plot(plot)


def _report_passage(
    passage: Passage, chain: Chain, options: dict[str, Any], output: Path | None, plot: Path | None
) -> None:
    arrays = {"time": passage.times, "probability": passage.probability, "error": passage.error}
    columns = {name: values.tolist() for name, values in arrays.items()}
    print_columns(columns)
    print_summary(chain.size, passage.stats, passage.error_is_bound)
    details = {"model": dict(chain.description), "options": options, "stats": asdict(passage.stats)}
    if output and output.suffix.lower() == ".nc":
        import xarray

        header = netcdf.header("transient-gpu first passage", netcdf.VERSION, **details)
        variables = {name: ("time", values) for name, values in arrays.items()}
        netcdf.write_dataset(xarray.Dataset(variables, attrs=header), output)
    elif output:
        measures.write_columns(columns, details, output)
    if plot:
        from .. import plots

        curves = {options["target"]: passage.probability}
        plots.write_figure(plots.draw_curves(passage.times, "First passage", curves), plot)
