"""Krylov's allowance of work, and the method that takes over when it is used up."""

import logging

import numpy as np
import pytest
from helpers.accuracy import holds
from helpers.reference import Network, exact

import transient_gpu as tg
from transient_gpu.methods import auto
from transient_gpu.methods.overrun import Allowance, OverrunError, limited
from transient_gpu.methods.problem import Counters
from transient_gpu.methods.truncation.plans import Plan
from transient_gpu.methods.uniformization.powers import Uniformization

PAIR = Network([tg.Queue(r, 20, capacity=n, servers=5) for r, n in [(100, 14), (90, 12)]])
TIMES = [0.01, 1, 3]


def allow(monkeypatch, solves):
    methods = [tg.Krylov(), Uniformization()]
    plan = Plan(methods, 0, allowance=Allowance(solves, methods[1]))
    monkeypatch.setattr(auto, "plan_for", lambda *_: plan)


@pytest.mark.parametrize(
    ("solves", "ran"), [(2, "uniformization"), (22, "krylov+uniformization"), (999, "krylov")]
)
def test_the_runner_up_goes_on_from_the_last_output(monkeypatch, solves, ran):
    allow(monkeypatch, solves)
    solution = tg.solve(PAIR.chain(), TIMES)
    assert holds(solution, exact(PAIR.generator(), TIMES)) and solution.stats.method == ran
    assert solution.stats.linear_solves <= solves + 1


def test_krylov_comes_again_without_a_limit_if_the_runner_up_fails(monkeypatch, caplog):
    def stalling(self, scaled):
        raise tg.ConvergenceError("stalled")

    caplog.set_level(logging.INFO, "transient_gpu")
    allow(monkeypatch, 2)
    monkeypatch.setattr(Uniformization, "march", stalling)
    solution = tg.solve(PAIR.chain(), TIMES)
    assert holds(solution, exact(PAIR.generator(), TIMES)) and solution.stats.method == "krylov"
    assert caplog.text.count("systems cost more than") == 1


def test_the_systems_of_other_axes_do_not_count():
    counters = Counters()
    pulse = counters.pulse

    def working():
        for number in np.arange(9):
            counters.solved(1, 1)
            counters.pulse(None)
            yield number

    snapshots = limited(working(), counters, Allowance(3, Uniformization()))
    for _ in range(3):
        next(snapshots)
        counters.solved(100, 1)
        counters.pulse(None)
    with pytest.raises(OverrunError, match="its 4 systems"):
        next(snapshots)
    assert counters.pulse is pulse
