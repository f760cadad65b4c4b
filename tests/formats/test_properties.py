"""The reader of properties, and properties of source models against Storm."""

import gzip
import math
import os
import re

import numpy as np
import pytest
from helpers.prism_programs import written
from hypothesis import given, settings
from hypothesis import strategies as st

import transient_gpu as tg
from transient_gpu.expressions import evaluate
from transient_gpu.formats.property_parser import read_properties

DESK = tg.Queue(1, 2, capacity=1, name="desk")


def value_of(text, **names):
    (tree,) = read_properties(text).asked.values()
    return evaluate(tree, {**names, '"a"': names.get("a")}).item()


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ('"a" & x=1 | b', 1),
        ('b | x=1 & "a"', 1),
        ("!x=1 & a", 0),
        ("a => a => a", 1),
        ("a => b <=> a", 1),
        ("a <=> a | b", 0),
        ("x<3 = b", 1),
        ("8 - x - 1 + 12/x/2*3", 14),
        ("-x^2 + 2^3^2", 68),
        ("a ? 1 : b ? x : 3", 2),
        ("mod(-3, x) + pow(x, 3) + log(8, x) + round(2.5)", 15),
        ("min(x, 7, .5) + max(x, 1e1) + floor(-0.5) + ceil(0.5)", 10.5),
        ("true & !false // a remark", 1),
    ],
)
def test_expressions_group_as_in_prism(text, value):
    assert value_of(text, a=0, b=1, x=2) == value


@pytest.mark.parametrize(
    ("text", "operator"),
    [
        ("Pmax=? [ F a ]", "Pmax"),
        ('Rmin{"r"}=? [ S ]', "Rmin"),
        ('R{"r"}max=? [ S ]', "Rmax"),
        ('R{"r"}/{"s"}=? [ S ]', "/ (ratio"),
        ("P=? [ a W b ]", "W"),
        ("P=? [ a R<=2 b ]", "R"),
        ("P=? [ F G a ]", "G inside"),
        ("P=? [ G<=2 (a => F<=1 b) ]", "F inside"),
        ("P=? [ (X a) & b ]", "X inside"),
        ("P=? [ a U b U c ]", "U inside"),
        ("P=? [ X[1,2] a ]", "X with"),
        ("P=? [ F a || F b ]", "||"),
        ('P=? [ F{"r"}<=2 a ]', "U, F or G with a bound on a reward"),
        ('P=? [ F a {"b"} ]', "{...}"),
        ("R=? [ F<=2 a ]", "R [ F ] with"),
        ("R=? [ Cdiscount=0.9 ]", "Cdiscount"),
        ('filter(max, P=? [ F a ], "b")', "filter"),
        ("multi(P=? [ F a ], P>0 [ F b ])", "multi"),
        ("quantile(t, P>0.5 [ F<=t a ])", "quantile"),
        ("E [ F a ]", "E"),
        ("A [ G a ]", "A"),
        ("<<1>> P=? [ F a ]", "<<...>>"),
    ],
)
def test_other_operators_are_refused_by_name(text, operator):
    with pytest.raises(tg.ModelError, match=f"the operator {re.escape(operator)}.* not supported"):
        read_properties(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("// nothing", "there is no property"),
        ("P=? [ F a", "the text ends where ]"),
        ("P=? [ a ]", "']' comes where U"),
        ("true;\nP=? [ F x==1 ]", "write =\n.*\n.*line 2, column 10"),
        ("P=? [ F 'a' ]", 'write "'),
        ("S=? [ a ] S=? [ b ]", "where ; should"),
        ('"a": true; "a": false', "two properties are called 'a'"),
        ("const T; const T; true", "declared twice"),
        ("mod(1) = 0", "mod has 1 argument"),
        ("1e999 > 0", "too large"),
        ("(" * 500, "nested more than"),
        ("P>0 [ F " * 500, "nested more than"),
        ("P>0 [ " + "(" * 2000 + "F a" + ")" * 2000 + "]", "nested more than"),
    ],
    ids=lambda text: text[:20],
)
def test_faults_are_pointed_at(text, message):
    with pytest.raises(tg.ModelError, match=message):
        read_properties(text)


SOUND = 'P =? [ desk = 0 U [ 1 , 2 ] R { "desk" } > .1 [ C <= 1 ] & S > 0 [ true ] ]'
WORDS = 'P S R T F G X U I C =? = < <= >= > [ ] ( ) { } , ; : ! & | - / ? 0 1 .5 desk "desk" true'


@settings(max_examples=150)
@given(st.data())
def test_any_damage_gives_a_value_or_a_clear_error(data):
    words = SOUND.split()
    for _ in range(data.draw(st.integers(1, 2))):
        place = data.draw(st.integers(0, len(words) - 1))
        words[place : place + 1] = data.draw(st.lists(st.sampled_from(WORDS.split()), max_size=2))
    try:
        assert not np.isnan(tg.query(DESK, " ".join(words)).columns()["value"]).any()
    except (tg.ModelError, tg.ConvergenceError) as error:
        assert str(error)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.props", str.encode),
        ("a.CSL", lambda text: text.replace("\n", "\r\n").encode("utf-16")),
        ("a.props.gz", lambda text: gzip.compress(text.encode("utf-8-sig"))),
    ],
)
def test_files(tmp_path, name, save):
    text = '// Remarks\nconst double T = 1/2\n\n"soon":\n  P=? [ (F<=T // and so\n desk=1) ]\n'
    (path := tmp_path / name).write_bytes(save(text))
    for given_as in (path, str(path)):
        assert dict(tg.query(DESK, given_as)) == pytest.approx({"soon": 1 - math.exp(-0.5)})
    path.write_bytes(save(text + "P=? ["))
    with pytest.raises(tg.ModelError, match=f"(?s){name}: .*line 7"):
        tg.query(DESK, path)
    with pytest.raises(tg.ModelError, match="cannot read it"):
        tg.query(DESK, "absent.props")


LOOPING = """ctmc
module m
  x : {range} init 0;
  [stay] x=0 -> 5 : (x'=0);
  [go] x{most} -> 1 : (x'=x+1);
  [] x=1 -> 2 : (x'=0);
endmodule
rewards "z" x=0 : 1; [stay] true : 2; endrewards
rewards "a" true : 7; endrewards
"""


@pytest.mark.parametrize("form", ["listed", "lazy", "unbounded"])
def test_loops_and_pay_for_jumps_count_as_in_prism(tmp_path, form):
    pytest.importorskip("stormpy")
    ends = (
        {"range": "int", "most": ">=0"}
        if form == "unbounded"
        else {"range": "[0..2]", "most": "<2"}
    )
    chain = tg.load(written(tmp_path, LOOPING.format(**ends)), lazy=form != "listed")
    found = tg.query(chain, "P=? [ X x=0 ]; R=? [ I=0 ]; R{2}=? [ I=0 ]; R=? [ F x=1 ]")
    assert list(found.values()) == pytest.approx([5 / 6, 1, 7, 11])
    if form != "unbounded":
        assert tg.query(chain, "P>=1 [ X x=2 ]", {"x": 2})
        assert tg.query(chain, "R=? [ C ]") == pytest.approx(33)


def by_storm(path, constants, text):
    """Return Storm's value for each property in `text`, from the initial state."""
    stormpy = pytest.importorskip("stormpy")
    source = path.read_text()
    for name, value in constants.items():
        pattern = rf"(const \w+ {name});"
        source, text = (re.sub(pattern, rf"\1 = {value};", part) for part in (source, text))
    (path := path.with_name("storm.sm")).write_text(source)
    program = stormpy.parse_prism_program(path, prism_compatibility=True, simplify=False)
    properties = stormpy.parse_properties(text, program)
    built = stormpy.build_model(program, properties)
    results = (stormpy.model_checking(built, one) for one in properties)
    return [float(result.get_value(built.initial_states[0])) for result in results]


def with_stations(polling, count):
    """Return the polling model with fewer stations."""
    lines = polling.replace("16]", f"{count}]").replace("N = 16", f"N = {count}").splitlines()
    for line in list(lines):
        number = int(found[1]) if (found := re.search(r"(?:loop|serve|station)(\d+)", line)) else 0
        if number >= count:
            last = line.replace("s'=s+1", "s'=1")
            lines[lines.index(line)] = last if number == count else ""
    return "\n".join(lines)


MORE = {
    "tandem": "P=? [ sm<3 U[0.5,2] P>0.3 [ F<=0.1 sc=c ] ]; R=? [ F sm=3 ]; P=? [ X sc=1 ]",
    "cluster": 'P=? [ F<=90 P<0.95 [ "minimum" U<=5 "premium" ] ]; S=? [ P>0.5 [ X "premium" ] ];'
    'R{"num_repairs"}=? [ S ]; R{"num_repairs"}=? [ F left_n<N ]',
    "polling": 'R{"served"}=? [ F s=2 & a=1 ]; P=? [ s1=0 U[1,2] P>=1 [ X a=0 ] ]',
}
LARGE = pytest.mark.skipif("TRANSIENT_GPU_LARGE" not in os.environ, reason="it takes minutes")


@pytest.mark.parametrize(
    ("name", "size", "times"),
    [
        ("tandem", {"c": 7}, {"T": 10, "t": 0.2}),
        ("cluster", {"N": 2}, {"T": 200, "t": 2}),
        ("polling", 4, {"T": 1}),
    ],
)
def test_the_corpus_agrees_with_storm(corpus, tmp_path, monkeypatch, name, size, times):
    monkeypatch.setattr("transient_gpu.formats.filling._LEAST_FILL", 0.1)  # The cluster is sparse.
    source = next(corpus.glob(f"prism_source/{name}*.prism")).read_text()
    source, size = (with_stations(source, size), {}) if name == "polling" else (source, size)
    text = (corpus / "prism_source" / f"{name}.props").read_text() + MORE[name]
    right = by_storm(path := written(tmp_path, source), size | times, text)
    for lazy in (False, True):
        chain = tg.load(path, constants=size, lazy=lazy)
        assert chain.is_lazy == lazy
        found = tg.query(chain, text, constants=times)
        assert list(found.values()) == pytest.approx(right, rel=1e-5, abs=1e-8)


@LARGE
def test_polling_with_all_its_stations(corpus):
    """Storm takes too long. These are from SciPy, on a generator that was written out by hand."""
    pytest.importorskip("stormpy")
    chain = tg.load(corpus / "prism_source/polling.16.prism", lazy=True)
    found = tg.query(chain, corpus / "prism_source/polling.props", constants={"T": 2})
    right = [0.128988847490, 0.539676932293, 0.050921309858, 1, 0.030814208216]
    assert list(found.values()) == pytest.approx(right, abs=1e-8)


def test_the_published_values_of_the_tandem(corpus):
    pytest.importorskip("stormpy")
    model, file = (corpus / "prism_source" / f"tandem.{suffix}" for suffix in ("prism", "props"))
    chain = tg.load(model, constants={"c": 4095}, lazy=True)
    found = tg.query(chain, file, constants={"t": 0.2}, name="customers_T")
    assert found == pytest.approx(3275.896773, abs=1e-6)
    chain = chain.with_parameters({"c": 1023})
    found = tg.query(chain, file, constants={"t": 0.2}, name="first_queue", rtol=1e-6)
    assert found == pytest.approx(2.969e-12, abs=5e-16)
