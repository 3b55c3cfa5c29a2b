"""The plots show the result's numbers, on the axes that they are given."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image

import cqtraj as cq
from support import CLOUD, LOWER, SHORT_WINDOW, SX, full_request, kicked_qubit


@pytest.fixture(scope="module")
def result():
    return cq.simulate(
        kicked_qubit(), cq.State([1, 1], CLOUD), np.linspace(0, 4, 5), ntraj=500, keep=1, seed=1, **full_request()
    )


def test_moments_have_error_bands(result):
    ax = plt.subplots()[1]
    assert cq.plot.moments(result, ["q", "c", "q1"], ax=ax, sigmas=3) is ax
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["q", "Re c", "Im c", "q1"]
    np.testing.assert_array_equal(ax.lines[2].get_ydata(), result.mean["c"].imag)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(
        (result.mean["q"] + 3 * result.stderr["q"]).max()
    )
    with pytest.raises(cq.InputError, match="did you mean 'u0'"):
        cq.plot.moments(result, "U0")


def test_densities_are_per_unit_size(result):
    ax = cq.plot.density(result, "u1", 2.1)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("q", "p", "$t$ = 2")
    np.testing.assert_allclose(ax.collections[0].get_array(), (result.density["u1"][2] / [0.5, 1]).T)
    np.testing.assert_allclose(
        cq.plot.density(result, "c", part="imag").patches[0].get_data().values, result.density["c"][-1].imag
    )


def test_a_time_outside_the_run_is_refused(result):
    with pytest.raises(cq.InputError, match="the run goes from 0 to 4"):
        cq.plot.density(result, "u1", 5)


def test_a_trajectory_shows_its_jumps(result):
    kept = result.trajectories[0]
    line, ticks = cq.plot.trajectory(kept, "p").lines
    assert list(ticks.get_xdata()) == [event.time for event in kept.events] != []
    assert (kept.events[0].time, kept.events[0].after["p"]) in zip(*line.get_data(), strict=True)
    quantum = cq.trajectory(cq.Model(hamiltonian=SX, channels=[cq.Jump(LOWER)]), cq.State([0, 1]), [0, 1], seed=1)
    assert cq.plot.trajectory(quantum).lines[1].get_ydata()[0] == 1


@pytest.mark.parametrize("name", ["u1", "c"])
def test_an_animation_has_a_frame_for_each_time(result, name, tmp_path):
    cq.plot.animate(result, name).save(tmp_path / "film.gif", writer="pillow", dpi=30)
    with Image.open(tmp_path / "film.gif") as film:
        assert film.n_frames == 5


def test_a_result_plots_what_was_asked_for_first(result):
    asked = ["u0", "c", "q1", "p", "density of |c|", "population"]
    assert [ax.get_ylabel() for ax in result.plot()] == [
        *asked,
        "q",
        "p",
        "variance of q",
        "variance of p",
        "q",
        "p",
        "population",
    ]
    assert [ax.get_ylabel() for ax in result.plot(["p", "c"])] == ["p", "c", "density of |c|"]


def test_what_does_not_fit_is_named():
    names = [f"x{i}" for i in range(40)]
    result = cq.simulate(
        cq.Model(variables=names, dim=2), cq.State([1, 0], dict.fromkeys(names, 0)), [0], ntraj=2, observables={"s": SX}
    )
    axes = result.plot()
    assert (len(axes), axes[0].get_ylabel()) == (36, "s")
    assert "means of variables (x35, ..., x39); variances (x0, ..., x39)" in axes[0].figure.get_suptitle()


def test_a_trajectory_shows_observables(result):
    kept = result.trajectories[0]
    population, real, imaginary = cq.plot.trajectory(kept, "u0", observables={"qc": [("q", LOWER)]}).lines[:3]
    np.testing.assert_allclose(population.get_ydata(), abs(kept.psi[:, 0]) ** 2)
    np.testing.assert_allclose(
        real.get_ydata() + 1j * imaginary.get_ydata(), kept.z["q"] * kept.psi[:, 0].conj() * kept.psi[:, 1]
    )


def test_the_bloch_sphere_beside_phase_space(result):
    model = cq.Model(hamiltonian=cq.ops.identity(3) & cq.ops.sigma_x)
    sphere = cq.plot.bloch(cq.trajectory(model, cq.State([0, 0, 1, 1j, 0, 0]), [0, np.pi / 4], seed=1))
    np.testing.assert_allclose(sphere.collections[-1]._segments3d[0], [[0, 1, 0], [0, 0, 1]], atol=1e-7)
    kept = result.trajectories[0]
    _, plane = cq.plot.bloch(kept)
    np.testing.assert_array_equal(plane.collections[0].get_segments()[1][0], [kept.z["q"][1], kept.z["p"][1]])
    with pytest.raises(cq.InputError, match="subsystem 0 has 3 levels"):
        cq.plot.bloch(cq.trajectory(model, cq.State(np.eye(6)[0]), [0, 1], seed=1), subsystem=0)


@SHORT_WINDOW
def test_correlations_spectra_and_hybrid_states():
    requests = {
        "correlations": {"c": cq.Correlation("q", "p")},
        "spectra": {"s": cq.Spectrum("q", [1, 0], at=0)},
        "densities": {"h": cq.HybridState({"q": [-9, 0, 9]})},
    }
    result = cq.simulate(kicked_qubit(), cq.State([1, 1], CLOUD), [0, 1, 2], ntraj=300, seed=1, **requests)
    np.testing.assert_array_equal(cq.plot.correlation(result).lines[0].get_ydata(), result.correlation["c"])
    np.testing.assert_array_equal(
        cq.plot.spectrum(result, "s").lines[0].get_xydata().T, [[0, 1], result.spectrum["s"][::-1]]
    )
    np.testing.assert_array_equal(cq.plot.entropy(result, "h").lines[1].get_ydata(), cq.purity(result, "h"))
    assert cq.plot.density(result, "h").patches[0].get_data().values.sum() == pytest.approx(1 / 9)
