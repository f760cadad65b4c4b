"""Panel data as people write it."""

import math

import pandas as pd
import pytest
from helpers.panels import moves

import transient_gpu as tg

pytestmark = pytest.mark.filterwarnings("error")
MODEL = moves({(0, 1): "a"}, a=1)
TEXT = "subject,time,state\nx,0,0\nx,0.5,1\ny,1,0\ny,1.5,0\n"
FRAME = pd.DataFrame({"subject": list("xxyy"), "time": [0, 0.5, 1, 1.5], "state": [0, 1, 0, 0]})


@pytest.fixture
def fit(tmp_path):
    def call(data, **options):
        if isinstance(data, str):
            (tmp_path / "d.csv").write_text(data, "utf-8")
            data = tmp_path / "d.csv"
        return tg.fit(MODEL, data, "a", **options).parameters["a"]

    return call


@pytest.mark.parametrize(
    "data",
    [
        TEXT,
        "\ufeffVisits\n\n" + TEXT.replace(",", ";").replace(".", ",").title(),
        TEXT + "x,0.5,1\nalone,3,1\n",
        FRAME.to_csv(),
        FRAME[::-1],
        FRAME.set_index(["subject", "time"]),
        FRAME.astype({"state": bool}),
        FRAME.astype({"state": float, "subject": "category"}),
        FRAME.assign(time=FRAME.time - 7),
    ],
)
def test_spellings_of_one_table(fit, data):
    assert fit(data) == pytest.approx(2 * math.log(2))


def test_another_column_is_a_warning(fit):
    with pytest.warns(UserWarning, match="does not use the columns 'ward'"):
        assert fit(FRAME.assign(ward=3)) == pytest.approx(2 * math.log(2))


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (TEXT.replace("state", "stage"), "no column is called 'state'"),
        (TEXT.replace("state", "time"), "two columns give 'time'"),
        (TEXT.replace("0.5,1", "0.5,2"), "line 3: state is 2; give a whole number from 0 to 1"),
        (TEXT.replace("0.5,1", "0.5,0.5"), "line 3: state is 0.5"),
        (TEXT.replace("0.5,1", "0.5,NA"), "line 3: state is 'NA'; fill it in"),
        (TEXT.replace("0.5,1", "inf,1"), "line 3: time is inf"),
        (TEXT.replace("0.5,1", "0,1"), "line 3: .* in no time"),
        (TEXT.replace("0.5,1", "1,1,1"), "line 3: it has 4 cells"),
        (TEXT.replace("y,1,0", ",1,0"), "line 4: subject is empty"),
        (TEXT.replace("y,1,0", "y,1,1"), r"line 5: .*\(line 4\).* impossible"),
        ("", "it is empty"),
        (FRAME[:1], "no subject is seen at two times"),
        (FRAME.assign(time=pd.date_range("2020", periods=4)), "row 0: time is .* give a number"),
        ([1, 2], "give a DataFrame"),
    ],
)
def test_a_fault_is_named_with_its_place(fit, data, words):
    with pytest.raises(tg.ModelError, match=words):
        fit(data)


def test_a_missing_file_a_needless_sheet_and_a_time_before_the_clock(fit, tmp_path):
    with pytest.raises(tg.ModelError, match="cannot read it"):
        fit(tmp_path / "absent.csv")
    with pytest.raises(tg.ModelError, match="no workbook"):
        fit(FRAME, sheet="one")
    with pytest.raises(tg.ModelError, match="begin at time 0"):
        tg.fit(moves({(0, 1): "a * t"}, a=1), FRAME.assign(time=FRAME.time - 7), "a")
