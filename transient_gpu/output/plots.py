"""Panels of curves, and the pictures of the results that are tables."""

import itertools
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ..support.atomic import checked_output, replacing

if TYPE_CHECKING:
    import xarray

SUFFIXES = ".png", ".svg", ".pdf"
_MOST_IN_LEGEND = 10  # Beyond this, matplotlib's colours repeat.
MOST_PIXELS = 1024  # A heat map with more states on a side is averaged in blocks.
_CROWDED = 25  # With this many times or more, markers would hide the curve.
_PANEL_WIDTH, _PANEL_HEIGHT, _DPI = 5, 3.7, 130  # Sizes are in inches.
_MANY_DECADES = 1e3  # Positive values that span this ratio get a logarithmic axis.
# Over time, half of them must also be this far below the largest, where a linear axis would hide
# them. A curve that merely starts from next to nothing is better left linear.
_HIDDEN = 30


def draw_curves(times: np.ndarray, title: str, lines: Mapping[str, np.ndarray]) -> Figure:
    """Return a figure of `lines` over time."""
    figure, (panel,) = figure_of(1)
    plot_over_time(panel, times, title, lines)
    return figure


def draw_columns(columns: Mapping[str, Sequence[Any]]) -> Figure:
    """Return a figure with a panel for each measure in `columns`, over the first of them."""
    along, *names = (name for name in columns if name != "error")
    figure, panels = figure_of(len(names))
    for panel, name in zip(panels, names, strict=True):
        curve = {name: np.array(columns[name], float)}
        plot_over_time(panel, np.array(columns[along], float), literal(name), curve)
        panel.get_legend().remove()  # type: ignore[union-attr]
        if along != "time":
            panel.set_xlabel(literal(along))
    return figure


def draw_values(times: np.ndarray, values: np.ndarray, axes: Mapping[str, int]) -> Figure:
    """Return a figure of `values` by time and start. `axes` has each one's name and first value."""
    figure, (over_time, by_start) = figure_of(2)
    flat = np.where(np.isfinite(values), values, np.nan).reshape(len(times), -1)
    ends = {"largest": np.fmax.reduce(flat, axis=1), "least": np.fmin.reduce(flat, axis=1)}
    plot_over_time(over_time, times, "Range over the starts", ends)
    order = np.argsort(times)
    if len(axes) == 2:
        (x, y), (width, height) = np.subtract([*axes.values()], 0.5), values.shape[1:]
        shown = values[order[-1], :: -(-width // MOST_PIXELS), :: -(-height // MOST_PIXELS)]
        edges = x, x + width, y, y + height
        figure.colorbar(by_start.imshow(shown.T, origin="lower", extent=edges, aspect="auto"))
        xlabel, ylabel = (f"{literal(name)} at the start" for name in axes)
        by_start.set(title=f"Value at t = {times.max():g}", xlabel=xlabel, ylabel=ylabel)
        by_start.yaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        name, first = next(iter(axes.items())) if len(axes) == 1 else ("state number", 0)
        rows = order[:: -len(order) // _MOST_IN_LEGEND][::-1]
        lines = by_start.plot(first + np.arange(flat.shape[1]), flat[rows].T)
        labels = {"title": "Value by start", "xlabel": f"{literal(name)} at the start"}
        finish(by_start, lines, [f"t = {time:g}" for time in times[rows]], **labels)
    by_start.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def draw_sweep(dataset: "xarray.Dataset") -> Figure:
    """Return a figure with a panel for each measure, over time or else the longest dimension."""
    names = [n for n, v in dataset.data_vars.items() if v.dtype.kind == "f" and n != "error"]
    figure, panels = figure_of(max(len(names), 1))
    for panel, name in zip(panels, names, strict=False):
        values = dataset[name] if dataset[name].dims else dataset[name].expand_dims("point")
        along = max(values.dims, key=lambda d: (d == "time" and len(values[d]) > 2, len(values[d])))
        others = [d for d in values.dims if d != along and len(values[d]) > 1]
        ticks, rows = values[along].values, values.transpose(..., along).values
        order = np.argsort(ticks) if ticks.dtype.kind in "iuf" else np.arange(len(ticks))
        ticks = ticks if ticks.dtype.kind in "iuf" else np.array([literal(str(t)) for t in ticks])
        marker = "o" if len(order) < _CROWDED else ""
        lines = panel.plot(ticks[order], rows.reshape(-1, len(ticks)).T[order], marker=marker, ms=4)
        points = itertools.product(*([f"{d} = {v}" for v in values[d].values] for d in others))
        labels = {"title": literal(str(name)), "xlabel": literal(str(along))}
        finish(panel, lines, [", ".join(point) for point in points if point], **labels)
        if ticks.dtype.kind in "iu":
            panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        if rows.min(initial=1) > 0 and rows.max(initial=0) > _MANY_DECADES * rows.min(initial=1):
            panel.set_yscale("log")
    return figure


def above_noise(values: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Return `values`, with 0 for those that their `error` cannot tell from it."""
    return np.where(abs(values) < error, 0.0, values)


def write_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write `figure` atomically."""
    path = checked_output(path, SUFFIXES)
    with replacing(path) as scratch:
        figure.savefig(scratch, format=path.suffix[1:].lower(), dpi=_DPI)


def figure_of(count: int) -> tuple[Figure, list[Axes]]:
    """Return a figure with so many panels."""
    columns = count if count < 4 else 2 + (count > 4)
    rows = -(-count // columns)
    figure = Figure((_PANEL_WIDTH * columns, _PANEL_HEIGHT * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def literal(name: str) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return name.replace("$", r"\$")


def finish(panel: Axes, lines: list, names: list[str], **labels: str) -> None:
    """Give a `panel` its `labels`, a grid, and a legend with the `names` of its `lines`."""
    panel.set(**labels)
    panel.grid(alpha=0.3)
    if names and len(lines) <= _MOST_IN_LEGEND:
        panel.legend(lines, [f" {literal(name)}" for name in names], frameon=False)


def plot_over_time(
    panel: Axes, times: np.ndarray, title: str, curves: Mapping[str, np.ndarray]
) -> list[Line2D]:
    """Draw `curves`, on axes that are logarithmic where they span decades, and return the lines."""
    order = np.argsort(times)[: np.isfinite(times).sum()]
    lines, marker = [], "o" if len(order) < _CROWDED else ""
    for values in curves.values():
        lines += panel.plot(times[order], values[order], marker=marker, ms=4)
        for limit in values[np.isinf(times) & np.isfinite(values)][:1]:
            panel.axhline(limit, color=lines[-1].get_color(), linestyle=":")
    if _spans_decades(shown := times[order]):
        if shown.min() > 0:
            panel.set_xscale("log")
        else:  # The axis is linear just from 0 to the first time after it.
            panel.set_xscale("symlog", linthresh=shown[shown > 0].min(), linscale=0.5)
            panel.set_xlim(left=0)
    if _spans_decades(np.concatenate([np.zeros(0), *curves.values()])):
        panel.set_yscale("log", nonpositive="mask")
    xlabel = "time (dotted: the long-run limit)" if np.isinf(times).any() else "time"
    finish(panel, lines, list(curves), title=title, xlabel=xlabel)
    return lines


def _spans_decades(values: np.ndarray) -> bool:
    shown = values[(values > 0) & (values < np.inf)]
    if (values < 0).any() or not shown.size:
        return False
    return bool(shown.max() > max(_MANY_DECADES * shown.min(), _HIDDEN * np.median(shown)))
