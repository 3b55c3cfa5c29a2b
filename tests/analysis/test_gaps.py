"""The law of a whole gap between two samples of a noisy record."""

import numpy as np
import pytest
from scipy import integrate, linalg, special, stats

import cqtraj as cq
from support import LOWER, ONE, QP, SX, SY, SZ, annihilation, assert_within_errors, fidelity


def likelihood(model, times, events=(), ket=(1,), **z):
    start = cq.State(ket, {name: float(np.ravel(values)[0]) for name, values in z.items()})
    return cq.log_likelihood(model, start, cq.Record(times, z, events))


def walk(count, width, start=0.0):
    return start + np.r_[0, np.cumsum(np.random.default_rng(1).normal(0, width, count))]


def lindbladian(hamiltonian, *operators):
    one = np.eye(len(hamiltonian))
    drift = -1j * hamiltonian - sum(c.conj().T @ c for c in operators) / 2
    return np.kron(drift, one) + np.kron(one, drift.conj()) + sum(np.kron(c, c.conj()) for c in operators)


def fourier_filter(maps, rho, increments, dt):
    """`maps(gap, waves)` are the gap's maps with the factor exp(ik dy), less that of pure noise."""
    waves, state, total = np.linspace(-10, 10, 81) / dt**0.5, np.ravel(rho), 0
    for gap, dy in enumerate(increments):
        weights = np.exp(-1j * waves * dy - waves**2 * dt / 2) * (waves[1] - waves[0]) / (2 * np.pi)
        state = np.tensordot(weights, maps(gap, waves), 1) @ state
        trace = state.reshape(np.shape(rho)).trace().real
        state, total = state / trace, total + np.log(trace)
    return state.reshape(np.shape(rho)), total


def tilted(generator, c, waves, dt):
    one = np.eye(len(c))
    return linalg.expm(dt * (generator + 1j * waves[:, None, None] * (np.kron(c, one) + np.kron(one, c.conj()))))


@pytest.mark.parametrize(("operator", "rate"), [(SZ, 12), (SX, 40), (LOWER, 1e5)])
@pytest.mark.parametrize("is_even", [True, False])
def test_unseen_jumps_at_any_rate(operator, rate, is_even):
    c, dt, y = 0.5 * SZ + 0.3 * LOWER, 0.2, walk(200, 0.5)
    # A coefficient that the model cannot know to be constant.
    hamiltonian = [(2 if is_even else "2 + 1e-12*t", SY)]
    model = cq.Model(
        variables=["y"], hamiltonian=hamiltonian, channels=[cq.Monitor(c, {"y": 1}), cq.Jump(operator, rate)]
    )
    known = tilted(lindbladian(2 * SY, c, rate**0.5 * operator), c, np.linspace(-10, 10, 81) / dt**0.5, dt)
    state, exact = fourier_filter(lambda *_: known, np.diag([1, 0]), np.diff(y), dt)
    arguments = model, cq.State([1, 0], {"y": 0}), cq.Record(dt * np.arange(201), {"y": y})
    assert cq.log_likelihood(*arguments) == pytest.approx(exact, abs=1e-4)
    np.testing.assert_allclose(cq.reconstruct(*arguments)[-1], state, atol=1e-6)


@pytest.mark.parametrize(
    "pulse", ["1000*(1.03 < t < 1.031)", "exp(-((t - 1.0305)/1e-4)**2)/1e-4/sqrt(pi)", "1000*(1.03 < clock < 1.031)"]
)
@pytest.mark.parametrize("levels", [2, 10])
def test_a_pulse_between_two_samples(pulse, levels):
    def wide(matrix):
        return np.kron(np.eye(levels // 2), matrix)

    c, y, times = 0.1 * SZ, walk(20, 0.1**0.5), np.linspace(0, 2, 21)
    parts = {"drift": {"clock": 1}, "hamiltonian": [(pulse, wide(SX))], "channels": [cq.Monitor(wide(c), {"y": 1})]}

    def maps(gap, waves):
        rest = [
            tilted(lindbladian(0 * SX, c), c, waves, dt) for dt in ((0.0695, 0.0305) if gap == 10 else (0.05, 0.05))
        ]
        return rest[0] @ linalg.expm((gap == 10) * lindbladian(SX, 0 * c)) @ rest[1]

    start = cq.State(np.eye(levels)[0], {"y": 0, "clock": 0})
    found = cq.reconstruct(cq.Model(variables=["y", "clock"], **parts), start, cq.Record(times, {"y": y}))[-1, :2, :2]
    exact, _ = fourier_filter(maps, np.diag([1, 0]), np.diff(y), 0.1)
    np.testing.assert_allclose(found, exact, atol=1e-3 if levels == 2 else 0.03)


def test_pulses_in_a_drift_and_in_a_gain():
    channels = [cq.Noise({"x": "1 + 9*(0.52 < t < 0.53)"})]
    model, x = cq.Model(variables=["x"], drift={"x": "300*(0.21 < t < 0.211)"}, channels=channels), walk(10, 0.3)
    exact = stats.norm.logpdf(np.diff(x), 0.3 * (np.arange(10) == 2), np.sqrt(0.1 + 0.99 * (np.arange(10) == 5)))
    assert likelihood(model, np.linspace(0, 1, 11), x=x) == pytest.approx(exact.sum(), abs=1e-5)


def trap(dt, count):
    """Exact samples of a damped oscillator, with the map and the covariance of one gap."""
    step = linalg.expm(dt * np.array([[0, 1], [-1, -0.1]]))
    noise, z = 0.2 * (np.eye(2) - step @ step.T), [np.array([1.0, 0])]
    for kick in np.random.default_rng(1).multivariate_normal([0, 0], noise, count):
        z.append(step @ z[-1] + kick)
    model = cq.Model(
        pairs=QP, classical_hamiltonian="(p*p + q*q)/2", drift={"p": "-0.1*p"}, channels=[cq.Noise({"p": 0.2})]
    )
    return model, dt * np.arange(count + 1), np.array(z), step, noise


@pytest.mark.parametrize("dt", [0.01, 0.7, 20])
def test_the_classical_motion_within_a_gap(dt):
    model, times, z, step, noise = trap(dt, 2000)
    exact = stats.norm.logpdf(z[1:, 1], z[:-1] @ step[1], noise[1, 1] ** 0.5).sum()
    assert likelihood(model, times, q=z[:, 0], p=z[:, 1]) == pytest.approx(exact, abs=0.01)


def test_a_position_that_the_record_leaves_out_has_kalmans_filter():
    model, times, z, step, noise = trap(0.5, 500)
    mean, covariance, exact = z[0], np.zeros((2, 2)), 0
    for p in z[1:, 1]:
        mean, covariance = step @ mean, step @ covariance @ step.T + noise
        exact += -((p - mean[1]) ** 2 / covariance[1, 1] + np.log(2 * np.pi * covariance[1, 1])) / 2
        gain = covariance[1] / covariance[1, 1]
        mean, covariance = mean + gain * (p - mean[1]), covariance - np.outer(gain, covariance[1])
    assert likelihood(model, times, q=1, p=z[:, 1]) == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize("dt", [0.004, 0.5])
def test_geometric_noise(dt):
    model = cq.Model(variables=["x"], drift={"x": "0.3*x"}, channels=[cq.Noise({"x": "0.6*x"})])
    x = np.exp(walk(2000, 0.6 * dt**0.5))
    exact = stats.lognorm.logpdf(x[1:], 0.6 * dt**0.5, scale=x[:-1] * np.exp(0.12 * dt)).sum()
    assert likelihood(model, dt * np.arange(2001), x=x) == pytest.approx(exact, abs=0.02)


def square_root_process(dt, count):
    """dx = (2 - x) dt + √x dW, whose steps are noncentral χ²."""
    rng, scale, x = np.random.default_rng(1), (1 - np.exp(-dt)) / 4, [2.0]
    for _ in range(count):
        x.append(scale * rng.noncentral_chisquare(8, x[-1] * np.exp(-dt) / scale))
    exact = stats.ncx2.logpdf(x[1:], 8, np.array(x[:-1]) * np.exp(-dt) / scale, scale=scale).sum()
    model = cq.Model(variables=["x"], drift={"x": "2 - x"}, channels=[cq.Noise({"x": "sqrt(max(x, 0))"})])
    return model, dt * np.arange(count + 1), np.array(x), exact


def test_a_noise_that_does_not_commute_with_the_drift():
    for dt in (0.003, 0.03):
        model, times, x, exact = square_root_process(dt, 3000)
        # A gap errs by the square of its length.
        assert likelihood(model, times, x=x) == pytest.approx(exact, abs=3000 * dt**2 / 10)
    model, times, x, exact = square_root_process(1, 300)
    assert likelihood(model, times, x=x) == pytest.approx(exact, abs=0.1)


@pytest.mark.parametrize("dt", [0.005, 0.1, 0.3, 1])
def test_the_path_between_samples_dephases(dt):
    """A Brownian bridge in the energy leaves the coherence exp(-dt³/6) in each gap."""
    model = cq.Model(variables=["x"], hamiltonian=[("x", SZ)], channels=[cq.Noise({"x": 1})])
    times = np.linspace(0, 30, round(30 / dt) + 1)
    x = walk(len(times) - 1, dt**0.5)
    found = cq.reconstruct(model, cq.State([1, 1], {"x": 0}), cq.Record(times, {"x": x}))[-1, 0, 1]
    exact = np.exp(-2j * integrate.trapezoid(x, times) - 30 * dt**2 / 6) / 2
    assert found == pytest.approx(exact, abs=0.015)


MIRROR = cq.Trigger("x < 0", cq.Jump(1, shift={"x": "-2*x"}))


def reflected_density(x, drift, dt):
    a, b, root = x[:-1], x[1:], dt**0.5
    image = stats.norm.pdf(a + b + drift * dt, 0, root) - 2 * drift * special.ndtr(-(a + b + drift * dt) / root)
    return stats.norm.pdf(b - a - drift * dt, 0, root) + np.exp(2 * drift * b) * image


@pytest.mark.parametrize("shift", ["-2*x", "-x"])
def test_a_wall_with_a_drift(shift):
    wall = cq.Trigger("x < 0", cq.Jump(1, shift={"x": shift}))
    model = cq.Model(variables=["x"], drift={"x": -1.5}, channels=[cq.Noise({"x": 1}), wall])
    record = cq.trajectory(model, cq.State([1], {"x": 0.1}), np.linspace(0, 50, 501), seed=1).record
    exact = np.log(reflected_density(record.z["x"], -1.5, 0.1)).sum()
    assert cq.log_likelihood(model, cq.State([1], {"x": 0.1}), record) == pytest.approx(exact, abs=1e-3)
    assert likelihood(model, [0, 1], x=[0.1, -0.1]) == -np.inf


def test_a_wall_at_the_centre_of_a_trap():
    model = cq.Model(variables=["x"], drift={"x": "-x"}, channels=[cq.Noise({"x": 1}), MIRROR])
    x = cq.trajectory(model, cq.State([1], {"x": 0.1}), np.linspace(0, 50, 1001), seed=1).z["x"]
    images = [stats.norm.pdf(x[1:], sign * np.exp(-0.05) * x[:-1], (-np.expm1(-0.1) / 2) ** 0.5) for sign in (1, -1)]
    assert likelihood(model, np.linspace(0, 50, 1001), x=x) == pytest.approx(np.log(sum(images)).sum(), abs=0.05)


def test_a_wall_in_a_measured_variable():
    """Each level has a drift of its own."""
    model = cq.Model(variables=["x"], channels=[cq.Monitor(0.2 * SZ, {"x": 1}), MIRROR])
    x, times = abs(walk(100, 0.1**0.5, 0.1)), np.linspace(0, 10, 101)
    weights = np.array([0.36, 0.64]) * [reflected_density(x, drift, 0.1).prod() for drift in (0.4, -0.4)]
    assert likelihood(model, times, ket=[3, 4], x=x) == pytest.approx(np.log(weights.sum()), abs=0.01)
    state = cq.reconstruct(model, cq.State([3, 4], {"x": x[0]}), cq.Record(times, {"x": x}))[-1]
    np.testing.assert_allclose(state.diagonal(), weights / weights.sum(), atol=0.003)


def surviving(a, b, dt):
    """The density of a step with the drift 0.7 that keeps below 1."""
    return stats.norm.pdf(b - a, 0.7 * dt, dt**0.5) * -np.expm1(-2 * (1 - a) * (1 - b) / dt)


def test_a_threshold_that_resets():
    reset = cq.Trigger("x >= 1", cq.Jump(1, shift={"x": "-x"}))
    model = cq.Model(variables=["x"], drift={"x": 0.7}, channels=[cq.Noise({"x": 1}), reset])
    passage = 0.2 / 0.3 * stats.norm.pdf(0.2, 0.7 * 0.3, 0.3**0.5)
    exact = np.log(surviving(0, 0.8, 1) * passage * surviving(0, 0.5, 0.7))
    for event in ((1.3, {"x": 1}, {"x": 0}), (1.3, {"x": -1})):
        assert likelihood(model, [0, 1, 2], [event], x=[0, 0.8, 0.5]) == pytest.approx(exact, abs=1e-5)
    assert likelihood(model, [0, 1, 2], x=[0, 1.2, 0.5]) == -np.inf


def test_a_threshold_that_stops():
    model = cq.Model(variables=["x"], drift={"x": 0.7}, channels=[cq.Noise({"x": 1}), cq.Trigger("x > 1", stop=True)])
    reached = special.ndtr(0.7 - 0.2) + np.exp(2 * 0.7 * 0.2) * special.ndtr(-0.7 - 0.2)
    exact = np.log(surviving(0, 0.8, 1) * reached)
    assert likelihood(model, [0, 1, 2, 3], x=[0, 0.8, 1, 1]) == pytest.approx(exact, abs=1e-5)


def test_a_gate_that_noise_sets_off_unseen_warns():
    model = cq.Model(variables=["x"], channels=[cq.Noise({"x": 1}), cq.Trigger("x > 0.3", cq.Jump(SX))])
    with pytest.warns(cq.AccuracyWarning, match="every trigger that changes the state"):
        cq.reconstruct(model, cq.State([1, 0], {"x": 0}), cq.Record([0, 1], {"x": [0, 0.1]}))


def test_a_condition_without_a_distance_warns():
    model = cq.Model(variables=["x"], channels=[cq.Noise({"x": 1}), cq.Trigger("floor(x) > 0", stop=True)])
    with pytest.warns(cq.AccuracyWarning, match="log likelihood"):
        likelihood(model, [0, 1], x=[0, 0.9])


def test_a_jump_through_a_wall_is_mirrored():
    channels = [cq.Monitor(0.3 * SZ, {"x": 1}), cq.Jump(LOWER, 2, {"x": -1}), MIRROR]
    model, start = cq.Model(variables=["x"], hamiltonian=SX, channels=channels), cq.State([1, 0], {"x": 0.3})
    kept = cq.simulate(model, start, np.linspace(0, 4, 801), ntraj=6, keep=6, seed=1).trajectories
    assert any(event.channel == 2 for item in kept for event in item.events)
    for item in kept:
        # The samples do not show how far the wall has pushed, so the state is a little mixed.
        assert fidelity(item.psi, cq.reconstruct(model, start, item.record)).min() > 0.95


def test_jumps_within_a_gap_of_a_damped_variable():
    model = cq.Model(variables=["x"], drift={"x": "-x"}, channels=[cq.Noise({"x": 1}), cq.Jump(1, 3, {"x": 2})])
    mean = np.exp(-1) + 2 * np.exp(-0.8) + 2 * np.exp(-0.3)
    exact = stats.norm.logpdf(2.5, mean, (-np.expm1(-2) / 2) ** 0.5) + 2 * np.log(3) - 3
    assert likelihood(model, [0, 1], [(0.2, {"x": 2}), (0.7, {"x": 2})], x=[1, 2.5]) == pytest.approx(exact, abs=1e-3)


def test_a_ket_has_the_likelihood_of_its_density_matrix():
    a = annihilation(7)
    model = cq.Model(
        variables=["y"], hamiltonian=[("cos(t)", a + a.T)], channels=[cq.Monitor(a, {"y": 1})], truncated=False
    )
    ket, y, times = np.eye(7)[1], walk(300, 0.1), np.linspace(0, 3, 301)
    mixed = np.outer(ket, ket) + 1e-12 * np.eye(7)
    assert likelihood(model, times, ket=ket, y=y) == pytest.approx(likelihood(model, times, ket=mixed, y=y), abs=2e-3)


FITTED = {
    "qubit with a filtered record": (
        {
            "variables": ["x"],
            "drift": {"x": "-a*x"},
            "hamiltonian": [("b", SX), ("0.3*x", SZ)],
            "channels": [cq.Monitor([("c", SZ)], {"x": 1}, 0.8), cq.Jump(LOWER, 0.3)],
        },
        {"a": 1, "b": 1, "c": 0.8},
        [1, 0],
    ),
    "double well with a noise that varies": (
        {"variables": ["x"], "drift": {"x": "a*x - x**3"}, "channels": [cq.Noise({"x": "b*sqrt(1 + c*x*x)"})]},
        {"a": 1, "b": 0.7, "c": 0.5},
        [1],
    ),
    "wall and reset": (
        {
            "variables": ["x"],
            "drift": {"x": "a"},
            "channels": [cq.Noise({"x": "b"}), MIRROR, cq.Trigger("x > 1.5", cq.Jump(ONE, shift={"x": -1}))],
        },
        {"a": 0.3, "b": 0.8},
        [1, 0],
    ),
    "clicks beside a record": (
        {
            "variables": ["x"],
            "hamiltonian": [("a", SX)],
            "channels": [cq.Monitor([("b", SZ)], {"x": 1}), cq.Jump(LOWER, "c", {"x": 0.5})],
        },
        {"a": 1, "b": 0.5, "c": 1},
        [1, 0],
    ),
}


@pytest.mark.parametrize("name", FITTED)
def test_each_score_has_the_mean_zero_and_the_variance_that_the_curvature_gives(name):
    parts, params, ket = FITTED[name]
    model, start = cq.Model(params=params, **parts), cq.State(ket, {"x": 0.5})
    kept = cq.simulate(model, start, np.linspace(0, 10, 201), ntraj=60, keep=60, seed=1).trajectories

    def values(model):
        return cq.log_likelihood(model, start, [item.record for item in kept])

    centre = values(model)
    for parameter, true in params.items():
        above, below = (values(model.with_params(**{parameter: true + step})) for step in (0.01, -0.01))
        score, curvature = (above - below) / 0.02, (above + below - 2 * centre) / 1e-4
        for vanishing in (score, score**2 + curvature):
            assert_within_errors(vanishing.mean(), stats.sem(vanishing), 0)
