"""Pictures of results."""

import itertools
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..support.atomic import checked_output, replacing
from .results import Marginal, Results

if TYPE_CHECKING:
    import xarray

SUFFIXES = ".png", ".svg", ".pdf"
_MOST_IN_LEGEND = 10  # Beyond this, matplotlib's colours repeat.
_MOST_PIXELS = 1024  # A heat map with more states on a side is averaged in blocks.
_CROWDED = 25  # With this many times or more, markers would hide the curve.
_COLOUR_RANGE = 1e-6  # The logarithmic colour scale ends at this share of the largest probability.
_PANEL_WIDTH, _PANEL_HEIGHT, _DPI = 5, 3.7, 130  # Sizes are in inches.
_MANY_DECADES = 1e3  # Positive values that span this ratio get a logarithmic axis.
_TAIL = 1e-6  # The mass that a picture may leave out at each end.


def draw(results: Results) -> Figure:
    """Return a figure with a panel for each kind of result."""
    curves: dict[str, Mapping[str, np.ndarray]] = {}
    by_modules = results.model.get("kind") == "modules"
    if by_modules:
        curves["Mean"] = {name: results.mean(name) for name in results.valuations}
    elif results.model.get("kind") != "explicit":
        is_model = results.model.get("kind") == "model"
        curves["Mean" if is_model else "Mean length"] = {n: results.mean(n) for n in results.names}
        queues = [name for name in results.names if results.is_bounded(name) and not is_model]
        curves["Probability of being full"] = {n: results.probability_full(n) for n in queues}
    curves |= {"Expected": results.expected, "Accumulated": results.accumulated}
    curves = {title: lines for title, lines in curves.items() if lines}
    heat = results.kept is not None and len(results.shape) == 2 and not by_modules
    figure, panels = _panels(len(curves) + 1 + heat)
    for panel, (title, lines) in zip(panels, curves.items(), strict=False):
        _over_time(panel, results.times, title, lines)
    _marginals(panels[len(curves)], results)
    if heat:
        _heat_map(panels[-1], results)
    return figure


def draw_curves(times: np.ndarray, title: str, lines: Mapping[str, np.ndarray]) -> Figure:
    """Return a figure of `lines` over time."""
    figure, (panel,) = _panels(1)
    _over_time(panel, times, title, lines)
    return figure


def draw_columns(columns: Mapping[str, Sequence[Any]]) -> Figure:
    """Return a figure with a panel for each measure in `columns`, over the first of them."""
    along, *names = (name for name in columns if name != "error")
    figure, panels = _panels(len(names))
    for panel, name in zip(panels, names, strict=True):
        curve = {name: np.array(columns[name], float)}
        _over_time(panel, np.array(columns[along], float), _literal(name), curve)
        panel.get_legend().remove()  # type: ignore[union-attr]
        if along != "time":
            panel.set_xlabel(_literal(along))
    return figure


def draw_values(times: np.ndarray, values: np.ndarray, axes: Mapping[str, int]) -> Figure:
    """Return a figure of `values` by time and start. `axes` has each one's name and first value."""
    figure, (over_time, by_start) = _panels(2)
    flat = np.where(np.isfinite(values), values, np.nan).reshape(len(times), -1)
    ends = {"largest": np.fmax.reduce(flat, axis=1), "least": np.fmin.reduce(flat, axis=1)}
    _over_time(over_time, times, "Range over the starts", ends)
    order = np.argsort(times)
    if len(axes) == 2:
        (x, y), (width, height) = np.subtract([*axes.values()], 0.5), values.shape[1:]
        shown = values[order[-1], :: -(-width // _MOST_PIXELS), :: -(-height // _MOST_PIXELS)]
        edges = x, x + width, y, y + height
        figure.colorbar(by_start.imshow(shown.T, origin="lower", extent=edges, aspect="auto"))
        xlabel, ylabel = (f"{_literal(name)} at the start" for name in axes)
        by_start.set(title=f"Value at t = {times.max():g}", xlabel=xlabel, ylabel=ylabel)
        by_start.yaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        name, first = next(iter(axes.items())) if len(axes) == 1 else ("state number", 0)
        rows = order[:: -len(order) // _MOST_IN_LEGEND][::-1]
        lines = by_start.plot(first + np.arange(flat.shape[1]), flat[rows].T)
        labels = {"title": "Value by start", "xlabel": f"{_literal(name)} at the start"}
        _finish(by_start, lines, [f"t = {time:g}" for time in times[rows]], **labels)
    by_start.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def draw_sweep(dataset: "xarray.Dataset") -> Figure:
    """Return a figure with a panel for each measure, over time or else the longest dimension."""
    names = [n for n, v in dataset.data_vars.items() if v.dtype.kind == "f" and n != "error"]
    figure, panels = _panels(max(len(names), 1))
    for panel, name in zip(panels, names, strict=False):
        values = dataset[name] if dataset[name].dims else dataset[name].expand_dims("point")
        along = max(values.dims, key=lambda d: (d == "time" and len(values[d]) > 2, len(values[d])))
        others = [d for d in values.dims if d != along and len(values[d]) > 1]
        ticks, rows = values[along].values, values.transpose(..., along).values
        order = np.argsort(ticks) if ticks.dtype.kind in "iuf" else np.arange(len(ticks))
        ticks = ticks if ticks.dtype.kind in "iuf" else np.array([_literal(str(t)) for t in ticks])
        marker = "o" if len(order) < _CROWDED else ""
        lines = panel.plot(ticks[order], rows.reshape(-1, len(ticks)).T[order], marker=marker, ms=4)
        points = itertools.product(*([f"{d} = {v}" for v in values[d].values] for d in others))
        labels = {"title": _literal(str(name)), "xlabel": _literal(str(along))}
        _finish(panel, lines, [", ".join(point) for point in points if point], **labels)
        if ticks.dtype.kind in "iu":
            panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        if rows.min(initial=1) > 0 and rows.max(initial=0) > _MANY_DECADES * rows.min(initial=1):
            panel.set_yscale("log")
    return figure


def write_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write `figure` atomically."""
    path = checked_output(path, SUFFIXES)
    with replacing(path) as scratch:
        figure.savefig(scratch, format=path.suffix[1:].lower(), dpi=_DPI)


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    columns = count if count < 4 else 2 + (count > 4)
    rows = -(-count // columns)
    figure = Figure((_PANEL_WIDTH * columns, _PANEL_HEIGHT * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _literal(name: str) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return name.replace("$", r"\$")


def _finish(panel: Axes, lines: list, names: list[str], **labels: str) -> None:
    panel.set(**labels)
    panel.grid(alpha=0.3)
    if names and len(lines) <= _MOST_IN_LEGEND:
        panel.legend(lines, [f" {_literal(name)}" for name in names], frameon=False)


def _over_time(
    panel: Axes, times: np.ndarray, title: str, curves: Mapping[str, np.ndarray]
) -> None:
    order = np.argsort(times)[: np.isfinite(times).sum()]
    lines, marker = [], "o" if len(order) < _CROWDED else ""
    for values in curves.values():
        lines += panel.plot(times[order], values[order], marker=marker, ms=4)
        for limit in values[np.isinf(times) & np.isfinite(values)][:1]:
            panel.axhline(limit, color=lines[-1].get_color(), linestyle=":")
    xlabel = "time (dotted: the long-run limit)" if np.isinf(times).any() else "time"
    _finish(panel, lines, list(curves), title=title, xlabel=xlabel)


def _held(values: np.ndarray) -> slice:
    """Return the span that holds all but the tails of a marginal."""
    low, high = np.searchsorted(np.cumsum(values), [_TAIL, values.sum() - _TAIL])
    return slice(max(low - 1, 0), min(high + 2, len(values)))


def _marginals(panel: Axes, results: Results) -> None:
    last, lines = results.times.argmax(), []
    kind, names, marginals = results.model.get("kind", ""), results.names, results.marginals
    lowest = results.lowest or (0,) * len(names)
    if kind == "modules":  # Its axes only number the modules' states.
        names = tuple(results.valuations)
        lowest = tuple(int(results.bounds[name][0]) for name in names)
        marginals = [Marginal(0, results.marginal(name)) for name in names]
    for low, (first, values) in zip(lowest, marginals, strict=True):
        span = _held(values[last])
        lines += panel.plot(low + first + np.r_[span], values[last, span], drawstyle="steps-mid")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    xlabel = {"explicit": "state", "model": "value", "modules": "value"}.get(kind, "customers")
    title = f"Marginals at t = {results.times[last]:g}"
    _finish(panel, lines, list(names), title=title, xlabel=xlabel, ylabel="probability")


def _heat_map(panel: Axes, results: Results) -> None:
    last = results.times.argmax()
    across, up = (_held(results.probabilities[last].sum(axis=1 - axis)) for axis in range(2))
    values = results.probabilities[last, across, up]
    for axis, size in enumerate(values.shape):
        step = -(-size // _MOST_PIXELS)
        values = np.add.reduceat(values, np.arange(0, size, step), axis) / step
    x, y = np.subtract(results.lowest or (0, 0), 0.5)
    edges = x + across.start, x + across.stop, y + up.start, y + up.stop
    floor = values.max() * _COLOUR_RANGE
    image = panel.imshow(
        np.maximum(values.T, floor), origin="lower", extent=edges, aspect="auto", norm="log"
    )
    panel.figure.colorbar(image, ax=panel, label="probability")
    for ticks in (panel.xaxis, panel.yaxis):
        ticks.set_major_locator(MaxNLocator(integer=True))
    xlabel, ylabel = map(_literal, results.names)
    title = f"Joint distribution at t = {results.times[last]:g}"
    panel.set(title=title, xlabel=xlabel, ylabel=ylabel)
