"""The entry point of estimation: checks the arguments, and says what the data cannot tell."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ...chains import Chain
from ...chains.conversion import as_chain
from ...chains.schedule import periods_of
from ...driver.devices import backend_chooser, checked_device
from ...errors import ConvergenceError, ModelError
from ...expressions import TIME, ZERO, Expression, apply, named, number, parsed, substituted
from ...methods.method import Method
from ...methods.names import as_method
from ...models.derivatives import Derivatives, derivatives_of
from ...models.laws import Law
from ...support import checks
from ...support.ranks import ALONE
from .estimates import Estimates
from .intervals import Terms
from .likelihood import Likelihood, Point
from .maximiser import Maximiser, Maximum
from .panel import read_panel
from .rates import Rates
from .windows import Window

TOL, EVALUATIONS = 1e-6, 2000


def fit(
    model: Any,
    data: Any,
    parameters: Iterable[str] | str,
    *,
    exact: str | None = None,
    tol: float = TOL,
    method: str | Method = "auto",
    device: str = "auto",
    max_evaluations: int = EVALUATIONS,
    sheet: str | None = None,
) -> Estimates:
    """Estimate some `parameters` by maximum likelihood, from states seen at a few times.

    Parameters
    ----------
    model : Model, queue, network or Schedule
        The search starts from its own values.
    data : DataFrame, str or path
        A table, or a CSV or Excel file, with the columns ``subject``, ``time`` and one for each
        variable. The rows may come in any order.
    parameters : str or sequence of str
        The names of those to estimate.
    exact : str, optional
        A condition or a label for the states whose time of entry is observed, such as death.
    tol : float
        The relative error allowed in the probability of each row.
    method, device
        As for `solve`. Intervals that need few states are done on the host, unless a `method` is
        named.
    max_evaluations : int
        How often the likelihood may be computed.
    sheet : str, optional
        The sheet to read, if several of a workbook's hold such a table.

    Returns
    -------
    Estimates
        A warning names any parameter that is not identified, or is at an end of its range.

    Raises
    ------
    ModelError
        If a row is impossible under the model.
    ConvergenceError
        If no maximum is found.

    Examples
    --------
    Two parts fail at times 1 and 3, and a third still works at time 4. That is 2 failures in 8.

    >>> import pandas as pd
    >>> import transient_gpu as tg
    >>> fails = tg.Transition({"down": +1}, rate="rate")
    >>> part = tg.Model({"down": (0, 1)}, [fails], parameters={"rate": 1})
    >>> data = {"subject": list("aabbcc"), "time": [0, 1, 0, 3, 0, 4], "down": [0, 1, 0, 1, 0, 0]}
    >>> found = tg.fit(part, pd.DataFrame(data), ["rate"], exact="down == 1")
    >>> round(found.parameters["rate"], 6), round(found.standard_errors["rate"], 4)
    (0.25, 0.1768)
    """
    tol, budget = checks.positive("tol", tol), checks.whole("max_evaluations", max_evaluations, 1)
    chain, solver = as_chain(model), as_method(method)
    # A GPU that is missing is reported even if no interval needs it.
    backend_chooser(device, *ALONE.share_of_node(device))
    starts, chains = zip(*periods_of(chain), strict=True)
    periods = [derivatives_of(period) for period in chains]
    laws, start = [period.law for period in periods], _start(chain, periods, parameters)
    rates = Rates(starts, laws, list(start), _condition(exact, laws, start))
    panel = read_panel(data, rates.bounds, sheet)
    options = {"method": "auto" if solver.chooses else solver, "device": device}
    likelihood = Likelihood(rates, panel, tol, options)
    if exact is not None and not likelihood.intervals.is_entry.any():
        checks.warn(f"no subject enters a state in which {exact!r:.80} holds; check exact")
    maximiser = Maximiser(likelihood, np.array([*start.values()]), budget)
    found = maximiser.maximum()
    _require_accuracy(likelihood, found.point)
    _warn_of_idle_gpu(likelihood, device)
    values = dict(zip(start, found.point.values.tolist(), strict=True))
    covariance = _covariance(found, values)
    errors = dict(zip(start, np.sqrt(np.diag(covariance)).tolist(), strict=True))
    record = {"exact": exact, "tol": tol, "method": repr(solver), "device": device}
    record |= {"subjects": len(set(panel.subjects)), "intervals": len(panel.later)}
    total, error = float(found.point.total), float(found.point.error + found.gap)
    fitted = model.with_parameters(values)
    return Estimates(
        values, errors, total, error, fitted, covariance, maximiser.evaluations, record
    )


def _start(chain: Chain, periods: list[Derivatives], parameters: Any) -> dict[str, float]:
    """Return the model's own value of each of the `parameters`, if they can all be fitted."""
    names = [parameters] if isinstance(parameters, str) else parameters
    if isinstance(names, Mapping) or not isinstance(names, Iterable) or not (names := list(names)):
        raise ModelError(
            f"parameters is {checks.shown(parameters)}; give a list of names, and set the values "
            "to start from with with_parameters"
        )
    # A single queue's parameters need no prefix, as in its with_parameters.
    short = {name.partition(".")[2]: name for name in chain.parameters if len(chain.names) == 1}
    start = {}
    for name in names:
        if isinstance(name, str) and name and name not in chain.parameters:
            name = short.get(name, name)
        if checks.one_of("a parameter", name, chain.parameters) in start:
            raise ModelError(f"parameters has {name!r} twice; give it once")
        if len({period.law.parameters.get(name) for period in periods}) > 1:
            raise ModelError(
                f"{name!r} differs between the periods, so it has no one value to fit; use a Model "
                "in which it is multiplied by a constant parameter, and fit that"
            )
        if not (value := periods[0].law.parameters[name]).is_number:
            raise ModelError(
                f"{name!r} is the expression {value!r:.80}; fit the parameters of that in a "
                "Model, or give it a number"
            )
        for period in periods:
            period.require_continuous(name)
        start[name] = value.value
    return start


def _condition(exact: Any, laws: list[Law], fitted: Mapping[str, float]) -> Expression:
    """Return `exact` in the variables alone."""
    if exact is None:
        return ZERO
    if not isinstance(exact, str):
        raise ModelError(f"exact is {checks.shown(exact)}; give a condition or a label, as text")
    law, text = laws[0], exact.lstrip("!")
    known, (name, _, end) = {*law.bounds, *law.parameters}, text.rpartition(":")
    if name in law.bounds and end in ("empty", "full"):
        tree = apply("==", named(name), number(law.bounds[name][end == "full"]))
    else:
        tree = parsed("exact", law.measures.get(text, text), {*known, *law.measures})
        tree = substituted(tree, {n: m for n, m in law.measures.items() if n not in known})
    found, used = law.filled(tree), law.reached([tree])
    differs = any(other.parameters.get(n) != law.parameters[n] for other in laws for n in used)
    if differs or TIME in found.names or used & fitted.keys():
        raise ModelError(
            f"exact is {exact!r:.80}, which changes with the time or with a fitted parameter; give "
            "a condition on the variables"
        )
    if not found.is_condition and law.bounds.get(found.value) != (0, 1):
        raise ModelError(f"exact is {exact!r:.80}; give a condition, such as 'x == 3'")
    return apply("not", found) if (len(exact) - len(text)) % 2 else found


def _require_accuracy(likelihood: Likelihood, point: Point) -> None:
    terms = Terms.joined(point.terms)
    errors = (terms.errors + terms.escapes) / terms.probabilities
    if not errors[worst := errors.argmax()] <= likelihood.tol:
        raise ConvergenceError(
            f"{likelihood.panel.change(point.rows[worst])}, whose probability of "
            f"{terms.probabilities[worst]:.1e} has a relative error of up to {errors[worst]:.1e}; "
            "raise tol above that"
        )


def _warn_of_idle_gpu(likelihood: Likelihood, device: str) -> None:
    is_listed = all(isinstance(part, Window) for part in likelihood.parts)
    if is_listed and checked_device(device).startswith("cuda"):
        checks.warn(
            f"device {device!r} has no effect, since every interval needs so few states that the "
            "host lists them; omit it, or name a method"
        )


def _covariance(found: Maximum, values: Mapping[str, float]) -> np.ndarray:
    """Return the covariance without the entries that mean nothing, and warn of those."""
    covariance, names = found.covariance.copy(), np.array([*values])
    is_void = found.is_level | found.is_held
    covariance[is_void] = covariance[:, is_void] = np.nan
    covariance[found.is_level, found.is_level] = np.inf
    if found.is_level.any():
        checks.warn(
            f"not identified: {', '.join(names[found.is_level])}. Other values fit the data "
            "equally well, so the standard error is inf; fit fewer parameters, or add data"
        )
    for name in names[found.is_held].tolist():
        checks.warn(
            f"{name} is estimated as {values[name]:g}, at the boundary of its range, where it has "
            "no standard error; consider fixing it there"
        )
    return covariance
