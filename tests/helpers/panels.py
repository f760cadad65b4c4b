"""Panel data that is simulated, and its likelihood by dense exponentials."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.linalg import expm

import transient_gpu as tg


def moves(rates, covariates=None, **parameters):
    """Return a model of one variable `state`, from the rate of each pair of its values."""
    transitions = [
        tg.Transition(assign={"state": j}, rate=rate, when=f"state == {i}")
        for (i, j), rate in rates.items()
    ]
    variables = {"state": (min(map(min, rates)), max(map(max, rates))), **(covariates or {})}
    return tg.Model(variables, transitions, parameters=parameters)


def generator(rates, size):
    """Return the generator that has these rates off its diagonal."""
    matrix = np.zeros((size, size))
    for pair, rate in rates.items():
        matrix[pair] = rate
    return matrix - np.diag(matrix.sum(axis=1))


def birth_death(up, down, size):
    """Return the generator with the rates `up` and `down`, which are functions of the count."""
    rates = {(n, n + 1): up(n) for n in range(size - 1)}
    return generator(rates | {(n, n - 1): down(n) for n in range(1, size)}, size)


def table(*subjects, name="state"):
    """Return the data in which each subject is a list of (time, value)."""
    rows = [(k, *row) for k, subject in enumerate(subjects) for row in subject]
    return pd.DataFrame(rows, columns=["subject", "time", name])


def simulated(matrix, subjects, visits, seed, *, gap=1.0, start=0, exact=(), name="state"):
    """Follow paths jump by jump, and record random visits and each entry into an `exact` state."""
    random, paths = np.random.default_rng(seed), []
    for _ in range(subjects):
        state, now, rows = start, 0.0, [(0.0, start)]
        for visit in np.cumsum(gap * random.uniform(0.3, 1.7, visits)):
            while (rate := -matrix[state, state]) and (
                now := now + random.exponential(1 / rate)
            ) < visit:
                state = random.choice(len(matrix), p=np.maximum(matrix[state], 0) / rate)
                rows += [(now, state)] * (state in exact)
            now = visit
            rows += [(visit, state)] * (state not in exact)
        paths.append(rows)
    return table(*paths, name=name)


def dense_likelihood(matrix, data, exact=(), name="state", carried=None):
    """Return the log-likelihood. If rates change, `matrix` and `carried` take times."""
    total, at = 0.0, matrix if carried else lambda t: matrix
    taboo = (
        None
        if carried
        else matrix * (np.eye(len(matrix)) + ~np.isin(range(len(matrix)), exact) > 0)
    )
    for _, rows in data.groupby("subject"):
        for (s, x), (t, y) in pairwise(zip(rows["time"], rows[name], strict=True)):
            row = (carried(s, t) if carried else expm(taboo * (t - s)))[x]
            is_entry = y in exact and x != y
            total += np.log(row @ np.maximum(at(t)[:, y], 0) if is_entry else row[y])
    return total


def assert_maximum(found, likelihood, rtol=2e-3):
    """Check a fit against an independent `likelihood`: its value, its slope and its curvature."""
    values, errors = (np.array([*d.values()]) for d in (found.parameters, found.standard_errors))
    peak = likelihood(*values)
    assert abs(found.log_likelihood - peak) <= found.error + 1e-11 * abs(peak) + 1e-9
    assert found.error < 1e-4
    # A step along a column of the covariance shows the slope and the standard error together.
    for column, error in zip(found.covariance, errors, strict=True):
        ahead, behind = (likelihood(*(values + h * column / error)) for h in (0.01, -0.01))
        assert abs(ahead - behind) / 0.02 < 1e-3
        assert abs((2 * peak - ahead - behind) / 1e-4 - 1) < rtol
