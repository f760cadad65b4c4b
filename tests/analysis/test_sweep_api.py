"""Sweeps from Python, against closed forms and single solves."""

import json
import math
import pickle
import sys
import time

import numpy as np
import pandas
import pytest
import xarray
from helpers.command_line import DECAY, MODEL, table
from helpers.reference import Network, exact, transition_matrix
from numpy.testing import assert_allclose

import transient_gpu as tg

DESK = tg.Queue(1, 2, capacity=1, name="desk")
GRID = {"desk.arrival_rate": [3, 1], "desk.service_rate": np.array([2.0, 5, 4])}
UP, DOWN = np.meshgrid(*GRID.values(), indexing="ij")
SWITCH = """ctmc
const double up; const int top; const bool falls;
module m x: [0..top];
  [] x < top -> up: (x'=x+1);
  [] x > 0 & falls -> 2: (x'=x-1);
endmodule
label "top" = x = top;
"""


def busy(time, up=UP, down=DOWN):
    return up / (up + down) * -np.expm1(-(up + down) * time)


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_dimension_for_each_key_in_the_order_given(jobs):
    found = tg.sweep(DESK, [1, 0.1, 1], GRID, jobs=jobs, tol=1e-10)
    assert isinstance(found, xarray.Dataset)
    assert found["mean_desk"].dims == (*GRID, "time")
    assert found["desk.service_rate"].values.tolist() == [2, 5, 4]
    assert_allclose(found["full_desk"], np.stack([busy(t) for t in (1, 0.1, 1)], -1), atol=1e-10)
    assert (found["error"] <= 1e-10).all() and (found["failure"] == "").all()


def test_a_model_gives_its_labels_and_rewards_unless_others_are_asked_for(tmp_path):
    (path := tmp_path / "decay.toml").write_text(DECAY)
    means = 2 * math.exp(-1) + np.array([1, 3]) * (1 - math.exp(-1))
    for model in (path, tg.load(path), tg.load(path).template()):
        found = tg.sweep(model, 1, {"k": [1, 3]})
        assert_allclose(found["expected_cost"].sel(time=1), [1, 3] * means, atol=1e-6)
        assert "expected_none" in found
    found = tg.sweep(path, 1, {"k": range(1, 4, 2)}, rewards="N", accumulate=True, initial={"N": 0})
    assert_allclose(found["accumulated_N"][:, 0], np.array([1, 3]) * math.exp(-1), atol=1e-6)
    assert "expected_none" not in found


def test_a_rate_may_be_an_expression():
    found = tg.sweep(
        DESK.with_parameters({"desk.service_rate": 0}), 2, {"desk.arrival_rate": ["t", 3]}
    )
    assert_allclose(found["mean_desk"].sel({"desk.arrival_rate": "t"}), -math.expm1(-2))


def test_the_periods_of_a_schedule():
    day = tg.Schedule([(0, DESK), (1, DESK.with_parameters({"desk.arrival_rate": 0}))])
    day.initial = 1
    first = tg.sweep(day, 2, {"schedule[0].desk.arrival_rate": [3]})["mean_desk"].item()
    assert first == pytest.approx((busy(1, 3, 2) + math.exp(-5)) * math.exp(-2))
    for key in ("desk.arrival_rate", "schedule[*].desk.arrival_rate"):
        both = tg.sweep(day, 2, {key: [3]})["mean_desk"].item()
        assert both == pytest.approx(busy(2, 3, 2) + math.exp(-10))
    with pytest.warns(UserWarning, match="starts too late"):
        tg.sweep(day, 0.5, {"schedule[1].desk.servers": [1]})
    with pytest.raises(tg.ModelError, match="outside the schedule of 2"):
        tg.sweep(day, 2, {"schedule[2].desk.servers": [1]})


def test_prism_constants(tmp_path, cli):
    pytest.importorskip("stormpy")
    (path := tmp_path / "switch.prism").write_text(SWITCH)
    wanted = [
        [busy(1, 3, 2), busy(1, 3, 0)],
        [exact(queue_of_two(), 1)[0, 2], 1 - 4 * math.exp(-3)],
    ]
    grid = {"top": [1], "falls": [True, False]}
    found = tg.sweep(path, 1, grid, constants={"up": 3})
    assert_allclose(found["expected_top"][0, :, 0], wanted[0], atol=1e-8)
    loaded = tg.load(path, constants="up=3,top=5,falls=true")
    assert_allclose(tg.sweep(loaded, 1, {"top": [1]})["expected_top"], wanted[0][0], atol=1e-8)
    flags = "--vary", "top=2", "--vary", "falls=true,false", "--const", "up=3", "--jobs", 1
    code, out, _ = cli("sweep", path, "--times", 1, *flags)
    columns = table(out.replace("true", "1").replace("false", "0"))
    assert code == 0 and columns["expected top"] == pytest.approx(wanted[1])
    with pytest.raises(tg.ModelError, match="both as a constant and to vary"):
        tg.sweep(path, 1, grid, constants={"top": 3})


@pytest.mark.parametrize("suffix", [".prism", ".jani"])
def test_a_constant_that_the_file_gives_a_value(tmp_path, suffix):
    stormpy = pytest.importorskip("stormpy")
    given = "const double down = // Not 1;\n 2; const double up = 3 * down;"
    text = SWITCH.replace("const double up;", given).replace("-> 2:", "-> down:")
    (path := tmp_path / "switch.prism").write_text(text.replace('label "top" = x = top;', ""))
    if suffix == ".jani":
        program = stormpy.parse_prism_program(str(path), prism_compatibility=True, simplify=False)
        (path := path.with_suffix(suffix)).write_text(str(program.to_jani([])[0]))
    found = tg.sweep(path, 1, {"down": [0.5]}, constants="top=1,falls=true", rewards="x")
    assert_allclose(found["expected_x"], busy(1, 1.5, 0.5))


def test_a_loaded_chain_varies_a_constant_that_its_file_sets(tmp_path):
    pytest.importorskip("stormpy")
    (path := tmp_path / "switch.prism").write_text(SWITCH.replace("double up;", "double up = 9;"))
    found = tg.sweep(tg.load(path, constants="top=1,falls=true"), 1, {"up": [3]})
    assert_allclose(found["expected_top"], busy(1, 3, 2), atol=1e-8)


def queue_of_two():
    return Network([tg.Queue(3, 2, capacity=2)]).generator()


def test_backward_solves_whose_states_differ():
    queue = tg.Queue(3, 2, capacity=1, name="q")
    found = tg.sweep(queue, [2, 1], {"q.capacity": [1, 2]}, measure=tg.solve_backward, values="q")
    values = found["value"].sel(time=1)
    assert_allclose(values[1], transition_matrix(queue_of_two(), 1) @ [0, 1, 2], atol=1e-8)
    assert_allclose(values[0], [busy(1, 3, 2), busy(1, 3, 2) + math.exp(-5), math.nan], atol=1e-8)


def test_a_measure_of_ones_own():
    spread = tg.sweep(DESK, [1, 2], GRID, measure=lambda c, t: tg.solve(c, t).std("desk"))
    assert_allclose(spread["value"].sel(time=2), np.sqrt(busy(2) * (1 - busy(2))))
    load = tg.sweep(DESK, None, GRID, measure=lambda c, by: {"load": by * c.arrival_rate}, by=2)
    assert load["load"].dims == tuple(GRID) and (load["load"] == 2 * UP).all()
    peak = tg.sweep(DESK, [1, 2], GRID, measure=lambda c, t: tg.solve(c, t).mean("desk").max())
    assert_allclose(peak["value"], busy(2))
    frames = tg.sweep(DESK, [1, 2], GRID, measure=lambda c, t: tg.solve(c, t).to_pandas())
    assert_allclose(frames["mean_desk"].sel(time=2), busy(2))


def test_one_sweep_can_give_the_values_of_another():
    first = tg.sweep(DESK, 1, GRID)
    assert tg.sweep(DESK, 1, {key: first[key] for key in GRID}).equals(first)


def test_a_point_that_fails_costs_only_itself():
    with pytest.warns(UserWarning, match=r"1 of 2 points .* failed at {'arrival_rate': -1}"):
        found = tg.sweep(DESK, 1, {"arrival_rate": [-1, 1]})
    assert_allclose(found["mean_desk"][:, 0], [math.nan, busy(1, 1, 2)])
    assert ["-1" in text for text in found["failure"].values] == [True, False]


def test_tables_files_and_plots(tmp_path):
    found = pickle.loads(pickle.dumps(tg.sweep(DESK, [1, 2, 3], GRID)))
    assert found.to_pandas().loc[(1, 5, 2), "mean_desk"] == pytest.approx(busy(2, 1, 5))
    for suffix in (".nc", ".csv", ".json"):
        found.save(tmp_path / f"sweep{suffix}")
    assert xarray.load_dataset(tmp_path / "sweep.nc").equals(found)
    means = found["mean_desk"].values.ravel()
    assert_allclose(pandas.read_csv(tmp_path / "sweep.csv")["mean_desk"], means)
    assert json.loads((tmp_path / "sweep.json").read_text())["measures"]["mean_desk"] == [*means]
    first = found.plot(tmp_path / "sweep.svg").axes[0]
    assert (first.get_xlabel(), len(first.lines)) == ("time", 6)
    assert found.sel(time=1).plot().axes[0].get_xlabel() == "desk.service_rate"
    assert (tmp_path / "sweep.svg").exists() and callable(found.plot.scatter)


def test_a_checkpoint_knows_its_question(tmp_path, caplog):
    (path := tmp_path / "model.toml").write_text(MODEL)
    call = {"grid": {"front.servers": [2, 3]}, "checkpoint": tmp_path / "kept"}
    call |= {"measure": tg.solve_backward, "values": np.arange(48.0).reshape(8, 6)}
    first = tg.sweep(path, 1, **call)
    assert tg.sweep(path, 1, **call).identical(first) and "resumed 2 of 2" in caplog.text
    call["values"][3, 3] += 1e-12
    with pytest.raises(tg.ModelError, match="another"):
        tg.sweep(path, 1, **call)
    with pytest.raises(tg.ModelError, match="function of your own"):
        tg.sweep(path, 1, **call | {"measure": lambda *_, values: 0})


def test_ranks_share_the_points(mpiexec):
    script = """if True:
        import transient_gpu as tg
        from mpi4py import MPI
        world = MPI.COMM_WORLD
        grid = {"q.servers": [1, 2, 3]}
        queue = tg.Queue(1, 2, capacity=3, name="q")
        found = tg.sweep(queue, None, grid, measure=lambda _: world.rank, comm=world)
        assert found["value"].values.tolist() == [0, 1, 0]
    """
    assert mpiexec(2, [sys.executable, "-c", script]).returncode == 0


def test_progress(capsys, monkeypatch):
    monkeypatch.setattr("transient_gpu.support.progress._QUIET_SECONDS", 0)
    monkeypatch.setenv("FORCE_COLOR", "1")
    tg.sweep(DESK, 1, GRID, progress=True, measure=lambda *_: time.sleep(0.02) or 0)
    assert "Sweeping" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"grid": {"desk.server": [1]}}, tg.ModelError, "did you mean 'desk.servers'"),
        ({"grid": {}}, tg.ModelError, "grid is {}"),
        ({"grid": {"desk.servers": []}}, tg.ModelError, "flat list"),
        ({"grid": {"desk.servers": [[1, 2]]}}, tg.ModelError, "flat list"),
        ({"grid": {"desk.servers": [-1, -2]}}, tg.ModelError, "failed at {'desk.servers': -1}"),
        ({"chain": np.zeros((2, 2))}, tg.ModelError, "no parameters"),
        ({"chain": "chain.tra"}, tg.ModelError, "no parameters"),
        ({"constants": "a=1"}, tg.ModelError, "constants is for a file"),
        ({"toll": 1}, tg.ModelError, "'toll'"),
        ({"times": None}, tg.ModelError, "'times'"),
        ({"tol": 1e-25}, tg.ConvergenceError, "smallest usable"),
        ({"keep_probabilities": True}, tg.ModelError, "no distributions"),
        ({"measure": "waiting"}, tg.ModelError, "give a function"),
        ({"measure": tg.first_passage}, tg.ModelError, "'target'"),
        ({"measure": lambda c, t: [1, 2]}, tg.ModelError, "a number for each time"),
        ({"measure": lambda c, t: 0, "jobs": 2}, tg.ModelError, "top level of a module"),
        ({"jobs": 0}, tg.ModelError, "jobs"),
        ({"checkpoint": "kept"}, tg.ModelError, "path of a model file"),
    ],
)
def test_refusals(changes, error, words):
    with pytest.raises(error, match=words):
        tg.sweep(**{"chain": DESK, "times": 1, "grid": GRID} | changes)
