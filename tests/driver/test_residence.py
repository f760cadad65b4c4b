"""On a GPU, no vector passes through the host between periods, subintervals or steps.

Each case is solved with few of those and with many. Both answers must be right, and the second
must move no more vectors than the first.
"""

import inspect
import logging
import math
import sys
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from emulator.standin import Machine
from helpers.lattices import lattice
from helpers.on_ranks import passes
from helpers.travelling import at, evolved, generator
from scipy.integrate import solve_ivp
from scipy.stats import poisson

import transient_gpu as tg
from transient_gpu.backends.cuda import CudaBackend
from transient_gpu.driver.devices import open_gpu
from transient_gpu.methods import brief
from transient_gpu.methods.truncation import following, likely, pacing, subintervals
from transient_gpu.methods.uniformization.chebyshev import Chebyshev
from transient_gpu.operators import placement, uploads

SHAPE, TOL = (33, 5), 1e-6
SIZE = math.prod(SHAPE)
REWARD = np.random.default_rng(0).random(SHAPE) - 0.3
OPTIONS = {"device": "cuda", "tol": TOL}
FORWARD = {**OPTIONS, "keep_probabilities": False}


@pytest.fixture
def stays(machine, monkeypatch):
    """Asserts that `run` moves no more vectors of a `size` for `many` than it does for `few`."""
    transfers = []

    def spy(way):
        original = getattr(CudaBackend, way)

        def counted(backend, array, *values):
            # The sparse LU of a small chain is on the host by nature. Generators go up another way.
            if "factorised" not in inspect.currentframe().f_back.f_globals["__name__"]:
                transfers.append((way, array.size))
            return original(backend, array, *values)

        monkeypatch.setattr(CudaBackend, way, counted)

    spy("upload")
    spy("download")

    def moved(run, count, size):
        transfers.clear()
        run(count)
        return Counter(way for way, values in transfers if values >= size)

    def check(run, few=2, many=4, size=SIZE):
        first, second = (moved(run, count, size) for count in (few, many))
        assert first["upload"]
        assert second <= first

    return check


@pytest.fixture
def not_brief(monkeypatch):
    monkeypatch.setattr(brief, "_SET_UP", 0)


@pytest.fixture(params=["brief", "not brief"])
def either_way(request, monkeypatch):
    monkeypatch.setattr(brief, "_TINY", 0)
    if request.param != "brief":
        request.getfixturevalue("not_brief")


def tandem(arrivals, shape=SHAPE):
    return lattice(shape, (arrivals, {0: 1}), (2, {0: -1, 1: 1}), (1, {1: -1}))


def independent(arrivals):
    return lattice(SHAPE, (arrivals, {0: 1}), (2, {0: -1}), (1, {1: 1}), (1, {1: -1}))


def schedule(count, make=tandem, explicit=False, length=1.0):
    """Return a schedule of so many periods up to a `length`, and each period's generator."""
    chains = [make(3 + 4 * (k % 2)) for k in range(count)]
    rates = [generator(chain) for chain in chains]
    starts = length * np.arange(count) / count
    return tg.Schedule(zip(starts, rates if explicit else chains, strict=True)), rates


def check_forward(chain, rates, start, length=1.0, reward=REWARD, **options):
    truth, total = start.ravel(), 0.0
    for each in rates:
        (truth,), (earned,) = evolved(each, [length / len(rates)], truth, reward)
        total += earned
    options |= {"rewards": {"r": reward if chain.is_lazy else reward.ravel()}, "accumulate": True}
    found = tg.solve(chain, length, start.ravel(), **FORWARD, **options)
    assert found.stats.device.startswith("cuda")
    assert found.expected["r"][0] == pytest.approx(truth @ reward.ravel(), abs=TOL)
    assert found.accumulated["r"][0] == pytest.approx(total, abs=TOL * length)
    marginal = truth.reshape(found.shape[0], -1).sum(axis=1)
    assert abs(found.marginal(0)[0] - marginal).sum() <= TOL


@pytest.mark.parametrize("explicit", [False, True])
@pytest.mark.parametrize("method", ["auto", "uniformization"])
def test_schedules(stays, either_way, method, explicit):
    stays(
        lambda n: check_forward(*schedule(n, explicit=explicit), at(SHAPE, (2, 1)), method=method)
    )


@pytest.mark.parametrize("method", ["krylov", "gbdf", "rk4", Chebyshev()], ids=str)
def test_schedules_by_other_methods(stays, method):
    stays(lambda n: check_forward(*schedule(n, length=0.2), at(SHAPE, (2, 1)), 0.2, method=method))


def test_independent_axes_from_a_start_that_ties_them(stays, not_brief):
    start = (at(SHAPE, (0, 0)) + at(SHAPE, (9, 4))) / 2

    def run(count):
        chain, rates = schedule(count, independent)
        truth = start.ravel() @ np.linalg.multi_dot([exponential(q / count) for q in rates])
        found = tg.solve(chain, 1, start, rewards={"r": REWARD}, **FORWARD)
        assert found.expected["r"][0] == pytest.approx(truth @ REWARD.ravel(), abs=TOL)

    stays(run)


def test_independent_axes_are_noticed_in_a_vector_on_the_device(machine, not_brief):
    chains = [lattice(SHAPE, (3, {0: 1}), (1, {0: 1, 1: -1})), independent(3)]
    found = tg.solve(tg.Schedule(enumerate(chains)), 2, rewards={"r": REWARD}, **FORWARD)
    truth = (exponential(generator(chains[0])) @ exponential(generator(chains[1])))[0]
    assert "product" in found.stats.method
    assert found.expected["r"][0] == pytest.approx(truth @ REWARD.ravel(), abs=TOL)


def test_a_search_for_the_likely_states_that_fails_is_not_repeated(stays, monkeypatch):
    monkeypatch.setattr(likely, "_FEWEST_STATES", 0)
    start, method = np.full(SHAPE, 1 / SIZE), tg.Krylov()
    stays(lambda n: check_forward(*schedule(n, tandem, True, 0.2), start, 0.2, method=method))


def test_first_passage(stays, either_way):
    target = np.add.outer(*map(np.arange, SHAPE)) >= 9

    def run(count):
        (chain, rates), truth = schedule(count), at(SHAPE, (0, 0)).ravel()
        for each in rates:
            truth = truth @ exponential(sp.diags_array(1.0 * ~target.ravel()) @ each / count)
        found = tg.first_passage(chain, 1, target, **OPTIONS)
        assert found.probability[0] == pytest.approx(truth @ target.ravel(), abs=TOL)

    stays(run)


def test_boxes_that_grow_from_period_to_period(stays, not_brief, caplog):
    shape = 100, 50
    start = np.pad(np.full((32, 4), 1 / 128), [(0, 68), (0, 46)])
    reward = np.random.default_rng(0).random(shape)
    caplog.set_level(logging.INFO, "transient_gpu")

    def run(count):
        chain, rates = schedule(count, lambda arrivals: tandem(arrivals, shape))
        check_forward(chain, rates, start, reward=reward, method="uniformization")

    stays(run, size=500)
    assert caplog.text.count("truncated to") == 2 + 4


def test_subintervals_on_boxes_that_grow(stays, monkeypatch, caplog):
    monkeypatch.setattr(subintervals, "_WORTH_A_NEW_BOX", 0)
    caplog.set_level(logging.INFO, "transient_gpu")
    shape, boxes = (200, 40), []
    chain = lattice(shape, (3, {0: 1}), (1, {0: -1, 1: 1}), (3, {1: -1}))
    start = np.pad(np.full((32, 1), 1 / 32), [(0, 168), (0, 39)])

    def run(times):
        caplog.clear()
        found = tg.solve(chain, times, start, method="uniformization", **FORWARD)
        truth = evolved(generator(chain), times, start)[0].reshape(-1, *shape).sum(axis=2)
        assert abs(found.marginal(0) - truth).sum(axis=1).max() <= TOL
        boxes.append(caplog.text.count("truncated to"))

    stays(run, [10], [0.01, 10], size=400)
    assert boxes[0] < boxes[1]


def test_boxes_that_follow_the_mass(stays, monkeypatch, caplog):
    follower, shape = pacing.Follower, (260, 40)
    monkeypatch.setattr(subintervals, "is_worth_following", lambda *_: True)
    monkeypatch.setattr(following, "Follower", lambda price, _: follower(price, math.inf))
    monkeypatch.setattr(pacing, "_fastest", lambda candidates, _: next(candidates))
    caplog.set_level(logging.INFO, "transient_gpu")
    chain = lattice(shape, (3, {0: 1}), (0.2, {0: -1, 1: 1}), (1, {1: -1}))
    reward, boxes = np.random.default_rng(0).random(shape), []

    def run(length):
        caplog.clear()
        start = at(shape, (0, 0))
        check_forward(chain, [generator(chain)], start, length, reward, method="uniformization")
        boxes.append(caplog.text.count("with an absorbing rim"))

    stays(run, 24, 50, size=600)
    assert 2 <= boxes[0] < boxes[1]


@pytest.mark.parametrize("rate", ["x", "x * (1 + sin(x * y) ** 2)"], ids=["lattice", "listed"])
def test_unbounded_models(stays, not_brief, rate):
    moves = {"in": tg.Transition({"x": 1}, "a"), "on": tg.Transition({"x": -1, "y": 1}, rate)}
    moves["out"] = tg.Transition({"y": -1}, "y")
    model = tg.Model({"x": (0, math.inf), "y": (0, 9)}, moves, parameters={"a": 1})

    def run(count):
        chain = tg.Schedule(
            (k / count, model.with_parameters({"a": 1 + k % 2})) for k in range(count)
        )
        found, truth = tg.solve(chain, 1, **FORWARD), tg.solve(chain, 1, device="cpu", tol=1e-10)
        assert found.mean("y")[0] == pytest.approx(truth.mean("y")[0], abs=9 * TOL)
        assert found.error[0] <= TOL

    stays(run, size=100)


def exponential(rates):
    return scipy.linalg.expm(rates.toarray())


def backward_truth(rates, time, accumulate):
    """Go back from `time` through equal periods up to 1, with the source as one more state."""
    values = np.append(REWARD * (not accumulate), 1)
    source = REWARD.reshape(-1, 1) * accumulate
    ends = np.minimum(np.linspace(0, 1, len(rates) + 1), time)
    for each, (start, stop) in list(zip(rates, pairwise(ends), strict=True))[::-1]:
        bordered = sp.block_array([[each, source], [None, sp.csr_array((1, 1))]], format="csr")
        values = sp.linalg.expm_multiply((stop - start) * bordered, values)
    return values[:-1]


def check_backward(count, accumulate, explicit=False, times=(0.8, 1), **options):
    chain, rates = schedule(count, explicit=explicit)
    found = tg.solve_backward(
        chain, times, REWARD.ravel(), accumulate=accumulate, **OPTIONS, **options
    )
    assert found.stats.device.startswith("cuda")
    for time, values in zip(times, found.values, strict=True):
        assert abs(values.ravel() - backward_truth(rates, time, accumulate)).max() <= TOL


@pytest.mark.parametrize("explicit", [False, True])
@pytest.mark.parametrize("accumulate", [False, True])
def test_backward_schedules(stays, either_way, accumulate, explicit):
    stays(lambda count: check_backward(count, accumulate, explicit))


@pytest.mark.parametrize("method", ["krylov", "gbdf", "rk4"])
def test_backward_integrals_by_other_methods(stays, method):
    stays(lambda count: check_backward(count, True, times=[1], method=method), 2, 3)


def test_backward_rows_that_do_not_fit_wait_on_the_host(machine, monkeypatch):
    monkeypatch.setattr(placement, "_METHOD_VECTORS", math.inf)
    check_backward(3, accumulate=True)
    assert sum(event[0] == "download" and event[1] >= 8 * SIZE for event in machine.log) > 2


@pytest.mark.parametrize("earns_for_ever", [False, True])
def test_backward_totals_up_to_inf(machine, earns_for_ever):
    def dying(rate):  # From the last column, nothing moves.
        live = np.arange(SHAPE[1]) < SHAPE[1] - 1
        return lattice(SHAPE, (rate, {0: 1, 1: (0, live)}), (1, {1: 1}))

    (chain, _), (x, y) = schedule(3, dying), np.indices(SHAPE)
    reward = 1.0 * (y < SHAPE[1] - 1) + earns_for_ever * (x == 0)
    found = tg.solve_backward(chain, [0.5, math.inf], reward, accumulate=True, **OPTIONS).values[1]
    truth = np.where(earns_for_ever & (x == 0), math.inf, SHAPE[1] - 1 - y)
    np.testing.assert_allclose(found, truth, atol=5 * TOL)


def test_a_large_reward_goes_up_box_by_box(machine, not_brief, monkeypatch):
    monkeypatch.setattr(uploads, "_MOST_WHOLE", 0)
    shape = 70, 60
    chain, rates = schedule(3, lambda arrivals: tandem(arrivals, shape))
    for reward in np.random.default_rng(0).random(shape), np.indices(shape, sparse=True)[1] / 60:
        reward = np.broadcast_to(reward, shape)
        check_forward(chain, rates, at(shape, (40, 30)), reward=reward, method="uniformization")


X, Y = (axis.ravel() for axis in np.indices(SHAPE))
#: Rates of service, as the package reads them and as NumPy does. The second lists the states.
SERVICE = {
    "2 + sin(t)": lambda t: 2 + np.sin(t) + 0 * X,
    "2 + sin(t * min(x, 14))": lambda t: 2 + np.sin(t * np.minimum(X, 14)),
}
REWARDS = {
    "x * y": lambda t: X * Y,
    "(x - t * y) * cos(t) / (1 + x * y)": lambda t: (X - t * Y) * np.cos(t) / (1 + X * Y),
    "cos(t * y)": lambda t: np.cos(t * Y),
}


def smooth(service):
    """Return a tandem with this rate of `service`, and its generator as a function of the time."""
    moves = {
        "in": tg.Transition({"x": 1}, 3),
        "on": tg.Transition({"x": -1, "y": 1}, service),
        "out": tg.Transition({"y": -1}, 1),
    }
    fixed = generator(lattice(SHAPE, (3, {0: 1}), (1, {1: -1})))
    served = generator(lattice(SHAPE, (1, {0: -1, 1: 1})))
    model = tg.Model({"x": (0, SHAPE[0] - 1), "y": (0, SHAPE[1] - 1)}, moves)
    return model, lambda t: fixed + served * SERVICE[service](t)[:, None]


def integrated(slope, first, span):
    return solve_ivp(slope, span, first, "DOP853", rtol=1e-10, atol=1e-11).y[:, -1]


def in_periods(model, count):
    return tg.Schedule((0.1 * k, model) for k in range(count))


@pytest.mark.parametrize("service", SERVICE)
def test_smooth_rates_and_rewards(stays, service):
    model, rates = smooth(service)
    is_listed = "x" in service
    texts = list(REWARDS)[: 2 if is_listed else 3]

    def slope(t, p):
        return np.append(p[:SIZE] @ rates(t), [p[:SIZE] @ REWARDS[text](t) for text in texts])

    def run(count):
        truth = integrated(slope, np.eye(SIZE + len(texts))[0], (0, 0.1 * count))[SIZE:]
        options = {"rewards": texts, "accumulate": True, **FORWARD}
        # Where each state's rate has a law of its own, that is a part of each period's generator.
        chain = model if is_listed else in_periods(model, count)
        found = tg.solve(chain, 0.1 * count, **options)
        assert found.stats.method == "radau"
        np.testing.assert_allclose([found.accumulated[t][0] for t in texts], truth, atol=TOL)

    stays(run, 1, 3)


@pytest.mark.parametrize("text", [None, *REWARDS])
def test_smooth_rates_backwards(stays, text):
    model, rates = smooth("2 + sin(t)")
    source = REWARDS[text] if text else lambda t: 0 * X

    def run(count):
        last, end = np.zeros(SIZE) if text else REWARD.ravel(), 0.1 * count
        truth = integrated(lambda t, u: -(rates(t) @ u) - source(t), last, (end, 0))
        options = {"accumulate": bool(text), **OPTIONS}
        found = tg.solve_backward(in_periods(model, count), end, text or REWARD, **options)
        assert abs(found.values.ravel() - truth).max() <= TOL * max(abs(truth).max(), 1)

    stays(run, 1, 2)


def test_smooth_rates_that_are_subnormal(machine):
    model = tg.Model({"x": (0, 39)}, [tg.Transition({"x": 1}, "exp(-709 - 40 * t)")])
    found = tg.solve_backward(model, 1, "x * cos(t)", accumulate=True, **OPTIONS)
    np.testing.assert_allclose(found.values[0], np.arange(40) * math.sin(1), atol=39 * TOL)


def test_smooth_rates_on_a_box_that_moves(stays, caplog):
    moves = {
        "in": tg.Transition({"x": 1}, "8 * t"),
        "flip": tg.Transition(assign={"y": "3 - y"}, rate=1),
    }
    model, boxes = tg.Model({"x": (0, 400), "y": (0, 3)}, moves), []
    caplog.set_level(logging.INFO, "transient_gpu")

    def run(end):
        caplog.clear()
        found = tg.solve(model, end, **FORWARD | {"tol": 1e-3})
        assert abs(found.marginal("x")[0] - poisson.pmf(np.arange(401), 4 * end**2)).sum() <= 1e-3
        boxes.append(caplog.text.count("radau: loading"))

    stays(run, 0.5, 2, size=128)
    assert boxes[0] < boxes[1]


def split_on_gpus(world):
    sys.modules["cupy"] = (machine := Machine()).module
    shape, downloads = (33, 12), []
    for count in 2, 4:
        machine.log.clear()
        chain, rates = schedule(count, lambda arrivals: tandem(arrivals, shape))
        start, reward = np.full(shape, 1 / 396), np.random.default_rng(0).random(shape)
        check_forward(chain, rates, start, reward=reward, comm=world, split="states")
        downloads.append(sum(e[0] == "download" and e[1] >= 8 * 198 for e in machine.log))
    assert downloads == [0, 0]


def test_ranks_that_keep_their_slabs(mpiexec, machine):
    open_gpu(0)  # So that the ranks find the emulator built.
    passes(mpiexec, 2, split_on_gpus)
