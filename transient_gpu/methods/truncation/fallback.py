"""Tries the methods of a plan in turn, until one has crossed the subinterval."""

import logging
import math
from collections import deque
from collections.abc import Iterator, Sequence

from ...errors import ConvergenceError
from ...support.resources import lack_of_memory
from ..method import Method
from ..overrun import Allowance, OverrunError, limited
from ..problem import Problem, RoundOffError, Snapshot
from .bounds import Truncation

log = logging.getLogger(__name__)


def first_that_works(
    problem: Problem,
    truncation: Truncation,
    methods: Sequence[Method],
    allowance: Allowance | None = None,
) -> Iterator[Snapshot]:
    """If a method fails, go on with the next from the last snapshot.

    A method that has failed may have spent the budget that the next ones need. If they fail too,
    they begin again from the start, and pass on only the snapshots that are new. The first method
    has not failed if it only overruns its `allowance`, so it comes again after the runner-up.
    """
    failures: list[Exception] = []
    attempts, first, reached = deque(methods), problem, problem.start.time
    while attempts:
        method = attempts.popleft()
        try:
            if problem.tol < method.smallest_share:
                raise problem.round_off(method.smallest_share / problem.tol, "shifted systems")
            if failures:
                log.info("falling back on %s", method.name)
            snapshots = method.advance_on(problem, truncation.chain, truncation.box)
            if allowance and not failures:
                snapshots = limited(snapshots, problem.counters, allowance)
            for snapshot in method.checked(snapshots, problem):
                if snapshot.time > reached:
                    reached = snapshot.time
                    yield snapshot
                if attempts and snapshot.time < problem.times[-1]:
                    problem = problem.resumed(snapshot)
            return
        except (ConvergenceError, lack_of_memory()) as error:
            log.info("%s gave up after t=%g: %s", method.name, problem.start.time, error)
            if allowance and isinstance(error, OverrunError):
                others = (other for other in methods if other != allowance.runner_up)
                attempts, allowance = deque([allowance.runner_up, *others]), None
                continue
            if method.chooses or len(methods) == 1:
                raise
            failures.append(error.with_traceback(None))
            if len(failures) == len(methods) and problem.budget < first.budget / 2:
                attempts, problem = deque(methods[1:]), first
    raise _most_telling(failures, problem)


def _most_telling(failures: list[Exception], problem: Problem) -> Exception:
    """Sum up why every method failed, without advice to choose another."""
    first = next((f for f in failures if not isinstance(f, RoundOffError)), None)
    if isinstance(first, MemoryError):
        return first
    if first is None:
        return min(failures, key=lambda failure: getattr(failure, "usable", math.inf))
    return ConvergenceError(
        f"no method reaches tol={problem.asked:g} on this chain. The likeliest said: "
        f"{str(first).rpartition(';')[0] or first}; loosen tol, or ask for an earlier time"
    )
