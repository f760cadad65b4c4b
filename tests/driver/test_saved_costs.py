"""The device that "auto" takes by saved costs, on one process and on several."""

import logging
import os
import sys
import warnings
from pathlib import Path

import pytest
from emulator.standin import CUDARuntimeError, Machine
from helpers.networks import stiff
from helpers.on_ranks import passes
from helpers.processes import run
from helpers.saved_costs import costs_file, save  # noqa: F401

import transient_gpu as tg
from transient_gpu.driver import devices, selftest, trials


@pytest.fixture
def path(request):
    return request.getfixturevalue("costs_file")


@pytest.fixture
def trusting(machine, monkeypatch):
    monkeypatch.setattr(selftest, "require_agreement", lambda gpu: None)


def device_taken(side):
    return tg.solve(stiff(side), 0.002, method="rk4", tol=1e-3).stats.device


def test_a_gpu_is_taken_from_its_saved_size(machine, trusting, path):
    save(path, wins_from=6000)
    assert (device_taken(77), machine.log) == ("cpu", [])
    assert device_taken(78) == "cuda:0"


def test_a_saved_size_may_be_above_the_default(trusting, path):
    save(path, wins_from=10**6)
    choose = devices.backend_chooser("auto")
    assert [choose(states).name for states in (10**6 - 1, 10**6)] == ["cpu", "cuda:0"]


def test_another_models_size_is_not_used(trusting, path):
    save(path, "Another GPU", 6000)
    assert device_taken(78) == "cpu"


def test_a_small_solve_does_not_import_cupy(path):
    save(path, wins_from=50_000)
    code = (
        "import sys, transient_gpu as tg; tg.solve(tg.Queue(1, 2, capacity=40_000), 9, 20_000);"
        "assert 'cupy' not in sys.modules"
    )
    done = run([sys.executable, "-c", code])
    assert done.returncode == 0, done.stderr


def test_a_trusted_gpu_that_stops_answering_gives_way_to_the_cpu(machine, trusting, monkeypatch):
    def failing():
        raise CUDARuntimeError(3)

    monkeypatch.setattr(devices, "WORTH_A_GPU", 1000)
    assert device_taken(40) == "cuda:0"
    monkeypatch.setattr(machine, "memory_info", failing)
    with pytest.warns(UserWarning, match="using the CPU, since .*cuda:0") as caught:
        assert device_taken(40) == "cpu"
        choose = devices.backend_chooser("auto")
        assert choose(5000).name == choose(6000).name == "cpu"
    assert len(caught) == 2
    with pytest.raises(tg.DeviceError):
        tg.solve(stiff(40), 0.002, method="rk4", device="cuda")


@pytest.mark.parametrize(
    ("speed_ups", "states"),
    [
        ({4096: 0.5, 8192: 1.2, 16384: 2}, 8192),
        ({4096: 0.5, 8192: 1.1, 16384: 0.9, 32768: 1.5, 65536: 2}, 32768),
        ({1024: 2, 2048: 3}, 5000),
        ({10**6: 0.8}, 2 * 10**6),
        ({4096: 0.5}, None),
        ({}, None),
    ],
)
def test_the_size_from_which_a_gpu_wins(speed_ups, states):
    assert trials.winning_size(speed_ups) == states


def test_the_search_stops_once_the_gpu_has_won_twice(monkeypatch):
    def seconds(trial, method, device, clock):
        return trial.chain.size if device == "cpu" else 1000 * (1 + (method == "krylov"))

    monkeypatch.setattr(trials.Trial, "seconds", seconds)
    found = trials.speed_ups("cuda:0", 256, trials.Clock(0))
    assert found == pytest.approx({side**2: side**2 / 1000 for side in (16, 23, 32, 45)})


def with_different_files(world, folder):
    """On its own, the second rank would choose another method, and take a GPU for fewer states."""
    machine = Machine()
    sys.modules["cupy"] = machine.module
    selftest.require_agreement = lambda gpu: None
    path = Path(folder, f"{world.rank}.json")
    os.environ["TRANSIENT_GPU_COSTS"] = str(path)
    prices = {"step_latency": 1e6} if world.rank else {"step_latency": 10, "planar_hierarchy": 1e10}
    save(path, wins_from=5000 if world.rank else 10**5, **prices)
    records, logger = [], logging.getLogger("transient_gpu")
    logger.setLevel(logging.INFO)
    logger.addHandler(handler := logging.Handler())
    handler.emit = lambda record: records.append(record.getMessage())

    warnings.simplefilter("error")
    options = {"comm": world, "split": "states", "tol": 1e-4}
    solution = tg.solve(stiff(14), 0.05, device="cuda", **options)
    assert solution.stats.method == "uniformization"
    estimates = [record for record in records if "estimated seconds" in record]
    assert estimates and world.bcast(estimates) == estimates
    spread = stiff(110)
    start = [[1 / spread.size] * 110] * 110
    assert tg.solve(spread, 0.001, start, **options).stats.device == "cpu"


def test_ranks_agree_though_their_files_differ(mpiexec, machine, tmp_path):
    tg.solve(stiff(4), 0.01, device="cuda")  # So that the ranks find the emulator built.
    passes(mpiexec, 2, with_different_files, tmp_path)
