"""The terms of a master equation as sparse matrices, which act on ρ flattened row by row."""

import numpy as np
from scipy import sparse


def sandwich(left, right):
    """ρ → left ρ right."""
    return sparse.kron(sparse.csr_array(left), sparse.csr_array(right.T), format="csr")


def commutator(hamiltonian):
    """ρ → −i[H, ρ]."""
    one = np.eye(len(hamiltonian))
    return -1j * (sandwich(hamiltonian, one) - sandwich(one, hamiltonian))


def gain_and_loss(operators, rates):
    """ρ → Σ W_ab L_a ρ L_b†, and ρ → ½ Σ W_ab {L_b†L_a, ρ}. A single operator may have a number for its W."""
    terms = [(rate, operators[a], operators[b].conj().T) for (a, b), rate in np.ndenumerate(np.atleast_2d(rates))]
    decay = sum(rate * right @ left for rate, left, right in terms)
    one = np.eye(len(decay))
    gain = sum(rate * sandwich(left, right) for rate, left, right in terms)
    return gain, (sandwich(decay, one) + sandwich(one, decay)) / 2
