"""The search for the states that can be reached."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import transient_gpu as tg
from transient_gpu.chains.reach import reachable


@pytest.mark.parametrize("backward", [False, True])
@given(st.integers(0, 10**6))
@settings(max_examples=25)
def test_the_search_agrees_with_powers_of_the_pattern(backward, seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 5, rng.integers(1, 4)).tolist()
    events = [
        tg.Event(
            rng.integers(0, 3),
            {a: 1.0 * (rng.random((n, n)) < 0.3) for a, n in enumerate(shape) if a in axes},
        )
        for axes in rng.integers(0, len(shape), (3, 2)).tolist()
    ]
    chain = tg.KroneckerChain(shape, events)
    seeds, generator = rng.random(shape) < 0.15, chain.to_scipy().toarray()
    steps = (generator.T if backward else generator) > 0
    truth = seeds.ravel()
    for _ in range(chain.size):
        truth = truth | (truth @ steps)
    assert reachable(chain, seeds, backward).ravel().tolist() == truth.tolist()
    assert reachable(tg.SparseChain(generator), seeds.ravel(), backward).tolist() == truth.tolist()
