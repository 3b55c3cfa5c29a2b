"""Models with affine motion and constant rates: closed moment equations, by matrix exponential.

With y = (1, q, p), a flow is ẏ = A y and a kick is y → K y. The moments ∫ y⊗y ρ dz then obey a linear equation of
their own, in which the flow acts as A⊗1 + 1⊗A, and a kick as K⊗K on the term L ρ L†.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from .exponential import propagate
from .superoperators import commutator, gain_and_loss

#: The entries of y. An affine function is a sum of these, such as 2 * CONSTANT - P.
CONSTANT, Q, P = np.eye(3)


class Jumps(NamedTuple):
    """`rates` is the matrix W of the operators, or a number if there is only one. `kick` is K."""

    operators: list
    rates: np.ndarray | float
    kick: np.ndarray


def velocity(q=0 * CONSTANT, p=0 * CONSTANT):
    """A, from the affine functions q̇ and ṗ."""
    return np.array([0 * CONSTANT, q, p])


def along(flow, duration):
    """The kick that follows a flow for a while."""
    return linalg.expm(duration * flow)


def push(amount):
    """The kick that adds to p."""
    return np.array([CONSTANT, Q, P + amount * CONSTANT])


def solve(rho, point, flow, channels, times, parts, hamiltonian=None):
    """A function that gives the mean at each time of a monomial of degree two at most, such as "qp", times a matrix.

    `hamiltonian` is a constant matrix. Without one, only the populations are solved for: a diagonal H(z) drops out of
    their equations, whereas it would tie each moment of a coherence to a higher one.
    """
    dim, populations_only = len(rho), hamiltonian is None
    kept = np.arange(0, dim**2, dim + 1 if populations_only else 1)

    def term(classical, quantum):
        rows = sparse.csr_array(quantum)[kept]
        if rows[:, kept].count_nonzero() != rows.count_nonzero():
            raise ValueError("the populations do not close, since coherences feed them")
        return sparse.kron(classical, rows[:, kept], format="csr")

    generator = term(np.kron(flow, np.eye(3)) + np.kron(np.eye(3), flow), sparse.identity(dim**2))
    if not populations_only:
        generator = generator + term(np.eye(9), commutator(hamiltonian))
    for operators, rates, kick in channels:
        gain, loss = gain_and_loss(operators, rates)
        generator = generator + term(np.kron(kick, kick), gain) - term(np.eye(9), loss)

    y = np.array([1, *point])
    start = np.kron(np.kron(y, y), rho.ravel()[kept])
    moments = propagate(lambda _: generator, start, times, parts).reshape(len(times), 3, 3, -1)

    def mean(monomial, matrix):
        weights = matrix.T.ravel()
        if np.count_nonzero(weights[kept]) != np.count_nonzero(weights):
            raise ValueError("the matrix reads coherences, but only the populations are known")
        first, second = ("1qp".index(factor) for factor in monomial.ljust(2, "1"))
        return moments[:, first, second] @ weights[kept]

    return mean
