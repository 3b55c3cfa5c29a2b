"""Everyday models under noise, at the default settings, beside a scalar Numba loop that is written for each.

    python bench/everyday.py [--rounds N] [WORKLOAD ...]

The exit status says whether all the answers agree.
"""

import argparse
import os
import statistics
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

# Before any library has counted the CPUs.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

import cqtraj as cq
import loops
import timing
from workloads import SIGMA_X, SIGMA_Z


class Workload(NamedTuple):
    model: cq.Model
    start: cq.State
    end: float
    observables: dict[str, Any]
    loop: Callable[[int, int, float], np.ndarray]
    #: Between two outputs. With so many, the loop's bias is about 10⁻³ of the spread, as ours is.
    steps: int

    def ours(self, ntraj: int) -> cq.Result:
        times = np.linspace(0, self.end, loops.OUTPUTS + 1)
        options = {"observables": self.observables, "seed": 1, "threads": 1, "progress": False}
        return cq.simulate(self.model, self.start, times, ntraj=ntraj, **options)

    def theirs(self, ntraj: int) -> np.ndarray:
        return self.loop(ntraj, self.steps, self.end / loops.OUTPUTS / self.steps) / ntraj


def pushed(potential: str, coupling: str, forces: Any, numbers: loops.Pushed, steps: int) -> Workload:
    model = cq.Model(
        pairs=[("q", "p")],
        classical_hamiltonian=f"p**2/2 + {potential}",
        drift={"p": f"-{numbers.friction}*p"},
        hamiltonian=numbers.tunnelling * SIGMA_X,
        channels=[cq.BackReaction([(coupling, SIGMA_Z)], noise={"p": numbers.noise})],
    )
    start = cq.State([0.8, 0.6], {"q": numbers.start, "p": 0})
    return Workload(model, start, 20, {"place": "q", "spin": SIGMA_Z}, loops.pushed(forces, numbers), steps)


def bang_bang() -> Workload:
    hamiltonian, monitor = [("where(d > 0, 0.2, 1.5)", SIGMA_X)], cq.Monitor(0.7 * SIGMA_Z, {"d": 1 / 0.7})
    model = cq.Model(variables=["d"], drift={"d": "-2*d"}, hamiltonian=hamiltonian, channels=[monitor])
    return Workload(model, cq.State([0, 1], {"d": -1}), 10, {"signal": "d", "spin": SIGMA_Z}, loops.bang_bang, 16)


def readout() -> Workload:
    verdicts = {"up": "y >= 2", "down": "y <= -2"}
    channels = [cq.Monitor(0.5 * SIGMA_Z, {"y": 1}), *(cq.Trigger(when, stop=True) for when in verdicts.values())]
    model = cq.Model(variables=["y"], hamiltonian=0.2 * SIGMA_X, channels=channels)
    return Workload(model, cq.State([0.8, 0.6], {"y": 0}), 5, verdicts, loops.readout, 2)


def box() -> Workload:
    walls = [cq.Trigger(when, cq.Jump(1, shift={"x": by})) for when, by in (("x < 0", "-2*x"), ("x > 1", "2 - 2*x"))]
    model = cq.Model(variables=["x"], hamiltonian=[("3*x", SIGMA_Z)], channels=[cq.Noise({"x": 0.7}), *walls])
    return Workload(model, cq.State([1, 1], {"x": 0.2}), 2, {"place": "x", "spin": SIGMA_X}, loops.box, 4)


def coloured_noise() -> Workload:
    hamiltonian = [2 * SIGMA_X, ("w", SIGMA_Z)]
    model = cq.Model(variables=["w"], drift={"w": "-w"}, hamiltonian=hamiltonian, channels=[cq.Noise({"w": 1})])
    start = cq.State([1, 0], {"w": 0})
    return Workload(model, start, 20, {"power": "w**2", "spin": SIGMA_Z}, loops.coloured_noise, 40)


def lattice() -> Workload:
    sites = range(loops.SITES)
    model = cq.Model(
        pairs=[(f"q{i}", f"p{i}") for i in sites],
        classical_hamiltonian=" + ".join(f"p{i}**2/2 + q{i}**4/4 + (q{i} - q{sites[i - 1]})**2/2" for i in sites),
        drift={f"p{i}": f"-0.2*p{i}" for i in sites},
        hamiltonian=0.5 * SIGMA_X,
        channels=[cq.BackReaction([("q0/2", SIGMA_Z)], {"p0": 0.4}), *(cq.Noise({f"p{i}": 0.4}) for i in sites[1:])],
    )
    start = cq.State([1, 0], dict.fromkeys(model.names, 0))
    return Workload(model, start, 10, {"neighbour": "q1**2", "spin": SIGMA_Z}, loops.lattice, 8)


ALL: dict[str, Callable[[], Workload]] = {
    "spin-boson": partial(pushed, "q**2/2", "q/2", loops.harmonic, loops.Pushed(0.5, 0.5, 0.2, 1), 10),
    "double-well": partial(pushed, "q**4/4 - q**2/2", "0.3*q", loops.bistable, loops.Pushed(0.5, 0.5, 0.5, 1), 14),
    "near-a-mass": partial(pushed, "q**2/8", "-1/sqrt(1 + q**2)", loops.attracted, loops.Pushed(0.2, 0.3, 0.1, 2), 6),
    "coloured-noise": coloured_noise,
    "lattice": lattice,
    "bang-bang": bang_bang,
    "readout": readout,
    "box": box,
}


def compare(name: str, rounds: int) -> bool:
    workload = ALL[name]()
    pilot = timing.seconds(workload.ours, 1)
    runs = {"ours": workload.ours, "theirs": workload.theirs}
    counts = {side: timing.count_for(run, 1) for side, run in runs.items()}
    speeds = timing.take_turns(runs, rounds, counts)
    ntraj = min(*counts.values(), 100_000)
    result, (mean, square) = workload.ours(ntraj), workload.theirs(ntraj)
    ours = np.array([result.mean[key][1:].real for key in workload.observables])
    sigmas = np.max(abs(ours - mean) / np.sqrt(2 * (square - mean**2 + 1 / ntraj) / ntraj))
    rates = "{:>11,.0f}/s   loop {:>9,.0f}/s".format(*map(statistics.median, speeds.values()))
    print(
        f"{name:15}{rates}   "
        f"ratio {timing.ratio(*speeds.values()):22} pilot {pilot:.2f} s   {sigmas:.1f} standard errors apart",
        flush=True,
    )
    return bool(sigmas < 5)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", choices=[[], *ALL], metavar="WORKLOAD")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    print(f"cqtraj {cq.__version__} with {cq.build_info()['instruction_set']}; medians of {options.rounds} rounds")
    agreements = [compare(name, options.rounds) for name in options.workloads or ALL]
    return 0 if all(agreements) else 1


if __name__ == "__main__":
    sys.exit(main())
