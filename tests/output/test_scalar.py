import copy
import json
import math
import pickle

import pandas as pd
import pytest
import xarray as xr

from transient_gpu.output.scalar import Scalar


def test_it_is_a_float_that_keeps_its_error_when_copied():
    value = Scalar(0.25, 1e-9, "share", True, {"model": {"kind": "queue"}})
    for each in (value, copy.deepcopy(value), pickle.loads(pickle.dumps(value))):
        assert isinstance(each, float)
        assert (each * 2, repr(each), f"{each:.1e}") == (0.5, "0.25", "2.5e-01")
        assert (each.error, each.name, each.error_is_bound) == (1e-9, "share", True)
        assert each.details()["model"] == {"kind": "queue"}


@pytest.mark.parametrize("number", [0.25, math.inf])
def test_every_form_holds_the_value(tmp_path, number):
    value = Scalar(number, 1e-9, "a $ share")
    for suffix in ("nc", "csv", "json"):
        value.save(tmp_path / f"a.{suffix}")
    assert value.to_pandas().loc["a $ share"].tolist() == [number, 1e-9]
    assert xr.load_dataset(tmp_path / "a.nc")["value"].item() == number
    assert pd.read_csv(tmp_path / "a.csv")["value"].item() == number
    assert float(json.loads((tmp_path / "a.json").read_text())["measures"]["value"][0]) == number
    assert value.plot(tmp_path / "a.png").axes[0].get_title() == f"a $ share: {number}"
