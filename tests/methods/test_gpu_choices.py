"""How "auto" ranks the methods on a GPU, and what guards GBDF when it comes first."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from helpers.accuracy import holds
from helpers.networks import overflow, stiff
from helpers.reference import Network, exact
from helpers.saved_costs import costs_file, save  # noqa: F401

import transient_gpu as tg
from transient_gpu.methods import auto, cost_model, costs
from transient_gpu.methods.overrun import Allowance

PAIR = Network([tg.Queue(r, 2e4, capacity=n, servers=5) for r, n in [(1e5, 14), (9e4, 12)]])
# On a GPU with such latency, GBDF's few iterations make it by far the cheapest.
SLOW_LAUNCHES = {"iteration_latency": 2e7, "step_latency": 1e6, "complex_shift": 2e3}


class Planned(Exception):
    pass


@pytest.fixture
def plan(machine, monkeypatch):
    """Gives the first plan, with its truncation and problem, and solves nothing."""
    plan_for = auto.plan_for

    def stopping(problem, truncation):
        raise Planned(plan_for(problem, truncation), truncation, problem)

    def planned(chain, times, device="cuda", **options):
        with monkeypatch.context() as patch, pytest.raises(Planned) as stop:
            patch.setattr(auto, "plan_for", stopping)
            tg.solve(chain, times, device=device, keep_probabilities=False, **options)
        return stop.value.args

    return planned


def first(plan, *problem, **options):
    return plan(*problem, **options)[0].methods[0].name


def test_latency_favours_gbdf_and_traffic_favours_krylov(plan, machine):
    machine.memory = 1 << 36
    assert [first(plan, stiff(side), 1e6) for side in (100, 2000)] == ["gbdf", "krylov"]
    estimates = plan(stiff(100), 1e6, device="cpu")[0].estimates
    assert estimates["gbdf"] == 2 * estimates["krylov"]


def test_gbdf_is_not_first_where_it_is_poor(plan, machine):
    chain = stiff(100)
    assert first(plan, chain, np.geomspace(1e4, 1e6, 20)) == "krylov"
    assert first(plan, chain, 1e6, tol=1e-10) == "krylov"
    assert first(plan, chain.to_scipy(), 1e6) != "gbdf"
    machine.memory = 8 * chain.size * 150  # Enough for its shifts in two batches, but not in one.
    assert first(plan, chain, 1e6) == "krylov"


def test_gbdf_is_not_first_below_its_least_tolerance(plan, monkeypatch):
    monkeypatch.setattr(costs, "CUDA", replace(costs.CUDA, **SLOW_LAUNCHES))
    assert [first(plan, stiff(100), 1e6, tol=tol) for tol in (2e-11, 9e-12)] == ["gbdf", "krylov"]


def test_saved_costs_change_the_choice(plan, request):
    save(request.getfixturevalue("costs_file"), complex_shift=1e8)
    assert first(plan, stiff(100), 1e6) == "krylov"


def test_boxes_that_follow_the_mass_are_priced_for_the_gpu_before_it_has_run(plan):
    prices = {}
    for device in ("cpu", "cuda"):
        found, truncation, problem = plan(stiff(100), 10, device=device)
        prices[device] = auto.explicit_plan_for(problem, truncation).estimates["uniformization"]
        assert prices[device] == found.estimates["uniformization"]
    assert prices["cpu"] != prices["cuda"]


@pytest.mark.parametrize(
    ("chain", "times"),
    [
        (stiff(60), [3.0]),
        (stiff(60), np.linspace(0.3, 3, 10)),
        (overflow(150, (1.6, 0.5)), [0.6]),
    ],
    ids=["a leap", "outputs", "advection"],
)
def test_the_windows_are_estimated_within_a_factor_of_2(plan, chain, times):
    truncation = plan(chain, times)[1]
    decades = np.log10(times[-1] / times[0])
    estimate = sum(cost_model._windows(truncation, decades, len(times), 0))
    taken = tg.solve(chain, times, method="gbdf", device="cpu").stats.linear_solves / 6
    assert taken / 2 < estimate < 2 * taken


def test_gbdf_gets_a_head_start_on_a_chain_that_may_oscillate(plan, monkeypatch):
    monkeypatch.setattr(costs, "CUDA", replace(costs.CUDA, planar_cycle=100))
    turn = np.roll(np.eye(80), 1, 1)
    events = [tg.Event(rate, {axis: m}) for axis in (0, 1) for rate, m in [(5, turn), (4, turn.T)]]
    found, *_ = plan(tg.KroneckerChain((80, 80), [*events, tg.Event(1, {0: turn, 1: turn})]), 1e8)
    assert [method.name for method in found.methods[:2]] == ["uniformization", "gbdf"]
    assert found.duration == pytest.approx(1000 / 19)


def test_gbdf_first_meets_tol(machine, monkeypatch):
    monkeypatch.setattr(costs, "CUDA", replace(costs.CUDA, **SLOW_LAUNCHES))
    solution = tg.solve(PAIR.chain(), 1, device="cuda")
    assert solution.stats.method == "gbdf" and holds(solution, exact(PAIR.generator(), [1]))


@pytest.mark.parametrize("fault", ["overrun", "failure"])
def test_krylov_takes_over_from_gbdf(machine, monkeypatch, caplog, fault):
    def endless(self, scaled):
        while fault == "overrun":
            scaled.problem.counters.solved(6, 1)
            scaled.reached(0, None)
        raise tg.ConvergenceError("stalled")

    allowances = []
    monkeypatch.setattr(auto, "_NEVER_DENSE", 0)
    monkeypatch.setattr(auto, "Allowance", lambda *a: allowances.append(a[1]) or Allowance(*a))
    monkeypatch.setattr(costs, "CUDA", replace(costs.CUDA, **SLOW_LAUNCHES))
    monkeypatch.setattr(tg.GBDF, "integrate", endless)
    caplog.set_level(logging.INFO, "transient_gpu")
    solution = tg.solve(PAIR.chain(), 1, device="cuda")
    assert solution.stats.method == "krylov" and holds(solution, exact(PAIR.generator(), [1]))
    assert caplog.text.count("gbdf gave up") == 1
    # After an overrun, Krylov's own work is limited too.
    assert [m.name for m in allowances] == ["auto", "uniformization"][: 1 + (fault == "overrun")]
