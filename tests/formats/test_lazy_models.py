"""Source models that are loaded without listing their states, against Storm and closed forms."""

import json
import logging
import math
import pickle
from functools import partial

import numpy as np
import pytest
from helpers.command_line import table
from helpers.prism_programs import assert_same_model, random_program, written
from numpy.testing import assert_allclose
from scipy.stats import poisson

import transient_gpu as tg

stormpy = pytest.importorskip("stormpy")

LINE = """ctmc
const int c; const double lam; const double mu = 2;
formula total = a + b;
module a a : [1..c] init 1; up : bool init true;
  [in] a < c -> lam : (a' = a + 1); [go] a > 1 & up -> mu : (a' = a - 1);
  [] true -> 0.5 : (up' = !up);
endmodule
module back b : [0..c]; [go] b < c -> 1 : (b' = b + 1); [] b > 0 -> 3 : (b' = b - 1); endmodule
label "Full" = a = c & b = c;
rewards "moved" [go] true : 1; up : 2; endrewards"""
CONSTANTS = {"c": 4, "lam": 3}
ENDLESS = """ctmc const double k;
module m n : int init 0; [up] true -> k : (n' = n + 1); [] true -> n : (n' = n - 1); endmodule
rewards "made" [up] true : 1; endrewards label "none" = n = 0;"""
MUTEX = """module m{0} x{0} : bool;
[] !({1}) -> 1 : (x{0}' = true); [] x{0} -> 2 : (x{0}' = false); endmodule """


@pytest.fixture
def model(tmp_path):
    return partial(written, tmp_path)


@pytest.fixture(scope="module")
def line(tmp_path_factory):
    (path := tmp_path_factory.mktemp("line") / "line.sm").write_text(LINE)
    return path


@pytest.fixture(scope="module")
def chains(line):
    return {lazy: tg.load(line, constants=CONSTANTS, lazy=lazy) for lazy in (False, True)}


def compare(path, **options):
    lazy = tg.load(path, lazy=True, **options)
    assert lazy.is_lazy
    assert_same_model(lazy, tg.load(path, **options))
    return lazy


@pytest.mark.parametrize(("seed", "language"), [*enumerate(["sm"] * 4 + ["jani"] * 2)])
def test_random_programs_agree_with_storm(model, seed, language):
    # Storm's export divides by a command's total rate, which must then not be 0.
    compare(model(random_program(seed, may_be_zero=language == "sm"), language))


@pytest.mark.parametrize(("name", "constants"), [("tandem", "c=7"), ("cluster", "N=4")])
def test_the_corpus_agrees_with_storm(corpus, monkeypatch, name, constants):
    monkeypatch.setattr("transient_gpu.formats.filling._LEAST_FILL", 0.1)  # The cluster fills 19%.
    compare(corpus / "prism_source" / f"{name}.prism", constants=constants)


def test_the_large_models_of_the_corpus(corpus):
    tandem = tg.load(corpus / "prism_source" / "tandem.prism", constants="c=4095", lazy=True)
    assert (tandem.names, tandem.size) == (("serverC", "serverM"), 33_550_336)
    solution = tg.solve(tandem, 0.2, rewards=["customers"], keep_probabilities=False)
    assert solution.expected["customers"][0] == pytest.approx(3275.896773, abs=1e-6)
    assert_allclose(solution.mean("sc") + solution.mean("sm"), 3275.896773, 0, 1e-6)
    polling = tg.load(corpus / "prism_source" / "polling.16.prism", lazy=True)
    assert polling.shape == (32, *[2] * 16)


def test_locations_and_synchronisation_vectors(tmp_path):
    def edge(at, to, rate, action=None, **values):
        sets = [{"ref": name, "value": value} for name, value in values.items()]
        ends = [{"location": to, "probability": {"exp": 0.25}, "assignments": sets}]
        ends += [{"location": at, "probability": {"exp": 0.75}}]
        named = {"action": action} if action else {}
        return {"location": at, "rate": {"exp": rate}, "destinations": ends, **named}

    def automaton(name, edges, values):
        kind = {"kind": "bounded", "base": "int", "lower-bound": 2, "upper-bound": 3}
        own = {"variables": [{"name": "x", "type": kind, "initial-value": 3}], "edges": edges}
        places = [{"name": "on", "transient-values": values}, {"name": "off"}]
        return {"name": name, "locations": places, "initial-locations": ["off"], **own}

    first = [edge("off", "on", "x", "send", x=2, cost="x"), edge("on", "off", 1, x=3)]
    second = [edge("off", "on", 5, "take"), edge("on", "off", 2, x=2, cost=7)]
    jani = {"jani-version": 1, "name": "m", "type": "ctmc"}
    jani["actions"] = [{"name": name} for name in ("send", "take")]
    jani["variables"] = [
        {"name": name, "type": kind, "transient": True, "initial-value": value}
        for name, kind, value in [("cost", "real", 0), ("count", "int", 0), ("idle", "bool", True)]
    ]
    jani["automata"] = [
        automaton("A", first, [{"ref": "count", "value": "x"}]),
        automaton("B", second, [{"ref": "idle", "value": False}]),
    ]
    jani["system"] = {
        "elements": [{"automaton": "A"}, {"automaton": "B"}],
        "syncs": [{"synchronise": ["send", "take"], "result": "send"}],
    }
    (path := tmp_path / "m.jani").write_text(json.dumps(jani))
    chain = compare(path)
    assert set(chain.valuations) == {"A_x", "_loc_A", "B_x", "_loc_B"}
    assert chain.rewards["cost"][chain.initial] == 3 * 5 * 0.25 * 3


def test_deadlocks_loops_and_a_start_by_equalities(model):
    text = """ctmc module m x : [0..3]; state : bool;
      [] x > 0 & x < 3 -> 1 : (x' = x + 1) + 2 : (x' = x - 1); [stay] x = 3 -> 4 : true; endmodule
    module n y : [0..1]; [] y = 0 & x > 0 -> 1 : (y' = 1); endmodule
    init 1 = x & !state & y = 0 endinit rewards "r" [stay] true : y; endrewards"""
    assert np.sum(compare(path := model(text)).labels["deadlock"]) == 2
    assert tg.solve(tg.load(path), 1).mean("state") == 0


@pytest.mark.parametrize("lazy", [False, True])
def test_variables_constants_and_formulas_have_names(chains, lazy):
    chain = chains[lazy]
    assert chain.parameters == {"c": 4, "lam": 3, "mu": 2}
    steps = {"in": ({"a": 1}, 3), "go": ({"a": -1, "b": 1}, "2 * up"), "out": ({"b": -1}, 3)}
    transitions = [tg.Transition(*step) for step in steps.values()]
    transitions += [tg.Transition(assign={"up": "1 - up"}, rate=0.5)]
    variables, start = {"a": (1, 4), "up": (0, 1), "b": (0, 4)}, {"a": 3, "up": 1}
    own = tg.Model(variables, transitions, initial=start)
    found = tg.solve(chain, [1, math.inf], {"a": 3}, rewards={"r": "total / c"})
    wanted = tg.solve(own, [1, math.inf], rewards={"r": "(a + b) / 4"})
    for name in variables:
        assert_allclose(found.marginal(name), wanted.marginal(name), 0, 2e-8)
    assert_allclose(found.expected["r"], wanted.expected["r"], 0, 4e-8)
    for target, same in [("a == c", "a == 4"), ("Full", "a + b == 8")]:
        found = tg.first_passage(chain, 2, target, {"a": 3}).probability
        assert_allclose(found, tg.first_passage(own, 2, same).probability, 0, 2e-8)
    with pytest.raises(tg.ModelError, match="pays for jumps"):
        tg.solve(chain, 1, rewards={"r": "2 * moved"})


def test_a_module_is_no_variable(chains):
    assert chains[True].names == ("a_module", "back")
    with pytest.warns(UserWarning, match="numbers of a module's states"):
        tg.solve(chains[True], 1).mean("back")


def test_schedules_and_other_constants(chains):
    def day(chain):
        later = pickle.loads(pickle.dumps(chain)).with_parameters({"lam": 0.5})
        assert (later.is_lazy, later.parameters["lam"]) == (chain.is_lazy, 0.5)
        schedule = tg.Schedule([(0, chain), (1, later)])
        solution = tg.solve(schedule, 2, rewards=["moved"], accumulate=True)
        return solution.mean("a"), solution.expected["moved"], solution.accumulated["moved"]

    assert_allclose(day(chains[True]), day(chains[False]), 0, 2e-7)
    assert chains[True].with_parameters({"mu": 7.5}).parameters["mu"] == 7.5  # The file sets it.
    moved = pickle.loads(pickle.dumps(chains[False]))
    moved.initial = 2
    with pytest.raises(tg.ModelError, match="call with_parameters first"):
        moved.with_parameters({"lam": 1})


def test_periods_with_other_local_states_are_refused(model):
    text = "ctmc const int k; module m x : [0..9]; [] true -> 1 : (x' = k - x); endmodule"
    first = tg.load(model(text), constants="k=1", lazy=True)
    with pytest.raises(tg.ModelError, match="period 1 has other states"):
        tg.Schedule([(0, first), (1, first.with_parameters({"k": 2}))])


@pytest.mark.parametrize(
    ("text", "size", "reason"),
    [
        (
            "module a x : [0..40] init 40; [f] x > 0 -> 1 : (x' = x - 1); [b] x < 40 -> 1 : "
            "(x' = x + 1); endmodule module b y : [0..40]; [f] y < 40 -> 1 : (y' = y + 1); "
            "[b] y > 0 -> 1 : (y' = y - 1); endmodule",
            41,
            "cannot be reached",
        ),
        (
            "".join(MUTEX.format(k, "|".join(f"x{j}" for j in range(9))) for k in range(9)),
            10,
            "cannot be reached",
        ),
        (
            "module a x : [0..2]; [go] true -> 1 : (x' = x + 1); endmodule "
            "module b y : [0..2]; [go] y < 2 -> 1 : (y' = y + 1); endmodule",
            3,
            "may leave the range",
        ),
        (
            "module a x : [0..1]; [go] true -> 1 : (x' = 1 - x); endmodule module b y : [0..1] "
            "init 1; [go] true -> 1 : (y' = 1 - y); endmodule rewards true : 1/(x+y); endrewards",
            2,
            "finite value",
        ),
        ("module a x : [0..3]; [] true -> 1 : true; endmodule init x < 2 endinit", 2, "equalities"),
        ("module a x : int; [] x < 4 -> 1 : (x' = x + 1); endmodule", 5, "they are few"),
    ],
    ids=["conserved", "exclusion", "range", "reward", "starts", "finite"],
)
def test_storm_builds_any_other(model, caplog, text, size, reason):
    with caplog.at_level(logging.INFO, "transient_gpu"):
        chain = tg.load(model(f"ctmc {text}"), lazy=True)
    assert (chain.shape, chain.is_lazy, chain.description["lazy"]) == ((size,), False, False)
    assert reason in caplog.text


def test_faults_and_limits_still_hold(model, line):
    text = "ctmc module m n : [0..7]; [] true -> 3 : (n' = n + 1); endmodule"
    with pytest.raises(tg.ModelError, match=r"out-of-bounds value \(8\)"):
        tg.load(model(text), lazy=True)
    with pytest.raises(tg.ModelError, match="more than 30 states"):
        tg.load(line, constants=CONSTANTS, lazy=True, max_states=30)
    with pytest.raises(tg.ModelError, match="lazy is 'yes'"):
        tg.load(line, lazy="yes")


@pytest.mark.parametrize(("lazy", "language"), [(False, "sm"), (True, "sm"), (False, "jani")])
def test_an_unbounded_integer(model, lazy, language):
    chain = tg.load(model(ENDLESS, language), constants="k=4", lazy=lazy)
    solution = tg.solve(chain, 2, rewards=["made", "none"], accumulate=True)
    assert_allclose(solution.mean("n"), 3.4586588671, 0, 1e-7)
    assert_allclose(solution.marginal("n")[0, :9], poisson.pmf(range(9), 3.4586588671), 0, 1e-8)
    assert_allclose([solution.expected["made"], solution.accumulated["made"]], [[0], [8]], 0, 1e-7)
    assert solution.model["constants"] == {"k": 4}
    if lazy:
        assert_allclose(tg.solve(chain.with_parameters({"k": 90}), math.inf).mean("n"), 90, 1e-7)


def test_many_states_of_an_unbounded_integer_keep_storms_numbers(model):
    text = "ctmc module m x : int; [] x > -510000 -> 1 : (x' = x - 1); endmodule"
    assert tg.load(model(text)).valuations["x"].tolist() == list(range(0, -510001, -1))


def test_the_command_line_goes_lazy_with_the_same_columns(cli, line, model, tmp_path):
    def solved(*flags):
        arguments = "solve", line, "--const", "c=4,lam=3", "--times", "1,2", "--verbose"
        code, out, err = cli(*arguments, *flags)
        assert code == 0, err
        return "compose to a lazy chain" in err, table(out)

    is_lazy, found = solved("--accumulate", "--plot", tmp_path / "plot.png")
    by_storm, wanted = solved("--accumulate", "--initial", "0")
    assert (is_lazy, by_storm, list(found)) == (True, False, list(wanted))
    assert_allclose(list(found.values()), list(wanted.values()), 0, 2e-7)
    assert not solved("--reward", "state")[0]
    assert not solved("--output", tmp_path / "whole.nc")[0]
    assert solved("--output", saved := tmp_path / "brief.nc", "--no-probabilities")[0]
    assert tg.load_solution(saved).marginal("a").shape == (2, 4)
    # A checkpoint that Storm's chain has left is resumed on that chain, and a lazy one lazily.
    assert not solved("--checkpoint", tmp_path / "old", "--initial", "0")[0]
    assert not solved("--checkpoint", tmp_path / "old")[0]
    assert all(solved("--checkpoint", tmp_path / "new")[0] for _ in range(2))
    out = cli("solve", model(ENDLESS), "--const", "k=4", "--times", "2")[1]
    assert_allclose(table(out)["mean n"], 3.4586588671, 0, 1e-7)


@pytest.mark.parametrize(
    "condition",
    ["x >= f * N", "x/10 + 0.7 < 0.8", "ceil(100*x*0.07) = 7*x", "x/49*49 = x", "x >= ceil(f * N)"],
)
def test_a_decision_that_round_off_may_tip_is_left_to_storm(tmp_path, condition):
    (path := tmp_path / "tie.sm").write_text(
        "ctmc\nconst int N = 100; const double f = 0.07;\n"
        f'module a x : [0..7]; [] x < 7 -> 3 : (x\'=x+1); endmodule\nlabel "hit" = {condition};\n'
    )
    lazy, plain = (tg.solve(tg.load(path, lazy=z), 2, rewards="hit") for z in (True, False))
    assert lazy.expected["hit"] == pytest.approx(plain.expected["hit"])
