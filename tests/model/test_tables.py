"""Functions that are given as tables."""

import numpy as np
import pytest
from scipy import interpolate

import cqtraj as cq
from cqtraj._model.encoding import decode, encode
from support import QP


@pytest.mark.parametrize("points", [2, 3, 4, 30])
def test_a_cubic_table_is_scipys_spline(points):
    rng = np.random.default_rng(points)
    x, y = np.cumsum(rng.uniform(0.1, 1, points)), rng.normal(size=points)
    spline, times = interpolate.CubicSpline(x, y), np.linspace(x[0], x[-1], 57)
    model = cq.Model(variables=["x"], drift={"x": 1}, functions={"f": cq.Table(x, y, kind="cubic")})
    result = cq.simulate(
        model, cq.State([1], {"x": x[0]}), times, ntraj=1, observables={"f": "f(t)", "slope": "diff(f(x), x)"}
    )
    np.testing.assert_allclose(
        [result.mean["f"], model.functions["f"](times), result.mean["slope"]],
        [spline(times), spline(times), spline(times, 1)],
        atol=1e-10,
    )


def test_a_tabulated_potential_gives_its_force():
    x = np.linspace(-3, 3, 7)
    model = cq.Model(pairs=QP, classical_hamiltonian="p**2/2 + V(q)", functions={"V": cq.Table(x, 2 * x**2)})
    assert cq.trajectory(model, cq.State([1], {"q": 1, "p": 0}), [0, 2], seed=1).z["q"][1] == pytest.approx(
        np.cos(4), abs=1e-5
    )


@pytest.mark.parametrize("kind", ["cubic", "monotone", "linear"])
@pytest.mark.parametrize(("points", "centre", "reach"), [(31, 0, 4), (30, 0, 4), (201, 0, 3.7), (31, np.pi, np.pi)])
def test_a_particle_rests_at_the_symmetric_point_of_a_table(kind, points, centre, reach):
    x = np.linspace(centre - reach, centre + reach, points)
    tables = {"V": cq.Table(x, -np.cos(x), kind=kind), "F": cq.Table(x, -np.sin(x), kind=kind)}
    for motion in ({"classical_hamiltonian": "p**2/2 + V(q)"}, {"drift": {"q": "p", "p": "F(q)"}}):
        model = cq.Model(pairs=QP, functions=tables, **motion)
        result = cq.simulate(model, cq.State([1], {"q": centre, "p": 0}), [0, 50], ntraj=2)
        assert (result.mean["q"][1], result.mean["p"][1]) == (centre, 0)


def test_a_table_keeps_small_values_beside_its_zeros():
    assert cq.Table([-1, 1], [-1, 1])(1e-10) == pytest.approx(1e-10, rel=1e-5, abs=0)
    x = np.logspace(-12, 6, 19)
    np.testing.assert_array_equal(cq.Table(x, (-1) ** np.arange(19), kind="linear")(x[:-1]), (-1) ** np.arange(18))


@pytest.mark.parametrize(
    ("outside", "values", "area"), [("hold", [2, 4], 9), ("zero", [0, 0], 3), ("error", [np.nan] * 2, None)]
)
def test_a_table_outside_its_range(outside, values, area):
    table = cq.Table([1, 2], [2, 4], outside=outside)
    np.testing.assert_array_equal(table([0, 3]), values)
    arguments = cq.Model(variables=["x"], drift={"x": "f(t)"}, functions={"f": table}), cq.State([1], {"x": 0}), [0, 3]
    if area is None:
        with pytest.raises(cq.SimulationError, match="reads a Table at 0, outside its range"):
            cq.trajectory(*arguments, seed=1)
    else:
        assert cq.trajectory(*arguments, seed=1).z["x"][1] == pytest.approx(area, rel=1e-5)


@pytest.mark.parametrize(
    ("x", "y"),
    [
        ([0, 2, 2.01, 3, 3.01, 7], [0, 0, 4, 4, 0, 0]),
        ([0, 1e-9, 5e-6, 5.001e-6], [0, 1e7, 1e7, 0]),
        ([0, 1, 4, 5], [3, 2, 2, 3]),
        ([0, 0.01, 1], [0, 1, 1]),
        (range(20), [1e6] * 10 + [1e6 + 1] * 10),
        (range(9), np.eye(9)[4]),
        ([0, 1, 2, 2.001, 3, 4], [0, 1, 2, 0, 1, 2]),
        ([0, 1, 1.001, 2, 2.001, 3], [0, 0.01, 1, 0.99, 0.02, 0]),
    ],
    ids=["pulse", "fast edges", "trapezoid", "switch", "even step", "spike", "sawtooth", "noisy pulse"],
)
def test_the_default_table_stays_within_its_points_at_an_edge(x, y):
    x, y = np.array(x, dtype=float), np.array(y, dtype=float)
    between = np.linspace(x[:-1], x[1:], 20)
    for values in (cq.Table(x, y)(between), cq.Table(x, x / x[-1] * np.ptp(y) + 1j * y)(between).imag):
        assert (values >= np.minimum(y[:-1], y[1:]) - 1e-9 * np.ptp(y)).all()
        assert (values <= np.maximum(y[:-1], y[1:]) + 1e-9 * np.ptp(y)).all()


@pytest.mark.parametrize(
    "function",
    [
        np.sin,
        np.tanh,
        np.cosh,
        np.square,
        np.zeros_like,
        lambda x: np.exp(1j * x - x**2 / 4),
        lambda x: x**4 - 9 * x**2,
    ],
)
def test_smooth_data_keep_their_spline(function):
    uneven = np.linspace(-4, 4, 25) + np.random.default_rng(1).uniform(-0.1, 0.1, 25)
    for x in (np.linspace(-4, 4, 9), np.linspace(-4, 4, 200), uneven):
        assert cq.Table(x, function(x)) == cq.Table(x, function(x), kind="cubic")


def test_a_stored_table_that_names_no_kind_is_a_spline():
    pulse, arrays = cq.Table([0, 1, 1.01, 2], [0, 0, 1, 1], kind="cubic"), {}
    stored = encode(pulse, arrays)
    del stored["fields"]["kind"]
    assert decode(stored, lambda name: arrays[name]) == pulse
