"""The time and the memory of the derivatives by 20 parameters, against those of one solve."""

import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import transient_gpu as tg

from .report import TOL, Settings, Suite, fastest

_STEP = 1e-3  # The relative change of every parameter, for the difference that checks the answer.


class Case(NamedTuple):
    """A chain as a function of its 20 `values`, with their `names`, a `time` and a `reward`."""

    chain: Callable[[np.ndarray], Any]
    values: np.ndarray
    names: list[str]
    time: float
    reward: str
    accumulate: bool = False


def _ring(rates: np.ndarray, capacity: int) -> Any:
    queues = [tg.Queue(a, b, capacity=capacity, servers=2) for a, b in rates.reshape(-1, 2)]
    return tg.overflow_network(queues, {k: [(k + 1) % len(queues)] for k in range(len(queues))})


def _plane(rates: np.ndarray, size: int) -> tg.Model:
    """Return two queues in tandem, with a rate for each fifth of their lengths."""

    def banded(name: str, first: int) -> str:
        return " + ".join(f"k{first + k} * ({name} * 5 // {size + 1} == {k})" for k in range(5))

    steps = [({"x": 1}, "x"), ({"x": -1, "y": 1}, "x"), ({"y": -1}, "y"), ({"x": -1}, "x")]
    return tg.Model(
        dict.fromkeys("xy", (0, size)),
        [tg.Transition(change, banded(by, 5 * k)) for k, (change, by) in enumerate(steps)],
        parameters={f"k{k}": float(rate) for k, rate in enumerate(rates)},
        initial=dict.fromkeys("xy", size // 2),
    )


def cases(quick: bool) -> dict[str, Case]:
    """Return the workloads. Each has about a million states, unless it is a miniature."""
    capacity, size = (1, 80) if quick else (3, 1000)
    rates = np.stack([2 + np.arange(10) / 10, np.full(10, 1.5)], axis=1).ravel()
    names = [f"queue{k}.{kind}_rate" for k in range(10) for kind in ("arrival", "service")]
    ring = Case(partial(_ring, capacity=capacity), rates, names, 5, "queue0")

    def day(arrivals: np.ndarray) -> tg.Schedule:
        return tg.Schedule(
            (k / 2, ring.chain(np.append(a, rates[1:]))) for k, a in enumerate(arrivals)
        )

    each = [f"schedule[{k}].{names[0]}" for k in range(20)]
    level, keys = np.repeat([2.0, 1, 1, 1], 5), [f"k{k}" for k in range(20)]
    plane = Case(partial(_plane, size=size), level, keys, size**2 / 2000, "x + y")
    return {
        "10 queues, t = 1": ring._replace(time=1),
        "10 queues, t = 5": ring,
        "10 queues, accumulated to t = 20": ring._replace(time=20, accumulate=True),
        "10 queues, 20 periods": Case(day, 2 + np.sin(np.arange(20)), each, 10, "queue0"),
        "2 queues": plane,
        "2 queues, stiff": plane._replace(time=size**2 / 10),
    }


def _peak(call: Callable[[], Any]) -> int:
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _value(case: Case, device: str, scale: float, tol: float = TOL) -> Callable[[], float]:
    chain = case.chain(scale * case.values).compiled()
    options: Any = {"rewards": [case.reward], "accumulate": case.accumulate, "device": device}

    def solve() -> float:
        solution = tg.solve(chain, case.time, tol=tol, **options)
        return (solution.accumulated if case.accumulate else solution.expected)[case.reward][0]

    return solve


def run(settings: Settings) -> Suite:
    """Yield one table. The memory is that of the host's arrays, so it omits a GPU's."""
    table, every = [], cases(settings.quick)
    for name in list(every)[:: 5 if settings.quick else 1]:
        case, device = every[name], settings.device
        chain, solve = case.chain(case.values).compiled(), _value(case, device, 1)
        asked = chain, case.time, case.reward, case.names
        gradient = partial(tg.gradient, *asked, accumulate=case.accumulate, tol=TOL, device=device)
        most = 1 if settings.quick else 3
        (alone, value), (seconds, found) = (fastest(call, 10, most) for call in (solve, gradient))
        slope = case.values @ np.ravel(list(found.derivatives.values()))
        above, below = (_value(case, device, 1 + step, TOL / 10)() for step in (_STEP, -_STEP))
        miss = abs(slope - (above - below) / (2 * _STEP)) / abs(value)
        is_right = miss < 1e-5 and np.isclose(found.value[0], value, rtol=1e-6)
        settings.expect(is_right, f"the gradient of {name} is wrong")
        row = {"model": name, "states": chain.size, "method": found.stats.method}
        row |= {"solve, s": alone, "gradient, s": seconds, "time ratio": seconds / alone}
        table.append(row | {"memory ratio": _peak(gradient) / _peak(solve), "miss": float(miss)})
    yield "Gradients: 20 parameters against one solve", table
