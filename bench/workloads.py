"""The benchmark workloads, each built through the public Model."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

import cqtraj as cq

GROUND, EXCITED = np.diag([1.0, 0]), np.diag([0, 1.0])
RAISE = np.array([[0, 0], [1.0, 0]])
SIGMA_X, SIGMA_Z = RAISE + RAISE.T, GROUND - EXCITED
ORIGIN = {"q": 0, "p": 0}


@dataclass(frozen=True)
class Workload:
    model: cq.Model
    start: cq.State
    times: np.ndarray
    observables: dict[str, Any]
    method: Any = None

    def run(self, ntraj: int, **options: Any) -> cq.Result:
        options = {"threads": 1, "seed": 1, "method": self.method, "progress": False} | options
        return cq.simulate(self.model, self.start, self.times, ntraj=ntraj, observables=self.observables, **options)

    def using(self, method: Any) -> "Workload":
        return replace(self, method=method)


def lowering(dim: int) -> Any:
    return sparse.diags_array(np.sqrt(np.arange(1, dim)), offsets=1).tocsr()


def in_field(first: Any, second: Any, tau: float) -> cq.Model:
    couplings = [cq.Coupling(first, "q", tau), cq.Coupling(second, "-q", tau)]
    return cq.Model(pairs=[("q", "p")], classical_hamiltonian="p**2/2", channels=couplings)


def stern_gerlach() -> Workload:
    return Workload(in_field(GROUND, EXCITED, 0.01), cq.State([1, 1], ORIGIN), np.linspace(0, 0.1, 101), {"u0": GROUND})


def oscillator(dim: int = 256) -> Workload:
    a, ket = lowering(dim), np.isin(np.arange(dim), (12, 16))
    return Workload(in_field(a, a.T, 0.1), cq.State(ket, ORIGIN), np.linspace(0, 0.5, 51), {"n": a.T @ a})


def anharmonic() -> Workload:
    model = cq.Model(
        pairs=[("q", "p")],
        classical_hamiltonian="(p**2 + q**2)/2 + q**4/20",
        hamiltonian=[(0.75, SIGMA_X), ("q", SIGMA_Z)],
        channels=[cq.Jump(RAISE, "1 + cos(q)/2", {"p": -0.3}), cq.Jump(RAISE.T, 0.4, {"p": 0.3})],
    )
    return Workload(
        model, cq.State([1, 0], dict.fromkeys("qp", cq.Normal(0, 0.5))), np.linspace(0, 4, 41), {"u0": GROUND}
    )


@dataclass(frozen=True)
class Lindblad:
    """A problem without classical variables, in a form that the other solvers take too. It starts in level 0."""

    hamiltonian: Any
    jumps: list[Any]
    times: np.ndarray
    name: str
    observable: Any

    def workload(self) -> Workload:
        model = cq.Model(hamiltonian=self.hamiltonian, channels=[cq.Jump(jump) for jump in self.jumps])
        return Workload(model, cq.State(np.eye(1, model.dim)[0]), self.times, {self.name: self.observable})


def cavity() -> Lindblad:
    field, atom = sparse.kron(lowering(20), np.eye(2), "csr"), sparse.kron(np.eye(20), lowering(2), "csr")
    photons, half = field.T @ field, field.T @ atom + field
    return Lindblad(photons / 2 + half + half.T, [field, np.sqrt(0.2) * atom], np.linspace(0, 10, 101), "n", photons)


def chain(sites: int = 10) -> Lindblad:
    def on(site: int, *operators: Any) -> Any:
        factors = [
            sparse.eye_array(2**site),
            *map(sparse.csr_array, operators),
            sparse.eye_array(2 ** (sites - site - len(operators))),
        ]
        return reduce(lambda a, b: sparse.kron(a, b, "csr"), factors)

    hamiltonian = sum(on(site, SIGMA_Z, SIGMA_Z) for site in range(sites - 1)) + sum(
        on(site, SIGMA_X) for site in range(sites)
    )
    jumps = [np.sqrt(0.1) * on(site, RAISE) for site in range(sites)]
    return Lindblad(hamiltonian, jumps, np.linspace(0, 5, 51), "z", on(0, SIGMA_Z))


def monitored() -> Workload:
    """A qubit whose record is kept in y, over 300 steps."""
    model = cq.Model(variables=["y"], hamiltonian=SIGMA_X / 2, channels=[cq.Monitor(0.6 * SIGMA_Z, {"y": 1})])
    return Workload(model, cq.State([1, 0], {"y": 0}), np.linspace(0, 3, 31), {"z": SIGMA_Z}, cq.Splitting(0.01))


#: The five that have speed targets against a peer.
MAIN = {
    "stern-gerlach": stern_gerlach,
    "oscillator": oscillator,
    "anharmonic": anharmonic,
    "cavity": lambda: cavity().workload(),
    "chain": lambda: chain().workload(),
}
ALL = MAIN | {
    "euler-stern-gerlach": lambda: stern_gerlach().using(cq.Euler(1e-4)),
    "euler-anharmonic": lambda: anharmonic().using(cq.Euler(1e-3)),
    "monitored": monitored,
}
