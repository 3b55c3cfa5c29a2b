"""How time and memory grow with threads, ranks, trajectories, levels, outputs and the size of a model.

    python bench/growth.py [PART ...]

Without arguments it runs every part but `billion`, which takes about eight minutes.
"""

import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import cqtraj as cq
import setup_growth
import timing
import workloads

ROUNDS = 11
ONE_THREAD = os.environ | {"OPENBLAS_NUM_THREADS": "1"}


def in_process(function: str, *arguments: object, ranks: int = 0) -> list[float]:
    """The numbers that a function of this file returns, in a process of its own."""
    mpiexec = [
        str(shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")),
        "-n",
        str(ranks),
    ]
    command = [
        *(mpiexec if ranks else []),
        sys.executable,
        "-c",
        f"import growth; print(*growth.{function}(*{arguments!r}))",
    ]
    return [float(word) for word in subprocess.check_output(command, cwd=Path(__file__).parent, env=ONE_THREAD).split()]


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():
        return float(status.read_text().partition("VmHWM:")[2].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def stern_gerlach_cost(ntraj: int, threads: int) -> tuple[float, ...]:
    """Seconds, megabytes, and the largest deviation of a second moment from the exact one, in standard errors."""
    base, began = workloads.stern_gerlach(), time.perf_counter()
    result = base.run(ntraj, threads=threads)
    took = time.perf_counter() - began
    exact = cq.analytic.stern_gerlach(base.times[1:])
    sigmas = [
        abs(result.mean[name][1:] - value) / result.stderr[name][1:]
        for name, value in {"q": 0, "p": 0, "u0": 0.5}.items()
    ]
    # From |+⟩, p is ±τN with N Poisson, which gives the exact error of its variance.
    n = base.times[1:] / 0.01
    fourth = n**4 + 6 * n**3 + 7 * n**2 + n
    sigmas.append(
        abs(result.var["p"][1:] - exact["var_p"] - exact["p"] ** 2)
        / (0.01**2 * np.sqrt((fourth - (n**2 + n) ** 2) / ntraj))
    )
    return took, np.max(sigmas), abs(result.var["q"][-1] / (exact["var_q"] + exact["q"] ** 2)[-1] - 1)


def measured_stern_gerlach(ntraj: int, threads: int) -> tuple[float, ...]:
    return (*stern_gerlach_cost(ntraj, threads), peak_megabytes())


def measured_chain(sites: int) -> tuple[float, ...]:
    return timing.seconds(partial(workloads.chain(sites).workload().run, threads=2), 16), peak_megabytes()


def speed_on_ranks(ntraj: int, together: bool) -> tuple[float, ...]:
    """With `ntraj` for each rank, in one run or in a separate run on each."""
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    run = partial(workloads.stern_gerlach().run, comm=world if together else None)
    world.barrier()
    speeds = world.gather(ntraj / timing.seconds(run, ntraj * (world.size if together else 1)))
    return (sum(speeds),) if world.rank == 0 else ()


def threads() -> None:
    for name, make in workloads.MAIN.items():
        speeds = timing.take_turns({str(count): partial(make().run, threads=count) for count in (1, 2)}, ROUNDS)
        print(f"two threads over one, {name}: {timing.ratio(speeds['2'], speeds['1'])}")


def ranks() -> None:
    """Two separate runs at once show what the machine itself can give."""
    runs = {"one": (1, True), "two": (2, True), "separate": (2, False)}
    speeds: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(ROUNDS):
        for name, (count, together) in runs.items():
            speeds[name] += in_process("speed_on_ranks", 4_000_000, together, ranks=count)
    print(f"two ranks over one: {timing.ratio(speeds['two'], speeds['one'])}")
    print(f"two separate runs over one: {timing.ratio(speeds['separate'], speeds['one'])}")


def trajectories(counts: tuple[int, ...] = (10**6, 10**7, 10**8), threads: int = 1) -> None:
    for ntraj in counts:
        took, sigmas, error, megabytes = in_process("measured_stern_gerlach", ntraj, threads)
        print(
            f"stern-gerlach, {ntraj:.0e} trajectories: {took:.1f} s, {megabytes:.0f} MB, "
            f"within {sigmas:.1f} standard errors, Var q off by {error:.0e}"
        )


def levels() -> None:
    speeds = timing.take_turns({str(dim): workloads.oscillator(dim).run for dim in (256, 2560)}, ROUNDS)
    print(f"time with 2,560 levels over 256: {timing.ratio(speeds['256'], speeds['2560'])}")
    print("14 spins, 16 trajectories on two threads: {:.1f} s, {:.0f} MB".format(*in_process("measured_chain", 14)))


def checkpoints() -> None:
    """Wall times drift by more than saving costs, so this also gives the CPU time of the thread that saves."""
    busy: dict[bool, list[float]] = {False: [], True: []}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "run.h5"

        def run(ntraj: int, saving: bool) -> None:
            began, used = time.perf_counter(), time.thread_time()
            workloads.stern_gerlach().run(ntraj, threads=None, checkpoint=path if saving else None)
            busy[saving].append((time.thread_time() - used) / (time.perf_counter() - began))
            path.unlink(missing_ok=True)

        runs = {"plain": partial(run, saving=False), "saving": partial(run, saving=True)}
        speeds = timing.take_turns(runs, 5, dict.fromkeys(runs, 25_000_000))
    print(f"time with checkpoints over without, on every CPU: {timing.ratio(speeds['plain'], speeds['saving'])}")
    print(f"saving takes {statistics.median(busy[True]) - statistics.median(busy[False]):.1%} of one CPU")


def start() -> None:
    ours = (
        "import cqtraj as cq, numpy as np; start = cq.State([1, 1], dict(q=0, p=0)); "
        "cq.simulate(cq.models.stern_gerlach(), start, np.linspace(0, 0.1, 101), ntraj=1e4)"
    )
    runs = {
        name: lambda _, code=code: subprocess.check_call([sys.executable, "-c", code])
        for name, code in {"ours": ours, "qutip": "import qutip"}.items()
    }
    speeds = timing.take_turns(runs, ROUNDS, dict.fromkeys(runs, 1))
    print(
        "a whole process with 1e4 trajectories: {:.2f} s; import qutip: {:.2f} s".format(
            *(1 / statistics.median(values) for values in speeds.values())
        )
    )


def size() -> None:
    """From `Model` to the result. Ten times the size should take about ten times as long."""
    fixed = partial(setup_growth.ring, method=cq.Splitting(0.02))
    cases = {
        "sites of a ring": (fixed, 300),
        "constant pieces": (setup_growth.pieces, 1000),
        "timed gates": (setup_growth.gates, 600),
        "channels": (setup_growth.channels, 600),
        "saved observables": (setup_growth.saved_observables, 200),
    }
    for name, (run, large) in cases.items():
        took = [[timing.seconds(run, count) for count in (large, large // 10)] for _ in range(5)]
        longer, shorter = map(list, zip(*took, strict=True))
        print(f"{large} {name} over {large // 10}: {timing.ratio(longer, shorter)}, {statistics.median(longer):.2f} s")
    print(f"500 sites at Splitting(0.02): {timing.seconds(fixed, 500):.2f} s")
    print(f"50 sites at the default method: {timing.seconds(partial(setup_growth.ring, method=None), 50):.2f} s")


def compare_costs(what: str, run: timing.Run, rounds: int = 7, **options: Any) -> None:
    runs = {"without": run, "with": partial(run, **options)}
    speeds = timing.take_turns(runs, rounds, dict.fromkeys(runs, timing.count_for(run)))
    print(f"time with {what} over without: {timing.ratio(speeds['without'], speeds['with'])}")


def outputs() -> None:
    run = workloads.stern_gerlach().run
    bins = {"q": np.linspace(-0.015, 0.015, 101), "p": np.linspace(-0.305, 0.305, 62)}
    compare_costs("a density of q and p", run, densities={"P": cq.Density(1, bins)})
    compare_costs("a conditional", run, conditionals={"q0": cq.Conditional("q", level=0)})
    model = cq.Model(
        pairs=[("q", "p")], classical_hamiltonian="(q**2 + p**2)/2", drift={"p": "-p/5"}, channels=[cq.Noise({"p": 1})]
    )
    noisy = workloads.Workload(model, cq.State([1], workloads.ORIGIN), np.linspace(0, 200, 2000), {})
    spectra = {"S": cq.Spectrum("q", np.linspace(0, 3, 200))}
    compare_costs("a spectrum at 2,000 times and 200 frequencies", noisy.run, spectra=spectra)


def tables() -> None:
    """A pulse of straight lines has a kink at each point."""
    channels = [cq.Monitor(0.5 * cq.ops.sigma_z)]
    for points in (11, 101, 2001):
        knots = np.linspace(0, 5, points)
        runs = {}
        for kind in ("cubic", "linear"):
            functions = {"f": cq.Table(knots, np.cos(knots), kind=kind)}
            model = cq.Model(hamiltonian=[("f(t)", cq.ops.sigma_x)], channels=channels, functions=functions)
            runs[kind] = workloads.Workload(model, cq.State([1, 0]), np.linspace(0, 5, 21), {"z": cq.ops.sigma_z}).run
        speeds = timing.take_turns(runs, 7, dict.fromkeys(runs, timing.count_for(runs["cubic"])))
        print(f"time with a linear table of {points} points over a cubic one: {timing.ratio(*speeds.values())}")


def check() -> None:
    """The cost is far below the drift of the machine's speed, so it takes many rounds."""
    for name, make in (workloads.MAIN | {"homodyne": workloads.homodyne().workload}).items():
        compare_costs(f"the check, {name},", partial(make().run, check=False), ROUNDS, check=True)


def edges() -> None:
    """Models with costly edges, beside a plainer way to the same answer."""

    def run(model: cq.Model, ntraj: int, **options: Any) -> None:
        start = cq.State(np.eye(model.dim)[0], dict.fromkeys(model.names, 0.04))
        cq.simulate(model, start, [0, 5], ntraj=ntraj, seed=1, threads=1, **options)

    def measured(when: str) -> timing.Run:
        outcomes = [cq.Jump(level, shift={"k": 1}) for level in (workloads.GROUND, workloads.EXCITED)]
        return partial(
            run, cq.Model(variables=["k"], hamiltonian=workloads.SIGMA_X, channels=[cq.Trigger(when, outcomes)])
        )

    def neuron(pause: float) -> timing.Run:
        is_on, spike = "(t >= until)" if pause else "1", cq.Jump(1, shift={"v": "-v", "until": f"t + {pause} - until"})
        channels = [cq.Noise({"v": f"{is_on}/2"}), cq.Trigger("v > 1", spike)]
        return partial(run, cq.Model(variables=["v", "until"], drift={"v": f"{is_on}*(1.5 - v)"}, channels=channels))

    root = cq.Model(variables=["v"], drift={"v": "0.04 - v"}, channels=[cq.Noise({"v": "sqrt(max(v, 0))/2"})])
    cases = {
        "a periodic trigger written with %, over one with a counter": (
            measured("t % 0.1 < 0.05"),
            measured("t >= k/10"),
        ),
        "a neuron whose noise pauses, over one whose noise does not": (neuron(0.2), neuron(0)),
        "a square-root gain, over the step 0.01": (partial(run, root), partial(run, root, method=cq.Splitting(0.01))),
    }
    for name, (costly, plain) in cases.items():
        speeds = timing.take_turns({"costly": costly, "plain": plain}, 3)
        print(f"time of {name}: {timing.ratio(speeds['plain'], speeds['costly'])}")


def sweeps() -> None:
    base, unit = workloads.stern_gerlach(), np.linspace(0.8, 1.2, 20)
    atom = cq.Model(
        params={"detuning": 1, "drive": 1},
        hamiltonian=[("detuning", workloads.SIGMA_Z), ("drive", workloads.SIGMA_X)],
        channels=[cq.Jump(workloads.RAISE)],
    )
    pushed = cq.Model(
        pairs=[("q", "p")],
        params={"g": 0.5, "tunnelling": 0.5},
        classical_hamiltonian="(p**2 + q**2)/2",
        drift={"p": "-0.2*p"},
        hamiltonian=[("tunnelling", workloads.SIGMA_X)],
        channels=[cq.BackReaction([("g*q", workloads.SIGMA_Z)], noise={"p": 0.5})],
    )
    field, fields = cq.models.stern_gerlach(), {"B": unit, "tau": unit / 100}
    cases = {
        "stern-gerlach at 11 times": (field, base.start, base.times[::10], fields),
        "stern-gerlach at 101 times": (field, base.start, base.times, fields),
        "its start": (field, base.start, base.times[::10], {"q": unit, "p": unit}),
        "a driven atom": (atom, cq.State([0, 1]), np.linspace(0, 10, 21), {"detuning": unit, "drive": unit}),
        "spin-boson": (pushed, base.start, np.linspace(0, 20, 21), {"g": unit / 2, "tunnelling": unit / 2}),
    }
    options = {"observables": {"spin": workloads.SIGMA_Z}, "seed": 1, "threads": 1, "progress": False}
    for name, (*problem, grid) in cases.items():
        runs = {
            "whole": lambda ntraj, problem=problem: cq.simulate(*problem, ntraj=ntraj, **options),
            "sweep": lambda ntraj, problem=problem, grid=grid: cq.sweep(*problem, grid, ntraj=ntraj // 400, **options),
        }
        runs["sweep"](800)
        speeds = timing.take_turns(runs, 3, dict.fromkeys(runs, 400_000))
        print(f"a sweep of 400 points, over one run of them all, for {name}: {timing.ratio(*speeds.values())}")


def records() -> None:
    monitored = workloads.monitored()
    record = cq.trajectory(monitored.model, monitored.start, np.linspace(0, 1000, 10**6), seed=1).record
    took = [timing.seconds(lambda _: cq.log_likelihood(monitored.model, monitored.start, record), 1) for _ in range(5)]
    print(f"the likelihood of a qubit's record of 1e6 samples: {statistics.median(took):.2f} s")


PARTS = {
    part.__name__: part
    for part in (
        threads,
        ranks,
        trajectories,
        levels,
        size,
        outputs,
        tables,
        check,
        edges,
        sweeps,
        records,
        checkpoints,
        start,
    )
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        (PARTS | {"billion": partial(trajectories, (10**9,), 2)})[part]()
        sys.stdout.flush()
