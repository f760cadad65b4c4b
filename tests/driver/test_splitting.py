"""Solves whose states are split over MPI ranks, against dense and sparse exponentials."""

import logging
import math
import os
import resource
import signal
import sys
import warnings
from functools import partial
from unittest.mock import patch

import numpy as np
import psutil
import pytest
import scipy
import scipy.sparse as sp
from emulator.standin import Machine
from helpers.lattices import lattice
from helpers.memory import peak_bytes
from helpers.networks import overflow
from helpers.on_ranks import by_first, launch, passes
from helpers.processes import ROOT
from helpers.reference import Network, exact, mean_values, random_network
from numpy.testing import assert_allclose

import transient_gpu as tg
from transient_gpu.chains.distributions import Distribution, Scattered
from transient_gpu.linalg.multigrid.v_cycle import LatticeCycle
from transient_gpu.methods.uniformization.chebyshev import Chebyshev
from transient_gpu.operators.slab_operator import SlabOperator

METHODS = "uniformization", "krylov", "gbdf"


def queue(arrivals, service, capacity, servers=1, **more):
    return tg.Queue(arrivals, service, capacity=capacity, servers=servers, **more)


LINE = np.eye(3, k=1)
NETWORKS = {
    "one axis": Network([queue(90, 100, 401)]),
    "two axes": Network([queue(50, 10, 30, 5), queue(40, 10, 21, 5)]),
    "three axes": Network([queue(8, 10, 10), queue(0, 9, 6), queue(0, 11, 7)], routing=LINE),
    "four axes": Network([queue(8, 10, 6), queue(3, 9, 2), queue(2, 11, 3), queue(2, 3, 4)]),
    "batches": Network(
        [queue(3, 10, 28, batch_sizes=[0.5, 0.3, 0.2]), queue(1, 9, 17, batch_sizes=[0.2] * 5)],
        routing=LINE[:2, :2] / 2,
    ),
    "long rows": Network([queue(300, 310, 200), queue(3, 9, 2)]),
    "fewer rows than ranks": Network([queue(8, 10, 2), queue(3, 9, 1)]),
}
PAIR = NETWORKS["two axes"]


def split(world, chain, times, **options):
    """Solve with the states split, and with an error if any method says that it has not."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        return tg.solve(chain, times, comm=world, **{"split": "states", **options})


def assert_near(solution, truth, tol=1e-8):
    errors = abs(solution.probabilities.reshape(truth.shape) - truth).sum(axis=1)
    assert errors.max() <= tol >= solution.error.max(), (errors, solution.stats)


def networks(world):
    for number, network in enumerate(NETWORKS.values()):
        chain, generator = network.chain(), by_first(world, network.generator)
        reward = np.cos(np.arange(chain.size))
        truth, mean = by_first(
            world,
            lambda: (exact(generator, [2, 0.5]), mean_values(generator, 2, reward)[0]),  # noqa: B023
        )
        # Seven ranks on two cores are slow, so there each chain gets only two of the methods.
        for method in METHODS if world.size < 7 else ("uniformization", METHODS[1 + number % 2]):
            options = {"method": method, "rewards": {"r": reward}, "accumulate": True}
            solution = split(world, chain, [2, 0.5], **options)
            assert_near(solution, truth)
            assert_allclose(solution.expected["r"], truth @ reward, atol=1e-8)
            assert solution.accumulated["r"][0] == pytest.approx(2 * mean, abs=2e-8)
        assert_near(split(world, sp.csr_array(generator), [2, 0.5]), truth)
    schedule(world)


def schedule(world):
    """The faster axis changes, and with it the way in which the lattice is laid out and cut."""
    periods = [PAIR, Network([queue(0, 0, 30), queue(0, 0, 21)])]
    periods.append(Network([queue(1, 1, 30), queue(900, 200, 21, 5)]))
    day = tg.Schedule([(start, network.chain()) for start, network in enumerate(periods)])
    truth = [np.random.default_rng(0).dirichlet(np.ones(day.size))]
    for network in periods:
        truth.append(by_first(world, lambda: exact(network.generator(), 1, truth[-1])[0]))  # noqa: B023
    for method in ("auto", "krylov"):
        options = {"initial": truth[0], "method": method, "keep_probabilities": False}
        solution = split(world, day, [0, 1, 2, 3], **options)
        for axis in (0, 1):
            marginal = np.reshape(truth, (4, *day.shape)).sum(axis=2 - axis)
            assert abs(solution.marginal(axis) - marginal).sum(axis=1).max() <= 1e-8


@pytest.mark.parametrize("ranks", [2, 3, 4, 7])
def test_awkward_lattices_explicit_chains_and_schedules(mpiexec, ranks):
    passes(mpiexec, ranks, networks)


def random_networks(world, seeds):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        network = random_network(rng, 600)
        generator = by_first(world, network.generator)
        time, start = (
            10 ** rng.uniform(0, 6) / abs(generator).max(),
            int(rng.integers(len(generator))),
        )
        truth = by_first(world, lambda: exact(generator, time, start))  # noqa: B023
        assert_near(tg.solve(network.chain(), time, start, comm=world, split="states"), truth)


def other_questions(world):
    chain, generator = PAIR.chain(), by_first(world, PAIR.generator)
    truth = by_first(world, lambda: exact(generator, [0.3, 1e6]))
    solvers = tg.GMRES(), tg.GaussSeidel(), tg.Multigrid()
    for method in (Chebyshev(), "rk4", *map(tg.Krylov, solvers)):
        assert_near(split(world, chain, 0.3, method=method), truth[:1])
    assert_near(split(world, chain, [0.3, math.inf]), truth)
    settled = split(world, chain, 1e15, method="krylov", rewards="queue0", accumulate=True)
    assert_near(settled, truth[1:])
    assert "limit" in settled.stats.method
    assert settled.accumulated["queue0"] / 1e15 == pytest.approx(settled.mean(0))

    stopped = generator * (np.arange(chain.size) % 22 < 21)[:, None]
    passage = tg.first_passage(chain, 3, "queue1:full", comm=world, split="states")
    assert passage.probability == pytest.approx(exact(stopped, 3)[0, 21::22].sum(), abs=1e-8)

    endless = split(world, tg.Queue(900, 1, servers=math.inf, capacity=math.inf), 1)
    (found,) = endless.marginal(0)
    truth = scipy.stats.poisson.pmf(range(len(found)), -900 * math.expm1(-1))
    assert abs(found - truth).sum() <= 1e-8

    resets = tg.Event(0.3, {0: np.eye(40)[[0] * 40], 1: np.eye(9)[[0] * 9]})
    walk = lattice([40, 9], (9, {0: 1}), (2, {0: -1, 1: 1}), (3, {1: -1}))
    walk = tg.KroneckerChain(walk.shape, [*walk.events, resets])
    for method in METHODS:
        assert_near(split(world, walk, 4, method=method), exact(walk.to_scipy().toarray(), 4))

    # The axes are independent at first, and then not.
    free = Network(PAIR.queues, routes={})
    truth = by_first(world, lambda: exact(generator, 1, exact(free.generator(), 1)[0]))
    assert_near(split(world, tg.Schedule([(0, free.chain()), (1, chain)]), 2), truth)
    random_networks(world, range(8))
    listed_states(world)


def listed_states(world):
    """Marginals by variable need no whole vector, even if a rank has no state."""
    for stations, population in (3, 7), (2, 1):
        ring = np.roll(np.eye(stations), 1, axis=1)
        chain = tg.closed_network(range(1, stations + 1), ring, population)
        truth = exact(chain.to_scipy().toarray(), 1, chain.start(None))[0]
        with patch.object(Distribution, "on_host", None):
            (found,) = split(world, chain, 1, keep_probabilities=False).marginal(1)
        assert abs(found - np.bincount(chain.states[:, 1], truth)).sum() <= 1e-8


def test_limits_first_passage_unbounded_variables_and_random_networks(mpiexec):
    passes(mpiexec, 3, other_questions)


def boxes_and_cycles(world):
    chain, loaded = overflow(300, (1.02, 0.9)), []
    load = SlabOperator.__init__
    patch.object(
        SlabOperator, "__init__", lambda s, *a: load(s, *a) or loaded.append(s.own)
    ).start()
    for method in ("krylov", "gbdf"):
        alone = by_first(world, lambda: tg.solve(chain, 20, method=method))  # noqa: B023
        solution = split(world, chain, 20, method=method)
        assert_near(solution, alone.probabilities.reshape(1, -1), 2e-8)
        assert abs(solution.stats.iterations - alone.stats.iterations) <= 1
        assert abs(solution.stats.linear_solves - alone.stats.linear_solves) <= 1

    # The mass travels through a corner of the lattice, and every rank has a part of each box.
    loaded.clear()
    tandem = tg.jackson_network([queue(3000, 1000, 10**5), queue(0, 1100, 10**5)], LINE[:2, :2])
    options = {"method": "uniformization", "keep_probabilities": False}
    assert split(world, tandem, 2, **options).mean(0) == pytest.approx(4000.5, abs=1e-3)
    assert len(loaded) > 2 and all(0 < math.prod(map(len, own)) < 10**6 for own in loaded)


def test_multigrid_takes_as_many_cycles_and_slabs_follow_the_box(mpiexec):
    passes(mpiexec, 3, boxes_and_cycles)


def grids(world):
    chain, truth = PAIR.chain(), by_first(world, lambda: exact(PAIR.generator(), [1, 50]))
    for way in ("2x2", "1x4", "shifts"):
        solution = split(world, chain, [1, 50], method="gbdf", split=way)
        assert_near(solution, truth)
    assert_near(split(world, chain, [1, 50], method=tg.GBDF(solver=tg.GMRES()), split="2x2"), truth)
    failures(world, "2x2")


def test_states_and_shifts_on_a_grid(mpiexec):
    passes(mpiexec, 4, grids)


def over_tcp(world):
    before = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
    truth = by_first(world, lambda: exact(PAIR.generator(), 2))
    for method in METHODS:
        assert_near(split(world, PAIR.chain(), 2, method=method), truth)
    process = psutil.Process()
    connections = getattr(process, "net_connections", None) or process.connections  # Before 6.0.
    peers = {c.raddr.ip for c in connections("tcp") if c.raddr}
    assert peers == {"127.0.0.1"}
    assert psutil.net_io_counters(pernic=True)["lo"].bytes_sent > before + 1e6


def test_over_tcp_on_the_loopback(mpiexec):
    tcp = {"MPIR_CVAR_CH4_NETMOD": "ofi", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": "lo"}
    passes(mpiexec, 2, over_tcp, MPIR_CVAR_NOLOCAL="1", **tcp)


def on_gpus(world, is_aware):
    machine = Machine()
    sys.modules["cupy"] = machine.module
    network = Network([queue(50, 10, 24, 5), queue(40, 10, 15, 5)])
    truth = exact(network.generator(), 0.2)
    for chain, method in (
        *((network.chain(), method) for method in METHODS),
        (network.generator(), "uniformization"),
    ):
        solution = split(world, chain, 0.2, tol=1e-6, method=method, device="cuda")
        assert_near(solution, truth, 1e-6)
        assert solution.stats.device == f"cuda:{world.rank}"
    kinds = {event[0] for event in machine.log}
    assert ("direct" in kinds, "pin" in kinds) == (is_aware, not is_aware)
    assert not machine.used[1 - world.rank]


@pytest.mark.parametrize("is_aware", [False, True])
def test_a_gpu_for_each_rank(mpiexec, machine, is_aware):
    tg.solve(PAIR.chain(), 0.01, device="cuda")  # So that the ranks find the emulator built.
    passes(mpiexec, 2, on_gpus, is_aware, TRANSIENT_GPU_CUDA_AWARE=str(int(is_aware)))


def failures(world, way="states"):
    """One rank fails while the others wait for its halos, or for a sum."""
    chain, call = PAIR.chain(), LatticeCycle.__call__
    for fault, kind in (ZeroDivisionError, RuntimeError), (MemoryError, MemoryError):
        for count in (1, 8):
            calls = iter(range(1, 10**6))

            def failing(cycle, calls=calls, count=count, fault=fault):
                if world.rank == 1 and next(calls) == count:
                    raise fault("planted")
                return call(cycle)

            with (
                patch.object(LatticeCycle, "__call__", failing),
                pytest.raises(fault if world.rank == 1 else kind, match="planted"),
            ):
                split(world, chain, 2, method="gbdf", split=way)
    assert_near(split(world, chain, 2, split=way), exact(PAIR.generator(), 2))


def refusals(world):
    failures(world)
    chain, waves = PAIR.chain(), tg.Queue("2 + sin(t)", 3, capacity=9)
    for asked, options, words in [
        (waves, {}, "cannot be split, since rates"),
        (chain, {"method": tg.Krylov(tg.Direct())}, "cannot be split, since the solver Direct"),
        (PAIR.generator(), {"method": "gbdf"}, "cannot be split.*explicit chain"),
        (PAIR.queues[0], {"method": "spectral"}, "cannot be split.*spectral"),
        (chain, {"method": "krylov", "split": "shifts"}, "only GBDF"),
        (chain, {"split": "2x2"}, "there are 3 rank"),
        (chain, {"split": "rows"}, "'states'"),
        (chain, {"rewards": {"r": f"queue0 + {world.rank}"}}, "different problems"),
        (chain, {"split": ["auto", "states"][world.rank > 0]}, "different problems"),
    ]:
        with pytest.raises(tg.ModelError, match=words):
            split(world, asked, 1, **options)
    # The steps of the second are cheap, but each would wait for a halo.
    for stiff in PAIR.generator() * 1e9, np.array([[-1e7, 1e7], [0, 0]]):
        with pytest.warns(UserWarning, match="cannot be split"):
            assert_near(tg.solve(stiff, 1, comm=world, split="states"), exact(stiff, 1))
    # "auto" leaves to the first rank what is small or cannot be split, and all get the answer.
    with patch.object(tg.Krylov, "integrate", None) if world.rank else warnings.catch_warnings():
        assert_near(tg.solve(chain, 1, method="krylov", comm=world), exact(PAIR.generator(), 1))
    assert tg.solve(waves, 1, comm=world).mean(0) == tg.solve(waves, 1).mean(0)


def test_failures_and_refusals_reach_every_rank(mpiexec):
    passes(mpiexec, 3, refusals)


def killed(world):
    if world.rank == 1:
        LatticeCycle.__call__ = lambda _: os.kill(os.getpid(), signal.SIGKILL)
    split(world, PAIR.chain(), 2, method="krylov")


def test_a_rank_that_is_killed_ends_the_job(mpiexec):
    done = launch(mpiexec, 2, killed)
    assert done.returncode and "Killed" in done.stdout + done.stderr


def test_questions_that_cannot_be_split_say_so(cli, monkeypatch):
    with pytest.raises(tg.ModelError, match="cannot be split"):
        tg.first_passage(PAIR.chain(), 1, "queue1:full", rtol=1e-3, split="states")
    model = ROOT / "examples/call_centre.toml"
    assert cli("solve", model, "--property", "P=? [ F<=1 true ]", "--split", "states")[0] == 2
    monkeypatch.setenv("PMI_SIZE", "2")
    asked = "backward", model, "--values", "sales", "--times", 0
    assert "backward cannot be split" in cli(*asked)[2]
    monkeypatch.setenv("TRANSIENT_GPU_MPI", "0")
    assert not cli(*asked)[2]


def test_split_on_one_process_is_a_warning():
    with pytest.warns(UserWarning, match="split has no effect"):
        tg.solve(PAIR.chain(), 1, split="states")


class Log(logging.Handler, list):
    __hash__ = logging.Handler.__hash__

    def emit(self, record):
        self.append(record.getMessage())


def chosen(world):
    logger, log = logging.getLogger("transient_gpu"), Log()
    logger.addHandler(log)
    logger.setLevel(logging.INFO)
    patch("transient_gpu.support.resources.cpu_count", lambda: 2).start()
    chain = overflow(1100, (1, 1))
    solution = tg.solve(chain, 1000, comm=world, keep_probabilities=False)
    assert solution.stats.method == "krylov" and any("in 2 parts" in line for line in log)
    truth = exact(Network([queue(320, 64, 1099, 5)]).generator(), 1000)
    assert abs(solution.marginal(0) - truth).sum() <= 1e-8
    log.clear()
    tg.solve(chain, 0.01, comm=world, keep_probabilities=False)  # Its mass stays in a small box.
    assert any("works alone" in line for line in log)


def test_auto_splits_the_states_where_that_pays(mpiexec):
    passes(mpiexec, 2, chosen, OMP_NUM_THREADS="1")


def frugal(world, folder):
    chain = overflow(1000, (1, 1))
    day = tg.Schedule([(0, chain), (1000, chain)])
    rewards = {"gap": "abs(queue0 - queue1)", "full": "queue1:full"}
    options = {"method": tg.Krylov(max_vectors=30), "rewards": rewards, "accumulate": True}
    options |= {"keep_probabilities": False, "tol": 1e-4}
    split(world, overflow(40, (1, 1)), 1, **options)  # Load the kernels.
    # Both runs save at every chance, so that neither's peak depends on the clock.
    options["checkpoint_seconds"] = 0
    whole = partial(tg.solve, day, [10, 2000], **options, checkpoint=f"{folder}/alone")
    alone = by_first(world, lambda: peak_bytes(whole))
    with patch.object(Scattered, "write", None):
        saving = {"checkpoint": f"{folder}/split"}
        each = peak_bytes(lambda: split(world, day, [10, 2000], **options, **saving))
    assert each < 0.4 * alone, each / alone


def test_no_rank_holds_a_whole_vector(mpiexec, tmp_path):
    passes(mpiexec, 3, frugal, tmp_path)


def capped(world):
    chain = tg.overflow_network([queue(5, 1, 2999, 20)] * 2)
    # This method does not truncate, so all 9 million states are solved for.
    options = {"method": Chebyshev(), "keep_probabilities": False}
    for comm in (None, world):  # Load the kernels, and start any threads.
        tg.solve(overflow(700, (1, 1)), 0.01, comm=comm, **options)
    room = psutil.Process().memory_info().vms + 300 * 2**20
    resource.setrlimit(resource.RLIMIT_AS, (room, room))
    with pytest.raises(MemoryError, match=r"split='states' under MPI, [2-5] nodes"):
        tg.solve(chain, 0.05, **options)
    solution = tg.solve(chain, 0.05, comm=world, **options)
    assert solution.mean(1) == pytest.approx(-5 * math.expm1(-0.05), abs=1e-6)


def test_a_chain_that_one_process_refuses_solves_on_four_under_the_same_cap(mpiexec):
    passes(mpiexec, 4, capped)
