"""Each CUDA kernel against the CPU's, and the emulator against planted faults."""

import numpy as np
import pytest
import scipy.sparse as sp
from emulator.standin import KernelFault
from hypothesis import given, settings
from hypothesis import strategies as st

import transient_gpu as tg
from transient_gpu.backends.cuda import kernel_source
from transient_gpu.backends.cuda.products import balanced
from transient_gpu.backends.cuda.waves import _waves
from transient_gpu.backends.program import Program, Stage
from transient_gpu.backends.sweeps import Sweeps
from transient_gpu.driver import devices
from transient_gpu.driver.selftest import compare, sample_chain

CHAINS = {
    "597x43": lambda: sample_chain(597, 43),
    "2x3": lambda: sample_chain(2, 3),
    "one long queue": lambda: tg.free_network([tg.Queue(2, 1, capacity=9000, servers=3)]),
    "three in tandem": lambda: tg.jackson_network(
        [tg.Queue(int(n == 12), 1, capacity=n) for n in (12, 7, 18)], np.eye(3, k=1)
    ),
    "many short axes": lambda: tg.overflow_network([tg.Queue(1, 1, capacity=2)] * 6),
}


def wrong(backend, chain):
    return [report for report in compare(backend, chain) if not report.agrees]


@pytest.mark.parametrize("name", CHAINS)
def test_kernels_match_the_cpu(cuda, name):
    assert wrong(cuda, CHAINS[name]()) == []


def test_the_comparison_launches_every_instance(machine):
    list(compare(devices.open_gpu(1), sample_chain(131, 75)))
    assert set(machine.kernels) == set(kernel_source.INSTANCES)


@pytest.mark.parametrize(("rows", "columns"), [(1, 1000), (70, 13), (200, 1), (3, 440)])
def test_weights_too_many_for_one_launch(cuda, rows, columns):
    rng = np.random.default_rng(1)
    weights, values = rng.normal(size=(rows, columns)), rng.normal(size=(columns, 72))
    vectors, out, products = (
        cuda.zeros(values.shape),
        cuda.zeros((rows, 72)),
        cuda.zeros((columns,)),
    )
    cuda.upload(vectors, values)
    cuda.upload(out, np.ones((rows, 72)))
    cuda.lincomb(out, weights, vectors, 2)
    np.testing.assert_allclose(cuda.download(out), 2 + weights @ values, atol=1e-12)
    cuda.dots(products, vectors, vectors[:1])
    np.testing.assert_allclose(cuda.download(products), values @ values[0], atol=1e-12)
    if columns <= kernel_source.MOST_WEIGHTS:
        norms = cuda.measured(vectors, weights)[:, 1]
        np.testing.assert_allclose(norms, abs(weights @ values).sum(axis=1))


@pytest.mark.parametrize("density", [0.004, 0.05, 0.6])
def test_rectangular_sparse_product(cuda, density):
    matrix = sp.random_array((203, 312), density=density, rng=1, format="csr")
    values, x, out = np.linspace(0, 1, 312), cuda.zeros((1, 312)), cuda.zeros((1, 203))
    cuda.upload(x, values)
    cuda.sparse(matrix)(out, x, np.zeros(1))
    np.testing.assert_allclose(cuda.download(out)[0], matrix @ values, atol=1e-13)


@settings(max_examples=12)
@given(st.lists(st.integers(0, 3000), max_size=4), st.booleans(), st.integers(0, 99))
def test_rows_of_very_unequal_lengths(machine, long_rows, compensated, seed):
    cuda, rng = devices.open_gpu(0), np.random.default_rng(seed)
    matrix = sp.random_array((200, 3000), density=1e-3, rng=rng).tolil()
    for length in long_rows:
        matrix[rng.integers(200), rng.permutation(3000)[:length]] = rng.normal(size=length)
    values, out = rng.normal(size=(2, 3000)), cuda.zeros((2, 200))
    cuda.sparse(sp.csr_array(matrix), compensated)(out, cuda.array(values), np.zeros(2))
    np.testing.assert_allclose(cuda.download(out), values @ matrix.toarray().T, atol=1e-12)


def test_no_thread_gets_much_of_a_reset_states_row():
    size = 300_000
    matrix = sp.vstack([np.ones((1, size)), sp.eye_array(size - 1, size)], "csr")
    rows, segments = balanced(matrix, lanes=2)
    assert np.diff(rows.indptr).max() / 2 < 100 and np.diff(segments.indptr).max() / 32 < 100
    assert segments.nnz == size


@pytest.mark.parametrize("shifts", [np.array([0.3]), np.array([0.3 + 0.1j, 0.2j])])
@pytest.mark.parametrize("long_rows", [1, 6])
def test_sweeps_give_a_long_row_a_block(cuda, shifts, long_rows):
    """A sweep each way and a product, against triangular solves."""
    rng, size = np.random.default_rng(4), 600
    rates = sp.random_array((size, size), density=2e-3, rng=rng).toarray()
    long = rng.permutation(size)[:long_rows]
    rates[long] = rng.random((long_rows, size)) / size
    rates[np.ix_(long, long)] = 0  # They then may share a wave.
    np.fill_diagonal(rates, 0)
    matrix, exits = sp.csr_array(rates, dtype=np.float32), 2 + rng.random(size)
    steps = [[size, 0, size, size, 0, 0, back] for back in (0, 1)] + [
        [1200, -1, size, size, 0, -1, 0]
    ]
    indices = matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32)
    sweeps, planes = Sweeps(np.array(steps), *indices, matrix.data, exits), len(shifts.view(float))
    values = np.zeros((1, planes, 3 * size))
    values[0, :: planes // len(shifts), :size] = rhs = rng.random(size)
    cuda.sweeper(sweeps, arena := cuda.array(values))(shifts)
    assert _waves(sweeps)[0][-1, -1] == 1
    found = cuda.download(arena)[0, :, 2 * size :].T.copy().view(shifts.dtype).T
    lower, upper = np.tril(matrix.toarray()), np.triu(matrix.toarray())
    for shift, product in zip(shifts, found, strict=True):
        x = np.linalg.solve(np.diag(shift + exits) - lower, rhs)
        x = np.linalg.solve(np.diag(shift + exits) - upper, rhs + lower @ x)
        np.testing.assert_allclose(product, matrix @ x, atol=1e-13)


def test_a_long_row_keeps_its_rounding_errors(cuda):
    """The halves cancel but for the last entry, and lie in different segments."""
    half = np.random.default_rng(3).random(2000)
    values = np.concatenate([half, -half[::-1], [1e-20], np.zeros(7)])
    matrix = sp.vstack([np.ones((1, 4008)), sp.csr_array((3999, 4008))], "csr")
    out = cuda.zeros((1, 4000))
    cuda.sparse(matrix, compensated=True)(out, cuda.array(values[None]), np.zeros(1))
    assert cuda.download(out)[0, 0] == pytest.approx(1e-20, rel=1e-4, abs=0)


def test_vectors_of_weight_zero_are_not_read(cuda):
    values = np.array([np.full(8, np.nan), np.ones(8), np.full(8, np.inf)])
    vectors, out = cuda.array(values), cuda.array(values[:1])
    cuda.lincomb(out, np.array([[0, 2.0, 0]]), vectors)
    assert cuda.download(out).tolist() == [[2] * 8]
    assert cuda.measured(vectors, np.array([[0, 2.0, 0]])).tolist() == [[16, 16, 32]]


def test_reductions_give_the_same_bits_in_any_order(cuda):
    vectors = cuda.zeros((2, 40_000))
    cuda.upload(vectors, np.random.default_rng(2).normal(size=(2, 40_000)))
    assert len({cuda.measured(vectors).tobytes() for _ in range(4)}) == 1


def test_addresses_past_two_to_the_31(machine):
    machine.memory, far = 1 << 40, 2**32 + 64
    cuda, nothing = devices.open_gpu(0), np.zeros(1, int)
    for lines in (1, 300, 600):  # A small stage, a large one and a wide one.
        starts = 8 * np.arange(lines)
        ops = np.array([[0, far + 8 + start, 0, 8, 0, 1, 1] for start in starts])
        stage = Stage(range(lines), starts, 0)
        program = Program(
            ops, nothing + far, nothing, np.array([2.0]), np.ones(8), nothing, [[stage]]
        )
        arena = cuda.zeros((1, 1, far + 8 * lines + 8), np.float32)
        cuda.upload(arena.reshape(-1)[far : far + 8], np.arange(8))
        cycle = cuda.cycle(program, arena)
        cycle.set_shifts(np.ones(1), np.zeros((1, 1, 0, 1)))
        cycle()
        assert cuda.download(arena.reshape(-1)[-8:]).tolist() == list(range(0, 16, 2))


def planted(machine, old, new):
    assert kernel_source.code().count(old) == 1
    machine.edit = lambda code: code.replace(old, new)
    return devices.open_gpu(0)


@pytest.mark.parametrize(
    ("before", "name"),
    [
        ("Positions<1>(op, p, 1));", "V-cycle"),
        ("row + length] = im;", "V-cycle on aggregates"),
    ],
)
def test_emulator_catches_a_planted_race(machine, before, name):
    before += "\n        }\n"
    backend = planted(machine, before + "        __syncthreads();\n", before)
    assert {report.name.split(",")[0] for report in wrong(backend, sample_chain(31, 20))} == {name}


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("out[(first + k) * length + p] =", "out[(first + k) * length + p + 1] ="),
        ("warp_sums[BLOCK / WARP];", "warp_sums[BLOCK / WARP - 1];"),
    ],
)
def test_emulator_catches_a_planted_write_out_of_bounds(machine, old, new):
    with pytest.raises(tg.DeviceError, match="out of bounds") as caught:
        wrong(planted(machine, old, new), sample_chain(9, 20))
    assert isinstance(caught.value.__cause__, KernelFault)


def test_stand_in_refuses_what_cupy_would_get_wrong(machine):
    cuda = devices.open_gpu(0)
    kernel, out, matrix = cuda.gpu.kernels["add_rows"], cuda.zeros((4,)), cuda.zeros((4, 8))
    kernel((4,), (256,), (None, out, matrix, 8))
    for grid, block, arguments in [
        ((4,), (256,), (out, matrix)),
        ((4,), (256,), (out, matrix, 8.0)),
        ((4,), (256,), (out, matrix, np.int32(8))),
        ((4,), (256,), (out, np.zeros((4, 8)), 8)),
        ((4,), (256,), (out, cuda.zeros((4, 8), np.float32), 8)),
        ((4,), (256,), (out, matrix[:, :4], 4)),
        ((4,), (256,), (out, devices.open_gpu(1).zeros((4, 8)), 8)),
        ((0,), (256,), (out, matrix, 8)),
        ((1, 65536), (256,), (out, matrix, 8)),
        ((4,), (2048,), (out, matrix, 8)),
        (4, 256, (out, matrix, 8)),
    ]:
        with pytest.raises((TypeError, ValueError)):
            kernel(grid, block, (None, *arguments))
    for misuse in (np.asarray, np.sqrt, float, lambda array: array.set(np.zeros(4, np.float32))):
        with pytest.raises(TypeError):
            misuse(out)
