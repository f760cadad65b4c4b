"""What a gradient returns."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar

import numpy as np

from ...output.answer import Answer
from ...output.results import Stats


@dataclass(frozen=True, eq=False, repr=False)
class Gradient(Answer):
    """What `gradient` returns. Each array has an entry for each time.

    Attributes
    ----------
    times : ndarray
        The times asked for.
    value : ndarray
        The mean of the reward, or its integral.
    derivatives : dict of str to ndarray
        The derivative of `value` by each parameter.
    error : ndarray
        An estimate of the largest error of the value and the derivatives, in the units of `tol`.
    derivative_errors : dict of str to ndarray
        A cautious estimate of each derivative's error, in that derivative's own units.
    stats : Stats
        What the solves did.

    Examples
    --------
    >>> import transient_gpu as tg
    >>> found = tg.gradient(tg.Queue(1, 3, capacity=1), [1, 2], "queue0", "arrival_rate")
    >>> list(found.to_pandas())
    ['value', 'd/d arrival_rate', 'error']
    """

    times: np.ndarray
    value: np.ndarray
    derivatives: dict[str, np.ndarray]
    error: np.ndarray
    derivative_errors: dict[str, np.ndarray]
    stats: Stats
    record: Mapping[str, Any] = field(default_factory=dict)
    kind: ClassVar[str] = "gradient"

    def columns(self) -> dict[str, list[Any]]:
        slopes = {f"d/d {name}": values for name, values in self.derivatives.items()}
        arrays = {"time": self.times, "value": self.value, **slopes, "error": self.error}
        return {name: array.tolist() for name, array in arrays.items()}

    def details(self) -> dict[str, Any]:
        errors = {name: values.tolist() for name, values in self.derivative_errors.items()}
        return {**self.record, "derivative_errors": errors, "stats": asdict(self.stats)}

    def __repr__(self) -> str:
        return (
            f"Gradient({len(self.times)} times, {len(self.derivatives)} parameters, "
            f"method={self.stats.method!r}, error={self.error.max():.1e})"
        )
