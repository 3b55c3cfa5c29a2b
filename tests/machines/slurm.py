"""The manual's batch scripts, under a Slurm of one node. `make test-slurm` runs this, cut off from the network."""

import getpass
import os
import re
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

import cqtraj as cq
from cqtraj._cli.main import main
from package.test_manual import ROOT, blocks
from run.test_clusters import RUN_FILE
from support import assert_same_result

MPI_SCRIPT, ARRAY_SCRIPT = blocks(ROOT / "docs" / "clusters.md", "bash")
#: For each MPI library, what a site that has it would set.
LIBRARIES = {
    "MPICH": {"SLURM_MPI_TYPE": "pmi2"},
    "Open MPI": {"SLURM_MPI_TYPE": "pmix", "MPI4PY_LIBMPI": "libmpi.so.40"},
}

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
AuthType=auth/none
CredType=cred/none
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
MailProg=/bin/true
NodeName={host} NodeAddr=127.0.0.1 CPUs=2
PartitionName=all Nodes=ALL Default=YES
"""


def output_of(*command):
    return subprocess.check_output(command, text=True, timeout=60)


def wait_until(condition):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline, output_of("scontrol", "show", "job")
        time.sleep(0.1)


@pytest.fixture(scope="module", autouse=True)
def slurm(tmp_path_factory):
    # This Slurm believes whoever connects to it.
    assert len(output_of("ip", "-brief", "address", "show", "up").splitlines()) == 1, "run it with make test-slurm"
    folder, host = tmp_path_factory.mktemp("slurm"), socket.gethostname().partition(".")[0]
    (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder, host=host, user=getpass.getuser()))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        patch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin")
        daemons = [subprocess.Popen([name, "-D"]) for name in ("slurmctld", "slurmd")]
        try:
            wait_until(lambda: output_of("sinfo", "--noheader", "--format=%t").strip() == "idle")
            yield
        finally:
            for daemon in daemons:
                daemon.terminate()
                daemon.wait()


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.toml").write_text(RUN_FILE.replace("12000", "3"))


def submit(script, changes):
    for old, new in changes.items():
        assert old in script
        script = script.replace(old, new)
    Path("job.sh").write_text(script)
    return output_of("sbatch", "--parsable", "--open-mode=append", "job.sh").strip()


def submit_on_ranks(ntraj, changes=None):
    sizes = {"--nodes=8": "--nodes=1", "per-node=1": "per-node=2", "per-task=64": "per-task=1", "1e10": str(ntraj)}
    return submit(MPI_SCRIPT, sizes | (changes or {}))


def finish(job):
    """The state of each of its parts, and all that they printed."""
    wait_until(lambda: not output_of("squeue", "--noheader").strip())
    states = re.findall(r"JobState=(\w+)", output_of("scontrol", "show", "job", job))
    return states, "".join(path.read_text() for path in sorted(Path().glob("slurm-*.out")))


def wait_for_a_save(job, output):
    wait_until(lambda: Path(output).exists() or not output_of("squeue", "--noheader").strip())
    assert Path(output).exists(), finish(job)


def requeue_once_saved(job, output):
    """Returns how many trajectories the first attempt left."""
    wait_for_a_save(job, output)
    output_of("scontrol", "requeuehold", job)
    wait_until(lambda: output_of("squeue", "--noheader", "--format=%t", "--jobs", job).strip() == "PD")
    saved = cq.load(output).ntraj
    # Slurm would otherwise wait for two minutes.
    output_of("scontrol", "update", f"JobId={job}", "StartTime=now")
    output_of("scontrol", "release", job)
    return saved


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    """A run in one process, long enough that a job of its size is still going after its first save."""
    folder = tmp_path_factory.mktemp("plain")
    (folder / "model.toml").write_text(RUN_FILE.replace("12000", "3"))
    command = ["run", str(folder / "model.toml"), "-o", str(folder / "out.h5"), "--seed", "1"]
    assert main([*command, "--ntraj", "1e12", "--timeout", "8", "--threads", "2"]) == 0
    return cq.load(folder / "out.h5")


@pytest.mark.parametrize("library", LIBRARIES)
def test_the_mpi_script_is_requeued_and_equals_a_plain_run(library, plain, monkeypatch):
    for name, value in LIBRARIES[library].items():
        monkeypatch.setenv(name, value)
    job = submit_on_ranks(plain.ntraj)
    saved = requeue_once_saved(job, "out.h5")
    states, printed = finish(job)
    assert states == ["COMPLETED"], printed
    assert 0 < saved < plain.ntraj
    assert (printed.count(f"stopped after {saved:,} of"), printed.count("Saved in out.h5")) == (1, 1), printed
    assert_same_result(cq.load("out.h5"), plain, 1e-11)


def test_the_array_script_is_requeued_and_equals_a_plain_run(plain):
    job = submit(ARRAY_SCRIPT, {"0-99": "0-1", "/100": "/2", "per-task=8": "per-task=1", "1e10": str(plain.ntraj)})
    saved = requeue_once_saved(f"{job}_1", "part-1.h5")
    states, printed = finish(job)
    assert states == ["COMPLETED"] * 2, printed
    assert 0 < saved < plain.ntraj // 2
    assert f"stopped after {saved:,} of" in printed
    assert main(["merge", "part-0.h5", "part-1.h5", "-o", "out.h5"]) == 0
    assert_same_result(cq.load("out.h5"), plain, 1e-11)


@pytest.mark.parametrize("output", ["out.h5", "part-0.h5"], ids=["mpi", "array"])
def test_a_script_saves_before_its_time_limit(output, monkeypatch):
    monkeypatch.setenv("SLURM_MPI_TYPE", "pmi2")
    sizes = {"0-99": "0-0", "per-task=8": "per-task=1"}
    job = submit_on_ranks("1e10") if output == "out.h5" else submit(ARRAY_SCRIPT, sizes)
    wait_for_a_save(job, output)
    output_of("scontrol", "update", f"JobId={job}", "TimeLimit=1")
    states, printed = finish(job)
    # It would be TIMEOUT if Slurm had had to end the job itself.
    assert states == ["FAILED"], printed
    assert f"stopped after {cq.load(output).ntraj:,} of" in printed


@pytest.mark.parametrize(("changes", "message"), [({" --mpi": ""}, "add --mpi"), ({}, "finds each alone")])
def test_tasks_that_would_repeat_each_other_are_refused(changes, message):
    states, printed = finish(submit_on_ranks(100, changes))
    assert (states, printed.count(message), Path("out.h5").exists()) == (["FAILED"], 2, False), printed


@pytest.mark.parametrize("start", ["", "srun --ntasks=1"])
def test_one_process_in_a_job_of_two_tasks_runs(start):
    script = f"#!/bin/bash\n#SBATCH --ntasks=2\n{start} cqtraj run model.toml -o out.h5 --ntraj 100\n"
    states, printed = finish(submit(script, {}))
    assert (states, "warning" in printed, cq.load("out.h5").ntraj) == (["COMPLETED"], False, 100), printed
