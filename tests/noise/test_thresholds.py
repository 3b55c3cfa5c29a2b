"""Thresholds, resets and rings under noise, against exact laws."""

import numpy as np
import pytest
from scipy import integrate, special

import cqtraj as cq
from support import assert_means, assert_within_errors, move, point

NOISE = cq.Noise({"x": 1})


@pytest.mark.engine
def test_the_area_under_a_path_up_to_a_threshold_is_right_at_a_long_step():
    # The stopped path has the mean 0, so those that go on make up for those that lie at 1.
    model = cq.Model(variables=["x", "area"], drift={"area": "x"}, channels=[NOISE, cq.Trigger("x > 1", stop=True)])
    exact = [-integrate.quad(lambda s: 2 * special.ndtr(-(s**-0.5)), 0, t)[0] for t in (2, 4)]
    options = {"ntraj": 400_000, "method": cq.Splitting(0.5), "check": False, "seed": 1}
    assert_means(cq.simulate(model, point(x=0, area=0), [0, 2, 4], **options), {"area": [0, *exact]})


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


def test_a_threshold_is_not_reached_through_a_nearer_one():
    channels = [NOISE, cq.Trigger("x >= 1.05", stop=True), cq.Trigger("x >= 1", move(n=1, x=-1))]
    model = cq.Model(variables=["x", "n"], channels=channels)
    result = cq.simulate(model, point(x=0, n=0), [0, 1], ntraj=100_000, observables={"stopped": "x > 1"}, seed=1)
    assert_means(result, {"n": [0, special.erfc(np.arange(1, 9) * 0.5**0.5).sum()], "stopped": [0, 0]})


def test_a_relay_with_a_narrow_hysteresis():
    on, off = (
        cq.Trigger("(x > 0.1) * (s < 0.5)", move(s=1, n=1)),
        cq.Trigger("(x < -0.1) * (s > 0.5)", move(s=-1, n=1)),
    )
    model = cq.Model(variables=["x", "s", "n"], channels=[NOISE, on, off])
    result = cq.simulate(model, point(x=0, s=0, n=0), [0, 1], ntraj=50_000, seed=1)
    # By reflection, it has switched k times if a free path has got as far as 0.2 k - 0.1.
    assert_means(result, {"n": [0, special.erfc(np.arange(0.1, 9, 0.2) * 0.5**0.5).sum()]})


def test_a_start_on_the_edge_of_a_trigger_that_stops():
    model = cq.Model(variables=["x"], channels=[NOISE, cq.Trigger("abs(x) > 1", stop=True)])
    assert_means(cq.simulate(model, point(x=1), [0, 1], ntraj=1000, seed=1), {"x": [1, 1]})


RING = [cq.Trigger("x > 1", move(x=-1)), cq.Trigger("x < 0", move(x=1))]
PLACES = (np.arange(20_000) + 0.5) / 20_000


def ring_mean(model, ntraj):
    options = {"stationary": 2, "method": cq.Splitting(rtol=1e-3), "check": False, "seed": 1}
    found = cq.simulate(model, point(x=0.5), np.linspace(0, 10, 21), ntraj=ntraj, **options).stationary
    return found.mean["x"], found.stderr["x"]


@pytest.mark.engine
@pytest.mark.parametrize("ends", [RING, [cq.Trigger("x > 1", move(x="-x")), cq.Trigger("x < 0", move(x="1 - x"))]])
def test_a_force_that_jumps_at_the_seam_of_a_ring(ends):
    # With a constant current, the density at x is the integral of exp(2 (V(y) - V(x)) / σ²) over one turn ahead.
    model = cq.Model(variables=["x"], drift={"x": "-3*x"}, channels=[cq.Noise({"x": 0.7}), *ends])
    height = np.exp(3 * PLACES**2 / 0.49)
    passed = np.cumsum(height)
    density = (passed[-1] + passed * np.expm1(3 / 0.49)) / height
    assert_within_errors(*ring_mean(model, 3000), np.average(PLACES, weights=density))


def test_a_gain_that_jumps_at_the_seam_of_a_ring():
    model = cq.Model(variables=["x"], channels=[cq.Noise({"x": "0.5*(1 + x)"}), *RING])
    assert_within_errors(*ring_mean(model, 2000), np.average(PLACES, weights=(1 + PLACES) ** -2))


def test_a_reset_onto_a_threshold_fires_that_at_once():
    channels = [NOISE, cq.Trigger("x > 1", move(x="-x")), cq.Trigger("x < 0", stop=True)]
    model, options = cq.Model(variables=["x", "clock"], drift={"clock": 1}, channels=channels), {"seed": 1}
    assert_means(cq.simulate(model, point(x=0.5, clock=0), [0, 5], ntraj=20_000, **options), {"clock": [0, 0.25]})


@pytest.mark.parametrize(
    "triggers",
    [
        [cq.Trigger("x > 0.1", move(n=1))],
        [cq.Trigger("abs(x) > 0.1", move(n="1e-20"))],
        [cq.Trigger("x < 0", move(x="-2*x", n=1))],
        [cq.Trigger("x > 1", move(x=-1, n=1)), cq.Trigger("x < 0", move(x=1))],
        [cq.Trigger("(x > 0) * (s < 0.5)", move(s=1, n=1)), cq.Trigger("(x < 0) * (s > 0.5)", move(s=-1))],
    ],
    ids=["threshold", "slab", "wall", "ring", "relay"],
)
def test_an_infinite_count_of_crossings_is_refused(triggers):
    model = cq.Model(variables=["x", "n", "s"], channels=[NOISE, *triggers])
    with pytest.raises(cq.InputError, match="what it adds to n is infinite"):
        cq.simulate(model, point(x=0.05, n=0, s=0), [0, 1], ntraj=100, seed=1)


@pytest.mark.parametrize(
    "triggers",
    [
        [cq.Trigger("x > 1", move(n=1)), cq.Trigger("n >= 1", stop=True)],
        [cq.Trigger("x > 1", move(n="1 - n"))],
        [cq.Trigger("(x > 1) * (n < 0.5)", move(n=1))],
    ],
)
def test_a_flag_of_the_first_crossing_is_no_count(triggers):
    model = cq.Model(variables=["x", "n"], channels=[NOISE, *triggers])
    assert_means(cq.simulate(model, point(x=0, n=0), [0, 1], ntraj=20_000, seed=1), {"n": [0, special.erfc(0.5**0.5)]})
