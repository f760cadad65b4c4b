"""The file of saved costs: reading, merging, and all that may be wrong with it."""

import json
import warnings
from dataclasses import replace

import pytest
from helpers.processes import ROOT
from helpers.saved_costs import MODEL, costs_file, save  # noqa: F401

from transient_gpu.backends.shared import SharedBackend
from transient_gpu.driver import devices
from transient_gpu.methods import cost_file
from transient_gpu.methods.cost_file import Measured
from transient_gpu.methods.costs import CPU, CUDA, costs_of, save_costs, saved_costs
from transient_gpu.support.ranks import ALONE

STORED = (ROOT / "tests/stored/costs-v1.json").read_text()


@pytest.fixture
def path(request):
    path = request.getfixturevalue("costs_file")
    path.parent.mkdir()
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_version_1_opens(machine, path, encoding):
    path.write_text(STORED, encoding)
    gpu, table = devices.open_gpu(0), replace(CUDA, call=12500, planar_step=0.00625)
    assert (
        costs_of(gpu) == costs_of(SharedBackend(gpu, ALONE)) == replace(table, level_latency=41e3)
    )
    assert (devices.worth_from(gpu), costs_of(devices.backend_chooser("cpu")(1))) == (32400, CPU)


def test_another_model_keeps_the_defaults(machine, path):
    save(path, "Another GPU", 9000, call=5e4)
    gpu = devices.open_gpu(0)
    assert (costs_of(gpu), devices.worth_from(gpu)) == (CUDA, devices.WORTH_A_GPU)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (STORED, "", "not valid JSON"),
        (STORED, STORED[:99], "not valid JSON"),
        (STORED, "[" * 10**5, "not valid JSON"),
        (STORED, " " * 2**21, "too large"),
        (STORED, "[1]", "None for format_version"),
        (STORED, '{"format_version": 1}', "None for gpus"),
        ('version": 1', 'version": 2', "version 2, which needs a later"),
        ('version": 1', 'version": true', "True for format_version"),
        ("12500.0", "NaN", "nan for call of 'Emulated GPU'"),
        ("12500.0", "0", "0 for call"),
        ("12500.0", "-12500", "-12500 for call"),
        ("12500.0", "1e400", "inf for call"),
        ("12500.0", '"12500"', "'12500' for call"),
        ("12500.0", "1.25e-5", "factor of 1000"),
        ("32400", "3", "3 for wins_from"),
        ("32400", "9" * 400, "for wins_from"),
        ('"call"', '"calls"', "unknown key 'calls'"),
        ('"planar_step"', '"call"', "the key 'call' twice"),
        ("{},", "[],", r"\[\] for nanoseconds"),
    ],
    ids=lambda text: text[:16],
)
def test_a_bad_file_gives_one_warning_and_the_defaults(path, old, new, words):
    path.write_text(STORED.replace(old, new))
    with pytest.warns(UserWarning, match=f"default costs.*costs.json.*{words}") as caught:
        assert saved_costs() == saved_costs() == {}
        assert devices.fewest_for_a_gpu() == devices.WORTH_A_GPU
    assert len(caught) == 1


def test_no_file_is_no_cause_for_a_warning():
    with warnings.catch_warnings(action="error"):
        assert saved_costs() == {}


def test_saving_merges_with_other_models(path):
    path.write_text(STORED)
    assert saved_costs()[MODEL].wins_from == 32400
    save_costs({MODEL: Measured({"call": 2e4}, 7000)})
    assert saved_costs() == {MODEL: ({"call": 2e4}, 7000), "Another GPU": ({}, None)}
    assert [file.name for file in path.parent.iterdir()] == ["costs.json"]


def test_saving_keeps_a_copy_of_a_damaged_file(path):
    path.write_text("my notes")
    with pytest.warns(UserWarning, match="a copy of it is kept"):
        save_costs({MODEL: Measured({}, 7000)})
    assert json.loads(path.read_text())["gpus"][MODEL]["wins_from"] == 7000
    assert path.with_name("costs.json.old").read_text() == "my notes"


def test_saving_leaves_a_newer_file_alone(path):
    path.write_text(newer := '{"format_version": 2}')
    with pytest.raises(OSError, match=r"needs a later.*set TRANSIENT_GPU_COSTS"):
        save_costs({MODEL: Measured({}, 7000)})
    assert path.read_text() == newer


def test_a_folder_is_neither_read_nor_replaced(path):
    path.mkdir()
    with pytest.warns(UserWarning, match="not a plain file; name another"):
        assert saved_costs() == {}
    with pytest.raises(OSError, match="not a plain file"):
        save_costs({MODEL: Measured({}, 7000)})


def test_the_usual_place(monkeypatch, tmp_path):
    for variable in ("TRANSIENT_GPU_COSTS", "XDG_CONFIG_HOME", "APPDATA"):
        monkeypatch.setenv(variable, "")
    monkeypatch.setenv("HOME", str(tmp_path))
    assert cost_file.location() == str(tmp_path / ".config/transient-gpu/costs.json")
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    assert cost_file.location() == str(tmp_path / "transient-gpu/costs.json")
