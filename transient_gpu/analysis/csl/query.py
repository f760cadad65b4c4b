"""The entry point for properties in PRISM's language."""

import logging
import math
import os
from collections.abc import Iterator, Mapping
from typing import Any

from ...chains.conversion import as_chain
from ...chains.fitting import fitted
from ...chains.starts import Seeds
from ...driver.devices import checked_device
from ...driver.solve import DEFAULT_TOL
from ...errors import ConvergenceError
from ...expressions import Expression
from ...formats.property_parser import is_file, read_properties
from ...methods.method import Method
from ...methods.names import as_method
from ...output.property_values import PropertyTable, PropertyValue, Verdict
from ...support import checks
from ..rare.accuracy import checked_rtol
from .checker import Checker
from .scope import Measure, Scope

log = logging.getLogger(__name__)
# A threshold that `tol` leaves undecided is tried again at these. The last is near round-off.
_TIGHTER = 1e-11, 1e-13


def query(
    chain: Any,
    property: str | os.PathLike[str],
    initial: Any = None,
    *,
    constants: Mapping[str, Any] | str | None = None,
    name: str | None = None,
    tol: float = DEFAULT_TOL,
    rtol: float | None = None,
    method: str | Method = "auto",
    device: str = "auto",
    progress: bool = False,
) -> Any:
    """Compute a property in PRISM's syntax, from the chain's start.

    Parameters
    ----------
    chain, initial, method, device, progress
        As for `solve`.
    property : str or path
        The text of one or more properties, or a ``.props`` file.
    constants : mapping, optional
        Values for the constants of the properties, such as ``{"T": 10}``.
    name : str, optional
        The one property to compute, of several.
    tol : float
        The error allowed in a probability. For a reward it is relative to the value or to 1,
        whichever is larger, unless round-off allows it only relative to the largest reward.
    rtol : float, optional
        The relative error allowed in ``P=?`` of ``F``, ``U``, ``F<=t`` or ``U<=t``, as for
        `first_passage`.

    Returns
    -------
    float or mapping
        A float with an `error`, which for a threshold is true or false. A file, or a text with
        several properties, gives a mapping from their names to those. All have `to_pandas`, `save`
        and `plot`.

    Raises
    ------
    ModelError
        If the text is not valid, or has an operator that is not supported.
    ConvergenceError
        If the answer depends on a value that cannot be told from its threshold.

    Examples
    --------
    A server with no waiting room is first busy after a time with mean 1, and then a third of the
    time.

    >>> import transient_gpu as tg
    >>> queue = tg.Queue(1, 2, capacity=1, name="desk")
    >>> round(tg.query(queue, 'P=? [ F<=1 "desk:full" ]'), 4)  # 1 - exp(-1)
    0.6321
    >>> tg.query(queue, "S<0.5 [ desk=1 ]")
    True
    """
    properties = read_properties(property)
    asked = properties.asked
    if name is not None:
        asked = {name: asked[checks.one_of("name", name, asked)]}
    tol, method, device = checks.positive("tol", tol), as_method(method), checked_device(device)
    method.check_tol(tol)
    options = {"tol": tol, "method": method, "device": device, "progress": progress}
    chain, initial = fitted(as_chain(chain), initial)
    # A stopped chain takes a state by its values too, but has no labels to order a start by.
    if not isinstance(chain.initial if initial is None else initial, tuple | Mapping | Seeds):
        initial = chain.start(initial)
    # Every property is checked before any is solved.
    scope = Scope(properties, chain, constants)
    trees = {title: scope.resolved(tree, may_ask=True) for title, tree in asked.items()}
    if rtol is not None:
        rtol = checked_rtol("rtol", rtol)
        for title, tree in trees.items():
            if not ((measure := _asked(tree, scope.measures)) and measure.is_passage):
                checks.warn(f"rtol has no effect on {title:.80}, which is no first passage")
    record = {"tol": tol, "rtol": rtol, "method": repr(method), "device": device}
    details = {"model": dict(chain.description), "options": {**record, "constants": scope.given}}
    found = {
        title: _answer(title, tree, _checkers(scope, initial, options, rtol), tol, details)
        for title, tree in trees.items()
    }
    if name is None and (len(found) > 1 or is_file(property)):
        return PropertyTable(found)
    return found.popitem()[1]


def _asked(tree: Expression, measures: Mapping[str, Measure]) -> Measure | None:
    """Return the measure whose value a property asks for, unless it is true or false."""
    measure = measures.get(tree.value) if tree.operation == "name" else None
    return measure if measure and not measure.comparison else None


def _checkers(
    scope: Scope, initial: Any, options: dict[str, Any], rtol: float | None
) -> Iterator[Checker]:
    for tol in [options["tol"], *(tol for tol in _TIGHTER if tol < options["tol"])]:
        yield Checker(scope.chain, initial, scope.measures, {**options, "tol": tol}, rtol)


def _answer(
    title: str, tree: Expression, checkers: Iterator[Checker], tol: float, details: dict[str, Any]
) -> PropertyValue:
    """Return the first answer that one of the `checkers` can stand by."""
    close_calls: list[str] = []
    for checker in checkers:
        log.info("checking %s with tol=%g", title, checker.options["tol"])
        try:
            found = _attempt(checker, title, tree, tol, details)
        except ConvergenceError:
            if not close_calls:
                raise
            break
        if found is not None:
            return found
        close_calls = checker.close_calls
    raise ConvergenceError(
        f"{close_calls[0]}, and the answer depends on it; move the threshold a little"
    )


def _attempt(
    checker: Checker, title: str, tree: Expression, tol: float, details: dict[str, Any]
) -> PropertyValue | None:
    if not (measure := _asked(tree, checker.measures)):
        holds = checker.verdict(f"the property {title:.80}", tree)
        return None if holds is None else Verdict(holds, 0, title, checker.proven, details)
    low, high = checker.value(measure)
    value, error = low.value, max(low.error, high.error)
    if gap := 0 if low.value == high.value else abs(high.value - low.value):
        value, error = (low.value + high.value) / 2, error + gap / 2
        relative = checker.rtol * value if checker.rtol and measure.is_passage else math.inf
        if math.isinf(gap) or error > min(tol * max(abs(value), 1), relative):
            return None
    if error > math.sqrt(tol) * max(abs(value), 1):
        checks.warn(
            f"{title:.80} is {value:.3g} with an error of up to {error:.1e}, since round-off is "
            "relative to the largest reward; cap the reward, as with min(...)"
        )
    return PropertyValue(value, error, title, checker.proven, details)
