"""The command ``backward``, the measures of ``sweep``, and ``--vary`` on any question."""

import math

import numpy as np
import pytest
import xarray
from helpers.command_line import BACK, DECAY, FRONT, LARGER, MODEL, table
from helpers.reference import Network, mean_values, transition_matrix
from numpy.testing import assert_allclose

GENERATOR = Network([FRONT, BACK]).generator()
GAP = np.subtract(*np.indices((8, 6))).ravel()
ASK = "--values", "front - back"


@pytest.fixture
def model(tmp_path):
    (path := tmp_path / "model.toml").write_text(MODEL)
    return path


def test_backward_prints_each_start(cli, model):
    code, out, _ = cli("backward", model, *ASK)
    found = table(out)
    assert code == 0 and (found["front"] - found["back"] == np.tile(GAP, 2)).all()
    wanted = [transition_matrix(GENERATOR, time) @ GAP for time in (1, 10)]
    assert_allclose(found["value"], np.ravel(wanted), atol=1e-7)


def test_the_flags_of_backward(cli, model, tmp_path):
    files = "--output", tmp_path / "v.nc", "--plot", tmp_path / "v.png"
    how = "--tol", 1e-3, "--method", "krylov", "--device", "cpu", "--verbose"
    code, out, err = cli("backward", model, *ASK, "--times", 2, "--accumulate", *how, *files)
    assert code == 0 and "by krylov on cpu" in out and "shifted system" in err
    assert 1e-8 < table(out)["error"][0] <= 1e-3 and (tmp_path / "v.png").exists()
    saved = xarray.load_dataset(tmp_path / "v.nc")["value"].values.ravel()
    assert_allclose(saved, 2 * mean_values(GENERATOR, 2, GAP), atol=14e-3)
    idle = cli("backward", model, "--values", "front", "--const", "front.arrival_rate=0")
    assert table(idle[1])["value"][0] == 0
    assert cli("backward", model, *ASK, "--quiet", *files) == (0, "", "")
    assert cli("backward", model, *ASK, "--device", "cuda:99")[0] == 5
    assert "--jobs has no effect" in cli("backward", model, *ASK, "--jobs", 2)[2]


def test_a_long_table_is_summed_up(cli, model):
    model.write_text(LARGER)
    out = cli("backward", model, *ASK, "--times", 0)[1]
    found = table(out)
    assert [found[n][0] for n in ("from the model's start", "least", "largest")] == [0, -40, 60]
    assert "--output saves" in out


def test_any_question_can_be_swept(cli, model, tmp_path):
    flags = "--times", 1, "--vary", "front.servers=3,-1", "--output", tmp_path / "v.nc"
    code, _, err = cli("backward", model, *ASK, *flags, "--jobs", 1)
    assert code == 7 and "failed at {'front.servers': -1" in err
    saved = xarray.load_dataset(tmp_path / "v.nc")["value"]
    assert saved.dims == ("front.servers", "time", "front", "back")
    assert_allclose(saved[0].values.ravel(), transition_matrix(GENERATOR, 1) @ GAP, atol=1e-7)


def test_the_measures_of_a_sweep(cli, tmp_path):
    (path := tmp_path / "decay.toml").write_text(DECAY)
    sweep = "sweep", path, "--vary", "k=1,3", "--times", 1, "--jobs", 1, "--initial", "N=0"
    means = np.array([1, 3]) * (1 - math.exp(-1))
    asked = "--label", "N > 0", "--reward", "2 * N", "--accumulate", "--plot", tmp_path / "k.png"
    found = table(cli(*sweep, *asked)[1])
    assert_allclose(found["expected N > 0"], 1 - np.exp(-means), atol=1e-7)
    assert_allclose(found["accumulated 2 * N"], np.array([2, 6]) * math.exp(-1), atol=1e-6)
    assert "expected cost" not in found and (tmp_path / "k.png").exists()
    assert_allclose(
        table(cli(*sweep, "--target", "N == 1")[1])["probability"], 1 - np.exp([-1, -3])
    )
    assert not table(cli(*sweep, "--target", "N == 2", "--avoid", "N == 1")[1])["probability"].any()
    assert cli(*sweep, "--avoid", "none")[0] == 2


def test_constants_beside_what_varies(cli, model):
    flags = "--vary", "back.service_rate=4", "--const", "front.arrival_rate=0", "--jobs", 1
    assert not table(cli("sweep", model, *flags)[1])["mean front"].any()
