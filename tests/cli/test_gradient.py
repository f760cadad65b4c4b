"""The command ``gradient``."""

import json

import numpy as np
import pandas as pd
import pytest

MODEL = """
[network]
kind = "free"

[[queue]]
name = "q"
arrival_rate = 3
service_rate = 2
servers = 2
capacity = 10
"""


@pytest.fixture
def ask(cli, tmp_path):
    (model := tmp_path / "model.toml").write_text(MODEL)

    def call(*flags, suffix="csv"):
        output = tmp_path / f"out.{suffix}"
        code, out, err = cli(
            "gradient", model, "--reward", "q", "--times", 3, "--output", output, *flags
        )
        if code:
            return code, err
        return (pd.read_csv(output) if suffix == "csv" else json.loads(output.read_text())), out

    return call


def test_it_prints_and_saves_the_derivatives(ask, tmp_path):
    table, out = ask("--plot", tmp_path / "a.png")
    assert table["d/d q.arrival_rate"][0] == pytest.approx(1.2446011802)
    assert "d/d q.service_rate" in out and "1.2446" in out and (tmp_path / "a.png").exists()


def test_many_parameters_get_a_row_each(ask):
    names = "arrival_rate, service_rate,abandonment_rate,schedule[:].arrival_rate"
    table, out = ask("--parameter", names, "--parameter", "q.service_rate")
    assert len(table.columns) == 8 and "t=3" in out
    assert any("schedule[0].arrival_rate" in line and "1.2446" in line for line in out.split("\n"))


def test_the_flags_set_the_question(ask):
    flags = "--const", "q.arrival_rate=0", "--initial", "q=1", "--accumulate"
    table, _ = ask(*flags, "--parameter", "service_rate")
    assert table["d/d service_rate"][0] == pytest.approx((7 * np.exp(-6) - 1) / 4)


def test_the_flags_set_the_solves(ask):
    saved, out = ask(
        "--tol", 1e-4, "--method", "krylov", "--device", "cpu", "--quiet", suffix="json"
    )
    assert not out and '"tol": 0.0001' in json.dumps(saved) and "krylov" in json.dumps(saved)


def test_it_is_swept(ask):
    table, _ = ask("--vary", "q.servers=1,2", "--parameter", "arrival_rate", "--jobs", "1")
    assert table["d/d arrival_rate"][1] == pytest.approx(1.2446011802)


def test_a_count_is_refused(ask):
    code, err = ask("--parameter", "q.servers")
    assert code == 2 and "'q.servers' is discrete" in err


def test_verbose_tells_of_the_work(cli, tmp_path):
    (model := tmp_path / "model.toml").write_text(MODEL)
    arguments = "gradient", model, "--reward", "q", "--times", 3
    assert " s] " in cli(*arguments, "--verbose")[2]
    assert " s] " not in cli(*arguments)[2]
