"""Histograms, the bins that are fitted to a run, and the errors of conditioned moments."""

import numpy as np
import pytest

import cqtraj as cq
from support import CLOUD, ORIGIN, P1, RAISE, kicked_qubit


@pytest.mark.engine
@pytest.mark.parametrize("q_edges", [np.linspace(-1, 1, 8), [-np.inf, -0.3, 0, 0.1, 2]], ids=["even", "uneven"])
def test_a_density_is_the_histogram_of_the_trajectories(q_edges):
    edges = {"p": np.linspace(-0.5, 1, 4), "q": q_edges}
    result = cq.simulate(
        kicked_qubit(),
        cq.State([1, 1], CLOUD),
        [0, 1, 2],
        ntraj=3000,
        keep=3000,
        densities={"c": cq.Density([("q", RAISE)], edges)},
        seed=1,
    )
    for k in range(3):
        p, q, psi = (
            np.array(values)
            for values in zip(
                *((item.z["p"][k], item.z["q"][k], item.psi[k]) for item in result.trajectories), strict=True
            )
        )
        weights = q * psi[:, 1].conj() * psi[:, 0]
        real, imaginary, squares = (
            np.histogram2d(p, q, list(edges.values()), weights=part / 3000)[0]
            for part in (weights.real, weights.imag, abs(weights) ** 2)
        )
        np.testing.assert_allclose(result.density["c"][k], real + 1j * imaginary, atol=1e-14)
        np.testing.assert_allclose(
            result.density_stderr["c"][k], np.sqrt((squares - real**2 - imaginary**2) / 2999), atol=1e-12
        )
        assert result.outside["c"][k] + result.density["c"][k].sum() == pytest.approx(weights.mean())


def test_points_on_edges_fall_as_in_numpy():
    edges = np.linspace(0, 0.7, 8)
    for x in [*edges, *np.nextafter(edges, -1)]:
        result = cq.simulate(
            cq.Model(variables=["x"]),
            cq.State([1], {"x": x or 0.0}),
            [0],
            ntraj=1,
            densities={"d": cq.Density(1, {"x": edges})},
        )
        assert result.density["d"][0].tolist() == np.histogram(x if abs(x) > 1e-300 else 0, edges)[0].tolist()


@pytest.mark.parametrize(
    ("omega", "spacing", "bins"),
    [((1, -1), 0.026, 200), ((1, -1), 0.026, 12), ((2, -3), 0.026, 40), ((0.8, -0.6), 0.0052, 500)],
)
def test_fitted_bins_do_not_split_a_lattice(omega, spacing, bins):
    model, start, times = (
        cq.models.stern_gerlach(B=1.3, tau=0.02, omega=omega),
        cq.State([1, 1], {"q": 0, "p": 0.123}),
        np.linspace(0, 0.2, 5),
    )
    result = cq.simulate(
        model, start, times, ntraj=50_000, densities={"d": cq.Density(1, {"p": bins, "q": 30})}, seed=1
    )
    edges = result.edges["d"]
    np.testing.assert_allclose((edges["p"] - 0.123) / spacing % 1, 0.5, atol=1e-5)
    assert len(edges["p"]) <= bins + 2
    assert 28 <= len(edges["q"]) <= 34
    assert result.outside["d"].max() < 1e-3
    np.testing.assert_array_equal(cq.fit_bins(model, start, times, {"p": bins})["p"], edges["p"])


def test_a_variable_that_never_moves_gets_one_bin():
    assert cq.fit_bins(cq.Model(pairs=[("q", "p")]), cq.State([1], ORIGIN), [0, 1], {"q": 9})["q"].tolist() == [
        -0.5,
        0.5,
    ]


def test_the_errors_of_conditioned_moments_match_their_scatter():
    start, conditionals = cq.State([1, 0], {"q": cq.Normal(1e8, 0.5), "p": 0}), {"q": cq.Conditional("q", on=P1)}
    model = kicked_qubit(classical_hamiltonian="p**2/2", hamiltonian=[("1 + 2*(q - 1e8)", RAISE + RAISE.T)])
    runs = np.array(
        [
            cq.simulate(model, start, [0, 0.5], ntraj=1000, conditionals=conditionals, seed=seed).conditional["q"]
            for seed in range(300)
        ]
    )
    mean, stderr, var, var_stderr, _ = runs[:, :, 1].T
    # The scatter of 300 runs is itself known to 4%.
    assert (mean.std() / stderr.mean(), var.std() / var_stderr.mean()) == pytest.approx((1, 1), abs=0.2)
    assert mean.mean() - 1e8 > 5 * stderr.mean()


def test_a_value_need_not_exist_where_its_condition_fails():
    start, conditionals = cq.State([1], {"x": cq.Samples([0, 4])}), {"c": cq.Conditional("1/x", on="x > 0")}
    assert (
        cq.simulate(cq.Model(variables=["x"]), start, [0], ntraj=50, conditionals=conditionals, seed=1)
        .conditional["c"]
        .mean
        == 0.25
    )
