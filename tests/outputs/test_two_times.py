"""Correlations and spectra."""

import numpy as np
import pytest
import qutip

import cqtraj as cq
from support import (
    CLOUD,
    LOWER,
    P1,
    QP,
    RAISE,
    SHORT_WINDOW,
    SX,
    SZ,
    TRAP,
    annihilation,
    assert_same_result,
    assert_within_errors,
    kicked_qubit,
)


@pytest.mark.parametrize("case", ["jumps", "monitor", "dark", "cavity", "euler"])
def test_a_correlation_of_operators_against_qutip(case):
    lower = annihilation(9 if case == "cavity" else 2)
    hamiltonian = 0.7 * lower.T @ lower + (case != "dark") * 0.6 * (lower + lower.T)
    a, b = (lower, lower.T) if case == "dark" else (lower.T + 0.5j * lower.T @ lower, lower)
    model = cq.Model(hamiltonian=hamiltonian, channels=[(cq.Monitor if case == "monitor" else cq.Jump)(lower)])
    times, ket, method = np.linspace(0, 3, 7), np.eye(len(lower))[0], cq.Euler(2e-3) if case == "euler" else None
    result = cq.simulate(
        model, cq.State(ket), times, ntraj=4000, correlations={"c": cq.Correlation(a, b, at=1)}, method=method, seed=1
    )
    h, c, a, b, start = map(qutip.Qobj, (hamiltonian, lower, a, b, ket))
    state = qutip.mesolve(h, start, [0, 1], [c]).states[1]
    exact = qutip.correlation_2op_1t(h, state, times[2:] - 1, [c], a, b)
    assert np.isnan(result.correlation["c"][:2]).all()
    assert_within_errors(result.correlation["c"][2:], result.correlation_stderr["c"][2:], exact, floor=1e-4)


def test_correlations_of_a_qubit_with_its_counter():
    model = cq.Model(variables=["n"], channels=[cq.Jump(LOWER, 1, {"n": 1})])
    pairs = {"nn": ("n", "n"), "en": (P1, "1 - n"), "ne": ("n", P1), "mixed": ([("1 + n", P1)], [("2 + t", P1)])}
    times = np.linspace(0, 2, 5)
    result = cq.simulate(
        model,
        cq.State([0, 1], {"n": 0}),
        times,
        ntraj=10_000,
        correlations={name: cq.Correlation(*pair, at=0.5) for name, pair in pairs.items()},
        seed=1,
    )
    then, now = np.exp(-0.5), np.exp(-times[1:])
    for name, exact in {"nn": 1 - then, "en": now, "ne": then - now, "mixed": 2.5 * now}.items():
        assert_within_errors(result.correlation[name][1:], result.correlation_stderr[name][1:], exact, name)
    assert not np.iscomplexobj(result.correlation["nn"])


def test_a_correlation_follows_triggers():
    channels = [
        cq.Trigger("t >= 0.5", cq.Jump(SX)),
        cq.Trigger("t >= 1", cq.Jump(SX)),
        cq.Trigger("t >= 1.5", stop=True),
    ]
    correlations = {"z": cq.Correlation(SZ, SZ, at=1), "x": cq.Correlation(RAISE, SX, at=2)}
    result = cq.simulate(
        cq.Model(hamiltonian=SZ, channels=channels), cq.State([1, 0]), [0, 1, 2, 3], ntraj=2, correlations=correlations
    )
    np.testing.assert_allclose(result.correlation["z"][1:], [1, -1, -1])
    np.testing.assert_allclose(result.correlation["x"][2:], 0, atol=1e-15)


def test_the_mollow_triplet():
    hamiltonian, frequencies = 2 * SX + 0.8 * SZ, np.linspace(-8, 8, 33)
    model, times = cq.Model(hamiltonian=hamiltonian, channels=[cq.Jump(LOWER)]), np.r_[0, np.linspace(15, 30, 301)]
    result = cq.simulate(
        model, cq.State([1, 0]), times, ntraj=25_000, spectra={"s": cq.Spectrum(LOWER, frequencies, at=15)}, seed=1
    )
    exact = qutip.spectrum(
        qutip.Qobj(hamiltonian), frequencies, [qutip.Qobj(LOWER)], qutip.Qobj(RAISE), qutip.Qobj(LOWER)
    )
    assert_within_errors(result.spectrum["s"], result.spectrum_stderr["s"], exact)
    assert result.spectrum_stderr["s"].max() < 0.03 * exact.max()


@pytest.mark.engine
def test_the_sign_of_an_operators_frequency():
    model, frequencies = cq.Model(hamiltonian=3 * P1, channels=[cq.Jump(LOWER)]), np.array([-3, 0, 2.5, 3])
    result = cq.simulate(
        model,
        cq.State([0, 1]),
        np.linspace(0, 25, 1001),
        ntraj=2000,
        spectra={"s": cq.Spectrum(LOWER, frequencies, at=0)},
        seed=1,
    )
    assert_within_errors(
        result.spectrum["s"], result.spectrum_stderr["s"], 1 / (0.25 + (frequencies - 3) ** 2), floor=1e-4
    )


@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_the_spectrum_of_a_thermal_oscillator(sampling):
    model = cq.Model(
        pairs=QP, classical_hamiltonian="((q - 1e6)**2 + p**2)/2", drift={"p": "-0.8*p"}, channels=[cq.Noise({"p": 1})]
    )
    start, w = cq.State([1], {"q": cq.Normal(1e6, 0.625**0.5), "p": cq.Normal(0, 0.625**0.5)}), np.linspace(-2, 2, 9)
    spectra = {"q": cq.Spectrum("q", w), "a": cq.Spectrum("q + 1j*p", w)}
    result = cq.simulate(
        model, start, np.linspace(0, 100, 501), ntraj=1024, spectra=spectra, seed=1, sampling=sampling, check=False
    )
    exact = 1 / ((1 - w * w) ** 2 + (0.8 * w) ** 2)
    assert_within_errors(result.spectrum["q"], result.spectrum_stderr["q"], exact)
    assert_within_errors(result.spectrum["a"], result.spectrum_stderr["a"], exact * (1 + w) ** 2, floor=1e-3)
    if sampling == "random":
        # A periodogram is exponentially distributed, and at zero frequency like the square of one normal number.
        np.testing.assert_allclose(result.spectrum_stderr["q"] / exact * 32, np.where(w == 0, 2**0.5, 1), rtol=0.3)


def requests():
    return {
        "correlations": {"c": cq.Correlation(RAISE, [("q", LOWER)], at=0.5), "q": cq.Correlation(SZ, "q")},
        "spectra": {"s": cq.Spectrum(LOWER, [0, 1, 2], at=0), "q": cq.Spectrum("q", [0.5, 1], at=0.5)},
        "densities": {"state": cq.HybridState({"q": [-1, 0, 1]})},
    }


@pytest.mark.engine
@SHORT_WINDOW
@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_they_change_no_trajectory_and_merge_and_resume(sampling, tmp_path):
    def run(ntraj, **options):
        return cq.simulate(
            kicked_qubit(),
            cq.State([1, 1], CLOUD),
            np.linspace(0, 2, 5),
            ntraj=ntraj,
            seed=1,
            sampling=sampling,
            **options,
        )

    whole, plain = run(700, threads=1, **requests()), run(700)
    np.testing.assert_array_equal(whole.mean["q"], plain.mean["q"])
    assert_same_result(run(700, threads=3, **requests()), whole)
    first = run(300, checkpoint=tmp_path / "a.h5", **requests())
    assert_same_result(cq.merge([first, run(400, first=300, **requests())]), whole, 1e-9)
    assert_same_result(run(700, checkpoint=tmp_path / "a.h5", **requests()), whole, 1e-9)
    data = whole.to_xarray()
    assert (data["spectrum_s"].dims, data["corr_c"].dims, data["density_state"].shape) == (
        ("frequency_s",),
        ("time",),
        (5, 2, 2, 2),
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spectra": {"s": cq.Spectrum("q", [1], at=2)}}, "an output time after `at`"),
        ({"correlations": {"c": cq.Correlation("q", "q", at=0.7)}}, "not one of the output times; the nearest is 0.5"),
        ({"correlations": {"c": ("q", "q")}}, "must be a Correlation"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(cq.InputError, match=message):
        cq.simulate(
            cq.Model(pairs=QP, classical_hamiltonian=TRAP),
            cq.State([1], CLOUD),
            np.linspace(0, 2, 5),
            ntraj=1,
            **options,
        )


@SHORT_WINDOW
@pytest.mark.parametrize(
    "output",
    [{"correlations": {"z": cq.Correlation(SZ, SZ, at=0)}}, {"spectra": {"z": cq.Spectrum(SZ, [0, 2], at=0)}}],
    ids=["correlation", "spectrum"],
)
def test_convergence_needs_no_other_output(output):
    arguments = cq.Model(hamiltonian=SX, channels=[cq.Jump(LOWER)]), cq.State([1, 1]), np.linspace(0, 3, 7)
    good = cq.convergence(*arguments, ntraj=2000, method=cq.Euler(0.002), seed=1, **output)
    bad = cq.convergence(*arguments, ntraj=200_000, method=cq.Euler(0.5), seed=1, **output)
    assert (good.converged, bad.converged) == (True, False)
    assert len(good.deviation) == 1


@pytest.mark.parametrize("offset", [0, 1e4j])
def test_the_mean_of_an_operator_adds_no_noise_to_its_spectrum(offset):
    """A drive only displaces a warm cavity, whose spectrum stays a Lorentzian."""
    a, frequencies = np.diag(np.sqrt(np.arange(1, 20)), 1), np.array([0, 0.5])
    spectra = {"a": cq.Spectrum(a + offset * np.eye(20), frequencies, at=6)}
    errors = []
    for drive in (0, 2):
        model = cq.Model(hamiltonian=drive * (a + a.T), channels=[cq.Jump(a, 2.4), cq.Jump(a.T, 0.4)], truncated=False)
        result = cq.simulate(model, cq.State(np.eye(20)[0]), np.linspace(0, 12, 61), ntraj=500, spectra=spectra, seed=1)
        errors.append(result.spectrum_stderr["a"])
        assert_within_errors(result.spectrum["a"], errors[-1], 0.4 / (1 + frequencies**2))
    assert (errors[1] < 0.06).all()
