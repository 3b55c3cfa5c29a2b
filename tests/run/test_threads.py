"""How many threads a run has, and on which CPUs, under bindings, quotas and launchers."""

import json
import os
import re
from pathlib import Path

import pytest

import cqtraj as cq
from cqtraj._cli.main import main
from cqtraj._run import threads
from cqtraj._run.quota import cpu_quotas
from cqtraj._run.threads import Allowance, fair_share
from support import python

CPUS = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
needs_two_cpus = pytest.mark.skipif(
    len(CPUS) < 2 or threads.usable_cpus() < 2 or not cq.build_info()["openmp"], reason="needs two CPUs and OpenMP"
)

#: Prints the CPUs of the main thread, and those of each thread of a run that is under way.
WATCHED_RUN = """
import ctypes, json, os, sys
os.sched_setaffinity(0, json.loads(sys.argv[1]))
for library in sys.argv[2:]:
    ctypes.CDLL(library)
import cqtraj as cq
from cqtraj._run.tracker import Tracker

before = set(os.listdir("/proc/self/task"))
def look(tracker, pending=0, *_):
    team = [sorted(os.sched_getaffinity(int(name))) for name in set(os.listdir("/proc/self/task")) - before]
    if pending > 200_000:
        print(json.dumps([sorted(os.sched_getaffinity(0)), team]), flush=True)
        os._exit(0)
Tracker.report = look
cq.simulate(cq.Model(channels=[cq.Jump(1, 20)]), cq.State([1]), [0, 1], ntraj=1e15)
"""


def cpus_of_a_run(settings, *libraries):
    plain = {name: value for name, value in os.environ.items() if not name.startswith(("OMP_", "GOMP_"))}
    ran = python(WATCHED_RUN, CPUS[:2], *libraries, env=plain | settings)
    assert ran.returncode == 0, ran.stderr
    return json.loads(ran.stdout)


@needs_two_cpus
@pytest.mark.parametrize(
    ("settings", "count"),
    [
        ({"OMP_PROC_BIND": "close"}, 2),
        ({"OMP_PROC_BIND": "master"}, 2),
        ({"OMP_PLACES": "threads"}, 2),
        ({"GOMP_CPU_AFFINITY": " ".join(map(str, CPUS[:2]))}, 2),
        # As in the workers of a pool, which must not all sit on the first CPU.
        ({"OMP_PROC_BIND": "spread", "OMP_NUM_THREADS": "1"}, 1),
    ],
    ids=str,
)
def test_binding_leaves_a_run_and_its_caller_all_their_cpus(settings, count):
    assert cpus_of_a_run(settings) == [CPUS[:2], [CPUS[:2]] * count]


@needs_two_cpus
def test_a_run_keeps_to_the_places_that_it_is_given():
    caller, team = cpus_of_a_run({"OMP_PLACES": f"{{{CPUS[1]}}}"})
    assert (caller, {tuple(cpus) for cpus in team}) == (CPUS[:2], {(CPUS[1],)})


@needs_two_cpus
def test_binding_by_another_packages_copy_of_openmp(tmp_path):
    found = re.search(r"/\S*/libgomp\.so\S*", Path("/proc/self/maps").read_text())
    if not found:
        pytest.skip("needs GNU OpenMP")
    # Wheels rename their copies, so that the loader keeps them apart.
    renamed = tmp_path / "libgomp-0123abcd.so.1"
    renamed.write_bytes(Path(found[0]).read_bytes().replace(b"libgomp.so.1\0", b"libgomq.so.1\0"))
    assert cpus_of_a_run({"OMP_PROC_BIND": "true"}, renamed) == [CPUS[:2], [CPUS[:2]] * 2]


@pytest.mark.parametrize(
    ("groups", "mount", "files", "expected"),
    [
        ("0::/", "/ cgroup2 rw", {"cpu.max": "150000 100000"}, [1.5]),
        ("0::/", "/ cgroup2 rw", {"cpu.max": "max 100000"}, []),
        ("0::/a/b", "/ cgroup2 rw", {"a/cpu.max": "2000 1000", "a/b/cpu.max": "max 1", "c/cpu.max": "1 9"}, [2]),
        ("0::/a/b", "/ cgroup2 rw", {"a/cpu.max": "2000 1000", "a/b/cpu.max": "3000 1000"}, [2, 3]),
        ("0::/../../elsewhere", "/ cgroup2 rw", {"cpu.max": "4000 1000"}, [4]),
        (
            "3:cpuset:/x\n2:cpu,cpuacct:/docker/1f\n0::/",
            "/docker/1f cgroup rw,cpu,cpuacct",
            {"cpu.cfs_quota_us": "50000", "cpu.cfs_period_us": "100000"},
            [0.5],
        ),
        ("2:cpu:/", "/ cgroup rw,cpu", {"cpu.cfs_quota_us": "-1", "cpu.cfs_period_us": "100000"}, []),
        ("2:cpu:/", "/ cgroup rw,cpu", {}, []),
    ],
)
def test_quotas_are_read_from_control_groups(groups, mount, files, expected, tmp_path):
    top, kind, options = mount.split()
    (tmp_path / "cgroup").write_text(groups + "\n")
    (tmp_path / "mountinfo").write_text(
        "21 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
        f"30 21 0:26 {top} {tmp_path}/control\\040groups rw shared:4 - {kind} cgroup {options}\n"
    )
    for name, text in files.items():
        path = tmp_path / "control groups" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "\n")
    assert sorted(cpu_quotas(tmp_path).values()) == expected
    assert cpu_quotas(tmp_path / "no such system") == {}


@pytest.mark.parametrize(("quota", "variable", "expected"), [(0.2, "", 1), (2.5, "", 3), (99, "", 64), (2.5, "7,1", 7)])
def test_a_quota_limits_the_threads_unless_they_are_asked_for(quota, variable, expected, monkeypatch):
    started, start = [], cq._core.Run
    monkeypatch.setattr(cq._core, "Run", lambda *arguments: started.append(arguments[-1]) or start(*arguments))
    monkeypatch.setattr(threads, "available_cpus", lambda: set(range(64)))
    monkeypatch.setattr(threads, "cpu_quotas", lambda: {1: quota})
    monkeypatch.setenv("OMP_NUM_THREADS", variable)
    cq.simulate(cq.Model(), cq.State([1]), [0, 1], ntraj=2)
    assert started == [expected]


def test_ranks_share_cpus_and_quotas():
    every = set(range(12))
    machine = [Allowance(every, {1: 4}), Allowance(every, {1: 4}), Allowance(every, {2: 30})]
    assert [fair_share(mine, machine) for mine in machine] == [2, 2, 4]


@pytest.fixture
def launch(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    main(["example", "spin-flip"])
    Path("run.toml").write_text(capsys.readouterr().out)

    def run(variables, *flags):
        for setting in variables.split():
            monkeypatch.setenv(*setting.split("="))
        return main(["run", "run.toml", "--ntraj", "10", "-o", "out.h5", *flags])

    return run


@pytest.mark.parametrize(
    "variables",
    [
        "OMPI_COMM_WORLD_SIZE=4 OMPI_COMM_WORLD_RANK=0",
        "PMI_SIZE=8 PMI_RANK=5 MPI_LOCALNRANKS=1",
        "MV2_COMM_WORLD_SIZE=2",
        "PMIX_RANK=3",
        "PALS_RANKID=1",
        "SLURM_STEP_NUM_TASKS=3 SLURM_PROCID=0",
        "SLURM_STEP_NUM_TASKS=1 PMI_SIZE=2 PMI_RANK=1",
        "SLURM_STEP_NUM_TASKS=2 SLURM_PROCID=0 SLURM_ARRAY_TASK_ID=7",
    ],
)
def test_one_of_several_tasks_needs_the_mpi_flag(variables, launch, capsys):
    assert launch(variables) == 1
    assert "add --mpi" in capsys.readouterr().err
    assert not Path("out.h5").exists()


@pytest.mark.parametrize(
    ("variables", "flags"),
    [
        ("SLURM_NTASKS=16 SLURM_NPROCS=16 SLURM_PROCID=0", []),
        ("SLURM_ARRAY_TASK_ID=7 SLURM_ARRAY_TASK_COUNT=100 SLURM_PROCID=0", []),
        ("SLURM_NTASKS=16 SLURM_STEP_NUM_TASKS=1 SLURM_PROCID=0 PMIX_RANK=0", []),
        ("SLURM_STEP_NUM_TASKS=4 SLURM_PROCID=0 SLURM_PTY_PORT=4000", []),
        ("SLURM_STEP_NUM_TASKS=4 SLURM_PROCID=2 PMI_SIZE=1 PMI_RANK=0", []),
        ("PMI_SIZE= PMI_RANK=none", []),
        ("SLURM_STEP_NUM_TASKS=4 SLURM_PROCID=2", ["--shard", "2/4", "--seed", "1"]),
        ("SLURM_STEP_NUM_TASKS=4 SLURM_PROCID=2", ["-o", "scan-002.h5"]),
    ],
)
def test_a_task_with_work_of_its_own_runs(variables, flags, launch):
    assert launch(variables, *flags) == 0
    assert len(list(Path().glob("*.h5"))) == 1


def test_the_only_shard_needs_no_seed_and_may_have_a_target(launch):
    Path("run.toml").write_text(
        "target_stderr = { q = 9 }\n" + re.sub(r"(?m)^seed.*", "", Path("run.toml").read_text())
    )
    assert launch("PMI_SIZE=2 PMI_RANK=1", "--shard", "0/1", "--ntraj", "1e6") == 0
    assert cq.load("out.h5").ntraj == 1000
