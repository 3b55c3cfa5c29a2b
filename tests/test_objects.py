"""The objects that researchers already have: matrices from any library, and tables."""

import warnings

import numpy as np
import pytest
import qutip
import sympy
from scipy import interpolate, sparse

import cqtraj as cq
from support import QP, SX, SZ, assert_same_result, kicked_qubit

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


@pytest.mark.parametrize("kind", ["cubic", "monotone", "linear"])
@pytest.mark.parametrize(("points", "centre", "reach"), [(31, 0, 4), (30, 0, 4), (201, 0, 3.7), (31, np.pi, np.pi)])
def test_a_particle_rests_at_the_symmetric_point_of_a_table(kind, points, centre, reach):
    x = np.linspace(centre - reach, centre + reach, points)
    tables = {"V": cq.Table(x, -np.cos(x), kind=kind), "F": cq.Table(x, -np.sin(x), kind=kind)}
    for motion in ({"classical_hamiltonian": "p**2/2 + V(q)"}, {"drift": {"q": "p", "p": "F(q)"}}):
        model = cq.Model(pairs=QP, functions=tables, **motion)
        result = cq.simulate(model, cq.State([1], {"q": centre, "p": 0}), [0, 50], ntraj=2)
        assert (result.mean["q"][1], result.mean["p"][1]) == (centre, 0)


@pytest.mark.parametrize("kind", ["cubic", "monotone", "linear"])
def test_a_particle_feels_only_other_forces_at_the_centre_of_a_radial_table(kind):
    r = np.linspace(0, 4, 41)
    energy, tables = "(p**2 + k**2)/2 + 3*V(hypot(q, y)/2)", {"V": cq.Table(r, -np.exp(-(r**2)), kind=kind)}
    model = cq.Model(pairs=[*QP, ("y", "k")], classical_hamiltonian=energy, functions=tables)
    seen = {"force": f"-diff({energy} + 5*q, q)"}
    result = cq.simulate(model, cq.State([1], dict.fromkeys("qpyk", 0)), [0, 5], ntraj=1, observables=seen)
    assert [result.mean[name][1] for name in ("q", "y", "force")] == [0, 0, -5]


def test_a_table_keeps_small_values_beside_its_zeros():
    assert cq.Table([-1, 1], [-1, 1])(1e-10) == pytest.approx(1e-10, rel=1e-5, abs=0)
    x = np.logspace(-12, 6, 19)
    np.testing.assert_array_equal(cq.Table(x, (-1) ** np.arange(19), kind="linear")(x[:-1]), (-1) ** np.arange(18))


def test_restricted_excitations_are_one_subsystem():
    a, b = (qutip.tensor(mode, qutip.qeye(2)) for mode in qutip.enr_destroy([4, 3], 3))
    flip, times = qutip.tensor(qutip.enr_identity([4, 3], 3), qutip.sigmax()), np.linspace(0, 2, 5)
    hamiltonian = (a.dag() * b + b.dag() * a) * flip
    model = cq.Model(hamiltonian=hamiltonian, dims=hamiltonian.dims, truncated=True)

    def run(state):
        start = cq.State(qutip.tensor(qutip.enr_fock([4, 3], 3, state), qutip.basis(2, 0)))
        return cq.simulate(model, start, times, ntraj=1, observables={"n": a.dag() * a})

    assert model.dims == (9, 2)
    np.testing.assert_allclose(run([1, 0]).mean["n"], np.cos(times) ** 2, atol=1e-5)
    for at_the_cut in ([2, 1], [0, 2]):
        with pytest.warns(cq.TruncationWarning):
            run(at_the_cut)
    with pytest.raises(cq.InputError, match="restricted differently"):
        cq.Model(hamiltonian=[qutip.enr_identity(dims, 2) for dims in ([2, 3], [3, 2])])


def test_a_bra_is_not_taken_for_its_conjugate_in_silence():
    ket = cq.ops.coherent(3, 1j)
    for bra in (ket.dag(), qutip.coherent(3, 1j).dag()):
        with pytest.raises(cq.InputError, match="bra"):
            cq.State(bra)
    for row in (ket.dag().toarray(), ket.dag().tocoo(), sympy.Matrix([1, sympy.I * sympy.Symbol("q", real=True)]).H):
        with pytest.warns(UserWarning, match="if it is a bra"):
            cq.State(row)
    assert cq.State(cq.ops.basis(2, 1).dag()) == cq.State([[0, 1]]) == cq.State([0, 1])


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
