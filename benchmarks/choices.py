"""Measures the package against itself: its overheads, and other methods and forms of one chain."""

import math
import tempfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import transient_gpu as tg
from transient_gpu.analysis.families import family_of
from transient_gpu.analysis.sweep import Sweep
from transient_gpu.support.ranks import Ranks

from . import zoo_in_words
from .isolation import Matrix, Run, vector
from .race import timed
from .report import TOL, Settings, Suite, fastest
from .zoo import sizes
from .zoo_models import MODELS, deaths, minutes, outbreak

_CASES = {**MODELS, "deaths": deaths, "outbreak": outbreak}
WORKLOADS = [*_CASES, "sweep", "listing"]
_QUICK = ["minutes", "sweep", "listing", "deaths", "batches"]
_BAD_CHOICES = ["deaths", "outbreak"]
_NAMED = ["uniformization", "krylov", "gbdf"]
_FOR_GBDF = ["feedback2", "toggle", "bursts", "batches", "four", "six"]
# Each comparison is stopped a little beyond the ratio to auto at which its outcome is clear. The
# slack, in seconds, allows for a first run's loading of kernels.
_OTHER_LIMIT, _SLOWER_LIMIT, _SLACK = 1.6, 8, 1
_SWEPT_MODEL = """
[network]
kind = "free"

[[queue]]
name = "calls"
arrival_rate = 1725
service_rate = 12
servers = 148
capacity = 600
"""
_POINTS, _REPEATS = 500, 3
# This size is enough to tell what kind of chain a model is.
_TINY = 0.12


def run(settings: Settings) -> Suite:
    """Yield a table of overheads, and one for each kind of comparison."""
    chosen = settings.chosen(WORKLOADS, _QUICK)
    overheads = {"minutes": _periods, "sweep": _points}
    yield "Overheads", [measure(settings) for name, measure in overheads.items() if name in chosen]

    @cache
    def auto(name: str) -> Run:
        case, miniature = map(_CASES[name], sizes(settings))
        found = timed(settings, case, miniature)
        settings.expect(not found.failure, f"{name}: auto is {found.failure}")
        return found

    def compared(name: str, other: str, factor: float = _OTHER_LIMIT) -> dict[str, Any]:
        return _compared(settings, name, auto(name), other, factor)

    bad = [name for name in _BAD_CHOICES if name in chosen]
    yield "Named methods", [compared(name, method) for name in bad for method in _NAMED]
    lattices = {name: _CASES[name](_TINY).chain for name in chosen if name in _CASES}
    lattices = {name: chain for name, chain in lattices.items() if chain.is_lazy}
    yield "As a matrix", [compared(name, "to_scipy()") for name in lattices]
    built = [name for name, chain in lattices.items() if chain.description["kind"] != "kronecker"]
    yield "Written by hand", [compared(name, "by hand", _SLOWER_LIMIT) for name in built]
    words = [name for name in chosen if name in zoo_in_words.MODELS]
    yield "As a Model", [compared(name, "Model", _SLOWER_LIMIT) for name in words]
    yield "Listing a Model's states", [_listing(settings)] if "listing" in chosen else []
    yield "GBDF", [compared(name, "gbdf", _SLOWER_LIMIT) for name in _FOR_GBDF if name in chosen]


def _compared(
    settings: Settings, name: str, auto: Run, other: str, factor: float
) -> dict[str, Any]:
    """Time an `other` method or form, for about `factor` times as long as `auto` took."""
    row: dict[str, Any] = {"model": name, "auto, s": auto.failure or auto.seconds, "other": other}
    if auto.seconds is None:
        return row
    forms: dict[str, Callable[[Any], Any]] = {"to_scipy()": Matrix.of, "by hand": by_hand}
    form, method = forms.get(other, lambda chain: chain), other if other in _NAMED else "auto"
    build = zoo_in_words.MODELS[name] if other == "Model" else _CASES[name]
    case, miniature = ((form(chain), t) for chain, t in map(build, sizes(settings)))
    limit = settings.time_limit or factor * auto.seconds + _SLACK
    found = timed(settings, case, miniature, method, limit)
    settings.expect(found.failure != "crashed", f"{name}: {other} crashed")
    row["other, s"] = found.failure or found.seconds
    if found.seconds is not None:
        # A closed network numbers its states in the opposite order to a Model.
        order = -1 if other == "Model" and auto.answer.model["kind"] == "closed" else 1
        difference = float(abs(vector(found.answer)[::order] - vector(auto.answer)).sum())
        settings.expect(difference <= 2 * TOL, f"{name}: {other} differs by {difference}")
        row |= {"other over auto": found.seconds / auto.seconds, "L1 difference": difference}
    elif str(found.failure).startswith("over"):
        row["other over auto"] = f"over {limit / auto.seconds:.3g}"
    return row


def by_hand(chain: Any) -> tg.KroneckerChain:
    """Return a network as a user would write it, with plain matrices and nothing else known."""

    def plain(factor: Any) -> sp.csr_array:
        rows, columns, rates = factor.jumps(range(factor.size))
        return sp.csr_array((rates, (rows, columns)), shape=(factor.size,) * 2)

    events = [
        tg.Event(event.rate, {axis: plain(factor) for axis, factor in event.factors.items()})
        for event in chain.events
    ]
    return tg.KroneckerChain(chain.shape, events)


def _listing(settings: Settings) -> dict[str, Any]:
    capacity = 9 if settings.quick else 99
    seconds, chain = fastest(
        lambda: zoo_in_words.shortest_queue(capacity).compiled(), math.inf, _REPEATS
    )
    return {
        "model": "shortest of 3 queues",
        "states": chain.size,
        "transitions": chain.nnz,
        "seconds": seconds,
    }


def _periods(settings: Settings) -> dict[str, Any]:
    size = sizes(settings)[0]
    fresh = [minutes(size) for _ in range(_REPEATS)]
    schedule, time = minutes(size)
    rate = np.mean([chain.max_exit_rate for _, chain in schedule.periods])

    def solve() -> None:
        tg.solve(*fresh.pop(), device=settings.device)

    count, typical = len(schedule.periods), schedule.periods[len(schedule.periods) // 4][1]
    return _overhead(settings, "a period of minutes", solve, count, typical, rate * time)


def _points(settings: Settings) -> dict[str, Any]:
    count = _POINTS // (20 if settings.quick else 1)
    grid = {"calls.arrival_rate": np.linspace(1500, 1950, count).tolist()}
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "calls.toml")).write_text(_SWEPT_MODEL)
        typical = tg.load(path)

        def solve() -> None:
            sweep = Sweep(family_of(path), grid, [1 / 60], {"device": settings.device})
            outcomes = sweep.run(Ranks(None), 1, None, lambda _: None, lambda: None).outcomes
            settings.expect(not any(isinstance(o, str) for o in outcomes), "a point failed")

        jumps = count * typical.max_exit_rate / 60
        return _overhead(settings, "a point of a sweep", solve, count, typical, jumps)


def _overhead(
    settings: Settings, what: str, solve: Callable[[], None], count: int, chain: Any, jumps: float
) -> dict[str, Any]:
    """Time `count` short solves, less one solve of a typical `chain` with as many `jumps`."""
    options: dict[str, Any] = {"method": "uniformization", "device": settings.device}
    whole = partial(tg.solve, chain, jumps / chain.max_exit_rate, **options)
    apart, together = (fastest(call, math.inf, _REPEATS)[0] for call in (solve, whole))
    return {
        "what": what,
        "count": count,
        "all, s": apart,
        "the same jumps at once, s": together,
        "overhead of each, ms": 1e3 * (apart - together) / count,
    }
