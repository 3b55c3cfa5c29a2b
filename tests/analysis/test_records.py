"""Diffusive records, triggers in records, and likelihoods."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import cqtraj as cq
from support import LOWER, ORIGIN, P0, P1, QP, SX, SZ, TRAP, annihilation, assert_within_errors, fidelity

A = annihilation(6)
OBJECTIVE = {
    "qubit": ({"hamiltonian": [("q", SZ), (1, SX)], "channels": [cq.Monitor(0.7 * SZ, {"p": 0.5})]}, [1, 1]),
    "back-reaction": (
        {
            "hamiltonian": SX,
            "channels": [cq.BackReaction([("sin(q) + 0.3*p", SZ)], {"q": 0.3, "p": "0.8 + 0.1*cos(q)"})],
        },
        [1, 2],
    ),
    "with jumps": (
        {"hamiltonian": 2 * SX, "channels": [cq.Monitor(0.5 * SZ, {"p": 1}), cq.Jump(LOWER, 2, {"p": 0.4, "q": 0.1})]},
        [0, 1],
    ),
    "feedback": ({"channels": [cq.Monitor(LOWER, {"p": 1}, feedback=0.4 * SX)]}, [1, 1]),
    "heterodyne": (
        {
            "hamiltonian": A + A.T,
            "channels": [cq.Monitor(A, {"q": 1, "p": 1}), cq.Monitor(1j * A, {"p": 2})],
            "truncated": False,
        },
        np.eye(6)[2],
    ),
    "gate": (
        {"channels": [cq.Monitor(0.5 * SZ, {"p": 1}), cq.Trigger("t >= 0.7771", cq.Jump((SX + SZ) / 2**0.5))]},
        [1, 1],
    ),
}


@pytest.mark.parametrize("name", OBJECTIVE)
def test_a_diffusive_record_fixes_the_ket(name):
    parts, ket = OBJECTIVE[name]
    model, start = cq.Model(pairs=QP, classical_hamiltonian=TRAP, **parts), cq.State(ket, ORIGIN)
    true = cq.trajectory(model, start, np.linspace(0, 3, 3001), seed=1)
    assert fidelity(true.psi, cq.reconstruct(model, start, true.record)).min() > 0.998
    assert name != "with jumps" or len(true.record.events) > 1


@pytest.mark.parametrize(
    "channels",
    [
        [cq.Monitor(SZ, {"y": 1}, 0.4)],
        [cq.Monitor(SZ, {"y": 1}), cq.Monitor(LOWER, {"y": 1}), cq.Noise({"y": 0.5})],
        [cq.Monitor(SZ, {"y": 1}), cq.Jump(LOWER, 2)],
    ],
    ids=["inefficient", "one record of three noises", "unseen jumps"],
)
def test_what_is_hidden_leaves_the_mean_of_the_kets_that_fit(channels):
    model, start = cq.Model(variables=["y"], hamiltonian=SX, channels=channels), cq.State([1, 1], {"y": 0})
    kept = cq.simulate(model, start, np.linspace(0, 1, 201), ntraj=600, keep=600, seed=1).trajectories
    states = np.array([cq.reconstruct(model, start, item.record)[-1] for item in kept])
    # The error of a conditional mean is orthogonal to it.
    purities = np.einsum("kij,kji->k", states, states).real
    misses = fidelity(np.array([item.psi[-1] for item in kept]), states) - purities
    assert_within_errors(misses.mean(), stats.sem(misses), 0)
    assert 0.6 < purities.mean() < 0.97


def test_a_coarse_record_stays_positive():
    model, start = (
        cq.Model(variables=["y"], hamiltonian=3 * SX, channels=[cq.Monitor(4 * SZ, {"y": 1}, 0.5)]),
        cq.State([1, 0], {"y": 0}),
    )
    states = cq.reconstruct(model, start, cq.trajectory(model, start, np.linspace(0, 30, 11), seed=1).record)
    assert np.linalg.eigvalsh(states).min() > -1e-14
    np.testing.assert_allclose(np.einsum("tii->t", states), 1)
    with pytest.raises(cq.InputError, match="needs 'y' at all of its times"):
        cq.reconstruct(model, start, cq.Record([0, 1], {"y": 0}))


@pytest.mark.parametrize("seed", range(5))
def test_triggers_are_followed(seed):
    channels = [
        cq.Jump(LOWER, 0.7, {"p": 0.3}),
        cq.Trigger("q < 0", cq.Jump(SZ, shift={"p": "-2*p"})),
        cq.Trigger("t >= 1.3", [cq.Jump(P0), cq.Jump(P1, shift={"m": 1})]),
        cq.Trigger("m == 1", cq.Jump((SX + SZ) / 2**0.5)),
        cq.Trigger("cos(3*t) > 0.5", cq.Jump(SX)),
        cq.Trigger("t > 4.4", stop=True),
    ]
    model = cq.Model(
        pairs=QP, variables=["m"], classical_hamiltonian="p**2/2 + 2*q", hamiltonian=[("q", SZ), SX], channels=channels
    )
    start = cq.State([1, 2], {"q": 1, "p": 0, "m": 0})
    true = cq.trajectory(model, start, np.linspace(0, 5, 21), seed=seed)
    np.testing.assert_allclose(fidelity(true.psi, cq.reconstruct(model, start, true.record)), 1, atol=1e-8)


def test_clicks_from_a_driven_cavity_in_the_laboratory_frame():
    """The state stays coherent, so the clicks are a Poisson process with the rate |α(t)|²."""
    a, clicks = annihilation(40), np.array([0.9, 1.3, 2.2, 2.25, 4.1])
    hamiltonian = [20 * a.T @ a, ("2*cos(20*t)", a + a.T)]
    model = cq.Model(variables=["n"], hamiltonian=hamiltonian, channels=[cq.Jump(a, 1, {"n": 1})])

    def amplitude(t):
        return sum(-1j * (np.exp(1j * w * t) - np.exp(-(0.5 + 20j) * t)) / (0.5 + 20j + 1j * w) for w in (20, -20))

    exact = (
        np.log(abs(amplitude(clicks)) ** 2).sum() - integrate.quad(lambda t: abs(amplitude(t)) ** 2, 0, 5, limit=200)[0]
    )
    arguments = model, cq.State(np.eye(40)[0], {"n": 0}), cq.Record([0, 5], {}, [(t, {"n": 1}) for t in clicks])
    assert cq.log_likelihood(*arguments) == pytest.approx(exact, abs=1e-6)
    assert np.trace(cq.reconstruct(*arguments)[-1] @ a) == pytest.approx(amplitude(5), abs=1e-6)


def test_triggers_that_are_due_together_all_fire():
    """The first takes the condition of the second away again."""
    channels = [cq.Trigger("x >= 1", cq.Jump(SX, shift={"x": -1})), cq.Trigger("x >= 1", cq.Jump((SX + SZ) / 2**0.5))]
    for noise in ([], [cq.Monitor(0.1 * SZ, {"y": 1})]):
        model = cq.Model(variables=["x", "y"], drift={"x": 0.93}, channels=channels + noise)
        start = cq.State([1, 2j], {"x": 0, "y": 0})
        true = cq.trajectory(model, start, np.linspace(0, 4, 401), seed=1)
        assert len(true.events) == 6
        assert fidelity(true.psi, cq.reconstruct(model, start, true.record)).min() > 0.999


@pytest.mark.parametrize("dim", [2, 20])
def test_the_likelihood_of_a_long_silence_under_a_drive(dim):
    """The jump only counts, so the state does not matter, however far its trace falls."""
    a = annihilation(dim)
    channels = [cq.Jump(1, "300*(1 + sin(t)**2)", {"n": 1}), cq.Jump(a, 0.3)]
    model = cq.Model(variables=["n"], hamiltonian=[(40, a.T @ a), ("cos(40*t)", a + a.T)], channels=channels)
    found = cq.log_likelihood(model, cq.State(np.eye(dim)[1], {"n": 0}), cq.Record([0, np.pi], {}))
    assert found == pytest.approx(-450 * np.pi, abs=1e-5)


@pytest.mark.parametrize("gamma", [0.7, 400])
def test_the_likelihood_of_a_decay(gamma):
    model = cq.Model(variables=["n"], channels=[cq.Jump(LOWER, gamma, {"n": 1}), cq.Jump(1, 5)])
    start = cq.State([1, 1], {"n": 0})

    def likelihood(*events):
        return cq.log_likelihood(model, start, cq.Record([0, 2], {"n": 0}, [(time, {"n": 1}) for time in events]))

    assert likelihood(0.9) == pytest.approx(np.log(gamma / 2) - gamma * 0.9, abs=1e-4)
    assert likelihood() == pytest.approx(np.log((1 + np.exp(-2 * gamma)) / 2), abs=1e-6)
    assert likelihood(0.5, 0.9) == -np.inf


def test_the_likelihood_of_random_shifts_and_of_a_measurement():
    channels = [
        cq.Jump(1, 2, {"x": "3*u"}, draws={"u": "normal"}),
        cq.Trigger("t >= 0.5", [cq.Jump(P0), cq.Jump(P1, shift={"m": 1})]),
    ]
    model, start = cq.Model(variables=["x", "m"], channels=channels), cq.State([3, 4], {"x": 0, "m": 0})
    for measured, chance in (([], 0.36), ([(0.5, {"m": 1})], 0.64)):
        found = cq.log_likelihood(model, start, cq.Record([0, 1], {}, [(0.2, {"x": 1.5}), *measured]))
        assert found == pytest.approx(np.log(2 * chance) - 2 + stats.norm.logpdf(1.5, 0, 3), abs=1e-6)


def test_the_likelihood_of_diffusion_against_closed_forms():
    times = np.linspace(0, 2, 401)
    damped = cq.Model(variables=["y"], drift={"y": "-1.5*y"}, channels=[cq.Noise({"y": 0.7})])
    record = cq.trajectory(damped, cq.State([1], {"y": 1}), times, seed=1).record
    y, decay = record.z["y"], np.exp(-1.5 * 0.005)
    exact = stats.norm.logpdf(y[1:], decay * y[:-1], 0.7 * np.sqrt((1 - decay**2) / 3)).sum()
    assert cq.log_likelihood(damped, cq.State([1], {"y": 1}), record) == pytest.approx(exact, abs=2e-3)
    for efficiency in (1, 0.3):
        measured = cq.Model(variables=["y"], channels=[cq.Monitor(0.8 * SZ, {"y": 0.7}, efficiency)])
        steps = [
            stats.norm.logpdf(np.diff(y), sign * 0.7 * 1.6 * efficiency**0.5 * 0.005, 0.7 * 0.005**0.5).sum()
            for sign in (1, -1)
        ]
        exact = np.logaddexp(np.log(0.36) + steps[0], np.log(0.64) + steps[1])
        assert cq.log_likelihood(measured, cq.State([3, 4], {"y": 1}), record) == pytest.approx(exact, abs=2e-3)


def fit(likelihood, bounds):
    best = optimize.minimize_scalar(lambda x: -likelihood(x), bounds=bounds, options={"xatol": 1e-3 * bounds[0]})
    step = 0.02 * best.x
    return best.x, step / np.sqrt(-2 * best.fun - likelihood(best.x + step) - likelihood(best.x - step))


def test_a_fit_recovers_the_time_between_spin_flips():
    def model(tau):
        return cq.models.spin_flip(tau=tau, B=0.02 / tau)

    start = cq.State([1, 0], ORIGIN)
    record = cq.trajectory(model(0.02), start, [0, 3], seed=1).record
    tau, error = fit(lambda tau: cq.log_likelihood(model(tau), start, record), (0.005, 0.1))
    assert_within_errors(tau, error, 0.02)
    assert (tau, error) == pytest.approx((3 / len(record.events), tau / len(record.events) ** 0.5), rel=0.01)


def test_a_fit_recovers_the_strength_of_a_monitor():
    model = cq.Model(
        variables=["y"], params={"k": 0.5}, hamiltonian=SX, channels=[cq.Monitor([("sqrt(k)", SZ)], {"y": 1}, 0.8)]
    )
    start = cq.State([1, 0], {"y": 0})
    record = cq.trajectory(model, start, np.linspace(0, 1000, 50_001), seed=1).record
    k, error = fit(lambda k: cq.log_likelihood(model.with_params(k=k), start, record), (0.1, 2))
    assert_within_errors(k, error, 0.5)
    assert error < 0.04
