"""The promise on chains of every kind, and the choice of method."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers.accuracy import holds
from helpers.memory import peak_bytes
from helpers.random_chains import random_problem
from helpers.reference import Network, exact, l1_errors, precise
from numpy.testing import assert_allclose
from scipy import special, stats

import transient_gpu as tg
from transient_gpu.methods import auto
from transient_gpu.methods.krylov import arnoldi
from transient_gpu.methods.krylov.projection import Projection
from transient_gpu.operators.operator import Operator

PAIR = Network([tg.Queue(5, 1, capacity=20, servers=5), tg.Queue(4, 1, capacity=17, servers=5)])


@pytest.mark.parametrize("seed", range(14))
def test_tiny_chains_against_50_digits(seed):
    chain, generator, times, start = random_problem(seed, 9)
    truth = precise(generator, times, start)
    assert holds(tg.solve(chain, times, start), truth)
    assert_allclose(exact(generator, times, start), truth, atol=1e-14)


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("seed", range(28))
def test_auto_never_refuses(seed, dense, monkeypatch):
    if not dense:  # As if the chain were too large for dense matrices.
        monkeypatch.setattr(auto, "_NEVER_DENSE", 0)
    chain, generator, times, start = random_problem(seed, 300)
    assert holds(tg.solve(chain, times, start), exact(generator, times, start))


@pytest.mark.parametrize("method", ["krylov", "gbdf", "uniformization"])
def test_a_named_method_meets_tol_or_raises(method):
    answered = 0
    for seed in range(100, 121):
        chain, generator, times, start = random_problem(seed, 150)
        tol = [1e-8, 1e-4][seed % 2]
        times /= (
            max(times.max() * abs(generator).max() / 1e4, 1) if method == "uniformization" else 1
        )
        try:
            solution = tg.solve(chain, times, start, method=method, tol=tol)
        except tg.ConvergenceError:
            continue
        answered += 1
        assert holds(solution, exact(generator, times, start), tol), seed
    assert answered >= 19


def test_uniformization_reaches_1e_14_with_a_bound():
    queue = Network([tg.Queue(3, 2, capacity=12)])
    solution = tg.solve(queue.chain(), [0.01, 4], method="uniformization", tol=1e-14)
    truth = precise(queue.generator(), [0.01, 4])
    assert l1_errors(solution, truth).max() <= 1e-14 and solution.error_is_bound
    assert not tg.solve(queue.chain(), 4, method="krylov").error_is_bound
    with pytest.raises(tg.ConvergenceError, match="smallest usable"):
        tg.solve(queue.chain(), 1e9, method="uniformization")


@pytest.mark.parametrize("method", ["uniformization", "auto"])
def test_a_chain_too_big_to_store(method):
    """Infinite servers in tandem, started empty, hold independent Poisson numbers."""
    queues = [tg.Queue(rate, 1, capacity=10**9, servers=10**9) for rate in (30, 0)]
    chain, times = tg.jackson_network(queues, np.eye(2, k=1)), np.array([0.5, 2])
    solution = tg.solve(chain, times, method=method, keep_probabilities=False)
    assert_allclose(solution.mean(0), 30 * (1 - np.exp(-times)), atol=1e-6)
    assert_allclose(solution.mean(1), 30 * (1 - (1 + times) * np.exp(-times)), atol=1e-6)


def test_the_box_travels_with_the_mass():
    """Far from both walls, a queue's length is a difference of Poisson counts."""
    chain = tg.overflow_network([tg.Queue(9, 1, capacity=10**6), tg.Queue(1, 2, capacity=10**6)])
    solution = tg.solve(
        chain, [5, 900], (5000, 0), method="uniformization", keep_probabilities=False
    )
    for time, found, bound in zip(
        solution.times, solution.marginal(0), solution.error, strict=True
    ):
        truth = stats.skellam.pmf(np.arange(20_000) - 5000, 9 * time, time)
        assert abs(found[:20_000] - truth).sum() <= bound + 1e-11


@pytest.mark.parametrize(("time", "fills"), [(10, False), (25, False), (100, True)])
def test_overflow_widens_the_box_only_if_it_can_happen(time, fills):
    chain = tg.overflow_network([tg.Queue(9, 8, capacity=220), tg.Queue(1, 8, capacity=70)])
    solution = tg.solve(chain, time, method="uniformization", tol=1e-4)
    truth = sp.linalg.expm_multiply(time * chain.to_scipy().T, np.eye(1, chain.size)[0])
    assert abs(solution.probabilities.ravel() - truth).sum() <= solution.error[0]
    assert solution.marginal(1)[0, -1] > 0 if fills else not solution.marginal(1)[0, 40:].any()


@pytest.mark.parametrize("method", ["uniformization", "krylov", "gbdf"])
def test_a_thousand_times_cost_a_few_vectors(method):
    chain, times = (
        tg.overflow_network([tg.Queue(40, 8, capacity=149, servers=5)] * 2),
        np.linspace(1, 30, 1000),
    )
    few = tg.solve(chain, times[::333], method=method, tol=1e-6)
    found = []
    peak = peak_bytes(
        lambda: found.append(
            tg.solve(chain, times, method=method, tol=1e-6, keep_probabilities=False)
        )
    )
    assert peak < 8 * chain.size * 250
    assert abs(found[0].marginal(1)[::333] - few.marginal(1)).sum(axis=1).max() < 2e-6


def test_krylov_restarts_under_a_memory_limit():
    solution = tg.solve(PAIR.chain(), [1, 40], method=tg.Krylov(max_vectors=12))
    assert holds(solution, exact(PAIR.generator(), [1, 40])) and solution.stats.linear_solves > 24


@pytest.mark.parametrize(("vectors", "tol"), [(12, 1e-6), (16, 1e-9)])
def test_a_short_basis_crosses_a_stiff_horizon(vectors, tol):
    """From one state, a span of 1e3 jumps takes as many vectors as the whole 2e7 do."""
    queue = tg.Queue(1e6, 1e6, capacity=20_000)
    method = tg.Krylov(tg.Direct(), max_vectors=vectors)
    solution = tg.solve(queue, 10, method=method, tol=tol)
    # A free walk has Bessel's functions for its distribution, and each wall reflects it.
    states = np.arange(queue.capacity + 1)
    walls = np.add.outer(2 * len(states) * np.arange(-1, 2), states)
    truth = special.ive(abs(walls), 2e7).sum(axis=0) + special.ive(abs(walls + 1), 2e7).sum(axis=0)
    assert holds(solution, truth[None], tol) and 5 * vectors < solution.stats.linear_solves < 800


def test_a_basis_takes_the_room_that_plain_cycles_leave(monkeypatch):
    chain = tg.overflow_network([tg.Queue(500, 100, capacity=199, servers=5)] * 2)
    ample = tg.solve(chain, 4, method="krylov", tol=1e-6)
    monkeypatch.setattr(Operator, "room", lambda self: ample.stats.linear_solves + 6)
    tight = tg.solve(chain, 4, method="krylov", tol=1e-6)
    assert tight.stats.linear_solves == ample.stats.linear_solves > 18


def test_auto_picks_by_cost():
    stiff = tg.overflow_network([tg.Queue(500, 100, capacity=99, servers=5)] * 2)
    picks = [tg.solve(stiff, time).stats.method for time in (0.01, 10, 1e4)]
    assert picks == ["uniformization", "chebyshev", "krylov"]
    assert tg.solve(stiff.to_scipy(), 1e5).stats.method == "uniformization+krylov"


@pytest.mark.parametrize("times", [[1, 10], np.geomspace(0.1, 1000, 9), np.linspace(2, 100, 50)])
def test_early_times_get_a_box_of_their_own(monkeypatch, times):
    """On the whole lattice these take 42, 87 and 64 solves. The first queue is a chain alone."""
    # The counts are those of bases with the widest range, which a large chain trades for memory.
    monkeypatch.setattr("transient_gpu.methods.krylov.shift_invert._LARGE", np.inf)
    queue = tg.Queue(2560, 512, capacity=1022, servers=5)
    solution = tg.solve(tg.overflow_network([queue] * 2), times, keep_probabilities=False)
    alone = tg.solve(queue, times, method="spectral")
    gaps = abs(solution.marginal(0) - alone.marginal(0)).sum(axis=1)
    assert (gaps <= solution.error + alone.error).all() and solution.error.max() <= 1e-8
    assert solution.stats.method == "chebyshev+krylov" and solution.stats.linear_solves <= 40


def test_krylov_extends_a_basis_that_misses_a_time_between_its_probes(monkeypatch):
    times, errors, spans = np.linspace(2, 30, 15), Projection.errors, [0.0]
    plain = tg.solve(PAIR.chain(), times, method="krylov").stats.linear_solves

    def with_a_straggler(self, span, mean):
        spans[0] = max(spans[0], span)
        late = 0.6 < span / spans[0] < 0.7 and len(self.hessenberg) <= plain
        return (2e-8, 0.0) if late else errors(self, span, mean)

    monkeypatch.setattr(Projection, "errors", with_a_straggler)
    solution = tg.solve(PAIR.chain(), times, method="krylov")
    assert holds(solution, exact(PAIR.generator(), times))
    assert plain < solution.stats.linear_solves <= plain + 3


def test_auto_goes_on_with_another_method(monkeypatch):
    march = tg.Krylov.march

    def stalling(self, scaled):
        yield next(march(self, scaled))
        raise tg.ConvergenceError("stalled")

    monkeypatch.setattr(tg.Krylov, "march", stalling)
    monkeypatch.setattr(auto, "_NEVER_DENSE", 0)
    solution = tg.solve(PAIR.chain(), [10, 1e6])
    assert solution.stats.method == "krylov+gbdf" and holds(
        solution, exact(PAIR.generator(), [10, 1e6])
    )


def test_twenty_components():
    """A common shock fails every component at once, so each is still a chain on its own."""
    fails, mends, shock = np.eye(2, k=1), np.eye(2, k=-1), np.array([[0, 1], [0, 1]])
    events = [
        tg.Event(r, {i: m}) for i in range(20) for r, m in [(0.01 * (i + 1), fails), (2, mends)]
    ]
    events.append(tg.Event(0.1, {3: shock, 17: shock}))
    solution = tg.solve(tg.KroneckerChain([2] * 20, events), 1, keep_probabilities=False)
    for axis, rate in [(0, 0.01), (3, 0.14), (17, 0.28), (19, 0.2)]:
        assert solution.mean(axis)[0] == pytest.approx(
            rate / (rate + 2) * -np.expm1(-rate - 2), abs=1e-8
        )


@pytest.mark.parametrize("method", ["auto", "krylov"])
def test_six_short_queues(method):
    network = Network([tg.Queue(2 * r, r, capacity=2, servers=2) for r in (1, 30, 2, 500, 9, 1)])
    assert holds(
        tg.solve(network.chain(), [0.1, 50], method=method), exact(network.generator(), [0.1, 50])
    )


@pytest.mark.parametrize(
    ("loads", "time", "may_sample"),
    [((1.02, 1.1), 10, False), ((1.02, 1.1), 10, True), ((1.5, 0.7), 3, True)],
)
def test_one_basis_crosses_a_large_drifting_lattice(loads, time, may_sample, monkeypatch):
    """The small matrix is both stiff and far from normal here. The first queue is a chain alone."""
    if not may_sample:
        monkeypatch.setattr(arnoldi, "WORTH_SAMPLING", np.inf)
    queues = [tg.Queue(1500 * load, 300, capacity=700, servers=5) for load in loads]
    solution = tg.solve(tg.overflow_network(queues), time, method="krylov")
    first = exact(Network(queues[:1]).generator(), time)
    assert abs(solution.marginal(0) - first).sum() <= solution.error[0] <= 1e-8
    assert solution.stats.linear_solves <= 50


@pytest.mark.parametrize("step", [4, 12, 20])
def test_a_misleading_sample_wastes_no_solve(step, monkeypatch):
    extend = arnoldi.Arnoldi.extend

    def misjudging(self, tol):
        monkeypatch.setattr(arnoldi, "_MISJUDGED", 0 if self.sketch and self.size == step else 8)
        return extend(self, tol)

    monkeypatch.setattr(arnoldi.Arnoldi, "extend", misjudging)
    queue = tg.Queue(1500, 300, capacity=700, servers=5)
    solution = tg.solve(tg.overflow_network([queue, queue]), 10, method="krylov")
    first = exact(Network([queue]).generator(), 10)
    assert abs(solution.marginal(0) - first).sum() <= solution.error[0] <= 1e-8
    assert solution.stats.linear_solves <= 27


def test_a_sample_that_misses_the_mass_is_given_up(monkeypatch):
    monkeypatch.setattr(arnoldi, "_WELL_SPREAD", 0)
    queue = tg.Queue(1500, 300, capacity=700, servers=5)
    solution = tg.solve(tg.overflow_network([queue, queue]), 0.1, method="krylov")
    first = exact(Network([queue]).generator(), 0.1)
    assert abs(solution.marginal(0) - first).sum() <= 1e-8
    assert solution.stats.linear_solves <= 60


def test_krylov_stops_soon_on_a_drifting_chain_that_is_not_stiff():
    """Rounding in the small exponential must not keep the error estimate from falling."""
    queues = [
        tg.Queue(2.0905, 0.03097, capacity=91, servers=45),
        tg.Queue(5.1259, 0.03417, capacity=120, servers=60),
    ]
    chain, times = tg.jackson_network(queues, [[0, 0.175], [0, 0]], "lose"), [47, 107, 143, 161]
    solution = tg.solve(chain, times, method="krylov")
    assert holds(
        solution,
        tg.solve(chain, times, method="uniformization", tol=1e-12).probabilities.reshape(4, -1),
    )
    assert solution.stats.linear_solves <= 80
