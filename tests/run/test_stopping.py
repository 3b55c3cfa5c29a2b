"""Runs that stop early, and checkpoints."""

import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import cqtraj as cq
from support import CLOUD, SX, TESTS, assert_same_result, full_request, kicked_qubit, python

START, TIMES = cq.State([1, 1], CLOUD), np.linspace(0, 2, 5)


def run(**options):
    return cq.simulate(kicked_qubit(), START, TIMES, **{"seed": 1, "keep": 3, **full_request(), **options})


def interrupt_when(condition, number=signal.SIGINT):
    """The watching thread gets to run only if the simulation releases the GIL."""

    def watch():
        while not condition():
            time.sleep(0.02)
        os.kill(os.getpid(), number)

    threading.Thread(target=watch, daemon=True).start()


def test_ctrl_c_gives_a_whole_range_and_saves_it(tmp_path):
    interrupt_when((tmp_path / "run.h5").exists)
    with pytest.raises(cq.Interrupted, match="stopped after") as caught:
        run(ntraj=10**12, checkpoint=tmp_path / "run.h5")
    partial = caught.value.result
    assert isinstance(caught.value, KeyboardInterrupt)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert_same_result(partial, cq.load(tmp_path / "run.h5"))
    assert_same_result(partial, run(ntraj=partial.ntraj), 1e-12)


@pytest.mark.parametrize("method", [cq.Adaptive(), cq.Euler(1e-7)], ids=repr)
def test_ctrl_c_ends_a_trajectory_that_would_take_hours(method):
    began = time.monotonic()
    interrupt_when(lambda: time.monotonic() > began + 0.5)
    with pytest.raises(cq.Interrupted) as caught:
        cq.simulate(cq.Model(hamiltonian=[("1e4*cos(t)", SX)]), cq.State([1, 0]), [0, 1e4], ntraj=100, method=method)
    assert caught.value.result.ntraj == 0


def test_a_timeout_gives_a_whole_range():
    partial = run(ntraj=10**12, timeout=0.05, first=7)
    assert 0 < partial.ntraj < 10**12
    assert_same_result(partial, run(ntraj=partial.ntraj, first=7), 1e-12)


def test_a_timeout_before_any_trajectory_warns():
    with pytest.warns(RuntimeWarning, match="no trajectory finished"):
        assert (
            cq.simulate(
                cq.Model(hamiltonian=SX), cq.State([1, 0]), [0, 1e4], ntraj=9, method=cq.Euler(1e-7), timeout=0.01
            ).ntraj
            == 0
        )


def test_a_target_error_stops_at_the_same_count_however_it_runs(tmp_path):
    options = {"ntraj": 10**9, "target_stderr": {"p": 0.005, "c": 1}}
    result = run(**options, threads=1)
    assert 0.004 < result.stderr["p"].max() <= 0.005
    assert_same_result(result, run(**options, threads=3))
    run(ntraj=1234, checkpoint=tmp_path / "run.h5")
    for _ in range(2):
        assert_same_result(result, run(**options, checkpoint=tmp_path / "run.h5"), 1e-12)
    assert run(**options | {"ntraj": 1500}).ntraj == 1500


def test_the_same_call_resumes_and_a_larger_one_extends(tmp_path):
    path = tmp_path / "run.h5"
    first = run(ntraj=2, seed=None, checkpoint=path)
    written = path.stat().st_mtime_ns
    assert_same_result(first, run(ntraj=2, seed=None, checkpoint=path))
    assert path.stat().st_mtime_ns == written
    extended = run(ntraj=900, seed=None, checkpoint=path)
    assert_same_result(extended, run(ntraj=900, seed=first.seed), 1e-12)
    assert_same_result(extended, cq.load(path))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 2}, r"seed \(1 against 2\)"),
        ({"first": 5}, r"first \(0 against 5\)"),
        ({"ntraj": 50}, "it has 100 already"),
        ({"keep": 4}, "keep"),
        ({"method": cq.Euler(0.01)}, "method"),
    ],
)
def test_another_run_leaves_the_checkpoint_alone(change, message, tmp_path):
    run(ntraj=100, checkpoint=tmp_path / "run.h5")
    before = (tmp_path / "run.h5").read_bytes()
    with pytest.raises(cq.InputError, match="holds a different run.*" + message):
        run(**{"ntraj": 200} | change, checkpoint=tmp_path / "run.h5")
    assert (tmp_path / "run.h5").read_bytes() == before


def test_a_failure_saves_what_came_before(tmp_path):
    model = cq.Model(variables=["x"], channels=[cq.Jump(1, "3.6 - x")])
    with pytest.raises(cq.SimulationError) as caught:
        cq.simulate(
            model, cq.State([1], {"x": cq.Normal(0, 1)}), [0, 1], ntraj=10**6, seed=1, checkpoint=tmp_path / "run.h5"
        )
    assert_same_result(caught.value.result, cq.load(tmp_path / "run.h5"))


@pytest.mark.parametrize("place", ["missing/run.h5", "."])
def test_a_place_that_cannot_be_written_fails_before_the_run(place, tmp_path):
    with pytest.raises(OSError, match="cannot write"):
        run(ntraj=10**15, checkpoint=tmp_path / place)


def test_a_disk_that_fills_keeps_the_last_checkpoint_and_the_result(tmp_path):
    code = """
        import resource, sys, cqtraj as cq
        arguments = cq.Model(channels=[cq.Jump(1, 50)]), cq.State([1]), [0, 1]
        cq.simulate(*arguments, ntraj=10, keep=2000, seed=1, checkpoint=sys.argv[1])
        # There is room for the arrays, but not for the events that are still to come.
        resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000))
        try:
            cq.simulate(*arguments, ntraj=2000, keep=2000, seed=1, checkpoint=sys.argv[1])
        except OSError as error:
            print(error.strerror, error.result.ntraj)
    """
    assert python(code, tmp_path / "run.h5").stdout == f"cannot write {tmp_path / 'run.h5'}: File too large 2000\n"
    assert (cq.load(tmp_path / "run.h5").ntraj, len(list(tmp_path.iterdir()))) == (10, 1)


#: Saves at every turn, so that kills also land in the middle of writes.
EAGER_SAVER = """
import sys
from run import test_stopping
from cqtraj._run.checkpoint import Checkpoint
Checkpoint.is_due = lambda self: True
test_stopping.run(ntraj=10**12, checkpoint=sys.argv[1], threads=int(sys.argv[2]))
"""


def stop_after_a_save(path, number, delay, threads):
    before = path.stat().st_mtime_ns if path.exists() else None
    with subprocess.Popen([sys.executable, "-c", EAGER_SAVER, path, str(threads)], cwd=TESTS) as process:
        while process.poll() is None and (not path.exists() or path.stat().st_mtime_ns == before):
            time.sleep(0.01)
        time.sleep(delay)
        process.send_signal(number)
    assert process.returncode == -number
    return cq.load(path).ntraj


def test_a_run_killed_at_random_moments_equals_the_uninterrupted_one(tmp_path):
    path, rng = tmp_path / "run.h5", np.random.default_rng(1)
    signals = [signal.SIGKILL] * 4 + [signal.SIGTERM]
    counts = [
        stop_after_a_save(path, number, rng.uniform(0, 0.3), 1 + index % 2) for index, number in enumerate(signals)
    ]
    assert counts == sorted(set(counts))
    assert_same_result(run(ntraj=counts[-1] + 1000, checkpoint=path), run(ntraj=counts[-1] + 1000), 1e-12)
    assert [item.name for item in tmp_path.iterdir()] == ["run.h5"]


def test_the_progress_bar(capsys):
    run(ntraj=2000)
    assert not capsys.readouterr().err
    run(ntraj=2000, progress=True)
    assert "2.00k/2.00k" in capsys.readouterr().err
