"""Fits, against closed forms, dense likelihoods, simulations and a published analysis."""

import math
import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from helpers.panels import (
    assert_maximum,
    birth_death,
    dense_likelihood,
    generator,
    moves,
    simulated,
    table,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import expm

import transient_gpu as tg

pytestmark = pytest.mark.filterwarnings("error")
FAILS = moves({(0, 1): "a"}, a=1)
ILLNESS = moves({(0, 1): "a", (1, 0): "b", (0, 2): "c", (1, 2): "d"}, a=1, b=1, c=1, d=1)
TRUTH = 0.4, 0.3, 0.1, 0.35


def illness(a, b, c, d):
    return generator({(0, 1): a, (1, 0): b, (0, 2): c, (1, 2): d}, 3)


def steps(counts, time=1):
    """Return the data that has each pair of states so many times."""
    return table(*([(0, x), (time, y)] for (x, y), count in counts.items() for _ in range(count)))


@pytest.mark.parametrize("start", [0, 1e-12, 1, 1e6])
def test_failures_seen_once_have_the_binomial_estimate(start):
    found = tg.fit(FAILS.with_parameters({"a": start}), steps({(0, 1): 30, (0, 0): 70}, 2), "a")
    assert found.parameters["a"] == pytest.approx(-math.log(0.7) / 2, rel=1e-9)
    assert found.standard_errors["a"] == pytest.approx(math.sqrt(0.3 / 70) / 2, rel=1e-5)
    assert found.log_likelihood == pytest.approx(30 * math.log(0.3) + 70 * math.log(0.7), abs=1e-10)
    assert tg.solve(found.model, 2).mean("state") == pytest.approx(0.3)


@pytest.mark.parametrize("start", [(1, 1), (1e4, 1e4), (1e-7, 300), (0, 0)])
def test_two_states_have_the_logarithm_of_the_observed_matrix(start):
    model = moves({(0, 1): "a", (1, 0): "b"}, a=start[0], b=start[1])
    found = tg.fit(model, steps({(0, 0): 80, (0, 1): 20, (1, 0): 30, (1, 1): 70}), ["a", "b"])
    assert_allclose([*found.parameters.values()], np.log(2) * np.array([0.4, 0.6]), 1e-7)


@pytest.mark.parametrize("rate", ["a", "1 / a", "exp(a)", "a ** 2", "3 - a"])
@pytest.mark.parametrize("unit", [1, 1e5])
def test_exact_failures_give_events_over_exposure_however_the_rate_is_written(rate, unit):
    data = table([(0, 0), (1, 1), (5, 1)], [(2, 0), (3, 0), (5, 1)], [(0, 0), (4, 0)])
    model = moves({(0, 1): f"({rate}) / {unit}"}, a=2)
    found = tg.fit(model, data.assign(time=data.time * unit), "a", exact="state == 1")
    expected = {"a": 0.25, "1 / a": 4, "exp(a)": math.log(0.25), "a ** 2": 0.5, "3 - a": 2.75}
    assert found.parameters["a"] == pytest.approx(expected[rate], rel=1e-7)
    assert found.log_likelihood == pytest.approx(2 * math.log(0.25 / unit) - 2)


@pytest.mark.parametrize("exact", [(), (2,), (1, 2)])
def test_illness_and_death_agree_with_the_dense_likelihood(exact):
    data = simulated(illness(*TRUTH), 60, 5, 1, exact=exact)
    data = data[(data.state != 1) | (data.state.diff() != 0)] if 1 in exact else data
    condition = f"state >= {exact[0]}" if exact else None
    found = tg.fit(ILLNESS, data.sample(frac=1, random_state=0), list("abcd"), exact=condition)
    assert_maximum(found, lambda *v: dense_likelihood(illness(*v), data, exact))


def test_intervals_cover_the_truth():
    scores = []
    for seed in range(25):
        data = simulated(illness(*TRUTH), 120, 5, seed, exact=[2])
        found = tg.fit(ILLNESS, data, list("abcd"), exact="state == 2").to_pandas()
        scores += list((found["estimate"] - np.array(TRUTH)) / found["standard error"])
    assert 0.89 <= np.mean(np.abs(scores) < 1.96) < 1
    assert abs(np.mean(scores)) < 0.3 and 0.8 < np.std(scores) < 1.2


@settings(max_examples=8)
@given(st.integers(0, 1000), st.integers(2, 5), st.floats(-2, 2))
def test_random_chains_agree_with_the_dense_likelihood(seed, size, offset):
    random = np.random.default_rng(seed)
    pairs = [(i, (i + 1) % size) for i in range(size)] + [(0, size - 1)] * (size > 2)
    weights = dict(zip(pairs, random.uniform(0.3, 1, len(pairs)).tolist(), strict=True))
    model = moves({p: f"{w} * {'ab'[p[0] % 2]}" for p, w in weights.items()}, a=10**offset, b=1)

    def matrix(*values):
        return generator({p: w * values[p[0] % 2] for p, w in weights.items()}, size)

    data = simulated(matrix(0.7, 0.5), 15, 8, seed)
    assert_maximum(tg.fit(model, data, ["a", "b"]), lambda *v: dense_likelihood(matrix(*v), data))


def test_a_stiff_chain_has_the_rate_of_its_slow_limit():
    model = moves({(0, 1): 1e9, (1, 0): 1e9, (1, 2): "a"}, a=1)
    found = tg.fit(model, steps({(0, 0): 35, (0, 1): 35, (0, 2): 30}), "a")
    assert found.parameters["a"] == pytest.approx(-2 * math.log(0.7), rel=1e-7)
    assert found.standard_errors["a"] == pytest.approx(2 * math.sqrt(0.3 / 70), rel=1e-4)


def test_covariates_and_shares_have_their_closed_forms():
    rates = {(0, 1): "p * rate", (0, 2): "(1 - p) * rate"}
    model = moves(rates, {"age": (0, 120)}, p=0.5, a=1, b=0, rate="a * exp(b * age)")
    young = steps({(0, 0): 70, (0, 1): 10, (0, 2): 20}).assign(age=40)
    old = steps({(0, 0): 10, (0, 1): 20, (0, 2): 70}).assign(age=70)
    data = pd.concat([young, old.assign(subject=old.subject + 100)])
    found = tg.fit(model, data, ["p", "a", "b"])
    b = math.log(math.log(0.1) / math.log(0.7)) / 30
    assert_allclose(
        [*found.parameters.values()], [0.25, -math.log(0.7) / math.exp(40 * b), b], 1e-6
    )
    assert found.standard_errors["p"] == pytest.approx(math.sqrt(0.25 * 0.75 / 120), rel=1e-5)


def test_counts_without_a_bound_are_poisson_even_far_in_the_tail():
    model = tg.Model({"n": (0, math.inf)}, [tg.Transition({"n": 1}, "a")], parameters={"a": 1})
    counts = np.array([3, 5, 2, 4, 6, 3, 2, 90])
    found = tg.fit(model, table(enumerate([0, *counts.cumsum()]), name="n"), "a")
    assert found.parameters["a"] == pytest.approx(counts.mean(), rel=1e-9)
    assert found.log_likelihood == pytest.approx(stats.poisson(counts.mean()).logpmf(counts).sum())


@pytest.mark.parametrize("capacity", [12, 10**6, math.inf])
def test_a_queue_agrees_with_the_dense_likelihood(capacity):
    def matrix(arrival, service):
        return birth_death(lambda n: arrival, lambda n: service * min(n, 2), min(capacity + 1, 70))

    data = simulated(matrix(6, 4), 1, 50, 3, name="desk")
    queue = tg.Queue(1, 1, servers=2, capacity=capacity, name="desk")
    found = tg.fit(queue, data, ["arrival_rate", "desk.service_rate"])
    assert_maximum(found, lambda *v: dense_likelihood(matrix(*v), data, name="desk"))
    assert found.model.arrival_rate == found.parameters["desk.arrival_rate"]


def test_large_counts_are_a_binomial_plus_a_poisson():
    transitions = [tg.Transition({"n": 1}, "k"), tg.Transition({"n": -1}, "g * n")]
    model = tg.Model({"n": (0, math.inf)}, transitions, parameters={"k": 100, "g": 0.3})
    counts = [0, 160, 251, 318, 349, 360, 395]

    def likelihood(k, g):
        kept, total = math.exp(-g), 0
        for x, y in pairwise(counts):
            old = np.arange(y + 1)
            new = stats.poisson.pmf(y - old, k / g * (1 - kept))
            total += math.log(stats.binom.pmf(old, x, kept) @ new)
        return total

    assert_maximum(tg.fit(model, table(enumerate(counts), name="n"), ["k", "g"]), likelihood)


def tandem(arrival, first, second):
    queues = [
        tg.Queue(arrival, first, capacity=3, name="a"),
        tg.Queue(0, second, capacity=2, name="b"),
    ]
    return tg.jackson_network(queues, [[0, 1], [0, 0]])


def test_a_network_agrees_with_the_dense_likelihood():
    data = simulated(tandem(1, 1.5, 2).to_scipy().toarray(), 2, 40, 4, gap=0.6)
    columns = data.assign(a=data.state // 3, b=data.state % 3).drop(columns="state")
    names = ["a.arrival_rate", "a.service_rate", "b.service_rate"]
    found = tg.fit(tandem(3, 1, 1), columns, names)
    assert_maximum(found, lambda *v: dense_likelihood(tandem(*v).to_scipy().toarray(), data))


def test_a_closed_network_is_a_birth_death_chain():
    def matrix(up, down):
        return birth_death(lambda n: up, lambda n: down, 5)

    data = simulated(matrix(1, 2), 1, 60, 5, name="b")
    ring = tg.closed_network([1, 1], [[0, 1], [1, 0]], 4, names=["a", "b"])
    found = tg.fit(ring, data.assign(a=4 - data.b), ["a.service_rate", "b.service_rate"])
    assert_maximum(found, lambda *v: dense_likelihood(matrix(*v), data, name="b"))


@pytest.mark.parametrize("form", ["schedule", "expression"])
def test_rates_that_step_agree_with_a_product_of_exponentials(form):
    rates = {(0, 1): "a * k", (1, 0): 0.3, (0, 2): 0.1, (1, 2): "d * k"}
    model = moves(rates, a=1, d=1, k="1 if t < 2 else 3 if t < 2.5 else 0.5")
    if form == "schedule":
        model = tg.Schedule.from_table(
            model, pd.DataFrame({"start": [0, 2, 2.5], "k": [1, 3, 0.5]})
        )
    data = simulated(illness(*TRUTH), 15, 4, 6, exact=[2])

    def likelihood(a, d):
        def at(t):
            k = 1 if t < 2 else 3 if t < 2.5 else 0.5
            return illness(a * k, 0.3, 0.1, d * k)

        def carried(s, t):
            cuts = np.clip([0, 2, 2.5, 99], s, t)
            return np.linalg.multi_dot(
                [expm(at(u) * h) for u, h in zip(cuts, np.diff(cuts), strict=False)]
            )

        return dense_likelihood(at, data, [2], carried=carried)

    found = tg.fit(model, data, ["a", "d"], exact="state == 2")
    assert_maximum(found, likelihood)
    assert type(found.model) is type(model)


@pytest.mark.parametrize("shape", [0.6, 2.5])
def test_a_hazard_in_t_is_the_weibull_distribution(shape):
    ages = stats.weibull_min(shape, scale=2).rvs(15, random_state=7)
    model = moves({(0, 1): "k / s * (t / s) ** (k - 1)"}, k=1.2 * shape, s=2)
    data = table(*([(0, 0), (age * 0.9, 0), (age, 1)] for age in ages))
    found = tg.fit(model, data, ["k", "s"], exact="state == 1")
    assert_maximum(found, lambda k, s: stats.weibull_min(k, scale=s).logpdf(ages).sum())


def test_arrivals_that_swing_are_poisson():
    rate = "a + b * sin(t) + 400 * exp(-((t - 5.3) / 0.01) ** 2)"
    model = tg.Model(
        {"n": (0, math.inf)}, [tg.Transition({"n": 1}, rate)], parameters={"a": 3, "b": 0}
    )
    counts, times = np.array([5, 7, 4, 1, 2, 9, 4, 8, 6]), np.arange(10)

    def likelihood(a, b):
        means = a - b * np.diff(np.cos(times)) + 4 * math.sqrt(math.pi) * (times[1:] == 6)
        return stats.poisson.logpmf(counts, means).sum()

    data = table(enumerate([0, *counts.cumsum()]), name="n")
    assert_maximum(tg.fit(model, data, ["a", "b"]), likelihood)


def test_the_heart_transplant_data_give_the_estimates_of_msm(corpus):
    """The values are those of msm 1.8.2 for its own example, with ``reltol=1e-15``."""
    if not (path := corpus / "gpl2_msm" / "cav.csv").exists():
        pytest.skip("the data are absent")
    pairs = (1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)
    rates = {(i, j): f"q{i}{j}" for i, j in pairs}
    model = moves(rates, {"sex": (0, 1)}, **dict.fromkeys(rates.values(), 0.25))
    found = tg.fit(model, path, rates.values(), exact="state == 4")
    assert -2 * found.log_likelihood == pytest.approx(3968.7978812, abs=1e-6)
    values, errors = found.to_pandas().to_numpy().T[:2]
    assert_allclose(
        values, [0.127874, 0.042485, 0.225101, 0.342595, 0.040267, 0.130624, 0.306459], 5e-5
    )
    assert_allclose(
        errors / values, [0.07056, 0.11212, 0.15069, 0.11554, 0.64706, 0.25325, 0.12853], 2e-4
    )


def test_a_product_and_an_unused_parameter_are_not_identified():
    model = moves({(0, 1): "a * b", (1, 0): "c"}, a=1, b=2, c=1, d=5)
    data = steps({(0, 0): 80, (0, 1): 20, (1, 0): 30, (1, 1): 70})
    with pytest.warns(UserWarning, match="not identified: a, b, d"):
        found = tg.fit(model, data, list("abcd"))
    plain = tg.fit(model, data, ["a", "c"])
    assert found.parameters["a"] * found.parameters["b"] == pytest.approx(0.4 * math.log(2))
    expected = [math.inf, math.inf, plain.standard_errors["c"], math.inf]
    assert_allclose([*found.standard_errors.values()], expected, 1e-4)


def test_a_rate_with_no_finite_estimate_is_not_identified():
    with pytest.warns(UserWarning, match="not identified: a"):
        found = tg.fit(FAILS, steps({(0, 1): 10}), "a")
    assert found.standard_errors["a"] == math.inf and -found.log_likelihood <= found.error < 1e-3


@pytest.mark.parametrize(("rate", "end"), [("b", 0), ("1 - b", 1)])
def test_a_jump_that_never_happens_puts_its_parameter_on_the_boundary(rate, end):
    model = moves({(0, 1): "a", (0, 2): rate}, a=1, b=0.5)
    with pytest.warns(UserWarning, match=f"b is estimated as {end}, at the boundary"):
        found = tg.fit(model, steps({(0, 1): 30, (0, 0): 70}), ["a", "b"])
    assert found.parameters == {"a": pytest.approx(-math.log(0.7)), "b": end}
    assert_allclose([*found.standard_errors.values()], [math.sqrt(0.3 / 70), math.nan], 1e-5)


def test_a_symmetric_start_is_left_although_its_gradient_vanishes():
    ages = np.random.default_rng(8).exponential([0.3, 3], (150, 2)).sum(axis=1)
    data = table(*([(0, 0), (age, 2)] for age in ages))
    found = tg.fit(
        moves({(0, 1): "a", (1, 2): "b"}, a=1, b=1), data, ["a", "b"], exact="state == 2"
    )
    assert_maximum(
        found,
        lambda a, b: np.log(a * b / (b - a) * (np.exp(-a * ages) - np.exp(-b * ages))).sum(),
        0.01,
    )


def test_a_search_that_is_cut_short_has_not_converged():
    with pytest.raises(tg.ConvergenceError, match=r"not converged in 3 evaluations.*a = "):
        tg.fit(ILLNESS, simulated(illness(*TRUTH), 20, 5, 1), list("abcd"), max_evaluations=3)


@pytest.mark.parametrize("start", [(1, 0), (1, -1)])
def test_a_maximum_where_a_sum_of_parameters_vanishes_is_no_answer(start):
    model = moves({(0, 1): "a + b * x"}, {"x": (0, 1)}, a=start[0], b=start[1])
    data = steps({(0, 1): 30, (0, 0): 100})
    with pytest.raises(tg.ConvergenceError, match="not converged"):
        tg.fit(model, data.assign(x=1 * (data.subject >= 100)), ["a", "b"])


def test_a_tolerance_below_rounding_is_refused():
    with pytest.raises(tg.ConvergenceError, match="raise tol"):
        tg.fit(FAILS, steps({(0, 1): 3, (0, 0): 7}), "a", tol=1e-17)


PAIRS = [tg.Transition({"state": 2}, "a"), tg.Transition({"state": -2}, 1)]
CLOSED = tg.Schedule.from_table(
    moves({(0, 1): "a * k"}, a=1, k=1), pd.DataFrame({"start": [0, 2], "k": [1, 0]})
)


@pytest.mark.parametrize(
    ("model", "x", "y", "exact"),
    [
        (ILLNESS, 2, 0, None),
        (moves({(0, 1): "a", (1, 2): 1}, a=1), 0, 2, "state >= 1"),
        (tg.Model({"state": (0, math.inf)}, PAIRS[:1], parameters={"a": 1}), 4, 2, None),
        (tg.Model({"state": (0, math.inf)}, PAIRS, parameters={"a": 1}), 0, 3, None),
        (CLOSED, 0, 1, None),
        (moves({(0, 1): "a * (t < 2)"}, a=1), 0, 1, None),
    ],
)
def test_an_impossible_row_is_named(model, x, y, exact):
    data = table([(0, 0), (1, 0)], [(3, x), (4, y)])
    words = f"row 3: subject 1 goes from state = {x} at time 3 .* to state = {y} .* impossible"
    with pytest.raises(tg.ModelError, match=words):
        tg.fit(model, data, "a", exact=exact)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (FAILS, {"parameters": "aa"}, "did you mean 'a'"),
        (FAILS, {"parameters": []}, "give a list of names"),
        (FAILS, {"parameters": {"a": 2}}, "with_parameters"),
        (FAILS, {"parameters": ["a", "a"]}, "twice"),
        (FAILS, {"exact": 1}, "give a condition"),
        (FAILS, {"exact": "state + 1"}, "give a condition"),
        (FAILS, {"exact": "t > 1"}, "on the variables"),
        (FAILS, {"exact": "state > a"}, "on the variables"),
        (FAILS, {"tol": 0}, "tol is 0"),
        (FAILS, {"device": "abacus"}, "abacus"),
        (FAILS, {"method": "guess"}, "guess"),
        (FAILS, {"max_evaluations": 0}, "max_evaluations"),
        (FAILS.with_parameters({"a": -1}), {}, "is -1"),
        (FAILS.with_parameters({"a": "2 * t"}), {}, "is the expression"),
        (CLOSED, {"parameters": "k"}, "differs between the periods"),
        (moves({(0, 1): "1 + (t > a)"}, a=1), {}, "sets when"),
        (tg.Queue(1, 1, capacity=1, name="state"), {"parameters": "servers"}, "discrete"),
        (np.zeros((2, 2)), {}, "has no parameters"),
    ],
)
def test_bad_arguments_are_refused(model, options, words):
    with pytest.raises(tg.ModelError, match=words):
        tg.fit(model, steps({(0, 1): 3, (0, 0): 7}), **{"parameters": "a", **options})


@pytest.mark.parametrize("exact", ["down", "!up", "not up", "state", "state:full", "!state:empty"])
def test_exact_may_be_a_name(exact):
    labels = {"down": "state == 1", "up": "state == 0"}
    model = tg.Model(FAILS.variables, FAILS.transitions, parameters={"a": 1}, labels=labels)
    found = tg.fit(model, steps({(0, 1): 3, (0, 0): 7}), "a", exact=exact)
    assert found.parameters["a"] == pytest.approx(0.3)


def test_doubts_about_exact_are_warnings():
    with pytest.warns(UserWarning, match="no subject enters"):
        tg.fit(FAILS, steps({(0, 1): 3, (0, 0): 7}), "a", exact="state == 2")
    data = steps({(0, 1): 3, (0, 0): 7, (1, 1): 1})
    with pytest.warns(UserWarning, match="row 21.*it stayed"):
        tg.fit(moves({(0, 1): "a", (1, 0): 1}, a=1), data, "a", exact="state == 1")


def test_the_result_is_saved_drawn_and_pickled(tmp_path):
    with pytest.warns(UserWarning, match="not identified: b"):
        found = tg.fit(moves({(0, 1): "a"}, a=1, b=1), steps({(0, 1): 3, (0, 0): 7}), ["a", "b"])
    for name in ("fit.csv", "fit.json", "fit.nc"):
        found.save(tmp_path / name)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "fit.csv", index_col=0), found.to_pandas())
    assert f'"log_likelihood": {found.log_likelihood}' in (tmp_path / "fit.json").read_text()
    assert found.to_xarray()["estimate"].sel(parameter="a") == found.parameters["a"]
    panels = found.plot(tmp_path / "fit.svg").axes
    assert [panel.get_yticklabels()[0].get_text() for panel in panels] == ["a", "b (no interval)"]
    assert pickle.loads(pickle.dumps(found)).model.parameters == found.parameters


def test_data_that_meet_no_transition_identify_nothing():
    with pytest.warns(UserWarning, match="not identified: a"):
        assert tg.fit(FAILS, steps({(1, 1): 2}), "a").log_likelihood == pytest.approx(0)


def test_a_constant_of_a_prism_model(tmp_path):
    pytest.importorskip("stormpy")
    (path := tmp_path / "part.sm").write_text(
        "ctmc\nconst double a;\nmodule part\n state: [0..1];\n [] state=0 -> a: (state'=1);\n"
        'endmodule\nlabel "down" = state=1;\n'
    )
    model = tg.load(path, constants={"a": 1})
    found = tg.fit(model, steps({(0, 1): 3, (0, 0): 7}), "a", exact="down")
    assert found.parameters["a"] == pytest.approx(0.3) == found.model.parameters["a"]
