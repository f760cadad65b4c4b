"""Fits whose intervals go to the engine, since they need many states or a method is named."""

import math

import numpy as np
import pandas as pd
import pytest
from helpers.panels import assert_maximum, birth_death, moves, table
from scipy.linalg import expm

import transient_gpu as tg
from transient_gpu.analysis.estimation import likelihood

DATA = table([(0, 0), (0.8, 1), (1.9, 2), (2, 2)])


@pytest.mark.parametrize("form", ["constant", "schedule", "expression"])
def test_the_engine_agrees_with_the_listed_states(form, monkeypatch):
    rates = {(0, 1): "a * k", (1, 0): 0.3, (0, 2): "0.1 * a", (1, 2): "a * k"}
    model = moves(rates, a=0.4, k="1 + t / 4" if form == "expression" else 1)
    if form == "schedule":
        model = tg.Schedule.from_table(model, pd.DataFrame({"start": [0, 1], "k": [1, 2]}))
    listed = tg.fit(model, DATA, "a", exact="state == 2")
    monkeypatch.setattr(likelihood, "MOST_LISTED", 0)
    monkeypatch.delattr(likelihood.Window, "terms")
    solved = tg.fit(listed.model, DATA, "a", exact="state == 2")
    assert solved.log_likelihood == pytest.approx(listed.log_likelihood, abs=1e-8)
    assert solved.parameters == pytest.approx(listed.parameters, rel=1e-6)
    assert solved.standard_errors == pytest.approx(listed.standard_errors, rel=1e-4)


def test_a_large_network_is_not_assembled(monkeypatch):
    queues = [tg.Queue(1, 1.5, capacity=8, name=name) for name in "abcde"]
    rows = [[0, 0, 0, 1, 0, 2, 0], [0, 0.5, 2, 1, 0, 1, 0]]
    data = pd.DataFrame(rows, columns=["subject", "time", *"abcde"])

    def expected(rate):
        queues = [birth_death(lambda n, r=r: r, lambda n: 1.5, 9) for r in (rate, 1, 1, 1, 1)]
        pairs = zip(queues, rows[0][2:], rows[1][2:], strict=True)
        return sum(math.log(expm(0.5 * matrix)[x, y]) for matrix, x, y in pairs)

    monkeypatch.delattr(likelihood.Window, "__init__")
    listed = tg.KroneckerChain.transitions
    monkeypatch.setattr(
        tg.KroneckerChain, "transitions", lambda chain: listed(chain) if chain.size < 99 else None
    )
    network = tg.free_network(queues).with_parameters({"a.arrival_rate": 5})
    assert_maximum(tg.fit(network, data, "a.arrival_rate"), expected)


def test_a_named_method_runs_on_the_gpu(cuda, monkeypatch):
    used, zeros = [], type(cuda).zeros
    monkeypatch.setattr(type(cuda), "zeros", lambda *a, **k: used.append(1) or zeros(*a, **k))
    model = tg.Model({"n": (0, math.inf)}, [tg.Transition({"n": 1}, "a")], parameters={"a": 3})
    data = table([(0, 0), (1, 3)], name="n")
    found = tg.fit(model, data, "a", method="uniformization", device="cuda")
    assert used and found.log_likelihood == pytest.approx(3 * math.log(3) - 3 - math.log(6))
    assert np.allclose(found.to_pandas().iloc[0, :2], [3, math.sqrt(3)], 1e-5)


def test_what_the_engine_cannot_fit_is_refused():
    model = moves({(0, 1): "a", (1, 0): 1, (1, 2): 1}, a=1)
    with pytest.raises(tg.ModelError, match="make those states absorbing"):
        tg.fit(model, DATA, "a", exact="state >= 1", method="uniformization")
    with pytest.raises(tg.ModelError, match=r"row 1: .* impossible"):
        tg.fit(model, table([(0, 2), (1, 0)]), "a", method="uniformization")


def test_stiff_rates_in_t_go_to_the_engine():
    """The failure rate is about a t / 2, so one survivor in two at time 1 gives a = 4 log 2."""
    model = moves({(0, 1): 1e6, (1, 0): 1e6, (1, 2): "a * t"}, a=2.77)
    found = tg.fit(model, table([(0, 0), (1, 2)], [(0, 0), (1, 0)]), "a")
    assert found.parameters["a"] == pytest.approx(4 * math.log(2), rel=1e-5)
