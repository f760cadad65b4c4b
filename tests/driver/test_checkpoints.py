"""What a checkpoint saves, what it says, and whose it is."""

import itertools
import os
import re
import shutil
import signal

import numpy as np
import pytest
import scipy.sparse as sp
from helpers.chain_files import written
from helpers.command_line import MODEL
from helpers.processes import ROOT, command, run
from numpy.testing import assert_allclose

import transient_gpu as tg
from transient_gpu.backends.cpu import CpuBackend
from transient_gpu.chains.chain import Reward
from transient_gpu.driver import checkpoint
from transient_gpu.methods.problem import Counters

OVERFLOW = tg.overflow_network([tg.Queue(r, 100, capacity=149, servers=5) for r in (505, 490)])
FEEDBACK = tg.jackson_network([tg.Queue(r, 100, capacity=60) for r in (50, 0)], [[0, 1], [0.5, 0]])
FEEDBACK.non_oscillatory = False  # The methods then work up from short times, as on a ring.
RUNS = {
    "krylov": (OVERFLOW, 10, "krylov"),
    "gbdf": (OVERFLOW, 10, "gbdf"),
    "uniformization": (OVERFLOW, 2, "uniformization"),
    "chebyshev": (OVERFLOW, 20, "auto"),
    "auto": (OVERFLOW, 3000, "auto"),
    "krylov that may ring": (FEEDBACK, 1000, "krylov"),
    "gbdf that may ring": (FEEDBACK, 10, "gbdf"),
    "explicit": (OVERFLOW.to_scipy(), 2, "uniformization"),
    "independent": (
        tg.free_network([tg.Queue(r, 100, capacity=3000) for r in (99, 98, 97)]),
        3e3,
        "auto",
    ),
    "schedule": (tg.Schedule([(0, OVERFLOW), (0.01, OVERFLOW)]), 10, "krylov"),
}


class Meter:
    """Counts work, as shifted systems and steps of recurrences, and signals at a given count."""

    def __init__(self, monkeypatch):
        self.restart()
        solved, recurrence = Counters.solved, CpuBackend.recurrence
        monkeypatch.setattr(Counters, "solved", lambda t, n, i: self.add(n) or solved(t, n, i))
        monkeypatch.setattr(
            CpuBackend, "recurrence", lambda *a: self.add(a[4].shape[1] / 50) or recurrence(*a)
        )

    def restart(self, stop_at=np.inf, number=signal.SIGTERM):
        done, self.work, self.stop_at, self.number = vars(self).get("work"), 0, stop_at, number
        return done

    def add(self, work):
        self.work += work
        if self.work >= self.stop_at:
            self.stop_at = np.inf
            os.kill(os.getpid(), self.number)


@pytest.fixture
def meter(monkeypatch):
    monkeypatch.setattr("transient_gpu.methods.uniformization.recurrence._MOST_STEPS", 32)
    return Meter(monkeypatch)


def stopped_at(share, meter, folder, chain, time, **options):
    """Return the solution of a whole run and its work, and leave a stopped one in `folder`."""
    whole = tg.solve(chain, time, checkpoint=folder / "whole", **options)
    work = meter.restart()
    meter.restart(share * work)
    with pytest.raises(SystemExit, match="143"):
        tg.solve(chain, time, checkpoint=folder / "c", **options)
    meter.restart()
    return whole, work


@pytest.mark.parametrize("name", RUNS)
def test_a_run_with_one_output_time_resumes_near_where_it_stopped(tmp_path, meter, caplog, name):
    chain, time, method = RUNS[name]
    size = chain.shape[0] if name == "explicit" else chain.size
    reward = "queue0:empty" if name == "independent" else np.arange(size) / size
    options = {"method": method, "rewards": {"r": reward}, "accumulate": True}
    options["keep_probabilities"] = name != "independent"
    whole, work = stopped_at(0.6, meter, tmp_path, chain, time, **options)
    saved = re.search(r"saved to .*c: the distribution at t=.* about (\d+)% of", caplog.text)
    assert 25 <= int(saved[1]) <= 95
    resumed = tg.solve(chain, time, checkpoint=tmp_path / "c", **options)
    assert 0 < meter.work < 0.5 * work and f"resumed from {tmp_path / 'c'}" in caplog.text
    parts = [
        (s.kept,) if s.kept is not None else map(s.marginal, s.names) for s in (resumed, whole)
    ]
    assert sum(abs(a - b).sum() for a, b in zip(*parts, strict=True)) <= 1e-8 >= resumed.error[0]
    assert_allclose(resumed.accumulated["r"], whole.accumulated["r"], atol=1e-8 * time)
    assert [path.name for path in (tmp_path / "c").iterdir()] == ["solve.npz"]


@pytest.mark.parametrize("method", ["krylov", "gbdf", "uniformization", "auto"])
def test_stopping_again_and_again_among_many_times(tmp_path, meter, method):
    times = [0.5, 0.51, 0.52, 1, 3, 3.1, 4, np.inf]
    options = {"method": method, "rewards": ["queue0:empty"], "accumulate": True}
    whole = tg.solve(OVERFLOW, times, **options)
    work = meter.restart()
    for runs in itertools.count(1):
        meter.restart(work / 7)
        try:
            resumed = tg.solve(OVERFLOW, times, checkpoint=tmp_path, **options)
            break
        except SystemExit:
            assert runs < 30
    assert runs > 3 and resumed.error.max() <= 1e-8
    assert abs(resumed.probabilities - whole.probabilities).sum(axis=(1, 2)).max() <= 2e-8
    assert_allclose(*(s.accumulated["queue0:empty"] for s in (resumed, whole)), atol=1e-7)


def test_vectors_resume_in_another_layout_and_damage_is_found(tmp_path, meter, monkeypatch):
    whole, work = stopped_at(0.8, meter, tmp_path, OVERFLOW, 10, method="krylov")
    for name in ("cut", "changed"):
        (file,) = shutil.copytree(tmp_path / "c", tmp_path / name).glob("vectors-*")
        content = file.read_bytes()
        file.write_bytes(content[:999] if name == "cut" else bytes(99_999) + content[99_999:])
        with pytest.raises(tg.ModelError, match="damaged"):
            tg.solve(OVERFLOW, 10, method="krylov", checkpoint=tmp_path / name)
    monkeypatch.setattr(
        "transient_gpu.operators.kronecker_operator.choose_columns", lambda generator: [0]
    )
    resumed = tg.solve(OVERFLOW, 10, method="krylov", checkpoint=tmp_path / "c")
    assert abs(resumed.probabilities - whole.probabilities).sum() <= 1e-8 and meter.work < work / 2


def test_a_mostly_idle_chain_resumes_after_its_mass_has_spread(tmp_path, meter):
    queue, times = tg.Queue(5, 1, capacity=999).to_scipy().tocoo(), [100, 200, 300]
    chain = sp.coo_array((queue.data, (3 * queue.row + 7, 3 * queue.col + 7)), (18_000,) * 2)
    options = {"initial": 7, "method": "uniformization"}
    whole, _ = stopped_at(0.85, meter, tmp_path, chain, times, **options)
    resumed = tg.solve(chain, times, checkpoint=tmp_path / "c", **options)
    assert abs(resumed.probabilities - whole.probabilities).sum() <= 1e-8


def test_ctrl_c_saves_too(tmp_path, meter):
    meter.restart(9, signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        tg.solve(OVERFLOW, 10, method="krylov", checkpoint=tmp_path)
    meter.restart()
    resumed = tg.solve(OVERFLOW, 10, method="krylov", checkpoint=tmp_path)
    assert meter.work == resumed.stats.linear_solves - 9


def test_independent_queues_are_saved_by_their_factors(tmp_path):
    chain = tg.free_network([tg.Queue(1, 2, capacity=50)] * 12)
    first, again = (tg.solve(chain, 3, keep_probabilities=False, checkpoint=tmp_path) for _ in "12")
    assert_allclose(again.mean(11), first.mean(0))


def test_another_problem_is_refused(tmp_path):
    a, b, by_row = np.eye(3, k=1), np.eye(3, k=1).T + np.eye(3, k=1), np.arange(3.0)[:, None]
    joint = tg.KroneckerChain((3, 3), [tg.Event(1, {0: a, 1: b})])
    apart = tg.KroneckerChain((3, 3), [tg.Event(1, {0: a}), tg.Event(1, {1: b})])
    ones, zeros, flat = np.ones(9), np.zeros(9), joint.to_scipy()

    def day(later):
        return tg.Schedule(
            [(k, tg.SparseChain(flat, rewards={"r": r * ones})) for k, r in enumerate([1, later])]
        )

    for number, pair in enumerate(
        [
            [(joint, by_row), (apart, by_row)],
            [(joint, by_row), (joint, by_row.T)],
            [(flat, Reward(ones, zeros)), (flat, Reward(zeros, ones))],
            [(day(2), "r"), (day(3), "r")],
        ]
    ):
        (first, reward), (second, other) = pair
        tg.solve(first, 2, rewards={"r": reward}, checkpoint=tmp_path / str(number))
        with pytest.raises(tg.ModelError, match="another problem"):
            tg.solve(second, 2, rewards={"r": other}, checkpoint=tmp_path / str(number))


def test_a_folder_takes_one_run_at_a_time(tmp_path):
    model, folder = written(tmp_path, {"m.toml": MODEL}), tmp_path / "c"
    with checkpoint.locked(folder):
        refused = run(command("solve", model, "--checkpoint", folder))
        assert refused.returncode == 2 and "another run is using" in refused.stderr
    first, second = (run(command("solve", model, "--checkpoint", folder)) for _ in "12")
    assert f"saved to {folder}: the finished solve" in first.stderr
    assert f"resumed from {folder}: the finished solve" in second.stderr


def test_stored_checkpoint_of_version_2(tmp_path, meter):
    """Each was stopped in the middle of a method's work."""
    chain = tg.load(ROOT / "tests/stored/model-v1.toml")
    for method in ("krylov", "gbdf", "uniformization"):
        folder = shutil.copytree(ROOT / "tests/stored/checkpoint-v2" / method, tmp_path / method)
        whole = tg.solve(chain, 40, method=method)
        work = meter.restart()
        resumed = tg.solve(chain, 40, method=method, checkpoint=folder)
        assert abs(resumed.probabilities - whole.probabilities).sum() <= 1e-8
        assert meter.restart() < work / 2


def test_stored_checkpoint_of_version_3(tmp_path, meter):
    """Two ranks were stopped after the ninth vector of a basis."""
    chain = tg.load(ROOT / "tests/stored/model-v1.toml")
    folder = shutil.copytree(ROOT / "tests/stored/checkpoint-v3", tmp_path / "c")
    whole, work = tg.solve(chain, 40, method="krylov"), meter.restart()
    resumed = tg.solve(chain, 40, method="krylov", checkpoint=folder)
    assert abs(resumed.probabilities - whole.probabilities).sum() <= 1e-8
    assert meter.restart() == work - 9


@pytest.mark.parametrize("name", RUNS)
def test_the_bar_follows_the_work(meter, monkeypatch, name):
    shown, advance = [], Counters.advance
    monkeypatch.setattr(
        Counters,
        "advance",
        lambda counters, done: advance(counters, done) or shown.append((meter.work, counters.done)),
    )
    chain, time, method = RUNS[name]
    tg.solve(chain, time, method=method, keep_probabilities=False)
    work, done = np.transpose(shown)
    assert done[-1] == pytest.approx(1) and abs(done - work / work[-1]).max() < 0.35
