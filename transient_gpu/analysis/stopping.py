"""Stops a chain in the target of a first passage, and in the states to avoid."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..chains import Chain
from ..chains.absorbing import stopped, without_bystanders
from ..chains.arrays import ByPeriod, compact
from ..chains.conversion import as_chain
from ..chains.fitting import fitted, require_open_ended
from ..chains.starts import Seeds
from ..chains.templates import Fit
from ..errors import ModelError

# A chain stays lazy if the states in which it goes on are at most so many products of sets. Each
# takes a copy of every event.
_MOST_PRODUCTS = 4
# Beyond this many states one vector takes 16 GiB, so axes that cannot affect the answer are frozen.
_TOO_MANY_TO_STORE = 2**31


@dataclass(frozen=True, eq=False)
class Stop:
    """Stops chains in `target` and `avoid`, and gives them the former as their only reward.

    Axes that cannot affect the answer are frozen on a chain of more than `most_states`.
    """

    target: Any
    avoid: Any = None
    most_states: float = 0

    @staticmethod
    def for_solve(target: Any, avoid: Any, has_checkpoint: bool) -> "Stop":
        """Return the stop for an ordinary solve, whose checkpoint is tied to all the events."""
        return Stop(target, avoid, math.inf if has_checkpoint else _TOO_MANY_TO_STORE)

    def posed(self, chain: Any, initial: Any) -> tuple[Chain, Any]:
        """Return `chain` with the states that `initial` needs, and a start for it once stopped."""
        chain, initial = fitted(as_chain(chain), initial)
        for name, mask in {"target": self.target, "avoid": self.avoid}.items():
            require_open_ended(chain, name, "" if mask is None else mask)
        # The stopped chain takes a state by its values too, but has no labels to order a start by.
        if not isinstance(chain.initial if initial is None else initial, tuple | Mapping | Seeds):
            initial = chain.start(initial)
        return chain, initial

    def __call__(self, chain: Chain) -> Chain:
        reached = _fixed_mask(chain, "target", self.target)
        stops = compact(reached)
        if self.avoid is not None:
            stops = stops | compact(_fixed_mask(chain, "avoid", self.avoid))
        # Checkpoints of version 1 are tied to the form that arrays and names led to.
        texts = [mask.lstrip("!") for mask in (self.target, self.avoid) if isinstance(mask, str)]
        is_formula = any(text not in chain.labels and ":" not in text for text in texts)
        is_free = is_formula or chain.spans or not self.most_states
        simpler = chain
        if chain.size > self.most_states:
            simpler = without_bystanders(chain, {a for a, n in enumerate(stops.shape) if n > 1})
        result = stopped(simpler, stops, _MOST_PRODUCTS if is_free else 1)
        result.rewards = {"target": reached}
        result.refit = chain.refit and partial(self._refitted, chain.refit)
        return result

    def _refitted(self, refit: Any, fit: Fit) -> Chain:
        return self(refit(fit))


def _fixed_mask(chain: Chain, name: str, mask: Any) -> np.ndarray:
    found = chain.mask(name, mask)
    if isinstance(found, ByPeriod):
        raise ModelError(
            f"{name} differs from one period to another, which first passage cannot follow; give "
            "one mask for all periods, such as schedule.labels[NAME][0]"
        )
    return found
