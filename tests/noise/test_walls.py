"""Walls under noise, against exact laws."""

import numpy as np
import pytest
from scipy import integrate, linalg, special, stats

import cqtraj as cq
from support import SX, SZ, assert_means, assert_within_errors, move, point

NOISE = cq.Noise({"x": 1})
FLOORS = {
    "mirror": cq.Trigger("x < 0", move(x="-2*x")),
    "clamp": cq.Trigger("x <= 0", move(x="-x")),
    "reworded": cq.Trigger("0 > 3*x", move(x="abs(x) - x")),
}


@pytest.mark.engine
@pytest.mark.parametrize("floor", FLOORS)
def test_the_barometric_density(floor):
    model, edges = (
        cq.Model(variables=["x"], drift={"x": -2}, channels=[NOISE, FLOORS[floor]]),
        np.linspace(-0.1, 0.8, 10),
    )
    result = cq.simulate(model, point(x=0), [0, 6], ntraj=50_000, densities={"d": cq.Density(1, {"x": edges})}, seed=1)
    assert_means(result, {"x": [0, 0.25]})
    exact = np.diff(stats.expon.cdf(edges, scale=0.25))
    assert_within_errors(result.density["d"][1], result.density_stderr["d"][1], exact)


@pytest.mark.parametrize("drift", [-1.5, 0.8])
def test_a_start_on_the_wall(drift):
    model = cq.Model(variables=["x"], drift={"x": drift}, channels=[NOISE, FLOORS["mirror"]])

    def above(x):
        return special.ndtr(drift - x) + np.exp(2 * drift * x) * special.ndtr(-drift - x)

    assert_means(
        cq.simulate(model, point(x=0), [0, 1], ntraj=100_000, seed=1), {"x": [0, integrate.quad(above, 0, 15)[0]]}
    )


def test_a_spin_that_dephases_between_two_walls():
    # The Bloch–Torrey equation, in the cosines that have no flux through the walls.
    walls = [FLOORS["mirror"], cq.Trigger("x > 1", move(x="2*(1 - x)"))]
    model = cq.Model(variables=["x"], hamiltonian=[("4*x", SZ)], channels=[cq.Noise({"x": 0.6}), *walls])
    times, orders, places = np.linspace(0, 1.5, 4), np.arange(40), (np.arange(4000) + 0.5) / 4000
    norms = np.where(orders, 2**0.5, 1)
    modes = norms[:, None] * np.cos(np.pi * np.outer(orders, places))
    generator = np.diag(-0.18 * (np.pi * orders) ** 2) + 8j * (modes * places) @ modes.T / len(places)
    exact = [(linalg.expm(t * generator)[0] @ (norms * np.cos(0.3 * np.pi * orders))).real for t in times]
    result = cq.simulate(model, cq.State([1, 1], {"x": 0.3}), times, ntraj=200_000, observables={"s": SX}, seed=1)
    assert_means(result, {"s": exact})


def test_a_wall_that_damps_another_variable():
    # It leaves exp(-3L), and the local time L has the law of |x|.
    model = cq.Model(variables=["x", "y"], channels=[NOISE, cq.Trigger("x < 0", move(x="-2*x", y="6*x*y"))])
    result = cq.simulate(model, point(x=0, y=1), [0, 1], ntraj=20_000, seed=1)
    assert_means(result, {"y": [1, special.erfcx(3 * 0.5**0.5)]})


def test_a_wall_that_is_taken_away():
    model = cq.Model(variables=["x"], channels=[NOISE, cq.Trigger("(x < 0) * (t < 0.5)", move(x="-2*x"))])
    result = cq.simulate(model, point(x=0), [0, 1], ntraj=100_000, observables={"square": "x**2"}, seed=1)
    assert_means(result, {"x": [0, np.pi**-0.5], "square": [0, 1]})


@pytest.mark.parametrize("behind", [cq.Trigger("x < -0.05", stop=True), cq.Trigger("x < -0.05", move(x="-2*x - 0.1"))])
def test_nothing_behind_a_wall_is_reached(behind):
    model = cq.Model(variables=["x"], channels=[NOISE, behind, FLOORS["mirror"]])
    assert_means(cq.simulate(model, point(x=0), [0, 1], ntraj=100_000, seed=1), {"x": [0, (2 / np.pi) ** 0.5]})


def test_a_wall_shelters_no_edge_that_is_at_an_angle_to_it():
    channels = [
        NOISE,
        cq.Noise({"y": 1}),
        cq.Trigger("x + y < 0", move(x="-x - y", y="-x - y")),
        cq.Trigger("y - x > 1", stop=True),
    ]
    model = cq.Model(variables=["x", "y"], channels=channels)
    result = cq.simulate(model, point(x=0, y=0), [0, 0.5], ntraj=100_000, observables={"P": "y - x > 0.9999"}, seed=1)
    assert_means(result, {"P": [0, special.erfc(0.5**0.5)]})


def test_a_ball_that_noise_lifts_from_rest_on_the_floor():
    # It is the mirror image of a free one.
    model = cq.Model(
        variables=["q", "p"], drift={"q": "p"}, channels=[cq.Noise({"p": 1}), cq.Trigger("q < 1", move(p="-2*p"))]
    )
    result = cq.simulate(model, point(q=1, p=0), [0, 1], ntraj=10_000, seed=1)
    assert_within_errors(result.mean["q"][1], result.stderr["q"][1], 1 + (2 / (3 * np.pi)) ** 0.5)
    assert result._job.schedule.order <= 1.5


def assert_end(channels, start, end, observable, exact, ntraj, drift=None):
    """With a tolerance of the caller's, so that no refinement makes up for a slow convergence."""
    model = cq.Model(variables=list(start), drift=drift or {}, channels=channels)
    options = {"observables": {"value": observable}, "method": cq.Splitting(rtol=1e-3), "check": False, "seed": 1}
    result = cq.simulate(model, point(**start), [0, end], ntraj=ntraj, **options)
    assert_within_errors(result.mean["value"][1], result.stderr["value"][1], exact)


PLANE = [NOISE, cq.Noise({"y": 1})]


@pytest.mark.engine
@pytest.mark.parametrize("half", [0.05, 1e-6])
@pytest.mark.parametrize("when", ["abs(x - 1) < {}", "(x - 1)**2 < {}**2"])
def test_a_thin_wall_holds_and_hides_what_is_behind_it(when, half):
    wall = cq.Trigger(when.format(half), move(x=f"2*(1 + {half}*sign(x - 1) - x)"))
    exact = 1 - half - stats.foldnorm.mean(0.6 - half)
    assert_end([NOISE, wall, cq.Trigger("x > 1.1", stop=True)], {"x": 0.4}, 1, "x", exact, 50_000)


def wedge(degrees):
    sine, cosine = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
    gap = f"({sine}*x - {cosine}*y)"
    slanted = cq.Trigger(f"{gap} < 0", move(x=f"-2*{sine}*{gap}", y=f"2*{cosine}*{gap}"))
    return [*PLANE, cq.Trigger("y < 0", move(y="-2*y")), slanted]


@pytest.mark.parametrize("degrees", [5, 50, 140])
def test_mirrors_that_meet_at_an_angle_keep_the_distance_from_their_corner(degrees):
    assert_end(wedge(degrees), {"x": 0.1, "y": 0.001}, 1, "x*x + y*y", 2.010001, 100_000)


def test_a_drift_into_a_corner():
    # The density exp(-4x) has the mean 1/2 in x, in a wedge of any acute angle.
    assert_end(wedge(40), {"x": 0.5, "y": 0.1}, 4, "x", 0.5, 20_000, drift={"x": -2})


def test_a_corner_of_walls_that_push_obliquely():
    # Two queues in a row. Their stationary law is a product of exponentials (Harrison and Williams, 1987).
    noises = [NOISE, cq.Noise({"x": -1, "y": 1}), cq.Noise({"y": -1})]
    walls = [cq.Trigger("x < 0", move(x="-x", y="x")), cq.Trigger("y < 0", move(y="-y"))]
    assert_end(noises + walls, {"x": 0.5, "y": 0.25}, 5, "y", 0.25, 10_000, drift={"x": -2, "y": -2})


def test_the_tip_of_an_obstacle():
    # From the tip, the angle is uniform over three quarters of the circle, and the radius is that of a free path.
    obstacle = cq.Trigger("(x < 0) * (y < 0)", move(x="where(x > y, -2*x, 0)", y="where(x > y, 0, -2*y)"))
    assert_end([*PLANE, obstacle], {"x": 1e-4, "y": 1e-4}, 1, "x + y", (8 / np.pi) ** 0.5 / 3, 20_000)


@pytest.mark.parametrize("when", ["x*x + y*y > 1", "abs(hypot(x, y) - 1.01) < 0.01"])
def test_the_local_time_on_a_round_wall(when):
    # By Itô's formula, r² + 2 L - 2t is a martingale, and r² ends up uniform.
    wall = cq.Trigger(when, move(x="2*x*(1/hypot(x, y) - 1)", y="2*y*(1/hypot(x, y) - 1)", L="2*(hypot(x, y) - 1)"))
    assert_end([*PLANE, wall], {"x": 0, "y": 0, "L": 0}, 2, "L", 1.75, 20_000)


def ball(names):
    radius = f"sqrt({' + '.join(f'{name}**2' for name in names)})"
    shift = {name: f"2*{name}*(1/{radius} - 1)" for name in names}
    return [*(cq.Noise({name: 1}) for name in names), cq.Trigger(f"{radius} > 1", move(**shift, L=f"2*({radius} - 1)"))]


@pytest.mark.parametrize("names", ["xy", "xyz"])
def test_a_round_wall_keeps_to_the_tolerance(names):
    # In d dimensions, r² ends up with the mean d / (d + 2), and r² + 2L - d t is a martingale.
    size, rtol, end = len(names), 4e-3, 2
    model = cq.Model(variables=[*names, "L"], channels=ball(names))
    observables, start = {"square": " + ".join(f"{name}**2" for name in names)}, point(**dict.fromkeys(model.names, 0))
    options = {"ntraj": 300_000, "method": cq.Splitting(rtol=rtol), "observables": observables, "check": False}
    result = cq.simulate(model, start, [0, end], seed=1, **options)
    square = size / (size + 2)
    for name, exact in {"square": square, "L": (size * end - square) / 2}.items():
        allowed = 2 * rtol * np.sqrt(result.var[name][-1]) + 3 * result.stderr[name][-1]
        assert abs(result.mean[name][-1] - exact) < allowed


def test_a_push_that_turns_along_a_flat_wall_is_right_at_long_steps():
    # The wall adds y dL to s, for its local time L. So <s y> is the integral of t d<L>.
    channels = [*PLANE, cq.Trigger("x < 0", move(x="-x", s="-x*y"))]
    model, options = cq.Model(variables=["x", "y", "s"], channels=channels), {"method": cq.Splitting(1 / 8), "seed": 1}
    result = cq.simulate(
        model, point(x=0, y=0, s=0), [0, 1], ntraj=200_000, observables={"sy": "s*y"}, check=False, **options
    )
    exact = np.sqrt(2 / np.pi) / 3
    # At these steps the trapezoid rule is 2.6% above that, and the direction at a step's end would give 21%.
    assert abs(result.mean["sy"][-1] - exact) < 0.03 * exact + 3 * result.stderr["sy"][-1]


def test_a_wall_under_a_noise_that_varies():
    # log x is a mirrored Brownian motion.
    channels = [cq.Noise({"x": "x"}), cq.Trigger("x < 1", move(x="2*(1 - x)"))]
    assert_end(channels, {"x": 1}, 1, "log(x)", (2 / np.pi) ** 0.5, 400_000, drift={"x": "x/2"})


MAXIMUM = [NOISE, cq.Trigger("x > top", move(top="x - top"))]


@pytest.mark.engine
@pytest.mark.parametrize("when", ["top >= 1", "x >= 1"])
def test_a_running_maximum_stops_at_a_threshold(when):
    exact = integrate.quad(lambda level: special.erfc(level / 2), 0, 1)[0]
    assert_end([*MAXIMUM, cq.Trigger(when, stop=True)], {"x": 0, "top": 0}, 2, "top", exact, 200_000)


def test_the_time_until_the_range_of_a_path_is_one():
    channels = [*MAXIMUM, cq.Trigger("x < low", move(low="x - low")), cq.Trigger("top - low >= 1", stop=True)]
    assert_end(channels, {"x": 0, "top": 0, "low": 0, "clock": 0}, 8, "clock", 0.5, 30_000, drift={"clock": 1})


def test_a_mirror_that_turns_both_the_position_and_a_noisy_momentum():
    """A free particle beside a mirror is the free one, folded."""
    mirror = cq.Trigger("q > 1", cq.Jump(1, shift={"q": "2 - 2*q", "p": "-2*p"}))
    model = cq.Model(pairs=[("q", "p")], classical_hamiltonian="p**2/2", channels=[cq.Noise({"p": 1}), mirror])
    observables = {"square": "(q - 1)**2"}
    result = cq.simulate(model, point(q=0, p=1), [0, 3], ntraj=20_000, observables=observables, paths=["q"], seed=1)
    assert result.paths["q"].max() <= 1
    assert abs(result.mean["square"][-1] - (2**2 + 3**3 / 3)) < 5 * result.stderr["square"][-1]
