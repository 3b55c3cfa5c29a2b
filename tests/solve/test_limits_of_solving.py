"""The errors of the cells, what needs no grid, and the limits on time and memory."""

import itertools
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from scipy import special

import cqtraj as cq
from cqtraj._solve import limits
from support import LOWER, SX, SZ, annihilation, assert_covered, point

RELAXING = cq.Model(variables=["x"], drift={"x": "-x"}, channels=[cq.Noise({"x": 1})])


def test_a_narrow_marginal_does_not_ring():
    model, times = cq.Model(variables=["x"], drift={"x": "-x"}, channels=[cq.Noise({"x": 0.1})]), np.linspace(0, 2, 6)
    solution = cq.solve(model, point(x=-4), times)
    spreads = np.sqrt(1e-300 - 0.005 * np.expm1(-2 * times))
    exact = np.diff(special.ndtr((solution.grid["x"] + 4 * np.exp(-times[:, None])) / spreads[:, None]))
    assert_covered(solution.marginal["x"], solution.marginal_error["x"], exact, 0.05)
    assert solution.marginal["x"].min() > -1e-4


def test_the_error_of_a_marginal_that_no_grid_resolves():
    """What has not jumped yet is still at one point."""
    model = cq.Model(variables=["x"], channels=[cq.Jump(1, 1, {"x": "g - x"}, draws={"g": "normal"})])
    solution = cq.solve(model, point(x=0.3), [0, 1])
    edges, waiting = solution.grid["x"], np.exp([[0], [-1]])
    exact = waiting * np.diff(1.0 * (edges > 0.3)) + (1 - waiting) * np.diff(special.ndtr(edges))
    assert_covered(solution.marginal["x"], solution.marginal_error["x"], exact, 2)
    assert (solution.marginal["x"] >= -solution.marginal_error["x"]).all()


def test_the_error_of_the_state():
    """A measurement of σz sorts the levels into two Gaussians, and leaves the coherence between them."""
    model = cq.Model(variables=["x"], channels=[cq.Monitor(0.5 * SZ, {"x": 1})])
    solution = cq.solve(model, cq.State([2, 1j], {"x": 0}), [0, 1], densities={"P": cq.Density(1, {"x": [0, 1]})})
    up, between, down = (np.diff(special.ndtr(solution.grid["x"] - mean)) for mean in (1, 0, -1))
    coherence = 0.4j * np.exp(-0.5) * between
    exact = np.transpose([[0.8 * up, coherence], [-coherence, 0.2 * down]])
    assert_covered(solution.state[1], solution.state_error[1], exact, 1e-3)


def test_a_variable_at_rest_has_one_point():
    drift = {"x": "-x + y*z", "y": "sin(z) - y*x", "z": "y*exp(t)"}
    model = cq.Model(variables=list("xyz"), drift=drift, channels=[cq.Noise({"x": 1})])
    solution = cq.solve(model, point(x=1, y=0, z=0), [0, 1])
    assert solution.points["y"].tolist() == solution.points["z"].tolist() == [0]
    assert_covered(solution.mean["x"], solution.error["x"], np.exp([0, -1]), 1e-4)


def test_a_short_pulse_moves_a_variable_from_rest():
    model = cq.Model(variables=["x", "y"], drift={"x": "1000*(0.3 < t < 0.301)", "y": "x"})
    solution = cq.solve(model, point(x=0, y=0), [0, 1])
    assert_covered(solution.mean["y"], solution.error["y"] + 1e-12, [0, 0.6995], 1e-4)


def test_a_conserved_total_needs_no_axis():
    """Three continuous variables are one too many, but the third follows from the others."""
    model = cq.Model(variables=list("xyz"), drift={"x": "z - x", "y": "x - y", "z": "y - z"})
    solution = cq.solve(model, point(x=1, y=0, z=0), [0, 1])
    exact = (1 + 2 * np.exp(-1.5) * np.cos(3**0.5 / 2 + 2 * np.pi / 3)) / 3
    assert_covered(solution.mean["z"], solution.error["z"] + 1e-12, [0, exact], 1e-3)


def test_a_conserved_total_on_a_lattice_of_tenths():
    channels = [cq.Jump(1, "10*a", {"a": -0.1, "b": 0.2}), cq.Jump(1, "15*b", {"a": 0.1, "b": -0.2})]
    steady = cq.steady_state(cq.Model(variables=["a", "b"], channels=channels), point(a=0.7, b=0))
    np.testing.assert_allclose(steady.points["b"], 0.2 * np.arange(8))
    exact = special.binom(7, np.arange(8)) * 3.0 ** np.arange(7, -1, -1) / 4**7
    assert_covered(steady.marginal["b"], steady.marginal_error["b"], exact, 1e-9)


@pytest.mark.parametrize(("observable", "words"), [("log(x + 2)", "not finite"), ("1/(x - 0.1)**2", "has no mean")])
def test_an_observable_that_does_not_exist_is_refused(observable, words):
    with pytest.raises(cq.InputError, match=words):
        cq.steady_state(RELAXING, point(x=1), observables={"o": observable})


def test_an_observable_that_lives_in_a_far_tail():
    model = cq.Model(variables=["n"], channels=[cq.Jump(1, 2, {"n": 1}), cq.Jump(1, "n", {"n": -1})])
    with pytest.raises(cq.InputError, match="much of its mean lies beyond the grid's end"):
        cq.steady_state(model, point(n=0), observables={"o": "20**n"})
    steady = cq.steady_state(model, point(n=0), observables={"o": "2**n"})
    assert_covered(steady.mean["o"], steady.error["o"], np.exp(2), 1e-4)
    steady = cq.steady_state(RELAXING, point(x=0), observables={"P": "x > 9"})
    assert_covered(steady.mean["P"], steady.error["P"], special.erfc(9) / 2, 1e-6)


@pytest.mark.parametrize("end", [1, 0.7, 3])
def test_a_stiff_ramp_reaches_its_last_time(end):
    channels = [cq.Noise({"x": 1}), cq.Trigger("abs(x) >= 1", stop=True)]
    model = cq.Model(variables=["x"], drift={"x": "t - 12*x"}, channels=channels)
    solution = cq.solve(model, point(x=0), [0, end / 2, end], observables={"out": "abs(x) >= 1"})
    # So few have stopped that the mean is nearly that of the free motion.
    exact = (end + np.expm1(-12 * end) / 12) / 12
    assert abs(solution.mean["x"][-1] - exact) < solution.error["x"][-1] + solution.mean["out"][-1] < 0.05


def test_a_slow_sweep_over_a_barrier_reaches_its_tolerance():
    """In the end the left well is gone, and the density follows the tilt but for a lag of about 2·10⁻⁵."""
    model = cq.Model(variables=["x"], drift={"x": "x - x**3 + 1e-4*t - 0.5"}, channels=[cq.Noise({"x": 0.3})])
    solution, x = cq.solve(model, point(x=-1), [0, 1e4]), np.linspace(-3, 3, 6001)
    exact = special.softmax((x**2 / 2 - x**4 / 4 + x / 2) / 0.045) @ x
    assert_covered(solution.mean["x"][-1], solution.error["x"][-1] + 2e-5, exact, 3e-4)


def test_a_fast_oscillation_is_not_damped_by_long_steps():
    """The phase turns by 10⁷ radians, while the line decays at its own slow rate."""
    times, model = np.linspace(0, 2, 3), cq.Model(hamiltonian=2.5e6 * SZ, channels=[cq.Jump(SZ, 0.5)])
    solution = cq.solve(model, cq.State([1, 1]), times, observables={"x": SX})
    assert_covered(solution.mean["x"], solution.error["x"], np.cos(5e6 * times) * np.exp(-times), 1e-6)


def test_the_answer_does_not_depend_on_the_load(monkeypatch):
    def solved():
        with pytest.warns(cq.AccuracyWarning, match="would pass the timeout"):
            return cq.solve(
                cq.Model(variables=["x"], drift={"x": "-x"}),
                cq.State([1], {"x": cq.Uniform(0, 5)}),
                np.linspace(0, 3, 21),
                observables={"P": "x > 1"},
                timeout=0.2,
            )

    monkeypatch.setattr(time, "monotonic", lambda: 0.0)
    idle, ticks = solved(), itertools.count()
    # Other programs take so long that the timeout has passed at once, though not its two seconds of grace.
    monkeypatch.setattr(time, "monotonic", lambda: 1.9 * (next(ticks) > 5))
    np.testing.assert_array_equal(solved().marginal["x"], idle.marginal["x"])


def test_the_wall_clock_ends_a_call_that_other_programs_hold_up(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(time, "monotonic", lambda: 0.1 * next(ticks))
    with pytest.raises(cq.InputError, match="timeout of 1 s passed"):
        cq.solve(RELAXING, point(x=1), [0, 1], timeout=1)


@pytest.mark.parametrize(("levels", "timeout", "words"), [(40, 1e6, "GiB of memory"), (24, 0.1, "raise the timeout")])
def test_a_large_model_is_refused_before_any_trajectory_runs(monkeypatch, levels, timeout, words):
    monkeypatch.setattr("cqtraj._solve.attempt.pilot_over", None)
    monkeypatch.setattr(limits, "_GRACE", 0)
    a = annihilation(levels)
    monitors = [cq.Monitor(a, {"i": 1}), cq.Monitor(1j * a, {"q": 1})]
    model = cq.Model(variables=["i", "q"], drift={"i": "-i", "q": "-q"}, hamiltonian=a + a.T, channels=monitors)
    with pytest.raises(cq.InputError, match=f"elements of ρ.*{words}"):
        cq.solve(model, cq.State(np.eye(levels)[0], {"i": 0, "q": 0}), [0, 1], timeout=timeout)


def test_the_work_is_linear_in_the_output_times():
    model = cq.Model(variables=["n"], hamiltonian=SX, channels=[cq.Jump(LOWER, 1, {"n": 1})])

    def calls(count):
        counted = itertools.count()
        threading.setprofile(lambda *_: next(counted))
        try:
            cq.solve(model, cq.State([0, 1], {"n": 0}), np.linspace(0, 300, count))
        finally:
            threading.setprofile(None)
        return next(counted)

    assert calls(3000) < 10 * calls(300)


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a signal")
def test_ctrl_c_ends_a_long_factorisation():
    code = """
import cqtraj as cq, scipy.sparse.linalg as linalg
from cqtraj.ops import *
factorise = linalg.splu
linalg.splu = lambda *given, **named: (print(flush=True), factorise(*given, **named))[1]
x, z, down = ([on_site(op, k, [2] * 7) for k in range(7)] for op in (sigma_x, sigma_z, sigma_minus))
terms = [(1, op) for op in x] + [(1, a @ b) for a, b in zip(z, z[1:])]
cq.steady_state(cq.Model(hamiltonian=terms, channels=list(map(cq.Jump, down))), cq.State(basis(128, 0)), timeout=1e4)
"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        try:
            assert child.stdout.readline()
            time.sleep(0.3)
            child.send_signal(signal.SIGINT)
            # The factorisation would take about a minute.
            assert b"KeyboardInterrupt" in child.communicate(timeout=10)[1]
        finally:
            child.kill()
