"""The methods by name."""

from collections.abc import Callable

from .. import checks
from .base import Method
from .gbdf import GBDF

METHODS: dict[str, Callable[[], Method]] = {"auto": GBDF, "gbdf": GBDF}


def as_method(method: str | Method) -> Method:
    """Return `method`, or the one that it names with its default settings."""
    if isinstance(method, Method):
        return method
    return METHODS[checks.one_of("method", method, METHODS)]()
