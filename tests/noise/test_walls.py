"""Walls and thresholds under noise, against exact laws."""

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


@pytest.mark.engine
def test_the_area_under_a_path_up_to_a_threshold_is_right_at_a_long_step():
    # The stopped path has the mean 0, so those that go on make up for those that lie at 1.
    model = cq.Model(variables=["x", "area"], drift={"area": "x"}, channels=[NOISE, cq.Trigger("x > 1", stop=True)])
    exact = [-integrate.quad(lambda s: 2 * special.ndtr(-(s**-0.5)), 0, t)[0] for t in (2, 4)]
    options = {"ntraj": 400_000, "method": cq.Splitting(0.5), "check": False, "seed": 1}
    assert_means(cq.simulate(model, point(x=0, area=0), [0, 2, 4], **options), {"area": [0, *exact]})


@pytest.mark.engine
def test_a_switch_in_the_hamiltonian_dephases_by_the_time_on_each_side():
    # Lévy's arcsine law.
    model, times = cq.Model(variables=["x"], hamiltonian=[("sign(x)", SZ)], channels=[NOISE]), np.arange(4)
    result = cq.simulate(model, cq.State([1, 1], {"x": 0}), times, ntraj=200_000, observables={"s": SX}, seed=1)
    assert_means(result, {"s": special.j0(2 * times)})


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


@pytest.mark.parametrize("drift", [0, 2])
def test_a_ring_that_counts_its_windings(drift):
    ends = [cq.Trigger("x > 1", move(x=-1, n=1)), cq.Trigger("x < 0", move(x=1, n=-1))]
    model = cq.Model(variables=["x", "n"], drift={"x": drift}, channels=[cq.Noise({"x": 0.5}), *ends])
    observables = {"whole": "x + n", "wave": "cos(2*pi*x)", "inside": "(x >= 0)*(x <= 1)"}
    times = np.array([0, 0.2, 1])
    result = cq.simulate(model, point(x=0.9, n=0), times, ntraj=10_000, observables=observables, seed=1)
    wave = np.cos(2 * np.pi * (0.9 + drift * times)) * np.exp(-(np.pi**2) * times / 2)
    assert_means(result, {"whole": 0.9 + drift * times, "wave": wave, "inside": 1})


@pytest.mark.parametrize("end", [30, 1e12])
def test_an_exit_does_not_depend_on_the_end_of_the_run(end):
    channels = [NOISE, cq.Trigger("x >= 1", stop=True), cq.Trigger("x <= -0.5", stop=True)]
    model = cq.Model(variables=["x", "clock"], drift={"x": -0.7, "clock": 1}, channels=channels)
    result = cq.simulate(model, point(x=0, clock=0), [0, end], ntraj=40_000, seed=1)
    mean = 1.5 * np.expm1(0.7) / np.expm1(2.1) - 0.5
    assert_means(result, {"x": [0, mean], "clock": [0, mean / -0.7]})


@pytest.mark.engine
def test_a_step_that_is_half_as_wide_as_the_gap_between_two_exits():
    channels = [NOISE, cq.Trigger("x >= 1", stop=True), cq.Trigger("x <= -1", stop=True)]
    model = cq.Model(variables=["x", "clock"], drift={"clock": 1}, channels=channels)
    options = {"ntraj": 100_000, "method": cq.Splitting(1), "check": False, "seed": 1}
    assert_means(cq.simulate(model, point(x=0, clock=0), [0, 30], **options), {"clock": [0, 1]})


@pytest.mark.parametrize("noise", [[], [cq.Noise({"x": 0.3})]], ids=["smooth", "noisy"])
def test_all_the_triggers_of_one_threshold_fire_in_their_order(noise):
    shared = [cq.Trigger("x > 1", move(x="-x")), cq.Trigger("x > 1", move(n=1)), cq.Trigger("1 < x", move(m="n - m"))]
    model = cq.Model(variables=["x", "n", "m"], drift={"x": 1}, channels=[*shared, *noise])
    kept = cq.trajectory(model, point(x=0, n=0, m=0), [0, 7.5], seed=1)
    count = int(kept.z["n"][1])
    assert count >= 5
    assert (kept.z["m"][1], [event.channel for event in kept.events]) == (count, [0, 1, 2] * count)


def test_a_neuron_whose_noise_is_off_while_it_recovers():
    channels = [cq.Noise({"v": "0.4*(t >= until)"}), cq.Trigger("v > 1", move(v="-v", until="t + 0.3 - until", n=1))]
    channels.append(cq.Trigger("n >= 3", stop=True))
    model = cq.Model(
        variables=["v", "until", "n", "clock"], drift={"v": "2*(t >= until)", "clock": 1}, channels=channels
    )
    result = cq.simulate(model, point(v=0, until=0, n=0, clock=0), [0, 8], ntraj=10_000, seed=1)
    assert_means(result, {"clock": [0, 3 * 0.5 + 2 * 0.3]})


def test_regular_firings_are_not_taken_for_endless_ones_in_a_long_run():
    channels = [cq.Trigger("x > 0.01", move(x="-x", n=1)), cq.Trigger("n >= 3000", stop=True)]
    model = cq.Model(variables=["x", "n", "clock"], drift={"x": 1, "clock": 1}, channels=channels)
    assert cq.trajectory(model, point(x=0, n=0, clock=0), [0, 1e9], seed=1).z["clock"][1] == pytest.approx(30)


@pytest.mark.parametrize("noise", [[], [NOISE]], ids=["smooth", "noisy"])
@pytest.mark.parametrize("when", ["t % 0.07 < 0.03", "t >= 0.07*n", "sin(2*pi*t/0.07) >= 0"])
def test_an_output_at_the_time_of_a_firing_comes_before_it(when, noise):
    model = cq.Model(variables=["n", "x"], channels=[cq.Trigger(when, move(n=1)), *noise])
    kept = cq.trajectory(model, point(n=0, x=0), 0.07 * np.arange(300), seed=1)
    np.testing.assert_array_equal(kept.z["n"], np.arange(300))


@pytest.mark.parametrize(("when", "message"), [("t - 5", "comparison"), ("x == y", "equality")])
def test_a_condition_that_has_no_inside_is_refused(when, message):
    with pytest.raises(cq.InputError, match=message):
        cq.trajectory(
            cq.Model(variables=["x", "y"], channels=[NOISE, cq.Trigger(when, stop=True)]),
            point(x=0, y=1),
            [0, 6],
            seed=1,
        )


@pytest.mark.engine
@pytest.mark.parametrize(
    ("when", "least_dt"),
    [
        ("(x > 1) * (x < 1.2)", 0.05),
        ("(x < 1.01) * (2*x > 2)", 0.05),
        ("floor(10*x) >= 10", 0.05),
        ("floor(5*x) == 5", 0.05),
        ("slab(x) > 0.5", 0.05),
        ("ledge(x) > 0.5", 0.05),
        # These are no functions of the height alone, so every step of the staircase is an edge.
        ("floor(x) > 0.5 + t/10", 0.01),
        ("slab(x) > 0.5 + t/10", 0.01),
        ("ledge(x) > 0.5 + t/10", 0.01),
    ],
)
def test_a_path_stops_at_the_near_side_of_a_slab_or_a_stair(when, least_dt):
    functions = {
        "slab": cq.Table([-9, 0, 1, 1.2, 9], [0, 0, 1, 0, 0], kind="step", outside="hold"),
        "ledge": cq.Table([0, 1, 2], [0, 1, 1], kind="step", outside="hold"),
    }
    model = cq.Model(variables=["x"], functions=functions, channels=[NOISE, cq.Trigger(when, stop=True)])
    result = cq.simulate(model, point(x=0), [0, 1], ntraj=100_000, observables={"P": "abs(x - 1) < 1e-4"}, seed=1)
    assert_means(result, {"x": [0, 0], "P": [0, special.erfc(0.5**0.5)]})
    assert result.method.dt > least_dt


def test_a_threshold_is_not_reached_through_a_nearer_one():
    channels = [NOISE, cq.Trigger("x >= 1.05", stop=True), cq.Trigger("x >= 1", move(n=1, x=-1))]
    model = cq.Model(variables=["x", "n"], channels=channels)
    result = cq.simulate(model, point(x=0, n=0), [0, 1], ntraj=100_000, observables={"stopped": "x > 1"}, seed=1)
    assert_means(result, {"n": [0, special.erfc(np.arange(1, 9) * 0.5**0.5).sum()], "stopped": [0, 0]})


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


def test_a_relay_with_a_narrow_hysteresis():
    on, off = (
        cq.Trigger("(x > 0.1) * (s < 0.5)", move(s=1, n=1)),
        cq.Trigger("(x < -0.1) * (s > 0.5)", move(s=-1, n=1)),
    )
    model = cq.Model(variables=["x", "s", "n"], channels=[NOISE, on, off])
    result = cq.simulate(model, point(x=0, s=0, n=0), [0, 1], ntraj=50_000, seed=1)
    # By reflection, it has switched k times if a free path has got as far as 0.2 k - 0.1.
    assert_means(result, {"n": [0, special.erfc(np.arange(0.1, 9, 0.2) * 0.5**0.5).sum()]})


@pytest.mark.parametrize("place", [0, -0.5, 1000])
def test_a_start_on_the_switch_of_a_force(place):
    model = cq.Model(
        variables=["q", "p"], drift={"q": "p", "p": f"where(q >= {place}, 1, 2)"}, channels=[cq.Noise({"p": 0.1})]
    )
    result = cq.simulate(model, point(q=place, p=1), [0, 1], ntraj=20_000, seed=1)
    assert_means(result, {"q": [place, place + 1.5], "p": [1, 2]})


def test_a_start_on_the_edge_of_a_trigger_that_stops():
    model = cq.Model(variables=["x"], channels=[NOISE, cq.Trigger("abs(x) > 1", stop=True)])
    assert_means(cq.simulate(model, point(x=1), [0, 1], ntraj=1000, seed=1), {"x": [1, 1]})


def test_a_ball_that_noise_lifts_from_rest_on_the_floor():
    # It is the mirror image of a free one.
    model = cq.Model(
        variables=["q", "p"], drift={"q": "p"}, channels=[cq.Noise({"p": 1}), cq.Trigger("q < 1", move(p="-2*p"))]
    )
    result = cq.simulate(model, point(q=1, p=0), [0, 1], ntraj=10_000, seed=1)
    assert_within_errors(result.mean["q"][1], result.stderr["q"][1], 1 + (2 / (3 * np.pi)) ** 0.5)
    assert result._job.schedule.order <= 1.5


@pytest.mark.parametrize(
    ("gain", "start", "ntraj", "exact"),
    # Skew Brownian motion, and a Feller process that has not died out.
    [("where(x > 0, 10, 1)", 0, 4000, 1 / 11), ("where(x > 0, sqrt(x), 0)", 0.5, 20_000, 1 - np.exp(-1))],
)
def test_a_gain_that_switches_with_its_own_variable(gain, start, ntraj, exact):
    model = cq.Model(variables=["x"], channels=[cq.Noise({"x": gain})])
    result = cq.simulate(model, point(x=start), [0, 1], ntraj=ntraj, observables={"P": "x > 0"}, seed=1)
    assert_within_errors(result.mean["P"][1], result.stderr["P"][1], exact)


def test_a_counter_of_the_crossings_of_a_noisy_variable_warns():
    model = cq.Model(variables=["x", "n"], channels=[NOISE, cq.Trigger("x > 0.1", move(n=1))])
    with pytest.warns(cq.AccuracyWarning, match="what it adds to n grows as the steps shrink"):
        cq.simulate(model, point(x=0, n=0), [0, 1], ntraj=100, seed=1)
