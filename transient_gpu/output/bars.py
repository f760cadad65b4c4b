"""A picture of single numbers."""

import math
from collections.abc import Sequence

from matplotlib.figure import Figure

_WIDTH, _ROW_HEIGHT = 6, 1.1  # Inches.


def draw_bars(names: Sequence[str], values: Sequence[float], errors: Sequence[float]) -> Figure:
    """Return a figure with a bar for each value. Each has its own scale, as their units differ."""
    figure = Figure((_WIDTH, _ROW_HEIGHT * len(names)), layout="constrained")
    for row, (name, value, error) in enumerate(zip(names, values, errors, strict=True), 1):
        panel = figure.add_subplot(len(names), 1, row)
        if math.isfinite(value):
            panel.barh(0, value, xerr=error if math.isfinite(error) else None)
        if 0 <= value <= 1:
            panel.set_xlim(0, 1)
        panel.set_title(f"{name}: {value:.9g}", parse_math=False)
        panel.set_yticks([])
    return figure
