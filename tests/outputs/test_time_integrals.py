"""Spectra and stationary averages are over continuous time, and say when their window is a bad one."""

import warnings

import numpy as np
import pytest

import cqtraj as cq
from support import LOWER, ORIGIN, P1, QP, RAISE, SHORT_WINDOW, SZ, TRAP, assert_within_errors, point

THERMAL = point(q=cq.Normal(0, 1), p=cq.Normal(0, 1))


def damped(friction, frequency=1):
    """An oscillator whose q and p both have the variance 1."""
    return cq.Model(
        pairs=QP,
        classical_hamiltonian=f"{frequency}*{TRAP}",
        drift={"p": f"-{friction}*p"},
        channels=[cq.Noise({"p": (2 * friction) ** 0.5})],
    )


def spectrum_of_damped(friction, frequency, w):
    return 2 * friction * frequency**2 / ((frequency**2 - w**2) ** 2 + (friction * w) ** 2)


@pytest.mark.parametrize("outputs", [4, 46])
def test_a_line_of_an_operator_has_no_alias(outputs):
    model, w = cq.Model(hamiltonian=17 * P1, channels=[cq.Jump(LOWER), cq.Jump(RAISE)]), np.linspace(-3, 18, 8)
    wanted = {"S": cq.Spectrum(LOWER, w)}
    result = cq.simulate(model, cq.State(np.eye(2)), np.linspace(0, 18, outputs), ntraj=3000, spectra=wanted, seed=1)
    assert_within_errors(result.spectrum["S"], result.spectrum_stderr["S"], 1 / (1 + (w - 17) ** 2))


@pytest.mark.parametrize("outputs", [4, 61])
def test_a_line_of_a_variable_has_no_alias(outputs):
    w = np.array([0.5, 2, 4, 6.6])
    options = {"ntraj": 1000, "spectra": {"S": cq.Spectrum("q", w)}, "seed": 1}
    result = cq.simulate(damped(2, 7), THERMAL, np.linspace(0, 60, outputs), **options)
    assert_within_errors(result.spectrum["S"], result.spectrum_stderr["S"], spectrum_of_damped(2, 7, w))


def test_the_spectrum_of_a_telegraph_that_switches_between_the_outputs():
    model, w = cq.Model(variables=["s"], channels=[cq.Jump(1, 20, {"s": "-2*s"})]), np.array([0, 3, 30])
    result = cq.simulate(model, point(s=1), [0, 5, 15], ntraj=2000, spectra={"S": cq.Spectrum("s", w)}, seed=1)
    assert_within_errors(result.spectrum["S"], result.spectrum_stderr["S"], 80 / (1600 + w**2))


@SHORT_WINDOW
@pytest.mark.parametrize("end", [30, 100, 400])
def test_the_error_of_a_narrow_line_covers_its_window(end):
    w = np.array([0.9, 1, 1.05])
    result = cq.simulate(damped(0.1), THERMAL, [0, end], ntraj=3000, spectra={"S": cq.Spectrum("q", w, at=0)}, seed=1)
    assert_within_errors(result.spectrum["S"], result.spectrum_stderr["S"], spectrum_of_damped(0.1, 1, w))
    assert end < 400 or result.spectrum_stderr["S"][1] < 0.06 * result.spectrum["S"][1]


def test_a_window_that_is_far_too_short_asks_for_a_longer_run():
    with pytest.warns(cq.AccuracyWarning, match=r"too short for the spectrum S.*run for longer"):
        cq.simulate(damped(0.02), THERMAL, [0, 30], ntraj=2000, spectra={"S": cq.Spectrum("q", [1], at=0)}, seed=1)


def test_a_spectrum_without_a_start_forgets_the_initial_state():
    model, w = cq.Model(channels=[cq.Jump(LOWER, 1.5), cq.Jump(RAISE, 0.5)]), np.array([0, 1.0])
    options = {"ntraj": 4000, "spectra": {"S": cq.Spectrum(LOWER, w)}, "seed": 1}
    result = cq.simulate(model, cq.State([0, 1]), [0, 6, 18], **options)
    assert_within_errors(result.spectrum["S"], result.spectrum_stderr["S"], 0.5 / (1 + w**2))
    with pytest.raises(cq.InputError, match=r"state still changes.*give `at`"):
        cq.simulate(model, cq.State([0, 1]), [0, 0.3, 0.9], **options)
    with pytest.raises(cq.InputError, match="output time in the middle third"):
        cq.simulate(model, cq.State([0, 1]), [0, 18], **options)


@pytest.mark.parametrize("channel", [cq.Noise({"x": 0.2}), cq.Jump(1, 1, {"x": "0.2*u"}, draws={"u": "normal"})])
def test_outputs_in_step_with_a_drive_do_not_make_an_average_stroboscopic(channel):
    model = cq.Model(variables=["x"], drift={"x": "-x + 8*cos(2*pi*t)"}, channels=[channel])
    found = cq.simulate(model, point(x=0), [0, 14, 22, 30], ntraj=1000, stationary=14, seed=1).stationary
    assert_within_errors(found.mean["x"], found.stderr["x"], 0)
    assert_within_errors(found.var["x"], found.var_stderr["x"], 32 / (1 + 4 * np.pi**2) + 0.02)


def wells(noise):
    return cq.Model(variables=["x"], drift={"x": "2*x - 2*x**3"}, channels=[cq.Noise({"x": noise})])


@pytest.mark.parametrize(
    "model",
    [
        wells(0.25),
        wells(0)._replace(channels=[cq.Jump(1, 4, {"x": "0.12*u"}, draws={"u": "normal"})]),
        cq.Model(variables=["x"], channels=[cq.Jump(1, 1e-7, {"x": "-2*x"})]),
    ],
    ids=["noise", "kicks", "slow switch"],
)
def test_a_window_in_which_no_trajectory_leaves_its_well_warns(model):
    with pytest.warns(cq.AccuracyWarning, match="do not mix.*steady_state"):
        cq.simulate(model, point(x=-1), [0, 10, 20, 30], ntraj=500, stationary=10, seed=1)


def test_a_level_that_fills_only_after_the_window_warns_and_a_harmless_slow_jump_does_not():
    def run(slow):
        levels = np.eye(3)
        drive, decay = np.outer(levels[0], levels[1]) + np.outer(levels[1], levels[0]), np.outer(levels[0], levels[1])
        model = cq.Model(hamiltonian=drive, channels=[cq.Jump(decay), cq.Jump(slow, 1e-7)])
        observables = {"e": np.diag(levels[1])}
        cq.simulate(
            model, cq.State(levels[0]), [0, 20, 30, 40], ntraj=500, observables=observables, stationary=20, seed=1
        )

    with pytest.warns(cq.AccuracyWarning, match="do not mix.*mean of e"):
        run([[0, 0, 0], [0, 0, 0], [0, 1, 0]])
    run(np.diag([1, -1, 0]))


def test_a_conserved_total_is_not_taken_for_a_well():
    drift, channels = {"a": "sinh(b - a)", "b": "sinh(a - b)"}, [cq.Noise({"a": 0.2, "b": -0.2})]
    model = cq.Model(variables=["a", "b", "c"], drift=drift | {"c": "a*b - c"}, channels=channels)
    found = cq.simulate(model, point(a=1, b=1, c=1), [0, 10, 20, 30], ntraj=500, stationary=10, seed=1).stationary
    assert_within_errors(found.mean["a"], found.stderr["a"], 1)


def test_wells_that_mix_give_no_warning():
    found = cq.simulate(wells(1.2), point(x=-1), [0, 20, 40, 60], ntraj=500, stationary=20, seed=1).stationary
    assert_within_errors(found.mean["x"], found.stderr["x"], 0)


@pytest.mark.parametrize("force", ["0", "0.3*sin(q)", "0.5"])
def test_a_position_that_spreads_for_ever_is_not_blamed_on_the_start(force):
    model = cq.Model(pairs=QP, drift={"q": "p", "p": f"{force} - p"}, channels=[cq.Noise({"p": 2**0.5})])
    found = cq.simulate(model, point(**ORIGIN), [0, 20, 40, 60], ntraj=1000, stationary=20, seed=1).stationary
    assert_within_errors(found.var["p"], found.var_stderr["p"], 1)


def test_a_drift_of_the_integrator_is_blamed_on_the_method():
    arguments = cq.Model(pairs=QP, classical_hamiltonian=TRAP), point(q=1, p=0), np.linspace(0, 400 * np.pi, 5)
    with warnings.catch_warnings(record=True, action="always") as caught:
        cq.simulate(*arguments, ntraj=64, observables={"E": TRAP}, stationary=0, method=cq.Adaptive(1e-4), seed=1)
    assert ["use Adaptive" in str(warning.message) for warning in caught] == [True]


@pytest.mark.parametrize(
    ("channel", "end"),
    [(cq.Noise({"x": "x"}), 20), (cq.Jump(1, 1, {"x": "x*(exp(u - 0.5) - 1)"}, draws={"u": "normal"}), 20)],
)
def test_a_mean_that_a_few_trajectories_dominate_warns(channel, end):
    model = cq.Model(variables=["x"], channels=[channel])
    with pytest.warns(cq.AccuracyWarning, match="a few trajectories dominate the mean of x.*logarithm"):
        cq.simulate(model, point(x=1), [0, end], ntraj=3000, seed=1)
    short = cq.simulate(model, point(x=1), [0, 0.5], ntraj=3000, seed=1)
    assert_within_errors(short.mean["x"], short.stderr["x"], 1)


def test_a_rare_but_bounded_event_is_no_heavy_tail():
    model = cq.Model(variables=["n"], hamiltonian=SZ, channels=[cq.Noise({"n": 1e-3}), cq.Jump(1, 0.01, {"n": 100})])
    result = cq.simulate(model, cq.State([1, 0], {"n": 0}), [0, 1], ntraj=5000, seed=1)
    assert_within_errors(result.mean["n"][1], result.stderr["n"][1], 1)
