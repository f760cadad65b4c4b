"""Checkpoints and results that are written in pieces, and resumed on other numbers of ranks."""

import os
import shutil
import signal
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from helpers.accuracy import distance
from helpers.chain_files import written
from helpers.command_line import LARGER
from helpers.on_ranks import by_first, passes
from helpers.processes import command
from helpers.reference import Network, exact

import transient_gpu as tg
from transient_gpu.backends.cpu import CpuBackend
from transient_gpu.driver import pieces
from transient_gpu.methods.problem import Counters
from transient_gpu.output import spool

PAIR = Network([tg.Queue(r, 10, capacity=c, servers=5) for r, c in [(51, 30), (45, 21)]])
TIMES = [0.5, 9]


def solved(comm, folder, method, stop_after=np.inf, split="states"):
    """Return a solution and its work, unless the last rank signals itself after so much."""
    work, count, recurrence = [], Counters.solved, CpuBackend.recurrence

    def step(result):
        work.append(1)
        if len(work) == stop_after and comm.rank == comm.size - 1:
            os.kill(os.getpid(), signal.SIGTERM)
        return result

    options = {"method": method, "rewards": "queue1", "accumulate": True, "checkpoint": folder}
    with (
        patch.object(Counters, "solved", lambda *a: step(count(*a))),
        patch.object(CpuBackend, "recurrence", lambda *a: step(recurrence(*a))),
    ):
        return tg.solve(PAIR.chain(), TIMES, comm=comm, split=split, **options), len(work)


def resumed(world, root):
    truth = by_first(world, lambda: exact(PAIR.generator(), TIMES))
    pair, one = world.Split(world.rank // 2), world.Split(world.rank)
    for method in ("uniformization", "krylov", "gbdf"):
        folders = [Path(root, f"{method}-{name}") for name in ("whole", "4", "2", "1", "back")]
        whole, work = solved(world, folders[0], method)
        with pytest.raises(SystemExit, match="143"):
            solved(
                world, folders[1], method, work * 3 // 4, "2x2" if method == "gbdf" else "states"
            )
        by_first(world, lambda: [shutil.copytree(folders[1], f) for f in folders[2:4]])  # noqa: B023
        assert len(list(folders[1].glob("distribution-*"))) == (2 if method == "gbdf" else 4)
        # What one process has saved is resumed in pieces too.
        if world.rank == 0:
            with pytest.raises(SystemExit, match="143"):
                solved(one, folders[4], method, 3)
        by_first(world, list)
        runs = [(world, folders[1]), (world, folders[4])]
        runs += [(pair, folders[2])] * (world.rank < 2) + [(one, folders[3])] * (world.rank == 3)
        for comm, folder in runs:
            solution, left = solved(comm, folder, method)
            assert abs(solution.probabilities.reshape(2, -1) - truth).sum(axis=1).max() <= 1e-8
            assert solution.accumulated["queue1"] == pytest.approx(whole.accumulated["queue1"])
            assert left < 0.6 * work or folder is folders[4]
        by_first(world, list)
    all_or_nothing(world, Path(root, "atomic"), truth)


def all_or_nothing(world, folder, truth):
    with pytest.raises(SystemExit, match="143"):
        solved(world, folder, "krylov", 5)
    before = (folder / "solve.npz").read_bytes()
    no_room = patch.object(pieces.np, "save", side_effect=OSError("no room"))
    with no_room if world.rank == 2 else patch.dict({}), pytest.raises(OSError, match="no room"):
        solved(world, folder, "krylov", 5)
    assert (folder / "solve.npz").read_bytes() == before

    def damaged_copy():
        copy = shutil.copytree(folder, folder.with_name("damaged"))
        for file in copy.glob("vectors-*-1.bin"):
            file.write_bytes(np.ones(999).tobytes() + file.read_bytes()[8 * 999 :])
        return copy

    with pytest.raises(tg.ModelError, match="damaged"):
        solved(world, by_first(world, damaged_copy), "krylov")
    solution, _ = solved(world, folder, "krylov")
    assert abs(solution.probabilities.reshape(2, -1) - truth).sum(axis=1).max() <= 1e-8
    assert len(list(folder.glob("*-*"))) == 4  # Only the pieces of the last distribution are left.


def test_a_checkpoint_is_atomic_and_resumes_on_any_number_of_ranks(mpiexec, tmp_path):
    passes(mpiexec, 4, resumed, tmp_path)


def test_the_command_line_writes_whole_distributions_in_pieces(mpiexec, cli, tmp_path):
    model = written(tmp_path, {"m.toml": LARGER.replace("= 60", "= 900").replace("= 40", "= 600")})
    flags, folder = ("--times", "0,9,2,9", "--quiet"), tmp_path / "saved"
    truth = tg.solve(tg.load(model), [0, 9, 2, 9], tol=1e-10)
    for name, more in {"a.nc": (), "b.nc": ("--checkpoint", folder)}.items():
        words = "solve", model, *flags, "--split", "states", "--output", tmp_path / name, *more
        done = mpiexec(2, command(*words))
        assert done.returncode == 0, done.stderr
        assert distance(tg.load_solution(tmp_path / name), truth) <= 1e-8
    assert not list(tmp_path.glob(".*")) and len(list(folder.glob("probabilities-*"))) == 4
    # One process takes up the distributions that the ranks have left in the checkpoint.
    assert cli("solve", model, *flags, "--output", tmp_path / "c.nc", *more)[0] == 0
    assert distance(tg.load_solution(tmp_path / "c.nc"), truth) <= 1e-8


@pytest.mark.parametrize("block", [1, 7, 40, 10**6])
def test_a_spool_in_blocks_of_any_size(tmp_path, monkeypatch, block):
    monkeypatch.setattr(spool, "_BLOCK", block)
    chain, kept = (
        tg.overflow_network([tg.Queue(3, 2, capacity=k) for k in (2, 4, 3)]),
        spool.Spool(tmp_path),
    )
    kept.save(tg.solve(chain, [1, 0], (1, 2, 0), keep_probabilities=kept), tmp_path / "r.nc")
    whole = tg.solve(chain, [1, 0], (1, 2, 0))
    assert (tg.load_solution(tmp_path / "r.nc").probabilities == whole.probabilities).all()
