"""The derivative of a generator, against central differences of assembled generators."""

import numpy as np
import pytest

import transient_gpu as tg
from transient_gpu.chains.fluxes import Fluxes
from transient_gpu.models.derivatives import derivatives_of

QUEUES = [
    tg.Queue(3, 2, capacity=4, servers=2, abandonment_rate=0.5, name="a"),
    tg.Queue(1, 4, capacity=3, abandonment_rate=0.2, batch_sizes=[0.5, 0.5], name="b"),
]


def model(rate, change=None, **parameters):
    steps = [
        tg.Transition(change or {"x": 1}, rate),
        tg.Transition({"x": -1}, "x"),
        tg.Transition({"y": 1}, 1),
        tg.Transition({"y": -1}, "2 * y"),
    ]
    return tg.Model({"x": (0, 14), "y": (0, 15)}, steps, parameters={"k": 1.3, **parameters})


CHAINS = {
    "overflow": tg.overflow_network(QUEUES),
    "jackson": tg.jackson_network(QUEUES, [[0, 0.5], [0.25, 0]], "lose"),
    "closed": tg.closed_network([1, 2, 3], [[0, 0.5, 0.5], [1, 0, 0], [0.5, 0, 0.5]], 4),
    "hill": model("y**h / (k**h + y**h)", h=2.5),
    "listed": model("exp(-k * x * y / 50)"),
    "derived": model("j * sqrt(k * y) + max(x, k)", j="2 * k"),
    "copies": model("k", {"x": "y"}),
}


def continuous_parameters(chain):
    return list(tg.gradient(chain, 0, "1").derivatives)


def assembled(chain, name, box=None):
    """Return the derivative of the generator, from its pairings with unit vectors."""
    fluxes = Fluxes(derivatives_of(chain).fluxes(name), chain.shape, box)
    units = np.eye(fluxes.size)
    return np.array([[fluxes.between(p, u)[:, 0].sum() for u in units] for p in units])


@pytest.mark.parametrize("kind", CHAINS)
def test_matches_central_differences(kind):
    chain, step = CHAINS[kind].compiled(), 1e-5
    pairs = np.random.default_rng(0).standard_normal((4, 2, chain.size))
    names = continuous_parameters(chain)
    assert names
    for name in names:
        value = chain.definitions[name].value
        above, below = (chain.with_parameters({name: value + h}).to_scipy() for h in (step, -step))
        expected = (above - below).toarray() / (2 * step)
        fluxes = Fluxes(derivatives_of(chain).fluxes(name), chain.shape)
        for p, u in pairs:
            assert fluxes.between(p, u)[:, 0].sum() == pytest.approx(p @ expected @ u, abs=1e-7)


def test_a_box_drops_the_jumps_that_leave_it():
    chain, box = CHAINS["overflow"], (range(1, 4), range(2))
    found = assembled(chain, "a.service_rate", box)
    faster = chain.with_parameters({"a.service_rate": 3})
    expected = faster.window(box).to_scipy() - chain.window(box).to_scipy()
    np.testing.assert_allclose(found, expected.toarray(), atol=1e-14)


def test_counts_are_left_out():
    rates = [f"queue0.{kind}_rate" for kind in ("arrival", "service", "abandonment")]
    assert continuous_parameters(tg.Queue(1, 2, capacity=3)) == rates


@pytest.mark.parametrize(
    ("chain", "name", "message"),
    [
        (CHAINS["overflow"], "a.servers", "'a.servers' is discrete"),
        (CHAINS["closed"], "network.population", "is discrete"),
        (model("k", {"x": "j"}, j=2), "j", "the size of a jump"),
        (model("min(y, c)", c=2), "c", "has a kink at this value of 'c' where y = 2"),
        (model("k * (y > c)", c=2), "c", "has a step"),
        (model("sqrt(c)", c=0), "c", "is inf where"),
        (model("k"), "kk", "did you mean 'k'"),
        (tg.SparseChain([[-1, 1], [0, 0]]), "k", "has no parameters"),
    ],
)
def test_refusals(chain, name, message):
    with pytest.raises(tg.ModelError, match=message):
        tg.gradient(chain, 1, "1", name)
