"""The time that this process has spent compiling kernels, which is no part of a solve's speed."""

import time

#: When each spell of compiling began and ended, by `time.perf_counter`.
SPELLS: list[tuple[float, float]] = []


def spent_compiling(seconds: float) -> float:
    """Return how many of the last so many `seconds` went into compiling."""
    since = time.perf_counter() - seconds
    return sum(ended - max(began, since) for began, ended in SPELLS if ended > since)
