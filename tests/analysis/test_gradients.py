"""Gradients, against `scipy.linalg.expm_frechet`, closed forms and differences of dense solves."""

import math
import pickle

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import transient_gpu as tg

T = tg.Transition
INF = math.inf


def frechet(generator, slope, start, reward, time, accumulate=False):
    """Return the value and its derivative. An integral takes one more state, which earns."""
    if accumulate:
        generator, slope = np.pad(generator, (0, 1)), np.pad(slope, (0, 1))
        generator[:-1, -1], start = reward, np.append(start, 0)
        reward = np.eye(len(start))[-1]
    pair = scipy.linalg.expm_frechet(time * generator, time * slope)
    return [start @ matrix @ reward for matrix in pair]


def random_model(rng, size, decades):
    """Return a model with a parameter for each of some random matrices of rates, and those."""
    values = dict(zip("abc", 10 ** rng.uniform(-decades, decades, 3), strict=True))
    slopes, steps = {name: np.zeros((size, size)) for name in values}, []
    pairs = [(i, (i + 1) % size) for i in range(size)] + rng.integers(size, size=(size, 2)).tolist()
    for i, j in pairs:
        name, weight = rng.choice(list(values)), rng.uniform(0.2, 2)
        steps.append(T(assign={"x": j}, rate=f"{weight!r} * {name}", when=f"x == {i}"))
        slopes[name][i, j] += weight
        slopes[name][i, i] -= weight
    return tg.Model({"x": (0, size - 1)}, steps, parameters=values), slopes


def differences(value_at, at, step=1e-3):
    """Return a derivative to the fourth order, from one side if the parameter is 0."""
    if not at:
        return np.dot([-25, 48, -36, 16, -3], [value_at(k * step) for k in range(5)]) / (12 * step)
    return np.dot([1, -8, 8, -1], [value_at(at + k * step) for k in (-2, -1, 1, 2)]) / (12 * step)


def solved(chain, times, reward, accumulate=False, **options):
    options |= {"rewards": {"r": reward}, "accumulate": accumulate, "keep_probabilities": False}
    solution = tg.solve(chain, times, tol=1e-11, **options)
    return (solution.accumulated if accumulate else solution.expected)["r"]


def check_by_differences(chain, times, reward, names, step=1e-3, atol=1e-6, **options):
    found = tg.gradient(chain, times, reward, names, **options)
    np.testing.assert_allclose(found.value, solved(chain, times, reward, **options), atol=1e-7)
    for name, slope in found.derivatives.items():
        expected = differences(
            lambda x, name=name: solved(chain.with_parameters({name: x}), times, reward, **options),
            chain.parameters[name],
            step,
        )
        np.testing.assert_allclose(slope, expected, atol=atol, rtol=1e-6, err_msg=name)
    assert found.error.max() <= 1e-8
    return found


def test_the_recorded_case():
    found = tg.gradient(tg.Queue(3, 2, capacity=10, servers=2, name="q"), 3, "q")
    assert list(found.derivatives) == ["q.arrival_rate", "q.service_rate", "q.abandonment_rate"]
    assert found.value[0] == pytest.approx(2.2877794970, abs=1e-10)
    assert found.derivatives["q.arrival_rate"][0] == pytest.approx(1.2446011802, abs=1e-10)
    assert found.derivatives["q.service_rate"][0] == pytest.approx(-1.5105075720, abs=1e-10)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(2, 12), st.sampled_from([0.5, 2.5]), st.booleans())
def test_agrees_with_the_frechet_derivative(seed, size, decades, accumulate):
    rng = np.random.default_rng(seed)
    (model, slopes), times = random_model(rng, size, decades), [5, 0, 0.1, 5]
    reward, start = rng.normal(size=size), rng.dirichlet(np.ones(size))
    found = tg.gradient(model, times, reward, accumulate=accumulate, initial=start)
    generator = sum(model.parameters[name] * slope for name, slope in slopes.items())
    for name, slope in slopes.items():
        exact = np.array([frechet(generator, slope, start, reward, t, accumulate) for t in times])
        np.testing.assert_allclose(found.value, exact[:, 0], atol=1e-10)
        miss = abs(found.derivatives[name] - exact[:, 1])
        assert (miss <= found.derivative_errors[name] + 1e-11).all()
        assert miss.max() <= 1e-9


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.floats(0.01, 30))
def test_scaling_every_rate_is_scaling_the_time(seed, time):
    model, _ = random_model(rng := np.random.default_rng(seed), 8, 1)
    found = tg.gradient(model, time, reward := rng.random(8))
    total = sum(model.parameters[name] * slope for name, slope in found.derivatives.items())
    pace = tg.solve(model, time).probabilities[0] @ model.to_scipy() @ reward
    assert total[0] == pytest.approx(time * pace, abs=1e-9)


@pytest.mark.parametrize("method", ["auto", "uniformization", "krylov", "gbdf"])
def test_each_method(method):
    queue = tg.Queue(3, 2, capacity=12, servers=2, name="q")
    found = tg.gradient(queue, 0.5, "q", "service_rate", method=method)
    generator = queue.to_scipy().toarray()
    slope = queue.with_parameters({"service_rate": 3}).to_scipy().toarray() - generator
    exact = frechet(generator, slope, np.eye(13)[0], np.arange(13), 0.5)[1]
    assert found.derivatives["service_rate"][0] == pytest.approx(exact, abs=1e-7)
    assert method == "auto" or found.stats.method == method


@pytest.mark.parametrize("accumulate", [False, True])
def test_networks_with_rates_of_zero(accumulate):
    queues = [tg.Queue(3, 2, capacity=4, name="a"), tg.Queue(0, 1, capacity=3, name="b")]
    chain = tg.jackson_network(queues, [[0, 0.5], [0.2, 0]])
    reward = "b * b.service_rate - a * a.arrival_rate**2"
    found = check_by_differences(chain, [2, 0], reward, None, accumulate=accumulate)
    assert len(found.derivatives) == 6


def test_a_closed_network():
    chain = tg.closed_network([1, 2, 3], [[0, 0.5, 0.5], [1, 0, 0], [0.5, 0, 0.5]], 4)
    check_by_differences(chain, [1, INF], "station1", None)


@pytest.mark.parametrize("accumulate", [False, True])
def test_each_period_of_a_schedule(accumulate):
    def day(rates):
        queues = (tg.Queue(rate, 1, capacity=20, servers=5, name="q") for rate in rates)
        return tg.Schedule(zip([0, 2, 4], queues, strict=True))

    rates, times, reward = np.array([4.0, 7, 0]), [5, 2, 3], "q + q.arrival_rate"
    names = ["schedule[:].arrival_rate", "arrival_rate"]
    found = tg.gradient(day(rates), times, reward, names, accumulate=accumulate).derivatives
    for k, unit in enumerate(np.eye(3)):
        value_at = lambda x: solved(day(rates + x * unit), times, reward, accumulate)  # noqa: B023, E731
        np.testing.assert_allclose(
            found[f"schedule[{k}].arrival_rate"], differences(value_at, 0), atol=1e-6
        )
    total = sum(found[f"schedule[{k}].arrival_rate"] for k in range(3))
    np.testing.assert_allclose(found["arrival_rate"], total, atol=1e-12)


def births(rate, top=INF, **parameters):
    steps = [T({"n": 1}, rate), T({"n": -1}, "mu * n")]
    return tg.Model({"n": (0, top)}, steps, parameters={"mu": 1.0, **parameters})


def test_an_unbounded_variable():
    times = np.array([2, INF])
    found, grown = tg.gradient(births("k", k=150), times, "n"), -np.expm1(-times)
    np.testing.assert_allclose(found.derivatives["k"], grown, atol=1e-8)
    np.testing.assert_allclose(found.derivatives["mu"], 150 * ([2 / math.e**2, 0] - grown), 1e-8)


@pytest.mark.parametrize("top", [INF, 20_000])
@pytest.mark.parametrize("seeding", [0, 1e-15])
def test_a_faint_rate_leads_far_beyond_the_mass(top, seeding):
    found = tg.gradient(births("k + 2 * n", top, k=seeding), 3, "n", "k")
    assert found.derivatives["k"][0] == pytest.approx(math.e**3 - 1, abs=1e-6)


def test_a_capacity_too_large_to_tabulate():
    huge, small = (tg.gradient(tg.Queue(3, 2, capacity=c), 2, "queue0") for c in (10**9, 60))
    for name, slope in small.derivatives.items():
        np.testing.assert_allclose(huge.derivatives[name], slope, atol=1e-8)


def test_a_rate_of_zero_opens_states_of_a_listed_model():
    steps = [T({"a": -1, "b": 1}, "a"), T({"b": -1, "c": 1}, "k * b")]
    model = tg.Model(dict.fromkeys("abc", (0, 9)), steps, parameters={"k": 0}, initial={"a": 9})
    assert model.size == 10
    assert tg.gradient(model, 2, "c").derivatives["k"][0] == pytest.approx(9 * (1 + math.e**-2))


@pytest.mark.parametrize("accumulate", [False, True])
@pytest.mark.parametrize("swing", [0, 3])
def test_rates_in_time(swing, accumulate):
    model = births("4 + swing * sin(w * t)", swing=swing, w=2)
    found = tg.gradient(model, 3, "n", ["swing", "w"], accumulate=accumulate)
    kept = (lambda s: 1 - np.exp(s - 3)) if accumulate else (lambda s: np.exp(s - 3))
    slopes = {"swing": lambda s: np.sin(2 * s), "w": lambda s: swing * s * np.cos(2 * s)}
    for name, slope in slopes.items():
        exact = scipy.integrate.quad(lambda s, slope=slope: slope(s) * kept(s), 0, 3)[0]
        assert found.derivatives[name][0] == pytest.approx(exact, abs=1e-8)


def test_a_rate_that_mixes_time_and_state():
    model = births("k * exp(-n * t / 10) + max(0, sin(t) - c)", 8, k=2.0, c=0.3)
    check_by_differences(model, 3, "n * cos(k * t)", ["k", "c"], accumulate=True)


@pytest.mark.parametrize("accumulate", [False, True])
def test_the_time_of_a_step(accumulate):
    model = births("5 if t < 2 * lock else 1", 12, lock=0.6)
    check_by_differences(model, [1, 2], "n * (t > lock)", "lock", accumulate=accumulate)


@pytest.mark.parametrize(
    ("rate", "time", "exact"),
    [
        ("floor(k * t)", 2, (1 + 2) / 1.3**2),
        ("t * t < k", 2, 0.5 / math.sqrt(1.3)),
        ("t % 2 < k", 5, 2),
        ("t % k < 0.5", 2.8, -2),
        ("(t > 0.2) * ((t - 0.2) // k)", 2, -1),
        ("k * exp(-t)", 50, 1),
        ("k * exp(-(t - 2) ** 2 / 1e-4)", 3, math.sqrt(math.pi) / 100),
        ("exp(-(t - 2) ** 2 / 1e-4 / k**2)", 3, math.sqrt(math.pi) / 100),
    ],
)
def test_steps_tails_and_pulses_in_time(rate, time, exact):
    # Both the mean of a Poisson process and that rate as a reward give the rate's integral.
    counted = tg.gradient(births(rate, k=1.3, mu=0), time, "n", "k")
    earned = tg.gradient(births(1, 1, k=1.3), time, rate, "k", accumulate=True)
    for found in (counted, earned):
        assert found.derivatives["k"][0] == pytest.approx(exact, abs=1e-8)


def test_the_limit_from_a_start_between_two_closed_classes():
    steps = [T({"n": 1}, "up", when="n > 0"), T({"n": -1}, "down", when="n < 6")]
    ruin = tg.Model({"n": (0, 6)}, steps, parameters={"up": 1, "down": 1.5}, initial={"n": 2})
    check_by_differences(ruin, INF, "n == 6", None)
    check_by_differences(ruin, INF, "0 < n < 6", None, accumulate=True)


@pytest.mark.parametrize("fast", [1e4, 1e9])
def test_a_stiff_chain(fast):
    steps = [T({"x": 1}, "r if x == 0 else k"), T({"x": -1}, "r", when="x == 1")]
    found = tg.gradient(tg.Model({"x": (0, 2)}, steps, parameters={"r": fast, "k": 1}), 1, "x == 2")
    # The slow mode decays at about k / 2 - k² / 8r, and has a weight of about 1 + k / 4r.
    exact = math.exp(-1 / 2) * (1 / 2 - 5 / (16 * fast))
    assert found.derivatives["k"][0] == pytest.approx(exact, abs=2e-9)


def test_a_rare_event_keeps_its_digits():
    found = tg.gradient(births("k", 30, k=1.0, mu=0), 2, "n == 29", "k")
    assert found.derivatives["k"][0] == pytest.approx(
        27 * 2**29 / math.factorial(29) / math.e**2, 1e-4
    )


def test_an_oscillation_is_followed():
    ring = tg.Model(
        {"x": (0, 59)},
        [T(assign={"x": "(x + 1) % 60"}, rate="k if x else j")],
        parameters={"k": 60, "j": 50},
    )
    check_by_differences(ring, 12, "x < 5", "j", step=0.05, atol=1e-9)


def test_independent_axes_go_one_at_a_time():
    queues = [tg.Queue(k + 1, 1, capacity=10**9 if k else 60, servers=INF) for k in range(2)]
    wide = [tg.Queue(k + 1, 1, capacity=60, servers=INF) for k in range(8)]
    grown = -np.expm1(-np.array([1, INF]))
    for chain in tg.free_network(queues), tg.free_network(wide):
        names = ["queue0.arrival_rate", "queue1.arrival_rate"]
        found = tg.gradient(chain, [1, INF], "queue0 * queue1 + queue1", names).derivatives
        np.testing.assert_allclose(found[names[0]], 2 * grown**2, atol=1e-8)
        np.testing.assert_allclose(found[names[1]], grown**2 + grown, atol=1e-8)


def test_the_result_is_a_table(tmp_path):
    found = pickle.loads(pickle.dumps(tg.gradient(births("k", 5, k=2), [2, 1], "n")))
    assert found.to_pandas().loc[1, "d/d k"] == found.derivatives["k"][1]
    assert found.to_xarray()["value"].values.tolist() == found.value.tolist()
    for name in "a.nc", "a.csv", "a.json":
        found.save(tmp_path / name)
    assert "d/d mu" in (tmp_path / "a.csv").read_text()
    assert found.plot().axes


def test_tol_sets_the_error():
    queue = tg.Queue(30, 2, capacity=140, servers=14)
    loose, tight = (
        tg.gradient(queue, 3, "queue0", tol=tol, method="krylov") for tol in (1e-3, 1e-8)
    )
    assert tight.error[0] < 1e-8 < loose.error[0] < 1e-3


QUEUE = tg.Queue(1, 2, capacity=3, name="q")
STUCK = tg.Model({"n": (0, 1)}, [T({"n": 1}, "k")], parameters={"k": 0})


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((QUEUE, 1, "q", "q.servers"), {}, "'q.servers' is discrete"),
        ((QUEUE, 1, "q", ["capacity"]), {}, "'q.capacity' is discrete"),
        ((QUEUE, 1, "q", "q.arival_rate"), {}, "did you mean 'q.arrival_rate'"),
        ((QUEUE, 1, "q", "schedule[1].q.arrival_rate"), {}, "periods go from 0 to 0"),
        ((QUEUE, 1, "q", []), {}, "one or more names"),
        ((QUEUE, 1, "q", {"q.arrival_rate": 2}), {}, "one or more names"),
        ((QUEUE, 1, "q", [3]), {}, "a parameter is 3"),
        ((QUEUE, 1, "q > q.arrival_rate", "arrival_rate"), {}, "the reward has a step"),
        ((QUEUE, 1, "q"), {"method": tg.RK4(step=0.1)}, "fixed steps"),
        ((QUEUE, INF, "q"), {"accumulate": True}, "earned for ever"),
        ((STUCK, INF, "n"), {}, "may jump"),
        ((births("t > n * k", 3, k=1), 1, "n", "k"), {}, "both t and the state"),
        ((births("min(k, max(1, t))", 3, k=1), 2, "n", "k"), {}, "has a kink"),
        (([[-1, 1], [0, 0]], 1, [0, 1]), {}, "has no parameters"),
    ],
)
def test_refusals(arguments, options, message):
    with pytest.raises(tg.ModelError, match=message):
        tg.gradient(*arguments, **options)
