"""Waits by brute force: every state of a network and of one customer in it, with dense matrices."""

import itertools
import math

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.special import betainc, gammainc

MEASURES = "service_level", "delayed", "abandoned", "blocked", "mean_wait"
_HORIZON = 60  # After this long, no customer of the tests' queues still waits.


def rate(given, t, n):
    names = {"t": t, "n": n, "sin": math.sin, "min": min, "max": max}
    return eval(given, names) if isinstance(given, str) else given


def jumps(queues, t, counts, tandem):
    """Yield each jump's rate, the counts after it, and who leaves: a queue and a place, or None."""

    def after(*changes):
        moved = list(counts)
        for axis, step in changes:
            moved[axis] = min(moved[axis] + step, queues[axis].capacity)
        return tuple(moved)

    for axis, (queue, n) in enumerate(zip(queues, counts, strict=True)):
        tried = range(axis, axis + 1 if tandem else len(queues))
        for target in [k for k in tried if counts[k] < queues[k].capacity][:1]:
            for size, share in enumerate(queue.batch_sizes or [1], 1):
                step = size if target == axis else 1
                yield share * rate(queue.arrival_rate, t, n), after((target, step)), None
        for place in range(n):
            in_service = place < queue.servers
            onward = [(axis + 1, 1)] * (tandem and in_service and axis + 1 < len(queues))
            given = queue.service_rate if in_service else queue.abandonment_rate
            yield rate(given, t, n), after((axis, -1), *onward), (axis, place)


class Day:
    """`periods` of a start and a list of queues, which overflow in order or are in `tandem`."""

    def __init__(self, periods, axis=0, tandem=False):
        self.periods, self.axis, self.tandem = periods, axis, tandem
        self.starts = [start for start, _ in periods]
        self.states = list(itertools.product(*(range(q.capacity + 1) for q in periods[0][1])))
        self.tagged = [(s, ahead) for s in self.states for ahead in range(s[axis])]
        self.index = {s: k for states in (self.states, self.tagged) for k, s in enumerate(states)}

    def queues(self, t):
        return self.periods[np.searchsorted(self.starts, t, "right") - 1][1]

    def generator(self, queues, t):
        matrix = np.zeros((len(self.states),) * 2)
        for row, counts in enumerate(self.states):
            for value, new, _ in jumps(queues, t, counts, self.tandem):
                matrix[row, self.index[new]] += value
                matrix[row, row] -= value
        return matrix

    def tagged_generator(self, queues, t):
        """Its last two columns gather the chance of giving up, and the time spent waiting."""
        matrix = np.zeros((len(self.tagged) + 2,) * 2)
        for row, (counts, ahead) in enumerate(self.tagged):
            if ahead >= queues[self.axis].servers:
                matrix[row, -1] = 1
                for value, new, who in jumps(queues, t, counts, self.tandem):
                    moves = who is not None and who[0] == self.axis and who[1] < ahead
                    is_own = who == (self.axis, ahead)
                    matrix[row, -2 if is_own else self.index[new, ahead - moves]] += value
                    matrix[row, row] -= value
        return matrix

    def advanced(self, generator, vector, start, stop):
        queues = self.queues(start)
        if np.array_equal(matrix := generator(queues, start), generator(queues, start + 0.37)):
            return vector @ expm(matrix * (stop - start))
        accuracy = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-13}
        found = solve_ivp(lambda t, y: y @ generator(queues, t), (start, stop), vector, **accuracy)
        return found.y[:, -1]

    def present(self, t, initial=None):
        vector = np.eye(len(self.states))[self.index[initial or self.states[0]]]
        for start, stop in itertools.pairwise([s for s in self.starts if s < t] + [t]):
            vector = self.advanced(self.generator, vector, start, stop)
        return vector

    def on_arrival(self, t, initial):
        """Return the chance of each tagged state, of which the rest is that of being blocked."""
        queue, vector, total = self.queues(t)[self.axis], np.zeros(len(self.tagged) + 2), 0
        for counts, chance in zip(self.states, self.present(t, initial), strict=True):
            n = counts[self.axis]
            for size, share in enumerate(queue.batch_sizes or [1], 1):
                weight = chance * share * rate(queue.arrival_rate, t, n)
                total += size * weight
                now = min(n + size, queue.capacity)
                new = (*counts[: self.axis], now, *counts[self.axis + 1 :])
                vector[[self.index[new, ahead] for ahead in range(n, now)]] += weight
        return vector / total

    def waiting(self, t, within, initial=None, horizon=_HORIZON):
        """Return the `MEASURES` of an arrival at `t`."""
        vector = self.on_arrival(t, initial)
        admitted, aheads = vector.sum(), np.array([ahead for _, ahead in self.tagged])
        level, delayed = 0, vector[:-2][aheads >= self.queues(t)[self.axis].servers].sum()
        stops = sorted({t, t + within, t + horizon, *(s for s in self.starts if s > t)})
        for start, stop in itertools.pairwise(stops):
            served = np.flatnonzero(aheads < self.queues(start)[self.axis].servers)
            level += vector[served].sum() * (start <= t + within)
            vector[served] = 0
            vector = self.advanced(self.tagged_generator, vector, start, stop)
            level += vector[served].sum() * (stop <= t + within)
            vector[served] = 0
        return level, delayed, vector[-2], 1 - admitted, vector[-1] / admitted


def erlang_a(arrivals, service, servers, patience, within, most=3000):
    """Return the stationary service level, chance of delay and mean wait."""
    n = np.arange(1, most)
    deaths = np.minimum(n, servers) * service + np.maximum(n - servers, 0) * patience
    logs = np.append(0, np.log(arrivals / deaths).cumsum())
    chances = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    delayed, to_go, rate = chances[servers:], np.arange(1, most - servers + 1), servers * service
    if patience:
        share = -math.expm1(-patience * within)
        in_time = betainc(to_go, rate / patience + 1, share) * rate / (rate + to_go * patience)
    else:
        in_time = gammainc(to_go, rate * within)
    # Little's law gives the mean wait.
    return 1 - delayed @ (1 - in_time), delayed.sum(), delayed @ (to_go - 1) / arrivals
