"""Runs a function of a test file on MPI ranks. Its first argument is then the communicator."""

import json
import runpy
import sys
import time
import traceback
import warnings

from helpers.processes import ROOT, environment


def launch(mpiexec, ranks, function, *arguments, **variables):
    """Return the finished job. The `arguments` reach the function as JSON gives them."""
    call = function.__code__.co_filename, function.__name__, json.dumps(arguments, default=str)
    variables = environment(PYTHONPATH=f"{ROOT}:{ROOT / 'tests'}", **variables)
    return mpiexec(ranks, [sys.executable, "-m", __name__, *call], env=variables)


def passes(mpiexec, ranks, function, *arguments, **variables):
    """Check that `function` returns on each of so many `ranks`."""
    done = launch(mpiexec, ranks, function, *arguments, **variables)
    assert (done.returncode, done.stdout.count("passed")) == (0, ranks), done.stderr[-6000:]


def by_first(world, work):
    """Return the result of the first rank's `work`, without the others spinning meanwhile."""
    result, waiting = None if world.rank else work(), world.Ibarrier()
    while not waiting.Test():
        time.sleep(0.005)
    return world.bcast(result)


if __name__ == "__main__":
    from mpi4py import MPI

    path, name, arguments = sys.argv[1:]
    warnings.simplefilter("error", RuntimeWarning)
    try:
        runpy.run_path(path)[name](MPI.COMM_WORLD, *json.loads(arguments))
    except BaseException:
        traceback.print_exc()
        sys.stderr.flush()
        time.sleep(0.5)  # The launcher drops what it has not passed on yet.
        MPI.COMM_WORLD.Abort(1)
    sys.stdout.write("passed\n")
