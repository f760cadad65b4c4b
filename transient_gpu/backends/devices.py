"""Picks the back end."""

from collections.abc import Callable

from .. import checks
from .base import Backend
from .cpu import CpuBackend


def backend_chooser(device: str) -> Callable[[int], Backend]:
    """Return a function that gives the back end to use on a number of states."""
    checks.one_of("device", device, ["auto", "cpu"])
    return lambda states: CpuBackend()
