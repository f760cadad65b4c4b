"""Splits doubles so that their products have no rounding error (Dekker)."""

from typing import Any

from .jit import jit


@jit
def halves(value: Any) -> tuple[Any, Any]:
    """Split `value` into two doubles of at most 26 significant bits that add up to it."""
    spread = (2**27 + 1) * value
    high = spread - (spread - value)
    return high, value - high
