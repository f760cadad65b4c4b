"""The flag ``--rtol`` and the command ``mean-time``."""

import json

import pytest
from helpers.command_line import table

QUEUE = """
[[queue]]
name = "desk"
arrival_rate = 1
service_rate = 2
capacity = 40
"""
FULL = "--target", "desk:full"
UNBOUNDED = "--const", "desk.capacity=inf"


@pytest.fixture
def model(tmp_path):
    (path := tmp_path / "queue.toml").write_text(f'[network]\nkind = "free"\n{QUEUE}')
    return path


@pytest.mark.parametrize("command", [["solve"], ["sweep", "--vary", "desk.servers=1", "--jobs", 1]])
def test_rtol(cli, model, command):
    code, out, err = cli(*command, model, "--times", 5, *FULL, "--rtol", 1e-6)
    assert (code, err) == (0, "") and table(out)["error"][0] <= 2.1e-32
    assert table(out)["probability"][0] == pytest.approx(2.07875727707e-26, rel=1e-6, abs=0)
    code, _, err = cli(*command, model, "--times", 5, "--rtol", 1e-6)
    assert code == 2 and "no --target" in err


def test_mean_time(cli, model, tmp_path):
    code, out, _ = cli("mean-time", model, *FULL, "--device", "cpu")
    assert code == 0 and f"{2**41 - 42:.9g}" in out and "by elimination on cpu" in out
    files = "--output", tmp_path / "mean.json", "--plot", tmp_path / "mean.png"
    changes = "--const", "desk.service_rate=0", "--initial", "desk=30", "--tol", 1e-3
    assert cli("mean-time", model, *FULL, *changes, *files, "--quiet") == (0, "", "")
    saved = json.loads((tmp_path / "mean.json").read_text())
    assert "10.0" in str(saved) and saved["options"]["tol"] == 1e-3
    assert (tmp_path / "mean.png").exists()
    assert "inf" in cli("mean-time", model, *FULL, "--const", "desk.arrival_rate=0")[1]
    assert "method has no effect" in cli("mean-time", model, *FULL, "--method", "krylov")[2]
    assert "growing" in cli("mean-time", model, "--target", "desk > 99", *UNBOUNDED, "--verbose")[2]
    assert cli("mean-time", model, *FULL, "--device", "cuda:99")[0] == 5


def test_a_sweep_of_mean_times(cli, model):
    code, out, _ = cli("mean-time", model, *FULL, "--vary", "desk.capacity=3,4", "--jobs", 1)
    assert code == 0 and {"11", "26"} <= set(out.split())
