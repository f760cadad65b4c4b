"""The derivative of a chain's generator by a parameter, from the derivatives of its rates."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..chains import Chain
from ..chains.fluxes import Flux
from ..chains.formulas import Along, where
from ..errors import ModelError
from ..expressions import TIME, ZERO, Expression, evaluate
from ..expressions.separation import InseparableError, signed_terms
from ..support.resources import require_memory
from .laws import Law, NoDerivativeError
from .rules import Rule

#: The value of each of some variables at each coordinate of one axis.
Table = Mapping[str, np.ndarray]
_ABSENT = -1  # Stands for a state that the chain does not have.
# A nudge makes about this many jumps in all. A rate is faint if that adds so many times itself.
_RARE, _FAINT = 0.01, 10
_SAMPLED_STATES, _SAMPLED_TIMES = 512, 128


class MissingStatesError(ModelError):
    """A rate of 0 has kept the chain from states that a change in a parameter would open."""


class Derivatives:
    """Differentiates the rates of a `chain` that is no schedule, by its `law`."""

    def __init__(self, chain: Chain, law: Law) -> None:
        self.chain, self.law = chain, law
        self._moves: dict[tuple[int, bool], Any] = {}

    @cached_property
    def axes(self) -> list[dict[str, np.ndarray]]:
        """The values of the variables along each axis."""
        shape, variables = self.chain.shape, self.chain.variables()
        tables: list[dict[str, np.ndarray]] = [{} for _ in shape]
        # A later period of a schedule may call its queues otherwise.
        names = self.law.bounds if variables.keys() >= self.law.bounds.keys() else self.chain.names
        for name, own in zip(self.law.bounds, names, strict=True):
            if isinstance(given := variables[own], Along):
                tables[given.axis][name] = given.lowest + np.arange(shape[given.axis])
            else:
                axis = int(np.argmax(given.shape))
                tables[axis][name] = np.broadcast_to(given.ravel().astype(np.int64), shape[axis])
        return tables

    def over(self, names: Any) -> dict[str, np.ndarray]:
        """Return some variables, as arrays that broadcast over the states."""
        used = [axis for axis, table in enumerate(self.axes) if table.keys() & names]
        states = math.prod(self.chain.shape[axis] for axis in used)
        require_memory(64 * states, "a derivative of a rate", "use smaller bounds")
        return {
            name: column.reshape([-1 if k == axis else 1 for k in range(len(self.axes))])
            for axis in used
            for name, column in self.axes[axis].items()
        }

    def require_continuous(
        self, name: str, measures: Sequence[Expression] = (), times: Sequence[float] = ()
    ) -> None:
        """Refuse a parameter by which the rates, or some `measures`, have no derivative.

        Whatever depends on t is judged at these `times`.
        """
        law = self.law
        if name in law.discrete:
            raise NoDerivativeError(f"{name!r} is discrete, since {law.discrete[name]}")
        parts = [(f"the rate of {rule.owner}", rule.rate) for rule in law.rules]
        for what, part in parts + [("the reward", measure) for measure in measures]:
            for fault, condition in law.faults(part, name, times):
                if (place := self._first(condition)) is not None:
                    raise NoDerivativeError(
                        f"{what} has {fault} at this value of {name!r}{place}, and so no derivative"
                    )

    def _first(self, condition: Expression) -> str | None:
        """Return the words for the first state in which a `condition` holds, if there is any."""
        values = self.over(condition.names)
        if not (holds := evaluate(condition, values) == 1).any():
            return None
        names = sorted(condition.names)
        return where({n: np.broadcast_to(values[n], holds.shape)[holds][0] for n in names})

    def fluxes(self, name: str, around: tuple[float, float] | None = None) -> list[Flux]:
        """Return the jumps of dQ/d`name`, or those of its impulse at a step `around` some time."""
        found, law = list[Flux](), self.law
        for number, rule in enumerate(law.rules):
            slope = law.leap(rule.rate, name, *around) if around else law.slope(rule.rate, name)
            if slope != ZERO and rule.updates:
                try:
                    found += list(self._by_axis(number, slope))
                except InseparableError:
                    found.append(self._flat(number, slope, name))
        for flux in found:
            if all(weights.any() for weights in flux.weights.values()) and any(
                (flux.weights[axis][ends == _ABSENT]).any() for axis, ends in flux.ends.items()
            ):
                raise MissingStatesError(
                    f"a change in {name!r} opens jumps to states that this chain lacks, since a "
                    "rate of 0 keeps them out of reach; give the parameter a small value instead"
                )
        return [f for f in found if all(weights.any() for weights in f.weights.values())]

    def nudge(self, name: str, start: float, stop: float) -> float:
        """Return a change in a parameter that shows where its jumps lead, if the rates do not.

        That is so if a rate is 0 or nearly so, and otherwise the result is 0. It is judged on a
        sample of states and times, which favours the ends of the axes.
        """
        rng, values, nudges = np.random.default_rng(0), dict[str, Any](), [0.0]
        for size, table in zip(self.chain.shape, self.axes, strict=True):
            near = (size + 1.0) ** rng.random(_SAMPLED_STATES) // 1 - 1
            places = np.where(rng.random(len(near)) < 0.5, near, size - 1 - near).astype(int)
            values |= {variable: column[[0, *places], None] for variable, column in table.items()}
        values[TIME] = np.linspace(start, min(stop, start + 1e6), _SAMPLED_TIMES, endpoint=False)
        values[TIME] += rng.random(_SAMPLED_TIMES) * np.diff(values[TIME][:2])
        for rule in self.law.rules:
            if (slope := self.law.slope(rule.rate, name)) != ZERO:
                parts = (evaluate(part, values) for part in (slope, self.law.filled(rule.rate)))
                slopes, rates = np.broadcast_arrays(*map(np.atleast_2d, parts))
                if (sizes := np.where(np.isfinite(slopes), abs(slopes), 0)).any():
                    span = stop if stop < math.inf else self._slow_span(values)
                    step = _rare_step(sizes, span)
                    faint = (sizes > 0) & (step * sizes > _FAINT * rates)
                    nudges += [math.copysign(step, slopes[faint].sum())] * int(faint.any())
        return max(nudges, key=abs)

    def _slow_span(self, values: Mapping[str, Any]) -> float:
        """Return the mean stay in the slower of some states."""
        rates = (evaluate(self.law.filled(rule.rate), values) for rule in self.law.rules)
        exits = np.ravel(sum(rates))
        exits = exits[exits > 0]
        return 1 / float(np.quantile(exits, 0.25)) if len(exits) else 1.0

    def _by_axis(self, number: int, slope: Expression) -> Iterator[Flux]:
        ends, enabled = self._moved(number, self.axes)
        for coefficient, tables in signed_terms(slope, self.axes, enabled):
            if coefficient.is_number and not math.isfinite(coefficient.value):
                raise InseparableError
            yield Flux(coefficient, tables, ends)

    @cached_property
    def _table(self) -> Table:
        """The values of the variables in each state."""
        values = self.over(self.law.bounds.keys()).items()
        return {name: np.broadcast_to(v, self.chain.shape).ravel() for name, v in values}

    def _flat(self, number: int, slope: Expression, name: str) -> Flux:
        rule, table = self.law.rules[number], self._table
        ends, enabled = self._moved(number, [table])
        coefficient, weight = rule._replace(rate=slope).split()
        weights = np.where(enabled[0], evaluate(weight, table), 0)
        for bad in np.flatnonzero(~np.isfinite(weights))[:1]:
            state = {variable: column[bad] for variable, column in table.items()}
            raise NoDerivativeError(
                f"the derivative of the rate of {rule.owner} by {name!r} is {weights[bad]}"
                f"{where(state)}",
                "choose another value or another parameter",
            )
        return Flux(coefficient, {0: weights}, ends, table)

    def _moved(self, number: int, axes: Sequence[Table]) -> Any:
        """Return where a rule leads each coordinate of the `axes`, and where it is enabled."""
        key = number, axes is self.axes
        if key not in self._moves:
            self._moves[key] = self._moves_of(self.law.rules[number], axes)
        return self._moves[key]

    def _moves_of(self, rule: Rule, axes: Sequence[Table]) -> Any:
        names, ends, enabled = list(self.law.bounds), {}, {}
        updates = {names[k]: self.law.filled(update) for k, update in rule.updates.items()}
        for axis, table in enumerate(axes):
            if not (own := table.keys() & updates):
                continue
            if not all(updates[name].names <= table.keys() for name in own):
                raise InseparableError
            after = {n: evaluate(updates[n], table) if n in own else table[n] for n in table}
            after = {n: np.broadcast_to(values, table[n].shape) for n, values in after.items()}
            within = np.ones(len(next(iter(table.values()))), bool)
            for name in own:
                low, high = self.law.bounds[name]
                within &= (low <= after[name]) & (after[name] <= high)
            # What reaches the end of an unbounded variable's values has been found negligible.
            for face in self.chain.faces:
                if (name := names[face.axis]) in own:
                    within &= face.sign * (after[name] - face.value) <= 0
            ends[axis], enabled[axis] = np.where(within, _places(table, after), 0), within
        return ends, enabled


def _rare_step(sizes: np.ndarray, span: float) -> float:
    """Return a change that makes few jumps in a `span`, given a slope's `sizes` by state and time.

    A slope that dies away says nothing of that. So each state counts with its mean over time, and
    the first, in which every variable is least, sets a floor.
    """
    means, peaks = sizes.mean(axis=1), sizes.max(axis=0)
    step = _RARE / span / max(np.quantile(means[means > 0], 0.25), means[0], 1e-200)
    # If one time outweighs all the others, the sample may have met only the foot of a pulse.
    return min(step, 1.0) if len(peaks) > 1 and 2 * peaks.max() > peaks.sum() else step


def _places(table: Table, wanted: Table) -> np.ndarray:
    """Return the row of `table` that has the values in each row of `wanted`, or `_ABSENT`."""
    size = len(column := next(iter(table.values())))
    if len(table) == 1 and (np.diff(column) == 1).all():
        offsets = next(iter(wanted.values())) - column[0]
        return np.where((offsets >= 0) & (offsets < size), offsets, _ABSENT).astype(np.int64)
    keys, is_known = np.zeros((2, size), np.int64), np.ones(size, bool)
    for name, column in table.items():
        low, count = int(column.min()), int(column.max()) - int(column.min()) + 1
        if count * (int(keys.max()) + 1) >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1].reshape(2, size)
        offsets = wanted[name] - low
        is_known &= (offsets >= 0) & (offsets < count)
        keys = keys * count + np.array([column - low, np.where(is_known, offsets, 0)], np.int64)
    order = keys[0].argsort()
    found = order[keys[0].searchsorted(keys[1], sorter=order).clip(max=size - 1)]
    return np.where(is_known & (keys[0][found] == keys[1]), found, _ABSENT)


def derivatives_of(chain: Chain) -> Derivatives:
    """Return the means to differentiate a `chain` that is no schedule."""
    if (law := chain.as_law()) is None:
        raise ModelError(
            "this chain has no parameters; use a Model, a queue, a network, or a PRISM, JANI or "
            "SBML model"
        )
    return Derivatives(chain, law)
