"""What a pilot run cannot see, and what it must not refuse."""

import numpy as np
import pytest
from scipy import integrate

import cqtraj as cq
from support import QP, SX, SZ, TRAP, assert_means, assert_within_errors, point

#: The method is given and the check is off, so that only the guard of each trajectory can help.
UNREFINED = {"method": cq.Splitting(), "check": False, "seed": 1}
ONE_IN_4000 = cq.Samples([1.0] + [0.0] * 3999)
TIMES = np.linspace(0, 3, 4)


def of_the_rare(model, start, value):
    wanted = {"rare": cq.Conditional(value, on="r > 0.5")}
    return cq.simulate(model, start, TIMES, ntraj=60_000, conditionals=wanted, **UNREFINED).conditional["rare"]


def test_a_rare_species_with_a_stiffer_spring():
    model = cq.Model(
        pairs=QP, variables=["r"], classical_hamiltonian="p**2/2 + (1 + 143*r)*q**2/2", channels=[cq.Noise({"p": 0.1})]
    )
    found = of_the_rare(model, point(q=1, p=0, r=ONE_IN_4000), "q")
    assert_within_errors(found.mean, found.stderr, np.cos(12 * TIMES), floor=0.01)


def test_a_rare_species_with_a_faster_nonlinear_relaxation():
    model = cq.Model(variables=["x", "r"], drift={"x": "-(0.1 + 30*r)*x**3"}, channels=[cq.Noise({"x": 0.001})])
    found = of_the_rare(model, point(x=2, r=ONE_IN_4000), "x")
    np.testing.assert_allclose(found.mean, 1 / np.sqrt(0.25 + 60.2 * TIMES), atol=2e-3)


@pytest.mark.parametrize("end", [100, 800])
def test_unstable_steps_are_not_taken_for_a_quantity_that_emerges(end):
    model = cq.Model(pairs=QP, classical_hamiltonian=TRAP, drift={"p": "-0.1*p"}, channels=[cq.Noise({"p": 0.2**0.5})])
    result = cq.simulate(model, point(q=0, p=0), [0, end], ntraj=2000, observables={"qq": "q*q"}, **UNREFINED)
    assert_means(result, {"qq": [0, 1]})


@pytest.mark.parametrize(("place", "width"), [(1.7, 0.002), (13.9, 0.01), (17.31, 0.0005)])
def test_noise_in_a_thin_layer(place, width):
    model = cq.Model(
        variables=["q", "y"], drift={"q": 2}, channels=[cq.Noise({"y": f"exp(-((q - {place})/{width})**2)"})]
    )
    result = cq.simulate(model, point(q=0, y=0), [0, 10], ntraj=4000, observables={"yy": "y*y"}, seed=1)
    assert_means(result, {"yy": [0, width * np.sqrt(np.pi / 8)]})


def driven_by(table):
    model = cq.Model(hamiltonian=[("f(t)", SX)], channels=[cq.Monitor(0.4 * SZ)], functions={"f": table})
    return model, cq.State([1, 0]), np.linspace(0, 4, 5)


@pytest.mark.parametrize("points", [7, 60, 3000])
@pytest.mark.parametrize("rtol", [0.03, 1e-3])
def test_a_pulse_of_straight_lines_takes_the_steps_of_a_smooth_one(points, rtol):
    knots = np.linspace(0, 4, points)
    values, options = 1.2 * np.sin(knots), {"ntraj": 1000, "observables": {"z": SZ}, "seed": 1, "check": False}
    linear, cubic = (
        cq.simulate(*driven_by(cq.Table(knots, values, kind=kind)), method=cq.Splitting(rtol=rtol), **options)
        for kind in ("linear", "cubic")
    )

    def slopes(t, bloch):
        turn = 2 * np.interp(t, knots, values)
        return [-turn * bloch[1] - 0.32 * bloch[0], turn * bloch[0]]

    exact = integrate.solve_ivp(slopes, (0, 4), [0, 1], t_eval=linear.times, rtol=1e-8, atol=1e-10).y[1]
    assert_within_errors(linear.mean["z"], linear.stderr["z"], exact, floor=rtol)
    assert linear.method.dt > cubic.method.dt / 2
