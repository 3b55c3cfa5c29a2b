"""Matrices and kets from any library."""

import warnings

import numpy as np
import pytest
import qutip
import sympy
from scipy import sparse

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


@pytest.mark.parametrize("kind", ["cubic", "monotone", "linear"])
def test_a_particle_feels_only_other_forces_at_the_centre_of_a_radial_table(kind):
    r = np.linspace(0, 4, 41)
    energy, tables = "(p**2 + k**2)/2 + 3*V(hypot(q, y)/2)", {"V": cq.Table(r, -np.exp(-(r**2)), kind=kind)}
    model = cq.Model(pairs=[*QP, ("y", "k")], classical_hamiltonian=energy, functions=tables)
    seen = {"force": f"-diff({energy} + 5*q, q)"}
    result = cq.simulate(model, cq.State([1], dict.fromkeys("qpyk", 0)), [0, 5], ntraj=1, observables=seen)
    assert [result.mean[name][1] for name in ("q", "y", "force")] == [0, 0, -5]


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


def test_a_bra_is_not_taken_for_its_conjugate():
    ket = cq.ops.coherent(9, 1j)
    for bra in (ket.dag(), qutip.coherent(9, 1j).dag()):
        with pytest.raises(cq.InputError, match="bra"):
            cq.State(bra)
    for row in (ket.dag().toarray(), ket.dag().tocoo(), sympy.Matrix([1, sympy.I * sympy.Symbol("q", real=True)]).H):
        with pytest.raises(cq.InputError, match="if it is a bra"):
            cq.State(row)
    assert cq.State(cq.ops.basis(2, 1).dag()) == cq.State([[0, 1]]) == cq.State([0, 1])


@pytest.mark.parametrize("loss", [0, 0.3])
@pytest.mark.parametrize(
    "form", [lambda generator: generator, qutip.Qobj.full, lambda generator: 1j * generator.full()]
)
def test_a_superoperator_is_told_what_it_is(form, loss):
    generator = qutip.liouvillian(qutip.Qobj(H), [loss * qutip.Qobj(L)])
    with pytest.raises(cq.InputError, match=r"a superoperator.*cq\.Jump"):
        cq.simulate(cq.Model(hamiltonian=form(generator)), cq.State(KET), [0, 1], ntraj=1)


def test_another_fault_is_not_blamed_on_a_superoperator():
    for hamiltonian in (np.diag([0, 1, 2, 3 - 1j]), np.kron(SZ, SZ)):
        with pytest.raises(cq.InputError) as refusal:
            cq.simulate(cq.Model(hamiltonian=hamiltonian), cq.State([1, 0]), [0, 1], ntraj=1)
        assert "superoperator" not in str(refusal.value)
