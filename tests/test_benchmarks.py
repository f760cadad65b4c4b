"""The benchmarks' flags have their effects, and their peers and models are right."""

import json
import math
import sys

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from helpers.processes import run
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import poisson

import transient_gpu as tg
from benchmarks import arnoldi, choices, launches, linear, recipes, zoo_in_words, zoo_models
from benchmarks.__main__ import main
from benchmarks.isolation import Run
from benchmarks.race import Race
from benchmarks.random_models import random_model
from benchmarks.report import Settings
from benchmarks.workloads import kanban


def tables(folder, *suites, **flags):
    main(list(suites), quick=True, output=folder / "record.json", **flags)
    return json.loads((folder / "record.json").read_text())["tables"]


def test_the_flags_narrow_the_zoo_and_record_it(tmp_path):
    flags = {"workload": ["four"], "contender": ["SuperLU"], "plot_folder": tmp_path / "plots"}
    found = tables(tmp_path, "zoo", **flags)
    row, mean = found["The zoo"]
    assert (row["model"], row["best peer"]) == ("four", "SuperLU") and row["L1 error"] < 1e-8
    assert mean["ratio"] == pytest.approx(row["peer, s"] / row["auto, s"])
    assert list(found["The zoo: seconds of each peer"][0]) == ["model", "SuperLU"]
    assert [path.name for path in (tmp_path / "plots").iterdir()] == ["zoo.png"]


def test_launches_fail_above_their_limits(tmp_path, monkeypatch):
    (row,) = tables(tmp_path, "launches", workload=["mild-261k"])["Launches"]
    assert row["kernels"] >= row["launches"] > 0 and row["on the device, GB"] > 0
    monkeypatch.setitem(launches.LIMITS, "read-backs", 1)
    with pytest.raises(SystemExit, match="'read-backs', above the limit of 1"):
        tables(tmp_path, "launches", workload=["stiff-1M"])
    full = Settings("cpu", False, None, [], [], None)
    launches.check_limits(full, {"launches": 601, "read-backs": 1, "host, % of CPU": 6.1})
    assert len(full.faults) == 2


def test_auto_alone_runs_no_peer(tmp_path):
    found = tables(tmp_path, "zoo", workload=["four"], contender=["auto"])
    assert list(found) == ["The zoo"] and found["The zoo"][0]["L1 error"] == "unchecked"


def test_the_time_limit_stops_a_peer(tmp_path):
    flags = {"workload": ["minutes"], "contender": ["SuperLU"], "time_limit": 1e-3}
    found = tables(tmp_path, "zoo", **flags)
    assert found["The zoo: seconds of each peer"][0]["SuperLU"] == "over 0.001 s"
    assert found["The zoo"][0]["best peer"] == "none finished"


def test_a_corpus_adds_its_chains(tmp_path):
    sp.save_npz(tmp_path / "mine.Q.npz", tg.Queue(1, 2, capacity=9).to_scipy())
    np.savez(tmp_path / "mine.meta.npz", initial_state=3)
    flags = {"workload": ["mine"], "contender": ["auto"]}
    (row,) = tables(tmp_path, "explicit", corpus=tmp_path, **flags)["Explicit chains"]
    assert (row["chain"], row["states"]) == ("mine", 10) and "Storm, s" not in row
    with pytest.raises(tg.ModelError, match="--workload"):
        tables(tmp_path, "explicit", **flags)


def test_the_command_line_passes_its_flags_on(tmp_path):
    def recorded(words):
        words = f"-m benchmarks {words} --quick --output record.json"
        done = run([sys.executable, *words.split()], cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        return json.loads((tmp_path / "record.json").read_text())["tables"]

    found = recorded("zoo --workload minutes --contender SuperLU --time-limit 0.001 --plots plots")
    (row,) = found["The zoo: seconds of each peer"]
    assert row == {"model": "minutes", "SuperLU": "over 0.001 s"}
    assert (tmp_path / "plots" / "zoo.png").is_file()
    sp.save_npz(tmp_path / "mine.Q.npz", tg.Queue(1, 2, capacity=9).to_scipy())
    np.savez(tmp_path / "mine.meta.npz", initial_state=3)
    (row,) = recorded("explicit --corpus . --workload mine --contender auto")["Explicit chains"]
    assert (row["chain"], row["states"]) == ("mine", 10)


@pytest.mark.parametrize("flag", ["contender", "corpus", "output"])
def test_a_bad_flag_is_refused(tmp_path, flag):
    bad = {"contender": ["nobody"], "corpus": tmp_path / "absent", "output": tmp_path / "a.txt"}
    with pytest.raises(tg.ModelError):
        main(["zoo"], quick=True, **{flag: bad[flag]})


def test_a_wrong_answer_of_ours_is_a_fault_and_a_crash_of_a_peer_is_not():
    case, faults = zoo_models.four(0.1), []
    for time in (case.time, 1e-3):
        race = Race(case, Run(None, tg.solve(case.chain, time), 1.0), divides=math.nan)
        race.enter(["SuperLU"], 60)  # That shift cannot be factorised.
        race.divides = 10
        crashed = race.outcomes["SuperLU"]
        race.enter(["SuperLU"], 60)
        race.row(options := Settings("cpu", True, None, [], [], None), "four")
        faults.append((crashed, len(options.faults), race.best is None))
    assert faults == [("crashed", 0, False), ("crashed", 1, True)]


def exact(chain, time):
    answer = np.zeros(chain.shape)
    answer[chain.initial or (0,) * len(chain.shape)] = 1
    periods = getattr(chain, "periods", [(0, chain)])
    for (start, period), end in zip(periods, [*(at for at, _ in periods[1:]), time], strict=True):
        generator = period.to_scipy().toarray()
        if math.isinf(end):
            limit = scipy.linalg.null_space(generator.T)[:, 0]
            return limit / limit.sum()
        answer = answer.ravel() @ scipy.linalg.expm((end - start) * generator)
    return answer


@pytest.mark.parametrize("solver", ["SuperLU", linear.STAND_IN, *linear.PETSC])
@pytest.mark.parametrize(("name", "size"), [("day", 0.03), ("epidemic", 0.02), ("steady3", 0.08)])
def test_arnoldi_takes_any_start_schedule_and_horizon(solver, name, size):
    if solver in linear.PETSC:
        pytest.importorskip("petsc4py")
    case = zoo_models.MODELS[name](size)
    result = recipes.ShiftInvert(solver, 10)(recipes.Assembled.of(*case), case.time)()()
    assert abs(result.answer - (expected := exact(*case))).sum() < 1e-8
    assert abs(result.tighter - expected).sum() < 1e-9


def test_arnoldi_restarts_under_a_front():
    case = zoo_models.Case(tg.Queue(100, 0, capacity=1200), 10)
    result = recipes.ShiftInvert("SuperLU", 10)(recipes.Assembled.of(*case), case.time)()()
    assert result.solves > arnoldi._RESTART
    assert abs(result.answer - poisson.pmf(np.arange(1201), 1000)).sum() < 1e-8


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(0, 1000).filter(lambda seed: seed % 12 < 6), st.floats(0.1, 300))
def test_plain_uniformization_is_right_on_random_models(seed, jumps):
    chain = random_model(seed, (30, 100)).chain
    time = jumps / chain.max_exit_rate
    result = recipes.uniformization(recipes.Assembled.of(chain, time), time)()()
    assert abs(result.answer - exact(chain, time)).sum() < 1e-10


def test_a_seed_fixes_a_model_and_twelve_cover_every_number_of_axes():
    cases = [random_model(seed, (4096, 5000)) for seed in (*range(12), 3)]
    assert [len(case.chain.shape) for case in cases[:12]] == list(range(1, 13))
    assert cases[3].time == cases[12].time
    assert not (cases[3].chain.to_scipy() != cases[12].chain.to_scipy()).nnz


def test_a_network_by_hand_has_the_same_generator():
    network = zoo_models.batches(0.05).chain
    assert abs(choices.by_hand(network).to_scipy() - network.to_scipy()).max() < 1e-9


def test_kanban_has_its_published_numbers_of_states():
    assert [kanban(cards).size for cards in (1, 2, 3)] == [160, 4600, 58_400]


@pytest.mark.parametrize("name", zoo_models.MODELS)
def test_the_zoo_in_words_has_the_same_generators(name):
    chains = (
        tg.chains.conversion.as_chain(m.MODELS[name](0.12).chain)
        for m in (zoo_models, zoo_in_words)
    )
    built, written = ([part for _, part in getattr(c, "periods", [(0, c)])] for c in chains)
    for one, other in [*zip(built, written, strict=True)][::7]:
        order = np.arange(one.size)[:: 1 if one.is_lazy else -1]
        difference = one.to_scipy() - other.to_scipy()[order][:, order]
        assert abs(difference).max() <= 1e-13 * one.max_exit_rate
        assert other.is_lazy == one.is_lazy
        # The same shortcuts must be open to it, or it would be slower.
        assert (other.non_oscillatory, other.single_well) == (one.non_oscillatory, one.single_well)


def test_the_prism_suite_agrees_with_storm(tmp_path, corpus):
    pytest.importorskip("stormpy")
    ((row,),) = tables(tmp_path, "prism", corpus=corpus).values()
    assert row["states"] == 496 and "Storm solves" in row
