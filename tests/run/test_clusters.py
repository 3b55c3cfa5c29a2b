"""Shards, MPI ranks, Dask and pools all give what one process gives. The ranks and workers are real, on loopback."""

import importlib
import multiprocessing
import os
import pickle
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from distributed import Client, LocalCluster

import cqtraj as cq
from cqtraj._cli.main import main
from cqtraj._run.threads import usable_cpus
from support import TESTS, assert_same_result, full_request, kicked_qubit

RUN_FILE = """
ntraj = 30000
seed = 11
first = 4294960000
keep = 12000
store_rho = true
times = [0, 0.3, 1]
[model]
pairs = [["q", "p"]]
params = { edge = 100 }
classical_hamiltonian = "(q**2 + p**2)/2"
hamiltonian = [["q", "sigma_z"], [0.7, "sigma_x"]]
channels = [
  { kind = "jump", operator = "sigma_minus", rate = "where(q < edge, 1, -1)", shift = { p = 0.3 } },
  { kind = "monitor", operator = [0.4, "sigma_z"], gain = { p = 0.2 } },
]
[initial]
quantum = [1, 0]
classical = { q = { kind = "normal", mean = 0, std = 1 }, p = 0 }
[densities.all]
operator = "sigma_plus"
bins = { q = 10 }
[conditionals.p]
value = "p"
level = 1
"""
MPIEXEC = os.environ.get("MPIEXEC") or shutil.which(
    "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
)
needs_binding = pytest.mark.skipif(usable_cpus() < 2 or sys.platform != "linux", reason="needs two CPUs, and binding")


@pytest.fixture(scope="module")
def run_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("run") / "run.toml"
    path.write_text(RUN_FILE.replace("12000", "3"))
    return str(path)


def run(run_file, output, *flags):
    assert main(["run", run_file, "-o", str(output), *flags]) == 0
    return cq.load(output)


@pytest.fixture(scope="module")
def alone(run_file, tmp_path_factory):
    return run(run_file, tmp_path_factory.mktemp("alone") / "out.h5")


def local_cluster(workers, **options):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=50,
        **options,
    )


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as cluster, Client(cluster) as connected:
        yield connected


def on_ranks(ranks, *arguments, options=()):
    command = [MPIEXEC, *options, "-n", str(ranks), sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=False, cwd=TESTS)


def run_on_ranks(ranks, run_file, output, *flags):
    return on_ranks(ranks, "-m", "cqtraj", "run", run_file, "-o", output, "--mpi", *flags)


def test_merged_shards(tmp_path):
    (tmp_path / "run.toml").write_text(RUN_FILE.replace("12000", "250"))
    arguments = str(tmp_path / "run.toml"), "--ntraj", "601"
    shards = [str(tmp_path / f"{index}.h5") for index in range(3)]
    counts = [
        run(arguments[0], shard, *arguments[1:], "--shard", f"{index}/3").ntraj for index, shard in enumerate(shards)
    ]
    assert counts == [200, 200, 201]
    assert main(["merge", *shards, "-o", str(tmp_path / "all.h5")]) == 0
    assert_same_result(cq.load(tmp_path / "all.h5"), run(arguments[0], tmp_path / "one.h5", *arguments[1:]), 1e-12)


def test_two_ranks(run_file, alone, tmp_path):
    ran = run_on_ranks(2, run_file, tmp_path / "out.h5")
    assert (ran.returncode, ran.stdout.count("Result of 30,000")) == (0, 1), ran.stderr
    assert_same_result(cq.load(tmp_path / "out.h5"), alone, 1e-12)
    assert alone.ranges[0].start < 2**32 < alone.ranges[0].stop


def test_a_checkpoint_moves_between_ranks_workers_and_threads(run_file, alone, client, tmp_path):
    output = tmp_path / "out.h5"
    assert run_on_ranks(3, run_file, output, "--ntraj", "2").returncode == 0
    assert run(run_file, output, "--ntraj", "9000", "--dask", client.scheduler.address).ntraj == 9000
    assert run_on_ranks(2, run_file, output, "--ntraj", "2e4").returncode == 0
    assert_same_result(run(run_file, output), alone, 1e-12)


def test_paths_and_events_come_back_from_ranks_and_workers(client, tmp_path):
    (tmp_path / "run.toml").write_text(RUN_FILE.replace("keep = 12000", 'paths = ["p"]\nevents = true'))
    run_file, output = str(tmp_path / "run.toml"), tmp_path / "out.h5"
    assert run_on_ranks(2, run_file, output, "--ntraj", "9000").returncode == 0
    pooled = run(run_file, output, "--dask", client.scheduler.address)
    assert pooled.paths["p"].shape == (30_000, 3)
    assert_same_result(pooled, run(run_file, tmp_path / "one.h5"), 1e-12)


def test_a_failure_on_one_rank_ends_all(run_file, tmp_path):
    ran = run_on_ranks(2, run_file, tmp_path / "out.h5", "--set", "edge=3.5")
    # Open MPI adds a report of its own, between rows of dashes.
    said = ran.stderr.partition("-" * 40)[0]
    assert (ran.returncode, said.count("is negative"), said.count("\n")) == (1, 1, 1), ran.stderr


def test_ranks_without_the_flag_are_refused(run_file, tmp_path):
    assert "add --mpi" in on_ranks(2, "-m", "cqtraj", "run", run_file, "-o", tmp_path / "out.h5").stderr


RANK_SCRIPT = """
import os, sys, cqtraj as cq
from mpi4py import MPI
from cqtraj._run.mpi import threads_for_rank
comm, report = MPI.COMM_WORLD, []
arguments = cq.State([1], {"x": 0}), [0, 1]
def model(rate): return cq.Model(variables=["x"], channels=[cq.Jump(1, rate, {"x": 1})])
def attempt(*arguments, **options):
    try:
        return cq.simulate(*arguments, comm=comm, **options)
    except (cq.InputError, cq.SimulationError) as error:
        return str(error)
drawn = attempt(model(2), *arguments, ntraj=10**9, target_stderr={"x": 0.01})
single = cq.simulate(model(2), *arguments, ntraj=10**9, target_stderr={"x": 0.01}, seed=drawn.seed)
assert drawn.ntraj == single.ntraj and abs(drawn.mean["x"] - single.mean["x"]).max() < 1e-12
assert len(set(comm.allgather(drawn.seed))) == 1
assert 0 < attempt(model(2), *arguments, ntraj=10**12, timeout=0.2).ntraj < 10**12
assert "ntraj is 0" in attempt(model(2), *arguments, ntraj=1 - comm.rank)
assert "ranks 0 and 1 were given different runs" in attempt(model(2 + comm.rank), *arguments, ntraj=10)
assert "is negative" in attempt(model("3.5 - x"), *arguments, ntraj=10**6, seed=1)
assert comm.allreduce(threads_for_rank(comm)) <= max(2, len(os.sched_getaffinity(0)))
print("ok")
"""


def test_every_rank_gets_the_same_result_or_error():
    ran = on_ranks(2, "-m", "mpi4py", "-c", RANK_SCRIPT)
    assert (ran.returncode, ran.stdout.count("ok")) == (0, 2), ran.stderr


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT], ids=["terminated", "ctrl-c"])
def test_ranks_save_when_their_launcher_is_stopped(number, tmp_path):
    output, run_file = tmp_path / "out.h5", str(tmp_path / "run.toml")
    # The default method would choose its steps by the number of trajectories, which a check could find too many.
    Path(run_file).write_text("check = false" + RUN_FILE.replace("12000", "3") + '[method]\nkind = "splitting"\n')
    command = [
        MPIEXEC,
        "-n",
        "2",
        sys.executable,
        "-m",
        "cqtraj",
        "run",
        run_file,
        "-o",
        output,
        "--mpi",
        "--ntraj",
        "1e12",
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not output.exists():
            time.sleep(0.02)
        process.send_signal(number)
        errors = process.communicate(timeout=60)[1]
    saved = cq.load(output)
    assert f"stopped after {saved.ntraj:,} of" in errors
    assert_same_result(saved, run(run_file, tmp_path / "alone.h5", "--ntraj", str(saved.ntraj)), 1e-12)


@needs_binding
@pytest.mark.parametrize(
    ("binding", "flags", "warns"),
    [
        ("hwthread", ["--mpi"], True),
        ("hwthread", [], True),
        ("hwthread", ["--threads", "1"], False),
        ("none", [], False),
    ],
)
def test_a_rank_that_is_bound_to_one_cpu_says_so(binding, flags, warns, run_file, tmp_path, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    command = ["-m", "cqtraj", "run", run_file, "-o", tmp_path / "out.h5", "--ntraj", "9", *flags]
    ran = on_ranks(1, *command, options=["--bind-to", binding])
    assert (ran.returncode, "bound this run to 1 of" in ran.stderr) == (0, warns), ran.stderr


@needs_binding
def test_bound_ranks_with_runs_of_their_own_are_not_warned(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    code = """
import cqtraj as cq
from mpi4py import MPI
print(cq.simulate(cq.Model(), cq.State([1]), [0], ntraj=7, comm=MPI.COMM_SELF).ntraj)
"""
    ran = on_ranks(2, "-W", "error::RuntimeWarning", "-c", code, options=["--bind-to", "hwthread"])
    assert ran.stdout.count("7") == 2, ran.stderr


def test_dask(run_file, alone, client, tmp_path):
    assert_same_result(run(run_file, tmp_path / "out.h5", "--dask", client.scheduler.address), alone, 1e-12)


def test_a_dask_worker_without_the_package(run_file, client, tmp_path, monkeypatch, capsys):
    submit = Client.submit
    monkeypatch.setattr(Client, "submit", lambda self, *_, **__: submit(self, importlib.import_module, "cqtraj_absent"))
    assert main(["run", run_file, "-o", str(tmp_path / "out.h5"), "--dask", client.scheduler.address]) == 1
    assert capsys.readouterr().err.startswith("cqtraj: error: --dask: every worker needs this version of cqtraj")


def simulate(**options):
    return cq.simulate(
        kicked_qubit(),
        cq.State([1, 0], {"q": 0, "p": 1}),
        [0, 1, 2],
        **{"seed": 1, "keep": 40, **full_request(), **options},
    )


class Watched:
    """An executor that counts its tasks, and calls `on_task` with that count."""

    def __init__(self, executor, on_task):
        self.executor, self.on_task, self.futures, self._max_workers = executor, on_task, [], 2

    def submit(self, *arguments):
        self.futures.append(self.executor.submit(*arguments))
        self.on_task(self.futures)
        return self.futures[-1]


def test_a_dask_run_that_loses_the_worker_that_had_the_job(client, monkeypatch):
    victims = []

    def kill_at_the_fourteenth(futures):
        if len(futures) == 14:
            holders = next(found for key, found in client.who_has().items() if key.startswith("cqtraj-job"))
            victims.extend(client.run(os.getpid, workers=list(holders)).values())
            for victim in victims:
                os.kill(victim, signal.SIGKILL)

    watched = Watched(client.get_executor(), kill_at_the_fourteenth)
    monkeypatch.setattr(client, "get_executor", lambda: watched)
    result = simulate(ntraj=200_000, executor=client)
    assert len(watched.futures) > 14
    assert victims
    assert_same_result(result, simulate(ntraj=200_000), 1e-12)
    client.wait_for_workers(2, timeout=60)
    assert not set(victims) & set(client.run(os.getpid).values())


def simulate_a_large_job(**options):
    """A megabyte of samples, and a target that cuts the run into dozens of tasks."""
    start = cq.State([1], {"x": cq.Samples(np.linspace(-1, 1, 2**17))})
    return cq.simulate(cq.Model(variables=["x"]), start, [0], ntraj=1e9, seed=1, target_stderr={"x": 0.006}, **options)


def test_dask_gets_a_large_job_once(client, monkeypatch):
    sizes, submit = [], client.submit

    def weigh(function, *arguments, **options):
        sizes.append(len(pickle.dumps(arguments)))
        return submit(function, *arguments, **options)

    monkeypatch.setattr(client, "submit", weigh)
    assert_same_result(simulate_a_large_job(executor=client), simulate_a_large_job(), 1e-12)
    assert len(sizes) > 40
    assert 2**20 < sum(sizes) < 2**21


def test_a_pool_gets_a_large_job_only_for_workers_that_lack_it():
    sizes, context = [], multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context) as early, ProcessPoolExecutor(1, context) as late:

        def submit(*given):
            sizes.append(len(pickle.dumps(given)))
            return (early if len(sizes) < 15 else late).submit(*given)

        result = simulate_a_large_job(executor=SimpleNamespace(submit=submit, _max_workers=1))
    assert_same_result(result, simulate_a_large_job(), 1e-12)
    assert len(sizes) > 25
    # Once at the start, and then for the tasks that were queued when the worker was replaced.
    assert 2 <= sum(size > 2**20 for size in sizes) <= 4


def test_an_adaptive_cluster_grows_from_nothing():
    class Enough(Exception):
        pass

    def stop_once_grown(_):
        if len(cluster.scheduler.workers) == 3:
            raise Enough

    with local_cluster(0, processes=False, protocol="tcp") as cluster, Client(cluster) as connected:
        cluster.adapt(minimum=0, maximum=3, interval="100ms")
        watched = Watched(connected.get_executor(), stop_once_grown)
        connected.get_executor = lambda: watched
        with pytest.raises(Enough) as caught:
            simulate(ntraj=10**12, timeout=60, executor=connected)
    assert caught.value.result.ntraj > 0


def test_the_tasks_in_flight_are_bounded():
    in_flight = []
    with ThreadPoolExecutor(2) as pool:
        executor = Watched(pool, lambda futures: in_flight.append(sum(not future.done() for future in futures)))
        result = simulate(ntraj=10**12, timeout=0.5, executor=executor)
    assert 1 < max(in_flight) <= 6
    assert_same_result(result, simulate(ntraj=result.ntraj), 1e-12)


def test_a_workers_failure_arrives_with_its_message(client):
    with pytest.raises(cq.SimulationError, match="is negative") as caught:
        cq.simulate(
            cq.Model(variables=["x"], channels=[cq.Jump(1, "3.5 - x")]),
            cq.State([1], {"x": cq.Normal(0, 1)}),
            [0, 1],
            ntraj=10**6,
            seed=1,
            executor=client,
        )
    assert caught.value.result.ntraj > 0
