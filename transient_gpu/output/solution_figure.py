"""The picture of a solution, with the panels that suit its kind of model."""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from .digits import peak
from .plots import MOST_PIXELS, above_noise, figure_of, finish, literal, plot_over_time
from .results import Marginal, Results

_QUEUES = "free", "overflow", "jackson", "closed"  # The kinds of model that have customers.
_COLOUR_RANGE = 1e-6  # The logarithmic colour scale ends at this share of the largest probability.
_TAIL = 1e-6  # The mass that a picture may leave out at each end.
_NEARLY_SURE = 0.9  # Beside so likely a value, only a logarithmic axis shows the others.
_BAND, _MOST_BANDS = (0.05, 0.95), 4  # The quantiles round a mean. More bands would be a blur.
# Rewards share a panel while their peaks are within this ratio, and get at most so many panels.
_SAME_SCALE, _MOST_SCALES = 30, 3

Curves = Mapping[str, np.ndarray]


def draw(results: Results) -> Figure:
    """Return a figure with a panel for each kind of result."""
    kind, rewards = results.model.get("kind"), list(_other_curves(results))
    has_means = kind != "explicit"
    heat = results.kept is not None and len(results.shape) == 2 and kind != "modules"
    figure, panels = figure_of(has_means + len(rewards) + 1 + heat)
    if has_means:
        _means(panels.pop(0), results)
    for title, curves in rewards:
        plot_over_time(panels.pop(0), results.times, title, curves)
    _marginals(panels[0], results)
    if heat:
        _heat_map(panels[1], results)
    return figure


def _other_curves(results: Results) -> Iterator[tuple[str, Curves]]:
    """Yield the title and the curves of each panel after that of the means."""
    names = results.names if results.model.get("kind") in _QUEUES else ()
    queues = [name for name in names if results.is_bounded(name)]
    if full := {n: above_noise(results.probability_full(n), results.error) for n in queues}:
        yield "Probability of being full", full
    # A reward's largest value is at least its largest mean, so a mean below this is noise.
    noise = {name: results.error * peak(values) for name, values in results.expected.items()}
    expected = {name: above_noise(results.expected[name], noise[name]) for name in noise}
    for title, curves in ("Expected", expected), ("Accumulated", results.accumulated):
        for group in _by_scale(curves):
            yield title, group


def _by_scale(curves: Curves) -> list[Curves]:
    """Group `curves` by the size of their peaks, largest first, and keep their order in a group."""
    peaks = {name: peak(values) for name, values in curves.items()}
    tops: list[float] = []
    for size in sorted(peaks.values(), reverse=True):
        if not tops or (0 < _SAME_SCALE * size < tops[-1] and len(tops) < _MOST_SCALES):
            tops.append(size)
    return [
        {name: curves[name] for name, size in peaks.items() if below < size <= top}
        for top, below in itertools.pairwise([*tops, -1])
    ]


def _by_value(results: Results) -> dict[str, Marginal]:
    """Return each variable's marginal, whose `first` is a value and not a coordinate."""
    if results.model.get("kind") == "modules":  # Its axes only number the modules' states.
        names = results.valuations
        return {n: Marginal(int(results.bounds[n][0]), results.marginal(n)) for n in names}
    lowest = results.lowest or (0,) * len(results.names)
    each = zip(results.names, lowest, results.marginals, strict=True)
    return {name: Marginal(low + first, values) for name, low, (first, values) in each}


def _means(panel: Axes, results: Results) -> None:
    marginals, times = _by_value(results), results.times
    title = "Mean length" if results.model.get("kind") in _QUEUES else "Mean"
    lines = plot_over_time(panel, times, title, {name: results.mean(name) for name in marginals})
    if len(lines) <= _MOST_BANDS and np.isfinite(times).sum() > 1 and panel.get_yscale() != "log":
        for line, marginal in zip(lines, marginals.values(), strict=True):
            _band(panel, line, times, marginal)
        if panel.collections:
            panel.set_ylabel(f"shaded: {_BAND[0]:.0%} to {_BAND[1]:.0%} of the distribution")


def _band(panel: Axes, line: Line2D, times: np.ndarray, marginal: Marginal) -> None:
    """Shade the values between two quantiles, unless they are nearly always the same."""
    order = np.argsort(times)[: np.isfinite(times).sum()]
    below = marginal.values[order].cumsum(axis=1)
    low, high = (marginal.first + (below < share).sum(axis=1) for share in _BAND)
    if (high > low).any():
        panel.fill_between(times[order], low, high, color=line.get_color(), alpha=0.15, lw=0)


def _held(values: np.ndarray) -> slice:
    """Return the span that holds all but the tails of a marginal."""
    low, high = np.searchsorted(np.cumsum(values), [_TAIL, values.sum() - _TAIL])
    return slice(max(low - 1, 0), min(high + 2, len(values)))


def _marginals(panel: Axes, results: Results) -> None:
    last, lines, kind = results.times.argmax(), [], results.model.get("kind", "")
    for first, values in (marginals := _by_value(results)).values():
        span = _held(values[last])
        lines += panel.plot(first + np.r_[span], values[last, span], drawstyle="steps-mid")
    if all(_NEARLY_SURE < values[last].max() < 1 for _, values in marginals.values()):
        panel.set(yscale="log", ylim=(_TAIL, 2))
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    xlabel = "customers" if kind in _QUEUES else "state" if kind == "explicit" else "value"
    title = f"Marginals at t = {results.times[last]:g}"
    finish(panel, lines, list(marginals), title=title, xlabel=xlabel, ylabel="probability")


def _heat_map(panel: Axes, results: Results) -> None:
    last = results.times.argmax()
    across, up = (_held(results.probabilities[last].sum(axis=1 - axis)) for axis in range(2))
    values = results.probabilities[last, across, up]
    for axis, size in enumerate(values.shape):
        step = -(-size // MOST_PIXELS)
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
    xlabel, ylabel = map(literal, results.names)
    title = f"Joint distribution at t = {results.times[last]:g}"
    panel.set(title=title, xlabel=xlabel, ylabel=ylabel)
