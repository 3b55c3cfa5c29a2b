"""The steps that a pilot run measures: long enough to be cheap, short enough to be right, and blind to wording."""

import numpy as np
import pytest
from scipy import integrate, linalg

import cqtraj as cq
from support import (
    LOWER,
    ORIGIN,
    P0,
    QP,
    SX,
    SY,
    SZ,
    assert_same_trajectory,
    assert_within_errors,
    lindblad_means,
    move,
    point,
)

PAULIS = {"x": SX, "y": SY, "z": SZ}


def pushed_qubit(basis=None, length=1.0, time=1.0, origin=0.0, outputs=11, end=5, parts=1, idle=()):
    """One experiment, told in many ways."""
    x, z = (m if basis is None else basis @ m @ basis.conj().T for m in (SX, SZ))
    model = cq.Model(
        variables=["q"],
        params={"L": length, "T": time},
        drift={"q": "-L*sin(q/L)/T"},
        hamiltonian=[("1/T", x), ("0.5*q/L/T", z)],
        channels=[
            *[cq.Monitor(0.5 * z / (time * parts) ** 0.5, {"q": length * 0.6 / (time * parts) ** 0.5})] * parts,
            *idle,
        ],
    )
    start = cq.State([1, 0] if basis is None else basis[:, 0], {"q": 0.5 * length})
    times = origin + time * np.linspace(0, end, outputs)
    result = cq.simulate(model, start, times, ntraj=10_000, observables={"z": z, "place": "q/L"}, seed=1)
    schedule = result._job.schedule
    steps = np.diff(np.minimum(np.r_[times[0], schedule.ends], origin + 5 * time)) @ (1 / schedule.steps)
    return result, int(np.argmin(abs(times - origin - 5 * time))), steps


@pytest.mark.parametrize(
    "change",
    [
        {"basis": linalg.expm(0.7j * SY + 0.3j * SX)},
        {"length": 3e-9},
        {"time": 7e5},
        {"origin": 1e4},
        {"outputs": 2},
        {"outputs": 41},
        {"end": 50},
        {"parts": 2},
        {"idle": [cq.Jump(1, 0.5)]},
    ],
    ids=lambda change: next(iter(change)),
)
def test_neither_the_answer_nor_the_cost_depends_on_the_telling(change):
    (plain, _, plain_steps), (other, at, steps) = pushed_qubit(), pushed_qubit(**change)
    for name in ("z", "place"):
        error = np.hypot(plain.stderr[name][-1], other.stderr[name][at])
        assert_within_errors(other.mean[name][at], error, plain.mean[name][-1], name)
    assert 0.5 < steps / plain_steps < 2


def oscillator():
    model = cq.Model(
        pairs=QP, classical_hamiltonian="(q*q + p*p)/2", drift={"p": "-0.2*p"}, channels=[cq.Noise({"p": 0.3})]
    )
    times = np.linspace(0, 16, 5)
    exact = np.array([linalg.expm(t * np.array([[0, 1], [-1, -0.2]]))[:, 0] for t in times])
    return model, point(q=1, p=0), times, {}, {"q": exact[:, 0], "p": exact[:, 1]}


def rabi():
    times = np.linspace(0, 4, 5)
    model = cq.Model(hamiltonian=1.5 * SX, channels=[cq.Monitor(0.6 * SZ)])
    exact = lindblad_means(1.5 * SX, [0.6 * SZ], [1, 0], times, {"y": SY, "z": SZ})
    return model, cq.State([1, 0]), times, {"y": SY, "z": SZ}, exact


def dephasing():
    times = np.linspace(0, 4, 5)
    model = cq.Model(variables=["w"], drift={"w": "-w"}, hamiltonian=[("w/2", SZ)], channels=[cq.Noise({"w": 1})])
    variance = [integrate.quad(lambda s: np.expm1(-s) ** 2, 0, t)[0] for t in times]
    return model, cq.State([1, 1], {"w": 0}), times, {"x": SX}, {"x": np.exp(-np.array(variance) / 2)}


@pytest.mark.parametrize("case", [oscillator, rabi, dephasing])
def test_the_bias_is_about_the_tolerance_and_not_far_below_it(case):
    # A loose tolerance and Sobol points let so few trajectories show the bias.
    (model, start, times, observables, exact), rtol = case(), 5e-3
    options = {"observables": observables, "method": cq.Splitting(rtol=rtol), "sampling": "sobol", "check": False}
    result = cq.simulate(model, start, times, ntraj=2**19, seed=1, **options)
    bias, error = (
        np.concatenate([abs(found[name][1:]) / np.sqrt(result.var[name][1:]) for name in exact])
        for found in ({name: result.mean[name] - exact[name] for name in exact}, result.stderr)
    )
    assert error.max() < rtol / 3
    assert rtol / 10 < np.max(bias - 2 * error)
    assert np.max(bias) < 2 * rtol


# Only a coefficient with a single switch is rounded.
@pytest.mark.parametrize(("condition", "orders"), [("d > 0", (1.5, 2)), ("(d > 0)*(d < 50)", (1, 1.5))])
def test_feedback_that_switches_gets_steps_that_suit_its_order(condition, orders):
    hamiltonian, monitor = [(f"where({condition}, 0.3, 1.4)", SX)], cq.Monitor(0.7 * SZ, {"d": 1.5})
    model = cq.Model(variables=["d"], drift={"d": "-2*d"}, hamiltonian=hamiltonian, channels=[monitor])
    arguments = model, cq.State([0, 1], {"d": -1}), np.linspace(0, 3, 7)
    result = cq.simulate(
        *arguments, ntraj=200_000, observables=PAULIS, method=cq.Splitting(rtol=5e-3), check=False, seed=1
    )
    exact = cq.solve(*arguments, observables=PAULIS)
    assert orders[0] <= result._job.schedule.order <= orders[1]
    for name in "dyz":
        allowed = 2 * 5e-3 * np.sqrt(result.var[name]) + 3 * result.stderr[name] + exact.error[name]
        assert (abs(result.mean[name] - exact.mean[name]) <= allowed).all()


@pytest.mark.parametrize("sampling", ["random", "sobol"])
@pytest.mark.parametrize("case", [oscillator, rabi])
def test_the_check_catches_a_step_that_is_four_times_too_long(case, sampling):
    model, start, times, observables, _ = case()
    dt = cq.simulate(model, start, times, ntraj=1).method.dt
    options = {"observables": observables, "method": cq.Splitting(4 * dt), "sampling": sampling, "seed": 1}
    with pytest.warns(cq.AccuracyWarning, match="has a bias of"):
        cq.simulate(model, start, times, ntraj=100_000, **options)


def test_the_steps_depend_on_neither_the_seed_nor_the_request():
    model, start, times, observables, _ = rabi()
    first = cq.simulate(model, start, times, ntraj=1, seed=1)
    cq._defaults.steps._known.clear()
    assert (
        cq.simulate(model, start, times, ntraj=999, seed=2, observables=observables)._job.schedule
        == first._job.schedule
    )


@pytest.mark.parametrize("drift", ["x**2", "-1e14*(x - sin(t))**3"], ids=["blows up", "stiff"])
def test_a_model_that_no_step_can_follow_names_the_variable_and_the_time(drift):
    channels = [cq.Noise({"calm": 1}), cq.Noise({"x": 0.01})]
    model = cq.Model(variables=["calm", "x"], drift={"x": drift}, channels=channels)
    with pytest.raises(cq.SimulationError, match=r"(?=.*\bx\b)(?=.*t = )"):
        cq.simulate(model, point(calm=0, x=1), [0, 1e4], ntraj=10, seed=1)


def test_a_hamiltonian_that_blows_up_at_a_fixed_step_ends_the_run():
    hamiltonian = [("x**3", cq.ops.spin_x(1))]
    model = cq.Model(variables=["x"], drift={"x": "-x**3"}, hamiltonian=hamiltonian, channels=[cq.Noise({"x": 1})])
    with pytest.raises(cq.SimulationError, match=r"x = .*far too large for the step"):
        cq.simulate(model, cq.State([1, 0, 0], {"x": 10}), [0, 1], ntraj=1, method=cq.Splitting(0.5), seed=1)


def test_a_jump_that_does_nothing_leaves_the_noise_as_it_is():
    def end(*idle):
        model = cq.Model(variables=["x", "n"], channels=[cq.Noise({"x": 1}), *idle])
        return cq.trajectory(model, point(x=0, n=0), [0, 8], seed=1, method=cq.Splitting(0.5)).z

    plain, divided = end(), end(move(n=1))
    assert divided["n"][1] > 0
    assert divided["x"][1] == pytest.approx(plain["x"][1], abs=1e-12)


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
    assert f"Splitting(dt={result.method.dt}, rtol=0.001, precision='double')" in repr(result)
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
        method = cq.Splitting(precision="double")
        return (
            cq.trajectory(model, cq.State([1, 0], ORIGIN), time * np.arange(4), method=method, seed=1).z["q"] / length
        )

    np.testing.assert_allclose(run(2.0**-40, 2.0**-20), run(1, 1), atol=1e-9)
