"""The default steps under monitors and noise, against exact answers."""

import numpy as np
import pytest
from scipy import linalg, special

import cqtraj as cq
from support import (
    LOWER,
    ORIGIN,
    P1,
    QP,
    RAISE,
    SX,
    SY,
    SZ,
    annihilation,
    assert_means,
    assert_within_errors,
    lindblad_means,
    point,
)


@pytest.mark.parametrize(
    ("hamiltonian", "monitors", "jumps", "end"),
    [
        (SX, [3 * SZ], [], 3),
        (25 * SX, [0.6 * SZ], [], 2),
        (2 * SX, [LOWER], [], 4),
        (0.3 * SZ, [SX, 0.7 * SY], [], 1),
        (2 * SX, [0.6 * SZ], [LOWER], 4),
        (SZ, [40 * SZ], [0.7 * SX], 2),
    ],
    ids=["zeno", "fast precession", "fluorescence", "two axes", "with jumps", "jumps between collapsed states"],
)
def test_a_qubit_against_its_master_equation(hamiltonian, monitors, jumps, end):
    model = cq.Model(hamiltonian=hamiltonian, channels=[*map(cq.Monitor, monitors), *map(cq.Jump, jumps)])
    times, observables = np.linspace(0, end, 3), {"x": SX, "y": SY, "z": SZ}
    result = cq.simulate(model, cq.State([3, 1]), times, ntraj=10_000, observables=observables, seed=1)
    assert_means(result, lindblad_means(hamiltonian, monitors + jumps, [3, 1], times, observables), floor=1e-5)


def test_a_monitored_oscillator_whose_first_outputs_have_hardly_spread():
    a, times = annihilation(16), np.linspace(0, 2, 5)
    hamiltonian, observables = 0.05 * a.T @ a.T @ a @ a + a + a.T, {"n": a.T @ a}
    model = cq.Model(hamiltonian=hamiltonian, channels=[cq.Monitor(a)])
    result = cq.simulate(model, cq.State(np.eye(16)[0]), times, ntraj=5000, observables=observables, seed=1)
    assert_means(result, lindblad_means(hamiltonian, [a], np.eye(16)[0], times, observables), floor=1e-5)


def test_empty_levels_cost_no_steps():
    # `max_steps` counts the steps between the monitors' turns. Following the norms would take over 10,000.
    a = annihilation(120)
    model = cq.Model(hamiltonian=0.5 * (a + a.T), channels=[cq.Monitor(a)])
    method = cq.Splitting(between=cq.Adaptive(max_steps=1000))
    result = cq.simulate(model, cq.State(np.eye(120)[0]), [0, 3], ntraj=8, observables={"a": a}, method=method, seed=1)
    assert result.mean["a"][1] == pytest.approx(-1j * (1 - np.exp(-1.5)), abs=1e-4)


@pytest.mark.parametrize("shape", ["(abs(T) < 0.002)/0.004", "exp(-(T/0.002)**2)/(0.002*sqrt(pi))"])
def test_dephasing_acts_between_two_pulses_and_nowhere_else(shape):
    pulses = " + ".join(f"pi/4*{shape.replace('T', f'(t - {centre})')}" for centre in (31.3, 31.8))
    model = cq.Model(hamiltonian=[(pulses, SX)], channels=[cq.Monitor(0.3 * SZ)])
    result = cq.simulate(model, cq.State([1, 0]), [0, 200], ntraj=2000, observables={"e": P1}, seed=1)
    assert_means(result, {"e": [0, (1 + np.exp(-2 * 0.09 * 0.5)) / 2]}, floor=1e-4)


def test_echoes_undo_slow_noise():
    centres, width = (np.arange(12) + 0.5) / 12, 1e-5
    train = " + ".join(f"(abs(t - {centre}) < {width / 2})" for centre in centres)
    hamiltonian = [("d", SZ), (f"pi/2/{width}*({train})", SX)]
    model = cq.Model(variables=["d"], hamiltonian=hamiltonian, channels=[cq.Noise({"d": 12})])
    # A step of d at time s leaves the phase 2 ∫ sign(t) dt from s on: a triangle wave that reaches 1/12.
    result = cq.simulate(model, cq.State([1, 1], {"d": 0}), [0, 1], ntraj=2000, observables={"x": SX}, seed=1)
    assert_means(result, {"x": [1, np.exp(-(12**2) * (1 / 12) ** 2 / 3 / 2)]})


@pytest.mark.parametrize("times", [np.linspace(0, 1, 41), np.r_[0, np.logspace(-6, 0, 7)]], ids=["even", "logarithmic"])
def test_the_spread_of_a_brownian_particle_from_its_first_moments(times):
    model = cq.Model(pairs=QP, classical_hamiltonian="p**2/2", channels=[cq.Noise({"p": 1})])
    result = cq.simulate(model, cq.State([1], ORIGIN), times, ntraj=200_000, seed=1)
    np.testing.assert_allclose(result.var["q"], times**3 / 3, rtol=5 * np.sqrt(2 / result.ntraj))


def test_a_wall_written_as_a_gain_absorbs_as_brownian_motion_does():
    model = cq.Model(variables=["x"], channels=[cq.Noise({"x": "x < 0.7"})])
    result = cq.simulate(model, cq.State([1], {"x": 0}), [0, 1], ntraj=20_000, observables={"out": "x >= 0.7"}, seed=1)
    assert_means(result, {"out": [0, special.erfc(0.7 / 2**0.5)]})


def test_geometric_brownian_motion_over_many_of_its_own_times():
    model = cq.Model(variables=["x"], channels=[cq.Noise({"x": "x"})])
    with pytest.warns(cq.AccuracyWarning, match="a few trajectories dominate the mean of x"):
        result = cq.simulate(model, cq.State([1], {"x": 1}), [0, 60], ntraj=2000, observables={"log": "log(x)"}, seed=1)
    assert_means(result, {"log": [0, -30]})


def levy_area(ntraj, method=None):
    channels = [cq.Noise({"x": 1, "a": "-y/2"}), cq.Noise({"y": 1, "a": "x/2"})]
    model, start = cq.Model(variables=["x", "y", "a"], channels=channels), cq.State([1], dict.fromkeys("xya", 0))
    return cq.simulate(model, start, [0, 1], ntraj=ntraj, observables={"wave": "cos(4*a)"}, method=method, seed=1)


def test_levys_law_for_the_area_of_two_noises():
    assert_means(levy_area(1_000_000), {"wave": [1, 1 / np.cosh(2)]})


def test_gains_that_rise_from_zero_take_few_steps_at_a_tight_tolerance():
    method = cq.Splitting(rtol=1e-5, between=cq.Adaptive(max_steps=2000))
    assert_means(levy_area(500, method), {"wave": [1, 1 / np.cosh(2)]})


def test_wright_fisher_diffusion_whose_gain_vanishes_as_a_root():
    model = cq.Model(variables=["x"], channels=[cq.Noise({"x": "sqrt(max(x*(1 - x), 0))"})])
    mixed = {"mixed": "x*(1 - x)"}
    result = cq.simulate(model, cq.State([1], {"x": 0.3}), [0, 2], ntraj=1000, observables=mixed, seed=1)
    assert_means(result, {"x": 0.3, "mixed": [0.21, 0.21 * np.exp(-2)]})


def test_a_monitor_that_rare_jumps_switch_on_briefly():
    channels = [cq.Jump(1, "0.05*(1 - s)", {"s": 1}), cq.Jump(1, "40*s", {"s": -1}), cq.Monitor([("4*s", SZ)])]
    model = cq.Model(variables=["s"], channels=channels)
    result = cq.simulate(model, cq.State([1, 1], {"s": 0}), [0, 30], ntraj=4000, observables={"x": SX}, seed=1)
    assert_means(result, {"x": [1, linalg.expm(30 * np.array([[-0.05, 40], [0.05, -40 - 32]]))[:, 0].sum()]})


PAULIS = {"x": SX, "y": SY, "z": SZ}


def record_square(operators, monitor, rho, time):
    """⟨y²⟩ of a monitor's record, from the master equations of ρ, ∫ yρ and ∫ y²ρ. There is no Hamiltonian."""
    one, zero = np.eye(2), np.zeros((4, 4))
    master = sum(np.kron(c, c) - (np.kron(c.T @ c, one) + np.kron(one, c.T @ c)) / 2 for c in operators)
    signal = np.kron(monitor, one) + np.kron(one, monitor)
    whole = np.block([[master, zero, zero], [signal, master, zero], [np.eye(4), 2 * signal, master]])
    return (linalg.expm(whole * time)[8:, :4] @ np.ravel(rho))[[0, 3]].sum()


@pytest.mark.parametrize(
    ("monitor", "others", "end"),
    [(0.2 * SZ, [cq.Jump(LOWER, 1), cq.Jump(RAISE, 1)], 120), (0.15 * SZ, [cq.Monitor(2 * SX)], 40)],
    ids=["jumps", "a strong monitor"],
)
def test_a_weak_record_of_a_qubit_that_something_else_stirs(monitor, others, end):
    model = cq.Model(variables=["y"], channels=[cq.Monitor(monitor, {"y": 1}), *others])
    result = cq.simulate(model, cq.State([0, 1], {"y": 0}), [0, end], ntraj=20_000, observables={"s": "y*y"}, seed=1)
    operators = [monitor, LOWER, RAISE] if len(others) == 2 else [monitor, 2 * SX]
    assert_means(result, {"s": [0, record_square(operators, monitor, np.diag([0, 1]), end)]})


@pytest.mark.parametrize("kept", [0, 0.5, -1])
def test_jumps_that_undo_the_noise(kept):
    model = cq.Model(variables=["x"], channels=[cq.Noise({"x": 2}), cq.Jump(1, 3, {"x": f"({kept} - 1)*x"})])
    result = cq.simulate(model, point(x=0), [0, 30], ntraj=20_000, observables={"s": "x*x"}, seed=1)
    assert_means(result, {"s": [0, 120 if kept == -1 else 4 / (3 * (1 - kept**2))]})


def test_a_jump_that_reads_another_noisy_variable():
    channels = [cq.Noise({"x": 1}), cq.Jump(1, 0.5, {"total": "abs(x)"})]
    result = cq.simulate(
        cq.Model(variables=["x", "total"], channels=channels), point(x=0, total=0), [0, 9], ntraj=40_000, seed=1
    )
    assert_means(result, {"total": [0, 9 * (2 / np.pi) ** 0.5]})


@pytest.mark.parametrize("power", [4, 6])
def test_a_well_whose_bottom_is_flat(power):
    model = cq.Model(variables=["x"], drift={"x": f"-x**{power - 1}"}, channels=[cq.Noise({"x": 2**0.5})])
    result = cq.simulate(model, point(x=0), [0, 12], ntraj=20_000, observables={"s": "x*x"}, seed=1)
    assert_means(result, {"s": [0, power ** (2 / power) * special.gamma(3 / power) / special.gamma(1 / power)]})


@pytest.mark.parametrize("onset", [20, 20.3])
def test_a_noise_and_a_drive_that_begin_late(onset):
    model = cq.Model(
        pairs=QP,
        classical_hamiltonian="p**2/2",
        hamiltonian=[(f"2*(t > {onset})", SX)],
        channels=[cq.Noise({"p": f"t > {onset}"}), cq.Monitor(0.6 * SZ)],
    )
    times, observables = np.r_[0, 20:24], {"s": "q*q", "z": SZ}
    result = cq.simulate(model, cq.State([1, 0], ORIGIN), times, ntraj=20_000, observables=observables, seed=1)
    ages = np.maximum(times - onset, 0)
    spin = [lindblad_means(2 * SX, [0.6 * SZ], [1, 0], [0, age], PAULIS)["z"][1] for age in ages]
    assert_means(result, {"s": ages**3 / 3, "z": spin})


def test_rates_that_fall_by_orders_of_magnitude():
    model = cq.Model(hamiltonian=[("1/t", SX)], channels=[cq.Monitor([("0.3/sqrt(t)", SZ)])])
    times = np.logspace(-3, 3, 7)
    result = cq.simulate(model, cq.State([1, 0]), times, ntraj=10_000, observables=PAULIS, seed=1)
    assert_means(result, lindblad_means(SX, [0.3 * SZ], [1, 0], np.log(times), PAULIS))
    assert np.max(result._job.schedule.steps) > 1e4 * np.min(result._job.schedule.steps)


def test_wiseman_milburn_feedback_over_a_long_run():
    feedback, times = -0.4 * SY, np.linspace(0, 60, 31)
    model = cq.Model(hamiltonian=0.3 * SX, channels=[cq.Monitor(LOWER, feedback=feedback)])
    # The feedback leaves σy so little spread that the check would warn of the bias of its variance.
    options = {"observables": PAULIS, "stationary": 20, "check": False}
    result = cq.simulate(model, cq.State([1, 0]), times, ntraj=20_000, seed=1, **options)
    hamiltonian = 0.3 * SX + (RAISE @ feedback + feedback @ LOWER) / 2
    for name, exact in lindblad_means(hamiltonian, [LOWER - 1j * feedback], [1, 0], times, PAULIS).items():
        assert result.stationary.stderr[name] < 1.5e-3
        assert_within_errors(result.stationary.mean[name], result.stationary.stderr[name], exact[-1], name)
