"""Krylov's error estimate under drift, where real eigenvalues say little of what G does."""

import numpy as np
from helpers.accuracy import holds
from helpers.reference import exact
from hypothesis import example, given, settings
from hypothesis import strategies as st

import transient_gpu as tg


@settings(max_examples=12)
@given(
    states=st.sampled_from([60, 150]),
    rates=st.sampled_from([(1.3, 1), (2, 1), (10, 1), (1, 0)]),
    haste=st.sampled_from([1, 30, 1000]),
    absorbs=st.booleans(),
    crossings=st.floats(0.5, 3),
    tol=st.sampled_from([1e-6, 1e-8, 1e-10]),
)
@example(states=300, rates=(1.7, 1), haste=30, absorbs=False, crossings=1.517, tol=1e-8)
@example(states=300, rates=(2, 1), haste=1, absorbs=True, crossings=1.6, tol=1e-10)
def test_a_front_that_meets_a_wall(states, rates, haste, absorbs, crossings, tol):
    """The first few states are quick, so that the drift is slight beside the largest rate."""
    up, down = np.outer(rates, np.where(np.arange(states - 1) < 5, haste, 1.0))
    down[-1] *= not absorbs
    generator = np.diag(up, 1) + np.diag(down, -1)
    generator -= np.diag(generator.sum(axis=1))
    time = crossings * states / (rates[0] - rates[1])
    solution = tg.solve(generator, time, method="krylov", tol=tol)
    assert holds(solution, exact(generator, [time]), tol)
