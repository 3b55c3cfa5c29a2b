"""Everyday models under noise, each with a scalar loop that is written for it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import cqtraj as cq
import loops
import solvers
from workloads import SIGMA_X, SIGMA_Z, Workload, until


class Everyday(NamedTuple):
    workload: Workload
    loop: Callable[[int, int, float], np.ndarray]
    #: Between two outputs. With so many, the loop's bias is about 10⁻³ of the spread, as ours is.
    steps: int
    #: The equation, the solver that suits it best, and the fewest steps that could give it the same bias.
    diffrax: tuple[solvers.Equation, str, int] | None = None

    def theirs(self, ntraj: int) -> np.ndarray:
        return self.loop(ntraj, self.steps, self.workload.times[1] / self.steps)


def pushed(potential: str, coupling: str, forces: Any, numbers: loops.Pushed, steps: int, finer: int) -> Everyday:
    model = cq.Model(
        pairs=[("q", "p")],
        classical_hamiltonian=f"p**2/2 + {potential}",
        drift={"p": f"-{numbers.friction}*p"},
        hamiltonian=numbers.tunnelling * SIGMA_X,
        channels=[cq.BackReaction([(coupling, SIGMA_Z)], noise={"p": numbers.noise})],
    )
    start = cq.State([0.8, 0.6], {"q": numbers.start, "p": 0})
    return Everyday(
        until(20, model, start, place="q", spin=SIGMA_Z),
        loops.pushed(forces, numbers),
        steps,
        (solvers.pushed(solvers.attracted if forces is loops.attracted else forces.py_func, numbers), "Heun", finer),
    )


def bang_bang() -> Everyday:
    hamiltonian, monitor = [("where(d > 0, 0.2, 1.5)", SIGMA_X)], cq.Monitor(0.7 * SIGMA_Z, {"d": 1 / 0.7})
    model = cq.Model(variables=["d"], drift={"d": "-2*d"}, hamiltonian=hamiltonian, channels=[monitor])
    return Everyday(until(10, model, cq.State([0, 1], {"d": -1}), signal="d", spin=SIGMA_Z), loops.bang_bang, 16)


def readout() -> Everyday:
    verdicts = {"up": "y >= 2", "down": "y <= -2"}
    channels = [cq.Monitor(0.5 * SIGMA_Z, {"y": 1}), *(cq.Trigger(when, stop=True) for when in verdicts.values())]
    model = cq.Model(variables=["y"], hamiltonian=0.2 * SIGMA_X, channels=channels)
    return Everyday(until(5, model, cq.State([0.8, 0.6], {"y": 0}), **verdicts), loops.readout, 2)


def box() -> Everyday:
    walls = [cq.Trigger(when, cq.Jump(1, shift={"x": by})) for when, by in (("x < 0", "-2*x"), ("x > 1", "2 - 2*x"))]
    model = cq.Model(variables=["x"], hamiltonian=[("3*x", SIGMA_Z)], channels=[cq.Noise({"x": 0.7}), *walls])
    return Everyday(until(2, model, cq.State([1, 1], {"x": 0.2}), place="x", spin=SIGMA_X), loops.box, 4)


def coloured_noise() -> Everyday:
    hamiltonian = [2 * SIGMA_X, ("w", SIGMA_Z)]
    model = cq.Model(variables=["w"], drift={"w": "-w"}, hamiltonian=hamiltonian, channels=[cq.Noise({"w": 1})])
    start = cq.State([1, 0], {"w": 0})
    return Everyday(
        until(20, model, start, power="w**2", spin=SIGMA_Z),
        loops.coloured_noise,
        40,
        (solvers.COLOURED_NOISE, "Tsit5", 20),
    )


def lattice() -> Everyday:
    sites = range(loops.SITES)
    model = cq.Model(
        pairs=[(f"q{i}", f"p{i}") for i in sites],
        classical_hamiltonian=" + ".join(f"p{i}**2/2 + q{i}**4/4 + (q{i} - q{sites[i - 1]})**2/2" for i in sites),
        drift={f"p{i}": f"-0.2*p{i}" for i in sites},
        hamiltonian=0.5 * SIGMA_X,
        channels=[cq.BackReaction([("q0/2", SIGMA_Z)], {"p0": 0.4}), *(cq.Noise({f"p{i}": 0.4}) for i in sites[1:])],
    )
    start = cq.State([1, 0], dict.fromkeys(model.names, 0))
    return Everyday(until(10, model, start, neighbour="q1**2", spin=SIGMA_Z), loops.lattice, 8)


ALL: dict[str, Callable[[], Everyday]] = {
    "spin-boson": partial(pushed, "q**2/2", "q/2", loops.harmonic, loops.Pushed(0.5, 0.5, 0.2, 1), 10, 32),
    "double-well": partial(pushed, "q**4/4 - q**2/2", "0.3*q", loops.bistable, loops.Pushed(0.5, 0.5, 0.5, 1), 14, 34),
    "near-a-mass": partial(
        pushed, "q**2/8", "-1/sqrt(1 + q**2)", loops.attracted, loops.Pushed(0.2, 0.3, 0.1, 2), 6, 14
    ),
    "coloured-noise": coloured_noise,
    "lattice": lattice,
    "bang-bang": bang_bang,
    "readout": readout,
    "box": box,
}
