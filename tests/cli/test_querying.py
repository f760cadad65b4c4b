"""The command ``query``, and ``--property`` of ``solve``."""

import json
import math

import numpy as np
import pytest
import xarray
from helpers import properties as dense
from helpers.command_line import BACK, DECAY, FRONT, MODEL
from helpers.prism_programs import written
from helpers.reference import Network

FILE = 'const double T;\n"none": P=? [ F<=T "none" ];\n"small": R{"cost"}<5 [ S ];\n'
both = pytest.mark.parametrize("command", ["solve", "query"])


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in {"decay.toml": DECAY, "pair.toml": MODEL, "a.props": FILE}.items():
        (tmp_path / name).write_text(text)


def rows(out):
    lines = (line.strip().rsplit(None, 2) for line in out.split("\n\n")[0].splitlines()[2:])
    return {name: (value, float(error)) for name, value, error in lines}


@both
def test_a_file_shares_the_constants_with_the_model(cli, command):
    asked = command, "decay.toml", "--property", "a.props"
    code, out, err = cli(*asked, "--const", "T=1,k=0")
    assert (code, err, rows(out)["small"][0]) == (0, "", "true")
    assert float(rows(out)["none"][0]) == pytest.approx((1 - math.exp(-1)) ** 2)
    assert rows(cli(*asked, "--property-name", "small")[1]) == {"small": ("false", 0)}
    code, _, err = cli(*asked)
    assert code == 2 and "T has no value; pass --const T=..." in err


@both
def test_text_with_the_usual_flags(cli, command, tmp_path):
    text, front = "P=? [ F<=1 front=7 ]", np.arange(48) // 6
    right = dense.until(Network([FRONT, BACK]).generator(), front >= 0, front == 7, 0, 1)
    asked = command, "pair.toml", "--property", text
    value, error = rows(cli(*asked, "--initial", "front=3")[1])[text]
    assert float(value) == pytest.approx(right[18]) and error <= 1e-8
    _, out, err = cli(*asked, "--tol", 1e-3, "--method", "uniformization", "--verbose")
    assert 1e-8 < rows(out)[text][1] <= 1e-3 and "a bound" in out and "checking P=?" in err
    assert cli(*asked, "--quiet", "--output", "a.json", "--plot", "a.png") == (0, "", "")
    saved = json.loads((tmp_path / "a.json").read_text())["measures"]
    assert saved["value"] == pytest.approx(right[:1]) and (tmp_path / "a.png").exists()
    assert cli(*asked, "--device", "cuda:99")[0] == 5


@both
def test_a_relative_error(cli, command):
    text = "P=? [ F<=0.01 N=0 ]"
    asked = command, "decay.toml", "--property", text, "--const", "k=0", "--initial", "N=9"
    value = rows(cli(*asked, "--rtol", 1e-7)[1])[text][0]
    assert float(value) == pytest.approx((-math.expm1(-0.01)) ** 9, rel=1e-7, abs=0)


def test_properties_can_be_swept(cli):
    flags = "--const", "T=1", "--vary", "k=0,2", "--jobs", 1, "--output", "a.nc"
    assert cli("query", "decay.toml", "--property", "a.props", *flags)[0] == 0
    saved = xarray.load_dataset("a.nc")["value"]
    assert saved.sel(property="small").values.tolist() == [1, 1]
    assert saved.sel(property="none", k=0) == pytest.approx((1 - math.exp(-1)) ** 2)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--property", "true", "--times", 1], "--times does not go with --property"),
        (["--property", "true", "--target", "none"], "--target does not go"),
        (["--property", "true", "--checkpoint", "saved"], "--checkpoint does not go"),
        (["--property-name", "none"], "there is no --property"),
        (["--property", ""], "there is no property"),
        (["--property", "P=? [ F G N=0 ]"], "the operator G inside"),
    ],
)
def test_refusals(cli, flags, message):
    code, _, err = cli("solve", "decay.toml", *flags)
    assert code == 2 and message in err


@both
def test_a_source_model_is_lazy_unless_states_go_by_number(cli, command, tmp_path):
    pytest.importorskip("stormpy")
    model = written(tmp_path, "ctmc module m x:[0..3] init 3; [] x>0 -> 1:(x'=x-1); endmodule")
    for goal, is_lazy in [("x=2", True), ("state=1", False)]:
        assert cli(command, model, "--property", f"T=? [ F {goal} ]", "--output", "a.nc")[0] == 0
        saved = xarray.load_dataset("a.nc")
        assert saved["value"].item() == pytest.approx(1)
        assert json.loads(saved.attrs["model"]).get("lazy", False) == is_lazy
