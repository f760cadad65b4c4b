"""Runs a method on constant rates: to the finite times, and on to infinity."""

import math
from collections.abc import Iterator
from functools import partial

from .backward.limit import LimitValues
from .independent_axes import IndependentAxes
from .long_run import Limit
from .method import Method
from .problem import Problem, Snapshot
from .truncation.idle import active_states, on_states


def over_horizon(method: Method, problem: Problem) -> Iterator[Snapshot]:
    """Yield what `method` does, for any times."""
    if (states := active_states(problem)) is None:
        yield from _snapshots(method, problem)
    else:
        yield from on_states(problem, states, partial(_snapshots, method))
    problem.counters.advance(problem.progress_at_end)


def _snapshots(method: Method, problem: Problem) -> Iterator[Snapshot]:
    """Serve the finite times by `method`, and an infinite one by the long-run limit."""
    saved, problem.counters.unfinished = problem.counters.unfinished, None
    to_limit = math.isinf(problem.times[-1])
    if math.isfinite(problem.times[0]):
        finite = problem
        if to_limit:
            finite = problem.but(
                times=problem.times[:-1], progress_at_end=problem.progress_after(0.5)
            )
        yield from method.resume(finite, saved) if saved else method.run(finite)
    if to_limit:
        problem = problem.but(times=problem.times[-1:])
        limit = LimitValues() if problem.space.is_backward else Limit()
        method = IndependentAxes(limit) if IndependentAxes.applies(problem) else limit
        yield from method.run(problem)
