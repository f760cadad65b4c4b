import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import transient_gpu as tg
from transient_gpu.output.answer import Answer

DESK = tg.Queue(1, 2, capacity=1, name="desk")


class Squares(Answer):
    kind = "squares"

    def columns(self):
        return {"side": [3, 1], "area / m": [9.0, 1.0], "error": [0.0, 0.0]}


def test_a_solution_as_a_frame():
    frame = tg.solve(DESK, [1, 0]).to_pandas()
    assert frame.index.name == "time"
    assert frame["full desk"].tolist() == pytest.approx([(1 - np.exp(-3)) / 3, 0])


def test_a_passage_in_every_form(tmp_path):
    passage = tg.first_passage(DESK, [2, 1], "desk:full")
    right = pytest.approx(1 - np.exp([-2.0, -1.0]))
    for suffix in ("nc", "csv", "json"):
        passage.save(tmp_path / f"a.{suffix}")
    assert passage.to_pandas()["probability"].tolist() == right
    assert xr.load_dataset(tmp_path / "a.nc")["probability"].values == right
    assert pd.read_csv(tmp_path / "a.csv")["probability"].tolist() == right
    saved = json.loads((tmp_path / "a.json").read_text())
    assert saved["measures"]["probability"] == right
    assert saved["options"]["target"] == "desk:full"
    assert passage.plot(tmp_path / "a.png").axes[0].lines[0].get_ydata()[::-1] == right
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_columns_alone_give_a_dataset_and_a_plot(tmp_path):
    Squares().save(tmp_path / "a.nc")
    assert xr.load_dataset(tmp_path / "a.nc")["area___m"].sel(side=3) == 9
    (panel,) = Squares().plot().axes
    assert (panel.get_title(), panel.get_xlabel()) == ("area / m", "side")
    assert panel.lines[0].get_xydata().tolist() == [[1, 1], [3, 9]]


def test_another_kind_of_file_is_refused(tmp_path):
    with pytest.raises(tg.ModelError, match=r"\.csv"):
        Squares().save(tmp_path / "a.txt")
