"""The models without z. Each takes the number of parts into which its exponentials are cut."""

import numpy as np

from .lindblad_solver import solve
from .operators import LOWER, ONE, P1, SX, annihilation, projector


def traces(states, matrices):
    return {name: np.einsum("ij,tji->t", matrix, states) for name, matrix in matrices.items()}


def cavity(parts):
    photon_levels = 20
    a, atom = np.kron(annihilation(photon_levels), ONE), np.kron(np.eye(photon_levels), LOWER)
    hamiltonian = a.T @ a / 2 + (a.T @ atom + atom.T @ a) + (a + a.T)
    ground = projector(np.eye(len(a))[0])
    states = solve(ground, lambda _: hamiltonian, [(a, 1), (atom, 0.2)], np.linspace(0, 10, 6), parts)
    return traces(states, {"n": a.T @ a, "a": a, "excited": atom.T @ atom})


def short_pulse(parts):
    on, off = 7.3, 7.31

    def hamiltonian(t):
        return 50 * np.pi * (on < t < off) * SX

    states = solve(projector([1, 0]), hamiltonian, [(LOWER, 0.2)], np.linspace(0, 10, 3), parts, switches=[on, off])
    return traces(states, {"u1": P1})
