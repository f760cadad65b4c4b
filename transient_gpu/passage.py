"""First passage: the probability of having reached a set of states."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .chains.absorbing import stopped
from .chains.base import compact
from .chains.conversion import as_chain
from .errors import ModelError
from .results import Stats
from .solve import solve


@dataclass(frozen=True, eq=False)
class Passage:
    """What `first_passage` returns.

    Attributes
    ----------
    times : ndarray
        The times asked for.
    probability : ndarray
        The probability of having reached the target by each time.
    error : ndarray
        How far each probability may be from the true one.
    error_is_bound : bool
        Whether `error` is a proven bound or an estimate.
    stats : Stats
        What the solve did.
    """

    times: np.ndarray
    probability: np.ndarray
    error: np.ndarray
    error_is_bound: bool
    stats: Stats


def first_passage(
    chain: Any,
    times: ArrayLike,
    target: Any,
    initial: Any = None,
    *,
    avoid: Any = None,
    **options: Any,
) -> Passage:
    """Compute the probability of reaching `target` by each time, without entering `avoid` first.

    Parameters
    ----------
    chain, times, initial
        As for `solve`.
    target, avoid : array_like of bool, or str
        A mask over the states, which may broadcast to the chain's shape, or the name of a label.
        A state in both counts as `target`.
    **options
        `tol`, `method`, `device` and the other options of `solve`, apart from rewards.

    Returns
    -------
    Passage
    """
    if options.get("rewards") or options.get("accumulate"):
        raise ModelError("first_passage takes no rewards; pass them to solve instead")
    chain = as_chain(chain)
    target = chain.mask("target", target)
    stops = compact(target)
    if avoid is not None:
        stops = stops | compact(chain.mask("avoid", avoid))
    options |= {"rewards": {"target": target}, "keep_probabilities": False}
    initial = chain.start(initial)
    solution = solve(stopped(chain, stops), times, initial, **options)
    probability = np.clip(solution.expected["target"], 0, 1)
    return Passage(
        solution.times, probability, solution.error, solution.error_is_bound, solution.stats
    )
