"""Sums of equal jumps meet thresholds and the edges of bins as they would in exact arithmetic."""

import numpy as np
import pytest
from scipy import stats

import cqtraj as cq
from support import assert_within_errors, point


@pytest.mark.engine
@pytest.mark.parametrize(
    ("start", "step", "when", "jumps"),
    [
        (0, 0.1, "x >= 1", 10),
        (0, 0.1, "x > 0.3", 4),
        (0, 0.1, "x >= 3*0.1", 3),
        (0, 0.1, "x == 0.8", 8),
        (0, 0.1, "floor(x/0.1) >= 3", 3),
        (0, 0.1, "x > 1 - 1e-12", 10),
        (0, 0.1, "x >= 1 + 1e-12", 11),
        (0, 0.001, "x >= 7", 7000),
        (0.05, 0.1, "x >= 0.95", 9),
        (100, -0.1, "x <= 0", 1000),
        (100, -0.1, "x < 0", 1001),
        (0, 1 / 3, "x >= 5", 15),
        (0, np.pi / 50, "x >= 2*pi", 100),
        (0, 1.6e-19, "x >= 1.6e-17", 100),
    ],
)
def test_the_jump_at_which_a_threshold_is_met(start, step, when, jumps):
    model = cq.Model(variables=["x", "n"], channels=[cq.Jump(1, 1, {"x": step, "n": 1}), cq.Trigger(when, stop=True)])
    assert cq.trajectory(model, point(x=start, n=0), [0, 20_000], seed=1).z["n"][1] == jumps


def test_a_rate_that_switches_off_at_zero():
    channels = [cq.Jump(1, 1, {"x": 0.1}), cq.Jump(1, "2*(x > 0)", {"x": -0.1})]
    model, asked = cq.Model(variables=["x"], channels=channels), {"empty": "x == 0"}
    result = cq.simulate(model, point(x=0), [0, 60], ntraj=10_000, observables=asked, seed=1)
    assert_within_errors(result.mean["empty"][1], result.stderr["empty"][1], 0.5)


@pytest.mark.parametrize("edges", [np.arange(0, 2.05, 0.1), np.linspace(-10, 2, 121)])
def test_each_sum_falls_into_the_bin_that_begins_at_it(edges):
    model, bins = cq.Model(variables=["x"], channels=[cq.Jump(1, 1, {"x": 0.1})]), {"d": cq.Density(1, {"x": edges})}
    result = cq.simulate(model, point(x=0), [0, 8], ntraj=50_000, densities=bins, seed=1)
    found, stderr = result.density["d"][1][-20:-1], result.density_stderr["d"][1][-20:-1]
    assert_within_errors(found, stderr, stats.poisson.pmf(np.arange(19), 8))
