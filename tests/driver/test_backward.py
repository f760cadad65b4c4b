"""Backward solves, against dense exponentials, SciPy's integrators and forward solves."""

import json
import math
import pickle
from itertools import pairwise

import numpy as np
import pytest
import scipy.sparse.linalg
import xarray
from helpers.lattices import clock
from helpers.networks import overflow
from helpers.random_chains import random_problem
from helpers.reference import Network, mean_values, transition_matrix, with_diagonal
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import transient_gpu as tg
from transient_gpu.methods.uniformization.chebyshev import Chebyshev
from transient_gpu.methods.varying import choice

PAIR = Network(
    [tg.Queue(30, 8, servers=3, capacity=17, name="a"), tg.Queue(4, 9, capacity=12, name="b")]
)
SIGNED = np.random.default_rng(0).normal(size=(18, 13))


def wanted(generator, times, values, accumulate=False):
    values = np.ravel(values)
    if accumulate:
        return np.array([t * mean_values(generator, t, values) for t in times])
    return np.array([transition_matrix(generator, t) @ values for t in times])


def assert_within(found, truth, size, accumulate=False, tol=1e-8):
    errors = abs(found.values.reshape(truth.shape) - truth).max(axis=1)
    scales = size * (found.times if accumulate else 1)
    assert (errors <= tol * scales).all()
    assert (found.error <= tol).all()
    if found.error_is_bound:
        assert (errors <= (found.error + 1e-13) * scales).all()


def check(chain, generator, times, values, accumulate=False, tol=1e-8, **options):
    found = tg.solve_backward(chain, times, values, accumulate=accumulate, tol=tol, **options)
    truth = wanted(generator, times, values, accumulate)
    assert_within(found, truth, abs(values).max(), accumulate, tol)
    return found


@settings(max_examples=28)
@given(st.integers(0, 10**6), st.booleans())
def test_random_chains_agree_with_dense_exponentials_and_with_forward_solves(seed, accumulate):
    chain, generator, times, start = random_problem(seed, 250)
    shape = (len(generator),) if isinstance(chain, np.ndarray) else chain.shape
    values = np.random.default_rng(seed).normal(size=shape)
    backward = check(chain, generator, times, values, accumulate)
    initial = np.eye(len(generator))[start].reshape(shape)
    forward = tg.solve(chain, times, initial, rewards={"v": values}, accumulate=accumulate)
    means = (forward.accumulated if accumulate else forward.expected)["v"]
    allowed = 2e-8 * abs(values).max() * (times if accumulate else 1)
    assert (abs(backward.at(initial) - means) <= allowed).all()


SOLVERS = [
    tg.Multigrid(),
    tg.Aggregation(),
    tg.Direct(),
    tg.PyAMG(),
    tg.GMRES(),
    tg.GMRES("circulant"),
    tg.GaussSeidel(),
    tg.Jacobi(),
]
METHODS = ["auto", "uniformization", Chebyshev(), "krylov", "gbdf", "rk4"]


@pytest.mark.parametrize("accumulate", [False, True])
@pytest.mark.parametrize("method", METHODS, ids=str)
def test_each_method(method, accumulate):
    times = [2, 0, 0.05, 2]
    found = check(PAIR.chain(), PAIR.generator(), times, SIGNED, accumulate, method=method)
    assert found.values.shape == (4, 18, 13)
    assert method == "auto" or found.stats.method == getattr(method, "name", method)
    assert found.error_is_bound or method != "uniformization"


@pytest.mark.parametrize("method", [tg.Krylov, tg.GBDF])
@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_each_linear_solver(method, solver):
    check(PAIR.chain(), PAIR.generator(), [0.3], SIGNED, method=method(solver=solver))


@pytest.mark.parametrize("method", ["auto", "uniformization", "krylov", "gbdf"])
@pytest.mark.parametrize("explicit", [False, True])
def test_on_a_gpu(cuda, method, explicit):
    chain, values = (PAIR.generator(), SIGNED.ravel()) if explicit else (PAIR.chain(), SIGNED)
    found = check(chain, PAIR.generator(), [0.4], values, explicit, method=method, device="cuda")
    assert found.stats.device.startswith("cuda")


@pytest.mark.parametrize("method", ["auto", "krylov", "gbdf"])
@pytest.mark.parametrize("loads", [(1, 1), (1.3, 0.7)])
def test_a_lattice_with_many_levels_is_never_assembled(method, loads, monkeypatch):
    chain = overflow(130, loads)
    values = np.cos(chain.coordinates(0) / 9) - (chain.coordinates(1) > 100)
    generator = chain.to_scipy()
    time = 600 / abs(generator.diagonal()).max()
    truth = scipy.sparse.linalg.expm_multiply(time * generator, values.ravel())
    monkeypatch.setattr(tg.KroneckerChain, "transitions", None)
    assert_within(tg.solve_backward(chain, time, values, method=method), truth[None], 2)


def test_an_oscillation_is_not_damped():
    chain = clock(300)[0]
    generator, values = chain.to_scipy().toarray(), np.random.default_rng(1).random(chain.shape)
    for method in ("auto", "krylov"):
        check(chain, generator, [0.3, 30], values, method=method)


def test_stiffness():
    generator = with_diagonal(np.array([[0, 1e9, 0], [1e9, 0, 1], [0, 0, 0]]))
    found = tg.solve_backward(generator, 1, [0, 0, 1.0])
    assert found.values[0] == pytest.approx([0.3934693401, 0.3934693407, 1], abs=1e-9)


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_the_tolerance_is_relative_to_the_largest_value(size):
    loose, tight = (
        check(PAIR.chain(), PAIR.generator(), [1], size * SIGNED, tol=tol, method="krylov")
        for tol in (1e-3, 1e-10)
    )
    assert loose.stats.linear_solves < tight.stats.linear_solves


@pytest.mark.parametrize("accumulate", [False, True])
@pytest.mark.parametrize("values", ["a - 2 * b", "(a - 3) * (b == 0)", "a > b", "7"])
def test_independent_axes(values, accumulate):
    free = Network(PAIR.queues, routes={})
    a, b = np.indices((18, 13))
    array = {"a - 2 * b": a - 2 * b, "(a - 3) * (b == 0)": (a - 3) * (b == 0), "a > b": a > b}
    array = 1.0 * array.get(values, 7 + 0 * a)
    found = tg.solve_backward(free.chain(), [0.2, 3], values, accumulate=accumulate)
    truth = wanted(free.generator(), [0.2, 3], array, accumulate)
    assert_within(found, truth, abs(array).max(), accumulate)
    apart = values == "a - 2 * b" or ("==" in values and not accumulate)
    assert ("product" in found.stats.method) == apart


def gambler(size=300):
    rates = np.diag([0.0, *[1.0] * (size - 1)], 1) + np.diag([*[1.0] * (size - 1), 0.0], -1)
    return with_diagonal(rates), np.arange(size + 1)


def test_the_limit_depends_on_the_start():
    generator, purse = gambler()
    found = tg.solve_backward(generator, [1e30, math.inf], 1.0 * (purse == 300) - (purse == 0))
    assert abs(found.values - (purse / 150 - 1)).max() < 1e-8


def test_totals_for_ever():
    generator, purse = gambler()
    playing = 1.0 * (purse % 300 > 0)
    found = tg.solve_backward(generator, math.inf, playing, accumulate=True)
    assert found.values[0] == pytest.approx(purse * (300 - purse) / 2, rel=1e-10)
    endless = tg.solve_backward(generator, math.inf, -1.0 * (purse > 0), accumulate=True)
    assert endless.values[0].tolist() == [0] + [-math.inf] * 300
    assert endless.at(0) == 0


def falling(top, rate, **parameters):
    fall = tg.Transition({"x": -1}, rate=rate)
    return tg.Model({"x": (0, top)}, {"fall": fall}, parameters=parameters, initial={"x": top})


@pytest.mark.parametrize("early", ["1", "2 * t"])
def test_totals_that_are_infinite_from_some_states_after_a_change(early):
    # From t = 1 on, 3 is never left. Only 4 and 3 can be there then, and 5 cannot be yet.
    chain = falling(5, f"({early}) * (x < 5) if t < 1 else 1 * (x != 3 and x != 5)")
    found = tg.solve_backward(chain, math.inf, "(x == 1) - (x == 3) + (x == 5)", accumulate=True)
    assert found.values[0, 3:].tolist() == [-math.inf, -math.inf, math.inf]
    if early == "1":
        assert found.values[0, :3] == pytest.approx([0, 1, 1], abs=1e-8)
    with pytest.raises(tg.ConvergenceError, match="both to endless gains and to endless losses"):
        tg.solve_backward(chain, math.inf, "(x == 3) - (x == 0)", accumulate=True)


def test_large_totals_that_an_earlier_period_avoids_do_not_hide_an_error():
    def totals(slow):
        model = falling(30, "slow if x == 30 else 1", slow=50)
        chain = tg.Schedule([(0, model), (1, model.with_parameters({"slow": slow}))])
        return tg.solve_backward(chain, math.inf, "x > 0", accumulate=True, method="gbdf", tol=1e-5)

    found = totals(1e-6)
    assert abs(found.values[0] - [*range(30), 29.02]).max() / 30 <= found.error[0] <= 1e-5
    with pytest.raises(tg.ConvergenceError, match="times as large from t=1 on"):
        totals(1e-14)


@pytest.mark.parametrize("accumulate", [False, True])
def test_the_limit_of_a_large_lattice(accumulate):
    chain = overflow(90, (0.9, 0.8))
    values = 1.0 * (chain.coordinates(0) > chain.coordinates(1))
    limit = tg.solve(chain, math.inf, rewards={"v": values}, tol=1e-10).expected["v"][0]
    time = 1e18 if accumulate else math.inf
    found = tg.solve_backward(chain, time, values, accumulate=accumulate)
    assert abs(found.values / (time if accumulate else 1) - limit).max() < 1e-8


def day(capacity, speed=1):
    rates = [(0, 4, 5), (2, 7, 6), (4, 3, 4)]
    queues = [tg.Queue(speed * a, speed, servers=s, capacity=capacity) for _, a, s in rates]
    starts = [start for start, *_ in rates]
    generators = [Network([queue]).generator() for queue in queues]
    return tg.Schedule(list(zip(starts, queues, strict=True))), starts, generators


@pytest.mark.parametrize("accumulate", [False, True])
@pytest.mark.parametrize(
    ("capacity", "speed", "method"),
    [(40, 1, "auto"), (200, 1, "auto"), (200, 1e6, "auto"), (40, 9, "krylov"), (40, 9, "gbdf")],
)
def test_schedules(capacity, speed, method, accumulate):
    schedule, starts, generators = day(capacity, speed)
    values, times = np.sin(np.arange(capacity + 1)), [6, 0, 1, 2, 3.5, 3.9, 4]
    truth = []
    for time in times:
        found = 0 * values if accumulate else values
        for (start, stop), generator in [*zip(pairwise([*starts, 9]), generators, strict=True)][
            ::-1
        ]:
            if (span := min(stop, time) - start) > 0:
                found = transition_matrix(generator, span) @ found
                found = found + accumulate * span * mean_values(generator, span, values)
        truth.append(found)
    found = tg.solve_backward(schedule, times, values, accumulate=accumulate, method=method)
    assert_within(found, np.array(truth), 1, accumulate)


@pytest.mark.parametrize("accumulate", [False, True])
def test_a_parameter_has_the_value_in_force(accumulate):
    queue = tg.Queue(4, 1, servers=5, capacity=30, name="q")
    schedule = tg.Schedule([(0, queue), (2, queue.with_parameters({"q.servers": 3}))])
    times, idle = [1, 2, 5] + [math.inf] * (not accumulate), "max(q.servers - q, 0)"
    backward = tg.solve_backward(schedule, times, idle, accumulate=accumulate)
    forward = tg.solve(schedule, times, {"q": 9}, rewards={"idle": idle}, accumulate=accumulate)
    means = (forward.accumulated if accumulate else forward.expected)["idle"]
    assert backward.at({"q": 9}) == pytest.approx(means, abs=1e-7)


def test_many_times_in_one_period_share_a_solve():
    schedule, times = day(300, 1e4)[0], np.linspace(1, 1.9, 20)
    one, many = (
        tg.solve_backward(schedule, at, np.arange(301.0), method="krylov").stats.linear_solves
        for at in (times[-1], times)
    )
    assert many < 3 * one


@pytest.mark.parametrize("accumulate", [False, True])
@pytest.mark.parametrize("scheme", ["taylor", "radau"])
@pytest.mark.parametrize("axes", [1, 2])
def test_rates_and_values_in_t(axes, scheme, accumulate, monkeypatch):
    monkeypatch.setattr(choice, "_STEPS_PER_PANEL", 10**9 if scheme == "taylor" else 0)

    def network(rate):
        return Network([tg.Queue(rate, 2, servers=2, capacity=11, name="a"), PAIR.queues[1]][:axes])

    still, unit = network(0).generator(), network(1).generator() - network(0).generator()
    count = np.repeat(np.arange(12.0), len(still) // 12)

    def slope(time, u):
        rate = 4 + 3 * math.sin(time) if time > 1 else 2
        return -(still + rate * unit) @ u - accumulate * (count - time)

    times, truth = [0.5, 3], []
    for time in times:
        u = (count - time) * (not accumulate)
        for span in [(time, 1 + 1e-14), (1, 0)] if time > 1 else [(time, 0)]:
            u = solve_ivp(slope, span, u, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
        truth.append(u)
    chain = network("4 + 3*sin(t) if t > 1 else 2").chain()
    found = tg.solve_backward(chain, times, "a - t", accumulate=accumulate)
    assert_within(found, np.array(truth), 11, accumulate)
    assert scheme in found.stats.method or accumulate


def test_rates_in_t_on_a_gpu(cuda):
    queue = tg.Queue("4 + 3*sin(t)", 1, servers=5, capacity=20, name="q")
    found = tg.solve_backward(queue, 1, "q", tol=1e-6, device="cuda")
    assert found.at() == pytest.approx(tg.solve(queue, 1).mean("q"), abs=2e-5)
    assert found.stats.device.startswith("cuda")


def test_a_listed_model_says_which_state_each_value_is_for(tmp_path):
    fall = tg.Transition({"n": -7, "gone": 7}, "n / 7")
    model = tg.Model({"n": (0, 700), "gone": (0, 700)}, {"fall": fall}, initial={"n": 700})
    found = tg.solve_backward(model, [1, 2], "n")
    frame = found.to_pandas()
    assert frame["value"].tolist() == pytest.approx(frame["n"] * np.exp(-frame.index), abs=1e-5)
    assert found.at() == pytest.approx(700 * np.exp([-1, -2]))
    found.save(tmp_path / "values.nc")
    with xarray.open_dataset(tmp_path / "values.nc") as saved:
        assert abs(saved["value"] - saved["n"] * np.exp(-saved["time"])).max() < 1e-5
    assert found.plot().axes


def test_files_and_plots(tmp_path):
    found = pickle.loads(pickle.dumps(tg.solve_backward(PAIR.chain(), [1, 2], SIGNED)))
    assert found.to_xarray()["value"].sel(time=2, a=3, b=4) == found.values[1, 3, 4]
    found.save(tmp_path / "values.json")
    assert json.loads((tmp_path / "values.json").read_text())["options"]["tol"] == 1e-8
    found.plot(tmp_path / "values.png")
    assert (tmp_path / "values.png").read_bytes().startswith(b"\x89PNG")


def test_progress(capsys, monkeypatch):
    monkeypatch.setattr("transient_gpu.support.progress._QUIET_SECONDS", 0)
    monkeypatch.setenv("FORCE_COLOR", "1")
    tg.solve_backward(PAIR.chain(), 1, "a")
    assert not capsys.readouterr().err
    tg.solve_backward(PAIR.chain(), 1, "a", progress=True)
    assert "Solving" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("chain", "values", "options", "error", "words"),
    [
        (tg.Queue(1, 2, capacity=math.inf, name="q"), "q", {}, tg.ModelError, "'q' has no bound"),
        (PAIR.chain(), np.ones(5), {}, tg.ModelError, "shape"),
        (PAIR.chain(), SIGNED * math.nan, {}, tg.ModelError, "nan|finite"),
        (PAIR.chain(), "c", {}, tg.ModelError, "'c'"),
        (PAIR.chain(), "a", {"tol": 1e-25}, tg.ConvergenceError, "smallest usable"),
        (PAIR.chain(), "a", {"accumulate": "yes"}, tg.ModelError, "accumulate"),
        (PAIR.queues[0], "a", {"method": "spectral"}, tg.ModelError, "spectral"),
        (overflow(10**6, (1, 1)), "1", {}, MemoryError, "starts"),
    ],
)
def test_refusals(chain, values, options, error, words):
    with pytest.raises(error, match=words):
        tg.solve_backward(chain, 1, values, **options)
