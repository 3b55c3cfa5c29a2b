"""The same workloads for other solvers. Each peer maps a number of trajectories to its last means.

The two Numba loops here follow the paper's first-order rule, for a comparison with `Euler`.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
from scipy import sparse

import cqtraj as cq
import workloads

#: Each at the last time, or at the last few.
Means = dict[str, Any]
Peer = Callable[[int], Means]
compiled = numba.njit(fastmath=True)
# Numba compiles only NumPy's older random functions without the cost of passing a generator.
uniform, normal = np.random.random, np.random.standard_normal


@compiled
def weight(amplitude: complex) -> float:
    return amplitude.real * amplitude.real + amplitude.imag * amplitude.imag


@compiled
def stern_gerlach(ntraj: int) -> np.ndarray:
    step, tau, per_output = 1e-4, 0.01, 10
    chance, totals = step / tau, np.zeros((101, 3))
    for _ in range(ntraj):
        up = down = complex(np.sqrt(0.5))
        q = p = 0.0
        for row in totals[1:]:
            for _ in range(per_output):
                luck = uniform()
                if luck >= chance:
                    turn = complex(1 - chance / 2, step * q)
                    up, down, q = up * turn.conjugate(), down * turn, q + step * p
                    shrink = 1 / np.sqrt(weight(up) + weight(down))
                    up, down = shrink * up, shrink * down
                elif luck < chance * weight(up):
                    up, down, p = up / np.sqrt(weight(up)), 0j, p - tau
                else:
                    up, down, p = 0j, down / np.sqrt(weight(down)), p + tau
            row[0], row[1], row[2] = row[0] + q, row[1] + p, row[2] + weight(up)
    return totals / ntraj


@compiled
def anharmonic(ntraj: int) -> np.ndarray:
    step, per_output, totals = 1e-3, 100, np.zeros((41, 3))
    for _ in range(ntraj):
        low, high, q, p = 1 + 0j, 0j, normal() / 2, normal() / 2
        for row in totals[1:]:
            for _ in range(per_output):
                pump, luck = step * (1 + np.cos(q) / 2), uniform()
                rising = pump * weight(low)
                if luck >= rising + 0.4 * step * weight(high):
                    drive = -0.75j * step
                    low, high = (
                        complex(1 - pump / 2, -step * q) * low + drive * high,
                        complex(1 - 0.2 * step, step * q) * high + drive * low,
                    )
                    shrink = 1 / np.sqrt(weight(low) + weight(high))
                    low, high, q, p = shrink * low, shrink * high, q + step * p, p - step * q * (1 + q * q / 5)
                elif luck < rising:
                    low, high, p = 0j, low / np.sqrt(weight(low)), p - 0.3
                else:
                    low, high, p = high / np.sqrt(weight(high)), 0j, p + 0.3
            row[0], row[1], row[2] = row[0] + q, row[1] + p, row[2] + weight(low)
    return totals / ntraj


def from_loop(loop: Callable[[int], np.ndarray]) -> dict[str, Peer]:
    return {"first-order loop": lambda ntraj: dict(zip(("q", "p", "u0"), loop(ntraj)[-1], strict=True))}


def qutip_peer(problem: workloads.Lindblad, method: str, **options: float) -> Peer:
    import qutip

    def qobj(matrix: Any) -> Any:
        return qutip.Qobj(matrix).to("csr" if sparse.issparse(matrix) else "dense")

    hamiltonian, settings = qobj(problem.hamiltonian), {"method": method, "progress_bar": False, **options}
    start, observables = qutip.basis(hamiltonian.shape[0], problem.level), [qobj(problem.observable)]
    if problem.drive is not None:
        hamiltonian = qutip.QobjEvo([hamiltonian, [qobj(problem.drive), lambda t: math.cos(t)]])
    if problem.monitor is None:
        solver = qutip.MCSolver(hamiltonian, list(map(qobj, problem.jumps)), options=settings)
    else:
        solver = qutip.SSESolver(hamiltonian, [qobj(problem.monitor)], heterodyne=False, options=settings)
    return lambda ntraj: {problem.name: solver.run(start, problem.times, ntraj, e_ops=observables).expect[0][-1]}


def by_qutip(problem: workloads.Lindblad) -> dict[str, Peer]:
    peers = {f"QuTiP {method}": qutip_peer(problem, method, nsteps=10**7) for method in ("adams", "vern7", "tsit5")}
    # With a thousand levels, diagonalising is slow to set up and slower to run.
    is_suited = problem.drive is None and problem.hamiltonian.shape[0] <= 512
    return peers | ({"QuTiP diag": qutip_peer(problem, "diag")} if is_suited else {})


def dynamiqs_peer(solve: Callable[..., Any], name: str, batch: int) -> Peer:
    """JAX compiles anew for each batch size, so runs are whole batches of one size."""
    import jax

    seeds = itertools.count()

    def run(ntraj: int) -> dict[str, float]:
        keys = jax.random.split(jax.random.key(next(seeds)), (ntraj // batch, batch))
        return {name: float(np.mean([np.asarray(solve(keys=row).expects)[:, 0, -1].real for row in keys]))}

    run.batch = batch
    return run


def dynamiqs_jumps(problem: workloads.Lindblad, batch: int) -> Peer:
    import dynamiqs as dq

    hamiltonian, observable, *jumps = (
        dq.asqarray(m.toarray(), layout=dq.dia) for m in (problem.hamiltonian, problem.observable, *problem.jumps)
    )
    start, method = dq.basis(hamiltonian.shape[0], 0), dq.method.Event(dtmax=0.05)
    return dynamiqs_peer(
        partial(
            dq.jssesolve,
            hamiltonian,
            jumps,
            start,
            problem.times,
            exp_ops=[observable],
            method=method,
            save_states=False,
        ),
        problem.name,
        batch,
    )


def dynamiqs_homodyne(dt: float) -> Callable[..., Any]:
    import dynamiqs as dq

    problem = workloads.homodyne()
    hamiltonian, monitor, observable = (
        dq.asqarray(m.toarray(), layout=dq.dia) for m in (problem.hamiltonian, problem.monitor, problem.observable)
    )
    arguments = hamiltonian, [monitor], dq.basis(hamiltonian.shape[0], 0), tuple(problem.times)
    return partial(dq.dssesolve, *arguments, exp_ops=[observable], method=dq.method.Rouchon1(dt=dt), save_states=False)


def homodyne() -> dict[str, Peer]:
    return {
        "QuTiP platen": qutip_peer(workloads.homodyne(), "platen", dt=0.01),
        "Dynamiqs": dynamiqs_peer(dynamiqs_homodyne(0.001), "n", 64),
    }


def general_path(workload: workloads.Workload) -> dict[str, Peer]:
    """For a model that no other solver takes."""

    def run(ntraj: int) -> dict[str, float]:
        result = workload.run(ntraj, method=cq.Adaptive(shortcuts=False), seed=None)
        return {name: mean[-1] for name, mean in result.mean.items()}

    return {"general path": run}


def monitored() -> dict[str, Peer]:
    import dynamiqs as dq
    import qutip

    times, options = workloads.monitored().times, {"dt": 0.01, "progress_bar": False}
    solver = qutip.SSESolver(qutip.sigmax() / 2, [0.6 * qutip.sigmaz()], heterodyne=False, options=options)
    solve = partial(
        dq.dssesolve,
        dq.sigmax() / 2,
        [0.6 * dq.sigmaz()],
        dq.basis(2, 0),
        tuple(times),
        exp_ops=[dq.sigmaz()],
        save_states=False,
    )
    return {
        "QuTiP": lambda ntraj: {"z": solver.run(qutip.basis(2, 0), times, ntraj, e_ops=[qutip.sigmaz()]).expect[0][-1]},
        "Dynamiqs": dynamiqs_peer(partial(solve, method=dq.method.Rouchon1(dt=0.01)), "z", 4096),
    }
