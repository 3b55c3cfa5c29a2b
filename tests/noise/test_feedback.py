"""Back-reaction, the mean field, expectation values and feedback."""

import numpy as np
import pytest
import qutip
from scipy import integrate, linalg

import cqtraj as cq
from support import LOWER, ORIGIN, P1, QP, SX, SY, SZ, TRAP, assert_means, assert_same_result, assert_within_errors


@pytest.mark.parametrize("efficiency", [1, 0.4])
def test_back_reaction_has_the_exact_moments_of_two_linear_oscillators(efficiency):
    g, sigma, times, ops = 0.3, 0.5, np.linspace(0, 2, 3), cq.ops
    x, k = ops.position(16), ops.momentum(16)
    reaction = cq.BackReaction([(f"{g}*q", x)], noise={"p": sigma}, efficiency=efficiency)
    model = cq.Model(pairs=QP, classical_hamiltonian=TRAP, hamiltonian=ops.number(16), channels=[reaction])
    observables = {"x": x, "xx": x @ x, "kk": k @ k, "pp": "p*p", "px": [("p", x)]}
    result = cq.simulate(
        model, cq.State(ops.coherent(16, 0.5), ORIGIN), times, ntraj=6000, observables=observables, seed=1
    )
    # For (q, p, x, k): the noise diffuses p, and the collapse that comes with it diffuses k.
    flow = np.array([[0, 1, 0, 0], [-1, 0, -g, 0], [0, 0, 0, 1], [-g, 0, -1, 0]])
    diffusion, first = np.diag([0, sigma**2, 0, g**2 / (4 * sigma**2 * efficiency)]), np.array([0, 0, 0.5**0.5, 0])
    start = np.diag([0, 0, 0.5, 0.5]) + np.outer(first, first)

    def change(_, flat):
        return (flow @ flat.reshape(4, 4) + flat.reshape(4, 4) @ flow.T + diffusion).ravel()

    second = integrate.solve_ivp(change, (0, 2), start.ravel(), t_eval=times, rtol=1e-10, atol=1e-12).y.reshape(
        4, 4, -1
    )
    means = np.array([linalg.expm(flow * t) @ first for t in times]).T
    assert_means(
        result,
        {"p": means[1], "x": means[2], "xx": second[2, 2], "kk": second[3, 3], "pp": second[1, 1], "px": second[1, 2]},
    )


def test_back_reaction_pushes_a_position_too_and_reports_its_trade_off():
    model = cq.Model(pairs=QP, channels=[cq.BackReaction([("2*p - q", SZ)], noise={"q": 1, "p": 0.5})])
    assert_means(cq.simulate(model, cq.State([1, 0], ORIGIN), [0, 1], ntraj=2000, seed=1), {"q": [0, 2], "p": [0, 1]})
    d0, d1, d2 = cq.kramers_moyal(model, ORIGIN)[0]
    np.testing.assert_allclose(2 * d2, d1 @ np.linalg.inv(d0) @ d1.T)
    assert cq.objectivity(model, ORIGIN)


@pytest.mark.parametrize(
    ("channel", "message"),
    [
        (cq.BackReaction([("q*p", SZ)], noise={"p": 1}), "force on 'q', which has no noise"),
        (cq.BackReaction([("q", SZ)], noise={"p": 0}), "force on 'p', which has no noise"),
        (cq.BackReaction([("q", SZ)], noise={"p": 1}, efficiency=0), "efficiency is 0"),
        (cq.BackReaction([("q", LOWER)], noise={"p": 1}), "h is not Hermitian"),
        (cq.MeanField([("sign(q)", SZ)]), "has a step"),
        (cq.Monitor(SZ, feedback=LOWER), "feedback is not Hermitian"),
    ],
)
def test_mistakes(channel, message):
    with pytest.raises(cq.InputError, match=message):
        cq.Model(pairs=QP, channels=[channel])


@pytest.mark.parametrize("method", [None, cq.Euler(1e-5)])
@pytest.mark.parametrize("by_hand", [False, True])
def test_the_mean_field_follows_the_ehrenfest_equations(by_hand, method):
    h = [("sin(q)", SZ), ("0.3*p*q", SY)]
    parts = {"hamiltonian": 0.7 * SX, "channels": [cq.MeanField(h)]}
    if by_hand:
        drift = {"q": "0.3*q*y", "p": "-cos(q)*z - 0.3*p*y"}
        parts = {"hamiltonian": [0.7 * SX, *h], "expectations": {"y": SY, "z": SZ}, "drift": drift}

    def change(_, state):
        (q, p), ket = state[:2].real, state[2:]
        y, z = (np.vdot(ket, pauli @ ket).real for pauli in (SY, SZ))
        return [
            p + 0.3 * q * y,
            -q - np.cos(q) * z - 0.3 * p * y,
            *-1j * (0.7 * SX + np.sin(q) * SZ + 0.3 * p * q * SY) @ ket,
        ]

    times = np.linspace(0, 3, 7)
    exact = integrate.solve_ivp(change, (0, 3), [1, 0, 0.6, 0.8j], t_eval=times, rtol=1e-11, atol=1e-12).y
    model = cq.Model(pairs=QP, classical_hamiltonian=TRAP, **parts)
    kept = cq.trajectory(model, cq.State([3, 4j], {"q": 1, "p": 0}), times, seed=1, method=method)
    np.testing.assert_allclose(list(kept.z.values()), exact[:2].real, atol=3e-4 if method else 3e-6)
    np.testing.assert_allclose(abs(kept.psi.T), abs(exact[2:]), atol=3e-4 if method else 3e-6)


def test_an_expectation_follows_jumps_and_fires_triggers():
    channels = [cq.Jump(LOWER, "2*e", {"n": "e"}), cq.Trigger("e < 0.5", cq.Jump(1, shift={"m": 1}))]
    model = cq.Model(variables=["n", "m"], expectations={"e": P1}, channels=channels)
    assert_means(
        cq.simulate(model, cq.State([0, 1], {"n": 0, "m": 0}), [0, 1], ntraj=3000, seed=1),
        dict.fromkeys("nm", (0, 1 - np.exp(-2))),
    )
    turning = cq.Model(hamiltonian=SX, expectations={"e": P1}, channels=[cq.Trigger("e > 0.9999", stop=True)])
    assert cq.trajectory(turning, cq.State([1, 0]), [0, 50], seed=1).events[0].time == pytest.approx(
        np.arcsin(0.9999**0.5), abs=1e-4
    )


def test_in_an_observable_it_is_nonlinear_and_costs_the_motion_nothing(tmp_path):
    model = cq.Model(variables=["y"], expectations={"z": SZ, "c": LOWER}, channels=[cq.Monitor(0.5 * SZ, {"y": 1})])
    assert model.explain() == cq.Model(variables=["y"], channels=model.channels).explain()
    result = cq.simulate(
        model,
        cq.State([1, 1], {"y": 0}),
        [0, 1],
        ntraj=20_000,
        observables={"zz": "z**2", "one": "z**2 + 4*abs(c)**2"},
        seed=1,
    )
    exact = integrate.quad(lambda y: np.tanh(y) ** 2 * np.exp(-((y - 1) ** 2) / 2) / (2 * np.pi) ** 0.5, -9, 11)[0]
    assert_means(result, {"zz": [0, exact], "one": 1})
    result.save(tmp_path / "a.h5")
    assert_same_result(cq.load(tmp_path / "a.h5"), result)


def test_what_needs_linearity_refuses_the_mean_field():
    model, start = cq.Model(pairs=QP, channels=[cq.MeanField([("q", SZ)])]), cq.State([1, 1], ORIGIN)
    record = cq.trajectory(model, start, [0, 1], seed=1).record
    for action in (
        lambda: cq.reconstruct(model, start, record),
        lambda: cq.log_likelihood(model, start, record),
        lambda: cq.simulate(model, start, [0, 1], ntraj=1, correlations={"c": cq.Correlation(SX, SX)}),
    ):
        with pytest.raises(cq.InputError, match="linear in the state"):
            action()


@pytest.mark.parametrize("efficiency", [1, 0.5])
def test_feedback_against_the_wiseman_milburn_equation(efficiency):
    c, f, h, times = qutip.Qobj(LOWER), 0.6 * qutip.sigmay(), 0.4 * qutip.sigmaz(), np.linspace(0, 2, 5)
    pre, post = qutip.spre, qutip.spost
    turn = -1j * (pre(f) - post(f))
    master = qutip.liouvillian(h, [c, f]) + efficiency**0.5 * turn * (pre(c) + post(c.dag()))
    exact = qutip.mesolve(
        master,
        qutip.ket2dm((qutip.basis(2, 0) + 2 * qutip.basis(2, 1)).unit()),
        times,
        e_ops=[qutip.sigmax(), qutip.sigmaz()],
    ).expect
    model = cq.Model(variables=["y"], hamiltonian=h, channels=[cq.Monitor(c, {"y": 1}, efficiency, feedback=f)])
    result = cq.simulate(model, cq.State([1, 2], {"y": 0}), times, ntraj=10_000, observables={"x": SX, "z": SZ}, seed=1)
    assert_means(result, {"x": exact[0], "z": exact[1]})
    assert_within_errors(
        result.mean["y"][-1], result.stderr["y"][-1], efficiency**0.5 * integrate.simpson(exact[0], x=times)
    )


def test_a_ket_that_depends_on_the_start(tmp_path):
    start = cq.State(["cos(q)", 0, lambda q: 1j * np.sin(q), 0, 0], {"q": cq.Uniform(0, 1)})
    result = cq.simulate(cq.Model(variables=["q"], dim=5), start, [0, 1], ntraj=40, keep=40, seed=1)
    for kept in result.trajectories:
        np.testing.assert_allclose(kept.psi[1, [0, 2]], [np.cos(kept.z["q"][0]), 1j * np.sin(kept.z["q"][0])])
    result.save(tmp_path / "a.h5")
    assert cq.load(tmp_path / "a.h5").initial == start
    assert cq.reconstruct(result.model, start, kept.record)[1, 0, 0] == pytest.approx(abs(kept.psi[1, 0]) ** 2)
    with pytest.raises(cq.SimulationError, match="initial ket is zero"):
        cq.simulate(cq.Model(variables=["q"], dim=2), cq.State(["q", "2*q"], {"q": 0}), [0], ntraj=1)
