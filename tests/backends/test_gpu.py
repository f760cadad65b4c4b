"""One GPU among others, in a process among others: its selection, its memory and its failures."""

import os
import sys

import numpy as np
import pandas as pd
import pytest
from helpers.networks import stiff
from helpers.processes import environment, run

import transient_gpu as tg
from transient_gpu.backends.cuda import gpu
from transient_gpu.driver import devices
from transient_gpu.support import resources, workers
from transient_gpu.support.ranks import LOCAL_SIZE, Ranks


def solve(device):
    return tg.solve(stiff(5), 0.1, method="uniformization", device=device)


def test_only_the_gpu_asked_for_is_opened(machine):
    machine.taken = {0}
    assert solve("cuda:1").stats.device == "cuda:1"
    assert machine.opened == {1}


def test_a_device_that_the_user_works_on_stays_current(machine):
    machine.module.zeros((1,), float)
    solve("cuda:1")
    assert (machine.current, machine.opened) == (0, {0, 1})


def test_free_memory_leaves_out_split_blocks(machine):
    cuda, pool = devices.open_gpu(0), machine.pool
    machine.memory = machine.used[0] + 1000
    pool._whole, pool._split = 300, 400
    assert cuda.free_memory() == 600
    pool._whole = pool._split = 10  # Too little to be worth giving back.
    assert (cuda.free_memory(), pool._whole) == (980, 10)


def test_free_memory_keeps_within_the_pools_limit(machine):
    cuda = devices.open_gpu(0)
    machine.pool._limit = machine.used[0] + 5_000_000
    assert cuda.free_memory() == 5_000_000
    with pytest.raises(MemoryError, match="cuda:0 needs about"):
        tg.solve(stiff(500), 2, method="gbdf", device="cuda")


@pytest.mark.parametrize(
    ("asked", "on_first"),
    [
        (["auto", "auto"], 1),
        (["cuda"] * 3, 2),
        (["cuda:0", "cuda:0"], 2),
        (["cuda:1", "cuda:0"], 1),
        (["cuda:0", "cpu", "cpu"], 1),
    ],
)
def test_memory_is_divided_among_the_ranks_on_one_gpu(machine, monkeypatch, asked, on_first):
    assert share_of_rank_0(machine, monkeypatch, asked, [None] * len(asked)) == 1 / on_first


def test_ranks_that_each_see_their_own_gpu_share_nothing(machine, monkeypatch):
    machine.devices = 1
    assert share_of_rank_0(machine, monkeypatch, ["cuda"] * 4, "0123") == 1
    assert share_of_rank_0(machine, monkeypatch, ["cuda"] * 4, "0011") == 1 / 2


def share_of_rank_0(machine, monkeypatch, asked, visible):
    def gather(step, own):
        return [(*own[:2], (seen,), name) for seen, name in zip(visible, asked, strict=True)]

    cuda, ranks = devices.open_gpu(0), Ranks()
    machine.memory = machine.used[0] + 6000
    monkeypatch.setattr(resources, "allowed_gpus", lambda: (visible[0],))
    with Ranks():
        ranks.size, ranks.gather, ranks.meet = len(asked), gather, lambda step, values: values
        ranks.share_of_node(asked[0])
        return cuda.free_memory() / 6000


def workers_on_node(number):
    return os.environ[LOCAL_SIZE]


def test_sweep_workers_divide_a_gpu(machine, monkeypatch):
    assert dict(workers.in_processes(workers_on_node, [0, 1], 5, int)) == {0: "2", 1: "2"}
    machine.memory = 100 << 20
    monkeypatch.setenv(LOCAL_SIZE, "4")
    for device, share in ("cuda", 50), ("cuda:0", 25):
        with pytest.raises(MemoryError, match=f"only ({share}|{share - 1}\\.9+\\d?) MiB"):
            tg.solve(stiff(1000), 1000, method="gbdf", device=device)


def test_a_forked_child_is_told_why_cuda_fails(machine, monkeypatch):
    solve("cuda")
    monkeypatch.setattr(gpu, "_starters", [os.getpid() + 1])
    monkeypatch.setattr(machine, "taken", {0})
    with pytest.raises(tg.DeviceError, match=r"forked.*'spawn'"):
        solve("cuda")


def test_a_cache_folder_that_cannot_be_made_is_named(tmp_path):
    pytest.importorskip("cupy")
    (tmp_path / "file").touch()
    code = "import transient_gpu as tg; tg.solve(tg.Queue(1, 2, capacity=3), 1, device='cuda')"
    done = run(
        [sys.executable, "-c", code], env=environment(CUPY_CACHE_DIR=f"{tmp_path}/file/cache")
    )
    message = done.stderr.splitlines()[-1]
    assert "CUPY_CACHE_DIR" in message and str(tmp_path) in message and "extra" not in message


def test_new_rates_are_uploaded_into_a_loaded_product(machine):
    table = {"start": np.arange(40.0), "q.arrival_rate": np.linspace(1, 3, 40)}
    day = tg.Schedule.from_table(tg.Queue(1, 2, capacity=200, name="q"), pd.DataFrame(table))
    found, expected = (
        tg.solve(day, 40, method="uniformization", device=d) for d in ("cuda", "cpu")
    )
    assert abs(found.probabilities - expected.probabilities).sum() < 1e-12
