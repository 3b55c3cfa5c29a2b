"""Monitors, noise and the splitting scheme."""

import numpy as np
import pytest
import qutip
from scipy import linalg

import cqtraj as cq
from support import (
    LOWER,
    ONE,
    ORIGIN,
    P0,
    QP,
    RAISE,
    SX,
    SY,
    SZ,
    TRAP,
    annihilation,
    assert_means,
    assert_within_errors,
)


def lindblad(operator):
    square = operator.conj().T @ operator
    return np.kron(operator, operator.conj()) - (np.kron(square, ONE) + np.kron(ONE, square.T)) / 2


@pytest.mark.parametrize(
    ("operator", "hamiltonian", "end", "step", "ntraj"),
    [(0.7 * SZ, 1.5 * SX, 1.6, 0.4, 3_000_000), (0.7 * RAISE, 1.5 * SX, 1.6, 0.8, 3_000_000)],
    ids=["exact step", "product of exponentials"],
)
def test_the_weak_order_is_two(operator, hamiltonian, end, step, ntraj):
    model = cq.Model(variables=["y"], hamiltonian=hamiltonian, channels=[cq.Monitor(operator, {"y": 1})])
    # ρ and the first moment of y over it obey a closed linear system.
    master = -1j * (np.kron(hamiltonian, ONE) - np.kron(ONE, hamiltonian)) + lindblad(operator)
    system = np.block([[master, 0 * master], [np.kron(operator, ONE) + np.kron(ONE, operator.conj()), master]])
    rho, first = (linalg.expm(system * end) @ np.r_[P0.ravel(), np.zeros(4)]).reshape(2, 2, 2)
    observables = {"x": SX, "s": SY, "z": SZ, "yx": [("y", SX)], "ys": [("y", SY)], "yz": [("y", SZ)]}
    exact = np.array([np.trace(pauli @ part).real for part in (rho, first) for pauli in (SX, SY, SZ)])
    errors = []
    for dt in (step, step / 2):
        result = cq.simulate(
            model,
            cq.State([1, 0], {"y": 0}),
            [0, end],
            ntraj=ntraj,
            observables=observables,
            method=cq.Splitting(dt),
            check=False,
            seed=1,
        )
        errors.append(np.linalg.norm([result.mean[name][1] for name in observables] - exact))
        assert errors[-1] > 10 * max(result.stderr[name][1] for name in observables)
    assert 1.7 < np.log2(errors[0] / errors[1]) < 2.6


def test_the_weak_order_is_two_for_noises_that_do_not_commute():
    # Rotations about two axes. The second moments obey a closed linear system.
    model = cq.Model(
        variables=["a", "b", "c"], channels=[cq.Noise({"a": "b", "b": "-a"}), cq.Noise({"b": "c", "c": "-b"})]
    )
    turns = np.array([[[0, 1, 0], [-1, 0, 0], [0, 0, 0]], [[0, 0, 0], [0, 0, 1], [0, -1, 0]]])
    exact = linalg.expm(sum(np.kron(turn, turn) for turn in turns))[[0, 4, 8], 0]
    start, observables, errors = cq.State([1], {"a": 1, "b": 0, "c": 0}), {name * 2: f"{name}**2" for name in "abc"}, []
    for dt in (0.5, 0.25):
        result = cq.simulate(
            model, start, [0, 1], ntraj=4_000_000, observables=observables, method=cq.Splitting(dt), check=False, seed=1
        )
        errors.append(np.linalg.norm([result.mean[name][1] for name in observables] - exact))
        assert errors[-1] > 10 * max(result.stderr[name][1] for name in observables)
    assert 1.6 < np.log2(errors[0] / errors[1]) < 2.6


def test_against_mesolve_when_z_does_not_act_back():
    a, times = annihilation(6), np.linspace(0, 1.5, 4)
    number, hamiltonian = a.T @ a, 0.5 * (a + a.T)
    channels = [
        cq.Monitor([("0.6*cos(t)", a)], {"x": 1}, 0.6),
        cq.Jump(a.T, 0.1, {"n": 1}),
        cq.Monitor(0.2j * number + 0.1 * a.T, {"x": "1 + 0*n"}),
        cq.Noise({"x": 2}),
    ]
    model = cq.Model(variables=["x", "n"], hamiltonian=hamiltonian, channels=channels, truncated=False)
    result = cq.simulate(
        model,
        cq.State(np.eye(6)[2], {"x": 0, "n": 0}),
        times,
        ntraj=20_000,
        observables={"a": a, "number": number},
        seed=1,
    )
    collapse = [
        [qutip.Qobj(a), lambda t: 0.6 * np.cos(t)],
        qutip.Qobj(np.sqrt(0.1) * a.T),
        qutip.Qobj(0.2j * number + 0.1 * a.T),
    ]
    exact = qutip.mesolve(
        qutip.Qobj(hamiltonian), qutip.basis(6, 2), times, collapse, e_ops=[qutip.Qobj(a), qutip.Qobj(number)]
    ).expect
    assert_means(result, {"a": exact[0], "number": exact[1]}, floor=1e-5)


@pytest.mark.parametrize("efficiency", [1, 0.36, 0])
def test_itos_convention_for_a_gain_that_depends_on_z(efficiency):
    # In an eigenstate, dx = 0.5 x (2 √η c dt + dW). Read as Stratonovich's, the mean would grow faster by 1/8.
    model = cq.Model(variables=["x"], channels=[cq.Monitor(0.4 * SZ, {"x": "0.5*x"}, efficiency)])
    times, drift = np.linspace(0, 2, 5), 0.4 * np.sqrt(efficiency)
    result = cq.simulate(model, cq.State([1, 0], {"x": 1}), times, ntraj=40_000, observables={"xx": "x*x"}, seed=1)
    assert_means(result, {"x": np.exp(drift * times), "xx": np.exp((2 * drift + 0.25) * times)})


def test_an_operator_that_depends_on_what_it_drives():
    # In level 0, dx = -2 * 0.6 x dt + dW; in level 1 the sign is reversed.
    model = cq.Model(variables=["x"], channels=[cq.Monitor([("-0.6*x", SZ)], {"x": 1})])
    result = cq.simulate(
        model,
        cq.State([2, 1], {"x": 0.5}),
        [0, 1],
        ntraj=40_000,
        conditionals={str(n): cq.Conditional("x", level=n) for n in (0, 1)},
        seed=1,
    )
    for moments, rate in zip(result.conditional.values(), (-1.2, 1.2), strict=True):
        assert_within_errors(
            [moments.mean[1], moments.var[1]],
            [moments.stderr[1], moments.var_stderr[1]],
            [0.5 * np.exp(rate), np.expm1(2 * rate) / (2 * rate)],
        )


def test_plain_noise_thermalises_an_oscillator():
    model = cq.Model(
        pairs=QP, classical_hamiltonian=TRAP, drift={"p": "-1.5*p"}, channels=[cq.Noise({"p": "sqrt(2*1.5*0.7)"})]
    )
    result = cq.simulate(
        model, cq.State([1], ORIGIN), [0, 8], ntraj=20_000, observables={"qq": "q*q", "pp": "p*p", "qp": "q*p"}, seed=1
    )
    assert_means(result, {"qq": [0, 0.7], "pp": [0, 0.7], "qp": 0})


@pytest.mark.parametrize("operator", [SZ, SX, LOWER])
def test_the_state_stays_normalised_and_positive_at_any_step(operator):
    model = cq.Model(variables=["y"], hamiltonian=SY, channels=[cq.Monitor(8 * operator, {"y": 1}, 0.5)])
    result = cq.simulate(
        model,
        cq.State([1, 1j], {"y": 0}),
        [0, 1, 2],
        ntraj=200,
        keep=200,
        store_rho=True,
        method=cq.Splitting(1),
        check=False,
        seed=1,
    )
    np.testing.assert_allclose([np.linalg.norm(item.psi, axis=1) for item in result.trajectories], 1, atol=1e-14)
    assert np.linalg.eigvalsh(result.rho).min() > -1e-14


@pytest.mark.parametrize("operator", [SX, SY, 0.6 * SX + 0.8 * SZ], ids=["x", "y", "oblique"])
def test_a_monitor_conserves_its_own_operator_long_after_the_collapse(operator):
    ket = np.array([2, 1 + 1j]) / 6**0.5
    model, times = cq.Model(channels=[cq.Monitor(operator)]), np.linspace(0, 100, 3)
    result = cq.simulate(model, cq.State(ket), times, ntraj=2000, observables={"c": operator}, seed=1)
    assert_means(result, {"c": np.vdot(ket, operator @ ket).real})


@pytest.mark.parametrize(
    "shape", ["(abs(t - 7.3) < 0.001)*sqrt(500)", "exp(-((t - 7.3)/0.02)**2/2)/sqrt(0.02*sqrt(pi))"]
)
def test_a_short_measurement_is_not_stepped_over(shape):
    result = cq.simulate(
        cq.Model(channels=[cq.Monitor([(f"0.5*{shape}", SZ)])]),
        cq.State([1, 1]),
        [0, 10],
        ntraj=2000,
        observables={"x": SX},
        seed=1,
    )
    assert_means(result, {"x": [1, np.exp(-0.5)]})


def test_the_longest_default_step_is_reported_and_replays():
    def run(rate, **options):
        model = cq.Model(variables=["y"], hamiltonian=rate * SX, channels=[cq.Monitor(np.sqrt(rate) * SZ, {"y": 1})])
        return model, cq.simulate(model, cq.State([1, 0], {"y": 0}), [0, 4], ntraj=2, keep=1, **options)

    model, slow = run(1)
    assert (
        slow.method
        == cq.Splitting(slow.method.dt, rtol=1e-3, precision="single")
        == run(1, first=9, method=cq.Splitting())[1].method
    )
    assert 2 < slow.method.dt / run(4)[1].method.dt < 8
    np.testing.assert_array_equal(
        cq.trajectory(model, slow.initial, slow.times, seed=slow.seed).psi, slow.trajectories[0].psi
    )


def test_convergence_tells_a_step_that_is_too_long():
    arguments = cq.Model(hamiltonian=2 * SX, channels=[cq.Monitor(SZ)]), cq.State([1, 0]), [0, 1, 2]
    good, bad = (
        cq.convergence(*arguments, ntraj=20_000, observables={"z": SZ}, method=method, halvings=2, seed=1)
        for method in (None, cq.Splitting(0.5))
    )
    assert (good.converged, bad.converged) == (True, False)
    assert [result.method.dt for result in bad.results] == [0.5, 0.25, 0.125]
    assert "DOES NOT agree" in repr(bad)


def test_diffusion_coefficients_mean_what_they_say():
    operators, times = [SZ, LOWER], np.array([0, 0.5, 1])
    d0, d1, d2 = (
        np.array([[0.5, 0.1 + 0.2j], [0.1 - 0.2j, 0.8]]),
        np.array([[0.3, 0.2j], [-0.1, 0.4]]),
        np.array([[0.6, 0.1], [0.1, 0.4]]),
    )
    model = cq.Model(pairs=QP, hamiltonian=SX, channels=[cq.Diffusion(operators, ["q", "p"], d0, d1, d2)])
    master = -1j * (np.kron(SX, ONE) - np.kron(ONE, SX))
    for (a, b), rate in np.ndenumerate(d0):
        square = operators[b].T @ operators[a]
        master += rate * (np.kron(operators[a], operators[b]) - (np.kron(square, ONE) + np.kron(ONE, square.T)) / 2)
    push_q, push_p = (np.kron(c, ONE) + np.kron(ONE, c.conj()) for c in np.tensordot(d1, operators, 1))
    # The moments 1, q, p and qp of ρ.
    zero = 0 * master
    system = np.block(
        [
            [master, zero, zero, zero],
            [push_q, master, zero, zero],
            [push_p, zero, master, zero],
            [2 * d2[0, 1] * np.eye(4), push_p, push_q, master],
        ]
    )
    moments = np.array([linalg.expm(system * t) @ np.r_[np.full(4, 0.5), np.zeros(12)] for t in times]).reshape(
        3, 4, 2, 2
    )
    observables = {"c": RAISE, "qc": [("q", RAISE)], "pc": [("p", RAISE)], "qp": "q*p"}
    result = cq.simulate(model, cq.State([1, 1], ORIGIN), times, ntraj=40_000, observables=observables, seed=1)
    traces = np.trace(moments, axis1=2, axis2=3)
    assert_means(
        result,
        {
            "c": moments[:, 0, 0, 1],
            "qc": moments[:, 1, 0, 1],
            "pc": moments[:, 2, 0, 1],
            "q": traces[:, 1],
            "p": traces[:, 2],
            "qp": traces[:, 3],
        },
    )


@pytest.mark.parametrize(
    ("coefficients", "message"),
    [
        ((2, 1, 0.1), "trade-off.*must be at least 2.5 times as large"),
        ((2e10, 1e-15, 1e-41), "trade-off.*must be at least 2.5 times as large"),
        ((0, 1, 1), "by an infinite factor"),
        ((1, 1, 0), "by an infinite factor"),
        ((-1, 0, 1), "D0 is not positive semidefinite"),
        ((1, [[1, 2]], 1), r"D1 must have shape \(1, 1\)"),
    ],
)
def test_coefficients_that_break_the_trade_off(coefficients, message):
    with pytest.raises(cq.InputError, match=message):
        cq.Model(pairs=QP, channels=[cq.Diffusion([SZ], ["p"], *coefficients)])


def test_coefficients_that_break_it_only_in_places():
    model = cq.Model(pairs=QP, drift={"q": 1}, channels=[cq.Diffusion([SZ], ["p"], 1, "q", 0.5)])
    with pytest.raises(cq.SimulationError, match=r"q = 1, .*trade-off"):
        cq.simulate(model, cq.State([1, 1], ORIGIN), [0, 2], ntraj=1, method=cq.Splitting(0.1))


@pytest.mark.parametrize("efficiency", [1, 0.4])
def test_continuous_stern_gerlach(efficiency):
    model, times = (
        cq.models.continuous_stern_gerlach(B=1.3, omega=(0.8, -1.7), m=0.7, tau=0.2, efficiency=efficiency),
        np.linspace(0, 0.5, 6),
    )
    conditionals = {"p": cq.Conditional("p", level=0), "q": cq.Conditional("q", level=1)}
    densities = {"side": cq.Density(1, {"p": [-np.inf, np.inf]})}
    result = cq.simulate(
        model, cq.State([1, 1], ORIGIN), times, ntraj=50_000, conditionals=conditionals, densities=densities, seed=1
    )
    p, q = result.conditional.values()
    growth = (1.3 * 2.5) ** 2 * 0.2 / (8 * efficiency)
    assert_within_errors(
        [p.mean, p.var, q.mean],
        [p.stderr, p.var_stderr, q.stderr],
        [-1.04 * times, growth * times, 1.3 * 1.7 * times**2 / 1.4],
    )
    np.testing.assert_allclose(result.density["side"], 1)
    heavy = cq.simulate(
        model.with_params(m=1e12), cq.State([1, 1], ORIGIN), times, ntraj=20_000, observables={"x": SX}, seed=1
    )
    assert_means(heavy, {"x": np.exp(-times / 0.2)})


def damped_noise(rate):
    return cq.Model(variables=["x"], drift={"x": f"-{rate}*x"}, channels=[cq.Noise({"x": 1})]), cq.State([1], {"x": 0})


def test_the_default_step_over_many_damping_times():
    result = cq.simulate(*damped_noise(1000), [0, 0.2], ntraj=4000, observables={"xx": "x*x"}, seed=1)
    assert_means(result, {"xx": [0, 1 / 2000]})


def test_convergence_sees_variances_densities_and_rho():
    options = {
        "ntraj": 5000,
        "seed": 1,
        "method": cq.Splitting(2),
        "densities": {"d": cq.Density(1, {"x": [-0.5, 0.5]})},
    }
    model = cq.Model(variables=["x"], channels=[cq.Noise({"x": "t*t/2"})])
    deviation = cq.convergence(model, cq.State([1], {"x": 0}), [0, 2], **options).deviation
    assert deviation["mean of x"] < 5 < min(deviation["variance of x"], deviation["density d"])
    arguments = cq.Model(hamiltonian=SX), cq.State([1, 0]), [0, 3]
    assert not cq.convergence(*arguments, ntraj=5000, method=cq.Euler(0.5), store_rho=True).converged
    with pytest.raises(cq.InputError, match="nothing to compare"):
        cq.convergence(*arguments, ntraj=20, method=cq.Euler(0.5))
