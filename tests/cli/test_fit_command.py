"""The command ``fit``, and the effect of each of its flags."""

import json
import math

import pandas as pd
import pytest
import xarray
from helpers.panels import table

MODEL = """
kind = "model"
[variables]
state = [0, 1]
[parameters]
a = 1
k = 1
[transitions.fails]
change = { state = 1 }
rate = "a * k"
[solve]
tol = 1e-17
"""
DATA = table([(0, 0), (1, 1)], [(0, 0), (1, 0)])


@pytest.fixture
def fit(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.toml").write_text(MODEL)
    DATA.to_csv("d.csv", index=False)
    return lambda *flags, data="d.csv": cli("fit", "m.toml", data, "--parameter", *flags)


def estimate(out):
    return float(out.splitlines()[2].split()[1])


def test_the_estimate_follows_the_flags(fit):
    code, out, err = fit("a")
    assert (code, err) == (0, "") and estimate(out) == pytest.approx(math.log(2))
    assert f"log-likelihood {math.log(0.25):.10g}" in out and "2 intervals of 2 subjects" in out
    assert estimate(fit("a", "--exact", "state == 1")[1]) == pytest.approx(0.5)
    assert estimate(fit("a", "--const", "k=2")[1]) == pytest.approx(math.log(2) / 2)
    assert "not identified: a, k" in fit("a,k")[2] and "a, k" in fit("a", "--parameter", "k")[2]
    assert "log-likelihood -1.386" in fit("a", "--verbose")[2]


@pytest.mark.parametrize(
    ("flags", "code", "words"),
    [
        (("--max-evaluations", 2), 3, "not converged in 2"),
        (("--tol", 1e-17), 3, "raise tol"),
        (("--method", "guess"), 2, "guess"),
        (("--device", "cuda:99"), 5, "error"),
        (("--output", "d.csv"), 2, "the data itself"),
        (("--jobs", 2), 0, "--jobs has no effect"),
    ],
)
def test_flags_that_cannot_be_met(fit, flags, code, words):
    found = fit("a", *flags)
    assert found[0] == code and words in found[2]


def test_files(fit, tmp_path):
    with pd.ExcelWriter("d.xlsx") as book:
        DATA.to_excel(book, sheet_name="days")
        DATA.assign(time=24 * DATA.time).to_excel(book, sheet_name="hours")
    assert "each hold a table" in fit("a", data="d.xlsx")[2]
    flags = "--sheet", "hours", "--output", "f.json", "--plot", "f.svg", "--quiet"
    assert fit("a", *flags, data="d.xlsx") == (0, "", "")
    saved = json.loads((tmp_path / "f.json").read_text())["measures"]
    assert saved["estimate"] == [pytest.approx(math.log(2) / 24)] and (tmp_path / "f.svg").exists()


def test_a_sweep_is_a_profile(fit):
    assert fit("a", "--vary", "k=1,2", "--jobs", 1, "--output", "p.nc")[0] == 0
    saved = xarray.load_dataset("p.nc")
    assert saved["estimate"].values.ravel() == pytest.approx([math.log(2), math.log(2) / 2])
    assert saved["log_likelihood"].values.ravel() == pytest.approx([math.log(0.25)] * 2)
