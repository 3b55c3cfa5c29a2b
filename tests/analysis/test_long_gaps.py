"""Gaps over which a Gaussian law is not enough, and records that do not fit their model."""

import itertools
import os
import signal
import threading

import numpy as np
import pytest
from scipy import integrate, linalg, special, stats
from test_gaps import MIRROR, fourier_filter, likelihood, lindbladian, tilted, trap, walk

import cqtraj as cq
from support import LOWER, P0, P1, QP, SX, SY, SZ, annihilation


@pytest.mark.parametrize("levels", [2, 6])
def test_dropouts_among_uneven_samples(levels):
    """A ket of six levels has to become a density matrix there."""
    gaps = np.random.default_rng(2).uniform(0.01, 0.05, 60)
    gaps[[7, 40]] = 6, 1.5
    y = np.r_[0, np.cumsum(np.random.default_rng(3).normal(0.5 * gaps, gaps**0.5))]
    c, drive, times = 0.8 * SZ + 0.2 * LOWER, 1.5 * SY, np.r_[0, gaps.cumsum()]
    state, exact = P0, 0
    for gap, dy in zip(gaps, np.diff(y), strict=True):
        maps = lambda _, waves, gap=gap: tilted(lindbladian(drive, c), c, waves, gap)  # noqa: E731
        state, gain = fourier_filter(maps, state, [dy], gap)
        exact += gain
    one = np.eye(levels // 2)
    model = cq.Model(variables=["y"], hamiltonian=np.kron(one, drive), channels=[cq.Monitor(np.kron(one, c), {"y": 1})])
    arguments = model, cq.State(np.eye(levels)[0], {"y": 0}), cq.Record(times, {"y": y})
    assert cq.log_likelihood(*arguments) == pytest.approx(exact, abs=0.01)
    np.testing.assert_allclose(cq.reconstruct(*arguments)[-1, :2, :2], state, atol=0.003)


def test_a_click_in_every_gap_of_a_monitored_qubit():
    c, dt, y = 0.7 * SZ, 0.5, walk(20, 0.5**0.5)
    model = cq.Model(
        variables=["y", "n"], hamiltonian=2 * SX, channels=[cq.Monitor(c, {"y": 1}), cq.Jump(LOWER, 1.5, {"n": 1})]
    )
    click = 1.5 * np.kron(LOWER, LOWER)
    dark = lindbladian(2 * SX, c, 1.5**0.5 * LOWER) - click
    maps = lambda _, waves: tilted(dark, c, waves, 0.2) @ click @ tilted(dark, c, waves, 0.3)  # noqa: E731
    _, exact = fourier_filter(maps, P0, np.diff(y), dt)
    events = [(k * dt + 0.3, {"n": 1}) for k in range(20)]
    assert likelihood(model, dt * np.arange(21), events, [1, 0], y=y, n=0) == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("count", [10, 300])
@pytest.mark.parametrize("offset", [1e8, -3e11])
def test_an_offset_changes_nothing(offset, count):
    x, times = np.round(walk(count, 0.3) * 2**10) / 2**10, 0.1 * np.arange(count + 1)

    def at(centre):
        channels = [cq.Monitor(0.5 * SZ, {"x": 1})]
        model = cq.Model(variables=["x"], drift={"x": f"{centre} - x"}, hamiltonian=SX, channels=channels)
        return likelihood(model, times, ket=[1, 0], x=centre + x)

    assert at(offset) == pytest.approx(at(0), abs=0.01)


@pytest.mark.parametrize("is_noisy", [False, True])
@pytest.mark.parametrize("start", [[1, 1], np.eye(2)], ids=["ket", "mixed"])
def test_a_click_from_a_level_that_has_become_very_unlikely(start, is_noisy):
    channels = [cq.Jump(P0, 500, {"n": 1}), *[cq.Noise({"y": 1})] * is_noisy]
    model, times = cq.Model(variables=["n", "y"], hamiltonian=3 * SZ, channels=channels), np.linspace(0, 6, 61)
    arguments = model, cq.State(start, {"n": 0, "y": 0}), cq.Record(times, {"y": 0 * times}, [(5.95, {"n": 1})])
    exact = np.log(250) - 3000 + is_noisy * 60 * stats.norm.logpdf(0, 0, 0.1**0.5)
    assert cq.log_likelihood(*arguments) == pytest.approx(exact, abs=1e-5)
    np.testing.assert_allclose(cq.reconstruct(*arguments)[-2:], [P1, P0], atol=1e-12)


def test_a_signal_that_returns_to_a_level_that_it_had_ruled_out():
    dy = np.repeat([0.4, -0.4], [1000, 1100])
    model = cq.Model(variables=["y"], channels=[cq.Monitor(SZ, {"y": 1})])
    exact = special.logsumexp([stats.norm.logpdf(dy, mean, 0.2**0.5).sum() for mean in (0.4, -0.4)]) - np.log(2)
    found = likelihood(model, 0.2 * np.arange(2101), ket=[1, 1], y=np.r_[0, dy.cumsum()])
    assert found == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize("time", [0.05, 0.5, 2, 8])
@pytest.mark.parametrize("written", [["abs(x) >= 1"], ["x >= 1", "x <= -1"]], ids=["one trigger", "two"])
def test_a_first_passage_between_two_thresholds(written, time):
    triggers = [cq.Trigger(when, cq.Jump(1, shift={"n": 1}), stop=True) for when in written]
    model = cq.Model(variables=["x", "n"], drift={"x": -0.6}, channels=[cq.Noise({"x": 1}), *triggers])
    # By images, from 0.3 to the lower threshold.
    distances = 1.3 + 4 * np.arange(-30, 31)
    exact = np.log(np.sum(distances / time * stats.norm.pdf(distances, 0, time**0.5))) + 0.6 * 1.3 - 0.18 * time
    event = time, {"x": -1, "n": 0}, {"x": -1, "n": 1}
    assert likelihood(model, [0, 9], [event], x=[0.3, -1], n=[0, 1]) == pytest.approx(exact, abs=0.02)


@pytest.mark.parametrize("levels", [2, 6])
def test_a_stop_at_an_unknown_time_dephases(levels):
    """The mean of exp(-4iτ) over the first passages τ that come before t = 1 is an integral."""
    field = np.kron(np.eye(levels // 2), SZ)
    model = cq.Model(
        variables=["x"], hamiltonian=2 * field, channels=[cq.Noise({"x": 1}), cq.Trigger("x > 1", stop=True)]
    )
    found = cq.reconstruct(model, cq.State(np.arange(levels) < 2, {"x": 0}), cq.Record([0, 1], {"x": [0, 1]}))
    exact = (
        integrate.quad(lambda t: np.exp(-4j * t) * stats.levy.pdf(t), 0, 1, complex_func=True)[0]
        / 2
        / stats.levy.cdf(1)
    )
    assert found[-1, 0, 1] == pytest.approx(exact, abs=0.01)


def test_long_gaps_between_two_mirrors():
    upper = cq.Trigger("x > 1", cq.Jump(1, shift={"x": "2 - 2*x"}))
    model, x = (
        cq.Model(variables=["x"], channels=[cq.Noise({"x": 1}), MIRROR, upper]),
        np.random.default_rng(1).random(21),
    )
    images = [stats.norm.pdf(x[1:], sign * x[:-1] + 2 * k, 0.4**0.5) for sign in (1, -1) for k in range(-4, 5)]
    assert likelihood(model, 0.4 * np.arange(21), x=x) == pytest.approx(np.log(sum(images)).sum(), abs=0.02)


@pytest.mark.parametrize("has_events", [True, False])
def test_a_ring_has_the_likelihood_of_its_unwrapped_path(has_events):
    seam = [cq.Trigger(when, cq.Jump(1, shift={"x": shift})) for when, shift in (("x > 2", -2), ("x < 0", 2))]
    model = cq.Model(variables=["x"], drift={"x": -0.7}, channels=[cq.Noise({"x": 0.5}), *seam])
    own = cq.trajectory(model, cq.State([1], {"x": 1}), np.linspace(0, 20, 201), seed=1).record
    exact = stats.norm.logpdf(np.diff(np.unwrap(own.z["x"], period=2)), -0.07, 0.5 * 0.1**0.5).sum()
    assert len(own.events) > 5
    assert likelihood(model, own.times, own.events * has_events, **own.z) == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("gap", [0.05, 0.4, 3])
@pytest.mark.parametrize("drift", ["x - x**3", "-sign(x)"])
def test_a_nonlinear_drift_at_any_spacing(drift, gap):
    """The generator is similar to a Schrödinger operator, which is diagonalised on a fine grid."""
    grid = np.linspace(-4, 4, 801)
    potential = abs(grid) if "sign" in drift else grid**4 / 4 - grid**2 / 2
    up, down = (np.exp(sign * np.diff(potential)) / 2e-4 for sign in (-1, 1))
    rates, modes = linalg.eigh_tridiagonal(-np.r_[up, 0] - np.r_[0, down], np.sqrt(up * down))
    kernel = (modes * np.exp(rates * gap)) @ modes.T * np.exp(potential[:, None] - potential)
    places, rng = [420], np.random.default_rng(1)
    for _ in range(40):
        chances = np.where(abs(grid) < 2.5, kernel[places[-1]].clip(0), 0)
        places.append(rng.choice(801, p=chances / chances.sum()))
    exact = np.log(kernel[places[:-1], places[1:]] / 0.01).sum()
    model = cq.Model(variables=["x"], drift={"x": drift}, channels=[cq.Noise({"x": 1})])
    assert likelihood(model, gap * np.arange(41), x=grid[places]) == pytest.approx(exact, abs=0.15)


@pytest.mark.parametrize("levels", [2, 6])
def test_two_wandering_fields_dephase(levels):
    x, y = walk(100, 0.3**0.5)[:51], np.diff(walk(100, 0.3**0.5)[50:], prepend=0).cumsum()
    times, field = 0.3 * np.arange(51), np.kron(np.eye(levels // 2), SZ)
    model = cq.Model(
        variables=["x", "y"], hamiltonian=[("x - 0.5*y", field)], channels=[cq.Noise({"x": 1}), cq.Noise({"y": 1})]
    )
    start = cq.State(np.arange(levels) < 2, {"x": x[0], "y": y[0]})
    exact = np.exp(-2j * integrate.trapezoid(x - 0.5 * y, times) - 50 * 1.25 * 0.3**3 / 6) / 2
    assert cq.reconstruct(model, start, cq.Record(times, {"x": x, "y": y}))[-1, 0, 1] == pytest.approx(exact, abs=0.015)


@pytest.mark.parametrize(("gap", "count", "strength"), [(0.2, 60, 1.3), (1, 5, 1), (0.2, 60, 5)])
def test_a_position_that_the_record_lacks_dephases(gap, count, strength):
    model = cq.Model(
        pairs=QP, classical_hamiltonian="p*p/2", hamiltonian=[(f"{strength}*q", P0)], channels=[cq.Noise({"p": 0.8})]
    )
    times = gap * np.arange(count + 1)
    found = cq.reconstruct(model, cq.State([1, 1], {"q": 0, "p": 0}), cq.Record(times, {"p": walk(count, gap**0.5)}))
    # The bridge of each gap enters the phase with the weight of the time that is left.
    variances = (0.8 * strength) ** 2 * np.cumsum((times[1:] - gap / 2) ** 2 * gap**3 / 12 + gap**5 / 720)
    np.testing.assert_allclose(abs(found[1:, 0, 1]), np.exp(-variances / 2) / 2, atol=0.02)


def test_feedback_of_the_record_on_a_monitored_qubit():
    """The reference has the master equation in Fourier modes of y, on a period that the path never feels."""
    c, gap, waves = 0.8 * SZ, 0.25, np.arange(-40, 41) / 2
    y, one = 0.6 * walk(12, 0.5), np.eye(2)
    turn = lindbladian(SY, 0 * c)
    generator = linalg.block_diag(
        *(lindbladian(SX, c) - 1j * k * (np.kron(c, one) + np.kron(one, c)) - k * k / 2 * np.eye(4) for k in waves)
    )
    step = linalg.expm(gap * (generator + 1.5 * np.kron((np.eye(81, k=-2) - np.eye(81, k=2)) / 2j, turn)))
    state, exact = P0.ravel(), 0
    for before, after in itertools.pairwise(y):
        state = (
            np.exp(1j * waves * after)
            @ (step @ np.kron(np.exp(-1j * waves * before), state)).reshape(81, 4)
            / 4
            / np.pi
        )
        exact, state = exact + np.log((state[0] + state[3]).real), state / (state[0] + state[3]).real
    model = cq.Model(variables=["y"], hamiltonian=[SX, ("1.5*sin(y)", SY)], channels=[cq.Monitor(c, {"y": 1})])
    arguments = model, cq.State([1, 0], {"y": 0}), cq.Record(gap * np.arange(13), {"y": y})
    assert cq.log_likelihood(*arguments) == pytest.approx(exact, abs=0.05)
    np.testing.assert_allclose(cq.reconstruct(*arguments)[-1].ravel(), state, atol=0.01)


def test_a_record_that_is_too_coarse_names_its_gap():
    """Paths are sampled only with a density matrix, and this ket is too large to become one."""
    corner = [cq.Trigger(when, stop=True) for when in ("x > 1", "x + 0.3*y < -1")]
    channels = [cq.Noise({"x": 1}), cq.Noise({"y": 1}), *corner]
    model = cq.Model(variables=["x", "y"], hamiltonian=np.diag(np.arange(40) % 2), channels=channels)
    with pytest.warns(cq.AccuracyWarning, match=r"too coarse.*from t = 0.02 to 9"):
        likelihood(model, [0, 0.02, 9, 9.02], ket=np.ones(40), x=[0, 0.1, 0, 0.1], y=[0, 0, 0.1, 0])


@pytest.mark.parametrize("count", [20, 500])
def test_swapped_columns_are_impossible(count):
    model, times, z, *_ = trap(0.02, count)
    start = cq.State([1], {})
    records = [cq.Record(times, {"q": z[:, k], "p": z[:, 1 - k]}) for k in (0, 1)]
    true, swapped = cq.log_likelihood(model, start, records)
    assert np.isfinite(true)
    assert swapped == -np.inf
    with pytest.raises(cq.InputError, match=r"records\[1\]: .* it has q = .* swapped"):
        cq.reconstruct(model, start, records)


def test_rounded_positions_need_a_tolerance():
    model, times, z, *_ = trap(0.01, 300)
    arguments = model, cq.State([1], {}), cq.Record(times, {"q": z[:, 0].round(2), "p": z[:, 1]})
    assert cq.log_likelihood(*arguments) == -np.inf
    exact = likelihood(model, times, q=z[:, 0], p=z[:, 1])
    assert cq.log_likelihood(*arguments, atol={"q": 0.01}) == pytest.approx(exact, abs=0.1)


@pytest.mark.parametrize(
    "parts",
    [
        {"hamiltonian": SX, "channels": [cq.Monitor(SZ, {"y": 1})]},
        {"hamiltonian": [("cos(t)", SX)], "channels": [cq.Monitor(SZ, {"y": 1})]},
        {"hamiltonian": [SZ, ("cos(t)", SX)], "channels": [cq.Jump(LOWER, 1, {"y": 1})]},
    ],
    ids=["steady", "driven", "jumps"],
)
def test_times_in_the_wrong_unit_are_refused(parts):
    with pytest.raises(cq.InputError, match="unit of time"):
        likelihood(cq.Model(variables=["y"], **parts), 1e9 * np.arange(100), ket=[1, 0], y=np.zeros(100))


def test_a_negative_rate_along_the_record_is_refused():
    model = cq.Model(variables=["x", "n"], channels=[cq.Noise({"x": 1}), cq.Jump(1, "1 + x", {"n": 1})])
    with pytest.raises(cq.InputError, match=r"at t = 0.02, .*negative"):
        likelihood(model, [0, 0.01, 0.02], x=[-0.9, -0.95, -1.1], n=0)


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_the_filter(threads):
    """The timer's thread can only send the signal if the filter has released the interpreter."""
    a = annihilation(40)
    model = cq.Model(variables=["y"], hamiltonian=a + a.T, channels=[cq.Monitor(a, {"y": 1}, 0.5)])
    records = cq.Record(0.01 * np.arange(100_000), {"y": np.zeros((20, 100_000))})
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        cq.log_likelihood(model, cq.State(np.eye(40)[0], {"y": 0}), records, threads=threads)


@pytest.mark.parametrize(
    "channel",
    [cq.Monitor(0.1 * annihilation(8), {"y": 1}), cq.Jump(annihilation(8), 0.01, {"y": 1})],
    ids=["noise", "jumps"],
)
def test_a_truncated_oscillator_is_watched(channel):
    a = annihilation(8)
    arguments = cq.State(np.eye(8)[0], {"y": 0}), cq.Record(np.linspace(0, 3, 31), {"y": np.zeros(31)})
    for tool in (cq.reconstruct, cq.log_likelihood):
        with pytest.raises(cq.SimulationError, match="top levels"):
            tool(cq.Model(variables=["y"], hamiltonian=a + a.T, channels=[channel]), *arguments)
        tool(cq.Model(variables=["y"], hamiltonian=0.1 * (a + a.T), channels=[channel]), *arguments)


def test_two_positions_that_the_record_lacks_have_kalmans_filter():
    flow = np.array([[0, 1, 0, 0], [-1, -0.2, 0.4, 0], [0, 0, 0, 1], [0.4, 0, -2, -0.2]])
    step = linalg.expm(0.3 * flow)
    settled = linalg.solve_continuous_lyapunov(flow, -np.diag([0, 1.0, 0, 1]))
    noise, rng = settled - step @ settled @ step.T, np.random.default_rng(1)
    mean, covariance, exact, momenta = np.zeros(4), np.zeros((4, 4)), 0, [np.zeros(2)]
    for _ in range(60):
        mean, covariance = step @ mean, step @ covariance @ step.T + noise
        law = stats.multivariate_normal(mean[1::2], covariance[1::2, 1::2])
        momenta.append(law.rvs(random_state=rng))
        exact += law.logpdf(momenta[-1])
        gain = covariance[:, 1::2] @ np.linalg.inv(law.cov)
        mean, covariance = mean + gain @ (momenta[-1] - law.mean), covariance - gain @ covariance[1::2]
    model = cq.Model(
        pairs=[("q", "p"), ("x", "k")],
        classical_hamiltonian="(p*p + k*k + q*q)/2 + x*x - 0.4*q*x",
        drift={"p": "-0.2*p", "k": "-0.2*k"},
        channels=[cq.Noise({"p": 1}), cq.Noise({"k": 1})],
    )
    p, k = np.transpose(momenta)
    assert likelihood(model, 0.3 * np.arange(61), q=0, x=0, p=p, k=k) == pytest.approx(exact, abs=0.01)


def test_a_drive_from_variables_without_noise_is_a_drive_in_time():
    parts = {"channels": [cq.Monitor(SZ, {"y": 1})]}
    timed = cq.Model(variables=["y"], hamiltonian=[("cos(t)", SX)], **parts)
    clocked = cq.Model(variables=["y", "c", "s"], drift={"c": "-s", "s": "c"}, hamiltonian=[("c", SX)], **parts)
    times, y = 0.1 * np.arange(201), walk(200, 0.4)
    exact = likelihood(timed, times, ket=[1, 0], y=y)
    for clock in ({"c": 1, "s": 0}, {"c": np.cos(times), "s": np.sin(times)}):
        assert likelihood(clocked, times, ket=[1, 0], y=y, **clock) == pytest.approx(exact, abs=0.01)
    assert likelihood(clocked, times, ket=[1, 0], y=y, c=np.cos(2 * times), s=np.sin(2 * times)) == -np.inf


def test_threads_can_ask_for_the_law_of_a_random_shift():
    model = cq.Model(variables=["x"], channels=[cq.Jump(1, 2, {"x": "3*u"}, draws={"u": "normal"})])
    shifts = np.linspace(-4, 5, 12)
    records = [cq.Record([0, 1], {}, [(0.5, {"x": shift})]) for shift in shifts]
    found = cq.log_likelihood(model, cq.State([1], {"x": 0}), records, threads=3)
    np.testing.assert_allclose(found, np.log(2) - 2 + stats.norm.logpdf(shifts, 0, 3), atol=1e-6)
