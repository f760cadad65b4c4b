"""Solves on several MPI ranks."""

import sys

import pytest
from helpers.accuracy import distance
from helpers.chain_files import written
from helpers.command_line import LARGER
from helpers.processes import command

import transient_gpu as tg


@pytest.fixture
def model(tmp_path):
    return written(tmp_path, {"m.toml": LARGER})


@pytest.mark.parametrize(("ranks", "method"), [(2, "gbdf"), (3, "gbdf"), (2, "auto")])
def test_ranks_match_one_process(mpiexec, model, ranks, method):
    output, times = model.with_name("r.nc"), [20, 22, 25, 1e5]
    arguments = "--times", ",".join(map(str, times)), "--method", method, "--output", output
    arguments += "--split", "shifts"
    done = mpiexec(ranks, command("solve", model, *arguments, "--checkpoint", model.with_name("c")))
    assert (done.returncode, done.stdout.count("mean front")) == (0, 1), done.stderr
    found = tg.load_solution(output)
    assert "gbdf" in found.stats.method
    assert distance(found, tg.solve(tg.load(model), times, tol=1e-10)) <= 1e-8


ON_RANKS = """
import sys, numpy as np, transient_gpu as tg
from mpi4py import MPI
from transient_gpu.linalg.multigrid.v_cycle import LatticeCycle
from transient_gpu.support.ranks import Ranks
world, chain = MPI.COMM_WORLD, tg.load(sys.argv[1])
threads = tg.support.resources.thread_count()
assert Ranks(world).share_of_node("cpu") == (max(threads // 3, 1), world.rank)
for method in [tg.GBDF(3, 4), tg.GBDF(3, 10, tg.Direct()), tg.GBDF(2, 8)]:  # First, a spare rank.
    shared = tg.solve(chain, [1, 2], method=method, comm=world, split="shifts")
    alone = tg.solve(chain, [1, 2], method=method)
    assert abs(shared.probabilities - alone.probabilities).sum() < 1e-10
try:
    tg.solve(chain, 1 + world.rank, comm=world)
except tg.ModelError as error:
    sys.stdout.write(f"{error}\\n")
if world.rank == 1:
    LatticeCycle.__call__ = lambda self: 1 / 0
try:
    tg.solve(chain, 50, method="gbdf", comm=world, split="shifts")
except Exception as error:
    sys.stdout.write(f"{error!r}\\n")
"""


def test_from_python_every_rank_gets_the_answer_or_the_failure(mpiexec, model):
    done = mpiexec(3, [sys.executable, "-c", ON_RANKS, str(model)])
    assert (done.stdout.count("ZeroDivisionError"), done.stdout.count("rank 1")) == (3, 2), (
        done.stderr
    )
    assert done.stdout.count("different problems") == 3


def test_a_failure_on_one_rank_ends_the_job(mpiexec, model):
    good, bad = command("solve", model), command("solve", model.with_name("absent.toml"))
    done = mpiexec(1, [*good, ":", "-n", "1", *bad])
    assert done.returncode == 2 and "rank 1" in done.stderr and "absent.toml" in done.stderr
