"""First passage in 200-digit arithmetic, from a dense generator."""

import mpmath
import numpy as np

DIGITS = 200


def _generator(rates, stops):
    """Return the generator of the off-diagonal `rates`, with the states `stops` absorbing."""
    jumps = np.array(rates, float) * ~np.ravel(stops)[:, None]
    np.fill_diagonal(jumps, 0)
    generator = mpmath.matrix(jumps.tolist())
    for state in range(len(jumps)):
        generator[state, state] = -mpmath.fsum(generator[state, :])
    return generator


def passage(periods, target, start=0, avoid=False):
    """Return the chance of having reached `target` after `periods`, each a duration and rates."""
    with mpmath.workdps(DIGITS):
        row = mpmath.zeros(1, np.size(target))
        row[start] = 1
        for duration, rates in periods:
            row *= mpmath.expm(_generator(rates, target | avoid) * duration)
        return float(mpmath.fsum(row[int(state)] for state in np.flatnonzero(target)))


def hitting_times(rates, target):
    """Return the mean time to `target` from each state, which must all lead there."""
    with mpmath.workdps(DIGITS):
        system = -_generator(rates, target)
        for state in np.flatnonzero(target).tolist():
            system[state, state] = 1
        times = mpmath.lu_solve(system, mpmath.matrix((1.0 * ~np.ravel(target)).tolist()))
        return np.array([float(time) for time in times])


def filling(arrivals, service, capacity, time):
    """Return the chance that an M/M/1 queue has filled, by inverting its Laplace transform."""

    def transform(s):
        step = total = arrivals / (arrivals + s)
        for _ in range(capacity - 1):
            step = arrivals / (arrivals + service + s - service * step)
            total *= step
        return total / s

    with mpmath.workdps(DIGITS // 2):
        return float(mpmath.invertlaplace(transform, time, method="talbot"))
