"""The digits of a table that are known, given its column of errors. Files keep all the others."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..chains import Chain
from ..chains.arrays import ByPeriod, compact
from .results import Results

#: For some columns, the factor by which the error of a row may show in them, or one for each row.
Scales = Mapping[str, Any]

# These columns, and those that begin with the others, are probabilities.
_CHANCES = "probability", "service_level", "delayed", "abandoned", "blocked"
_CHANCES_OF = "full ", "state "


def known(columns: Mapping[str, Sequence[Any]], scales: Scales) -> dict[str, Sequence[Any]]:
    """Round each value to the first decimal place that its error cannot reach.

    A probability has the scale 1, unless `scales` says otherwise. Other columns stay as they are.
    """
    rounded = dict(columns)
    for name in columns if "error" in columns else ():
        scale = scales.get(name, name in _CHANCES or name.startswith(_CHANCES_OF))
        with np.errstate(all="ignore"):
            errors = np.multiply(columns["error"], scale).tolist()
        rounded[name] = list(map(_rounded, columns[name], errors))
    return rounded


def _rounded(value: Any, error: float) -> Any:
    if not (isinstance(value, float) and math.isfinite(value) and 0 < error < math.inf):
        return value
    return round(float(value), -math.ceil(math.log10(error))) + 0.0  # The sum turns -0 into 0.


def written(name: str, value: Any) -> str:
    """Return a `value` of the column with this `name` as text."""
    if isinstance(value, bool | str):
        return value if isinstance(value, str) else str(value).lower()
    return "-" if math.isnan(value) else f"{value:.1e}" if name == "error" else f"{value:.9g}"


def scales_of(results: Results) -> Scales:
    """Return the scales of the means and, as far as their means tell them, of the rewards.

    An error in the L1 norm moves a mean by at most its product with the largest size of a value,
    and a variable's values may be counted from their middle.
    """
    scales: dict[str, Any] = {}
    for name, marginal in zip(results.names, results.marginals, strict=True):
        scales[f"mean {name}"] = marginal.values.shape[1] / 2
    for name, values in results.valuations.items():
        scales.setdefault(f"mean {name}", np.ptp(compact(values).astype(float)) / 2)
    for name, means in results.expected.items():
        scales |= _of_reward(name, peak(means), results.times)
    return scales


def peak(values: np.ndarray) -> float:
    """Return the largest size among the finite `values`, or 0 if there is none."""
    return float(abs(values).max(initial=0, where=np.isfinite(values)))


def scales_of_rewards(
    times: np.ndarray, chain: Chain, rewards: Mapping[str, Any], labels: Sequence[str]
) -> Scales:
    """Return the true scales of the `rewards` of a `chain`, of which some are `labels`."""
    scales: dict[str, Any] = {}
    for name, reward in rewards.items():
        largest = 1.0 if name in labels else _largest(chain.reward(name, reward))
        scales |= _of_reward(name, largest, times)
    return scales


def _of_reward(name: str, largest: float, times: np.ndarray) -> Scales:
    return {f"expected {name}": largest, f"accumulated {name}": largest * times} if largest else {}


def _largest(reward: Any) -> float:
    """Return the largest size of a `reward`, or 0 if that is not at hand, as for one in t."""
    parts = reward if isinstance(reward, ByPeriod) else [reward]
    if not all(isinstance(part, np.ndarray) for part in parts):
        return 0.0
    return max(float(abs(np.asarray(compact(part), float)).max()) for part in parts)
