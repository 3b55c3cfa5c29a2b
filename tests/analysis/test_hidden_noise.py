"""A variable that noise drives and that the record lacks. The reference has the master equation on a grid of it."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import expm_multiply
from test_gaps import lindbladian, walk

import cqtraj as cq
from support import LOWER, SX, SZ

GRID = np.linspace(-4, 4, 81)
START = cq.State([1, 0], {"x": 0, "y": 0})


def generator(of_state):
    """For dx = -x dt + dW, and a generator of the state at each x."""
    up, down = (50 * np.exp(sign * 0.1 * -(GRID[:-1] + 0.05)) for sign in (1, -1))
    motion = sparse.diags_array([up, -np.r_[up, 0] - np.r_[0, down], down], offsets=[-1, 0, 1])
    return sparse.csr_array(sparse.kron(motion, np.eye(4)) + sparse.block_diag([of_state(x) for x in GRID]))


def compare(channel, record, state, log_likelihood=0):
    parts = {"drift": {"x": "-x"}, "hamiltonian": [SX, ("x", SZ)], "channels": [cq.Noise({"x": 1}), channel]}
    model, rho = cq.Model(variables=["x", "y"], **parts), state.reshape(-1, 2, 2).sum(axis=0)
    assert cq.log_likelihood(model, START, record) == pytest.approx(log_likelihood + np.log(rho.trace().real), abs=0.05)
    np.testing.assert_allclose(cq.reconstruct(model, START, record)[-1], rho / rho.trace(), atol=0.01)


def test_a_hidden_field_beside_a_monitor():
    c, dt, y = 0.7 * SZ, 0.1, walk(40, 0.4)
    free = generator(lambda x: lindbladian(SX + x * SZ, c))
    signal = sparse.diags_array(np.tile([1.4, 0, 0, -1.4], len(GRID)))
    waves, weights = np.polynomial.hermite_e.hermegauss(4)
    state = np.kron(np.isclose(GRID, 0), [1, 0, 0, 0j])
    for dy in np.diff(y):
        terms = [expm_multiply(dt * free + (dy + 1j * k * dt**0.5) * signal, state) for k in waves]
        state = weights / weights.sum() @ terms
    noise = -np.sum(np.diff(y) ** 2 / dt + np.log(2 * np.pi * dt)) / 2
    compare(cq.Monitor(c, {"y": 1}), cq.Record(dt * np.arange(41), {"y": y}), state, noise)


def test_a_hidden_field_that_sets_the_rate_of_clicks():
    times, click = [0.7, 1.9, 2.6, 9, 10], np.kron(LOWER, LOWER)
    dark = generator(lambda x: lindbladian(SX + x * SZ, np.exp(x / 2) * LOWER) - np.exp(x) * click)
    state = np.kron(np.isclose(GRID, 0), [1, 0, 0, 0j])
    for k, gap in enumerate(np.diff(times, prepend=0)):
        state = expm_multiply(gap * dark, np.kron(np.diag(np.exp(GRID)), click) @ state if k else state)
    record = cq.Record([0, 10], {"y": 0}, [(time, {"y": 1}) for time in times[:-1]])
    compare(cq.Jump(LOWER, "exp(x)", {"y": 1}), record, state)


def test_a_hidden_variable_in_a_double_well_is_refused():
    channels = [cq.Noise({"x": 1}), cq.Monitor(0.7 * SZ, {"y": 1})]
    model = cq.Model(variables=["x", "y"], drift={"x": "2*x - x**3"}, hamiltonian=[SX, ("x", SZ)], channels=channels)
    with pytest.raises(cq.InputError, match="'x' is too far from a Gaussian"):
        cq.log_likelihood(model, START, cq.Record(0.1 * np.arange(101), {"y": walk(100, 0.4)}))
