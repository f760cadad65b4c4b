"""Picks the operator for a chain."""

from ..backends import Backend
from ..chains import Chain
from ..support.ranks import Ranks
from .kronecker_operator import KroneckerOperator
from .operator import Operator
from .row_operator import RowOperator
from .slab_operator import SlabOperator
from .space import Space
from .sparse_operator import SparseOperator

# Rough peaks of host memory while loading, temporary arrays included: for each entry of a Kronecker
# chain's factors, and for each transition of an explicit chain.
_BYTES_PER_FACTOR_ENTRY = 250
_BYTES_PER_TRANSITION = 40


def load_operator(chain: Chain, backend: Backend, space: Space = Space.DISTRIBUTIONS) -> Operator:
    """Load the generator of `chain` on `backend`, to act on the vectors of a `space`."""
    return (KroneckerOperator if chain.is_lazy else SparseOperator)(chain, backend, space)


def load_split(chain: Chain, backend: Backend, ranks: Ranks, for_cycles: bool) -> Operator:
    """Load this rank's part of the generator. On a lattice its halos may be `for_cycles`."""
    if chain.is_lazy:
        return SlabOperator(chain, backend, ranks, for_cycles)
    return RowOperator(chain, backend, ranks)


def setup_bytes(chain: Chain) -> float:
    """Estimate the host memory that loading `chain` takes."""
    if not chain.is_lazy:
        return _BYTES_PER_TRANSITION * chain.nnz
    entries = sum(factor.nnz for event in chain.events for factor in event.factors.values())
    return _BYTES_PER_FACTOR_ENTRY * entries
