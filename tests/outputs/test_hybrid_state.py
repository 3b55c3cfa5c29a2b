"""ρ(z) itself, with its entropy and purity."""

import numpy as np
import pytest
from scipy import special

import cqtraj as cq
from support import CLOUD, LOWER, P1, SZ, kicked_qubit


def test_its_entries_are_the_densities_of_the_matrix_units():
    edges = {"q": [-1, 0, 1], "p": [-1, 0, 0.5, 2]}
    densities = {
        "state": cq.HybridState(edges),
        "c": cq.Density(LOWER, edges),
        "e": cq.Density(P1, edges),
        "fitted": cq.HybridState({"q": 5}),
    }
    result = cq.simulate(
        kicked_qubit(), cq.State([1, 1], CLOUD), [0, 1], ntraj=500, densities=densities, store_rho=True, seed=1
    )
    assert result.density["state"].shape == (2, 2, 3, 2, 2)
    for field in (result.density, result.density_stderr, result.outside):
        np.testing.assert_allclose(
            [field["state"][..., 1, 0], field["state"][..., 1, 1]], [field["c"], field["e"]], atol=1e-13
        )
    np.testing.assert_allclose(result.density["fitted"].sum(axis=1) + result.outside["fitted"], result.rho, atol=1e-13)


def thermal_entropy(mean):
    return special.xlogy(mean + 1, mean + 1) - special.xlogy(mean, mean)


def test_gaussian_states_with_few_trajectories_in_each_bin():
    # A coherent state with a Gaussian amplitude that the bins do not see is a thermal one.
    ket = [f"(u + 1j*v)**{n}/{special.factorial(n) ** 0.5}" for n in range(10)]
    start = cq.State(ket, {"x": cq.Normal(3, 2), "u": cq.Normal(0, 0.4), "v": cq.Normal(0, 0.4)})
    model, edges = cq.Model(variables=["x", "u", "v"], dim=10, channels=[cq.Noise({"x": 3})]), np.linspace(-20, 26, 301)
    result = cq.simulate(model, start, [0, 1], ntraj=10_000, densities={"s": cq.HybridState({"x": edges})}, seed=1)
    exact = np.log(2 * np.pi * np.e * np.array([4, 13])) / 2 + thermal_entropy(0.32)
    # Without their corrections, both would be off by more than these five standard errors.
    np.testing.assert_allclose(cq.entropy(result, "s"), exact, atol=0.045)
    np.testing.assert_allclose(cq.purity(result, "s"), 1 / 1.64, atol=0.017)


@pytest.mark.parametrize("efficiency", [1, 0.5])
def test_the_purity_is_one_only_where_z_fixes_the_ket(efficiency):
    model = cq.Model(variables=["y"], channels=[cq.Monitor(0.5 * SZ, {"y": 1}, efficiency)])
    edges = np.linspace(-6, 6, 241)
    result = cq.simulate(
        model, cq.State([1, 1], {"y": 0}), [0, 1], ntraj=10_000, densities={"s": cq.HybridState({"y": edges})}, seed=1
    )
    y = np.linspace(-9, 9, 2001)
    weight = np.exp(-y * y / 2) * np.cosh(efficiency**0.5 * y)
    exact = np.average(1 - (1 - np.exp(efficiency - 1)) / np.cosh(efficiency**0.5 * y) ** 2 / 2, weights=weight)
    assert cq.purity(result, "s") == pytest.approx([1, exact], abs=5e-4 if efficiency == 1 else 8e-3)


@pytest.mark.parametrize(
    ("edges", "message"), [(np.linspace(-5, 5, 2001), "alone in their bins"), ([0, 1], "outside the bins")]
)
def test_what_cannot_be_corrected_is_said(edges, message):
    densities = {"s": cq.HybridState({"x": edges}), "d": cq.Density(1, {"x": edges})}
    result = cq.simulate(
        cq.Model(variables=["x"]), cq.State([1], {"x": cq.Normal(0, 1)}), [0], ntraj=300, densities=densities, seed=1
    )
    for function in (cq.entropy, cq.purity):
        with pytest.warns(cq.AccuracyWarning, match=message):
            function(result, "s")
        with pytest.raises(cq.InputError, match="is a Density"):
            function(result, "d")


def test_bins_that_miss_the_tails_give_no_silent_error():
    # The bins end at 8, 2.5 and 1 standard deviations. At 2.5, the entropy of what is inside is too small by 0.06.
    model = cq.Model(variables=["x"], drift={"x": "x"})
    start, densities = cq.State([1], {"x": cq.Normal(0, 1)}), {"s": cq.HybridState({"x": np.linspace(-8, 8, 81)})}
    narrow, wide = (
        cq.simulate(model, start, np.log([1, spread]), ntraj=20_000, densities=densities, seed=1) for spread in (3.2, 8)
    )
    with pytest.warns(cq.AccuracyWarning, match="outside the bins; widen"):
        assert np.isfinite(cq.entropy(narrow, "s")).all()
    for function, exact in ((cq.entropy, np.log(2 * np.pi * np.e) / 2), (cq.purity, 1)):
        with pytest.warns(cq.AccuracyWarning, match="is NaN wherever"):
            np.testing.assert_allclose(function(wide, "s"), [exact, np.nan], atol=0.025)
