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

from ..backends import Array, Backend
from ..backends.cpu import CpuBackend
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
# The quick test takes the real cases in double precision: four products and a V-cycle. Its lattice
# has odd and unequal sides, so that edges and padding are exercised.
_QUICK_CASES = 5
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


def cases(backend: Backend, chain: Chain) -> Iterator[Case]:
    """Yield a use of every kernel instance, on the same random inputs whatever the back end."""
    rng, lattice = np.random.default_rng(0), KroneckerOperator(chain, backend)

    def random(operator: Operator, planes: int, dtype: type = np.float64) -> Array:
        array = backend.zeros((planes, operator.layout.size), dtype)
        values = [operator.layout.pack(rng.random(chain.shape)) for _ in range(planes)]
        backend.upload(array, np.array(values))
        return array

    def case(name: str, run: Callable[[], object], result: Array, *inputs: Array) -> Case:
        traffic = sum(array.nbytes for array in (result, *inputs))
        return Case(name, run, result, traffic, _ROUND_OFF * float(np.finfo(result.dtype).eps))

    explicit, solvers = SparseOperator(chain, backend), (Multigrid(), Aggregation())
    cycles = dict(zip(_CYCLES, (s.refinement_options(lattice) for s in solvers), strict=True))
    for (field, shifts), dtype in itertools.product(_SHIFTS.items(), (np.float64, np.float32)):
        planes, kind = len(shifts.view(float)), f"{field}, {np.dtype(dtype).name}"
        for name, operator in ("product", lattice), ("sparse product", explicit):
            plain = explicit.matvec_by_rows if operator is explicit else operator.matvec
            for prefix, matvec in ("", plain), ("compensated ", operator.compensated_matvec):
                out, x = random(operator, planes, dtype), random(operator, planes)
                rhs = random(operator, planes if prefix else 1)
                run = partial(matvec, out, x, shifts, 0.7, rhs)
                yield case(f"{prefix}{name}, {kind}", run, out, x, rhs)
        for name, options in cycles.items():
            cycle = options.preconditioner(planes, dtype)
            cycle.set_shifts(shifts)
            backend.copy(cycle.residual, random(lattice, planes))
            yield case(f"{name}, {kind}", cycle, cycle.correction, cycle.residual)
    for dtype in (np.float64, np.float32):
        kind, vectors, weights = np.dtype(dtype).name, random(lattice, 7, dtype), rng.random((5, 7))
        for result in (np.float64, np.float32):
            out = random(lattice, 5, result)
            run = partial(backend.lincomb, out, weights, vectors, 0.5)
            yield case(f"lincomb, {kind} to {np.dtype(result).name}", run, out, out, vectors)
        for prefix, maximum in ("", False), ("maximum ", True):
            out = backend.zeros((5, 3))
            run = partial(backend.measure, out, weights, vectors, maximum)
            yield case(f"{prefix}measure, {kind}", run, out, vectors)
        slots = lattice.slots[::7]
        index, values = backend.array(slots), backend.zeros((7 * len(slots),), dtype)
        yield case(f"gather, {kind}", partial(backend.gather, values, vectors, index), values)
        out = random(lattice, 7, dtype)
        yield case(f"scatter, {kind}", partial(backend.scatter, out, index, values), out)
        out = backend.zeros((7,))
        yield case(f"dots, {kind}", partial(backend.dots, out, vectors, vectors[:1]), out, vectors)
    for name, operator, matvec in (
        ("recurrence", lattice, lattice.matvec),
        ("sparse recurrence", explicit, explicit.matvec_by_rows),
    ):
        out = random(operator, 3)
        run = partial(backend.recurrence, matvec, out[:2], out[2:], rng.random((1, 2)), 0.7, 0.5)
        yield case(name, run, out, out, out)
    vectors, out = random(lattice, 3), random(lattice, 3)
    for name, factors in ("multiply", random(lattice, 3)), ("multiply by one plane", vectors[:1]):
        yield case(name, partial(backend.multiply, out, vectors, factors), out, vectors, factors)
    yield case("clip", partial(backend.clip, vectors, 0.2, 0.7), vectors, vectors)
    rows, columns = lattice.layout.pitch * np.arange(lattice.layout.lines), np.arange(GRANULE)
    grids = out[:1], (rows[::-1].copy(), columns), vectors[:1], (rows, columns + 3)
    yield case("regrid", partial(backend.regrid, *grids), out[:1])
    vector, out = random(lattice, 1), backend.zeros((sum(chain.shape),))
    marginals = partial(lattice.layout.marginals, vector, backend)
    yield case("marginals", lambda: backend.upload(out, np.concatenate(marginals())), out, vector)


def compare(backend: Backend, chain: Chain, repeats: int = 0) -> Iterator[Report]:
    """Compare each kernel with the CPU's on `chain`, and time it over `repeats` further runs."""
    cpu = CpuBackend()
    cpu.factor_budget = backend.factor_budget  # So that both run the same cycle.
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
    """Raise `DeviceError` unless a product and a cycle give what the CPU's do."""
    for report in itertools.islice(compare(backend, sample_chain(*_QUICK_SHAPE)), _QUICK_CASES):
        if not report.agrees:
            raise DeviceError(
                f"the kernel {report.name!r} on {backend.name} differs from the CPU's by "
                f"{report.difference:.1e}; run 'transient-gpu check', and update the driver"
            )
