"""Stationary averages and cumulants from trajectories."""

import numpy as np
import pytest
from scipy import special

import cqtraj as cq
from support import LOWER, P1, RAISE, SX, assert_within_errors, point

TIMES = np.linspace(0, 20, 101)
RELAXING = cq.Model(variables=["x"], drift={"x": "1000 - x"}, channels=[cq.Noise({"x": 1})])
DOT = cq.Model(variables=["n"], channels=[cq.Jump(RAISE, 0.5), cq.Jump(LOWER, 0.1, {"n": 1})])
EMPTY = cq.State([1, 0], {"n": 1e9})


@pytest.mark.engine
def test_the_error_allows_for_correlation_in_time():
    edges = 1000 + np.linspace(-2, 2, 9)
    densities = {"P": cq.Density(1, {"x": edges})}
    found = cq.simulate(
        RELAXING, point(x=1000), TIMES, ntraj=3000, densities=densities, stationary=7.9, seed=1
    ).stationary
    np.testing.assert_array_equal(found.times, TIMES[40:])
    assert_within_errors(found.mean["x"] - 1000, found.stderr["x"], 0)
    assert_within_errors(found.var["x"], found.var_stderr["x"], 0.5)
    assert_within_errors(found.density["P"], found.density_stderr["P"], np.diff(special.erf(edges - 1000)) / 2)
    covariance = 0.5 * np.exp(-abs(found.times - found.times[:, None]))
    # An error from 128 groups is itself good to 6%. Without the correlation it would be a third as large.
    assert found.stderr["x"] == pytest.approx(np.sqrt(covariance.mean() / 3000), rel=0.25)


@pytest.mark.engine
def test_the_averages_are_the_integrals_over_the_window():
    model, densities = (
        cq.Model(variables=["x"], drift={"x": "-x"}, hamiltonian=SX, channels=[cq.Jump(LOWER, 1, {"x": 1})]),
        {
            "c": cq.Density(RAISE, {"x": [0, 1, 2]}),
            "ρ": cq.HybridState({"x": [0, 1, 2]}),
        },
    )
    wanted = {"observables": {"c": RAISE}, "densities": densities, "store_rho": True}
    options = {"ntraj": 1000, "seed": 1, **wanted}
    found = cq.simulate(model, cq.State([1, 0], {"x": 0}), [0, 12, 18, 24], stationary=12, **options).stationary
    # The same trajectories at the middles of 600 parts of the window, so the two differ by far less than the noise.
    sampled = cq.simulate(model, cq.State([1, 0], {"x": 0}), np.r_[0, 12.01:24:0.02], **options)
    for name in ("x", "c"):
        means = sampled.mean[name][1:]
        assert abs(found.mean[name] - means.mean()) < found.stderr[name]
        assert found.var[name] == pytest.approx(sampled.var[name][1:].mean() + means.var(), rel=0.01)
    for name in densities:
        np.testing.assert_allclose(found.density[name], sampled.density[name][1:].mean(axis=0), atol=0.005)
    assert found.rho[0, 1] == pytest.approx(found.mean["c"])


@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_the_cumulants_of_a_dot(sampling):
    result = cq.simulate(
        DOT, EMPTY, [0, 20, 40, 60], ntraj=2e5, observables={"full": P1}, stationary=20, sampling=sampling, seed=1
    )
    found, exact = result.stationary, cq.steady_state(DOT, EMPTY).cumulants["n"]
    assert_within_errors(found.cumulants["n"], found.cumulants_stderr["n"], [1 / 12, 13 / 216, *exact[2:]])
    assert (found.cumulants_stderr["n"] < [0.003, 0.01, 0.1, 1] * abs(exact)).all()
    assert_within_errors(found.mean["full"], found.stderr["full"], 5 / 6)
    assert list(found.mean) == ["full"]


def test_the_errors_of_cumulants_are_their_scatter():
    runs = [
        cq.simulate(DOT, EMPTY, [0, 20, 40, 60], ntraj=1000, stationary=20, seed=seed).stationary for seed in range(150)
    ]
    scatter = np.std([run.cumulants["n"] for run in runs], axis=0, ddof=1)
    # The scatter of 150 values is good to 6%.
    np.testing.assert_allclose(
        np.sqrt(np.mean([run.cumulants_stderr["n"] ** 2 for run in runs], axis=0)), scatter, rtol=0.25
    )


@pytest.mark.parametrize(
    ("model", "start", "words"),
    [
        (RELAXING, point(x=1001), "mean of x"),
        (RELAXING, point(x=1000), "variance of x"),
        (DOT, EMPTY, "current of n"),
    ],
)
def test_a_start_that_is_not_forgotten_warns(model, start, words):
    with pytest.warns(cq.AccuracyWarning, match=f"{words}.*start is not forgotten"):
        result = cq.simulate(model, start, np.linspace(0, 4, 21), ntraj=5000, stationary=0, seed=1)
    assert f"WARNING: the {words} changes" in repr(result)


def test_runs_merge_resume_and_are_stored(tmp_path):
    def run(**options):
        wanted = {
            "observables": {"c": RAISE, "full": P1},
            "densities": {"P": cq.Density(1, {"n": 1e9 + np.arange(5.0)})},
        }
        return cq.simulate(DOT, EMPTY, TIMES, stationary=14, seed=1, **wanted, **options)

    whole = run(ntraj=500).stationary
    run(ntraj=70, checkpoint=tmp_path / "run.h5")
    for other in (
        cq.merge([run(ntraj=199), run(ntraj=301, first=199)]),
        run(ntraj=500, checkpoint=tmp_path / "run.h5"),
        cq.load(tmp_path / "run.h5"),
    ):
        for kind in ("mean", "stderr", "var", "cumulants", "cumulants_stderr", "density", "density_stderr"):
            for name, values in getattr(whole, kind).items():
                np.testing.assert_allclose(getattr(other.stationary, kind)[name], values, rtol=1e-8, atol=1e-14)
    assert other.to_xarray()["stat_mean_full"] == other.stationary.mean["full"]


def test_one_trajectory_has_no_error_bar():
    assert cq.simulate(RELAXING, point(x=1000), TIMES, ntraj=1, stationary=5, seed=1).stationary.stderr["x"] == np.inf


def test_bad_requests():
    with pytest.raises(cq.InputError, match="at least 3 output times"):
        cq.simulate(DOT, EMPTY, [0, 1, 2], ntraj=10, stationary=0.5)
    assert cq.simulate(DOT, EMPTY, [0, 1], ntraj=10).stationary is None
