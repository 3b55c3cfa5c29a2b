"""Every way of running refuses a truncated oscillator that overflows, and a loss that looks like rounding."""

import numpy as np
import pytest

import cqtraj as cq
from support import annihilation

A = annihilation(8)
MODEL = cq.Model(params={"drive": 1.5}, hamiltonian=[("drive", A + A.T)], channels=[cq.Jump(A)])
START, TIMES = cq.State(np.eye(8)[0]), [0, 6]


@pytest.mark.parametrize(
    "run",
    [
        lambda model: cq.simulate(model, START, TIMES, ntraj=1),
        lambda model: cq.trajectory(model, START, TIMES, seed=1),
        lambda model: cq.solve(model, START, TIMES),
        lambda model: cq.steady_state(model, START),
        lambda model: cq.sweep(model, START, TIMES, {"drive": [0.1, model.params["drive"]]}, ntraj=2),
    ],
    ids=["simulate", "trajectory", "solve", "steady state", "sweep"],
)
def test_an_overflow_is_refused_and_a_little_population_is_warned_of(run):
    with pytest.raises(cq.SimulationError, match="more than 8 levels"):
        run(MODEL)
    with pytest.warns(cq.TruncationWarning):
        run(MODEL.with_params(drive=0.6))
    run(MODEL.with_params(drive=0.35))


def test_a_finished_checkpoint_that_overflowed_is_refused_again(tmp_path):
    for _ in range(2):
        with pytest.raises(cq.SimulationError, match="top levels"):
            cq.simulate(MODEL, START, TIMES, ntraj=2, seed=1, checkpoint=tmp_path / "run.h5")


@pytest.mark.parametrize(
    "hamiltonian",
    [np.diag([1e11 - 0.5j, 0]), [(1e15, np.diag([1, -1])), (-0.5j, np.diag([0, 1]))], [[0, 1e12], [1e12 + 1, 0]]],
)
def test_a_small_loss_in_a_large_hamiltonian_is_refused(hamiltonian):
    with pytest.raises(cq.InputError, match="not Hermitian"):
        cq.simulate(cq.Model(hamiltonian=hamiltonian), cq.State([1, 1]), [0, 5], ntraj=1)
