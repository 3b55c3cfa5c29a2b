"""Thresholds, walls, seams and barriers that a path may have met between two samples."""

import numpy as np
import pytest
from scipy import integrate, linalg, special, stats
from test_gaps import MIRROR, likelihood

import cqtraj as cq
from support import SZ

NOISES = [cq.Noise({"x": 1}), cq.Noise({"y": 1})]
COUNT = cq.Jump(1, shift={"n": 1})
BESSEL_ZEROS = special.jn_zeros(0, 100)


def plane(*triggers, **parts):
    return cq.Model(variables=["x", "y"], channels=[*NOISES, *triggers], **parts)


def along(model, gap, points):
    """The likelihood of evenly spaced samples x + iy."""
    return likelihood(model, gap * np.arange(len(points)), x=np.real(points), y=np.imag(points))


def test_a_long_gap_between_two_thresholds_beside_another_noise():
    images = 4 * np.arange(-5, 6)
    exact = (stats.norm.pdf(images - 0.7, 0, 2) - stats.norm.pdf(images + 1.7, 0, 2)).sum() * stats.norm.pdf(1, 0, 2)
    assert along(plane(cq.Trigger("abs(x) > 1", stop=True)), 4, [0.2, -0.5 + 1j]) == pytest.approx(
        np.log(exact), abs=0.1
    )


@pytest.mark.parametrize("time", [0.05, 0.6])
def test_a_first_passage_from_the_centre_of_a_circle(time):
    leave = cq.Trigger("x*x + y*y >= 1", COUNT, stop=True)
    model = cq.Model(variables=["x", "y", "n"], drift={"x": 1}, channels=[*NOISES, leave])
    flux = np.sum(BESSEL_ZEROS / special.j1(BESSEL_ZEROS) * np.exp(-(BESSEL_ZEROS**2) * time / 2)) / (2 * np.pi)
    event = time, {"x": 0.6, "y": 0.8, "n": 0}, {"x": 0.6, "y": 0.8, "n": 1}
    found = likelihood(model, [0, 5], [event], x=[0, 0.6], y=[0, 0.8], n=[0, 1])
    assert found == pytest.approx(np.log(flux) + 0.6 - time / 2, abs=0.1)


def test_a_path_that_returns_to_the_centre_of_a_circle():
    exact = np.sum(np.exp(-(BESSEL_ZEROS**2) / 2) / special.j1(BESSEL_ZEROS) ** 2) / np.pi
    assert along(plane(cq.Trigger("x*x + y*y > 1", stop=True)), 1, [0, 0]) == pytest.approx(np.log(exact), abs=0.1)


def test_a_long_record_in_a_reflecting_disc():
    """The reference sums the modes of the disc. A wall that is taken for straight would be off by about 5."""
    mirror = {name: f"2*{name}*(1/sqrt(x*x + y*y) - 1)" for name in "xy"}
    model, gap = plane(cq.Trigger("x*x + y*y > 1", cq.Jump(1, shift=mirror))), 0.01
    z = cq.trajectory(model, cq.State([1], {"x": 0.3, "y": 0.1}), gap * np.arange(601), seed=1).z
    points, density = z["x"] + 1j * z["y"], 1 / np.pi
    for order in range(65):
        k = special.jnp_zeros(order, (65 - order) // 3 + 1)[:, None]
        modes = special.jv(order, k * abs(points)) / special.jv(order, k) / np.sqrt(np.pi * (1 - (order / k) ** 2))
        radial = np.sum(np.exp(-k * k * gap / 2) * modes[:, 1:] * modes[:, :-1], axis=0)
        density = density + (2 - (order == 0)) * np.cos(order * np.diff(np.angle(points))) * radial
    assert along(model, gap, points) == pytest.approx(np.log(density).sum(), abs=0.15)


@pytest.mark.parametrize("reflects", [True, False])
def test_the_corner_of_a_wedge(reflects):
    """At 60°, a point has five images."""
    side = "(sqrt(3)*x - y)"
    mirrors = {"y < 0": {"y": "-2*y"}, f"{side} < 0": {"x": f"-sqrt(3)/2*{side}", "y": f"{side}/2"}}
    triggers = [
        cq.Trigger(when, cq.Jump(1, shift=shift)) if reflects else cq.Trigger(when, stop=True)
        for when, shift in mirrors.items()
    ]
    start, end, turns = 0.3 + 0.2j, 0.5 + 0.1j, np.exp(2j * np.pi * np.arange(3) / 3)
    even, odd = (np.exp(-(abs(end - turns * point) ** 2)).sum() / np.pi for point in (start, np.conj(start)))
    exact = even + odd if reflects else even - odd
    assert along(plane(*triggers), 0.5, [start, end]) == pytest.approx(np.log(exact), abs=0.1)


def test_a_path_around_the_corner_of_an_obstacle():
    """The free space is a wedge of 270°, whose modes are Bessel functions of the orders 2n/3."""
    points, orders = np.array([0.3 + 0.4j, -0.3 + 0.3j, -0.3 - 0.5j]), np.arange(1, 40)[:, None] * 2 / 3
    radii, waves = abs(points), np.sin(orders * (np.angle(points) % (2 * np.pi)))
    series = np.sum(special.iv(orders, 2 * radii[1:] * radii[:-1]) * waves[:, 1:] * waves[:, :-1], axis=0)
    exact = np.log(8 / (3 * np.pi) * series) - radii[1:] ** 2 - radii[:-1] ** 2
    assert along(plane(cq.Trigger("(x > 0)*(y < 0)", stop=True)), 0.5, points) == pytest.approx(exact.sum(), abs=0.15)


def test_a_first_passage_between_thresholds_that_close_in():
    model = cq.Model(variables=["x", "n"], channels=[NOISES[0], cq.Trigger("abs(x) >= 1 - t/4", COUNT, stop=True)])
    # Images at 2k with these weights cancel on both lines.
    k = np.arange(-20, 21)
    flux = np.sum((-1.0) ** k * np.exp(k * k / 2) * stats.norm.pdf(0.5 - 2 * k, 0, 2**0.5) * (0.5 - 2 * k)) / 4
    event = 2, {"x": 0.5, "n": 0}, {"x": 0.5, "n": 1}
    assert likelihood(model, [0, 3], [event], x=[0, 0.5], n=[0, 1]) == pytest.approx(np.log(flux), abs=0.1)


@pytest.mark.parametrize(("gate", "opens", "closes"), [("(t > 0.5)", 0.5, 1), ("(0.3 < t < 0.6)", 0.3, 0.6)])
def test_a_threshold_that_holds_for_a_part_of_a_gap(gate, opens, closes):
    model = cq.Model(variables=["x"], channels=[NOISES[0], cq.Trigger(f"(x > 1)*{gate}", stop=True)])
    x, length = np.arange(-4, 1, 0.01), closes - opens
    between = stats.norm.pdf(x[:, None] - x, 0, length**0.5) - stats.norm.pdf(x[:, None] + x - 2, 0, length**0.5)
    exact = stats.norm.pdf(x, 0.8, opens**0.5) @ between @ stats.norm.pdf(x, 0.8, max(1 - closes, 1e-4) ** 0.5) * 1e-4
    assert likelihood(model, [0, 1], x=[0.8, 0.8]) == pytest.approx(np.log(exact), abs=0.1)


def test_a_stop_at_an_unknown_time_beside_another_noise():
    """The other variable has wandered until the stop, so it tells something about that time."""
    model = plane(cq.Trigger("x > 1", stop=True), hamiltonian=2 * SZ)
    arguments = model, cq.State([1, 1], {"x": 0, "y": 0}), cq.Record([0, 1], {"x": [0, 1], "y": [0, 0.5]})
    t = np.linspace(1e-3, 1, 1001)
    density = stats.levy.pdf(t) * stats.norm.pdf(0.5, 0, t**0.5)
    total, coherence = (integrate.simpson(density * factor, x=t) for factor in (1, np.exp(-4j * t) / 2))
    assert cq.log_likelihood(*arguments) == pytest.approx(np.log(total), abs=0.1)
    assert cq.reconstruct(*arguments)[-1, 0, 1] == pytest.approx(coherence / total, abs=0.015)


@pytest.mark.parametrize(("freedom", "walls"), [(0.5, []), (1.2, []), (1.2, [MIRROR])])
def test_square_root_noise_that_reaches_zero(freedom, walls):
    """The density is infinite at zero. Its steps are noncentral χ²."""
    rng, scale, x = np.random.default_rng(1), -np.expm1(-0.1) / 4, [0.1]
    for _ in range(50):
        x.append(scale * rng.noncentral_chisquare(freedom, x[-1] * np.exp(-0.1) / scale))
    exact = stats.ncx2.logpdf(x[1:], freedom, np.array(x[:-1]) * np.exp(-0.1) / scale, scale=scale).sum()
    channels = [cq.Noise({"x": "sqrt(max(x, 0))"}), *walls]
    model = cq.Model(variables=["x"], drift={"x": f"{freedom}/4 - x"}, channels=channels)
    assert likelihood(model, 0.1 * np.arange(51), x=x) == pytest.approx(exact, abs=0.05)


def seams(name):
    return [cq.Trigger(f"{sign}*{name} > pi", cq.Jump(1, shift={name: f"{sign}*-2*pi"})) for sign in (1, -1)]


def wrapped(angles, drift, gap):
    """The density of each step, summed over the ways round."""
    return stats.norm.pdf(np.diff(angles) + 2 * np.pi * np.arange(-9, 10)[:, None], drift * gap, gap**0.5).sum(axis=0)


@pytest.mark.parametrize(("drift", "gap"), [(2, 0.2), (40, 0.2), (0.5, 3)], ids=["slow", "fast", "coarse"])
def test_two_angles_without_their_crossings(drift, gap):
    steps = np.random.default_rng(1).normal([drift * gap, -drift * gap], gap**0.5, (30, 2))
    x, y = np.angle(np.exp(1j * steps.cumsum(axis=0))).T
    model = plane(*seams("x"), *seams("y"), drift={"x": drift, "y": -drift})
    exact = np.log(wrapped(x, drift, gap) * wrapped(y, -drift, gap)).sum()
    assert along(model, gap, x + 1j * y) == pytest.approx(exact, abs=0.01)


def test_a_measured_angle_with_clicks_and_without_its_crossings():
    """Each level has a drift and a rate of its own."""
    channels = [cq.Monitor(0.2 * SZ, {"x": 1}), cq.Jump(np.diag([1, 2]), 0.1, {"n": 1}), *seams("x")]
    x, clicks = np.random.default_rng(1).uniform(-3, 3, 11), [1.5, 7.2, 7.7, 19]
    weights = [
        wrapped(x, drift, 2).prod() * rate**4 * np.exp(-20 * rate) / 2 for drift, rate in ((0.4, 0.1), (-0.4, 0.4))
    ]
    events, model = [(time, {"n": 1}) for time in clicks], cq.Model(variables=["x", "n"], channels=channels)
    found = likelihood(model, 2 * np.arange(11), events, [1, 1], x=x, n=0)
    assert found == pytest.approx(np.log(sum(weights)), abs=0.01)


def washboard(start, end, gap, turns):
    """The density of dx = (1 - 1.5 sin x) dt + dW on a ring of so many turns, from its Fourier modes."""
    k = np.arange(-30 * turns, 30 * turns + 1) / turns
    sine = (np.eye(len(k), k=-turns) - np.eye(len(k), k=turns)) / 2j
    step = linalg.expm(gap * (np.diag(-k * k / 2 - 1j * k) + 1.5j * k[:, None] * sine))
    waves = [np.exp(1j * np.outer(x, k)) for x in (end, np.negative(start))]
    return np.einsum("tk,kl,tl->t", waves[0], step, waves[1]).real / (2 * np.pi * turns)


@pytest.mark.parametrize("gap", [3, 10])
def test_an_angle_that_slips_between_two_samples(gap):
    model = cq.Model(variables=["x"], drift={"x": "1 - 1.5*sin(x)"}, channels=[NOISES[0], *seams("x")])
    x = np.array([0, 0.4, -3.1, -0.9, 2.1, -1.1, 0.8, 1])
    exact = np.log(washboard(x[:-1], x[1:], gap, 1)).sum()
    assert likelihood(model, gap * np.arange(8), x=x) == pytest.approx(exact, abs=0.1)


def test_a_gap_without_one_likeliest_path_beside_another_noise():
    """It starts on top of a barrier."""
    exact = np.log(washboard([2.4], [5], 3, 4)[0] * stats.norm.pdf(0.3, 0, 3**0.5))
    assert along(plane(drift={"x": "1 - 1.5*sin(x)"}), 3, [2.4, 5 + 0.3j]) == pytest.approx(exact, abs=0.1)


def test_the_score_of_a_gap_that_is_crossed_by_sampled_paths():
    """Their noise must not be taken for the slope. The reference sums the images in two thresholds."""
    noises = [cq.Noise({"x": "s"}), cq.Noise({"y": "s"})]
    model = cq.Model(variables=["x", "y"], params={"s": 1}, channels=[*noises, cq.Trigger("abs(x) > 1", stop=True)])
    record, images = cq.Record([0, 2], {"x": [0.2, -0.5], "y": [0, 1]}), 4 * np.arange(-5, 6)

    def exact(s):
        normal = stats.norm(0, s * 2**0.5)
        return np.log((normal.pdf(images - 0.7) - normal.pdf(images + 1.7)).sum() * normal.pdf(1))

    found = cq.score(model, cq.State([1], {"x": 0.2, "y": 0}), record, ["s"])["s"]
    assert found == pytest.approx((exact(1.001) - exact(0.999)) / 0.002, rel=0.1)
