"""Brings whatever users pass as a chain into a form that the methods take."""

from typing import Any

from ..errors import ModelError
from .base import Chain
from .networks import free_network
from .queues import Queue


def as_chain(chain: Any) -> Chain:
    """Return `chain`, with a single queue made into a network of one."""
    if isinstance(chain, Queue):
        return free_network([chain])
    if not isinstance(chain, Chain):
        raise ModelError(f"chain is {chain!r:.80}; give a queue, a network or a generator matrix")
    return chain
