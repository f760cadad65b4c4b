"""The choice of device, and its self-test."""

import sys
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from helpers.networks import stiff
from scipy.sparse.linalg import expm_multiply

import transient_gpu as tg
from transient_gpu.driver import devices


@pytest.fixture
def large_enough(monkeypatch):
    monkeypatch.setattr(devices, "WORTH_A_GPU", 1000)


def device_taken(side=40):
    return tg.solve(stiff(side), 0.02, method="rk4", tol=1e-3).stats.device


def test_auto_takes_a_gpu_only_for_large_problems(machine, large_enough):
    assert (device_taken(20), machine.log) == ("cpu", [])
    assert device_taken() == "cuda:0"


def filling(arrivals):
    """Return a model on 1,200 states, in which x counts the `arrivals`."""
    moves = [tg.Transition({"x": 1}, arrivals), tg.Transition({"x": -1, "y": 1}, "x > 38")]
    return tg.Model({"x": (0, 39), "y": (0, 29)}, moves)


#: On the first 10 values of x, whose mean is 4.5.
SPREAD = np.pad(np.full((10, 30), 1 / 300), [(0, 30), (0, 0)])
MANY_REWARDS = [f"x + y / {k}" for k in range(1, 21)]


@pytest.fixture
def barely_enough(machine, large_enough):
    """Leaves the GPU 35 vectors of `filling`, a few more than "auto" asks of it."""
    assert devices.trusted_gpu(0)
    machine.memory = machine.used[0] + 35 * 8 * SPREAD.size


@pytest.mark.usefixtures("barely_enough")
@pytest.mark.parametrize(
    "arrivals, rewards, method",
    [("2 * t", ["x + y"], "auto"), ("1", MANY_REWARDS, "uniformization")],
)
def test_auto_leaves_a_gpu_that_has_no_room_for_the_method(arrivals, rewards, method):
    start = 0.999999 * SPREAD + 0.000001 / SPREAD.size  # So that no box is smaller.
    problem = filling(arrivals), 1, start
    options = {"rewards": rewards, "accumulate": True, "method": method}
    found = tg.solve(*problem, **options)
    assert found.stats.device == "cpu"
    assert found.expected[rewards[0]][0] == pytest.approx(4.5 + 1 + 14.5, abs=1e-4)
    with pytest.raises(MemoryError, match="needs about"):
        tg.solve(*problem, **options, device="cuda")


@pytest.mark.usefixtures("barely_enough")
def test_rewards_at_instants_take_one_vector_each():
    found = tg.solve(filling("1"), 1, SPREAD, rewards=MANY_REWARDS, keep_probabilities=False)
    assert found.stats.device == "cuda:0"
    means = [found.expected[reward][0] for reward in MANY_REWARDS]
    np.testing.assert_allclose(means, 5.5 + 14.5 / np.arange(1, 21), atol=1e-6)


def test_auto_is_quiet_without_a_gpu(machine, large_enough, monkeypatch):
    machine.devices = 0
    with warnings.catch_warnings(action="error"):
        assert device_taken() == "cpu"
    with pytest.raises(tg.DeviceError, match="no GPU is visible"):
        tg.solve(stiff(4), 1, device="cuda")
    devices.trusted_gpu.cache_clear()
    monkeypatch.setitem(sys.modules, "cupy", None)
    with warnings.catch_warnings(action="error"):
        assert device_taken() == "cpu"
    with pytest.raises(tg.DeviceError, match=r"CuPy is not installed.*cuda12"):
        tg.solve(stiff(4), 1, device="cuda")


@pytest.mark.parametrize("fault", ["re[k] -= rate *", "not C++"])
def test_a_broken_gpu_warns_once(machine, large_enough, cli, fault):
    machine.edit = lambda code: code.replace("re[k] += rate *", fault)
    with pytest.warns(UserWarning, match="using the CPU") as caught:
        assert device_taken() == device_taken() == "cpu"
    assert len(caught) == 1
    assert cli("check", "--side", 12)[0] == 5


def test_bad_devices_are_named(machine):
    with pytest.raises(tg.DeviceError, match=r"'cuda:7'.*2 GPU"):
        tg.solve(stiff(4), 1, device="cuda:7")
    with pytest.raises(tg.ModelError, match="'gpu'"):
        tg.solve(stiff(4), 1, device="gpu")


def test_local_ranks_take_the_gpus_in_turn(machine):
    names = [devices.backend_chooser("cuda", None, rank)(1).name for rank in range(3)]
    assert names == ["cuda:0", "cuda:1", "cuda:0"]


def test_check_reports_each_kernel(cuda, cli):
    code, out, _ = cli("check", "--side", 12)
    assert (code, "WRONG" in out) == (0, False)
    assert all(word in out for word in ("numba", "threads", "cuda:0", "V-cycle", "GB/s"))


@pytest.mark.parametrize("method", ["uniformization", "krylov"])
def test_a_gpu_must_have_room_for_an_explicit_matrix(machine, large_enough, method):
    rates = sp.random_array((1200, 1200), density=0.05, rng=0).toarray()
    generator = rates - np.diag(rates.sum(axis=1))
    assert devices.trusted_gpu(0)
    machine.memory = machine.used[0] + 45 * 8 * 1200
    solution = tg.solve(sp.csr_array(generator), 0.1, method=method, tol=1e-4)
    assert solution.stats.device == "cpu"
    assert (
        abs(solution.probabilities[0] - expm_multiply(0.1 * generator.T, np.eye(1200)[0])).sum()
        < 1e-4
    )
    with pytest.raises(MemoryError, match="on cuda:0 needs about"):
        tg.solve(sp.csr_array(generator), 0.1, method=method, device="cuda")
