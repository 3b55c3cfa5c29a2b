"""Models whose size is a parameter, for timing the way from `Model` to a result."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import cqtraj as cq
from workloads import EXCITED, RAISE, SIGMA_X, SIGMA_Z


def ring(sites: int, method: Any) -> cq.Result:
    """Coupled oscillators with noise on each momentum, and a monitored qubit on the first."""
    pairs = [(f"q{i}", f"p{i}") for i in range(sites)]
    energy = " + ".join(f"(p{i}**2 + q{i}**2 + (q{i} - q{(i + 1) % sites})**2)/2" for i in range(sites))
    model = cq.Model(
        pairs=pairs,
        classical_hamiltonian=energy,
        drift={p: f"-0.1*{p}" for _, p in pairs},
        hamiltonian=[("0.5*q0", SIGMA_Z), (0.5, SIGMA_X)],
        channels=[cq.Monitor(0.5 * SIGMA_Z, {"p0": -0.5}), *(cq.Noise({p: 0.2}) for _, p in pairs)],
    )
    start = cq.State([1, 0], dict.fromkeys(model.names, 0))
    return cq.simulate(model, start, np.linspace(0, 10, 21), ntraj=32, method=method, seed=1, threads=1)


def pieces(count: int) -> cq.Result:
    """A pulse of constant pieces, each a term of the Hamiltonian."""
    edges, heights = np.linspace(0, 10, count + 1), np.random.default_rng(1).uniform(0, 2, count)
    terms = [(f"{height}*({edges[i]} <= t < {edges[i + 1]})", SIGMA_X) for i, height in enumerate(heights)]
    model = cq.Model(hamiltonian=terms, channels=[cq.Jump(RAISE.T, 0.1)])
    return cq.simulate(model, cq.State([1, 0]), [0, 10], ntraj=32, observables={"e": EXCITED}, seed=1, threads=1)


def gates(count: int) -> cq.Result:
    timed = [cq.Trigger(f"t >= {time}", cq.Jump(SIGMA_X)) for time in np.linspace(0.1, 9.9, count)]
    return cq.simulate(cq.Model(channels=timed), cq.State([1, 0]), [0, 10], ntraj=32, seed=1, threads=1)


def channels(count: int) -> cq.Result:
    """Each has a rate of its own that depends on z, and together they fire equally often for any count."""
    jumps = [cq.Jump(SIGMA_X, f"(1 + cos(q + {i / count}))/{count}", {"p": np.cos(i)}) for i in range(count)]
    model = cq.Model(pairs=[("q", "p")], classical_hamiltonian="(q**2 + p**2)/2", channels=jumps)
    return cq.simulate(model, cq.State([1, 0], {"q": 0, "p": 0}), [0, 5], ntraj=32, seed=1, threads=1)


def saved_observables(count: int) -> None:
    observables = {f"o{i}": [(f"cos({i}*q)", SIGMA_Z)] for i in range(count)}
    start = cq.State([1, 0], {"q": 0, "p": 0})
    result = cq.simulate(cq.models.spin_flip(), start, [0, 0.1], ntraj=32, observables=observables, seed=1, threads=1)
    with tempfile.TemporaryDirectory() as folder:
        result.save(Path(folder) / "run.h5")
