"""Gradients by the constants of loaded models, against differences between two loads."""

import numpy as np
import pytest
from helpers.prism_programs import written

import transient_gpu as tg

pytest.importorskip("stormpy")
PROGRAM = """ctmc
const int c = 4;
const double a;
const double mu = 2 * a + 1;
formula speed = mu * x;
module first
  x : [0..c] init 0;
  [] x < c -> a : (x'=x+1);
  [pass] x > 0 -> speed : (x'=x-1);
endmodule
module second
  busy : bool init false;
  [pass] !busy -> 1 : (busy'=true);
  [] busy -> 3 : (busy'=false);
endmodule
rewards "cost"
  true : a * x;
  [pass] true : 2;
endrewards
"""


@pytest.mark.parametrize(("language", "lazy"), [("sm", False), ("sm", True), ("jani", True)])
def test_constants_of_a_source_model(tmp_path, language, lazy):
    path = written(tmp_path, PROGRAM, language)
    chain, *others = (tg.load(path, constants={"a": a}, lazy=lazy) for a in (1, 1.0001, 0.9999))
    found = tg.gradient(chain, 2, "cost", accumulate=True)
    above, below = (tg.solve(c, 2, rewards=["cost"], accumulate=True).accumulated for c in others)
    assert list(found.derivatives) == ["a", "mu"]
    np.testing.assert_allclose(found.derivatives["a"], (above["cost"] - below["cost"]) / 2e-4, 1e-7)


def test_an_unbounded_integer(tmp_path):
    text = """ctmc const double up = 4; const int k = 1;
    module m n : int init 0; [] true -> up : (n'=n+1); [] n > 0 -> k * n : (n'=n-1); endmodule"""
    chain = tg.load(written(tmp_path, text), lazy=True)
    assert tg.gradient(chain, 2, "n").derivatives["up"][0] == pytest.approx(1 - np.exp(-2))
    with pytest.raises(
        tg.ModelError, match="'k' is discrete, since it is not declared as a double"
    ):
        tg.gradient(chain, 2, "n", "k")
