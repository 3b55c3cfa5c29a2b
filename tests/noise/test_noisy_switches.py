"""Switches and staircases that noise carries z across, against exact laws."""

import numpy as np
import pytest
from scipy import special

import cqtraj as cq
from support import SX, SZ, assert_means, assert_within_errors, point

NOISE = cq.Noise({"x": 1})


@pytest.mark.engine
def test_a_switch_in_the_hamiltonian_dephases_by_the_time_on_each_side():
    # Lévy's arcsine law.
    model, times = cq.Model(variables=["x"], hamiltonian=[("sign(x)", SZ)], channels=[NOISE]), np.arange(4)
    result = cq.simulate(model, cq.State([1, 1], {"x": 0}), times, ntraj=200_000, observables={"s": SX}, seed=1)
    assert_means(result, {"s": special.j0(2 * times)})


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


@pytest.mark.parametrize("place", [0, -0.5, 1000])
def test_a_start_on_the_switch_of_a_force(place):
    model = cq.Model(
        variables=["q", "p"], drift={"q": "p", "p": f"where(q >= {place}, 1, 2)"}, channels=[cq.Noise({"p": 0.1})]
    )
    result = cq.simulate(model, point(q=place, p=1), [0, 1], ntraj=20_000, seed=1)
    assert_means(result, {"q": [place, place + 1.5], "p": [1, 2]})


@pytest.mark.parametrize(
    ("gain", "start", "ntraj", "exact"),
    # Skew Brownian motion, and a Feller process that has not died out.
    [("where(x > 0, 10, 1)", 0, 4000, 1 / 11), ("where(x > 0, sqrt(x), 0)", 0.5, 20_000, 1 - np.exp(-1))],
)
def test_a_gain_that_switches_with_its_own_variable(gain, start, ntraj, exact):
    model = cq.Model(variables=["x"], channels=[cq.Noise({"x": gain})])
    result = cq.simulate(model, point(x=start), [0, 1], ntraj=ntraj, observables={"P": "x > 0"}, seed=1)
    assert_within_errors(result.mean["P"][1], result.stderr["P"][1], exact)


@pytest.mark.parametrize(
    "when",
    [
        "abs(x - 1) < 0.001",
        "(x - 1)**2 < 1e-6",
        "exp(-1e6*(x - 1)**2) > exp(-1)",
        "max(x - 1.001, 0.999 - x) < 0",
        "floor(500*x + 0.5) == 500",
        "abs(x - 1) < half",
    ],
)
def test_the_steps_do_not_depend_on_how_a_slab_is_written(when):
    def run(condition):
        model = cq.Model(variables=["x", "half"], channels=[NOISE, cq.Trigger(condition, stop=True)])
        options = {"ntraj": 20_000, "observables": {"P": "abs(x - 0.999) < 1e-6"}, "method": cq.Splitting(0.1)}
        return cq.simulate(model, point(x=0, half=0.001), [0, 1], check=False, seed=1, **options)

    result, plain = run(when), run("0.999 < x < 1.001")
    assert_means(result, {"P": [0, special.erfc(0.999 * 0.5**0.5)]})
    # Any further step would have drawn further random numbers.
    assert result.mean["x"] == pytest.approx(plain.mean["x"], abs=1e-8)
