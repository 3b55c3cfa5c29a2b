"""A run's measurement of its own bias."""

import shutil
import warnings

import numpy as np
import pytest

import cqtraj as cq
from support import ORIGIN, P1, QP, RAISE, SX, SZ, TESTS, TRAP, assert_same_result, assert_within_errors, kicked_qubit

DAMPED = cq.Model(variables=["x"], drift={"x": "-x"}, channels=[cq.Noise({"x": 1})]), cq.State([1], {"x": 0})


def warned(*arguments, match, **options):
    with pytest.warns(cq.AccuracyWarning, match=match):
        return cq.simulate(*arguments, **{"seed": 1} | options)


def test_the_bias_of_a_variance_is_the_known_one():
    # The gain is read in the middle of each step, so ∫ t² dt falls short by t dt²/12.
    model = cq.Model(variables=["x"], channels=[cq.Noise({"x": "t"})])
    message = r"variance of x at t = \d+ has a bias of -0.0\d+ ± .*standard error of .*smaller dt"
    result = warned(model, DAMPED[1], [0, 1, 2], ntraj=400_000, method=cq.Splitting(0.5), match=message)
    assert_within_errors(result.var_bias["x"][1:], result.var_bias_stderr["x"][1:], [-1 / 48, -1 / 24], floor=0.02)
    assert result.var_bias_stderr["x"][1] < 0.003
    assert "WARNING: the variance of x" in repr(result)


@pytest.mark.parametrize(
    "basis", [np.eye(2), np.array([[1, 1], [1, -1]]) / 2**0.5], ids=["exact step", "in its eigenbasis"]
)
def test_the_bias_of_a_mean_is_its_distance_from_the_exact_one(basis):
    x, z = basis @ SX @ basis, basis @ SZ @ basis
    model, times = cq.Model(hamiltonian=1.5 * x, channels=[cq.Monitor(0.6 * z)]), np.array([0, 1.0, 2])
    options = {"ntraj": 50_000, "observables": {"z": z}, "method": cq.Splitting(1)}
    result = warned(model, cq.State(basis[0]), times, match="of z", **options)
    frequency = np.sqrt(9 - 0.36**2)
    exact = np.exp(-0.36 * times) * (np.cos(frequency * times) + 0.36 / frequency * np.sin(frequency * times))
    errors = np.hypot(result.stderr["z"], result.bias_stderr["z"])
    # At so long a step, the next order is a third of the bias.
    assert_within_errors(result.mean["z"] - result.bias["z"], errors + abs(result.bias["z"]) / 15, exact)
    assert (abs(result.mean["z"] - exact) > 8 * errors).any()


def test_euler_is_checked_only_on_request():
    arguments = cq.models.stern_gerlach(), cq.State([1, 0], ORIGIN), [0, 0.1]
    assert cq.simulate(*arguments, ntraj=100, method=cq.Euler(1e-3)).bias == {}
    result = warned(*arguments, ntraj=400_000, method=cq.Euler(1e-3), check=True, match="use Euler")
    exact = 0.9 * 1e-6 * 100 * 99 / 2 - 0.1**2 / 2
    assert_within_errors(result.bias["q"][1], result.bias_stderr["q"][1], -exact, floor=0.02)


def test_errors_that_add_up_over_many_periods():
    arguments = cq.Model(pairs=QP, classical_hamiltonian=TRAP), cq.State([1], {"q": 1, "p": 0}), [0, 2000 * np.pi]
    result = warned(*arguments, ntraj=2, observables={"E": TRAP}, method=cq.Adaptive(), match=r"use Adaptive\(rtol=")
    assert result.bias["E"][1] == pytest.approx(result.mean["E"][1] - 0.5, rel=0.05)
    refined = cq.simulate(*arguments, ntraj=2, observables={"E": TRAP})
    assert refined.mean["E"][1] == pytest.approx(0.5, rel=1e-5)


@pytest.mark.parametrize("coupling", [0, 0.1], ids=["diagonal", "not diagonal"])
def test_a_phase_that_rounding_has_eaten(coupling):
    hamiltonian = np.diag([0, 3e14, 3e14 + 1.0])
    hamiltonian[1, 2] = hamiltonian[2, 1] = coupling
    arguments = cq.Model(hamiltonian=hamiltonian), cq.State([1, 1, 1]), [0, 2.71]
    warned(*arguments, ntraj=2, observables={"c": np.diag([0, 1], 1)}, match="mean of c .*rounding.*rotating frame")
    if not coupling:
        cq.simulate(*arguments, ntraj=2, observables={"population": np.diag([0, 1, 0])})


@pytest.mark.engine
@pytest.mark.parametrize("model", [kicked_qubit(), cq.models.stern_gerlach(), cq.models.continuous_stern_gerlach()])
def test_the_check_changes_nothing_else(model):
    arguments = model, cq.State([1, 1], ORIGIN), np.linspace(0, 0.1, 11)
    options = {"ntraj": 9000, "seed": 1, "keep": 2, "observables": {"c": RAISE}}
    checked, plain = (cq.simulate(*arguments, check=check, **options) for check in (True, False))
    assert_same_result(checked, plain)
    assert (plain.bias, plain.bias_stderr, list(checked.bias)) == ({}, {}, ["q", "p", "c"])
    assert ("from 576 coarser runs" if model._compiled.monitors else "from 32 finer runs") in repr(checked)


def test_it_merges_and_is_stored(tmp_path):
    def run(first, ntraj, **options):
        return cq.simulate(*DAMPED, [0, 1, 2], ntraj=ntraj, first=first, seed=1, **options)

    whole, parts = run(0, 4200), [run(0, 4100, threads=1), run(4100, 100)]
    parts[0].save(tmp_path / "part.h5")
    merged = cq.merge([cq.load(tmp_path / "part.h5"), parts[1]])
    for field in ("bias", "bias_stderr", "var_bias", "var_bias_stderr"):
        np.testing.assert_allclose(getattr(merged, field)["x"], getattr(whole, field)["x"], rtol=1e-9, atol=1e-16)
    np.testing.assert_array_equal(whole.to_xarray()["bias_mean_x"], whole.bias["x"])
    # A run without the check adds its trajectories, and no pairs.
    mixed = cq.merge([parts[0], run(4100, 100, check=False)])
    np.testing.assert_allclose([mixed.mean["x"], mixed.bias["x"]], [whole.mean["x"], parts[0].bias["x"]], atol=1e-15)
    unchecked = run(100, 50)
    assert np.isnan(unchecked.bias["x"]).all()
    assert np.isinf(unchecked.bias_stderr["x"]).all()


def test_of_very_many_times_some_are_checked():
    model = cq.Model(pairs=QP, classical_hamiltonian=TRAP)
    result = cq.simulate(model, cq.State([1], {"q": 1, "p": 0}), np.linspace(0, 9, 100_000), ntraj=2)
    assert np.isnan(result.bias["q"][0::2]).all()
    np.testing.assert_allclose(result.bias["q"][1::2], (result.mean["q"] - np.cos(result.times))[1::2], atol=2e-8)


def test_false_alarms_are_rare():
    arguments = (
        cq.Model(hamiltonian=SX, channels=[cq.Monitor(0.5 * SZ), cq.Jump(RAISE, 0.5)]),
        cq.State([1, 0]),
        [0, 1, 2],
    )
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for seed in range(80):
            cq.simulate(*arguments, ntraj=2 + seed % 40, observables={"e": P1}, seed=seed, threads=1)
    assert not said


def test_a_checkpoint_of_the_first_release_resumes_with_its_step(tmp_path):
    shutil.copy(TESTS / "data" / "format-1-default-step.h5", tmp_path / "run.h5")
    arguments = cq.models.continuous_stern_gerlach(), cq.State([1, 1], ORIGIN), np.linspace(0, 0.05, 3)
    options = {"ntraj": 300, "seed": 1, "densities": {"d": cq.Density(1, {"p": 8})}}
    stored = cq.load(tmp_path / "run.h5")
    resumed = cq.simulate(*arguments, checkpoint=tmp_path / "run.h5", **options)
    assert (stored.ntraj, stored.method.rtol, resumed.method) == (100, None, stored.method)
    options |= {"ntraj": 200, "first": 100, "densities": stored._job.densities}
    rest = cq.simulate(*arguments, method=stored.method, **options)
    for name, mean in resumed.mean.items():
        np.testing.assert_allclose(mean, (stored.mean[name] + 2 * rest.mean[name]) / 3, rtol=1e-9)


@pytest.mark.parametrize("name", ["n", "far", "q"])
def test_a_target_is_not_met_by_seeing_nothing(name):
    model = cq.Model(variables=["n", "q"], drift={"q": "n"}, channels=[cq.Jump(1, 2e-5, {"n": 1})])
    # A little noise in n at the start gives it an error bar long before the first jump.
    start = cq.State([1], {"n": cq.Normal(0, 1e-6) if name == "n" else 0, "q": 0})
    options = {"ntraj": 10**7, "observables": {"far": "n > 0.5"}, "target_stderr": {name: 5e-6}, "seed": 1}
    result = cq.simulate(model, start, [0, 1], **options)
    assert result.ntraj < 10**7
    assert_within_errors(result.mean[name][1], result.stderr[name][1], 1e-5 if name == "q" else 2e-5)
