"""Functions that are given as tables."""

import numpy as np
import pytest
from scipy import interpolate

import cqtraj as cq
from support import QP


@pytest.mark.parametrize("points", [2, 3, 4, 30])
def test_a_table_is_scipys_cubic_spline(points):
    rng = np.random.default_rng(points)
    x, y = np.cumsum(rng.uniform(0.1, 1, points)), rng.normal(size=points)
    spline, times = interpolate.CubicSpline(x, y), np.linspace(x[0], x[-1], 57)
    model = cq.Model(variables=["x"], drift={"x": 1}, functions={"f": cq.Table(x, y)})
    result = cq.simulate(
        model, cq.State([1], {"x": x[0]}), times, ntraj=1, observables={"f": "f(t)", "slope": "diff(f(x), x)"}
    )
    np.testing.assert_allclose(
        [result.mean["f"], cq.Table(x, y)(times), result.mean["slope"]],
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
