"""Plans meet their level and have no server to spare, by averages that are worked out apart."""

import itertools
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from helpers.tagged_customer import Day, erlang_a, rate
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import transient_gpu as tg
from transient_gpu.analysis.waits import search

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DESK = tg.Queue(3, 1, capacity=9, abandonment_rate=0.5, name="desk")
ASKED = {"service_level": 0.7, "within": 0.25, "until": 3}


def day_of(*rates, queue=DESK):
    return tg.Schedule([(k, replace(queue, arrival_rate=r)) for k, r in enumerate(rates)])


def gauss(cuts, count=12):
    points, weights = np.polynomial.legendre.leggauss(count)
    halves = np.diff(cuts)[:, None] / 2
    return (np.array(cuts[:-1])[:, None] + halves * (points + 1)).ravel(), (
        halves * weights
    ).ravel()


def averages(chain, within, until, axis=0, switches=()):
    """Average `waiting` over each period's arrivals, whose rate may depend on t."""
    starts, name = [start for start, _ in chain.periods], chain.names[axis]
    cuts = np.unique(np.clip([*starts, *np.subtract(starts, within), *switches, until], 0, until))
    times, weights = gauss(cuts)
    periods = np.searchsorted(starts, times) - 1
    streams = [part.parameters[f"{name}.arrival_rate"] for _, part in chain.periods]
    weights *= [rate(streams[k], t, None) for k, t in zip(periods, times, strict=True)]
    missed = 1 - tg.waiting(chain, times, axis, within=within).service_level
    return 1 - np.bincount(periods, weights * missed) / np.bincount(periods, weights).clip(1e-300)


def check(chain, axis=0, switches=(), **asked):
    asked = ASKED | asked
    plan, key = tg.staff(chain, axis, **asked), f"{chain.names[axis]}.servers"
    levels = averages(plan.chain, asked["within"], asked["until"], axis, switches)
    assert_allclose(plan.service_level, levels, 0, 1e-7)
    assert plan.service_level.min() >= asked["service_level"] and plan.error.max() <= 1e-8
    for period in np.flatnonzero(plan.servers):
        periods = list(plan.chain.periods)
        start, part = periods[period]
        assert part.parameters[key] == plan.servers[period]
        periods[period] = start, part.with_parameters({key: plan.servers[period] - 1})
        fewer = tg.Schedule(periods)
        fewer.initial = plan.chain.initial
        levels = averages(fewer, asked["within"], asked["until"], axis, switches)
        assert levels.min() < asked["service_level"]
    return plan


@settings(max_examples=8)
@given(
    st.lists(st.sampled_from([0, 0.5, 2, 4]), min_size=3, max_size=3),
    st.sampled_from([0.1, 3]),
    st.sampled_from([0, 0.25, 1.5]),
    st.sampled_from([0.3, 0.7, 0.9]),
)
def test_random_days(rates, patience, within, level):
    day = day_of(*rates, queue=replace(DESK, abandonment_rate=patience))
    check(day, within=within, service_level=level)


@pytest.mark.parametrize("sweeps", [0, 1])
def test_a_plan_is_mended_if_the_sweeps_do_not_settle(monkeypatch, sweeps):
    monkeypatch.setattr(search, "_MOST_SWEEPS", sweeps)
    check(day_of(5, 1, 4), within=0.2)


def test_long_waits_do_not_make_the_plan_swing():
    day = day_of(*[20] * 6, queue=replace(DESK, capacity=99, abandonment_rate=0))
    servers = check(day, within=2, until=6).servers
    assert servers.min() > 0 and servers.max() <= 20


def test_levels_against_brute_force_when_arrivals_depend_on_n():
    queue = replace(DESK, arrival_rate="(5 - n) / 2", capacity=5, service_rate="1 + n / 8")
    plan = tg.staff(queue, service_level=0.7, within=0.25, until=1)
    day, (times, weights) = Day([(0, [plan.chain])]), gauss([0, 1])
    weights *= [day.present(t) @ (5 - np.arange(6)) for t in times]
    levels = [day.waiting(t, 0.25)[0] for t in times]
    assert plan.service_level == pytest.approx(np.average(levels, weights=weights), abs=1e-8)


def test_rates_in_t_with_a_jump():
    check(day_of("3 + 2 * sin(2 * t)", "1 if t < 1.37 else 5", "t"), switches=[1.37])


def test_batches_with_no_limit_to_the_queue():
    queue = replace(DESK, capacity=math.inf, batch_sizes=[0.5, *[0] * 8, 0.5])
    check(day_of(1, 2, 0.5, queue=queue))


def test_a_queue_that_takes_overflow():
    front = tg.Queue(4, 1, capacity=2, servers=2)
    networks = [tg.overflow_network([front, replace(DESK, arrival_rate=r)]) for r in (1, 2)]
    plan = check(tg.Schedule(zip([0, 1.5], networks, strict=True)), 1)
    assert [part.parameters["queue0.servers"] for _, part in plan.chain.periods] == [2, 2]


def test_a_long_period_is_staffed_as_by_erlang():
    queue = tg.Queue(3400, 12, abandonment_rate=20, capacity=math.inf)
    day = tg.Schedule([(0, queue), (2, queue), (4, queue)])
    plan = tg.staff(day, service_level=0.8, within=0.005, until=1e4)
    fewer, level = (erlang_a(3400, 12, plan.servers[-1] - k, 20, 0.005)[0] for k in (1, 0))
    assert fewer < 0.8 <= level == pytest.approx(plan.service_level[-1], abs=1e-6)


def test_periods_from_until_on_keep_their_servers():
    plan = check(day_of(3, 3, 3), until=2)
    assert plan.starts.tolist() == [0, 1]
    assert plan.chain.periods[2][1].parameters["desk.servers"] == 1


def test_a_full_start_needs_more_and_stays_with_the_plan():
    day = day_of(2, 2, 2, queue=replace(DESK, capacity=20))
    plan = tg.staff(day, initial={"desk": 12}, **ASKED)
    assert plan.servers[0] > tg.staff(day, **ASKED).servers[0]
    assert tg.solve(plan.chain, 0).mean("desk") == 12
    day.initial = 12
    assert check(day).servers.tolist() == plan.servers.tolist()


def test_an_earlier_period_clears_the_room_for_a_later_one():
    queue = replace(DESK, capacity=4, abandonment_rate=0.01)
    day = tg.Schedule([(0, replace(queue, arrival_rate=0)), (2.9, queue)])
    day.initial = 4
    assert check(day).servers[0] > 0


@pytest.mark.parametrize(
    ("chain", "options", "words"),
    [
        (day_of(1, 50), {}, "from t=1 reaches only .* blocked"),
        (DESK, {"service_level": 80}, "such as 0.8"),
        (DESK, {"service_level": 1 - 1e-9}, "tighten tol"),
        (DESK, {"service_level": 0}, "service_level is 0"),
        (DESK, {"until": 0}, "until is 0"),
        (DESK, {"until": math.inf}, "until is inf"),
        (DESK, {"within": -1}, "within is -1"),
        (DESK, {"queue": "back"}, "queue is 'back'"),
        (tg.jackson_network([DESK], [[0.5]]), {}, "not covered"),
    ],
)
def test_refusals(chain, options, words):
    with pytest.raises(tg.ModelError, match=words):
        tg.staff(chain, **ASKED | options)


def test_tol_method_and_device(cuda):
    day, asked = day_of(3, 1), ASKED | {"until": 2}
    close = tg.staff(day, tol=1e-11, **asked)
    rough = tg.staff(day, tol=1e-2, method="uniformization", device="cuda", **asked)
    assert close.error.max() <= 1e-11 < rough.error.max() <= 1e-2
    assert (abs(rough.service_level - close.service_level) <= rough.error).all()
    assert rough.stats.device == "cuda:0" and "uniformization" in rough.stats.method


def test_ways_out(tmp_path):
    plan = pickle.loads(pickle.dumps(tg.staff(day_of(3, 1, 2), **ASKED)))
    for suffix in "csv", "nc", "json":
        plan.save(tmp_path / f"plan.{suffix}")
    assert (tmp_path / "plan.csv").read_text().startswith("start,servers,service_level,error")
    assert plan.to_pandas()["servers"].to_dict() == dict(enumerate(plan.servers))
    times, servers = plan.plot().axes[0].lines[0].get_data()
    assert times.tolist() == [*itertools.chain(*itertools.pairwise(range(4)))]
    assert servers.tolist() == plan.servers.repeat(2).tolist()
