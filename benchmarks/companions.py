"""The closed-network and waiting-time methods."""

import numpy as np

from transient_gpu import closed, lindley

from .report import Settings, Suite, fastest


def _plain_loop(service: list[float], gaps: list[float]) -> list[float]:
    waits, wait = [], 0.0
    for work, gap in zip(service, gaps, strict=True):
        waits.append(wait)
        wait = max(wait + work - gap, 0.0)
    return waits


def run(settings: Settings) -> Suite:
    """Yield one table."""
    rng, size = np.random.default_rng(0), 1000 if settings.quick else 1_000_000
    demands, (service, gaps) = (
        rng.uniform(0.5, 2, (20, 4)),
        rng.exponential([[0.9], [1.0]], (2, size)),
    )
    lists = service.tolist(), gaps.tolist()
    calls = {
        "expansion: 20 classes of 100 jobs at 4 stations": lambda: closed.asymptotic(
            demands, [100] * 20, 6000
        ),
        f"MVA: population {size:,} at 4 stations": lambda: closed.mva(demands[0], size),
        f"G/G/1: {size:,} customers": lambda: lindley.waiting_times(service, gaps),
        "the same by a plain Python loop over lists": lambda: _plain_loop(*lists),
    }
    timed = {name: fastest(call, 5) for name, call in calls.items()}
    bracket, means, waits, plain = (result for _, result in timed.values())
    settings.expect(not bracket.wide.any(), "the bracket is wide")
    formula = closed.closed_form(demands[0], size)
    settings.expect(np.allclose(means.queue_lengths, formula.queue_lengths), "MVA is wrong")
    settings.expect(np.allclose(waits, plain), "G/G/1 is wrong")
    yield "Companions", [{"what": name, "seconds": seconds} for name, (seconds, _) in timed.items()]
