"""The default steps under monitors and noise, against exact answers."""

import numpy as np
import pytest
from scipy import linalg, special

import cqtraj as cq
from support import (
    LOWER,
    ORIGIN,
    P0,
    P1,
    QP,
    SX,
    SY,
    SZ,
    annihilation,
    assert_means,
    assert_same_trajectory,
    lindblad_means,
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


def test_a_tighter_tolerance_follows_the_same_noise_with_a_smaller_error():
    model = cq.Model(variables=["y"], hamiltonian=SX, channels=[cq.Monitor(0.5 * SZ, {"y": 1}), cq.Noise({"y": 0.3})])

    def ends(rtol):
        method = cq.Splitting(0.0625, rtol=rtol)
        result = cq.simulate(model, cq.State([1, 0], {"y": 0}), [0, 1, 2], ntraj=200, keep=200, method=method, seed=1)
        return np.array([kept.z["y"][-1] for kept in result.trajectories])

    finest = ends(1e-7)
    coarse, fine = (np.std(ends(rtol) - finest) for rtol in (1e-3, 1e-5))
    assert 0 < 5 * fine < coarse < 0.05 * np.std(finest)


def test_the_method_is_reported_and_replays():
    model = cq.Model(variables=["y"], hamiltonian=SX, channels=[cq.Monitor(P0, {"y": 1}), cq.Jump(LOWER)])
    result = cq.simulate(model, cq.State([1, 0], {"y": 0}), [0, 1, 4], ntraj=50, keep=50)
    assert f"Splitting(dt={result.method.dt}, rtol=0.001)" in repr(result)
    for method in (None, cq.Splitting(), result.method):
        replayed = cq.trajectory(model, result.initial, result.times, seed=result.seed, index=41, method=method)
        assert_same_trajectory(replayed, result.trajectories[41])


def test_steps_do_not_depend_on_units():
    def run(length, time):
        model = cq.Model(
            pairs=QP,
            params={"L": length, "T": time},
            classical_hamiltonian="p**2/(2*T)*L**2 - cos(q/L)/T",
            hamiltonian=[("q/L/T", SZ), ("1/T", SX)],
            channels=[cq.Monitor([("0.5/sqrt(T)", SZ)], {"p": "(1 + 0.3*sin(q/L))/L/sqrt(T)"})],
        )
        return cq.trajectory(model, cq.State([1, 0], ORIGIN), time * np.arange(4), seed=1).z["q"] / length

    np.testing.assert_allclose(run(2.0**-40, 2.0**-20), run(1, 1), atol=1e-9)
