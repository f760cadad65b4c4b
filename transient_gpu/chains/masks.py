"""Tells what a text stands for on a chain: a label, a state, a queue's end or an expression."""

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..errors import ModelError
from ..support import checks
from ..support.resources import require_memory
from .arrays import ByPeriod, Deferred, compact
from .names import warn_of_state_numbers

# A mask such as "QUEUE:full" takes a boolean and, while it is made, up to two 64-bit integers.
_BYTES_PER_MASK_ENTRY = 17
# Text without these is taken for a name, mistyped if need be, and not for an expression.
_OPERATORS = re.compile(r"""[-+*/%<>=()&|^~"']|^[\d.\s]|\s$|\b(and|or|not|if|True|False)\b""")
_BRACKETED = re.compile(r"\([^()]*\)")


def named_mask(chain: Any, name: str, text: str, known: Iterable[str], is_mask: bool) -> Any:
    """Find the mask that `text` names, or work it out, or else suggest a `known` name."""
    bare, negated = text, False
    ends = [f"{axis}:{end}" for axis in chain.names for end in ("full", "empty")]
    states = chain.state_names
    while bare.startswith("!") and bare not in (*chain.labels, *ends, *states):
        bare, negated = bare[1:], not negated
    values = [*chain.names, *chain.valuations, *chain.parameters, "t", "pi"]
    if bare in chain.labels:
        mask = chain.labels[bare]
    elif bare in states:
        mask = np.arange(chain.size) == chain.state_named(name, bare)
    elif bare in ends:
        mask = _end(chain, *divmod(ends.index(bare), 2))
    elif bare in values or (_OPERATORS.search(bare) and ":" not in bare):
        if bare != text and bare not in values and not _BRACKETED.fullmatch(bare):
            raise ModelError(f"{name} is {text!r:.80}; in an expression, write not for !")
        source = repr(bare) if bare in values[:-2] else bare
        mask = chain._formula(name, source, is_mask or bare != text)
    else:
        options = [*(known if bare == text else chain.labels), *states]
        options += ends if chain.description.get("kind") not in ("explicit", "modules") else []
        options += [] if is_mask else [value for value in values[:-2] if value != "state"]
        raise ModelError(
            f"{name} is {text!r:.80}; {checks.suggestion(bare, dict.fromkeys(options))}"
        )
    if negated and not isinstance(mask, ByPeriod | Deferred):
        mask = compact(chain.mask(name, mask))
    return ~mask if negated else mask


def _end(chain: Any, axis: int, empty: int) -> np.ndarray:
    """Return the mask of the states in which an `axis` is `empty`, or else full."""
    name, size, lowest = chain.names[axis], chain.extents[axis], chain.lowest[axis]
    text = repr(f"{name}:{'empty' if empty else 'full'}")
    value = chain.bounds.get(name, (lowest, lowest + size - 1))[not empty]
    if math.isinf(value):
        raise ModelError(f"{text} never holds, as {name!r} is unbounded; give an expression")
    warn_of_state_numbers(chain.description, text)
    needed = _BYTES_PER_MASK_ENTRY * min(size, chain.size)
    require_memory(needed, f"the mask {text}", "use a smaller capacity")
    return chain.coordinates(axis) == value - lowest
