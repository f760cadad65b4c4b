"""Results on stdout."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ..results import Stats


def print_columns(columns: Mapping[str, Sequence[Any]]) -> None:
    """Print a table that is never wrapped or cut."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name in columns:
        table.add_column(Text(_printable(name)), justify="right", no_wrap=True)
    for row in zip(*columns.values(), strict=True):
        table.add_row(*(Text(_cell(name, value)) for name, value in zip(columns, row, strict=True)))
    Console(width=1_000_000, highlight=False).print(table)


def print_summary(states: int, stats: Stats, error_is_bound: bool) -> None:
    """Print what was solved, how, and how long it took."""
    kind = "a bound" if error_is_bound else "an estimate"
    print(
        f"\n{states:,} states by {stats.method} on {stats.device} in {stats.seconds:.3g} seconds; "
        f"the error is {kind} of the L1 distance."
    )


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _cell(name: str, value: Any) -> str:
    if isinstance(value, str):
        return _printable(value)
    return "-" if math.isnan(value) else f"{value:.1e}" if name == "error" else f"{value:.9g}"
