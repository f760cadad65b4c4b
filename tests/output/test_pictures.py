"""A solution's picture suits its model."""

import numpy as np
from scipy.stats import poisson

import transient_gpu as tg

TIMES = np.linspace(0, 4, 9)


def panels(solution):
    return [(panel.get_title(), panel) for panel in solution.plot().axes]


def machine(failure_rate=1e-4):
    events = [tg.Event(failure_rate, {0: np.eye(4, k=1)}), tg.Event(1, {0: np.eye(4, k=-1)})]
    return tg.KroneckerChain([4], events, names=["failed"])


def test_only_queues_have_customers():
    found = dict(panels(tg.solve(machine(), TIMES)))
    assert list(found) == ["Mean", "Marginals at t = 4"]
    marginals = found["Marginals at t = 4"]
    assert (marginals.get_xlabel(), marginals.get_yscale()) == ("value", "log")
    marginals = dict(panels(tg.solve(tg.Queue(1, 1, capacity=9), TIMES)))["Marginals at t = 4"]
    assert (marginals.get_xlabel(), marginals.get_yscale()) == ("customers", "linear")


def test_a_band_holds_nine_tenths_of_the_distribution():
    solution = tg.solve(tg.Queue(20, 1, capacity=80, servers=80), TIMES[::-1])
    (band,) = dict(panels(solution))["Mean length"].collections
    corners = band.get_paths()[0].vertices
    for time in TIMES[1:]:
        edges = np.unique(corners[corners[:, 0] == time, 1])
        assert edges.tolist() == poisson.ppf([0.05, 0.95], 20 * -np.expm1(-time)).tolist()


def test_rewards_of_different_scales_are_apart():
    rewards = {"small": "q", "large": "1e4 * q", "also small": "3 * q", "none": "0 * q"}
    solution = tg.solve(tg.Queue(1, 1, capacity=9, name="q"), TIMES, rewards=rewards)
    legends = [panel.get_legend() for title, panel in panels(solution) if title == "Expected"]
    names = [[text.get_text().strip() for text in legend.get_texts()] for legend in legends]
    assert names == [["large"], ["small", "also small", "none"]]


def test_axes_are_logarithmic_only_where_values_span_decades():
    def scales(times):
        solution = tg.solve(machine(), times, rewards={"up": "failed == 0"}, accumulate=True)
        panel = dict(panels(solution))["Accumulated"]
        return panel.get_xscale(), panel.get_yscale()

    assert scales(np.geomspace(1, 1e6, 7)) == ("log", "log")
    assert scales([0, *np.geomspace(1, 1e6, 7), np.inf]) == ("symlog", "log")
    assert scales([1e-5, *TIMES]) == ("linear", "linear")


def test_probabilities_below_the_error_are_not_drawn():
    queue = tg.Queue(1, 2, capacity=25, name="q")
    solution = tg.solve(queue, TIMES, method="uniformization", tol=1e-6)
    passage = tg.first_passage(queue, TIMES, "q:full", method="uniformization", tol=1e-6)
    assert solution.probability_full(0).any() and passage.probability.any()
    for panel in dict(panels(solution))["Probability of being full"], passage.plot().axes[0]:
        assert not panel.lines[0].get_ydata().any()
