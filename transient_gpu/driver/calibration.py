"""Measures each entry of the cost table by which ``method="auto"`` ranks the methods.

Each figure is the least of several warm runs, in nanoseconds, so it leaves out imports and the
loading of kernels. Latency is told from traffic by a fit to the times on chains of several sizes.
"""

import logging
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import nnls

from ..backends import Array, Backend
from ..chains import Chain
from ..linalg.auto_solver import factors_are_quick
from ..linalg.elimination import plan_of
from ..linalg.factorised import superlu
from ..linalg.multigrid.aggregation import Aggregation
from ..linalg.multigrid.geometric import Multigrid
from ..linalg.solver import (
    LinearSolver,
    ShiftedSolver,
    SolveInfo,
    SolverFactory,
    StoppingCriterion,
    planes_of,
)
from ..methods.cost_model import PRODUCTS_BEFORE_SQUARING, SHIFTS, entries, levels
from ..methods.krylov import Krylov
from ..methods.squaring import Squaring
from ..models import Queue
from ..operators.factory import load_operator
from ..operators.operator import Operator
from ..support.resources import serial_blas
from . import samples
from .samples import stiff, stored
from .solve import solve
from .timing import Clock

log = logging.getLogger(__name__)
Entries = dict[str, float]
# Typical of Krylov and of GBDF on a stiff chain, in units of the largest rate.
_SHIFT, _BATCH = np.array([1e-4]), 1e-4 * (1 + 1j * np.arange(1, SHIFTS + 1) / 2)
_SOLVER_TOL = 1e-8
# The sides of lattices on which only the fixed costs count: any, and one with a coarse level.
_TINY, _SMALL = 15, 31
_HOST_SIDE = 511  # The host's work is timed on fractions of no longer a side than this.
_STEPS, _SUMS = 128, 8  # Of one block of uniformization.
_CALLS, _OUTPUTS = 100, 40
_JUMPS_WHEN_SQUARING = 2**12  # Too few for a queue of 100 states to mix, which would end it early.


def measured_costs(backend: Backend, side: int, clock: Clock) -> Entries:
    """Measure the entries on lattices of about `side` squared states.

    Those for which the time or the memory runs out are left out. The host's come last.
    """
    found: Entries = {}
    bench = _Bench(backend, side, clock)
    on_device = _cycles, _steps, _krylov, _hierarchies, _calls, _aggregation
    for measure in (*on_device, _squaring, _ordering, _lu):
        if clock.is_up:
            break
        try:
            found |= measure(bench)
        except MemoryError as error:
            log.warning("some costs are not measured, since %s", error)
    return found


@dataclass(frozen=True)
class _Bench:
    """The device, and how large and how patient the measurements are."""

    backend: Backend
    side: int
    clock: Clock

    @property
    def long_side(self) -> int:
        """The side on which traffic far outweighs latency, which takes more on a GPU."""
        return self.side if self.backend.name == "cpu" else 2 * self.side + 1

    def host_side(self, divisor: int) -> int:
        return max(min(self.side, _HOST_SIDE) // divisor, 4)

    def small(self, side: int) -> int:
        """Return `side`, or less if the largest lattice would not be much larger."""
        return max(min(side, self.side // 2), 3)

    def once(self, call: Callable[[], Any]) -> float:
        """Return the nanoseconds until the device has finished `call`."""
        marker = self.backend.zeros((1,))
        began = _when_idle(self.backend, marker)
        call()
        return _when_idle(self.backend, marker) - began

    def time(self, call: Callable[[], Any]) -> float:
        return float(self.clock.least(partial(self.once, call)))

    def uniform(self, operator: Operator) -> Array:
        """Return the uniform distribution. A sparse one would meet slow subnormal numbers."""
        vector, values = operator.vectors(1), np.full(operator.shape, 1 / operator.size)
        self.backend.upload(vector[0], operator.layout.pack(values))
        return vector

    def solving(self, operator: Operator, solver: LinearSolver, shifts: np.ndarray) -> Callable:
        """Return a call that solves the systems of `shifts`, always with the same set-up."""
        planes = planes_of(shifts)
        x, rhs = operator.vectors(planes), self.uniform(operator)
        criterion = StoppingCriterion(np.full((1, planes), abs(shifts[0])), _SOLVER_TOL)
        return partial(solver.prepare(operator)(planes).solve, x, shifts, rhs, criterion)


def _when_idle(backend: Backend, marker: Array) -> int:
    """Wait for the device by reading back a `marker`, and return the time."""
    backend.download(marker)
    return time.perf_counter_ns()


def _fitted(counts: Sequence[Sequence[float]], times: Sequence[float]) -> list[float]:
    """Return the prices of the columns of `counts` that best explain `times`, relatively.

    None is negative. One that the noise hides is 0.
    """
    shares = np.array(counts, float) / np.array(times)[:, None]
    scales = shares.max(axis=0).clip(np.finfo(float).tiny)
    return (nnls(shares / scales, np.ones(len(times)))[0] / scales).tolist()


def _calls(bench: _Bench) -> Entries:
    backend = bench.backend
    vectors = load_operator(stiff(bench.small(_TINY)), backend).vectors(2)

    def copies() -> None:
        for _ in range(_CALLS):
            backend.copy(vectors[:1], vectors[1:])

    loading = bench.time(lambda: load_operator(stiff(bench.side), backend).matvec)
    return {"call": bench.time(copies) / _CALLS, "loading": loading}


def _steps(bench: _Bench) -> Entries:
    def step(chain: Chain, weight: float = 0.0) -> float:
        """Time a step that is added to each sum with `weight`. A weight of 0 skips that work."""
        operator, steps = load_operator(chain, bench.backend), min(_STEPS, 2 * bench.side)
        pair, sums = operator.vectors(2), operator.vectors(_SUMS)
        bench.backend.copy(pair[:1], bench.uniform(operator))
        weights, gain = np.full((_SUMS, steps), weight), operator.scale / operator.max_exit_rate
        block = partial(bench.backend.recurrence, operator.matvec, pair, sums, weights, gain, 0.0)
        return bench.time(block) / steps

    planar, solid = stiff(bench.long_side), samples.solid(bench.long_side)
    sparse = stored(stiff(bench.side))
    latency, plain = step(stiff(bench.small(_TINY))), step(planar)
    return {
        "step_latency": latency,
        "planar_step": (plain - latency) / entries(planar),
        "solid_step": (step(solid) - latency) / entries(solid),
        "sparse_step": (step(sparse) - latency) / entries(sparse),
        "accumulation": (step(planar, 1.0) - plain) / (_SUMS * planar.size),
    }


def _cycles(bench: _Bench) -> Entries:
    """Time whole solves, so that the iterations run as they do for the methods."""

    def iteration(chain: Chain, shifts: np.ndarray = _SHIFT) -> float:
        with serial_blas():  # As it is during a solve.
            run = bench.solving(load_operator(chain, bench.backend), Multigrid(), shifts)
            return bench.time(run) / max(run().iterations, 1)

    planar = [stiff(side) for side in (bench.small(_SMALL), bench.long_side // 4 + 3)]
    planar.append(stiff(bench.long_side))
    counts = [[1, levels(chain), entries(chain)] for chain in planar]
    latency, level, per_entry = _fitted(counts, [iteration(chain) for chain in planar])

    def beside_levels(chain: Chain, shifts: np.ndarray = _SHIFT) -> float:
        return iteration(chain, shifts) - level * levels(chain)

    small, large, solid = planar[0], stiff(bench.side), samples.solid(bench.long_side)
    watched = beside_levels(small, _BATCH)
    batch = (beside_levels(large, _BATCH) - watched) / (2 * SHIFTS * entries(large))
    return {
        "iteration_latency": latency,
        "level_latency": level,
        "watched_latency": watched,
        "planar_cycle": per_entry,
        "solid_cycle": (beside_levels(solid) - watched) / entries(solid),
        "batch_cycle": batch,
    }


def _hierarchies(bench: _Bench) -> Entries:
    def cycle(operator: Operator, shifts: np.ndarray) -> Any:
        built = (
            Multigrid().refinement_options(operator).preconditioner(planes_of(shifts), np.float32)
        )
        built.set_shifts(shifts)
        return built

    def building(chain: Chain) -> float:
        return bench.once(partial(cycle, load_operator(chain, bench.backend), _SHIFT))

    planar, solid = stiff(bench.side), samples.solid(bench.side)
    with serial_blas():
        batch = cycle(load_operator(planar, bench.backend), _BATCH)
        return {
            "planar_hierarchy": float(bench.clock.least(partial(building, planar))),
            "solid_hierarchy": float(bench.clock.least(partial(building, solid))),
            "complex_shift": bench.time(partial(batch.set_shifts, _BATCH)) / SHIFTS,
        }


class _Stopwatch(LinearSolver, ShiftedSolver):
    """Multigrid for one real shift, noting when each solve begins and ends."""

    def vectors_per_plane(self) -> float:
        return Multigrid().vectors_per_plane()

    def prepare(self, operator: Operator) -> SolverFactory:
        self.solver, self.states = Multigrid().prepare(operator)(1), operator.size
        self.now = partial(_when_idle, operator.backend, operator.backend.zeros((1,)))
        self.begins: list[int] = []
        self.ends: list[int] = []
        return lambda planes: self

    def solve(self, *arguments: Any, **options: Any) -> SolveInfo:
        self.begins.append(self.now())
        info = self.solver.solve(*arguments, **options)
        self.ends.append(self.now())
        return info


def _krylov(bench: _Bench) -> Entries:
    """Time what happens between the solves of a basis, and after the last of them."""
    further = min(_OUTPUTS, bench.side)

    def trial(chain: Chain, outputs: int) -> tuple[float, float, int]:
        watch, times = _Stopwatch(), np.linspace(10, 9, outputs)  # One basis serves them all.
        method, device = Krylov(watch), bench.backend.name
        solve(chain, times, method=method, device=device, keep_probabilities=False)
        afterwards = watch.now() - watch.ends[-1]
        return np.subtract(watch.begins[1:], watch.ends[:-1]).mean(), afterwards, watch.states

    def costs(chain: Chain) -> np.ndarray:
        step, one, states = bench.clock.least(partial(trial, chain, 1))
        _, many, _ = bench.clock.least(partial(trial, chain, 1 + further), is_warm=True)
        return np.array([step, (many - one) / further, states])

    tiny = costs(stiff(bench.small(_TINY)))
    step, output, states = (costs(stiff(bench.long_side)) - tiny).tolist()
    return {
        "arnoldi_step": float(tiny[0]),
        "arnoldi_state": step / max(states, 1),
        "krylov_output": float(tiny[1]),
        "krylov_output_state": output / max(states, 1),
    }


def _aggregation(bench: _Bench) -> Entries:
    """Solve one system twice. Only the first solve builds the hierarchy."""

    def trial(operator: Operator) -> tuple[float, float]:
        run = bench.solving(operator, Aggregation(), _SHIFT)
        first, again = bench.once(run), bench.once(run)
        return first - again, again / max(run().iterations, 1)

    small, large = (stored(stiff(bench.host_side(divisor))) for divisor in (8, 2))
    with serial_blas():
        operators = (load_operator(chain, bench.backend) for chain in (small, large))
        (_, least), (building, most) = (bench.clock.least(partial(trial, o)) for o in operators)
    _, cycle = _fitted([[1, entries(small)], [1, entries(large)]], [least, most])
    return {"aggregation": float(building) / entries(large), "aggregated_cycle": cycle}


def _squaring(bench: _Bench) -> Entries:
    """Take the passes to be what a solve spends beyond its products. It always runs on the host."""

    def product(size: int) -> float:
        matrix = np.full((size, size), 1 / size)
        return bench.time(partial(matrix.dot, matrix))

    small = 100
    large = max(bench.host_side(1), small)
    queue = stored(Queue(0.5, 0.5, capacity=small - 1))
    run = partial(solve, queue, _JUMPS_WHEN_SQUARING, method=Squaring(), device="cpu")
    products = PRODUCTS_BEFORE_SQUARING + math.log2(1 + _JUMPS_WHEN_SQUARING)
    return {
        "dense_multiplication": product(large) / large**3,
        "dense_entry": (bench.time(run) / products - product(small)) / small**2,
    }


def _ordering(bench: _Bench) -> Entries:
    def ordering(chain: Chain) -> float:
        # A chain keeps its order, so each run takes a new one.
        return bench.once(partial(factors_are_quick, stored(chain)))

    chains = stiff(bench.small(_TINY)), stiff(bench.host_side(2))
    times = [bench.clock.least(partial(ordering, chain)) for chain in chains]
    fixed, slope = _fitted([[1, chain.nnz] for chain in chains], times)
    return {"ordering": fixed, "ordering_transition": slope}


def _lu(bench: _Bench) -> Entries:
    """Tell the two costs apart by a square lattice and a cube, which has more work per entry."""
    chains = stiff(bench.host_side(4)), samples.solid(bench.host_side(2))
    plans = [plan_of(stored(chain)) for chain in chains]
    factorise = [partial(superlu, plan.matrix, _SHIFT[0], "NATURAL") for plan in plans]
    with serial_blas():
        times = [bench.time(call) for call in factorise]
        substitution = bench.time(partial(factorise[1](), np.ones(len(plans[1].order))))
    multiplication, entry = _fitted([[plan.operations, plan.fill] for plan in plans], times)
    return {
        "lu_multiplication": multiplication,
        "lu_entry": entry,
        "substitution": substitution / plans[1].fill,
    }
