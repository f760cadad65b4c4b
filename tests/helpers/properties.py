"""The operators of PRISM's properties on a dense generator, from their textbook definitions."""

import numpy as np
from scipy.linalg import expm, null_space


def closure(generator):
    """Return whether each state can reach each other one."""
    size = len(generator)
    return np.linalg.matrix_power(np.eye(size, dtype=bool) | (generator > 0), size)


def until(generator, within, goal, first=0, last=np.inf):
    going = generator * (within & ~goal)[:, None]
    if np.isinf(last):
        values, maybe = 1.0 * goal, closure(going)[:, goal].any(axis=1) & ~goal
        values[maybe] = np.linalg.solve(-going[np.ix_(maybe, maybe)], going[maybe] @ goal)
    else:
        values = expm(going * (last - first)) @ goal
    return expm(generator * within[:, None] * first) @ (values * within) if first else values


def following(generator, goal):
    jumps = generator - np.diag(np.diag(generator))
    jumps += np.diag(jumps.sum(axis=1) == 0)
    return jumps @ goal / jumps.sum(axis=1)


def long_run(generator, values):
    right, left = null_space(generator), null_space(generator.T)
    return right @ np.linalg.solve(left.T @ right, left.T @ values)


def cumulative(generator, rates, time):
    bordered = np.zeros((len(rates) + 1,) * 2)
    bordered[:-1] = np.c_[generator, rates]
    return expm(bordered * time)[:-1, -1]


def earned_until(generator, rates, goal):
    reaches = closure(generator * ~goal[:, None])
    lost = reaches[:, ~reaches[:, goal].any(axis=1)].any(axis=1)
    totals, rest = np.where(lost, np.inf, 0), ~lost & ~goal
    totals[rest] = np.linalg.solve(-generator[np.ix_(rest, rest)], rates[rest])
    return totals
