"""The common operators, against QuTiP's."""

import numpy as np
import pytest
import qutip

import cqtraj as cq
from cqtraj import ops
from cqtraj._cli.matrices import named_matrix

A, B = ops.destroy(4), qutip.destroy(4)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (ops.sigma_x + 2 * ops.sigma_y() - ops.sigma_z / 4, qutip.sigmax() + 2 * qutip.sigmay() - qutip.sigmaz() / 4),
        (ops.sigma_plus + 3 * ops.sigma_minus, qutip.sigmap() + 3 * qutip.sigmam()),
        (ops.create(4) ** 2 * A @ A - ops.number(4) + 0.5, B.dag() ** 2 * B * B - qutip.num(4) + 0.5),
        (ops.position(4) + 2 * ops.momentum(4), qutip.position(4) + 2 * qutip.momentum(4)),
        (np.float64(2) * A + np.eye(4) - np.ones((4, 4)) @ A.dag(), 2 * B + 1 - qutip.Qobj(np.ones((4, 4))) * B.dag()),
        (ops.transition(4, 1, 2) + ops.projector(4, 3), qutip.projection(4, 1, 2) + qutip.fock_dm(4, 3)),
        *(
            (getattr(ops, f"spin_{axis}")(1.5), qutip.jmat(1.5, sign))
            for axis, sign in zip(("x", "y", "z", "plus", "minus"), "xyz+-", strict=True)
        ),
        (ops.coherent(40, 1 - 2j), qutip.coherent(40, 1 - 2j, method="analytic")),
        (ops.coherent(3, 0), qutip.basis(3, 0)),
        (ops.thermal(9, 0.7), qutip.thermal_dm(9, 0.7)),
        (ops.tensor(A, ops.sigma_x, np.eye(3)), B & qutip.sigmax() & qutip.qeye(3)),
        (ops.basis(3, 1) & ops.basis(2, 0), qutip.basis([3, 2], [1, 0])),
        (ops.on_site(ops.sigma_y, 1, 3), qutip.expand_operator(qutip.sigmay(), [2, 2, 2], 1)),
        (
            sum(ops.on_site(A, k, [4, 2, 4]) for k in (0, 2)),
            sum(qutip.expand_operator(B, [4, 2, 4], k) for k in (0, 2)),
        ),
    ],
)
def test_against_qutip(ours, theirs):
    np.testing.assert_allclose(np.asarray(ours), theirs.full(), atol=1e-12)
    assert list(ours.dims) == theirs.dims[0]


def test_products_and_powers_have_the_limit_of_tensor_products(monkeypatch):
    monkeypatch.setattr("cqtraj._model.algebra.MAX_ENTRIES", 500)
    x, ket = ops.position(50), ops.coherent(50, 3)
    np.testing.assert_allclose(x**9, np.linalg.matrix_power(x.toarray(), 9), rtol=1e-13)
    for too_large in (
        lambda: x**12,
        lambda: ket @ ket.dag(),
        lambda: named_matrix("@".join(["position(50)"] * 12), "H"),
    ):
        with pytest.raises(cq.InputError, match="the limit is 500"):
            too_large()


def test_a_large_product_stays_sparse_and_gives_a_model_its_dims():
    model = cq.Model(
        hamiltonian=[("t", ops.on_site(ops.sigma_z, 3, 16))], channels=[cq.Jump(ops.on_site(ops.sigma_minus, 0, 16))]
    )
    assert model.dims == (2,) * 16


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: A * np.eye(4), "write @ for a product"),
        (lambda: A + ops.sigma_x, "cannot add"),
        (lambda: (A & ops.identity(3)) + (ops.identity(3) & A), "do not match"),
        (lambda: ops.spin_z(0.3), "whole number"),
        (lambda: ops.basis(2, 2), "the level is 2"),
        (lambda: ops.on_site(A, 0, [2, 4]), "site 0 has 2 levels"),
        (lambda: ops.thermal(3, -1), "must not be negative"),
    ],
)
def test_mistakes(mistake, message):
    with pytest.raises(cq.InputError, match=message):
        mistake()
