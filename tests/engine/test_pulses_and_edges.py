"""Pulses, edges and walls, which a step must neither pass over nor stall at."""

import numpy as np
import pytest

import cqtraj as cq
from support import ADAPTIVE, ORIGIN, QP, SX, assert_means

#: Each has area 1, is centred on x = 0, and has a width of about w.
PULSES = {
    "square": "where(x > -w/2, 1, 0)*where(x < w/2, 1/w, 0)",
    "window": "(abs(x) < w/2)/w",
    "signs": "(sign(x + w/2) - sign(x - w/2))/(2*w)",
    "triangle": "max(0, 1 - abs(x)/w)/w",
    "gaussian": "exp(-(x/w)**2)/(w*sqrt(pi))",
    "supergaussian": "exp(-(x/w)**4)/(w*1.812804954110954)",
    "sech": "1/(pi*w*cosh(x/w))",
    "slopes": "(tanh((x + w)*4/w) - tanh((x - w)*4/w))/(4*w)",
    "logistic": "(1/(1 + exp(-(x + w)*4/w)) - 1/(1 + exp(-(x - w)*4/w)))/(2*w)",
    "rational": "2/(pi*w*(1 + (x/w)**2)**2)",
    "table": "f(x/w)/w",
}
GRID = np.linspace(-8, 8, 321)
FUNCTIONS = {"f": cq.Table(GRID, np.exp(-(GRID**2)) / np.sqrt(np.pi), outside="zero")}


def pulse(shape, position):
    return (
        PULSES[shape]
        .replace("exp", "EXP")
        .replace("max", "MAX")
        .replace("x", f"({position})")
        .replace("EXP", "exp")
        .replace("MAX", "max")
    )


@pytest.mark.parametrize("shape", PULSES)
@pytest.mark.parametrize("position", ["t - 731.7", "q - 731.7"], ids=["in time", "in space"])
@pytest.mark.parametrize("width", [1e-1, 1e-4])
def test_a_short_pulse_after_a_long_rest_turns_the_spin(shape, position, width):
    drive = [(f"0.6*({pulse(shape, position)})", SX)]
    model = cq.Model(
        pairs=QP, params={"w": width}, classical_hamiltonian="p**2/2", hamiltonian=drive, functions=FUNCTIONS
    )
    kept = cq.trajectory(model, cq.State([1, 0], {"q": 0, "p": 1}), [0, 500, 1000], seed=1)
    assert abs(kept.psi[:, 1]) == pytest.approx([0, 0, np.sin(0.6)], abs=1e-5)


@ADAPTIVE
@pytest.mark.parametrize("shape", ["square", "gaussian", "table"])
def test_a_short_pulse_in_a_force_and_in_a_rate(method, shape):
    kick = pulse(shape, "t - 7.31")
    model = cq.Model(
        variables=["v", "n"],
        params={"w": 1e-4},
        drift={"v": kick},
        channels=[cq.Jump(1, f"2*abs({kick})", {"n": 1})],
        functions=FUNCTIONS,
    )
    result = cq.simulate(model, cq.State([1], {"v": 0, "n": 0}), [0, 5, 10], ntraj=2000, method=method, seed=1)
    assert_means(result, {"v": [0, 0, 1], "n": [0, 0, 2]}, floor=1e-5)


@pytest.mark.parametrize(
    ("comb", "area"),
    [("sin(2*pi*t) > 0.9999", np.arccos(0.9999) / np.pi), ("exp(1e5*(sin(2*pi*t) - 1))", 1 / np.sqrt(2e5 * np.pi))],
)
@pytest.mark.parametrize("clock", ["t", "x"])
def test_every_pulse_of_a_train_counts(comb, area, clock):
    model = cq.Model(variables=["x", "y"], drift={"x": 1, "y": comb.replace("*t", f"*{clock}")})
    assert cq.trajectory(model, cq.State([1], {"x": 0, "y": 0}), [0, 40], seed=1).z["y"][1] == pytest.approx(
        40 * area, rel=1e-4
    )


def test_variables_that_set_off_from_rest():
    names = [f"x{k}" for k in range(9)]
    model = cq.Model(
        variables=[*names, "late"],
        drift={**dict(zip(names, ["1", *names], strict=False)), "late": "where(x0 > 0.3, 1, 0)"},
    )
    kept = cq.trajectory(model, cq.State([1], dict.fromkeys(model.names, 0)), [0, 1], seed=1)
    assert (kept.z["x8"][1] * 362880, kept.z["late"][1]) == pytest.approx((1, 0.7), rel=1e-5)


@pytest.mark.parametrize("condition", ["x**40 > 2**40", "x**-40 < 2**-40", "abs(x**40 - 2**40) == x**40 - 2**40"])
def test_an_edge_in_a_steep_function(condition):
    model = cq.Model(variables=["x", "y"], drift={"x": 1, "y": condition})
    assert cq.trajectory(model, cq.State([1], {"x": 0.1, "y": 0}), [0, 1000], seed=1).z["y"][1] == pytest.approx(
        998.1, abs=1e-3
    )


@pytest.mark.parametrize(
    ("condition", "steps"),
    [
        ("x > 1.7", 100),
        ("(x - 1.7)**3 > 0", 200),
        ("(x - 1.7)**9 > 0", 600),
        ("exp(40*(x - 1.7)) > 1", 300),
        ("tanh(300*(x - 1.7) + 4) > tanh(4)", 400),
        ("x + 1e6 > 1e6 + 1.7", 400),
    ],
)
def test_an_edge_is_found_in_few_steps_however_flat_its_condition(condition, steps):
    model = cq.Model(variables=["x", "y"], drift={"x": "x", "y": f"where({condition}, 2, 1)"})
    start = cq.State([1], {"x": cq.Uniform(0.5, 1.5), "y": 0})
    result = cq.simulate(model, start, [0, 2], ntraj=200, keep=200, seed=1, method=cq.Adaptive(max_steps=steps))
    for trajectory in result.trajectories:
        assert trajectory.z["y"][-1] == pytest.approx(4 - np.log(1.7 / trajectory.z["x"][0]), abs=1e-6)


def test_a_visit_too_brief_to_give_a_variable_a_scale():
    # One trajectory in a billion starts this near an edge, and would end the whole run.
    model = cq.Model(variables=["x", "y"], drift={"x": "-x", "y": "x > 1"})
    start = cq.State([1], {"x": cq.Samples(1 + np.logspace(-15, -6, 100)), "y": 0})
    for trajectory in cq.simulate(model, start, [0, 1], ntraj=500, keep=500, seed=1).trajectories:
        assert trajectory.z["y"][-1] == pytest.approx(np.log(trajectory.z["x"][0]), abs=1e-13)


def test_a_start_from_rest_within_rounding_of_an_edge():
    model = cq.Model(variables=["x", "v", "y"], drift={"x": "v", "v": -1, "y": "x > 0.3"})
    for start in 0.3 + np.arange(-2, 6) * np.spacing(0.3):
        y = cq.trajectory(model, cq.State([1], {"x": start, "v": 0, "y": 0}), [0, 1], seed=1).z["y"][-1]
        assert 0 <= y < 1e-6


@pytest.mark.parametrize(("speed", "began"), [(0.003, 0), (1, 50)])
def test_a_variable_that_sets_off_by_a_threshold_law(speed, began):
    model = cq.Model(variables=["x", "y"], drift={"x": speed, "y": "sqrt(max(x - 1, 0))"})
    start = cq.State([1], {"x": cq.Uniform(0.998, 1), "y": 0})
    for trajectory in cq.simulate(model, start, [began, began + 1], ntraj=2000, keep=2000, seed=1).trajectories:
        beyond = trajectory.z["x"][0] + speed - 1
        assert trajectory.z["y"][-1] == pytest.approx(beyond**1.5 / (1.5 * speed), rel=2e-6)


def test_the_ends_of_a_table_are_edges():
    table = cq.Table([1, 2], [3, 3], outside="zero")
    model = cq.Model(variables=["x", "y"], drift={"x": 1, "y": "1 + f(x)"}, functions={"f": table})
    start = cq.State([1], {"x": cq.Uniform(0, 1), "y": 0})
    assert cq.simulate(model, start, [0, 3], ntraj=500, seed=1).mean["y"][-1] == pytest.approx(6, abs=1e-9)


def test_a_wall_is_neither_missed_nor_crossed():
    model = cq.Model(pairs=QP, classical_hamiltonian="p**2/2 + where(q > 1, 5e5*(q - 1)**2, 0)")
    kept = cq.trajectory(model, cq.State([1], ORIGIN | {"p": 1}), [0, 3], seed=1)
    assert (kept.z["q"][1], kept.z["p"][1]) == pytest.approx((-1 + np.pi / 1e3, -1), abs=1e-5)


@pytest.mark.parametrize(
    "barrier",
    [
        "(w/q)**12",
        "(w/q)**13",
        "(q/w)**-2.7",
        "exp(-(q/w)**2)",
        "exp(-(q/w)**8)",
        "1/(1 + (q/w)**4)",
        "1/cosh(q/w)**2",
        "1/(1 + exp(q/w))",
        "1 - tanh(q/w)**2",
        "(pi/2 - atan(q/w))/2",
    ],
)
@pytest.mark.parametrize("width", [1e-2, 1e-5])
def test_a_narrow_barrier_far_away_reflects(barrier, width):
    # A kick has given p a scale before it arrives, so a slight force is no longer noticed.
    model = cq.Model(
        pairs=QP, params={"w": width}, classical_hamiltonian=f"p**2/2 + {barrier}", drift={"p": "-(t < 1)"}
    )
    kept = cq.trajectory(model, cq.State([1], {"q": 300, "p": 0}), [0, 600], seed=1)
    assert (kept.z["q"][1], kept.z["p"][1]) == pytest.approx((299.5, 1), rel=1e-3)


@pytest.mark.parametrize(
    ("drift", "end"),
    [("sign(sin(2*pi*t)) + 1", 1), ("sign(t) + 1", 2), ("where(x > 0, 2, 1)", 2), ("where(t > 0, 2, -5)", 2)],
)
def test_a_discontinuity_at_the_very_start(drift, end):
    model = cq.Model(variables=["x"], drift={"x": drift})
    assert cq.trajectory(model, cq.State([1], {"x": 0}), [0, 1], seed=1).z["x"][1] == pytest.approx(end, rel=1e-6)
