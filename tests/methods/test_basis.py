"""A Krylov basis whose later vectors are in single precision."""

import contextlib
import itertools
import signal

import numpy as np
import pytest
from helpers.accuracy import holds
from helpers.random_chains import random_problem
from helpers.reference import Network, exact
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import transient_gpu as tg
from transient_gpu.methods.krylov import arnoldi, shift_invert
from transient_gpu.methods.krylov.basis import Basis
from transient_gpu.operators.operator import Operator

PAIR = Network([tg.Queue(52, 10, capacity=24, servers=5), tg.Queue(40, 10, capacity=21, servers=5)])
TIMES = [0.3, 1, 2, 2.5, 3, 5, 200]


@pytest.fixture
def rounded(monkeypatch):
    """Round on chains of any size, and list the vectors that are rounded."""
    numbers, round_ = [], Basis.round
    monkeypatch.setattr(arnoldi, "_WORTH_ROUNDING", 0)
    monkeypatch.setattr(Basis, "round", lambda s, k, f: numbers.append(k) or round_(s, k, f))
    return numbers


def sample(monkeypatch):
    for name in ("WORTH_SAMPLING", "_WELL_SPREAD"):
        monkeypatch.setattr(arnoldi, name, 0)


@pytest.mark.parametrize("tol", [1e-4, 1e-8, 1e-11])
@pytest.mark.parametrize("sampled", [False, True])
def test_answers_and_integrals_hold(rounded, monkeypatch, tol, sampled):
    if sampled:
        sample(monkeypatch)
    options = {"rewards": {"r": np.arange(25 * 22) % 3}, "accumulate": True}
    solution = tg.solve(PAIR.chain(), TIMES, tol=tol, method="krylov", **options)
    assert holds(solution, exact(PAIR.generator(), TIMES), tol) and len(rounded) > 5
    other = tg.solve(PAIR.chain(), TIMES, tol=1e-11, method="uniformization", **options)
    assert (
        abs(solution.accumulated["r"] - other.accumulated["r"]) <= 4 * tol * solution.times
    ).all()


def test_rounding_too_early_shows_in_the_error(rounded, monkeypatch):
    monkeypatch.setattr(arnoldi, "_LOOSE", 0)
    with pytest.raises(tg.ConvergenceError):
        tg.solve(PAIR.chain(), 2, tol=1e-10, method=tg.Krylov(tg.Direct()))


@settings(max_examples=30)
@given(st.integers(0, 2**32))
def test_random_chains(seed):
    chain, dense, times, start = random_problem(seed, 60)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(arnoldi, "_WORTH_ROUNDING", 0)
        times = np.minimum(times, 1e7 / (abs(dense).max() or 1))
        solution = tg.solve(chain, times, start, method="krylov", tol=1e-7)
    assert holds(solution, exact(dense, times, start), 1e-7)


def test_on_the_gpu(rounded, cuda):
    solution = tg.solve(PAIR.chain(), [1, 2], tol=1e-4, method="krylov", device="cuda")
    assert holds(solution, exact(PAIR.generator(), [1, 2]), 1e-4) and rounded


@pytest.mark.parametrize("sampled", [False, True, "and given up"])
def test_a_rounded_basis_is_resumed_exactly(rounded, monkeypatch, tmp_path, sampled):
    if sampled:
        sample(monkeypatch)
        monkeypatch.setattr(arnoldi, "_MISJUDGED", 8 if sampled is True else 0)
    calls, extend, method = itertools.count(1), arnoldi.Arnoldi.extend, tg.Krylov(tg.Direct())
    plain = tg.solve(PAIR.chain(), 2, method=method, checkpoint=tmp_path / "plain")
    steps = rounded.copy()

    def stopping(*arguments):
        if next(calls) % 3 == 0:
            signal.raise_signal(signal.SIGTERM)
        return extend(*arguments)

    monkeypatch.setattr(arnoldi.Arnoldi, "extend", stopping)
    for runs in itertools.count(1):
        try:
            solution = tg.solve(PAIR.chain(), 2, method=method, checkpoint=tmp_path / "stopped")
            break
        except SystemExit:
            assert runs < 30
    assert len(steps) > 3 and rounded == 2 * steps
    assert_array_equal(solution.probabilities, plain.probabilities)


@pytest.mark.parametrize("stops", [False, True])
def test_rounded_vectors_outnumber_the_planes(rounded, monkeypatch, tmp_path, stops):
    options = {"method": tg.Krylov(tg.Direct()), "tol": 1e-5}
    ample = tg.solve(PAIR.chain(), 2, checkpoint=tmp_path / "ample", **options)
    planes, extend = rounded[0] + 8, arnoldi.Arnoldi.extend
    assert 13 <= planes < ample.stats.linear_solves + 1  # The vectors, with the start.

    def watched(basis, tol):
        assert len(basis.basis.planes) == planes
        if stops:
            signal.raise_signal(signal.SIGTERM)
        return extend(basis, tol)

    monkeypatch.setattr(arnoldi.Arnoldi, "extend", watched)
    monkeypatch.setattr(Operator, "room", lambda self: planes + 4)
    for _ in range(40):
        with contextlib.suppress(SystemExit):
            tight = tg.solve(PAIR.chain(), 2, checkpoint=tmp_path / "tight", **options)
            break
    assert_array_equal(tight.probabilities, ample.probabilities)
    assert holds(tight, exact(PAIR.generator(), [2]), 1e-5)


def test_a_large_chain_takes_shorter_bases(monkeypatch):
    sizes, emit = [], shift_invert._Run._emit
    monkeypatch.setattr(
        shift_invert._Run, "_emit", lambda run, *a: sizes.append(run.arnoldi.size) or emit(run, *a)
    )
    wide = tg.solve(PAIR.chain(), [0.1, 0.5, 1.9], method="krylov")
    monkeypatch.setattr(shift_invert, "_LARGE", 0)
    narrow = tg.solve(PAIR.chain(), [0.1, 0.5, 1.9], method="krylov")
    assert len(sizes) == 3 and max(sizes[1:]) < sizes[0]
    assert_allclose(wide.probabilities, narrow.probabilities, 0, 1e-8)
