"""The chains that are made from a translated PRISM or JANI model, without Storm's listing."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..chains import Chain, Event, KroneckerChain
from ..chains.arrays import broadcast, compact
from ..chains.chain import index_type
from ..chains.formulas import OnDemand
from ..expressions import ZERO, Expression
from ..models.model import Model
from ..models.space import Space
from ..models.transitions import Transition
from .modules import composed
from .specification import Specification, UntranslatableError

_MOST_TESTED = 1 << 22  # States that are looked at, to show that none is a deadlock.


def lazy_chain(specification: Specification, kind: type[KroneckerChain]) -> Any:
    """Return a chain of some `kind` with an axis for each module, or raise a `ModelError`."""
    tables, events, start = composed(specification)
    shape = tuple(len(next(iter(table.values()))) for table in tables)
    chain = kind(shape, filter(_moves, events), names=_axis_names(specification))
    chain.initial, chain.spans, columns = start, tuple(map(range, shape)), {}
    for axis, table in enumerate(tables):
        along = [-1 if other == axis else 1 for other in range(len(shape))]
        for name, values in table.items():
            whole = values.astype(index_type(int(abs(values).max())))
            columns[name] = broadcast(whole.reshape(along), shape)
    chain.valuations = {name: columns[name] for name in specification.bounds}
    labels = specification.labels | ({"deadlock": ZERO} if _never_stops(shape, events) else {})
    by_jumps = specification.by_jumps()
    chain.labels = OnDemand(chain, labels, are_masks=True)
    chain.rewards = OnDemand(chain, specification.rewards, are_masks=False, by_jumps=by_jumps)
    # A value that is undefined only out of reach must not end in an error. These raise one now.
    for name, parts in specification.rewards.items():
        if _may_be_undefined(parts) or _may_be_undefined(by_jumps.get(name, ZERO)):
            compact(chain.rewards[name])
    for name in [name for name in labels if _may_be_undefined(labels[name])]:
        compact(chain.labels[name])
    chain.self_loops = specification.self_loops()
    chain.description = {**chain.description, "kind": "modules"}
    return chain


def _axis_names(specification: Specification) -> list[str]:
    """Call each axis after its module, unless that name already means something in expressions."""
    taken = {*specification.bounds, *specification.definitions(), "t", "pi"}
    taken |= {*specification.labels, *specification.rewards}
    names = []
    for name in specification.modules:
        while name in taken:
            name += "_module"
        taken.add(name)
        names.append(name)
    return names


def _moves(event: Any) -> bool:
    return any((factor.rows != factor.columns).any() for factor in event.factors.values())


def _never_stops(shape: Sequence[int], events: Sequence[Any]) -> bool:
    """Whether it is cheap to show that some event is enabled in every state."""

    def enabled(event: Event, axis: int) -> np.ndarray:
        return np.bincount(event.factors[axis].jumps(range(shape[axis]))[0], None, shape[axis]) > 0

    # Only the states in which no module can act alone need a look.
    idle = [np.ones(size, bool) for size in shape]
    for event in [event for event in events if len(event.factors) == 1]:
        (axis,) = event.factors
        idle[axis] &= ~enabled(event, axis)
    if math.prod(sizes := [int(mask.sum()) for mask in idle]) > _MOST_TESTED:
        return False
    stopped = np.ones(sizes, bool)
    for event in events:
        holds = np.ones([1] * len(shape), bool)
        for axis in event.factors:
            along = [sizes[axis] if other == axis else 1 for other in range(len(shape))]
            holds = holds & enabled(event, axis)[idle[axis]].reshape(along)
        stopped &= ~holds
    return not stopped.any()


def _may_be_undefined(expression: Expression) -> bool:
    operation, operands = expression.operation, expression.operands
    if operation == "/" and operands[1].is_number and operands[1] != ZERO:
        return any(map(_may_be_undefined, operands))
    if expression.is_number:
        return not math.isfinite(expression.value)
    return operation in ("/", "**", "log") or any(map(_may_be_undefined, operands))


class UnboundedModel(Model):
    """A source model whose states have no end, which is solved on as many as the mass needs."""

    is_strict = True
    reserved = frozenset()

    def __init__(
        self,
        specification: Specification,
        record: Mapping[str, Any],
        reload: Callable[[Any], Chain],
        find_law: Callable[[Chain], Any],
    ) -> None:
        self.find_law = find_law
        self.record, self.reload, self.by_jumps = record, reload, specification.by_jumps()
        transitions = {
            f"{number}, {command.owner}": Transition(
                assign=command.updates, rate=command.guarded_rate
            )
            for number, command in enumerate(specification.commands, 1)
            if command.updates
        }
        super().__init__(
            specification.bounds,
            transitions,
            parameters=specification.constants | specification.formulas,
            initial=specification.start,
            labels=specification.labels,
            rewards=specification.rewards,
        )
        self.constants, self.self_loops = specification.constants, specification.self_loops()
        self.reward_order = tuple(specification.reward_order)

    def law(self) -> Any:
        return self.find_law(self.compiled())

    def with_parameters(self, values: Mapping[str, Any]) -> Model:
        """Return the model for other `values` of some of the file's constants."""
        model = self.reload(values).source
        if not isinstance(model, Model):
            raise UntranslatableError(
                "with these constants the states come to an end; load the file again with them"
            )
        return model

    def _describe(self, chain: Chain, space: Space) -> None:
        super()._describe(chain, space)
        chain.parameters = dict(self.constants)
        chain.self_loops, chain.reward_order = self.self_loops, self.reward_order
        chain.rewards = OnDemand(chain, self._rewards, are_masks=False, by_jumps=self.by_jumps)

    def _description(self) -> dict[str, Any]:
        return {**super()._description(), **self.record}
