"""Derivatives of expressions, against differences."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from transient_gpu.expressions import evaluate, parsed
from transient_gpu.expressions.differentiation import corners, derivative

FORMS = [
    *("({}) + ({})", "({}) - ({})", "({}) * ({})", "({}) / (1 + ({})**2)", "min({}, {}, 1)"),
    *("max({}, {})", "abs({}) + sin({})", "exp(cos({})) * ({})", "(2 + sin({})) ** cos({})"),
    *("log(1 + ({})**2) + sqrt(1 + abs({}))", "({}) if k < x else ({})", "({}) % (2 + sin({}))"),
    *("(x > 0 and ({})) + floor({})", "(k > 5) or ({}) * ({})"),
]
TEXTS = st.recursive(
    st.sampled_from(["k", "x", "0.37", "k * x"]),
    lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner),
    max_leaves=6,
)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(TEXTS)
def test_agrees_with_central_differences(text):
    tree, x, k, step = parsed("it", text, "kx"), np.array([-1.3, 0.4, 2.1]), 0.7319, 1e-6
    above, below = (evaluate(tree, {"k": k + h, "x": x}) for h in (step, -step))
    found = evaluate(derivative(tree, "k"), {"k": k, "x": x})
    np.testing.assert_allclose(found + 0 * x, (above - below) / (2 * step) + 0 * x, 1e-6, 1e-7)


@pytest.mark.parametrize("text", ["sqrt(k * x)", "x**k", "(x / k)**0.5", "x > 0 and k / x"])
def test_a_state_of_zero_leaves_no_undefined_slope(text):
    assert evaluate(derivative(parsed("it", text, "kx"), "k"), {"k": 2, "x": 0}) == 0


@pytest.mark.parametrize(
    ("text", "places", "steps"),
    [
        ("min(x, k)", [2], False),
        ("abs(k - x)", [2], False),
        ("x > k", [2], True),
        ("floor(x / k)", [2, 4], True),
        ("x > 2 and x % k", [4], True),
    ],
)
def test_corners(text, places, steps):
    (corner,) = corners(parsed("it", text, "kx"), "k")
    assert (
        np.flatnonzero(evaluate(corner.condition, {"k": 2, "x": np.arange(5)})).tolist() == places
    )
    assert bool(corner.steps) == steps
