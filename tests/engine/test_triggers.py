"""Gates, measurements, walls, resets and first passages."""

import numpy as np
import pytest
from scipy import special

import cqtraj as cq
from support import (
    LOWER,
    P0,
    P1,
    QP,
    SX,
    SZ,
    annihilation,
    assert_means,
    assert_same_result,
    assert_same_trajectory,
    assert_within_errors,
    lindblad_means,
)

HADAMARD = (SX + SZ) / 2**0.5
BOUNCE = cq.Jump(1, shift={"p": "-2*p"})


@pytest.mark.engine
@pytest.mark.parametrize(("path", "drive"), [("spectral", 90), ("series", 0.4)])
def test_a_flip_each_time_that_a_moving_point_arrives(path, drive):
    hamiltonian = [(drive if path == "spectral" else f"{drive} + n", SX), (1, SZ)]
    channels = [cq.Jump(LOWER), cq.Trigger("x >= 0.737", cq.Jump(HADAMARD, shift={"x": -5}))]
    model = cq.Model(variables=["x", "n"], drift={"x": 1}, hamiltonian=hamiltonian, channels=channels)
    assert f"path: {path}" in model.explain(times=[0, 1.2])
    start, paulis = cq.State([0, 1], {"x": 0, "n": 0}), {"sx": SX, "sy": 1j * SX @ SZ, "sz": SZ}
    result = cq.simulate(model, start, [0, 1.2], ntraj=20_000, observables=paulis, seed=1)
    before = lindblad_means(drive * SX + SZ, [LOWER], [0, 1], [0, 0.737], paulis)
    weights, kets = np.linalg.eigh(
        HADAMARD @ (np.eye(2) + sum(before[k][1] * paulis[k] for k in paulis)) @ HADAMARD / 2
    )
    after = [lindblad_means(drive * SX + SZ, [LOWER], ket, [0.737, 1.2], paulis) for ket in kets.T]
    for name in paulis:
        assert_within_errors(result.mean[name][1], result.stderr[name][1], weights @ [one[name][1] for one in after])


@pytest.mark.engine
@pytest.mark.parametrize(
    ("path", "parts", "method"),
    [
        ("diagonal", {"hamiltonian": SZ}, None),
        ("series", {"hamiltonian": [("0.4 + 0*n + n*n", SX)]}, None),
        ("spectral", {"hamiltonian": 90 * SX + SZ}, None),
        ("general", {"hamiltonian": 0.4 * SX}, cq.Adaptive(shortcuts=False)),
        ("euler", {"hamiltonian": 0.4 * SX}, cq.Euler(1e-3)),
        ("splitting", {"hamiltonian": 0.4 * SX, "monitor": 0.7 * SZ}, None),
        ("series", {"hamiltonian": 0.4 * SX, "monitor": 0.7 * SZ}, cq.Splitting(0.1, between=cq.Adaptive())),
    ],
)
def test_a_gate_between_two_stretches_of_decay(path, parts, method):
    monitors = [parts["monitor"]] if "monitor" in parts else []
    channels = [cq.Jump(LOWER), cq.Trigger("t >= 0.737", cq.Jump(HADAMARD)), *map(cq.Monitor, monitors)]
    model = cq.Model(variables=["n"], hamiltonian=parts["hamiltonian"], channels=channels)
    assert f"path: {path}" in model.explain(times=[0, 2], method=method)
    result = cq.simulate(
        model,
        cq.State([0, 1], {"n": 0}),
        [0, 1.2],
        ntraj=20_000,
        observables={"x": SX, "z": SZ},
        method=method,
        keep=3,
        seed=1,
    )
    hamiltonian, operators = (
        0.4 * SX if isinstance(parts["hamiltonian"], list) else parts["hamiltonian"],
        [LOWER, *monitors],
    )
    paulis = {"x": SX, "y": 1j * SX @ SZ, "z": SZ}
    before = lindblad_means(hamiltonian, operators, [0, 1], [0, 0.737], paulis)
    weights, kets = np.linalg.eigh(
        HADAMARD @ (np.eye(2) + sum(before[k][1] * paulis[k] for k in paulis)) @ HADAMARD / 2
    )
    after = [lindblad_means(hamiltonian, operators, ket, [0.737, 1.2], paulis) for ket in kets.T]
    for name in "xz":
        assert_within_errors(result.mean[name][1], result.stderr[name][1], weights @ [one[name][1] for one in after])
    for kept in result.trajectories:
        assert [event.time for event in kept.events if event.channel == 1] == pytest.approx(
            [0.737], abs=2e-3 if path == "euler" else 1e-14
        )


@pytest.mark.engine
def test_gates_in_the_interaction_picture_agree_with_the_general_path():
    a = annihilation(16)
    channels = [cq.Jump(0.3 * a), cq.Trigger("sin(5*t) > 0.5", cq.Jump(np.diag(np.exp(1j * np.arange(16)))))]
    model = cq.Model(hamiltonian=[a.T @ a.T @ a @ a, ("cos(t)", a + a.T)], channels=channels)
    assert "interaction picture" in model.explain(times=[0, 3])
    fast, plain = (
        cq.trajectory(model, cq.State(np.eye(16)[0]), [0, 3], seed=1, method=cq.Adaptive(1e-10, shortcuts=on))
        for on in (True, False)
    )
    assert abs(np.vdot(fast.psi[1], plain.psi[1])) == pytest.approx(1, abs=1e-10)
    assert [event.time for event in fast.events if event.channel == 1] == pytest.approx(
        (np.pi / 6 + 2 * np.pi * np.arange(3)) / 5
    )


def test_a_measurement_that_is_kept_and_acted_on():
    channels = [cq.Trigger("t >= 1", [cq.Jump(P0), cq.Jump(P1, shift={"m": 1})]), cq.Trigger("m == 1", cq.Jump(SX))]
    model = cq.Model(variables=["m"], channels=channels)
    result = cq.simulate(model, cq.State([3, 4], {"m": 0}), [0, 1, 2], ntraj=10_000, observables={"e": P1}, seed=1)
    assert_means(result, {"m": [0, 0, 0.64], "e": [0.64, 0.64, 0]})


def test_it_fires_at_the_start_and_again_only_after_turning_false():
    model = cq.Model(variables=["n"], channels=[cq.Trigger("t % 1 < 0.001", cq.Jump(1, shift={"n": 1}))])
    kept = cq.trajectory(model, cq.State([1], {"n": 0}), [0, 0.5, 99.5], seed=1)
    assert list(kept.z["n"]) == [0, 1, 100]
    assert [event.time for event in kept.events] == pytest.approx(range(100), abs=1e-12)


@pytest.mark.engine
@pytest.mark.parametrize("energy", ["p**2/2", "p**2/2 + (q - 1.5)**2/2e12"])
def test_a_particle_in_a_box(energy):
    model = cq.Model(pairs=QP, classical_hamiltonian=energy, channels=[cq.Trigger("abs(q - 1.5) > 0.5", BOUNCE)])
    times = np.linspace(0, 200, 41)
    kept = cq.trajectory(model, cq.State([1], {"q": 1.25, "p": 1.37}), times, seed=1)
    np.testing.assert_allclose(kept.z["q"], 2 - abs((0.25 + 1.37 * times) % 2 - 1), atol=1e-7)


@pytest.mark.engine
@pytest.mark.parametrize("radius", [0.5, 0.9999, 1 - 1e-7])
def test_a_ray_that_grazes_a_round_wall(radius):
    bounce = cq.Jump(1, shift={"u": "-2*x*(x*u + y*v)", "v": "-2*y*(x*u + y*v)"})
    model = cq.Model(variables=[*"xyuv"], drift={"x": "u", "y": "v"}, channels=[cq.Trigger("x*x + y*y > 1", bounce)])
    # After so many whole chords, the ray is as it began, but turned.
    angle, chords = 2 * np.arccos(radius), 300
    start = cq.State([1], {"x": radius, "y": 0, "u": 0, "v": 1})
    kept = cq.trajectory(model, start, [0, 2 * chords * np.sin(angle / 2)], seed=1)
    assert len(kept.events) == chords
    assert kept.z["x"][1] + 1j * kept.z["y"][1] == pytest.approx(radius * np.exp(1j * chords * angle), abs=1e-6)


def test_a_visit_within_one_step_is_found():
    model = cq.Model(pairs=QP, classical_hamiltonian="p**2/2 + q", channels=[cq.Trigger("q > 49.999999", stop=True)])
    kept = cq.trajectory(model, cq.State([1], {"q": 0, "p": 10}), np.linspace(0, 1000, 9), seed=1)
    assert kept.z["p"][1:] == pytest.approx([2e-6**0.5] * 8, rel=1e-5)


@pytest.mark.parametrize(("floor", "restitution"), [(0, 0.8), (1, 0.5), (100, 0.01)])
def test_a_ball_that_comes_to_rest_is_an_error(floor, restitution):
    bounce = cq.Trigger(f"q < {floor}", cq.Jump(1, shift={"p": f"-{1 + restitution}*p"}), name="floor")
    model, start = (
        cq.Model(pairs=QP, classical_hamiltonian="p**2/2 + q", channels=[bounce]),
        cq.State([1], {"q": floor + 0.5, "p": 0}),
    )
    assert cq.trajectory(model, start, [0, 1 + restitution], seed=1).z["q"][1] == pytest.approx(
        floor + restitution**2 / 2
    )
    with pytest.raises(cq.SimulationError, match=r"fires without end.*'floor'"):
        cq.trajectory(model, start, [0, 20], seed=1)


def test_a_stop_freezes_the_state_and_its_jumps():
    channels = [cq.Jump(SX, 3, {"n": 1}), cq.Trigger("n >= 2", stop=True)]
    model, times = cq.Model(variables=["n", "clock"], drift={"clock": 1}, channels=channels), np.linspace(0, 2, 21)
    result = cq.simulate(
        model, cq.State([1, 0], {"n": 0, "clock": 0}), times, ntraj=20_000, observables={"e": P1}, seed=1
    )
    none, one = np.exp(-3 * times), 3 * times * np.exp(-3 * times)
    assert_means(result, {"e": one, "n": 2 - 2 * none - one, "clock": (2 - 2 * none - one) / 3})


@pytest.mark.parametrize(("drift", "method"), [(0, None), (1.5, None), (-1, cq.Splitting(0.05))])
def test_the_first_passage_of_brownian_motion(drift, method):
    model = cq.Model(
        variables=["x", "clock"],
        drift={"x": drift, "clock": 1},
        channels=[cq.Noise({"x": 1}), cq.Trigger("x >= 1", stop=True)],
    )
    times = np.linspace(0, 1, 5)
    result = cq.simulate(
        model,
        cq.State([1], {"x": 0, "clock": 0}),
        times,
        ntraj=30_000,
        observables={"out": "x >= 1", "fair": f"x - {drift}*clock"},
        method=method,
        seed=1,
    )
    t = times[1:]
    exact = special.ndtr((drift * t - 1) / t**0.5) + np.exp(2 * drift) * special.ndtr((-drift * t - 1) / t**0.5)
    assert_means(result, {"out": np.r_[0, exact], "fair": 0})


@pytest.mark.parametrize("method", [None, cq.Splitting(1, rtol=0.03)])
def test_the_first_passage_to_a_barrier_that_recedes_within_one_output_interval(method):
    hit = cq.Trigger("x >= 0.5 + t", cq.Jump(1, shift={"hits": 1}), stop=True)
    model = cq.Model(variables=["x", "hits"], channels=[cq.Noise({"x": 1}), hit])
    result = cq.simulate(model, cq.State([1], {"x": 0, "hits": 0}), [0, 2], ntraj=150_000, method=method, seed=1)
    assert_means(result, {"hits": [0, special.ndtr(-2.5 / 2**0.5) + np.exp(-1) * special.ndtr(1.5 / 2**0.5)]})


def test_a_measurement_that_stops_once_it_is_sure():
    # Wald's sequential test: the record has the drift ±2, and has to reach atanh(0.9) / 2.
    channels = [cq.Monitor(SZ, {"y": 1}), cq.Trigger("abs(spin) > 0.9", stop=True)]
    model = cq.Model(variables=["clock", "y"], drift={"clock": 1}, expectations={"spin": SZ}, channels=channels)
    start, sure = cq.State([1, 1], {"clock": 0, "y": 0}), {"sure": "abs(spin)"}
    result = cq.simulate(model, start, [0, 10], ntraj=10_000, observables=sure, seed=1)
    assert_means(result, {"clock": [0, 0.9 * np.arctanh(0.9) / 4]})
    assert result.mean["sure"][1] == pytest.approx(0.9, abs=1e-3)


def test_an_expectation_that_a_monitor_damps_without_noise():
    a = annihilation(20)
    channels = [cq.Monitor(a, {"y": 1}), cq.Trigger("n < 1", stop=True)]
    model = cq.Model(variables=["clock", "y"], drift={"clock": 1}, expectations={"n": a.T @ a}, channels=channels)
    kept = cq.trajectory(model, cq.State(cq.ops.coherent(20, 3**0.5), {"clock": 0, "y": 0}), [0, 3], seed=1)
    assert kept.z["clock"][1] == pytest.approx(np.log(3), abs=2e-3)


def test_the_exit_from_a_disc():
    channels = [cq.Noise({"x": 1}), cq.Noise({"y": 1}), cq.Trigger("x*x + y*y >= 1", stop=True)]
    model = cq.Model(variables=["x", "y", "clock"], drift={"clock": 1}, channels=channels)
    result = cq.simulate(
        model,
        cq.State([1], {"x": 0.6, "y": 0, "clock": 0}),
        [0, 8],
        ntraj=5000,
        observables={"r": "hypot(x, y)"},
        seed=1,
    )
    assert_means(result, {"clock": [0, 0.32], "x": 0.6, "r": [0.6, 1]})


@pytest.mark.parametrize("condition", ["(x - 1)**2 < 1e-8", "floor(x) >= 1"])
def test_the_first_passage_to_an_edge_that_is_not_written_as_one(condition):
    hit = cq.Trigger(condition, cq.Jump(1, shift={"hits": 1}), stop=True)
    model = cq.Model(variables=["x", "hits"], channels=[cq.Noise({"x": 1}), hit])
    result = cq.simulate(model, cq.State([1], {"x": 0, "hits": 0}), [0, 1], ntraj=2000, seed=1)
    assert_means(result, {"hits": [0, special.erfc(0.5**0.5)]})


def test_a_small_target_in_the_plane():
    hit = cq.Trigger("x*x + y*y < 1e-8", cq.Jump(1, shift={"hits": 1}), stop=True)
    channels = [cq.Noise({"x": 1}), cq.Noise({"y": 1}), hit, cq.Trigger("x*x + y*y >= 1", stop=True)]
    model = cq.Model(variables=["x", "y", "hits"], channels=channels)
    result = cq.simulate(model, cq.State([1], {"x": 0.3, "y": 0, "hits": 0}), [0, 8], ntraj=2000, seed=1)
    assert_means(result, {"hits": [0, np.log(0.3) / np.log(1e-4)]})


def test_a_wall_and_a_reset_under_noise():
    def run(trigger, drift):
        model = cq.Model(variables=["x", "n"], drift={"x": drift}, channels=[cq.Noise({"x": 1}), trigger])
        return cq.simulate(
            model, cq.State([1], {"x": 0, "n": 0}), [0, 2], ntraj=4000, observables={"total": "x + n"}, seed=1
        )

    assert_means(run(cq.Trigger("x < 0", cq.Jump(1, shift={"x": "-2*x"})), 0), {"x": [0, 2 / np.pi**0.5]})
    reset = run(cq.Trigger("x >= 1", cq.Jump(1, shift={"x": "-x", "n": 1})), 2)
    # n is the whole part of the highest point that the motion without resets has reached.
    levels = np.arange(1, 20)
    reached = special.ndtr((4 - levels) / 2**0.5) + np.exp(4 * levels + special.log_ndtr((-4 - levels) / 2**0.5))
    assert_means(reset, {"total": [0, 4], "n": [0, reached.sum()]})


@pytest.mark.parametrize(
    ("trigger", "message"),
    [
        (cq.Trigger("t >= 1", cq.Jump(P0)), "do not add up to certainty"),
        (cq.Trigger("t >= 1", [cq.Jump(SX, 0.5), cq.Jump(SZ, "0.4 + 0*t + n*n")]), "do not add up to certainty.*0.9"),
        (cq.Trigger("t >= 1"), "does nothing"),
        (cq.Trigger("t == 1", stop=True), "for equality"),
        (cq.Trigger("sqrt(n - 1) > 1", stop=True), "when .* is not finite"),
    ],
)
def test_mistakes(trigger, message):
    with pytest.raises((cq.InputError, cq.SimulationError), match=message):
        cq.simulate(cq.Model(variables=["n"], dim=2, channels=[trigger]), cq.State([1, 0], {"n": 0}), [0, 2], ntraj=1)


def test_triggers_that_set_each_other_off_for_ever():
    channels = [cq.Trigger("n > 0.5", cq.Jump(1, shift={"n": -1})), cq.Trigger("n < 0.5", cq.Jump(1, shift={"n": 1}))]
    with pytest.raises(cq.SimulationError, match="fires without end"):
        cq.simulate(cq.Model(variables=["n"], channels=channels), cq.State([1], {"n": 0}), [0, 1], ntraj=1)


def test_they_are_stored_and_depend_on_no_neighbour(tmp_path):
    channels = [
        cq.Trigger("q < 0", cq.Jump(SX, shift={"p": "-2*p"})),
        cq.Noise({"p": 0.3}),
        cq.Jump(LOWER),
        cq.Trigger("q > 1.5", stop=True),
    ]
    arguments = (
        cq.Model(pairs=QP, classical_hamiltonian="p**2/2 + q", channels=channels),
        cq.State([1, 1], {"q": 1, "p": cq.Normal(0, 1)}),
        [0, 2, 4],
    )
    result = cq.simulate(*arguments, ntraj=70, keep=70, seed=1)
    result.save(tmp_path / "a.h5")
    stored = cq.load(tmp_path / "a.h5")
    assert_same_result(stored, result)
    for index in range(0, 70, 9):
        assert_same_trajectory(
            cq.trajectory(stored.model, *arguments[1:], seed=1, index=index), result.trajectories[index]
        )
