"""Whole solves on the CUDA back end, and what they ask of the device."""

from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from helpers.networks import stiff
from helpers.reference import Network, exact, l1_errors
from scipy.linalg import expm

import transient_gpu as tg
from benchmarks import replay
from benchmarks.workloads import tandem
from transient_gpu.backends.cpu import CpuBackend
from transient_gpu.backends.cuda import CudaBackend
from transient_gpu.backends.cuda.cycles import LatticeCycle
from transient_gpu.driver import devices
from transient_gpu.linalg import refinement
from transient_gpu.linalg.refinement import Refinement
from transient_gpu.methods.krylov import arnoldi, sketch
from transient_gpu.methods.krylov.arnoldi import Arnoldi
from transient_gpu.methods.uniformization.chebyshev import Chebyshev
from transient_gpu.operators.factory import load_operator

NETWORKS = {
    "overflow": Network([tg.Queue(r, 8, capacity=n, servers=5) for r, n in [(42, 22), (36, 17)]]),
    "batch": Network([tg.Queue(9, 20, capacity=200, batch_sizes=[0.5, 0.25, 0, 0.25])]),
    "tandem": Network([tg.Queue(a, 9, capacity=18) for a in (9, 0)], routing=np.eye(2, k=1)),
    "three queues": Network([tg.Queue(9, 5, capacity=n, servers=2) for n in (6, 5, 7)]),
}


def holds_tol(network, chain=None, tol=1e-8, **options):
    times, reward = [0.4, 1], np.arange(network.chain().size) % 3
    chain = network.chain() if chain is None else chain
    solution = tg.solve(chain, times, tol=tol, device="cuda", rewards={"r": reward}, **options)
    truth = exact(network.generator(), times)
    assert solution.stats.device == "cuda:0"
    np.testing.assert_allclose(solution.expected["r"], truth @ reward, atol=2 * tol)
    return (l1_errors(solution, truth) <= tol).all()


@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.parametrize("method", ["gbdf", "krylov", "uniformization"])
def test_networks_meet_tol(cuda, name, method):
    assert holds_tol(NETWORKS[name], method=method)


@pytest.mark.parametrize(
    "method",
    ["auto", "rk4", tg.GBDF(2), tg.Krylov(tg.GMRES("circulant")), tg.Krylov(tg.GaussSeidel())],
    ids=str,
)
def test_other_methods_meet_tol(cuda, method):
    assert holds_tol(NETWORKS["tandem"], method=method, tol=1e-3, accumulate=True)


@pytest.mark.parametrize(
    "method",
    ["uniformization", "krylov", tg.Krylov(tg.PyAMG()), tg.Krylov(tg.Aggregation())],
    ids=str,
)
def test_explicit_chains_meet_tol(cuda, method):
    network = NETWORKS["batch"]
    assert holds_tol(network, network.generator(), tol=1e-4, method=method)


@pytest.mark.parametrize("explicit", [False, True])
def test_chebyshev_meets_tol(cuda, explicit):
    network = NETWORKS["overflow"]
    assert holds_tol(network, network.generator() if explicit else None, method=Chebyshev())


def test_measures_without_the_probabilities(cuda):
    network, reward = NETWORKS["three queues"], np.arange(7 * 6 * 8)
    options = {"rewards": {"r": reward}, "keep_probabilities": False, "device": "cuda"}
    solution, truth = tg.solve(network.chain(), 1, **options), exact(network.generator(), 1)
    marginal = truth.reshape(7, 6, 8).sum(axis=(0, 2))
    np.testing.assert_allclose(solution.marginal(1)[0], marginal, atol=1e-8)
    np.testing.assert_allclose(solution.expected["r"], truth @ reward, atol=1e-6)


def spy(monkeypatch, machine, owner, method):
    """Collects what the device is asked during each call of a method."""
    calls, original = [], getattr(owner, method)

    def wrapper(*args, **kwargs):
        before = len(machine.log)
        result = original(*args, **kwargs)
        calls.append((machine.log[before:], result))
        return result

    monkeypatch.setattr(owner, method, wrapper)
    return calls


def test_launches_transfers_and_allocations(machine, monkeypatch):
    cycles = spy(monkeypatch, machine, LatticeCycle, "__call__")
    solves = spy(monkeypatch, machine, Refinement, "_iterate")
    chain = stiff(127)
    tg.solve(chain, 5, method="gbdf", tol=1e-5, device="cuda:1")
    # All shifts go together, in single precision, and the graph is captured once.
    assert [kind for log, _ in cycles for kind, _ in log] == ["capture"] + ["graph"] * len(cycles)
    assert {name for name in machine.kernels if "stage" in name} == {
        "small_stages<float, true>",
        "large_stage<float, true, false>",
        "large_stage<float, true, true>",
    }
    for log, info in solves[1:]:  # The first also loads the operator.
        kinds = Counter(kind for kind, _ in log)
        assert kinds["allocate"] == kinds["upload"] == 0
        assert kinds["download"] == kinds["graph"] == info.iterations
        assert max(size for kind, size in log if kind == "download") < 1024
        assert kinds["launch"] <= 3 * info.iterations
    assert len(solves) > 1
    downloads = [size for kind, size in machine.log if kind == "download" and size > chain.size]
    assert len(downloads) == 1


def test_krylov_reads_back_twice_for_each_solve(machine, monkeypatch):
    steps = spy(monkeypatch, machine, Arnoldi, "extend")
    solution = tg.solve(stiff(63), 5, method="krylov", tol=1e-6, device="cuda")
    counts = [Counter(kind for kind, _ in log) for log, _ in steps]
    assert len(counts) > 10 and np.median([kinds["download"] for kinds in counts]) == 2
    assert sum(kinds["download"] for kinds in counts) < 2.4 * len(counts)
    assert sum(kinds["graph"] for kinds in counts) > 2.5 * len(counts)
    assert l1_errors(solution, tg.solve(stiff(63), 5, device="cpu").probabilities.ravel()) < 1e-6


def test_a_run_of_steps_stops_where_single_steps_would(machine, monkeypatch):
    def solved(ahead):
        monkeypatch.setattr(refinement, "waits_on_launches", lambda *_: ahead)
        with monkeypatch.context() as patch:
            solves = spy(patch, machine, Refinement, "_iterate")
            found = tg.solve(stiff(31), 5, method="krylov", tol=1e-5, device="cuda")
        return [info.iterations for _, info in solves], found.probabilities

    (counts, found), (single, expected) = solved(True), solved(False)
    assert counts == single and machine.kernels["judge"] >= sum(counts)
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_krylov_leaves_room_for_cycles_in_double_precision(machine):
    """By then the basis has taken what it may, and the shift is too small for single precision."""
    network = Network([tg.Queue(r, 8, capacity=158, servers=5) for r in (30, 36)])
    chain = network.chain()
    (cuda := devices.open_gpu(0)).measured(cuda.zeros((1, 8)))  # The reductions' workspace stays.
    machine.memory = machine.used[0] + 60 * 8 * chain.size
    machine.kernels.clear()
    solution = tg.solve(chain, 1e6, method=tg.Krylov(tg.Multigrid()), tol=1e-4, device="cuda")
    assert machine.kernels["small_stages<double, false>"]
    assert l1_errors(solution, tg.solve(chain, np.inf, device="cpu").probabilities.ravel()) < 1e-4


@pytest.mark.parametrize("method", [tg.Krylov, tg.GBDF])
def test_room_is_left_for_the_matrices_of_an_explicit_chain(machine, monkeypatch, method):
    """They go up at the first solve, when the method has taken its vectors already."""
    monkeypatch.setattr("transient_gpu.operators.operator._NEGLIGIBLE_BYTES", 0)
    generator = stiff(8).to_scipy()
    (cuda := devices.open_gpu(0)).measured(cuda.zeros((1, 8)))
    machine.memory = machine.used[0] + 100 * 8 * 64
    method = method(solver=tg.Aggregation())
    solution = tg.solve(generator, 1e-3, method=method, tol=1e-3, device="cuda")
    assert l1_errors(solution, expm(1e-3 * generator.toarray())[0]) < 1e-3


def test_a_basis_that_is_rounded_and_sampled_and_then_gives_the_sample_up(machine, monkeypatch):
    for name in ("_WORTH_ROUNDING", "WORTH_SAMPLING", "_MISJUDGED"):
        monkeypatch.setattr(arnoldi, name, 0)
    monkeypatch.setattr(sketch, "_GRANULES", 16)
    inversions = spy(monkeypatch, machine, Arnoldi, "_invert_gram")
    chain = stiff(15)
    start = np.full(chain.shape, 1 / chain.size)
    solution = tg.solve(chain, 0.1, start, method="krylov", tol=1e-5, device="cuda")
    assert inversions and machine.kernels["dots<float>"]
    assert l1_errors(solution, expm(0.1 * chain.to_scipy().toarray()).mean(axis=0)) < 1e-5


@pytest.mark.parametrize("chain", [stiff(127), tandem(24)], ids=["planar", "solid"])
def test_brief_levels_save_more_stages_than_they_add_cycles(monkeypatch, chain):
    """The CPU's kernels run a GPU's cycle here, since they are faster than the emulator."""
    load, costs, found = CpuBackend.cycle, [], []

    def counting(self, program, arena):
        costs.append(sum(map(len, program.passes)))
        return load(self, program, arena)

    monkeypatch.setattr(CpuBackend, "cycle", counting)
    monkeypatch.setattr(CpuBackend, "factor_budget", 0)
    for values in 0, CudaBackend.launch_values:
        monkeypatch.setattr(CpuBackend, "launch_values", values)
        with monkeypatch.context() as patch:
            solves = spy(patch, SimpleNamespace(log=[]), Refinement, "_iterate")
            found.append(tg.solve(chain, 50, method="krylov", device="cpu").probabilities)
        costs[-1] *= sum(info.iterations for _, info in solves)
    assert costs[-1] < 0.8 * costs[0] and abs(found[0] - found[1]).sum() < 1e-8


def test_the_replay_counts_what_the_emulator_does(machine):
    def solve():
        return tg.solve(stiff(31), 5, method="krylov", tol=1e-4, device="cuda:0")

    with replay.as_gpu(recorder := replay.Recorder()):
        recorded = solve()
    with replay.as_gpu(replayer := replay.Replayer(recorder.answers)):
        assert (solve().probabilities == recorded.probabilities).all()
    devices.open_gpu(0)
    machine.log.clear()
    solve()
    kinds, counts = Counter(kind for kind, _ in machine.log), replayer.counts
    assert counts["launches"] == kinds["launch"] + kinds["graph"] > 50
    assert (counts["read_backs"], counts["uploads"]) == (kinds["download"], kinds["upload"])
    assert counts["downloaded"] == sum(size for kind, size in machine.log if kind == "download")


def test_shifts_are_batched_to_fit_the_device(machine, monkeypatch):
    machine.memory = 8_000_000
    solves, chain = spy(monkeypatch, machine, Refinement, "_iterate"), stiff(95)
    solution = tg.solve(chain, 2, method="gbdf", tol=1e-3, device="cuda")
    assert len(solves) > solution.stats.linear_solves / 5
    assert l1_errors(solution, tg.solve(chain, 2, device="cpu").probabilities.ravel()) < 1e-3
    with pytest.raises(MemoryError, match="cuda:0 needs about"):
        tg.solve(stiff(500), 2, method="gbdf", device="cuda")


def test_an_explicit_chain_by_diagonals(cuda):
    generator = stiff(70).to_scipy()
    found, expected = (tg.solve(generator, 0.02, 4899, device=device) for device in ("cuda", "cpu"))
    assert l1_errors(found, expected.probabilities)[0] < 1e-12


def test_smooth_rates_that_are_all_but_zero(cuda):
    """The frozen rates of collocation are so small that its shifts would overflow."""
    queue = tg.Queue("1e-308 * exp(-t)", 0, capacity=3)
    solution = tg.solve(queue, 0.01, device="cuda")
    assert solution.stats.method == "radau"
    np.testing.assert_allclose(solution.probabilities[0], [1, 0, 0, 0], atol=1e-12)


@pytest.mark.parametrize("explicit", [False, True])
@pytest.mark.parametrize("clipped", [False, True])
def test_a_long_vector_is_put_in_order_on_the_device(machine, explicit, clipped):
    chain = tg.SparseChain(stiff(115).to_scipy()) if explicit else tandem(24)
    operator = load_operator(chain, cuda := devices.open_gpu(0))
    values = np.random.default_rng(0).normal(size=chain.shape)
    vector = cuda.array(operator.layout.pack(values)[None])
    for out in np.empty(chain.shape), np.empty((*chain.shape, 2))[..., 0]:
        operator.write(vector, out, clipped)
        np.testing.assert_array_equal(out, values.clip(0) if clipped else values)
    assert machine.kernels["regrid"] and bool(machine.kernels["clip"]) == clipped
