"""On a GPU, the questions pass no vector through the host from one period to the next.

Each is asked on a schedule of few periods and on one of more. Both answers must be right, and the
second must move no more vectors than the first.
"""

import math
from itertools import cycle

import numpy as np
import pytest
import scipy.sparse as sp
from helpers.panels import moves, table
from scipy.linalg import expm

import transient_gpu as tg
from transient_gpu.analysis import vectors
from transient_gpu.analysis.gradients import adjoint, checkpoints, crossing, gradient
from transient_gpu.analysis.gradients.pairing import Pairing
from transient_gpu.analysis.rare import carriers, probability, routes, settling
from transient_gpu.analysis.waits.solves import Solves
from transient_gpu.backends.cuda import CudaBackend
from transient_gpu.chains.fluxes import Fluxes
from transient_gpu.chains.schedule import periods_of
from transient_gpu.driver.devices import open_gpu
from transient_gpu.methods import brief
from transient_gpu.methods.resident import on_host
from transient_gpu.models.derivatives import derivatives_of
from transient_gpu.operators import layout, placement

SHAPE, END = (13, 12), 0.4
SIZE = math.prod(SHAPE)
A, B = (axis.ravel() for axis in np.indices(SHAPE))
START, NAMES = np.eye(SIZE)[0], ["a.arrival_rate", "b.service_rate"]


@pytest.fixture
def moved(machine, monkeypatch):
    """Counts the vectors that a call uploads and downloads."""
    # Otherwise so small a lattice is one row, whose marginals come down as long as a vector.
    monkeypatch.setattr(layout, "_SHORTEST_ROW", 0)
    uploads, upload = [], CudaBackend.upload  # Generators go up by another way.
    monkeypatch.setattr(CudaBackend, "upload", lambda *a: uploads.append(a[2].size) or upload(*a))

    def count(run, *arguments, size=SIZE):
        del uploads[:], machine.log[:]
        run(*arguments)
        assert any(event[0] == "launch" for event in machine.log)
        downloads = [event[1] / 8 for event in machine.log if event[0] == "download"]
        return np.array([sum(n >= size for n in way) for way in (uploads, downloads)])

    return count


@pytest.fixture
def stays(moved):
    """Asserts that `run` moves no more vectors for more periods, and downloads at most so many."""

    def check(run, downloads, size=SIZE):
        few, more = (moved(run, count, size=size) for count in (2, 4))
        assert (more <= few).all() and more[1] <= downloads

    return check


def network(load=1.0):
    first = tg.Queue(6 * load, 2, capacity=SHAPE[0] - 1, servers=3, name="a")
    second = tg.Queue(6, 2, capacity=SHAPE[1] - 1, servers=3, name="b")
    return tg.overflow_network([first, second])


def day(count):
    return tg.Schedule((END * k / count, network(1 + k % 2)) for k in range(count))


def generators(chain):
    return [own.to_scipy().toarray() for _, own in periods_of(chain.compiled())]


def evolved(rates, start=START, stopped=False):
    for each in rates:
        start = start @ expm(np.where(np.reshape(stopped, (-1, 1)), 0, each) * END / len(rates))
    return start


def check_gradient(count, accumulate=False, **options):
    chain, reward = day(count), A * B - A
    options |= {"accumulate": accumulate, "tol": 1e-6, "device": "cuda"}
    found = tg.gradient(chain, END, "a * b - a", NAMES, **options)
    assert found.stats.device == "cuda:0"
    for name in NAMES:
        state = np.eye(2 * SIZE + 2)[0]
        for _, own in periods_of(chain.compiled()):
            rates = own.to_scipy()
            slope = own.with_parameters({name: own.parameters[name] + 1}).to_scipy() - rates
            both = sp.block_array([[rates, slope], [None, rates]])
            earns = sp.block_diag([1.0 * reward[:, None]] * 2)
            whole = sp.block_array([[both, earns], [None, sp.csr_array((2, 2))]])
            state = sp.linalg.expm_multiply(END / count * whole.T.tocsr(), state)
        value, slope = state[-2:] if accumulate else state[:-2].reshape(2, -1) @ reward
        assert found.value[0] == pytest.approx(value, abs=1e-5)
        assert found.derivatives[name][0] == pytest.approx(slope, abs=1e-5)


@pytest.fixture
def as_if_large(monkeypatch):
    for module in (adjoint, crossing, gradient):
        monkeypatch.setattr(module, "SMALL", 100)


def test_a_gradient_by_quadrature(stays):
    stays(lambda count: check_gradient(count, accumulate=True), downloads=0)


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("method, accumulate", [("auto", False), ("auto", True), ("krylov", False)])
def test_a_gradient_by_expansions(stays, monkeypatch, method, accumulate):
    monkeypatch.delattr(crossing, "by_quadrature")
    stays(lambda count: check_gradient(count, accumulate, method=method), downloads=0)


@pytest.mark.usefixtures("as_if_large")
def test_a_gradient_with_more_periods_than_checkpoints(moved, monkeypatch):
    monkeypatch.setattr(checkpoints, "_FREE_BYTES", 0)
    assert moved(check_gradient, 9)[1] == 0


@pytest.mark.usefixtures("as_if_large")
def test_vectors_wait_on_the_host_if_the_device_is_short_of_room(moved, monkeypatch):
    monkeypatch.setattr(placement, "_METHOD_VECTORS", math.inf)
    assert moved(check_gradient, 2)[1] > 4


def infinite_servers(arrivals, capacity):
    """Return a model in which x has the mean ∫ a(s) exp(s - t) ds, whatever y does."""
    steps = [tg.Transition({"x": 1}, arrivals), tg.Transition({"x": -1}, "x")]
    steps.append(tg.Transition(assign={"y": "7 - y"}, rate="1 + (x > 2)"))
    return tg.Model({"x": (0, capacity), "y": (0, 7)}, steps, parameters={"k": 3})


def test_a_gradient_under_smooth_rates(stays):
    model = infinite_servers("k * exp(-t)", 19)

    def run(count):
        chain, end = tg.Schedule((k / 20, model) for k in range(count // 2)), count / 40
        found = tg.gradient(chain, end, "x", tol=1e-5, device="cuda")
        assert found.derivatives["k"][0] == pytest.approx(end * math.exp(-end), abs=1e-5)

    stays(run, downloads=0, size=8 * 20)


@pytest.mark.usefixtures("as_if_large")
def test_a_gradient_on_boxes_that_grow(moved, monkeypatch):
    monkeypatch.setattr(brief, "_SET_UP", 0)
    boxes, taken = [], adjoint.taken
    monkeypatch.setattr(adjoint, "taken", lambda u, at: boxes.append(u) or taken(u, at))

    def run():
        chain = tg.Schedule((k / 4, infinite_servers("4 * k", 900)) for k in range(4))
        found = tg.gradient(chain, 1, "x", tol=1e-6, device="cuda")
        assert found.derivatives["k"][0] == pytest.approx(4 - 4 / math.e, abs=1e-5)

    assert moved(run, size=8 * 20)[1] == 0
    assert any(isinstance(u, vectors.DeviceArray) for u in boxes)


#: A rate, the state that its jump leads to, and the rate's derivative by k at the time 0.3.
JUMPS = {
    "k * x * (1 + y)": ({"x": "x - 1", "y": "y + 1"}, lambda x, y: (x - 1, y + 1, x * (1 + y))),
    "(9 - k) * cos(t) * y": ({"y": "0"}, lambda x, y: (x, 0 * y, -math.cos(0.3) * y)),
    "k * (2 + sin(x * y))": ({"x": "x + 2"}, lambda x, y: (x + 2, y, 2 + np.sin(x * y))),
    "k * (2 + sin(t * x))": ({"y": "y - 1"}, lambda x, y: (x, y - 1, 2 + np.sin(0.3 * x))),
}


@pytest.mark.parametrize("rate", JUMPS)
def test_pairing_keeps_the_digits_of_nearly_level_values(machine, rate):
    assign, jump = JUMPS[rate]
    steps = [tg.Transition({name: 1}, 1) for name in "xy"]
    steps += [tg.Transition(assign=assign, rate=rate)] * 5
    bounds = {"x": (0, SHAPE[0] - 1), "y": (0, SHAPE[1] - 1)}
    chain = tg.Model(bounds, steps, parameters={"k": 1}).compiled()
    x, y = (np.ravel(chain.reward("", name)).astype(int) for name in "xy")
    rng = np.random.default_rng(0)
    p, u = rng.random(SHAPE), 1 + 1e-13 * rng.random(SHAPE)
    ends_x, ends_y, weights = jump(x, y)
    inside = (ends_x >= 0) & (ends_x < SHAPE[0]) & (ends_y >= 0) & (ends_y < SHAPE[1])
    rises = u[ends_x * inside, ends_y * inside] - u[x, y]
    place = vectors.in_order(chain.shape, open_gpu(0))
    masses, values = (vectors.placed(v[x, y].reshape(chain.shape), place) for v in (p, u))
    pairing = Pairing(Fluxes(derivatives_of(chain).fluxes("k"), chain.shape))
    truth = 5 * (p[x, y] * weights * rises)[inside].sum()
    assert pairing.between(masses, values, 0.3).sum() == pytest.approx(truth, rel=1e-9, abs=0)


def test_arithmetic_on_the_device_is_numpys(machine):
    one, other = np.random.default_rng(0).standard_normal((2, 3, 5)) * np.logspace(-300, 9, 5)
    other[0] = one[0]
    first = vectors.placed(one, vectors.in_order(one.shape, open_gpu(0)))
    for do in (
        lambda a, b: abs(a - b) * b,
        lambda a, b: (b - 2 * a).clip(min=0) / 4,
        lambda a, b: (a > b) | (a < -abs(b)),
        lambda a, b: b + a * 1e-20 / 2.0**-1030 * 1e-20,
        lambda a, b: vectors.taken(a, [np.array([0, 0, 2]), np.array([4, 1])]),
    ):
        found, truth = do(first, other), do(one, other)
        np.testing.assert_array_equal(on_host(found), truth)
        assert found.sum() == pytest.approx(truth.sum())  # So the padding is still 0.


def check_rare_event(count, rtol, method):
    chain, target = day(count), B >= 11
    found = tg.first_passage(chain, END, "b >= 11", rtol=rtol, device="cuda")
    truth = evolved(generators(chain), stopped=target) @ target
    assert (found.stats.device, found.stats.method) == ("cuda:0", method)
    assert abs(found.probability[0] - truth) <= found.error[0] + 1e-15 and truth < 1e-4


def test_a_rare_event(stays):
    stays(lambda count: check_rare_event(count, 1e-8, "uniformization"), downloads=1)


def test_a_rare_event_by_implicit_steps(moved, monkeypatch):
    monkeypatch.setattr(carriers, "suits_iteration", lambda chain: True)
    monkeypatch.setattr(probability, "routes", lambda *_: [routes._implicit])
    runs, means = [], probability.Course.means
    monkeypatch.setattr(probability.Course, "means", lambda *a: runs.append(1) or means(*a))
    # Each run of the extrapolation takes its start, and gives its result.
    assert moved(check_rare_event, 2, 0.3, carriers.EULER).tolist() == [len(runs)] * 2


def check_race(count):
    chain, target, ends = day(count), B >= 11, (B >= 11) | (A >= 3)
    found = tg.first_passage(chain, math.inf, "b >= 11", avoid="a >= 3", rtol=1e-6, device="cuda")
    rates = generators(chain)
    chances = np.linalg.solve(np.where(ends[:, None], np.eye(SIZE), rates[-1]), target)
    assert "layers" in found.stats.method
    assert found.probability[0] == pytest.approx(evolved(rates, START, ends) @ chances, 1e-6)


def test_the_chance_of_ever_winning_a_race(stays, monkeypatch):
    monkeypatch.setattr(settling, "suits_iteration", lambda chain: True)
    stays(check_race, downloads=2)


def test_a_race_if_the_device_gains_room_midway(machine, monkeypatch):
    monkeypatch.setattr(settling, "suits_iteration", lambda chain: True)
    monkeypatch.setattr(placement, "_METHOD_VECTORS", math.inf)
    step = settling.Layered.step
    monkeypatch.setattr(
        settling.Layered,
        "step",
        lambda *a: monkeypatch.setattr(placement, "_METHOD_VECTORS", 0) or step(*a),
    )
    check_race(1)


def test_a_mean_time(stays):
    live = B < 6

    def run(count):
        rates = [each[np.ix_(live, live)] for each in generators(day(count))]
        truth = np.linalg.solve(-rates[-1], np.ones(live.sum()))
        for each in rates[-2::-1]:
            forever = np.linalg.solve(-each, np.ones(live.sum()))
            truth = forever + expm(each * END / count) @ (truth - forever)
        found = tg.mean_time_to(day(count), "b >= 6", tol=1e-6, device="cuda")
        assert found == pytest.approx(truth[0], rel=1e-6)

    stays(run, downloads=1)


def test_a_property(stays):
    def run(count):
        rates, half = generators(day(count)), count // 2
        astray, goal = B >= 3, A >= 4
        rates = [np.where(astray[:, None], 0, each) for each in rates]
        middle = START @ np.linalg.multi_dot(
            [np.eye(SIZE), *(expm(each * END / count) for each in rates[:half])]
        )
        truth = evolved([each / 2 for each in rates[half:]], middle * ~astray, goal) @ goal
        found = tg.query(day(count), "P=? [ b<3 U[0.2,0.4] a>=4 ]", device="cuda")
        assert found == pytest.approx(truth, abs=1e-8)

    stays(run, downloads=0)


def test_waiting_in_a_network(stays):
    def run(count):
        found = tg.waiting(day(count), END, "b", within=0, device="cuda")
        truth = evolved(generators(day(count))) @ (B < 3)
        assert found.stats.device == "cuda:0"
        assert found.service_level[0] == pytest.approx(truth, abs=1e-8)

    stays(run, downloads=0)


def check_staffing():
    asked = {"service_level": 0.8, "within": 0, "until": END, "tol": 1e-4}
    plan, state = tg.staff(day(2), "b", device="cuda", **asked), START
    assert plan.servers.tolist() == tg.staff(day(2), "b", **asked).servers.tolist()
    for period, rates in enumerate(generators(plan.chain)):
        is_free = B[:, None] < plan.servers[period]
        flow = expm(np.block([[rates, is_free], [np.zeros((1, SIZE + 1))]]) * END / 2)
        state, level = state @ flow[:-1, :-1], state @ flow[:-1, -1] / (END / 2)
        assert plan.service_level[period] == pytest.approx(level, abs=1e-4)


def test_staffing_a_network(moved):
    assert moved(check_staffing)[1] == 0


def test_staffing_if_only_some_periods_can_stay_on_the_device(moved, monkeypatch):
    answers = cycle([True, False, False])
    monkeypatch.setattr(Solves, "has_gpu_for", lambda *_: next(answers))
    assert moved(check_staffing)[1] > 0


def test_a_sweep(stays):
    def run(count):
        grid = {"b.service_rate": [2, 3]}
        found = tg.sweep(day(count), END, grid, rewards=["a * b"], device="cuda")
        chains = (day(count).with_parameters({"b.service_rate": rate}) for rate in (2, 3))
        truth = [evolved(generators(chain)) @ (A * B) for chain in chains]
        np.testing.assert_allclose(np.ravel(found["expected_a * b"]), truth, atol=1e-6)

    stays(run, downloads=0)


def test_a_fit_that_needs_no_gpu_says_so(machine):
    model, data = moves({(0, 1): "a"}, a=1), table([(0, 0), (1, 1)], [(0, 0), (1, 0)])
    with pytest.warns(UserWarning, match="device 'cuda' has no effect"):
        found = tg.fit(model, data, "a", device="cuda")
    assert found.parameters["a"] == pytest.approx(math.log(2))
