"""The engine against closed forms, SciPy and QuTiP, one feature of a model at a time."""

import numpy as np
import pytest
import qutip
from scipy import integrate, linalg, sparse, stats

import cqtraj as cq
from support import (
    LOWER,
    ONE,
    ORIGIN,
    P0,
    P1,
    QP,
    RAISE,
    SX,
    SY,
    SZ,
    TRAP,
    assert_means,
    assert_within_errors,
    fidelity,
)

BOTH_PATHS = pytest.mark.parametrize(
    "method", [cq.Adaptive(), cq.Adaptive(shortcuts=False)], ids=["shortcuts", "general"]
)


def test_euler_has_exactly_the_bias_of_the_papers_rule():
    params, dt, steps = {"B": 1.3, "m": 0.7, "tau": 0.05}, 0.02, np.arange(0, 13, 3)
    model = cq.models.stern_gerlach(**params, omega=(0.8, -1))
    conditionals = {"p": cq.Conditional("p", on=1)}
    result = cq.simulate(
        model,
        cq.State([1, 0], ORIGIN),
        dt * steps,
        ntraj=400_000,
        method=cq.Euler(dt),
        conditionals=conditionals,
        seed=1,
    )
    force, chance = 1.3 * 0.8, dt / 0.05
    mean_q = -(1 - chance) * force * dt**2 * steps * (steps - 1) / (2 * 0.7)
    var_p = force**2 * 0.05 * steps * dt * (1 - chance)
    assert_means(result, {"q": mean_q, "p": -force * steps * dt})
    assert_within_errors(result.var["p"], result.conditional["p"].var_stderr, var_p)
    offered = cq.analytic.euler_stern_gerlach(steps, dt, **params, omega=0.8)
    np.testing.assert_allclose([offered["q"], offered["var_p"]], [mean_q, var_p])
    assert (
        abs(result.mean["q"][-1] - cq.analytic.stern_gerlach(dt * 12, **params, omega=0.8)["q"])
        > 100 * result.stderr["q"][-1]
    )


def test_euler_steps_either_jump_or_move_from_the_old_point():
    channels = [cq.Jump(LOWER, "2 + q**2", {"p": "q"})]
    model = cq.Model(pairs=QP, classical_hamiltonian=TRAP, hamiltonian=[("q + t", SX), ("3*p", ONE)], channels=channels)
    times, dt = np.arange(41) * 0.1, 0.1
    kept = cq.trajectory(model, cq.State([1, 1j], {"q": 0.5, "p": 0.2}), times, seed=4, method=cq.Euler(dt))
    jumps = {round(event.time / dt) for event in kept.events}
    assert jumps
    psi, q, p = np.array([1, 1j]) / np.sqrt(2), 0.5, 0.2
    for k, t in enumerate(times[:-1]):
        if k in jumps:
            psi, p = LOWER @ psi, p + q
        else:
            psi, q, p = (
                psi - 1j * dt * ((q + t) * SX + 3 * p * ONE - 0.5j * (2 + q * q) * P1) @ psi,
                q + dt * p,
                p - dt * q,
            )
        psi /= np.linalg.norm(psi)
        np.testing.assert_allclose([*kept.psi[k + 1], kept.z["q"][k + 1], kept.z["p"][k + 1]], [*psi, q, p], atol=1e-11)


@pytest.mark.parametrize("rtol", [1e-4, 1e-7, 1e-10])
def test_the_error_follows_rtol(rtol):
    model = cq.Model(
        pairs=QP,
        classical_hamiltonian="p**2/2 - cos(q)",
        drift={"p": "-0.1*p"},
        hamiltonian=[("q", SZ), ("cos(2*t)", SX)],
    )

    def rates(t, y):
        return [y[1], -np.sin(y[0]) - 0.1 * y[1], *(-1j * (y[0] * SZ + np.cos(2 * t) * SX) @ y[2:])]

    times = np.array([1, 1.001, 2.5, 7, 9])
    exact = integrate.solve_ivp(rates, (1, 9), [2, 0, 1, 0j], "DOP853", times, rtol=1e-13, atol=1e-14).y
    kept = cq.trajectory(model, cq.State([1, 0], {"q": 2, "p": 0}), times, seed=1, method=cq.Adaptive(rtol))
    assert abs(kept.z["q"] - exact[0]).max() < 20 * rtol
    assert abs(abs(kept.psi[:, 0]) - abs(exact[2])).max() < 20 * rtol


@BOTH_PATHS
@pytest.mark.parametrize("hamiltonian", [SX, SZ], ids=["driven", "diagonal"])
def test_units_do_not_matter(method, hamiltonian):
    def run(length, momentum, time):
        model = cq.Model(
            pairs=QP,
            params={"L": length, "P": momentum, "T": time},
            classical_hamiltonian="L*P/T*((p/P)**2/2 + (q/L)**4)",
            hamiltonian=[("q/L/T", SZ), ("1/T", hamiltonian)],
            channels=[cq.Jump(RAISE, "(1 + (q/L)**2)/T", {"p": "P"}), cq.Coupling(LOWER, "L*P/T*sin(q/L)*1e-9", "T")],
        )
        return cq.simulate(
            model, cq.State([1, 0], ORIGIN), time * np.linspace(0, 3, 4), ntraj=200, method=method, seed=1
        )

    plain, atomic = run(1, 1, 1), run(1e-8, 1e-27, 1e-6)
    for name, unit in {"q": 1e-8, "p": 1e-27}.items():
        np.testing.assert_allclose(atomic.mean[name] / unit, plain.mean[name], atol=1e-5)
    assert plain.var["q"][-1] > 0.1


def test_an_offset_does_not_loosen_the_tolerance():
    model = cq.Model(variables=["x"], drift={"x": "-(x - 1e8)"})
    kept = cq.trajectory(model, cq.State([1], {"x": 1e8 + 1}), [0, 1, 5], seed=1)
    np.testing.assert_allclose(kept.z["x"] - 1e8, np.exp([0, -1, -5]), atol=2e-6)


@BOTH_PATHS
def test_waiting_times_are_exponential_and_independent(method):
    model = cq.Model(variables=["n"], channels=[cq.Jump(1, 3, {"n": 1})])
    kept = cq.simulate(
        model, cq.State([1], {"n": 0}), [0, 20], ntraj=1000, keep=1000, method=method, seed=1
    ).trajectories
    waits = np.array([np.diff([0] + [event.time for event in item.events[:20]]) for item in kept])
    assert stats.kstest(3 * waits.ravel(), "expon").pvalue > 1e-4
    for one, other in [(waits[:, 1:], waits[:, :-1]), (waits[1:], waits[:-1])]:
        assert abs(np.corrcoef(one.ravel(), other.ravel())[0, 1]) < 5 / np.sqrt(one.size)


@BOTH_PATHS
def test_rates_that_depend_on_time_and_on_z(method):
    model = cq.Model(variables=["x", "n"], drift={"x": "-x"}, channels=[cq.Jump(1, "x*(1 + sin(3*t))", {"n": 1})])
    times = np.linspace(0.5, 3, 6)
    result = cq.simulate(model, cq.State([1], {"x": 4, "n": 0}), times, ntraj=50_000, method=method, seed=1)
    assert_means(
        result,
        {"n": [integrate.quad(lambda t: 4 * np.exp(0.5 - t) * (1 + np.sin(3 * t)), 0.5, end)[0] for end in times]},
    )


@pytest.mark.parametrize(("law", "mean", "square"), [("uniform", 0.5, 1 / 3), ("normal", 0, 1), ("exponential", 1, 2)])
def test_draws_are_fresh_and_have_their_law(law, mean, square):
    model = cq.Model(variables=["x", "y"], channels=[cq.Jump(1, 2, {"x": "a", "y": "a*b"}, draws={"a": law, "b": law})])
    result = cq.simulate(
        model, cq.State([1], {"x": 0, "y": 0}), [0, 1], ntraj=200_000, observables={"xx": "x*x"}, seed=1
    )
    assert_means(result, {"x": [0, 2 * mean], "y": [0, 2 * mean**2], "xx": [0, 2 * square + 4 * mean**2]})


@BOTH_PATHS
@pytest.mark.parametrize(
    ("h", "velocity"),
    [
        ("p**2/2 + 3*q", lambda q, p: [p, -3]),
        ("q**2 + 0.3*q*p + p**2/5", lambda q, p: [0.3 * q + 0.4 * p, -2 * q - 0.3 * p]),
        ("q*p", lambda q, p: [q, -p]),
        ("p**2/2 - cos(q)", lambda q, p: [p, -np.sin(q)]),
        ("p**2/2 + abs(q)", lambda q, p: [p, -np.sign(q)]),
    ],
)
def test_a_coupling_follows_the_true_flow(method, h, velocity):
    model = cq.Model(pairs=QP, channels=[cq.Coupling(1, h, 0.9)])
    events = cq.trajectory(model, cq.State([1], {"q": 0.4, "p": -1}), [0, 6], seed=2, method=method).events
    assert len(events) > 2
    for event in events:
        path = integrate.solve_ivp(
            lambda _, z: velocity(*z), (0, 0.9), list(event.before.values()), "DOP853", rtol=1e-12, atol=1e-13
        )
        np.testing.assert_allclose(list(event.after.values()), path.y[:, -1], rtol=1e-7, atol=1e-7)


@BOTH_PATHS
def test_a_flow_freezes_time_and_takes_its_duration_from_before(method):
    model = cq.Model(pairs=QP, drift={"q": 1}, channels=[cq.Jump(1, 2, flow={"p": "t - q*p"}, duration="1 + p")])
    events = cq.trajectory(model, cq.State([1], {"q": 0.5, "p": 0}), [0, 3], seed=1, method=method).events
    assert len(events) > 2
    for t, _, before, after in events:
        q, p = before.values()
        assert after == pytest.approx({"q": q, "p": t / q + (p - t / q) * np.exp(-q * (1 + p))}, rel=1e-8)


def test_a_rate_matrix_that_depends_on_z():
    operators = [LOWER, SZ, SY]

    def rates(q):
        # Of rank two, and with a first pivot that passes through zero.
        factor = np.array([[np.sin(q), 0], [0.5j, 0.6 * np.cos(q)], [0.3, 0.4j * q]])
        return factor @ factor.conj().T

    rows = [["sin(q)", "0"], ["0.5j", "0.6*cos(q)"], ["0.3", "0.4j*q"]]
    written = [[" + ".join(f"({x})*conj({y})" for x, y in zip(a, b, strict=True)) for b in rows] for a in rows]
    model = cq.Model(variables=["q"], drift={"q": 1}, hamiltonian=SX, channels=[cq.CorrelatedJumps(operators, written)])

    def master(t, flat):
        rho, w = flat.reshape(2, 2), rates(t - 1)
        change = -1j * (SX @ rho - rho @ SX)
        for (a, b), rate in np.ndenumerate(w):
            square = operators[b].conj().T @ operators[a]
            change = change + rate * (operators[a] @ rho @ operators[b].conj().T - (square @ rho + rho @ square) / 2)
        return change.ravel()

    times = np.linspace(0, 3, 4)
    exact = integrate.solve_ivp(master, (0, 3), P1.ravel() + 0j, t_eval=times, rtol=1e-10, atol=1e-12).y
    result = cq.simulate(
        model, cq.State([0, 1], {"q": -1}), times, ntraj=60_000, observables={"u0": P0, "c": RAISE}, seed=1
    )
    assert_means(result, {"u0": exact[0].real, "c": exact[1]})


@pytest.mark.parametrize("dim", [3, 20])
@pytest.mark.parametrize("drive", ["1", "cos(2*t)"])
def test_a_mixed_state_against_qutip(dim, drive):
    h0, h1, rho = qutip.rand_herm(dim, seed=1), qutip.rand_herm(dim, seed=2), qutip.rand_dm(dim, density=0.9, seed=3)
    jumps = [0.7 * qutip.rand_unitary(dim, seed=4) * qutip.rand_dm(dim, seed=5).sqrtm(), 0.3 * qutip.destroy(dim)]
    times, probe = np.linspace(0, 2, 4), qutip.destroy(dim)
    exact = qutip.mesolve([h0, [h1, lambda t: 1 if drive == "1" else np.cos(2 * t)]], rho, times, jumps).states
    model = cq.Model(hamiltonian=[h0, [h1, drive]], channels=[cq.Jump(jump) for jump in jumps], truncated=False)
    result = cq.simulate(
        model, cq.State(3 * rho), times, ntraj=10_000, observables={"a": probe}, store_rho=True, seed=1
    )
    assert_means(result, {"a": qutip.expect(probe, exact)})
    # An element's variance is at most the smaller of its two populations.
    populations = np.array([state.diag().real for state in exact])
    assert_within_errors(
        result.rho,
        np.sqrt(np.minimum(populations[:, None], populations[:, :, None]) / 10_000),
        [state.full() for state in exact],
    )
    np.testing.assert_allclose(np.einsum("ij,tji->t", probe.full(), result.rho), result.mean["a"], atol=1e-12)


def test_initial_distributions():
    model = cq.Model(pairs=[("q", "p"), ("x", "y")], variables=["a", "b"])
    classical = {
        "q": cq.Normal(2, 3),
        "p": cq.Normal(0, 1),
        "x": cq.Uniform(-1, 5),
        "y": 7,
        "a": cq.Samples([1, 2, 6]),
        "b": cq.Samples([-1, -2, -6]),
    }
    observables = {
        "qq": "(q - 2)**2",
        "qp": "q*p",
        "xx": "(x - 2)**2",
        "xp": "x*p",
        "same row": "abs(a + b)",
        "q4": "(q - 2)**4",
    }
    result = cq.simulate(model, cq.State([1], classical), [0], ntraj=200_000, observables=observables, seed=1)
    assert_means(result, {"q": 2, "x": 2, "y": 7, "a": 3, "qq": 9, "qp": 0, "xx": 3, "xp": 0, "same row": 0, "q4": 243})


def test_a_large_sparse_model_stays_sparse():
    dim = 200_000
    hop = sparse.eye_array(dim, k=1)
    result = cq.simulate(
        cq.Model(hamiltonian=hop + hop.T), cq.State(np.eye(1, dim, dim // 2)), [0, 1.5], ntraj=1, keep=1, seed=1
    )
    exact = linalg.expm(-1.5j * (np.eye(61, k=1) + np.eye(61, k=-1)))[30]
    np.testing.assert_allclose(abs(result.trajectories[0].psi[1, dim // 2 - 30 : dim // 2 + 31]), abs(exact), atol=1e-7)


def test_kept_trajectories_make_the_statistics():
    model = cq.models.spin_flip(tau=0.3)
    result = cq.simulate(
        model, cq.State([1, 2j], ORIGIN), np.linspace(0, 1, 23), ntraj=300, keep=1000, store_rho=True, seed=1
    )
    q, psi = (
        np.array(values) for values in zip(*((item.z["q"], item.psi) for item in result.trajectories), strict=True)
    )
    np.testing.assert_allclose(result.mean["q"], q.mean(axis=0), atol=1e-14)
    np.testing.assert_allclose(result.var["q"], q.var(axis=0, ddof=1), rtol=1e-10)
    np.testing.assert_allclose(result.stderr["q"], stats.sem(q), rtol=1e-10)
    np.testing.assert_allclose(result.rho, np.einsum("nti,ntj->tij", psi, psi.conj()) / 300, atol=1e-14)
    assert fidelity(psi[0], result.rho)[0] == pytest.approx(1)
    assert "300 trajectories (seed 1)" in repr(result)
    assert f"{result.mean['q'][-1]:.6g} ±" in repr(result)


def test_an_observable_is_complex_only_if_it_is_not_hermitian():
    observables = {
        "x": SX,
        "c": RAISE,
        "paired": [("exp(1j*t)", RAISE), ("cos(t) - 1j*sin(t)", LOWER)],
        "late": [("1j*(t > 0.4321)*(t < 0.4322)", ONE)],
    }
    result = cq.simulate(cq.Model(dim=2), cq.State([1, 1j]), [0, 0.43215], ntraj=2, observables=observables)
    assert {name: values.dtype.kind for name, values in result.mean.items()} == {
        "x": "f",
        "c": "c",
        "paired": "f",
        "late": "c",
    }
    assert [values[1] for values in result.mean.values()] == pytest.approx([0, -0.5j, np.sin(0.43215), 1j])
