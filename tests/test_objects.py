"""The objects that researchers already have: matrices from any library, tables, and grids of parameters."""

import warnings

import numpy as np
import pytest
import qutip
import sympy
from scipy import interpolate, sparse

import cqtraj as cq
from support import CLOUD, ORIGIN, QP, SX, SZ, assert_same_result, kicked_qubit

H = np.array([[1, 2, 0], [2, 0, 4], [0, 4, -3]])
L = np.array([[0, 1, 0], [0, 0, 2], [0, 0, 0]])
KET = np.array([1, 0, 2])


def as_np_matrix(values):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PendingDeprecationWarning)
        return np.matrix(values)


def with_repeats(values):
    entries = sparse.coo_array(values)
    return sparse.coo_array(
        (np.tile(entries.data / 2, 2), (np.tile(entries.row, 2), np.tile(entries.col, 2))), entries.shape
    )


FORMS = {
    "list": np.ndarray.tolist,
    "tuples": lambda m: tuple(map(tuple, m.tolist())),
    "rows": list,
    "int8": lambda m: m.astype(np.int8),
    "float32": lambda m: m.astype(np.float32),
    "complex64": lambda m: m.astype(np.complex64),
    "big-endian": lambda m: m.astype(">f8"),
    "object": lambda m: m.astype(object),
    "fortran": np.asfortranarray,
    "strided": lambda m: np.repeat(np.repeat(m[::-1], 2, 0), 3, 1)[::-2, ::3],
    "np.matrix": as_np_matrix,
    "csr": sparse.csr_matrix,
    "csc": sparse.csc_array,
    "dia": sparse.dia_array,
    "lil": sparse.lil_matrix,
    "repeats": with_repeats,
    "qobj": qutip.Qobj,
    "sparse qobj": lambda m: qutip.Qobj(m).to("dia"),
    "sympy": sympy.Matrix,
}


def run(hamiltonian, jump, state):
    model = cq.Model(variables=["n"], hamiltonian=[("1 + n", hamiltonian)], channels=[cq.Jump(jump, shift={"n": 1})])
    return cq.simulate(
        model, cq.State(state, {"n": 0}), [0, 1], ntraj=20, observables={"h": hamiltonian}, store_rho=True, seed=1
    )


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_matrix_and_ket(form):
    convert = FORMS[form]
    assert_same_result(run(convert(H), convert(L), convert(KET[:, None])), run(H, L, KET), 1e-9)
    np.testing.assert_allclose(run(H, L, convert(np.outer(KET, KET))).rho[0], np.outer(KET, KET) / 5, atol=1e-14)


def test_a_sympy_model_equals_the_written_one():
    q, p, g = sympy.symbols("q p g")
    symbolic = kicked_qubit(
        pairs=[(q, p)],
        params={g: 0.8},
        classical_hamiltonian=(q**2 + p**2) / 2,
        hamiltonian=sympy.Matrix([[g * q, 0.6], [0.6, -g * q]]),
    )
    results = (
        cq.simulate(model, cq.State([1, 0], {q: 0, p: 1}), [0, 2], ntraj=50, seed=1)
        for model in (symbolic, kicked_qubit())
    )
    assert_same_result(*results, 1e-6)


def test_changing_arrays_afterwards_changes_nothing():
    matrix, stored, ket, x, params, times = (
        SX.copy(),
        sparse.csr_array(SZ),
        np.array([1.0, 0]),
        np.arange(4.0),
        {"g": 1.0},
        np.array([0.0, 1]),
    )
    model = cq.Model(
        variables=["x"],
        params=params,
        hamiltonian=[("g*f(x)", matrix)],
        channels=[cq.Jump(stored)],
        functions={"f": cq.Table(x, x)},
    )
    start = cq.State(ket, {"x": cq.Samples(x)})
    before = cq.simulate(model, start, times, ntraj=50, store_rho=True, seed=1)
    for array in (matrix, stored.data, ket, x, times):
        array[...] = 7
    params["g"] = 7
    assert_same_result(before, cq.simulate(model.with_params(), start, before.times, ntraj=50, store_rho=True, seed=1))
    assert before.times.tolist() == [0, 1]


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


def test_a_sweep_is_labelled_and_equals_single_runs():
    model, start, options = (
        cq.models.stern_gerlach(),
        cq.State([1, 0], ORIGIN),
        {"ntraj": 200, "seed": 3, "densities": {"d": cq.Density(1, {"p": [-1, -0.1, 1]})}},
    )
    data = cq.sweep(model, start, [0, 0.1], {"B": [3, 1, 2], "tau": np.array([0.01, 0.02])}, **options)
    assert data["mean_p"].dims == ("B", "tau", "time")
    assert data["B"].values.tolist() == [3, 1, 2]
    for B, tau in [(3, 0.02), (2, 0.01)]:
        single, point = cq.simulate(model.with_params(B=B, tau=tau), start, [0, 0.1], **options), data.sel(B=B, tau=tau)
        np.testing.assert_array_equal([point["mean_p"], point["stderr_q"]], [single.mean["p"], single.stderr["q"]])
        np.testing.assert_array_equal(point["density_d"], single.density["d"])
        assert point["ntraj"] == 200


@pytest.mark.parametrize(
    ("params", "options", "message"),
    [
        ({"G": [1]}, {}, "did you mean 'g'"),
        ({"g": []}, {}, "one or more values"),
        ({"g": [1]}, {"checkpoint": "x.h5"}, "holds a single run"),
        ({"g": [1]}, {"densities": {"d": cq.Density(1, {"q": 5})}}, "explicit edges"),
    ],
)
def test_a_bad_sweep(params, options, message):
    with pytest.raises(cq.InputError, match=message):
        cq.sweep(kicked_qubit(), cq.State([1, 0], CLOUD), [0, 1], params, ntraj=1, **options)
