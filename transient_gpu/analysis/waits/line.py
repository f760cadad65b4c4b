"""One queue of a network through the periods of a schedule, with the queues that affect it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...backends.interface import EPSILON
from ...chains import Chain, Schedule
from ...chains.distributions import starting_distribution
from ...chains.fitting import fitted, seeds_in
from ...chains.names import axis_index
from ...chains.schedule import periods_of
from ...chains.starts import Seeds
from ...errors import ModelError
from ...expressions import TIME, Expression, apply, named, number, parsed, substituted
from ...models.flows import RATES, Layout
from ...support import checks

#: Rates in t are read at this time for the long run. `solve` has checked that they settle by then.
LONG_RUN = 1e60


@dataclass(frozen=True, eq=False)
class Line:
    """The queue `axis` of a network that has one of `layouts` from each of `starts` on.

    Its number of `servers` in each period overrides that of the layout.
    """

    starts: np.ndarray
    layouts: Sequence[Layout]
    axis: int
    servers: tuple[float, ...]

    @property
    def name(self) -> str:
        """The queue's name."""
        return self.layouts[0].names[self.axis]

    @property
    def capacity(self) -> float:
        """The most customers present, which is the same in every period."""
        return self.queue(0).capacity

    @cached_property
    def stops(self) -> np.ndarray:
        """The end of each period."""
        return np.append(self.starts[1:], math.inf)

    def queue(self, period: int) -> Any:
        """Return the queue as it was given for a `period`."""
        return self.layouts[period].queues[self.axis]

    def rate(self, period: int, key: str) -> Expression:
        """Return one of the queue's `RATES`, in the time and ``n``."""
        return parsed(key, getattr(self.queue(period), key), ["n"])

    def wait_depends_on(self, periods: range) -> set[str]:
        """Return which of the time and ``n`` service and abandonment depend on, in `periods`."""
        return {name for k in periods for key in RATES[1:] for name in self.rate(k, key).names}

    def is_stalled(self, period: int) -> bool:
        """Whether nobody who waits in a `period` is served or gives up."""
        queue = self.queue(period)
        return not (queue.abandonment_rate or (self.servers[period] and queue.service_rate))

    def periods_at(self, times: Any) -> Any:
        """Return the period that each of `times` lies in."""
        return self.starts.searchsorted(times, "right") - 1

    def periods_after(self, times: Any, within: float) -> Any:
        """Return the period of each deadline. Staff who come just then count, despite rounding."""
        return self.periods_at((times + within) * (1 + 2 * EPSILON * (within > 0)))

    def layout(self, period: int, origin: float = 0.0) -> Layout:
        """Return the network of a `period`, in a time that counts from `origin`."""
        queues = [_shifted(queue, origin) for queue in self.layouts[period].queues]
        queues[self.axis] = replace(queues[self.axis], servers=self.servers[period])
        return self.layouts[period]._replace(queues=queues)

    def chain(self) -> Chain:
        """Build the network for all the periods."""
        pairs = [(start, self.layout(k).chain()) for k, start in enumerate(self.starts.tolist())]
        return Schedule(pairs) if len(pairs) > 1 else pairs[0][1]


def line_of(chain: Chain, queue: int | str, initial: Any) -> tuple[Line, Seeds]:
    """Return the line of a `queue`, and its start, or raise if its discipline is not covered."""
    starts, layouts = zip(*((at, _layout_of(part)) for at, part in periods_of(chain)), strict=True)
    axis = axis_index(queue, chain.names, "queue")
    for layout in layouts:
        _require_own_pace(layout, axis, chain.names)
    _warn_of_no_stream(layouts, axis, chain.names[axis])
    chain, start = fitted(chain, initial)
    if not isinstance(start, Seeds):
        start = seeds_in(chain, starting_distribution(chain, start))
    kept = _upstream(layouts, axis)
    servers = tuple(layout.queues[axis].servers for layout in layouts)
    parts = [_restricted(layout._replace(names=chain.names), kept) for layout in layouts]
    line = Line(np.array(starts), parts, kept.index(axis), servers)
    return line, merged(start.states[:, kept], start.probabilities)


def merged(states: np.ndarray, weights: np.ndarray) -> Seeds:
    """Return the distribution that has these `weights` on rows of `states`, which may repeat."""
    distinct, which = np.unique(states, axis=0, return_inverse=True)
    return Seeds(distinct, np.bincount(which.ravel(), weights) / weights.sum())


def _layout_of(chain: Chain) -> Layout:
    if not isinstance(layout := getattr(chain.source or chain, "layout", None), Layout):
        kind = chain.description.get("kind")
        what = "a closed network has no arrivals" if kind == "closed" else "this chain has no queue"
        raise ModelError(
            f"{what} whose discipline is covered: only a Queue says who is served next, first come "
            "first served; give a Queue, an open network of queues, or a Schedule of those"
        )
    return layout


def _require_own_pace(layout: Layout, axis: int, names: Sequence[str]) -> None:
    """Refuse a queue whose customers may stay on after a service."""
    served = [flow for flow in layout.flows if (flow.queue, flow.kind) == (axis, "service")]
    reason = ""
    if layout.details["kind"] == "jackson" and layout.details["routing"][axis][axis]:
        reason = "is routed back to it"
    dropped = {flow.full for flow in served}
    for target in [flow.target for flow in served if flow.target is not None]:
        if layout.queues[target].capacity < math.inf and (target,) not in dropped:
            reason = f"is blocked if {names[target]!r} is full"
    if reason:
        raise ModelError(
            f"the discipline of queue {names[axis]!r} is not covered, since a customer who has "
            f"been served there {reason}; waits are found only where each service frees a server, "
            "as in an overflow network, or with when_full='lose' and no route back to itself"
        )


def _warn_of_no_stream(layouts: Sequence[Layout], axis: int, name: str) -> None:
    is_fed = any(flow.target == axis != flow.queue for each in layouts for flow in each.flows)
    if is_fed and not any(layout.queues[axis].arrival_rate for layout in layouts):
        checks.warn(
            f"queue {name!r} has no arrivals of its own, and those from other queues are not "
            "followed; they come at busier moments, and may wait longer than is reported"
        )


def _upstream(layouts: Sequence[Layout], axis: int) -> list[int]:
    """Return the queues that form a chain on their own with `axis`, however large the network."""
    flows, kept = {flow for layout in layouts for flow in layout.flows}, {axis}
    while True:
        involved = [
            (flow.queue, flow.target, *flow.full)
            for flow in flows
            if (flow.target in kept) or (flow.queue in kept and flow.kind != "arrival")
        ]
        if not (new := {q for queues in involved for q in queues if q is not None} - kept):
            return sorted(kept)
        kept |= new


def _restricted(layout: Layout, kept: list[int]) -> Layout:
    place: dict[Any, Any] = {None: None} | {old: new for new, old in enumerate(kept)}
    flows = [
        flow._replace(
            queue=place[flow.queue],
            target=place[flow.target],
            full=tuple(place[other] for other in flow.full),
        )
        for flow in layout.flows
        if {flow.queue, flow.target, *flow.full} <= place.keys()
    ]
    queues, names = [layout.queues[k] for k in kept], tuple(layout.names[k] for k in kept)
    return layout._replace(queues=queues, names=names, flows=flows)


def _shifted(queue: Any, origin: float) -> Any:
    time = apply("+", named(TIME), number(origin)) if origin < math.inf else number(LONG_RUN)
    rates = {
        key: repr(substituted(parsed(key, text, ["n"]), {TIME: time}))
        for key in RATES
        if origin and isinstance(text := getattr(queue, key), str)
    }
    return replace(queue, **rates) if rates else queue
