"""Pilot runs and sweeps stop, and keep to the memory limit, as a run does."""

import os
import signal
import threading

import numpy as np
import pytest

import cqtraj as cq
from support import LOWER, SX, SZ

COUNTED = cq.Model(variables=["n"], params={"w": 1}, hamiltonian=[("w", SX)], channels=[cq.Jump(LOWER, 1, {"n": 1})])
WATCHED = cq.Model(variables=["n"], hamiltonian=SX, channels=[cq.Monitor(0.5 * SZ, {"n": 1})])
START = cq.State([1, 0], {"n": 0})
#: Each of these pilots would take many minutes.
ENDLESS = pytest.mark.parametrize(
    ("model", "end", "options"),
    [
        (WATCHED, 3e7, {"ntraj": 1}),
        (COUNTED, 1e7, {"ntraj": 1, "densities": {"P": cq.Density(1, {"n": 10})}}),
        (COUNTED, 1e8, {"ntraj": 10**6}),
    ],
    ids=["steps", "bins", "outputs"],
)


@ENDLESS
def test_a_pilot_obeys_the_timeout(model, end, options):
    with pytest.warns(RuntimeWarning, match="timeout, which came during the pilot runs"):
        assert cq.simulate(model, START, [0, end], timeout=0.1, **options).ntraj == 0


@ENDLESS
def test_a_pilot_obeys_ctrl_c(model, end, options):
    timer = threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT))
    timer.start()
    with pytest.raises(cq.Interrupted, match="during the pilot"):
        cq.simulate(model, START, [0, end], **options)
    timer.join()


def test_a_pilot_keeps_no_events(monkeypatch):
    monkeypatch.setenv("CQTRAJ_MEMORY_LIMIT_GIB", "0.005")
    result = cq.simulate(COUNTED, START, [0, 1500], ntraj=50, densities={"P": cq.Density(1, {"n": 8})}, seed=1)
    assert result.density["P"][-1].sum() == pytest.approx(1)


def test_a_sweep_goes_on_from_its_checkpoint(tmp_path, monkeypatch):
    def sweep(**options):
        return cq.sweep(COUNTED, START, [0, 1], {"w": np.arange(5.0)}, ntraj=200, seed=1, **options)

    whole, path, calls, carry_out = sweep(), tmp_path / "sweep.h5", [], cq._sweep.sweep.carry_out

    def interrupted_once(*arguments):
        calls.append(arguments)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return carry_out(*arguments)

    monkeypatch.setattr(cq._sweep.sweep, "carry_out", interrupted_once)
    with pytest.raises(cq.Interrupted, match="after 2 of the 5 points") as stop:
        sweep(checkpoint=path)
    assert stop.value.result["ntraj"].values.tolist() == [200, 200, 0, 0, 0]
    np.testing.assert_array_equal(sweep(checkpoint=path)["mean_n"], whole["mean_n"])
    assert len(calls) == 3 + 3
    with pytest.raises(cq.InputError, match="params"):
        cq.sweep(COUNTED, START, [0, 1], {"w": [7, 8]}, ntraj=200, seed=1, checkpoint=path)


def test_a_sweep_beyond_the_memory_limit_is_refused_before_it_runs(monkeypatch):
    monkeypatch.setenv("CQTRAJ_MEMORY_LIMIT_GIB", "0.05")
    with pytest.raises(cq.InputError, match="CQTRAJ_MEMORY_LIMIT_GIB"):
        cq.sweep(COUNTED, START, np.linspace(0, 1, 1000), {"w": np.arange(10_000.0)}, ntraj=10**9)
