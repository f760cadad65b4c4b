"""Answers that owe nothing to the package: plain enumeration and dense exponentials."""

import itertools
from dataclasses import dataclass

import mpmath
import numpy as np
import scipy.linalg

import transient_gpu as tg


@dataclass
class Network:
    """A network as plain data, from which the generator is enumerated state by state."""

    queues: list
    routes: dict | None = None
    routing: np.ndarray | None = None
    when_full: str = "block"

    def chain(self):
        if self.routing is None:
            return tg.overflow_network(self.queues, self.routes)
        return tg.jackson_network(self.queues, self.routing, self.when_full)

    def moves(self, state):
        queues, count = self.queues, len(self.queues)
        for i, queue in enumerate(queues):
            if state[i] < queue.capacity:
                for size, share in enumerate(queue.batch_sizes or [1], 1):
                    yield {i: min(size, queue.capacity - state[i])}, queue.arrival_rate * share
            elif self.routing is None:
                route = range(i + 1, count) if self.routes is None else self.routes.get(i, [])
                for j in [j for j in route if state[j] < queues[j].capacity][:1]:
                    yield {j: 1}, queue.arrival_rate
            served = queue.service_rate * min(state[i], queue.servers)
            shares = np.zeros(count) if self.routing is None else self.routing[i]
            if served:
                yield {i: -1}, served * max(1 - sum(shares), 0)
                for j in set(range(count)) - {i}:
                    if state[j] < queues[j].capacity:
                        yield {i: -1, j: 1}, served * shares[j]
                    elif self.when_full == "lose":
                        yield {i: -1}, served * shares[j]

    def generator(self):
        states = list(itertools.product(*(range(queue.capacity + 1) for queue in self.queues)))
        number = {state: k for k, state in enumerate(states)}
        rates = np.zeros((len(states),) * 2)
        for state in states:
            for change, rate in self.moves(state):
                after = tuple(at + change.get(axis, 0) for axis, at in enumerate(state))
                rates[number[state], number[after]] += rate
        return with_diagonal(rates)


def with_diagonal(rates):
    rates = rates - np.diag(np.diag(rates))
    return rates - np.diag(rates.sum(axis=1))


def random_network(rng, states=300, spread=1e4):
    """Loads 0.1 to 3, one server up to the capacity, batches, and rates `spread` apart."""
    count, kind = rng.integers(1, 4), rng.choice(["overflow", "free", "tandem", "jackson"])
    longest = int(states ** (1 / count))
    queues = []
    for i in range(count):
        capacity = int(rng.integers(max(longest // 3, 1), longest))
        servers = int(rng.choice([1, min(3, capacity), rng.integers(1, capacity + 1), capacity]))
        rate, load = spread ** rng.random(), 0.1 * 30 ** rng.random()
        batches = None
        if rng.random() < 0.3 and (kind != "overflow" or i == count - 1):
            batches = rng.dirichlet(np.ones(rng.integers(2, 12)))
            load /= batches @ np.arange(1, len(batches) + 1)
        arrivals = 0 if kind == "tandem" and i else load * servers * rate
        queues.append(
            tg.Queue(arrivals, rate, capacity=capacity, servers=servers, batch_sizes=batches)
        )
    if kind in ("overflow", "free"):
        return Network(queues, routes=None if kind == "overflow" else {})
    routing = rng.dirichlet(np.ones(count + 1), count)[:, :count]
    routing = np.eye(count, k=1) if kind == "tandem" else routing
    return Network(queues, routing=routing, when_full=str(rng.choice(["block", "lose"])))


def transition_matrix(generator, time):
    """Square SciPy's exponential of a short step, keeping the rows' sums at 1 as it goes."""
    norm = abs(generator.diagonal()).max() * time
    squarings = max(int(np.ceil(np.log2(norm))), 0) if norm else 0
    matrix = np.maximum(scipy.linalg.expm(generator * (time / 2.0**squarings)), 0)
    for _ in range(squarings):
        matrix = matrix @ matrix
        matrix[matrix < 1e-150] = 0
        matrix /= matrix.sum(axis=1, keepdims=True)
    return matrix


def mean_values(generator, time, values):
    """The mean of exp(Qs) `values` up to `time`, by doubling that of a short step."""
    norm, size = abs(generator.diagonal()).max() * time, abs(values).max() or 1
    doublings = max(int(np.ceil(np.log2(norm))), 0) if norm else 0
    bordered = np.zeros((len(generator) + 1,) * 2)
    bordered[:-1, :-1], bordered[:-1, -1] = generator * (time / 2.0**doublings), values / size
    whole = scipy.linalg.expm(bordered)
    matrix, mean = np.maximum(whole[:-1, :-1], 0), whole[:-1, -1]
    for _ in range(doublings):
        mean, matrix = (mean + matrix @ mean) / 2, matrix @ matrix
        matrix[matrix < 1e-150] = 0
        matrix /= matrix.sum(axis=1, keepdims=True)
    return size * mean


def exact(generator, times, start=0):
    start = np.eye(len(generator))[start] if np.ndim(start) == 0 else np.ravel(start)
    return np.array([start @ transition_matrix(generator, t) for t in np.atleast_1d(times)])


def precise(generator, times, start=0):
    """The same in 50 digits, for rates too far apart for double precision."""
    with mpmath.workdps(50):
        matrix = mpmath.matrix(generator - np.diag(np.diag(generator)))
        for i in range(matrix.rows):
            matrix[i, i] = -mpmath.fsum(matrix[i, :])
        rows = [mpmath.expm(matrix * float(t))[start, :] for t in np.atleast_1d(times)]
        return np.array([[float(value) for value in row] for row in rows])


def l1_errors(solution, truth):
    return abs(solution.probabilities.reshape(len(solution.times), -1) - truth).sum(axis=1)
