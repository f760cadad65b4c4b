"""Gradients on chains that are large enough for the expansions, the boxes and the checkpoints.

The reference carries p and its derivative together, by SciPy's `expm_multiply`.
"""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers.memory import peak_bytes
from scipy.sparse.linalg import expm_multiply

import transient_gpu as tg
from transient_gpu.analysis.gradients import adjoint, checkpoints, crossing, gradient
from transient_gpu.chains.schedule import periods_of

NAMES = ["a.arrival_rate", "b.service_rate", "a.abandonment_rate"]


def network(load=1.0, capacity=17):
    queues = [tg.Queue(load * 6, 2, capacity=capacity, servers=3, name=name) for name in "ab"]
    return tg.overflow_network(queues)


def reference(chain, time, reward, name, accumulate):
    """Return the value and the derivative. The rates must be linear in the parameter."""
    size, periods = chain.size, periods_of(chain)
    reward, state = np.ravel(chain.reward("", reward)), np.eye(1, 2 * size + 2)[0]
    for (start, own), stop in zip(periods, [*(at for at, _ in periods[1:]), time], strict=True):
        generator = own.to_scipy()
        slope = own.with_parameters({name: own.parameters[name] + 1}).to_scipy() - generator
        earns = sp.block_diag([reward[:, None]] * 2)
        both = sp.block_array([[generator, slope], [None, generator]])
        whole = sp.block_array([[both, earns], [None, sp.csr_array((2, 2))]])
        state = expm_multiply((stop - start) * whole.T.tocsr(), state)
    return state[-2:] if accumulate else state[:-2].reshape(2, -1) @ reward


def check(chain, time, accumulate=False, reward="a * b - a", names=NAMES, **options):
    found = tg.gradient(chain, time, reward, names, accumulate=accumulate, **options)
    for name in names:
        value, slope = reference(chain.compiled(), time, reward, name, accumulate)
        assert found.value[0] == pytest.approx(value, rel=1e-7)
        assert abs(found.derivatives[name][0] - slope) <= found.derivative_errors[name][0]
        assert found.derivatives[name][0] == pytest.approx(slope, rel=1e-6, abs=1e-6)
    assert found.error[0] <= 1e-8
    return found


@pytest.fixture
def as_if_large(monkeypatch):
    """Treat a few hundred states as many, and hold as few vectors as on a large chain."""
    for module in (adjoint, crossing, gradient):
        monkeypatch.setattr(module, "SMALL", 100)
    monkeypatch.setattr(checkpoints, "_FREE_BYTES", 0)


@pytest.fixture
def no_quadrature(as_if_large, monkeypatch):
    monkeypatch.delattr(crossing, "by_quadrature")


@pytest.mark.usefixtures("no_quadrature")
@pytest.mark.parametrize("accumulate", [False, True])
@pytest.mark.parametrize("method", ["auto", "uniformization", "krylov"])
def test_expansions(method, accumulate):
    check(network(), 9, accumulate, method=method)
    check(tg.Schedule([(0, network()), (2, network(1.5))]), 3, accumulate, method=method)


@pytest.mark.usefixtures("no_quadrature")
@pytest.mark.parametrize("method", ["auto", "krylov"])
def test_expansions_on_the_gpu(cuda, method):
    found = check(network(capacity=10), 1, names=NAMES[:2], method=method, device="cuda")
    assert found.stats.device.startswith("cuda")


def test_quadrature_on_the_gpu(cuda):
    found = check(network(capacity=3), 0.3, names=NAMES[:1], device="cuda")
    assert found.stats.device.startswith("cuda")


@pytest.mark.usefixtures("as_if_large")
def test_more_periods_than_checkpoints():
    check(tg.Schedule((k / 8, network(1 + k % 3, 11)) for k in range(20)), 2.5, names=NAMES[:1])


@pytest.mark.usefixtures("as_if_large")
def test_quadrature_in_groups():
    def queue(swing):
        return tg.Queue(f"40 + {swing} * sin(t)", 1, capacity=150, servers=np.inf, name="q")

    slope = tg.gradient(queue(20), 4, "q", "arrival_rate").derivatives["arrival_rate"]
    assert slope[0] == pytest.approx(1 - np.exp(-4), abs=1e-7)


def test_a_listed_chain():
    chain = tg.closed_network([1, 2, 1.5], [[0, 0.5, 0.5], [1, 0, 0], [0.5, 0, 0.5]], 100)
    check(chain, 30, reward="station2", names=["station0.service_rate"])


def test_the_box_moves_with_the_mass(monkeypatch):
    monkeypatch.setattr("transient_gpu.methods.truncation.following._WORTH_FOLLOWING", 0)
    steps = [tg.Transition({"x": 1}, "k"), tg.Transition({"x": -1, "y": 1}, "j * x")]
    model = tg.Model({"x": (0, 30), "y": (0, 10**5)}, steps, parameters={"k": 50, "j": 20})
    found = tg.gradient(model, 6, "y")
    assert found.derivatives["k"][0] == pytest.approx(6 - 1 / 20, abs=1e-6)
    assert found.derivatives["j"][0] == pytest.approx(50 / 20**2, abs=1e-6)


def test_a_large_stiff_chain():
    steps = [tg.Transition({name: 1}, f"{name}_in") for name in "xy"]
    steps += [tg.Transition({"x": -1}, "1e6 * x"), tg.Transition({"y": -1}, "y")]
    steps += [tg.Transition({"y": 1}, "k * x")]
    values = {"x_in": 2e7, "y_in": 5, "k": 0.5}
    model = tg.Model({"x": (0, 80), "y": (0, 80)}, steps, parameters=values)
    found, grown = tg.gradient(model, 2, "y"), 1 - np.exp(-2) / (1 - 1e-6)
    assert "krylov" in found.stats.method
    assert found.derivatives["k"][0] == pytest.approx(20 * grown, rel=1e-7)
    assert found.derivatives["x_in"][0] == pytest.approx(0.5e-6 * grown, rel=1e-6)


def test_twenty_parameters_take_little_memory_and_no_matrix(monkeypatch):
    queues = [
        tg.Queue(2 + k / 10, 1.5, capacity=3, servers=2, abandonment_rate=1) for k in range(8)
    ]
    chain = tg.overflow_network(queues, {k: [(k + 1) % 8] for k in range(8)})
    monkeypatch.setattr(checkpoints, "_FREE_BYTES", 0)
    monkeypatch.delattr(tg.KroneckerChain, "_jumps")
    assert len(tg.gradient(chain, 0.1, "queue0").derivatives) > 20
    solve = peak_bytes(lambda: tg.solve(chain, 2, rewards=["queue0"]))
    assert peak_bytes(lambda: tg.gradient(chain, 2, "queue0")) <= 3 * solve
