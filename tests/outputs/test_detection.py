"""Heterodyne records, g² and the spectra of currents, against closed forms and the master equation."""

import numpy as np
import pytest
from scipy import linalg

import cqtraj as cq
from support import LOWER, ONE, P1, RAISE, SX, SY, SZ, annihilation, assert_means, assert_within_errors, point

GROUND = cq.State([1, 0])


def regressed(hamiltonian, operators, ket, at, delays, a, b, left):
    """Tr[a exp(Lτ) (b ρ(t₀) left)]."""
    one, effective = np.eye(len(ket)), hamiltonian - 0.5j * sum(c.conj().T @ c for c in operators)
    master = -1j * (np.kron(effective, one) - np.kron(one, effective.conj()))
    master = master + sum(np.kron(c, c.conj()) for c in operators)
    rho = (linalg.expm(master * at) @ np.outer(ket, np.conj(ket)).ravel()).reshape(len(ket), -1)
    return np.array([a.T.ravel() @ linalg.expm(master * delay) @ (b @ rho @ left).ravel() for delay in delays])


@pytest.mark.engine
def test_heterodyne_records_show_both_quadratures_and_one_damping():
    a, alpha, efficiency, times = annihilation(14), 0.8 - 0.9j, 0.6, np.linspace(0, 3, 7)
    model = cq.Model(variables=["I", "Q"], channels=[cq.Heterodyne(a, {"I": 1}, {"Q": 2}, efficiency)])
    start = cq.State(cq.ops.coherent(14, alpha), {"I": 0, "Q": 0})
    result = cq.simulate(model, start, times, ntraj=10_000, observables={"a": a}, paths=["I", "Q"], seed=1)
    field = np.sqrt(2 * efficiency) * alpha * 2 * (1 - np.exp(-times / 2))
    assert_means(result, {"I": field.real, "Q": 2 * field.imag})
    np.testing.assert_allclose(result.mean["a"], alpha * np.exp(-times / 2), atol=1e-3)
    covariance = np.cov(result.paths["I"][:, -1], result.paths["Q"][:, -1] / 2) / times[-1]
    assert_within_errors(covariance, np.sqrt(2 / 10_000), np.eye(2))
    assert np.allclose(cq.kramers_moyal(model, {"I": 0, "Q": 0})[0].D2, np.diag([0.5, 2]))


def test_heterodyne_detection_of_a_photon_samples_the_husimi_function():
    """With the matched filter, I + iQ is √2 α, and α has the density |α|² exp(−|α|²)/π."""
    model = cq.Model(variables=["I", "Q"], channels=[cq.Heterodyne(LOWER, {"I": "exp(-t/2)"}, {"Q": "exp(-t/2)"})])
    powers = {"r2": "(I**2 + Q**2)/2", "r4": "(I**2 + Q**2)**2/4"}
    result = cq.simulate(model, cq.State([0, 1], {"I": 0, "Q": 0}), [0, 14], ntraj=20_000, observables=powers, seed=1)
    assert_means(result, {"r2": [0, 2], "r4": [0, 6]})


def test_heterodyne_detection_is_two_monitors(tmp_path):
    both = [cq.Heterodyne(LOWER, {"I": 1}, {"Q": "1 + 0.1*I**2"}, 0.7)]
    apart = [
        cq.Monitor(LOWER / np.sqrt(2), {"I": 1}, 0.7),
        cq.Monitor(-1j * LOWER / np.sqrt(2), {"Q": "1 + 0.1*I**2"}, 0.7),
    ]
    start, method = cq.State([1, 1], {"I": 0, "Q": 0}), cq.Splitting(0.01)
    one, other = (
        cq.simulate(
            cq.Model(variables=["I", "Q"], hamiltonian=SY, channels=channels),
            start,
            [0, 1],
            ntraj=9,
            paths=["Q"],
            method=method,
            seed=1,
            check=False,
        )
        for channels in (both, apart)
    )
    np.testing.assert_allclose(one.paths["Q"], other.paths["Q"], atol=1e-12)
    one.save(tmp_path / "run.h5")
    assert cq.load(tmp_path / "run.h5").model == one.model
    with pytest.raises(cq.InputError, match=r"channels\[0\].gain_q: unknown variable 'R'"):
        cq.Model(variables=["I", "Q"], channels=[cq.Heterodyne(LOWER, {"I": 1}, {"R": 1})])


@pytest.mark.engine
@pytest.mark.parametrize("channel", [cq.Jump(LOWER), cq.Heterodyne(LOWER)], ids=["counted", "heterodyne"])
def test_resonance_fluorescence_is_antibunched(channel):
    rabi, delays = 2.0, np.linspace(0, 4, 9)
    atom, asked = cq.Model(hamiltonian=rabi / 2 * SX, channels=[channel]), cq.Correlation(P1, LOWER, 14, left=RAISE)
    result = cq.simulate(atom, GROUND, [0, *(14 + delays)], ntraj=10_000, correlations={"G": asked}, seed=1)
    beat = np.sqrt(rabi**2 - 1 / 16)
    g2 = 1 - np.exp(-0.75 * delays) * (np.cos(beat * delays) + 0.75 / beat * np.sin(beat * delays))
    assert_within_errors(result.correlation["G"][1:], result.correlation_stderr["G"][1:], g2 * (4 / 9) ** 2)
    assert np.isfinite(result.biases["corr_G"].stderr[-1])


@pytest.mark.parametrize("sides", ["both", "left", "right"])
def test_three_operators_follow_the_master_equation(sides):
    rng = np.random.default_rng(4)
    h, c, a, b, left = rng.normal(size=(5, 3, 3, 2)) @ [0.5, 0.5j]
    h, ket, delays = h + h.conj().T, np.array([0.6, 0, 0.8j]), np.linspace(0, 1.5, 4)
    b, left = (2j * np.eye(3) if sides == "left" else b), ((1 - 1j) * np.eye(3) if sides == "right" else left)
    model, asked = cq.Model(hamiltonian=h, channels=[cq.Jump(c)]), {"C": cq.Correlation(a, b, 0.7, left)}
    result = cq.simulate(model, cq.State(ket), [0, *(0.7 + delays)], ntraj=20_000, correlations=asked, seed=1)
    exact = regressed(h, [c], ket, 0.7, delays, a, b, left)
    assert_within_errors(result.correlation["C"][1:], result.correlation_stderr["C"][1:], exact)


def test_left_may_be_an_expression_or_zero():
    model, start = (
        cq.Model(variables=["x"], drift={"x": "-x"}, hamiltonian=SZ),
        cq.State([1, 0], {"x": cq.Normal(0, 1)}),
    )
    asked = {
        "classical": cq.Correlation("x**2", "x", left="x"),
        "mixed": cq.Correlation(LOWER, [("x", RAISE)], left=[("3*x", ONE)]),
        "zero": cq.Correlation(LOWER, RAISE, left=0),
    }
    result = cq.simulate(model, start, times := np.linspace(0, 1, 3), ntraj=20_000, correlations=asked, seed=1)
    for name, exact in {"classical": 3 * np.exp(-2 * times), "mixed": 3 * np.exp(2j * times), "zero": 0}.items():
        assert_within_errors(result.correlation[name], result.correlation_stderr[name], exact, name)
    assert not np.iscomplexobj(result.correlation["classical"])


def test_a_bias_in_g2_is_found_and_is_mended_unless_the_caller_gave_the_steps():
    atom, asked = cq.Model(hamiltonian=2 * SX, channels=[cq.Monitor(LOWER)]), cq.Correlation(P1, LOWER, left=RAISE)
    excited, times, options = np.array([0, 1]), [0, 1, 2], {"correlations": {"G": asked}, "seed": 1}
    with pytest.warns(cq.AccuracyWarning, match="correlation G"):
        cq.simulate(atom, cq.State(excited), times, ntraj=50_000, method=cq.Splitting(0.5), **options)
    result = cq.simulate(atom, cq.State(excited), times, ntraj=2**18, sampling="sobol", **options)
    exact = regressed(2 * SX, [LOWER], excited, 0, times, P1, LOWER, RAISE)
    assert_within_errors(result.correlation["G"], result.correlation_stderr["G"], exact)


def test_a_bias_in_a_current_is_found_in_steps_that_the_caller_gave():
    model = cq.Model(variables=["x", "v"], drift={"x": "v", "v": "-v"}, channels=[cq.Noise({"v": 1})])
    options = {"spectra": {"S": cq.Spectrum("x", [2], at=10, current=True)}, "method": cq.Splitting(0.5), "seed": 1}
    with pytest.warns(cq.AccuracyWarning, match="bias"):
        result = cq.simulate(model, point(x=0, v=0), [0, 10, 90], ntraj=40_000, **options)
    bias = result.biases["spectrum_S"]
    assert result.spectrum["S"] < 0.2 - 10 * result.spectrum_stderr["S"]
    assert_within_errors(result.spectrum["S"] - bias.value, np.hypot(result.spectrum_stderr["S"], bias.stderr), 0.2)


@pytest.mark.engine
@pytest.mark.parametrize("efficiency", [1, 0.4])
def test_the_current_of_a_monitored_qubit_has_a_peak_of_at_most_four_times_its_floor(efficiency):
    rabi, rate, omega = 3.0, 1.0, np.array([0, 1, 2.5, 3, 3.5, 6, 15])
    monitor = cq.Monitor(np.sqrt(rate / 2) * SZ, {"y": 1}, efficiency)
    model, asked = (
        cq.Model(variables=["y"], hamiltonian=rabi / 2 * SX, channels=[monitor]),
        cq.Spectrum("y", omega, 0, True),
    )
    result = cq.simulate(model, cq.State(ONE, {"y": 0}), [0, 60], ntraj=4000, spectra={"S": asked}, seed=1)
    exact = 1 + 4 * efficiency * rate**2 * rabi**2 / ((omega**2 - rabi**2) ** 2 + rate**2 * omega**2)
    assert_within_errors(result.spectrum["S"], result.spectrum_stderr["S"], exact)
    assert (result.spectrum_stderr["S"] < 0.04 * exact).all()


@pytest.mark.engine
@pytest.mark.parametrize("noises", [[], [cq.Noise({"x": 1})]], ids=["jumps alone", "beside noise"])
def test_the_current_of_a_counter_has_the_shot_noise_of_its_jumps(noises):
    """A dot fills and empties. Its noise is that of Poisson's law at high frequencies, and less at low ones."""
    fill, empty, omega = 2.0, 1.0, np.array([0, 1, 3, 20])
    model = cq.Model(variables=["n", "x"], channels=[cq.Jump(RAISE, fill), cq.Jump(LOWER, empty, {"n": 1}), *noises])
    start, asked = cq.State([1, 0], {"n": 1e9, "x": 0}), {"S": cq.Spectrum("n", omega, current=True)}
    result = cq.simulate(model, start, [0, 10, 30], ntraj=6000, spectra=asked, seed=1)
    exact = fill * empty / (fill + empty) * (1 - 2 * fill * empty / ((fill + empty) ** 2 + omega**2))
    assert_within_errors(result.spectrum["S"], result.spectrum_stderr["S"], exact)
    assert (result.spectrum_stderr["S"] < 0.03 * exact).all()
    assert np.isfinite(result.biases["spectrum_S"].stderr).all()


def test_a_current_without_shot_noise_has_the_spectrum_of_its_velocity():
    model = cq.Model(variables=["x", "v"], drift={"x": "v", "v": "-v"}, channels=[cq.Noise({"v": 1})])
    omega = np.array([0.5, 2, 8])
    asked = {"S": cq.Spectrum("x", omega, current=True)}
    result = cq.simulate(model, point(x=0, v=0), [0, 15, 45], ntraj=4000, spectra=asked, seed=1)
    assert_within_errors(result.spectrum["S"], result.spectrum_stderr["S"], 1 / (1 + omega**2))


def test_an_operator_has_no_current():
    with pytest.raises(cq.InputError, match="rate of change of a classical variable"):
        cq.simulate(cq.Model(hamiltonian=SX), GROUND, [0, 1], ntraj=1, spectra={"S": cq.Spectrum(SZ, [1], 0, True)})


class TestTruncationInTheDoubledKet:
    LEVELS = 8
    a = np.kron(ONE, annihilation(LEVELS))
    exchange = np.kron(LOWER, np.eye(LEVELS)) @ a.T

    def run(self, level, asked, **model):
        kind = "spectra" if isinstance(asked, cq.Spectrum) else "correlations"
        start = cq.State(np.eye(2 * self.LEVELS)[level])
        return cq.simulate(cq.Model(**model), start, np.linspace(0, 2, 5), ntraj=200, seed=1, **{kind: {"C": asked}})

    @pytest.mark.parametrize(
        "asked", [cq.Correlation(a, a.T), cq.Correlation(a.T, 1, left=a), cq.Spectrum(a.T, [1], 0)], ids=range(3)
    )
    def test_a_ket_that_is_lifted_to_the_top_or_beyond_it_is_refused(self, asked):
        # The excited atom could emit into the last level but one, and not into the last.
        with pytest.raises(cq.SimulationError, match=r"top levels.*'C' would be wrong"):
            self.run(2 * self.LEVELS - 2, asked, hamiltonian=self.exchange + self.exchange.T)
        with pytest.raises(cq.SimulationError, match=r"top levels.*'C' would be wrong"):
            self.run(self.LEVELS - 1, asked, channels=[cq.Jump(self.a)])

    def test_a_ket_that_fits_is_right(self):
        result = self.run(self.LEVELS - 2, cq.Correlation(self.a, self.a.T), channels=[cq.Jump(self.a)])
        exact = (self.LEVELS - 1) * np.exp(-result.times / 2)
        assert_within_errors(result.correlation["C"], result.correlation_stderr["C"], exact)

    def test_fluctuations_that_vanish_raise_no_alarm(self):
        a = annihilation(16)
        model, start = cq.Model(hamiltonian=0.5j * (a.T - a), channels=[cq.Jump(a)]), cq.State(cq.ops.coherent(16, 1))
        asked = {"C": cq.Correlation(a.T - np.eye(16), a - np.eye(16))}
        assert (
            abs(cq.simulate(model, start, [0, 1], ntraj=50, correlations=asked, seed=1).correlation["C"]).max() < 1e-9
        )
