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


def until(end: float, model: cq.Model, start: cq.State, **observables: Any) -> Workload:
    """With the 20 outputs that the loops under noise have."""
    return Workload(model, start, np.linspace(0, end, 21), observables)


def lowering(dim: int) -> Any:
    return sparse.diags_array(np.sqrt(np.arange(1, dim)), offsets=1).tocsr()


def in_field(first: Any, second: Any, tau: float) -> cq.Model:
    couplings = [cq.Coupling(first, "q", tau), cq.Coupling(second, "-q", tau)]
    return cq.Model(pairs=[("q", "p")], classical_hamiltonian="p**2/2", channels=couplings)


def stern_gerlach() -> Workload:
    return Workload(in_field(GROUND, EXCITED, 0.01), cq.State([1, 1], ORIGIN), np.linspace(0, 0.1, 101), {"u0": GROUND})


def collapse() -> Workload:
    return replace(stern_gerlach(), observables={"product": "q*p", "spin": SIGMA_Z})


def sisyphus() -> Workload:
    """The first level is the excited one, whose decay gives a recoil."""
    model = cq.Model(
        pairs=[("q", "p")],
        classical_hamiltonian="p**2/2",
        hamiltonian=[GROUND, ("1.5*cos(q)", SIGMA_X)],
        channels=[cq.Jump(RAISE, shift={"p": "0.2*(u - 0.5 + sin(2*q))"}, draws={"u": "uniform"})],
    )
    start = cq.State([0, 1], {"q": 0, "p": 0.5})
    return Workload(model, start, np.linspace(0, 40, 21), {"square": "p**2", "spin": SIGMA_Z})


def without_jumps(workload: Workload) -> Workload:
    """The trajectories differ by their starts."""
    given = workload.model
    model = cq.Model(
        pairs=given.pairs, classical_hamiltonian=given.classical_hamiltonian, hamiltonian=given.hamiltonian
    )
    return Workload(model, cq.State([1, 0], dict.fromkeys("qp", cq.Normal(0, 0.5))), workload.times, {"u0": GROUND})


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


def stiff_hybrid() -> Workload:
    """A quantum oscillator of 40 levels, ten times as fast as the classical one that displaces it."""
    a = lowering(40)
    model = cq.Model(
        pairs=[("q", "p")],
        classical_hamiltonian="(p**2 + q**2)/2",
        hamiltonian=[(10, a.T @ a), ("q", a + a.T)],
        channels=[cq.Jump(a, 0.4, {"p": 0.2}), cq.Jump(a.T, 0.2, {"p": -0.2})],
    )
    return Workload(model, cq.State(np.eye(1, 40)[0], {"q": 2, "p": 0}), np.linspace(0, 10, 21), {"n": a.T @ a})


@dataclass(frozen=True)
class Lindblad:
    """A problem without classical variables, in a form that the other solvers take too."""

    hamiltonian: Any
    jumps: list[Any]
    times: np.ndarray
    name: str
    observable: Any
    level: int = 0  #: that it starts in
    drive: Any = None  #: the operator that cos(t) multiplies
    monitor: Any = None
    truncated: bool | None = None

    def workload(self) -> Workload:
        terms = [(1, self.hamiltonian)] + [("cos(t)", self.drive)] * (self.drive is not None)
        monitors = [] if self.monitor is None else [cq.Monitor(self.monitor)]
        model = cq.Model(hamiltonian=terms, channels=[*map(cq.Jump, self.jumps), *monitors], truncated=self.truncated)
        return Workload(model, cq.State(np.eye(1, model.dim, self.level)[0]), self.times, {self.name: self.observable})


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


def random_hermitian(dim: int, seed: int) -> np.ndarray:
    """From the Gaussian unitary ensemble, with eigenvalues from about -1.4 to 1.4."""
    entries = np.random.default_rng(seed).normal(size=(dim, dim, 2)).view(complex)[..., 0]
    return (entries + entries.conj().T) / np.sqrt(8 * dim)


def number(dim: int) -> Any:
    return lowering(dim).T @ lowering(dim)


def dense() -> Lindblad:
    """200 levels, and no zero in any operator."""
    jumps = [0.7 * random_hermitian(200, seed) @ random_hermitian(200, seed + 5) for seed in (1, 2)]
    return Lindblad(5 * random_hermitian(200, 0), jumps, np.linspace(0, 20, 21), "n", number(200))


def weakly_damped() -> Lindblad:
    """Hundreds of periods lie between two jumps."""
    hamiltonian, jumps = 50 * random_hermitian(100, 0), [0.02 * lowering(100)]
    return Lindblad(hamiltonian, jumps, np.linspace(0, 200, 21), "n", number(100))


def dicke() -> Lindblad:
    """A spin 4 in a cavity of 16 levels, without the rotating-wave approximation."""
    a, spin_x, spin_z = (
        cq.ops.on_site(operator, site, (16, 9))
        for operator, site in ((cq.ops.destroy(16), 0), (cq.ops.spin_x(4), 1), (cq.ops.spin_z(4), 1))
    )
    photons = a.dag() @ a
    hamiltonian, jump, observable = (
        operator.tocoo().tocsr()
        for operator in (20 * (photons + spin_z) + 5 * spin_x @ (a + a.dag()), np.sqrt(0.1) * a, photons)
    )
    return Lindblad(hamiltonian, [jump], np.linspace(0, 30, 31), "n", observable, level=4)


def kerr() -> Lindblad:
    """Driven and stiff: its top level turns at the rate 1,482."""
    a = lowering(40)
    return Lindblad(a.T @ number(40) @ a, [0.3 * a], np.linspace(0, 10, 21), "n", number(40), drive=2 * (a + a.T))


def homodyne() -> Lindblad:
    """A weakly nonlinear oscillator, whose output is measured."""
    a = lowering(30)
    return Lindblad(0.05 * a.T @ number(30) @ a + a + a.T, [], np.linspace(0, 10, 21), "n", number(30), monitor=a)


def monitored() -> Workload:
    """A qubit whose record is kept in y, over 300 steps."""
    model = cq.Model(variables=["y"], hamiltonian=SIGMA_X / 2, channels=[cq.Monitor(0.6 * SIGMA_Z, {"y": 1})])
    return Workload(model, cq.State([1, 0], {"y": 0}), np.linspace(0, 3, 31), {"z": SIGMA_Z}, cq.Splitting(0.01))


#: Those on which threads are timed too.
MAIN = {
    "stern-gerlach": stern_gerlach,
    "oscillator": oscillator,
    "anharmonic": anharmonic,
    "cavity": lambda: cavity().workload(),
    "chain": lambda: chain().workload(),
}
