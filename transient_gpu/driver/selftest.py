"""Runs each kernel on two back ends and compares the results.

``transient-gpu check`` runs every case, and ``device="auto"`` runs the first few before it trusts a
GPU. Scalars and shifts here are arbitrary, but not 0 or 1, which could hide a dropped factor.
"""

import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..backends import Array, Backend
from ..backends.cpu import CpuBackend
from ..backends.interface import NORM
from ..backends.program import GRANULE
from ..chains import Chain
from ..errors import DeviceError
from ..linalg.multigrid.aggregation import Aggregation
from ..linalg.multigrid.geometric import Multigrid
from ..models import Queue, jackson_network
from ..operators.kronecker_operator import KroneckerOperator
from ..operators.operator import Operator
from ..operators.sparse_operator import SparseOperator

_SHIFTS = {"real": np.array([0.02]), "complex": np.array([0.03 + 0.02j, 0.01 + 0.05j, 0.2])}
_CYCLES = "V-cycle", "V-cycle on aggregates"
# The back ends add in different orders, so results may differ by this many machine epsilons.
_ROUND_OFF = 500
_STEPS = 2  # Of a recurrence.
# The quick test takes two recurrences, a loop, and the real double-precision cases: four products
# and a V-cycle. Its lattice has odd and unequal sides, so that edges and padding are exercised.
_QUICK_CASES = 8
_QUICK_SHAPE = 131, 75


@dataclass(frozen=True)
class Case:
    """`run` writes `result`, and must move at least `traffic` bytes to do so."""

    name: str
    run: Callable[[], object]
    result: Array
    traffic: int
    tolerance: float


@dataclass(frozen=True)
class Report:
    """A kernel's largest relative `difference` from the CPU, and its `bandwidth` in bytes/s."""

    name: str
    difference: float
    agrees: bool
    bandwidth: float


def sample_chain(rows: int, columns: int) -> Chain:
    """Return a network with servers, batches and jumps along two axes at once."""
    first = Queue(3, 1.3, capacity=rows - 1, servers=3, batch_sizes=[0.8, 0.2])
    second = Queue(1, 2, capacity=columns - 1, servers=2)
    return jackson_network([first, second], [[0, 0.6], [0, 0]])


def _case(name: str, run: Callable[[], object], result: Array, *inputs: Array) -> Case:
    traffic = sum(array.nbytes for array in (result, *inputs))
    return Case(name, run, result, traffic, _ROUND_OFF * float(np.finfo(result.dtype).eps))


def cases(backend: Backend, chain: Chain) -> Iterator[Case]:
    """Yield a use of every kernel instance, on the same random inputs whatever the back end."""
    inputs = _Inputs(backend, chain)
    yield from inputs.repeats()
    for (field, shifts), dtype in itertools.product(_SHIFTS.items(), (np.float64, np.float32)):
        yield from inputs.systems(f"{field}, {np.dtype(dtype).name}", shifts, dtype)
    for dtype in (np.float64, np.float32):
        yield from inputs.vectors(dtype)
    yield from inputs.entries()


class _Inputs:
    """The operators of a `chain` on a `backend`, and random vectors for them."""

    def __init__(self, backend: Backend, chain: Chain) -> None:
        self.backend, self.rng = backend, np.random.default_rng(0)
        self.lattice, self.explicit = (
            KroneckerOperator(chain, backend),
            SparseOperator(chain, backend),
        )
        options = (s.refinement_options(self.lattice) for s in (Multigrid(), Aggregation()))
        self.cycles = dict(zip(_CYCLES, options, strict=True))

    def random(self, planes: int, dtype: type = np.float64, on: Operator | None = None) -> Array:
        layout, shape = (on or self.lattice).layout, self.lattice.shape
        values = [layout.pack(self.rng.random(shape)) for _ in range(planes)]
        return self.backend.array(np.array(values, dtype))

    def systems(self, kind: str, shifts: np.ndarray, dtype: type) -> Iterator[Case]:
        planes, explicit = len(shifts.view(float)), self.explicit
        for name, operator in ("product", self.lattice), ("sparse product", explicit):
            plain = explicit.matvec_by_rows if operator is explicit else operator.matvec
            for prefix, matvec in ("", plain), ("compensated ", operator.compensated_matvec):
                out, x = self.random(planes, dtype, operator), self.random(planes, on=operator)
                rhs = self.random(planes if prefix else 1, on=operator)
                run = partial(matvec, out, x, shifts, 0.7, rhs)
                yield _case(f"{prefix}{name}, {kind}", run, out, x, rhs)
        for name, options in self.cycles.items():
            cycle = options.preconditioner(planes, dtype)
            cycle.set_shifts(shifts)
            self.backend.copy(cycle.residual, self.random(planes))
            yield _case(f"{name}, {kind}", cycle, cycle.correction, cycle.residual)

    def vectors(self, dtype: type) -> Iterator[Case]:
        backend, kind = self.backend, np.dtype(dtype).name
        vectors, weights = self.random(7, dtype), self.rng.random((5, 7))
        for result in (np.float64, np.float32):
            out = self.random(5, result)
            run = partial(backend.lincomb, out, weights, vectors, 0.5)
            yield _case(f"lincomb, {kind} to {np.dtype(result).name}", run, out, out, vectors)
        out, factors = self.random(1), backend.array(self.rng.random(7))
        run = partial(backend.lincomb_by, out, weights[:1], factors, vectors, 0.5)
        yield _case(f"lincomb by factors, {kind}", run, out, out, vectors)
        for prefix, maximum in ("", False), ("maximum ", True):
            out = backend.zeros((5, 3))
            run = partial(backend.measure, out, weights, vectors, maximum)
            yield _case(f"{prefix}measure, {kind}", run, out, vectors)
        slots = self.lattice.slots[::7]
        index, values = backend.array(slots), backend.zeros((7 * len(slots),), dtype)
        yield _case(f"gather, {kind}", partial(backend.gather, values, vectors, index), values)
        out = self.random(7, dtype)
        yield _case(f"scatter, {kind}", partial(backend.scatter, out, index, values), out)
        out = backend.zeros((7,))
        yield _case(f"dots, {kind}", partial(backend.dots, out, vectors, vectors[:1]), out, vectors)

    def repeats(self) -> Iterator[Case]:
        backend, explicit = self.backend, self.explicit
        for name, operator, matvec in (
            ("recurrence", self.lattice, self.lattice.matvec),
            ("sparse recurrence", explicit, explicit.matvec_by_rows),
        ):
            out, weights = self.random(3, on=operator), self.rng.random((1, _STEPS))
            run = partial(backend.recurrence, matvec, out[:2], out[2:], weights, 0.7, 0.5)
            yield _case(name, run, out, *[out] * _STEPS)
        vector, measures, one = self.random(1), backend.zeros((3,)), np.ones((1, 1))

        def shrink() -> None:
            backend.copy(vector, vector, 0.3)
            backend.measure(measures, one, vector, maximum=True)

        # The fourth step is the first to pass the test, and no later one may run.
        loop = backend.loop(shrink, measures[NORM : NORM + 1])
        yield _case("loop", partial(loop, 6, 0.005, (0.1, 0.8), 0.0), vector, vector)

    def entries(self) -> Iterator[Case]:
        backend, layout = self.backend, self.lattice.layout
        vectors, out = self.random(3), self.random(3)
        for name, factors in ("multiply", self.random(3)), ("multiply by one plane", vectors[:1]):
            run = partial(backend.multiply, out, vectors, factors)
            yield _case(name, run, out, vectors, factors)
        yield _case("clip", partial(backend.clip, vectors, 0.2, 0.7), vectors, vectors)
        rows, columns = layout.pitch * np.arange(layout.lines), np.arange(layout.pitch)
        grids = out[:1], (rows[::-1].copy(), columns), vectors[:1], (rows, columns + 3)
        yield _case("regrid", partial(backend.regrid, *grids), out[:1], vectors[:1])
        # One row has an entry in every column, as that of a reset state does.
        row, products = sp.csr_array(self.rng.random((1, layout.size))), backend.zeros((3, GRANULE))
        matrix = sp.csr_array(sp.vstack([row, sp.eye_array(GRANULE - 1, layout.size)]))
        run = partial(backend.sparse(matrix), products, vectors, np.zeros(3))
        yield _case("sparse product with a long row", run, products, vectors)
        sums = backend.zeros((sum(layout.shape),))
        marginals = partial(layout.marginals, vector := self.random(1), backend)
        yield _case("marginals", lambda: backend.upload(sums, np.hstack(marginals())), sums, vector)


def compare(backend: Backend, chain: Chain, repeats: int = 0) -> Iterator[Report]:
    """Compare each kernel with the CPU's on `chain`, and time it over `repeats` further runs."""
    cpu = CpuBackend()
    # So that both run the same cycle.
    cpu.factor_budget, cpu.launch_values = backend.factor_budget, backend.launch_values
    for ours, reference in zip(cases(backend, chain), cases(cpu, chain), strict=True):
        ours.run()
        reference.run()
        found = backend.download(ours.result)
        difference = float(abs(found - reference.result).max() / abs(reference.result).max())
        began = time.perf_counter()
        for _ in range(repeats):
            ours.run()
        backend.download(ours.result.reshape(-1)[:1])  # This waits for the kernels.
        bandwidth = repeats * ours.traffic / (time.perf_counter() - began)
        yield Report(ours.name, difference, difference <= ours.tolerance, bandwidth)


def require_agreement(backend: Backend) -> None:
    """Raise `DeviceError` unless steps, products and a cycle give what the CPU's do."""
    for report in itertools.islice(compare(backend, sample_chain(*_QUICK_SHAPE)), _QUICK_CASES):
        if not report.agrees:
            raise DeviceError(
                f"the kernel {report.name!r} on {backend.name} differs from the CPU's by "
                f"{report.difference:.1e}; run 'transient-gpu check', and update the driver"
            )
