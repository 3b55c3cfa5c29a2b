"""Single precision is taken only where it is harmless, and gives way to double precision in a lane that needs it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cqtraj as cq
from exact.noisy_models import NoisyModel
from support import LOWER, P1, SZ, point

pytestmark = pytest.mark.engine
TIMES = np.linspace(0, 2, 5)


def relaxing(centre=0.0, unit=1.0, channels=(), variables=()):
    """Ornstein and Uhlenbeck's process, whose variance tends to unit²/2."""
    drift, noise = {"x": f"{centre} - x"}, cq.Noise({"x": unit})
    return cq.Model(variables=["x", *variables], drift=drift, channels=[noise, *channels])


def assert_relaxes(result, centre, unit):
    variance = unit**2 / 2 * -np.expm1(-2 * result.times[1:])
    assert (abs(result.mean["x"][1:] - centre) < 5 * np.sqrt(variance / result.ntraj)).all()
    assert (abs(result.var["x"][1:] / variance - 1) < 5 * np.sqrt(2 / result.ntraj)).all()


@settings(max_examples=40)
@given(st.integers(0, 2**32))
def test_both_precisions_follow_the_same_noise(seed):
    case = NoisyModel(seed, has_events=False)
    single, double = (case.paths(cq.Splitting(1 / 32, precision=name), 200) for name in ("single", "double"))
    # Some tens of steps, each with a few roundings of 6e-8. In one step of some millions, those pick another level.
    distances = np.sort(abs(single - double).max(axis=(0, 2)))
    assert 1e-9 < distances[100] < 5e-6
    assert distances[-2] < 1e-4


@settings(max_examples=25)
@given(st.integers(0, 2**32))
def test_both_precisions_have_the_same_jumps_and_edges(seed):
    case = NoisyModel(seed)
    single, double = (case.paths(cq.Splitting(1 / 32, precision=name), 200) for name in ("single", "double"))
    # Rounding decides a close call now and then, and those trajectories part.
    assert (abs(single - double).max(axis=(0, 2)) < 1e-3).mean() > 0.95


def test_the_method_says_which_precision_ran_and_replays_it():
    model, start = relaxing(), point(x=1)
    result = cq.simulate(model, start, TIMES, ntraj=100, seed=1, keep=1)
    assert result.method.precision == "single"
    assert "single precision" in model.explain(start, TIMES)
    replayed = cq.trajectory(model, start, TIMES, seed=1, method=result.method)
    np.testing.assert_array_equal(replayed.z["x"], result.trajectories[0].z["x"])
    for method in (
        cq.Splitting(precision="double"),
        cq.Splitting(0.1),
        cq.Splitting(halvings=3),
        cq.Splitting(1e-3, rtol=1e-3),
    ):
        assert cq.simulate(model, start, TIMES, ntraj=100, seed=1, method=method).method.precision == "double"
    unable = cq.Splitting(0.1, between=cq.Adaptive(), precision="single")
    assert cq.simulate(model, start, TIMES, ntraj=100, seed=1, method=unable).method.precision == "double"
    with pytest.raises(cq.InputError, match="precision"):
        cq.Splitting(precision="half")


def test_an_earlier_call_with_short_steps_does_not_decide_the_precision():
    model, start = relaxing(0.25), point(x=1)
    cq.simulate(model, start, TIMES, ntraj=1, seed=1, method=cq.Splitting(1e-5, rtol=1e-3))
    assert cq.simulate(model, start, TIMES, ntraj=1, seed=1).method.precision == "single"


@pytest.mark.parametrize(("centre", "unit"), [(1e7, 1), (1e3, 1), (0, 1e-27), (0, 1e25)])
def test_offsets_and_units_that_single_precision_cannot_hold(centre, unit):
    result = cq.simulate(relaxing(centre, unit), point(x=centre), TIMES, ntraj=20_000, seed=1)
    assert result.method.precision == "double"
    assert_relaxes(result, centre, unit)


@pytest.mark.parametrize("unit", [1e-44, 1e40])
def test_a_lane_beyond_the_range_of_single_precision_takes_double(unit):
    method = cq.Splitting(0.1, precision="single")
    assert_relaxes(cq.simulate(relaxing(0, unit), point(x=0), TIMES, ntraj=20_000, seed=1, method=method), 0, unit)


def test_a_rare_path_with_a_large_offset_keeps_its_noise():
    model = cq.Model(variables=["x", "n"], channels=[cq.Noise({"x": 1}), cq.Jump(1, 2e-4, {"x": 1e9, "n": 1})])
    result = cq.simulate(
        model, point(x=0, n=0), [0, 1, 2], ntraj=500_000, seed=1, paths=["x", "n"], method=cq.Splitting()
    )
    assert result.method.precision == "single"
    x, n = result.paths["x"], result.paths["n"]
    increments = np.diff(x[(n[:, 1] == 1) & (n[:, 2] == 1), 1:])
    assert len(increments) > 50
    assert abs(increments.var() - 1) < 5 * np.sqrt(2 / len(increments))


def test_a_counter_and_the_time_stay_exact():
    model = relaxing(channels=[cq.Jump(1, 3, {"n": 1})], variables=["n"])
    arguments = {"ntraj": 200, "seed": 1, "paths": ["n"], "method": cq.Splitting(0.1, precision="single")}
    small = cq.simulate(model, point(x=0, n=0), TIMES, **arguments).paths["n"]
    large = cq.simulate(model, point(x=0, n=2**40), TIMES + 2**20, **arguments).paths["n"]
    assert small.max() > 5
    np.testing.assert_array_equal(large - 2**40, small)


def test_a_very_long_run_keeps_double_precision():
    result = cq.simulate(
        relaxing(), point(x=0), np.linspace(0, 1e5, 3), ntraj=2, seed=1, method=cq.Splitting(0.5, rtol=1e-3)
    )
    assert result.method.precision == "double"


def test_rounding_of_the_norm_does_not_pass_for_rare_jumps():
    """The chance of a jump is 2e-9 in all, where 200 roundings of the norm would make up some 1e-5."""
    channels = [cq.Monitor(SZ, {"x": 1}), cq.Jump(LOWER, 1e-9, {"n": 1})]
    model, start = (
        cq.Model(variables=["x", "n"], hamiltonian=LOWER + LOWER.T, channels=channels),
        cq.State([1, 1], {"x": 1, "n": 0}),
    )
    method = cq.Splitting(0.02, precision="single")
    single, double = (
        cq.simulate(model, start, TIMES, ntraj=64, seed=1, method=one, observables={"up": P1}, paths=["up"]).paths["up"]
        for one in (method, cq.Splitting(0.02))
    )
    # Only the normal numbers are rounded.
    assert "single precision" in model.explain(start, TIMES, method)
    np.testing.assert_allclose(single, double, atol=1e-4)


def test_the_check_counts_rounding_as_bias():
    with pytest.warns(cq.AccuracyWarning, match="double"):
        cq.simulate(
            relaxing(1e7), point(x=1e7), TIMES, ntraj=100_000, seed=1, method=cq.Splitting(0.1, precision="single")
        )


def test_a_checkpoint_is_not_resumed_in_another_precision(tmp_path):
    arguments = {"seed": 1, "checkpoint": tmp_path / "run.h5"}
    cq.simulate(relaxing(), point(x=1), TIMES, ntraj=100, **arguments)
    assert cq.simulate(relaxing(), point(x=1), TIMES, ntraj=200, **arguments).method.precision == "single"
    with pytest.raises(cq.InputError, match="precision"):
        cq.simulate(relaxing(), point(x=1), TIMES, ntraj=300, method=cq.Splitting(precision="double"), **arguments)
