"""How the MPI ranks of a solve share its work: by states, by shifts, by both, or not at all."""

import logging
import math
import re
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from ..chains import Chain
from ..chains.arrays import in_period
from ..chains.formulas import varies
from ..chains.schedule import periods_of
from ..chains.varying import VaryingChain
from ..errors import ModelError
from ..methods.auto import explicit_plan_for, plan_for
from ..methods.cost_model import SHIFTS
from ..methods.costs import AGREED
from ..methods.gbdf import GBDF
from ..methods.implicit import Implicit
from ..methods.independent_axes import IndependentAxes
from ..methods.method import Method
from ..methods.problem import Problem
from ..methods.splitting import BYTES_PER_STATE, WORTH_SPLITTING, Fit
from ..methods.truncation.bounds import truncate
from ..methods.truncation.following import is_worth_following
from ..methods.uniformization.powers import Uniformization
from ..operators.slab_operator import halo_share
from ..support import checks
from ..support.ranks import ALONE, Ranks
from ..support.resources import SHARING, Sharing, measured_memory, thread_count
from .checkpoint import catching_signals
from .identity import require_one_problem
from .run import Run

log = logging.getLogger(__name__)
_Result = TypeVar("_Result")
_WORTH_SHARING = 5e7  # Nanoseconds. Less work would not repay the set-up of the ranks.
_RISK = 1e-4  # Of the tolerance, for the box by which the work is judged.
_EXPLICIT_BYTES = 100  # For each state, with room for several output times.
# The speed is taken to grow as these powers of the CPUs, under ranks and under one rank's threads.
# They were fitted on two cores, and affect only the choice.
_RANKS_SCALE, _THREADS_SCALE = 0.75, 0.6
# What is added to the work, as a share of it: by the whole vectors that groups of shifts exchange,
# by rows, whose recurrence is not fused, and by halos, which count more on coarser levels.
_SHIFTS_LOSS, _ROWS_LOSS, _HALO_LOSS = 0.3, 1.5, 3
_FIXED_STATES = 3e5  # A rank's set-up, exchanges and waits take as long as its work on so many.


class Grid(NamedTuple):
    """Each vector is in so many `slabs`, if it has at least `least` states."""

    slabs: int
    least: float = math.inf


def checked_split(split: Any, ranks: int) -> str | tuple[int, int]:
    """Return the name of a way to split, or the numbers of slabs and of groups of shifts."""
    name = split.strip().lower() if isinstance(split, str) else split
    if not (isinstance(name, str) and (sides := re.fullmatch(r"(\d{1,9})x(\d{1,9})", name))):
        return checks.one_of("split", name, ["auto", "states", "shifts"])
    slabs, groups = map(int, sides.groups())
    if slabs * groups != ranks:
        raise ModelError(
            f"split is {split!r}, but there are {ranks} rank(s); give slabs times groups of "
            "shifts that make as many"
        )
    return slabs, groups


def shared_out(run: Run, split: str | tuple[int, int], chain: Chain, initial: Any) -> Run | None:
    """Arrange the ranks of a `run`, and return it, or None if the first is to solve it alone."""
    ranks = run.ranks
    if ranks.size == 1:
        if ranks.comm is None and split != "auto":
            checks.warn("split has no effect on one process; omit it, or run under MPI with comm")
        return run
    problem, rewards = run.stated(chain, initial)
    asked = run.method, run.times, run.accumulate, bool(run.keep), list(rewards), *rewards.values()
    require_one_problem(problem, split, *asked)
    if not len(problem.times) or (grid := _grid_for(split, run.method, problem)) is None:
        return None
    log.info("the ranks make %d slab(s) by %d group(s) of shifts", grid[0], ranks.size // grid[0])
    if grid.slabs > 1:
        ranks.divide(grid.slabs)
    return replace(run, least_split=grid.least)


def by_first_rank(ranks: Ranks, work: Callable[[], _Result], saves: bool) -> _Result:
    """Return on each rank the result of the first one's `work`, which `saves` on a signal."""
    SHARING.set(Sharing())
    AGREED.set(None)
    # A launcher ends the job once any rank has died, and so would cut the first one's save short.
    with catching_signals() if saves and ranks.rank else nullcontext():
        return ranks.from_first("result", None if ranks.rank else work())


def _grid_for(split: str | tuple[int, int], method: Method, problem: Problem) -> Grid | None:
    """Return the grid of the problem's ranks, or None if the first is to solve it alone."""
    size, obstacle = problem.ranks.size, _obstacle(method, problem)
    if split == "auto":
        return _fastest(method, problem, obstacle)
    if split == "shifts":
        # The ranks that the shifts leave over split the states.
        groups = max(n for n in range(1, SHIFTS + 1) if size % n == 0)
        _require_shifts(method, problem, "'shifts'")
        return Grid(1) if obstacle or groups in (1, size) else Grid(size // groups, 0)
    slabs, groups = (size, 1) if isinstance(split, str) else split
    if groups > 1:
        _require_shifts(method, problem, f"'{slabs}x{groups}'")
    if obstacle and slabs > 1:
        raise ModelError(f"the states cannot be split, since {obstacle}; use split='auto'")
    return Grid(slabs, 0 if slabs > 1 else math.inf)


def _require_shifts(method: Method, problem: Problem, split: str) -> None:
    if not (method.chooses or isinstance(method, GBDF)) or _varies(problem):
        raise ModelError(
            f"split is {split}, but only GBDF on constant rates has shifts to spread; use method "
            "'gbdf', or split='auto'"
        )


def _varies(problem: Problem) -> bool:
    return any(
        isinstance(chain, VaryingChain) or any(varies(in_period(r, k)) for r in problem.rewards)
        for k, (start, chain) in enumerate(periods_of(problem.chain))
        if start < problem.times[-1]
    )


def _obstacle(method: Method, problem: Problem) -> str | None:
    """Say why the states of a problem cannot be split, if that is known beforehand."""
    chain = periods_of(problem.chain)[-1][1]
    if _varies(problem):
        return "rates or accumulated rewards in t need whole vectors"
    if math.isinf(problem.times[-1]):
        if problem.integrates or not chain.is_lazy or problem.chain.faces:
            return "the time inf needs a bounded lazy chain for that, and no accumulated reward"
        if len(problem.times) == 1 and chain is problem.chain:
            return None  # The limit is found in the same way whatever the method.
    if method.fit(chain):
        return None
    if isinstance(method, Implicit):
        solver = f"the solver {type(method.solver).__name__}" if chain.is_lazy else method.name
        return f"{solver} needs the whole matrix{'' if chain.is_lazy else ' of an explicit chain'}"
    return f"the method {method.name} needs whole vectors"


class _Outlook(NamedTuple):
    """The `chain` that one process would work on, how many `states` at a time, and how."""

    chain: Chain
    states: float
    method: Method
    cost: float = math.inf


def _fastest(method: Method, problem: Problem, obstacle: str | None) -> Grid | None:
    ranks = problem.ranks
    if not _varies(problem):
        outlook = _outlook(method, problem)
        each = BYTES_PER_STATE if isinstance(outlook.method, Implicit) else _EXPLICIT_BYTES
        room, threads = ranks.gather("room", (measured_memory(processes=1), thread_count()))[0]
        if each * outlook.states > room and not obstacle:
            return Grid(ranks.size, WORTH_SPLITTING)
        cpus = sum(ranks.gather("threads", ranks.threads))
        gain = 0 if ranks.is_crowded else cpus**_RANKS_SCALE / threads**_THREADS_SCALE
        sizes = [n for n in range(1, SHIFTS + 1) if ranks.size % n == 0]
        grids = [ranks.size // n for n in sizes] if isinstance(method, GBDF) else [ranks.size]
        losses = {s: _loss(outlook, s, ranks.size) for s in grids if s == 1 or not obstacle}
        if losses and gain > 1 + losses[slabs := min(losses, key=losses.__getitem__)]:
            return Grid(slabs, WORTH_SPLITTING if slabs > 1 else math.inf)
    log.info("the first rank works alone, since %s", obstacle or "that is likely to be faster")
    return None


def _loss(outlook: _Outlook, slabs: int, ranks: int) -> float:
    """Estimate what so many `slabs` on so many `ranks` add to the work, as a share of it."""
    chain, states, method, cost = outlook
    fit = method.fit(chain) if slabs > 1 else Fit.WELL
    # Its states are yet to grow, and small boxes are not split anyway.
    if chain.faces and fit is Fit.WELL:
        return 0
    if cost < _WORTH_SHARING or not states or (isinstance(method, Implicit) and fit < Fit.WELL):
        return math.inf
    loss = _FIXED_STATES * slabs / states + _SHIFTS_LOSS * (slabs < ranks)
    if not fit or (slabs > 1 and states < WORTH_SPLITTING):
        return math.inf
    if fit is Fit.POORLY:
        return loss + _ROWS_LOSS
    return loss + (_HALO_LOSS * halo_share(chain, slabs) if slabs > 1 else 0)


def _outlook(method: Method, problem: Problem) -> _Outlook:
    periods, end = periods_of(problem.chain), problem.times[-1]
    ends = [min(start, end) for start, _ in periods[1:]] + [end]
    spans = [stop - start for (start, _), stop in zip(periods, ends, strict=True)]
    # The longest period stands for all, from a start that has had the whole horizon to spread.
    chain = periods[spans.index(max(spans))][1]
    problem = problem.but(chain=chain, ranks=ALONE)
    if (method.chooses or math.isinf(problem.times[0])) and IndependentAxes.applies(problem):
        return _Outlook(chain, 0, method)
    if math.isinf(end) or (chain.faces and method.chooses):
        return _Outlook(chain, chain.size, GBDF())
    if chain.faces or not (method.chooses or isinstance(method, Uniformization)):
        return _Outlook(chain, chain.size, method)
    truncation = truncate(problem, end, _RISK * problem.tol)
    plan = (plan_for if method.chooses else explicit_plan_for)(problem, truncation)
    chain, states, method = truncation.chain, float(truncation.chain.size), plan.methods[0]
    if chain.is_lazy and is_worth_following(problem, truncation, plan, explicit_plan_for):
        states, method = min(truncation.occupied, states), Uniformization()
    return _Outlook(chain, states, method, plan.cost)
