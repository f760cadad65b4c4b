"""Files of saved costs, in a place that is no user's."""

import json

import pytest

MODEL = "Emulated GPU"


@pytest.fixture(autouse=True)
def costs_file(tmp_path, monkeypatch):
    path = tmp_path / "settings" / "costs.json"
    monkeypatch.setenv("TRANSIENT_GPU_COSTS", str(path))
    return path


def save(path, model=MODEL, wins_from=None, **nanoseconds):
    record = {"nanoseconds": nanoseconds, "wins_from": wins_from}
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps({"format_version": 1, "gpus": {model: record}}))
