"""Finds out whether an MPI launcher has started this process, and what its MPI can do."""

import ctypes
import os
import warnings
from functools import cache
from typing import Any

from ..errors import ModelError

_LAUNCHER_SIZES = "OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"
_CUDA_AWARE = "TRANSIENT_GPU_CUDA_AWARE"


def launch_signs() -> list[str]:
    """Return the variables which say that a launcher has started several copies of this process."""
    sizes = {name: os.environ.get(name, "") for name in _LAUNCHER_SIZES}
    signs = [f"{name}={n}" for name, n in sizes.items() if n.isdecimal() and int(n) > 1]
    rank = os.environ.get("PMIX_RANK")  # PMIx gives no size, so its rank 0 may well be alone.
    return signs + ([f"PMIX_RANK={rank}"] if rank not in (None, "0") else [])


def launched_world(required: bool = False) -> Any:
    """Return the world communicator if a launcher started several copies of this process.

    A launcher's variables are also seen in a shell under ``srun`` and in a task farm, where the
    copies are not meant to work together. So if MPI cannot join them, and is not `required`, this
    process works alone. Should the copies have the same task, they repeat it, but each is right.
    """
    signs, rank = launch_signs(), os.environ.get("PMIX_RANK")
    if not (signs or required or rank):
        return None
    world, fault, remedy = _world()
    if world is not None and (world.Get_size() > 1 or not signs):
        return world
    if signs:
        fault = f"{signs[0]} says that several copies were launched, but {fault}"
    if required:
        raise ModelError(f"{fault}; {remedy}")
    if signs:
        warnings.warn(
            f"{fault}, so each works alone; to share the work, {remedy}, or else pass --no-mpi",
            stacklevel=2,
        )
    return None


def _world() -> tuple[Any, str, str]:
    """Return MPI's world if it can be had, and the fault and the remedy should it fall short."""
    relaunch = "use the launcher of the MPI that mpi4py loads"
    # Every PMIx server sets both. Given a rank and no server, MPI would abort the process.
    if "PMIX_RANK" in os.environ and "PMIX_NAMESPACE" not in os.environ:
        return None, "PMIX_RANK is set without PMIX_NAMESPACE", relaunch
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        install = "install the extra 'mpi' and load your site's MPI"
        return None, f"mpi4py does not load ({error})", install
    return MPI.COMM_WORLD, "MPI sees only one", relaunch


@cache
def is_cuda_aware() -> bool:
    """Whether MPI takes buffers on a GPU, as the environment or else the library itself says."""
    if (told := os.environ.get(_CUDA_AWARE, "")) not in ("", "0", "1"):
        raise ModelError(f"{_CUDA_AWARE} is {told!r:.40}; set it to 1 or 0, or unset it")
    if told:
        return told == "1"
    from mpi4py import MPI

    # Open MPI and MPICH both have this extension, which mpi4py does not wrap.
    query = getattr(ctypes.CDLL(MPI.__file__), "MPIX_Query_cuda_support", None)
    return query is not None and query() == 1
