"""Graphs, loops that the device ends, and the stand-in's rules of capture."""

import gc
import math
import warnings
from collections import Counter

import numpy as np
import pytest
from emulator import standin
from helpers.networks import stiff
from helpers.reference import l1_errors
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import transient_gpu as tg
from transient_gpu.backends.interface import NORM, Loop
from transient_gpu.driver import devices
from transient_gpu.operators.factory import load_operator


def with_resets(size=400):
    """Every state can fail to state 0, so that the transpose has one long row."""
    rates = np.diag(np.full(size - 1, 3.0), 1)
    rates[1:, 0] = np.linspace(0.1, 1, size - 1)
    return tg.SparseChain(rates - np.diag(rates.sum(axis=1)))


@pytest.mark.parametrize("chain", [stiff(9), with_resets()], ids=["lattice", "rows"])
@pytest.mark.parametrize("momentum", [0.0, 0.3])
def test_runs_of_steps_are_graphs(machine, chain, momentum):
    cuda, rng = devices.open_gpu(0), np.random.default_rng(0)
    operator, steps = load_operator(chain, cuda), [rng.random(chain.size), np.zeros(chain.size)]
    pair, sums, matvec = operator.vectors(2), operator.vectors(3), operator.matvec
    cuda.upload(pair[0], operator.layout.pack(steps[0].reshape(chain.shape)))
    weights = rng.random((3, 106)) * [[1], [0], [1]]
    weights[2, :41] = 0
    machine.log.clear()
    for block in np.split(weights, [6, 76], axis=1):
        cuda.recurrence(matvec, pair, sums, block, 0.9, momentum)
    kinds = Counter(kind for kind, _ in machine.log)
    assert (kinds["capture"], kinds["graph"], kinds["download"]) == (1, 4, 0)
    assert kinds["launch"] <= 2 * 6

    matrix, steps = chain.to_scipy().T / operator.scale, steps[::-1]
    for _ in range(106):
        steps.append(steps[-1] + 0.9 * matrix @ steps[-1] + momentum * (steps[-1] - steps[-2]))
    found = [operator.on_host(part[k]).ravel() for part in (pair, sums) for k in range(len(part))]
    np.testing.assert_allclose(found, [*steps[:-3:-1], *weights @ steps[1:-1]], atol=1e-10)


def test_other_vectors_get_another_graph(machine):
    cuda = devices.open_gpu(0)
    operator, found = load_operator(stiff(5), cuda), []
    for _ in range(3):
        pair, sums = operator.vectors(2), operator.vectors(1)
        cuda.upload(pair[0], operator.layout.pack(np.ones(operator.shape)))
        cuda.recurrence(operator.matvec, pair, sums, np.ones((1, 40)), 0.9, 0.0)
        found.append((pair, cuda.download(sums).sum()))  # Its address is then not used again.
    assert [total for _, total in found] == pytest.approx([40 * operator.size] * 3)


@settings(max_examples=25)
@given(
    st.sampled_from([0.0, 0.01, 0.3, 0.9, 2.0, math.inf, math.nan]),
    st.integers(1, 16),
    st.sampled_from([0.0, 1e-6, 0.1, math.inf]),
    st.sampled_from([0.0, 1.0, 100.0]),
)
def test_the_device_stops_a_loop_where_the_host_would(machine, factor, most, enough, previous):
    cuda, results = devices.open_gpu(0), []
    for make in cuda.loop, lambda *parts: Loop(cuda, *parts):
        vector, measures = cuda.array(np.full((1, 8), 1 / 8)), cuda.zeros((3,))

        def step(vector=vector, measures=measures):
            cuda.copy(vector, vector, factor)
            cuda.measure(measures, np.ones((1, 1)), vector)

        with np.errstate(all="ignore"):
            sizes = make(step, measures[NORM : NORM + 1])(most, enough, (0.05, 0.8), previous)
        results.append([*sizes, cuda.download(vector).sum()])
    np.testing.assert_array_equal(*results)
    np.testing.assert_allclose(sizes, factor ** np.arange(1, len(sizes) + 1))


def refuse(*_):
    raise standin.CUDARuntimeError(801)


@pytest.mark.parametrize("fault", ["capture", "launch", "wrong"])
def test_failing_graphs_warn_and_give_way_to_plain_launches(machine, monkeypatch, fault):
    if fault == "capture":
        monkeypatch.setattr(standin.Stream, "begin_capture", refuse)
    else:
        machine.edit_graph = refuse if fault == "launch" else lambda nodes: nodes[1:]
    with pytest.warns(UserWarning, match="CUDA graphs fail on cuda:0.*on its own"):
        assert devices.trusted_gpu(0)
    machine.log.clear()
    chain = stiff(19)
    truth = expm(0.2 * chain.to_scipy().toarray())[0]
    for method in "krylov", "uniformization":
        with warnings.catch_warnings(action="error"):
            solution = tg.solve(chain, 0.2, method=method, tol=1e-4, device="cuda")
        assert l1_errors(solution, truth) < 1e-4
    assert not {"graph", "capture"} & {kind for kind, _ in machine.log}


def test_a_capture_that_fails_later_loses_nothing(machine, monkeypatch):
    devices.open_gpu(0)
    monkeypatch.setattr(standin.Stream, "begin_capture", refuse)
    with pytest.warns(UserWarning, match="CUDA graphs fail") as caught:
        solution = tg.solve(chain := stiff(19), 0.2, method="krylov", tol=1e-4, device="cuda")
    assert len(caught) == 1
    assert l1_errors(solution, expm(0.2 * chain.to_scipy().toarray())[0]) < 1e-4


def test_the_stand_in_enforces_the_rules_of_capture(machine):
    cuda = devices.open_gpu(0)
    gpu, vector, streams = cuda.gpu, cuda.array(np.ones((1, 8))), machine.module.cuda
    graph = gpu.capture(lambda: cuda.copy(vector, vector, 2))
    assert cuda.download(vector)[0, 0] == 1  # To capture runs nothing.
    for forbidden in (
        lambda: cuda.download(vector),
        lambda: cuda.upload(vector, np.ones(8)),
        lambda: cuda.zeros((8,)),
        gpu.synchronise,
        lambda: gpu.replay(graph),
    ):
        with pytest.raises(tg.DeviceError, match="CUDA error 900"):
            gpu.capture(forbidden)
        assert not machine.capturing
    with pytest.raises(RuntimeError, match="default"):
        streams.get_current_stream().begin_capture()
    (blocking := streams.Stream()).begin_capture()
    with pytest.raises(tg.DeviceError, match="CUDA error 906"):
        cuda.copy(vector, vector)
    with pytest.raises(standin.CUDARuntimeError, match="901"):
        blocking.end_capture()
    gpu.replay(graph)
    assert cuda.download(vector)[0, 0] == 2


def test_the_stand_in_catches_a_graph_that_outlives_its_arrays(machine):
    cuda = devices.open_gpu(0)
    vectors = [cuda.zeros((1, 8))]
    graph = cuda.gpu.capture(lambda: cuda.copy(vectors[0], vectors[0]))
    vectors.clear()
    gc.collect()
    with pytest.raises(tg.DeviceError, match="has been freed"):
        cuda.gpu.replay(graph)
