"""First passage to a relative error, and mean times."""

import math
import pickle

import numpy as np
import pytest
from helpers import precise
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special

import transient_gpu as tg
from transient_gpu.analysis.rare import hitting, region, settling

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
INF, FULL_BY_5, TIME_TO_FULL = math.inf, 2.07875727707e-26, 2**41 - 42


def queue(capacity, arrivals=1, service=2, name="desk"):
    return tg.Queue(arrivals, service, capacity=capacity, name=name)


def tandem(capacity):
    queues = [queue(capacity, name="desk"), queue(capacity, 0, 2.5, "back")]
    return tg.jackson_network(queues, [[0, 1], [0, 0]], when_full="lose")


def assert_within(found, truth, rtol=1e-6, known=1e-15):
    """The stated error is within `rtol`, and covers the distance to a truth `known` so well."""
    value, truth = getattr(found, "probability", found), np.array(truth)
    assert np.all(found.error <= rtol * truth)
    assert np.all(abs(value - truth) <= found.error + known * truth)


@pytest.fixture
def stays_lazy(monkeypatch):
    def refuse(chain):
        raise AssertionError(f"{chain} was assembled")

    monkeypatch.setattr(tg.KroneckerChain, "transitions", refuse)


@pytest.mark.parametrize("capacity", [40, 10**6, INF])
def test_the_queue_that_seldom_fills(capacity):
    found = tg.first_passage(queue(capacity), 5, "desk >= 40", rtol=1e-9)
    assert_within(found, FULL_BY_5, 1e-9, known=1e-11)
    assert found.error_is_bound and found.stats.method == "uniformization"
    assert_within(tg.mean_time_to(queue(min(capacity, 1e4)), "desk >= 40"), TIME_TO_FULL, 1e-8)


def test_times_in_any_order_down_to_the_smallest_probabilities():
    times = [5, 0, INF, 1e-5, 5, 0.01]
    truth = [precise.filling(1, 2, 40, t) if 0 < t < INF else min(t, 1) for t in times]
    assert truth[3] < 1e-240
    assert_within(tg.first_passage(queue(40), times, "desk:full", rtol=1e-6), truth)


def test_more_times_than_one_pass_serves():
    times = np.linspace(0, 30, 200)
    found = tg.first_passage(queue(60, 1, 0), times, "desk:full", rtol=1e-8)
    assert_within(found, special.gammainc(60, times), 1e-8, known=1e-12)


def test_the_first_queue_of_the_tandem(corpus):
    pytest.importorskip("stormpy")
    chain = tg.load(corpus / "prism_source/tandem.prism", constants={"c": 1023}, lazy=True)
    found = tg.first_passage(chain, 0.2, "sc == 1023", rtol=1e-6)
    assert f"{found.probability[0]:.3e}" == "2.969e-12" and found.error_is_bound


@pytest.mark.parametrize(
    ("capacity", "service", "time", "method"),
    [(300, 2, 1e15, "squaring"), (800, 1.1, 1e9, "extrapolated euler")],
)
def test_long_horizons(capacity, service, time, method):
    found = tg.first_passage(queue(capacity, 1, service), time, "desk:full", rtol=1e-7)
    assert_within(found, precise.filling(1, service, capacity, time), 1e-7)
    assert found.stats.method == method and not found.error_is_bound


def test_a_stiff_bystander_on_a_large_chain():
    """The fast variable depends on the queue, so the chain cannot be taken apart."""
    moves = {
        "on": tg.Transition({"x": 1}, 1e9, when="y != 7"),
        "off": tg.Transition({"x": -1}, 1e9),
        "in": tg.Transition({"y": 1}, 1),
        "out": tg.Transition({"y": -1}, 2),
    }
    found = tg.first_passage(tg.Model({"x": (0, 24), "y": (0, 40)}, moves), 5, "y == 40", rtol=1e-5)
    assert_within(found, FULL_BY_5, 1e-5)
    assert found.stats.method == "extrapolated euler"


@st.composite
def ladders(draw):
    """Rates that are many decades apart, with one rare way up through all the states."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    size, spread = draw(st.integers(3, 7)), draw(st.sampled_from([1, 4, 9]))
    rates = np.tril(10 ** rng.uniform(-1, spread, (size, size)), -1) * (rng.random(size) < 0.7)
    rates += np.diag(10 ** rng.uniform(-15, 1, size - 1), 1)
    return rates, np.arange(size) == size - 1


def explicit(rates):
    return tg.SparseChain(rates, diagonal="rebuild")


@given(ladders(), st.floats(-3, 6), st.sampled_from([1e-3, 1e-6, 1e-10]))
@settings(max_examples=25)
def test_random_chains_and_schedules(ladder, decades, rtol):
    (rates, target), time = ladder, 10**decades
    day = tg.Schedule([(0, explicit(rates)), (time, explicit(3 * rates.T @ np.diag(~target)))])
    later = day.periods[1][1].to_scipy().toarray()
    truth = [precise.passage([(time, rates), (more, later)], target) for more in (0, time)]
    assert_within(tg.first_passage(day, [time, 2 * time], target, rtol=rtol), truth, rtol)


@given(ladders())
@settings(max_examples=25)
def test_mean_times_of_random_chains(ladder):
    rates, target = ladder
    start = np.full(len(rates), 1 / len(rates))
    found = tg.mean_time_to(explicit(rates), target, start, tol=1e-12)
    assert_within(found, start @ precise.hitting_times(rates, target), 1e-12)


def test_rates_in_t():
    """With no service the count is Poisson, whose mean is the integral of the rate."""
    found = tg.first_passage(queue(40, "1 + sin(t)", 0), [1, 4], "desk:full", rtol=1e-7)
    assert_within(found, special.gammainc(40, [1 + t - math.cos(t) for t in (1, 4)]), 1e-7)


@pytest.mark.parametrize("speed", [1, 1e4])
def test_rates_in_t_that_do_not_commute(speed):
    moves = {
        "on": tg.Transition({"x": 1}, speed),
        "off": tg.Transition({"x": -1}, speed),
        "fail": tg.Transition({"y": 1}, "1e-60 * x * t * (2 + cos(t))"),
    }
    # So little fails that the rest of the chain does not notice.
    truth, _ = integrate.quad(
        lambda t: -math.expm1(-2 * speed * t) / 2 * t * (2 + math.cos(t)), 0, 3, points=[1e-3]
    )
    found = tg.first_passage(tg.Model({"x": (0, 1), "y": (0, 1)}, moves), 3, "y == 1", rtol=1e-6)
    assert_within(found, 1e-60 * truth, known=1e-11)


def test_what_cannot_be_reached_has_a_probability_of_exactly_zero():
    day = tg.Schedule([(0, queue(40, 0)), (2, queue(40))])
    found = tg.first_passage(day, [1, 2, 7], "desk:full", rtol=1e-6)
    assert_within(found, [0, 0, FULL_BY_5], known=1e-11)
    assert_within(tg.mean_time_to(day, "desk:full"), TIME_TO_FULL + 2, 1e-8)


def test_the_gamblers_ruin():
    found = tg.first_passage(queue(400), INF, "desk:full", 1, avoid="desk:empty", rtol=1e-9)
    assert_within(found, 1 / (2**400 - 1), 1e-9)
    assert_within(tg.first_passage(queue(INF, 2, 1), INF, "desk == 0", 90, rtol=1e-6), 2.0**-90)


def test_no_probability_underflows_unnoticed():
    found = tg.first_passage(queue(1), [1e-200, 1e300], "desk:full", rtol=1e-6)
    assert_within(found, [1e-200, 1])
    with pytest.raises(tg.ConvergenceError, match="too small for double precision"):
        tg.first_passage(queue(1200), INF, "desk:full", 1, avoid="desk:empty", rtol=1e-6)


def test_a_lattice_stays_lazy(stays_lazy):
    """Nothing holds up the first queue, so it behaves as it does alone."""
    chain = tandem(80)
    assert_within(tg.mean_time_to(chain, "desk:full"), 2.0**81 - 82, 1e-8)
    ruin = tg.first_passage(chain, INF, "desk:full", (1, 0), avoid="desk:empty", rtol=1e-6)
    assert_within(ruin, 1 / (2.0**80 - 1))
    found = tg.first_passage(chain, 1e6, "desk:full", rtol=1e-6)
    assert_within(found, precise.filling(1, 2, 80, 1e6))
    assert_within(tg.mean_time_to(chain, "desk >= 2"), 4, 1e-8)


def test_layers_agree_with_elimination(monkeypatch):
    def answers():
        avoid = "desk == 0 and back == 0"
        race = tg.first_passage(tandem(80), INF, "back:full", (1, 0), avoid=avoid, rtol=1e-6)
        return race, tg.mean_time_to(tandem(80), "back:full", (70, 79))

    race, mean = answers()
    for module in hitting, settling:
        monkeypatch.setattr(module, "suits_iteration", lambda chain: False)
    exact_race, exact_mean = answers()
    assert (race.stats.method, exact_race.stats.method) == ("layers", "elimination")
    assert_within(race, exact_race.probability, known=1e-12)
    assert_within(mean, exact_mean, 1e-8, known=1e-12)


def test_on_a_gpu(cuda, monkeypatch):
    found = tg.first_passage(queue(40), 5, "desk:full", rtol=1e-6, device="cuda")
    assert_within(found, FULL_BY_5, known=1e-11)
    monkeypatch.setattr(hitting, "suits_iteration", lambda chain: True)
    mean = tg.mean_time_to(tandem(12), "desk:full", device="cuda")
    assert_within(mean, 2**13 - 14, 1e-8)
    stats = mean.details()["stats"]
    assert (found.stats.device, stats["device"], stats["method"]) == ("cuda:0", "cuda:0", "layers")


def test_chains_that_are_too_large_to_hold():
    many = tg.free_network([queue(40, name=f"q{k}") for k in range(30)])
    assert_within(tg.first_passage(many, 5, "q3:full", rtol=1e-6), FULL_BY_5, known=1e-11)
    assert_within(tg.mean_time_to(many, "q3:full"), TIME_TO_FULL, 1e-8)
    for capacity in 10**5, INF:
        assert_within(tg.mean_time_to(tandem(capacity), "desk >= 12"), 2**13 - 14, 1e-8)


@pytest.mark.parametrize(
    ("chain", "target", "start", "truth"),
    [
        (queue(5), "desk <= 2", 1, 0),
        (queue(900), "desk:full", 0, 2.0**901),
        (queue(INF), "desk:empty", 10, 10),
        (queue(INF, 2, 1), "desk >= 500", 0, 499),
        (queue(INF, 2, 1), "desk / 10 == 50", 0, 499),
        (tg.Schedule([(0, queue(1, 3)), (1, queue(1))]), "desk:full", 0, (1 + 2 / math.e**3) / 3),
        (tg.Schedule([(0, queue(1, 3)), (1e12, queue(1))]), "desk:full", 0, 1 / 3),
        (
            tg.Schedule([(0, queue(1, 100)), (1, queue(1, 1e-60))]),
            "desk:full",
            0,
            1e60 / math.e**100,
        ),
        (queue(1, "t if t < 30 else 30"), "desk:full", 0, math.sqrt(math.pi / 2)),
    ],
)
def test_mean_times_in_closed_form(chain, target, start, truth):
    assert_within(tg.mean_time_to(chain, target, start), truth, 1e-8, known=1e-14)


@pytest.mark.parametrize(
    ("chain", "target", "start"),
    [
        (queue(5, 0), "desk:full", 0),
        (queue(5), "desk > 5", 0),
        (queue(INF, 2, 1), "desk:empty", 10),
        (tg.Schedule([(0, queue(1, 1000)), (9, queue(1, 0))]), "desk:full", 0),
        (explicit([[0, 1, 1e-200], [0, 0, 0], [0, 0, 0]]), "state == 1", 0),
    ],
)
@pytest.mark.filterwarnings("ignore:.*number")
def test_a_target_that_may_be_missed_takes_for_ever(chain, target, start):
    assert tg.mean_time_to(chain, target, start) == INF


def walk(up, down, bound=INF):
    moves = {"up": tg.Transition({"n": 1}, up), "down": tg.Transition({"n": -1}, down)}
    return tg.Model({"n": (0, bound)}, moves, initial={"n": 3}, labels={"over": "n == 0"})


@pytest.mark.parametrize("chain", [walk(1, "2 if n < 300 else 0"), walk("1 + n / 200", 2)])
def test_a_way_out_that_lies_far_beyond_the_likely_states(chain):
    assert tg.mean_time_to(chain, "over") == INF
    assert set(tg.query(chain, 'T=? [ F "over" ]; R{"2"}=? [ F "n:empty" ]').values()) == {INF}


def test_a_second_well_beyond_the_likely_states():
    """The walk hardly ever gets there, but earns nearly all of the reward there."""
    n = np.arange(1, 1200)
    up, down = 1 + n / 200, 2 + (n / 500) ** 4
    weights = np.cumprod(np.append(1, up[:-1]) / down)
    times = weights * np.cumsum((n <= 3) / (weights * down))  # In each state, from n = 3.
    chain = walk("1 + n / 200", "2 + (n / 500) ** 4")
    assert_within(tg.mean_time_to(chain, "over"), times.sum(), 1e-8, known=1e-12)
    assert_within(tg.query(chain, 'R{"n"}=? [ F n=0 ]'), times @ n, 1e-8, known=1e-12)


def test_a_trap_beyond_the_rim_of_a_vast_lattice(monkeypatch):
    monkeypatch.setattr(region, "_LONGEST_AXIS", 100)
    rates = np.diag(np.ones(399), 1) + np.diag(2.0 * (np.arange(399) < 398), -1)
    chain = tg.KroneckerChain((400,), [tg.Event(1, {0: rates})])
    assert tg.mean_time_to(chain, np.arange(400) == 0, 3) == INF


def test_the_error_of_an_iteration_is_not_taken_for_an_escape():
    moves = {"in": tg.Transition({"n": 1, "count": 1}, 1), "out": tg.Transition({"n": -1}, 2)}
    chain = tg.Model({"n": (0, INF), "count": (0, INF)}, moves, initial={"n": 3, "count": 0})
    for tol in 1e-6, 1e-8:
        assert_within(tg.mean_time_to(chain, "n == 0", tol=tol), 3, tol)


def test_a_trap_that_cannot_be_entered_does_not_count():
    chain = explicit([[0, 4, 0], [0, 0, 1], [0, 0, 0]])
    assert tg.mean_time_to(chain, np.array([False, True, False])) == 0.25


def test_the_results_are_answers(tmp_path):
    mean = pickle.loads(pickle.dumps(tg.mean_time_to(queue(3), "desk:full")))
    assert isinstance(mean, float) and mean.to_pandas()["value"].item() == pytest.approx(11)
    found = tg.first_passage(queue(40), [1, 5], "desk:full", rtol=1e-6)
    assert found.options["rtol"] == 1e-6 and found.plot().axes[0].get_yscale() == "log"
    for result in mean, found:
        result.save(tmp_path / "result.nc")
        assert result.plot().axes


def test_each_option_has_its_effect():
    loose, tight = (
        tg.first_passage(queue(5, "2 + sin(t)"), 9, "desk:full", rtol=0.1, **options).error[0]
        for options in ({}, {"tol": 1e-11})
    )
    assert tight <= 1e-11 < loose
    found = tg.first_passage(queue(8), 2, "desk:full", rtol=1e-4, method="krylov")
    assert_within(found, precise.filling(1, 2, 8, 2), 1e-4)
    day = tg.Schedule([(0, queue(3, 2)), (1, queue(3))])
    assert (
        "krylov" in tg.mean_time_to(day, "desk:full", method="krylov").details()["stats"]["method"]
    )
    assert found.stats.method == "krylov"
    with pytest.warns(UserWarning, match="method has no effect"):
        tg.mean_time_to(queue(3), "desk:full", method="krylov")
    with pytest.warns(UserWarning, match="checkpoint_seconds has no effect"):
        tg.first_passage(queue(3), 1, "desk:full", rtol=0.1, checkpoint_seconds=1)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"rtol": 0}, tg.ModelError, "rtol is 0"),
        ({"rtol": 1}, tg.ModelError, "below 1"),
        ({"rtol": 1e-20}, tg.ConvergenceError, "smallest usable tolerance"),
        ({"method": tg.RK4(0.1)}, tg.ModelError, "fixed steps"),
        ({"method": "krylov"}, tg.ConvergenceError, "use method 'auto'"),
        ({"method": "uniformization", "times": 1e14}, tg.ConvergenceError, "use method 'auto'"),
        ({"checkpoint": "folder"}, tg.ModelError, "checkpoint"),
        ({"times": 1e-9}, tg.ConvergenceError, "too small for double precision"),
    ],
)
def test_refusals_of_first_passage(options, error, words):
    with pytest.raises(error, match=words):
        tg.first_passage(queue(40), target="desk:full", **{"times": 5, "rtol": 1e-6, **options})


def test_refusals_of_mean_times():
    with pytest.raises(tg.ConvergenceError, match="too large for a double"):
        tg.mean_time_to(queue(1100), "desk:full")
    with pytest.raises(tg.ModelError, match="does not become constant"):
        tg.mean_time_to(queue(4, "2 + sin(t)"), "desk:full")
    with pytest.raises(tg.ConvergenceError, match="smallest usable tolerance"):
        tg.mean_time_to(queue(INF, 2, 1), "desk >= 5000", tol=1e-13)
