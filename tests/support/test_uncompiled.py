"""Small models run without compiling, and get the same answers."""

import collections
import itertools
import json
import math
import sys
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from helpers.processes import ROOT, command, environment, run
from helpers.reference import exact
from hypothesis import given
from hypothesis import strategies as st
from numba.core.registry import CPUDispatcher

import transient_gpu as tg
from transient_gpu.backends.cpu import ellpack, pool, stand_ins
from transient_gpu.support import compiler, uncompiled
from transient_gpu.support.jit import jit

VARIABLE = "TRANSIENT_GPU_UNCOMPILED_SECONDS"
SMALL_WORK = """
import json, math
import transient_gpu as tg

long = tg.Queue(500, 100, capacity=998, servers=5)
pair = tg.overflow_network([tg.Queue(5, 1, capacity=17, servers=5)] * 2)
death = tg.Model(
    variables={"n": (0, 300)},
    parameters={"mu": 1.0},
    transitions={"death": tg.Transition({"n": -1}, rate="mu * n")},
    initial={"n": 300},
)
tide = tg.Queue("40 + 30 * sin(t)", 1, capacity=math.inf, servers=math.inf)
found = {
    "stiff": tg.solve(long, [1e7, math.inf]).mean(0),
    "lattice": tg.solve(pair, 10).probabilities.ravel(),
    "matrix": tg.solve(pair.to_scipy(), 10).probabilities.ravel(),
    "unbounded": tg.solve(tide, 5).mean(0),
    "backward": tg.solve_backward(death, 1, "n").values[0, -1:],
    "gradient": tg.gradient(death, 0.1, "n").derivatives["mu"],
    "rare": tg.first_passage(death, 1, target="n == 0", rtol=1e-8).probability,
    "mean time": [tg.mean_time_to(death, "n == 0")],
}
print(json.dumps({name: list(map(float, values)) for name, values in found.items()}))
"""


def cold(folder, seconds=1000):
    return environment(NUMBA_CACHE_DIR=str(folder), **{VARIABLE: str(seconds)})


def test_small_models_compile_nothing(tmp_path):
    done = run([sys.executable, "-c", SMALL_WORK], env=cold(tmp_path))
    assert (done.stderr, list(tmp_path.iterdir())) == ("", [])
    found = json.loads(done.stdout)
    pair = tg.overflow_network([tg.Queue(5, 1, capacity=17, servers=5)] * 2)
    truth = exact(pair.to_scipy().toarray(), 10)[0]
    assert abs(found["lattice"] - truth).sum() < 1e-8 > abs(found["matrix"] - truth).sum()
    weights = np.cumprod([1, *(5 / np.minimum(np.arange(1, 999), 5))])
    assert found["stiff"] == pytest.approx([weights @ np.arange(999) / weights.sum()] * 2, abs=1e-5)
    mean = 40 * (1 - math.exp(-5)) + 15 * (math.sin(5) - math.cos(5) + math.exp(-5))
    assert found["unbounded"] == pytest.approx([mean], abs=1e-6)
    assert found["backward"] == pytest.approx([300 / math.e], abs=3e-6)
    assert found["gradient"] == pytest.approx([-30 * math.exp(-0.1)], abs=3e-6)
    assert found["rare"] == pytest.approx([(1 - 1 / math.e) ** 300], rel=1e-8, abs=0)
    assert found["mean time"] == pytest.approx([sum(1 / n for n in range(1, 301))], rel=1e-8)


FEEDBACK = """
import numpy as np
import transient_gpu as tg

queues = [tg.Queue(a, mu, capacity=4) for a, mu in [(2, 900), (0, 3), (0, 1.6), (0, 40)]]
routing = [[0, 1, 0, 0], [0, 0, 0.7, 0.3], [0.4, 0, 0, 0.6], [0.2, 0, 0, 0]]
chain = tg.jackson_network(queues, routing)
np.save("found", tg.solve(chain, [30, 1e9]).probabilities)
np.save("q", chain.to_scipy().toarray())
"""


def test_a_stiff_network_of_many_short_queues_compiles_nothing(tmp_path):
    done = run([sys.executable, "-c", FEEDBACK], env=cold(tmp_path / "cache"), cwd=tmp_path)
    assert done.stderr == "" and not (tmp_path / "cache").exists()
    truth = exact(np.load(tmp_path / "q.npy"), [30, 1e9])
    assert abs(np.load(tmp_path / "found.npy").reshape(2, -1) - truth).sum(axis=1).max() < 1e-8


ENTRIES = """
from llvmlite.binding import ffi
import transient_gpu as tg

queue = tg.Queue(5, 1, capacity=200, servers=5)
tg.solve(queue, 1, method="krylov")
ffi.register_lock_callback(lambda: print("in LLVM"), lambda: None)
tg.solve(queue, 2, method="krylov")
"""


def test_uncompiled_calls_keep_out_of_llvm(tmp_path):
    """Ctrl-C inside LLVM's bindings may be lost, or free an object twice and abort the process."""
    done = run([sys.executable, "-c", ENTRIES], env=cold(tmp_path))
    assert (done.returncode, done.stdout) == (0, "")


def test_the_call_centre_compiles_nothing(tmp_path):
    done = run(command("solve", ROOT / "examples/call_centre.toml"), env=cold(tmp_path))
    assert done.returncode == 0 and "compil" not in done.stdout + done.stderr
    assert not list(tmp_path.iterdir())


CALL = """
import numpy as np
from transient_gpu.backends.cpu import indexing
indexing.clear(np.ones((1, {})), np.arange(3))
"""


@pytest.mark.parametrize(
    ("seconds", "length", "compiles"), [(1000, 8, False), (0, 8, True), (1000, 10**6, True)]
)
def test_what_makes_a_call_compile(tmp_path, seconds, length, compiles):
    done = run([sys.executable, "-c", CALL.format(length)], env=cold(tmp_path, seconds))
    assert done.returncode == 0 and ("compiling" in done.stderr) == compiles
    assert any(tmp_path.rglob("*.nbc")) == compiles


@pytest.fixture
def patient(monkeypatch):
    monkeypatch.setattr(uncompiled._Patience, "left", 1000.0)


def test_a_large_chain_ends_the_patience(patient):
    tg.solve(tg.Queue(1, 2, capacity=20), 1)
    assert uncompiled.is_patient()
    tg.solve(tg.Queue(1, 2, capacity=uncompiled.SMALL), 1)
    assert not uncompiled.is_patient()


@pytest.mark.parametrize("text", ["soon", "-1", "nan"])
def test_a_bad_number_of_seconds(monkeypatch, text):
    monkeypatch.setattr(uncompiled._Patience, "left", None)
    monkeypatch.setenv(VARIABLE, text)
    with pytest.raises(tg.ModelError, match=f"{VARIABLE} is '{text}'"):
        uncompiled.is_patient()


@jit
def _counted(counts, turns, divisor):
    counts[0] += 1
    for _ in range(turns):
        counts[1] += 1
    return 1.0 / divisor


@pytest.mark.parametrize(("turns", "divisor"), [(10**12, 1.0), (3, 0.0)])
def test_a_call_that_python_cannot_finish_leaves_no_trace(patient, turns, divisor):
    counts = np.zeros(2)
    with pytest.raises(uncompiled.Impatient):
        uncompiled.run(_counted.py_func, (counts, turns, divisor))
    assert not counts.any()
    assert uncompiled.run(_counted.py_func, (counts, 3, 4.0)) == 0.25
    assert counts.tolist() == [1, 3]


WRITTEN = "out", "x", "pair", "sums", "tables"


def test_a_long_inner_loop_is_stopped_too(monkeypatch):
    clock = itertools.count()
    monkeypatch.setattr(uncompiled, "time", SimpleNamespace(perf_counter=lambda: next(clock)))
    monkeypatch.setattr(uncompiled._Patience, "left", 10.0)
    with pytest.raises(uncompiled.Impatient):
        uncompiled.run(_counted.py_func, (np.zeros(2), 100, 1.0))
    assert next(clock) < 15 and not uncompiled.is_patient()


def test_columns_near_the_edge_are_sliced_alike(monkeypatch):
    """A run would begin before column 0, and NumPy's unsigned difference would wrap there."""
    matrix = sp.csr_array(np.eye(16, k=-1) + np.eye(16, k=2))
    compiled, source = ellpack.sliced(matrix), ellpack._deal.py_func
    monkeypatch.setattr(ellpack, "_deal", lambda *arguments: uncompiled.run(source, arguments))
    monkeypatch.setattr(uncompiled._Patience, "left", 1000.0)
    for ours, theirs in zip(ellpack.sliced(matrix), compiled, strict=True):
        np.testing.assert_array_equal(ours, theirs)


def leaves(value):
    if isinstance(value, tuple):
        return [leaf for part in value for leaf in leaves(part)]
    return [] if value is None else [value]


def test_each_stand_in_does_what_its_kernel_does(monkeypatch):
    """The first calls of each kind are made both ways, on the arguments of real solves."""
    calls = collections.Counter()

    def both_ways(function, *arguments):
        source, compiled = function.py_func, CPUDispatcher.__call__
        calls[kind := (source, *map(function.typeof_pyval, arguments))] += 1
        if not uncompiled.has_stand_in(source) or calls[kind] > 3 or source.__name__ == "_help":
            return compiled(function, *arguments)
        # Tickets, partial sums, scratch and flags are a kernel's own affair.
        named = list(zip(source.__code__.co_varnames, arguments, strict=False))
        shared = [a for name, a in named if name in WRITTEN]
        arrays = uncompiled._arrays(arguments)
        before = [(array, array.copy()) for array in arrays if array.flags.writeable]
        with monkeypatch.context() as patch:
            patch.setattr(uncompiled._Patience, "left", 1000.0)
            plain = [*leaves(uncompiled.run(source, arguments)), *map(np.copy, shared)]
        for array, values in before:
            array[...] = values
        result = compiled(function, *arguments)
        # A residual is small, but its round-off is that of the vector that was multiplied.
        read = [a for name, a in named if name in ("vectors", "rhs")]
        scale = max((np.max(abs(array), initial=0) for array in shared + read), default=1)
        for ours, theirs in zip(plain, [*leaves(result), *shared], strict=True):
            tol = 1e4 * np.finfo(np.result_type(theirs, np.float32)).eps
            np.testing.assert_allclose(ours, theirs, 0, tol * scale)
        return result

    monkeypatch.setattr(compiler._Dispatcher, "__call__", both_ways)
    pair = tg.overflow_network([tg.Queue(5, 1, capacity=n, servers=5) for n in (30, 40)])
    rates = np.random.default_rng(0).random((300, 300))
    rates *= rates < 0.02
    scattered = 100 * (rates - np.diag(rates.sum(axis=1)))
    tg.solve(scattered, 3, method=tg.GBDF(solver=tg.Aggregation()))
    for chain in (pair, pair.to_scipy(), scattered):
        for method in ("auto", "uniformization", "krylov", "gbdf"):
            tg.solve(chain, 3, method=method, device="cpu")
    for method in (tg.Krylov(solver=tg.Multigrid()), tg.GBDF(solver=tg.Multigrid())):
        tg.solve_backward(pair, 3, np.arange(pair.size).reshape(pair.shape), method=method)
    tg.solve(tg.Queue("4 + sin(t)", 1, capacity=200, servers=5), 3)
    tg.solve(tg.load(ROOT / "examples/forecast.toml"), 24)
    tg.gradient(tg.Queue(5, 1, capacity=200, servers=5), 1, np.arange(201.0))
    assert set(uncompiled._STAND_INS) - {kind[0] for kind in calls} <= {pool._help.py_func}


NUMBERS = st.floats(1e-8, 1e8)


@given(st.lists(st.tuples(NUMBERS, NUMBERS), min_size=1, max_size=6))
def test_a_compensated_product_survives_cancellation(pairs):
    rates, x = np.array([*pairs, (-sum(a * b for a, b in pairs), 1.0)]).T
    terms = stand_ins._Terms(np.zeros(len(x), int), np.arange(len(x)), rates)
    truth = sum(Fraction(a) * Fraction(b) for a, b in zip(rates, x, strict=True))
    assert abs(Fraction(terms.times(x, 1, True)[0]) - truth) <= 1e-29 * abs(rates[-1])
