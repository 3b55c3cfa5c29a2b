"""Feedback on the state that is conditioned on the record."""

import tomllib

import numpy as np
import pytest
from scipy import integrate, special

import cqtraj as cq
from cqtraj._cli.run_file import simulate_arguments
from support import LOWER, P0, P1, QP, RAISE, SX, SY, SZ, assert_means, assert_same_result, assert_within_errors

PAULI = {"x": SX, "y": SY, "z": SZ}


@pytest.mark.parametrize("efficiency", [1, 0.25])
def test_the_sign_of_an_estimate_predicts_a_measurement(efficiency):
    channels = [
        cq.Monitor(0.5**0.5 * SZ, {"y": 1}, efficiency),
        cq.Trigger("t >= 1", cq.Jump([("s >= 0", np.eye(2)), ("s < 0", SX)])),
    ]
    model = cq.Model(variables=["y"], estimates={"s": SZ}, channels=channels)
    observables = {"z": SZ, "known": "s", "strays": f"abs(s - tanh({(2 * efficiency) ** 0.5}*y)) > 0.02"}
    result = cq.simulate(
        model, cq.State([1, 1], {"y": 0}), [0, 0.9, 1.1], ntraj=20_000, observables=observables, seed=1
    )
    assert result.mean["strays"][1] < 0.01
    for name in ("z", "known"):
        # The monitor goes on after the flip, which changes no mean.
        assert_within_errors(result.mean[name][2], result.stderr[name][2], special.erf(efficiency**0.5))


@pytest.mark.parametrize("shift", [None, {"x": "-x"}], ids=["no shift", "a reset of what is already at zero"])
def test_a_classical_jump_that_leaves_z_alone_tells_the_observer_nothing(shift):
    model = cq.Model(variables=["x"], estimates={"e": P1}, channels=[cq.Jump(LOWER), cq.Jump(1, 3, shift)])
    result = cq.simulate(model, cq.State([0, 1], {"x": 0}), [0, 1], ntraj=100, observables={"known": "e"}, seed=1)
    np.testing.assert_allclose(result.mean["known"], np.exp(-result.times), atol=1e-5)


def test_feedback_on_an_oscillator_against_the_kalman_filter():
    k, efficiency, friction, ops, times = 0.2, 0.4, 0.8, cq.ops, np.linspace(0, 3, 4)
    x, p = ops.position(9), ops.momentum(9)
    model = cq.Model(
        variables=["y"],
        hamiltonian=[(1, ops.number(9)), (f"{friction}*v", x)],
        estimates={"v": p},
        channels=[cq.Monitor(k**0.5 * x, {"y": 1}, efficiency)],
        truncated=False,
    )
    observables = {"pp": p @ p, "vv": "v*v", "vp": [("v", p)]}
    result = cq.simulate(model, cq.State(ops.basis(9, 0), {"y": 0}), times, ntraj=1000, observables=observables, seed=1)
    free, damped = np.array([[0, 1], [-1, 0]]), np.array([[0, 1], [-1, -friction]])

    def change(_, flat):
        own, means = flat.reshape(2, 2, 2)
        learnt = 4 * efficiency * k * np.outer(own[0], own[0])
        return np.ravel(
            [free @ own + own @ free.T + np.diag([0, k]) - learnt, damped @ means + means @ damped.T + learnt]
        )

    exact = integrate.solve_ivp(change, (0, 3), [0.5, 0, 0, 0.5, 0, 0, 0, 0], t_eval=times, rtol=1e-9, atol=1e-12).y
    assert_means(result, {"pp": exact[3] + exact[7], "vv": exact[7], "vp": exact[7]})


HIDDEN = {
    "unseen jumps": [cq.Jump(LOWER, 0.7, {"n": 1}), cq.Jump(RAISE, 0.5)],
    "alike jumps": [cq.Jump(LOWER, "1 + z", {"n": 1}), cq.Jump(SZ, 0.5, {"n": 1}), cq.Jump(RAISE, 1, {"n": -1})],
    "pointer": [
        cq.Jump(P0, 1, {"n": "0.5 + u"}, draws={"u": "normal"}),
        cq.Jump(P1, 1, {"n": "2*u - 1"}, draws={"u": "uniform"}),
    ],
    "integrated kick": [cq.Coupling(LOWER, "sin(q*p)", 0.5), cq.Jump(SZ, 0.5)],
    "unread measurement": [cq.Trigger("t >= 0.6", [cq.Jump(P0), cq.Jump(P1)]), cq.Jump(LOWER, 1, {"n": 1})],
    "lossy monitor": [cq.Monitor(0.7 * SZ, {"n": 1}, 0.5), cq.Jump(LOWER, 1, {"q": 1})],
    "shared record": [cq.Monitor(0.7 * SZ, {"n": "1 + 0.3*sin(n)"}), cq.Monitor(LOWER, {"n": 0.5})],
}


def controlled(name):
    hamiltonian = [SX, ("0.8*z", SY), ("0.3*sin(n)", SZ)]
    model = cq.Model(pairs=QP, variables=["n"], hamiltonian=hamiltonian, estimates=PAULI, channels=HIDDEN[name])
    return model, cq.State([[2, 1j], [-1j, 1]], {"q": 1, "p": 0.5, "n": 0})


@pytest.mark.parametrize("name", HIDDEN)
def test_the_error_of_an_estimate_is_orthogonal_to_all_that_is_known(name):
    observables = {
        f"{axis}{k}": [(known, pauli), (f"-{axis}*{known}", np.eye(2))]
        for axis, pauli in PAULI.items()
        for k, known in enumerate(["1", axis, "cos(n)"])
    }
    observables["purity"] = "x*x + y*y + z*z"
    result = cq.simulate(*controlled(name), [0, 2], ntraj=4000, observables=observables, seed=1)
    assert_means(result, dict.fromkeys(list(observables)[:-1], 0))
    assert 0.1 < result.mean["purity"][-1] < 0.95


@pytest.mark.parametrize("name", HIDDEN)
def test_an_estimate_is_what_reconstruct_gives(name):
    model, start = controlled(name)
    is_noisy = "monitor" in name or "record" in name
    observables, times = {f"mean_{axis}": axis for axis in PAULI}, np.linspace(0, 3, 1501 if is_noisy else 7)
    result = cq.simulate(model, start, times, ntraj=1, keep=1, observables=observables, seed=2)
    states = cq.reconstruct(model, start, result.trajectories[0].record)
    for axis, pauli in PAULI.items():
        found = np.einsum("ij,tji->t", pauli, states).real
        np.testing.assert_allclose(result.mean[f"mean_{axis}"], found, atol=0.01 if is_noisy else 1e-5)


def test_the_plot_of_an_estimate():
    model, start = controlled("unseen jumps")
    result = cq.simulate(model, start, np.linspace(0, 2, 9), ntraj=1, keep=1, observables={"known": "y"}, seed=1)
    ax = cq.plot.trajectory(result.trajectories[0], "known")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), result.mean["known"], atol=1e-5)


def test_a_trigger_stops_where_an_estimate_is_sure():
    """Wald's sequential test: the estimate is a martingale, and the mean time follows from the log odds' drift."""
    channels = [cq.Monitor(SZ, {"y": 1}, 0.5), cq.Trigger("abs(s) > 0.8", stop=True)]
    model = cq.Model(variables=["y", "clock"], drift={"clock": 1}, estimates={"s": SZ}, channels=channels)
    observables = {"right": [("sign(s)", SZ)]}
    result = cq.simulate(
        model, cq.State([1, 1], {"y": 0, "clock": 0}), [0, 20], ntraj=10_000, observables=observables, seed=1
    )
    assert_means(result, {"right": [0, 0.8], "clock": [0, 0.8 * np.arctanh(0.8) / 2]})


def test_a_start_that_depends_on_z_and_an_expectation_beside_an_estimate(tmp_path):
    model = cq.Model(variables=["q"], estimates={"s": SZ}, expectations={"own": SZ}, channels=[cq.Jump(LOWER)])
    start = cq.State(["2*cos(q)", "2*sin(q)"], {"q": cq.Uniform(0, 1)})
    observables = {"strays": "abs(s - (1 - 2*sin(q)**2*exp(-t))) > 1e-6", "gap": "own - s", "square": "(own - s)**2"}
    result = cq.simulate(model, start, [0, 1], ntraj=2000, keep=1, observables=observables, seed=1)
    assert result.mean["strays"].max() == 0 < 0.01 < result.mean["square"][1]
    assert_within_errors(result.mean["gap"][1], result.stderr["gap"][1], 0)
    assert list(result.trajectories[0].z) == ["q"]
    result.save(tmp_path / "a.h5")
    assert_same_result(cq.load(tmp_path / "a.h5"), result)


def test_where_the_record_fixes_the_ket_an_estimate_is_its_expectation():
    parts = {"variables": ["n"], "hamiltonian": [SX, ("s", SY)], "channels": [cq.Jump(LOWER, 2, {"n": 1})]}
    arguments = cq.State([1, 1], {"n": 0}), np.linspace(0, 4, 5)
    own = cq.trajectory(cq.Model(expectations={"s": SZ}, **parts), *arguments, seed=1)
    for shortcuts in (True, False):
        known = cq.trajectory(
            cq.Model(estimates={"s": SZ}, **parts), *arguments, seed=1, method=cq.Adaptive(shortcuts=shortcuts)
        )
        np.testing.assert_allclose(abs(known.psi), abs(own.psi), atol=1e-5)


def test_estimates_in_a_run_file(tmp_path):
    text = """
    times = [0, 1]
    initial = { quantum = [1, 0] }
    observables.known = "s"
    [model]
    estimates = { s = "sigma_z" }
    channels = [{ kind = "jump", operator = "sigma_x", rate = 0.5 }]
    """
    result = cq.simulate(**simulate_arguments(tomllib.loads(text), tmp_path, {}), ntraj=2, seed=1)
    assert result.mean["known"][1] == pytest.approx(np.exp(-1), abs=1e-6)


def test_a_sweep_with_an_estimate():
    model = cq.Model(params={"rate": 1}, estimates={"s": SZ}, channels=[cq.Jump(SX, "rate")])
    rates = np.linspace(0.1, 1, 6)
    found = cq.sweep(model, cq.State([1, 0]), [0, 1], {"rate": rates}, ntraj=8, observables={"known": "s"}, seed=1)
    np.testing.assert_allclose(found["mean_known"][:, 1], np.exp(-2 * rates), atol=1e-6)


def test_a_correlation_under_feedback():
    """With nothing seen, the estimate is the mean, and it drives a linear equation."""
    model = cq.Model(hamiltonian=[("2*s", SX)], estimates={"s": SZ}, channels=[cq.Jump(SZ, 0.3)])
    result = cq.simulate(
        model, cq.State([1, 0]), [0, 1], ntraj=2000, correlations={"c": cq.Correlation(SZ, SY)}, seed=1
    )

    def change(_, v):
        turn = np.array([[-0.6, -4 * v[1]], [4 * v[1], 0]])
        return np.ravel(v.reshape(2, 2) @ turn.T)

    exact = integrate.solve_ivp(change, (0, 1), [0, 1, 1, 0], rtol=1e-9).y[3, -1]
    assert_within_errors(result.correlation["c"][-1], result.correlation_stderr["c"][-1], exact)


@pytest.mark.parametrize(
    ("channels", "start", "reason"),
    [
        ([cq.Monitor(SZ, {"y": 1}, 0.5)], [1, 1], r"only a part of what channels\[0\] measures"),
        ([cq.Monitor(SZ, {"y": 1}), cq.Noise({"y": 1})], [1, 1], "only a part"),
        ([cq.Jump(LOWER)], [1, 1], "without moving z"),
        ([cq.Jump(LOWER, 1, {"y": 1}), cq.Jump(SZ, 1, {"y": 1})], [1, 1], "move z alike"),
        ([], np.eye(2), "the start is mixed"),
    ],
)
def test_feedback_on_a_ket_that_nobody_knows_warns(channels, start, reason):
    def run(hamiltonian):
        model = cq.Model(variables=["y"], hamiltonian=hamiltonian, expectations={"s": SZ}, channels=channels)
        cq.simulate(model, cq.State(start, {"y": 0}), [0, 0.1], ntraj=2, observables={"square": "s*s"}, seed=1)

    run(SX)
    with pytest.warns(cq.AccuracyWarning, match=f"{reason}.*`estimates`"):
        run([("s", SX)])


@pytest.mark.parametrize(
    ("channels", "message"),
    [
        ([cq.Jump(LOWER, 1, {"p": "u < 0.5"}, draws={"u": "uniform"})], "as two channels"),
        ([cq.Jump(op, 1, {"p": f"u**{k}"}, draws={"u": "normal"}) for k, op in ((1, P0), (3, P1))], "linear function"),
        ([cq.MeanField([("q", SZ)]), cq.Jump(LOWER)], "linear in the state"),
    ],
)
def test_what_estimates_cannot_follow(channels, message):
    with pytest.raises(cq.InputError, match=message):
        cq.trajectory(
            cq.Model(pairs=QP, estimates={"s": SZ}, channels=channels),
            cq.State([1, 1], {"q": 0, "p": 0}),
            [0, 1],
            seed=1,
        )
