"""Every way of running refuses a truncated oscillator that overflows, and a loss that looks like rounding."""

from functools import partial

import numpy as np
import pytest

import cqtraj as cq
from cqtraj._cli.main import main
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


@pytest.mark.parametrize("run", [partial(cq.simulate, ntraj=2, seed=1), cq.solve], ids=["simulate", "solve"])
def test_a_product_that_the_cut_spoils_is_refused_where_nothing_watches_the_top(run):
    cavity, levels, x = cq.Model(channels=[cq.Jump(A)]), np.eye(8), A + A.T
    for operator, level in ((A @ A.T, 7), (x @ x, 7), (x @ x @ x @ x, 6)):
        with pytest.raises(cq.InputError, match="wrong at the top"):
            run(cavity, cq.State(levels[level]), TIMES, observables={"o": operator})
    right = {"lower": A @ A.T, "top": np.diag(levels[7])}
    assert run(cavity, cq.State(levels[6]), TIMES, observables=right).mean["lower"][0] == pytest.approx(7)
    right = {"n": A.T @ A + levels, "top": np.diag(levels[7]), "parity": np.diag((-1.0) ** np.arange(8))}
    assert run(cavity, cq.State(levels[7]), TIMES, observables=right).mean["n"][0] == pytest.approx(8)
    run(MODEL.with_params(drive=0.35), START, TIMES, observables={"o": A @ A.T})


def test_a_finished_checkpoint_that_overflowed_is_refused_again(tmp_path, capsys):
    for _ in range(2):
        with pytest.raises(cq.SimulationError, match="top levels"):
            cq.simulate(MODEL, START, TIMES, ntraj=2, seed=1, checkpoint=tmp_path / "run.h5")
    with pytest.raises(cq.SimulationError, match="top levels"):
        cq.merge([cq.load(tmp_path / "run.h5")])
    assert main(["export", str(tmp_path / "run.h5"), "-o", str(tmp_path / "table.csv")]) == 1
    assert "top levels" in capsys.readouterr().err
    assert not (tmp_path / "table.csv").exists()


def test_a_sweep_does_not_store_a_point_that_overflowed(tmp_path):
    drives = {"drive": [*np.linspace(0.1, 0.3, 19), 1.5]}
    for _ in range(2):
        with pytest.raises(cq.SimulationError, match=r"at drive = 1\.5: the top levels") as failure:
            cq.sweep(MODEL, START, TIMES, drives, ntraj=2, seed=1, checkpoint=tmp_path / "sweep.h5")
        assert failure.value.result["ntraj"].values.tolist() == [2] * 19 + [0]


@pytest.mark.parametrize(
    "hamiltonian",
    [np.diag([1e11 - 0.5j, 0]), [(1e15, np.diag([1, -1])), (-0.5j, np.diag([0, 1]))], [[0, 1e12], [1e12 + 1, 0]]],
)
def test_a_small_loss_in_a_large_hamiltonian_is_refused(hamiltonian):
    with pytest.raises(cq.InputError, match="not Hermitian"):
        cq.simulate(cq.Model(hamiltonian=hamiltonian), cq.State([1, 1]), [0, 5], ntraj=1)
