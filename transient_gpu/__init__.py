"""Transient distributions of large continuous-time Markov chains."""

from importlib import import_module
from types import ModuleType

from .chains import (
    Event,
    KroneckerChain,
    Queue,
    Schedule,
    SparseChain,
    free_network,
    jackson_network,
    overflow_network,
)
from .chains.closed import closed_network
from .errors import ConvergenceError, DeviceError, ModelError
from .formats.loading import load
from .linalg.amg import PyAMG
from .linalg.direct import Direct
from .linalg.gmres import GMRES
from .linalg.stationary import GaussSeidel, Jacobi, Multigrid
from .methods.explicit import RK4, Euler
from .methods.gbdf import GBDF
from .methods.krylov import Krylov
from .passage import Passage, first_passage
from .solution import Solution, load_solution
from .solve import solve
from .version import __version__

__all__ = [
    "GBDF",
    "GMRES",
    "RK4",
    "ConvergenceError",
    "DeviceError",
    "Direct",
    "Euler",
    "Event",
    "GaussSeidel",
    "Jacobi",
    "KroneckerChain",
    "Krylov",
    "ModelError",
    "Multigrid",
    "Passage",
    "PyAMG",
    "Queue",
    "Schedule",
    "Solution",
    "SparseChain",
    "__version__",
    "closed",
    "closed_network",
    "first_passage",
    "free_network",
    "jackson_network",
    "lindley",
    "load",
    "load_solution",
    "overflow_network",
    "solve",
]


def __getattr__(name: str) -> ModuleType:
    """Import the companions when they are first used."""
    if name not in ("closed", "lindley"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module(f".{name}", __name__)
