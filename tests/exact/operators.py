"""The matrices of a qubit and of an oscillator."""

import numpy as np

ONE, P0, P1 = np.eye(2), np.diag([1.0, 0]), np.diag([0, 1.0])
LOWER = np.array([[0, 1.0], [0, 0]])
RAISE = LOWER.T
SX, SY, SZ = np.array([[0, 1.0], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1.0, -1])


def annihilation(dim):
    return np.diag(np.sqrt(np.arange(1, dim)), 1)


def projector(ket):
    ket = np.asarray(ket, complex)
    return np.outer(ket, ket.conj()) / np.vdot(ket, ket)
