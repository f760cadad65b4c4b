"""Transient distributions of large continuous-time Markov chains."""

from .chains import Event, KroneckerChain, Queue, Schedule, SparseChain, free_network, jackson_network, overflow_network
from .errors import ConvergenceError, DeviceError, ModelError
from .linalg.amg import PyAMG
from .linalg.direct import Direct
from .linalg.gmres import GMRES
from .linalg.stationary import GaussSeidel, Jacobi, Multigrid
from .methods.gbdf import GBDF
from .methods.explicit import RK4, Euler
from .methods.krylov import Krylov
from .passage import Passage, first_passage
from .chains.closed import closed_network
from .formats.loading import load
from .solution import Solution, load_solution
from .solve import solve
from .version import __version__

__all__ = [
    "GBDF",
    "closed_network",
    "load",
    "load_solution",
    "RK4",
    "Euler",
    "Krylov",
    "Passage",
    "first_passage",
    "Schedule",
    "SparseChain",
    "GMRES",
    "Direct",
    "PyAMG",
    "GaussSeidel",
    "Jacobi",
    "ConvergenceError",
    "DeviceError",
    "Event",
    "KroneckerChain",
    "ModelError",
    "Multigrid",
    "Queue",
    "Solution",
    "__version__",
    "free_network",
    "jackson_network",
    "overflow_network",
    "solve",
]
