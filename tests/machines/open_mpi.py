"""What only Open MPI does to a run. `make test-open-mpi` runs this."""

import signal
import subprocess
import sys
import time

import cqtraj as cq
from run.test_clusters import MPIEXEC, on_ranks


def test_the_library_is_open_mpi():
    assert "Open MPI" in on_ranks(1, "-c", "from mpi4py import MPI; print(MPI.get_vendor())").stdout


def test_the_default_binding_is_reported(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    code = """
import cqtraj as cq
from mpi4py import MPI
cq.simulate(cq.Model(), cq.State([1]), [0], ntraj=1, comm=MPI.COMM_WORLD)
"""
    assert "--bind-to none" in on_ranks(1, "-c", code).stderr


#: Saves only at the end, and takes longer for it than mpiexec waits.
SLOW_SAVER = """
import sys, time, cqtraj as cq
from mpi4py import MPI
from cqtraj._run import checkpoint, tracker
save, add = cq.Result.save, tracker.Tracker.add
cq.Result.save = lambda *arguments: time.sleep(4) or save(*arguments)
checkpoint.Checkpoint.is_due = lambda self: False
tracker.Tracker.add = lambda self, sums: add(self, sums) or print(self.sums.count, flush=True)
model = cq.Model(channels=[cq.Jump(1, 5)])
cq.simulate(model, cq.State([1]), [0, 1], ntraj=1e15, checkpoint=sys.argv[1], comm=MPI.COMM_WORLD)
"""


def test_ctrl_c_keeps_the_finished_rounds_however_slow_the_save(tmp_path):
    command = [MPIEXEC, "-n", "2", sys.executable, "-c", SLOW_SAVER, tmp_path / "out.h5"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        while (done := int(process.stdout.readline())) < 100_000:
            pass
        process.send_signal(signal.SIGINT)
        process.communicate(timeout=60)
    deadline = time.monotonic() + 30
    while list(tmp_path.iterdir()) != [tmp_path / "out.h5"] and time.monotonic() < deadline:
        time.sleep(0.1)
    assert cq.load(tmp_path / "out.h5").ntraj >= done


#: The one trajectory runs on rank 1, so its sums go to rank 0 and come back.
LARGE_RESULT = """
import numpy as np, cqtraj as cq
from mpi4py import MPI
times, edges = np.arange(140.0), np.arange(10**6 + 1) - 0.5
result = cq.simulate(
    cq.Model(variables=["x"], drift={"x": 7000}), cq.State([1], {"x": 0}), times, ntraj=1,
    densities={"x": cq.Density(1, {"x": edges})}, threads=1, comm=MPI.COMM_WORLD,
)
# Each bin also has the sum of its squares.
assert 2 * result.density["x"].nbytes > 2**31
assert [row.argmax() for row in result.density["x"]] == list(7000 * times)
print("whole")
"""


def test_a_result_of_over_two_gibibytes(monkeypatch):
    monkeypatch.setenv("CQTRAJ_MEMORY_LIMIT_GIB", "16")
    ran = on_ranks(2, "-m", "mpi4py", "-c", LARGE_RESULT)
    assert (ran.returncode, ran.stdout.count("whole")) == (0, 2), ran.stderr
