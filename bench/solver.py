"""The time that `solve` and `simulate` each need for an error, on one thread. docs/solving.md has the figures.

The error is the largest over all means and times, in units of each quantity's largest spread. For `solve` it is the
one that it reports. For `simulate` it is one standard error, and the time is scaled up from a shorter run.
"""

import math
import resource
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import cqtraj as cq

SX, SZ, LOWER = cq.ops.sigma_x, cq.ops.sigma_z, cq.ops.sigma_minus
ERRORS, NTRAJ = (1e-3, 1e-4), 5000


def workloads() -> Iterator[tuple[str, cq.Model, cq.State]]:
    filtered = cq.Model(
        variables=["D"], drift={"D": "-D"}, hamiltonian=[("0.5 + 0.3*D", SX)], channels=[cq.Monitor(SZ, {"D": 0.5})]
    )
    yield "feedback on a filter", filtered, cq.State([1, 0], {"D": 0})
    channels = [cq.Monitor(0.5 * SZ, {"y": 1}), cq.Trigger("abs(y) >= 2", stop=True)]
    yield (
        "readout to a threshold",
        cq.Model(variables=["y"], hamiltonian=0.2 * SX, channels=channels),
        cq.State([2, 1], {"y": 0}),
    )
    trap = partial(cq.Model, pairs=[("q", "p")], classical_hamiltonian="(q**2 + p**2)/2", drift={"p": "-0.2*p"})
    pushed = trap(hamiltonian=0.5 * SX, channels=[cq.BackReaction([("0.5*q", SZ)], noise={"p": 0.5})])
    yield "back-reaction on q and p", pushed, cq.State([1, 1], {"q": 0, "p": 0})
    kicks = [cq.Jump(LOWER, "1 + 0.5*cos(q)", {"p": 0.3}), cq.Jump(LOWER.dag(), 0.4, {"p": -0.3})]
    cloud = {"q": cq.Normal(0, 0.5), "p": cq.Normal(0, 0.5)}
    yield "kicks on q and p", trap(hamiltonian=[("q", SZ), (0.75, SX)], channels=kicks), cq.State([1, 0], cloud)


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    began = time.process_time()
    found = run()
    return time.process_time() - began, found


def against_mesolve() -> None:
    """Driven oscillators, of which the smallest is a qubit. QuTiP gets its default tolerances, and then tight ones."""
    import qutip

    for dim, end in ((2, 1000), (20, 200), (60, 100)):
        lower, times = qutip.destroy(dim), np.linspace(0, end, 101)
        static, drive, loss = lower.dag() * lower, 0.3 * (lower + lower.dag()), 0.3 * lower
        model = cq.Model(hamiltonian=[(1, static), ("cos(t)", drive)], channels=[cq.Jump(loss)], truncated=False)
        ours = timed(partial(cq.solve, model, cq.State(np.eye(dim)[0]), times))[0]
        mesolve = partial(qutip.mesolve, [static, [drive, lambda t: math.cos(t)]], qutip.basis(dim), times, [loss])
        default, tight = (timed(partial(mesolve, options=given))[0] for given in ({}, {"rtol": 1e-10, "atol": 1e-12}))
        print(f"{dim:2} driven levels: solve {ours:.2f} s, mesolve {default:.2f} s, or {tight:.2f} s at 1e-10")


def over_long_times() -> None:
    for noise, end in ((0.18, 1e7), (0.13, 1e13)):
        well = cq.Model(variables=["x"], drift={"x": "x - x**3"}, channels=[cq.Noise({"x": noise})])
        seconds = timed(partial(cq.solve, well, cq.State([1], {"x": 1}), np.linspace(0, end, 21)))[0]
        print(f"a double well up to its Kramers time of {end:.0e}: {seconds:.2f} s")
    atom = cq.Model(variables=["n"], hamiltonian=SX, channels=[cq.Jump(LOWER, 1, {"n": 1})])
    for count in (10**4, 10**5):
        seconds = timed(partial(cq.solve, atom, cq.State([0, 1], {"n": 0}), np.linspace(0, 5000, count)))[0]
        print(f"{count:,} output times: {seconds:.2f} s")


def main() -> None:
    times, observables = np.linspace(0, 5, 21), {"z": SZ}
    cq.solve(cq.Model(hamiltonian=SX), cq.State([1, 0]), times)  # so that no import is timed
    for name, model, start in workloads():
        asked = (model, start, times)
        took, run = timed(partial(cq.simulate, *asked, observables=observables, ntraj=NTRAJ, seed=1, threads=1))
        for error in ERRORS:
            seconds, solution = timed(partial(cq.solve, *asked, observables=observables, rtol=error))
            worst = max(run.stderr[key].max() / np.sqrt(solution.var[key].max()) for key in run.mean)
            cells = " × ".join(str(len(points)) for points in solution.points.values())
            sampling = took * (worst / error) ** 2
            print(f"{name:26}{error:6.0e}  solve {seconds:6.2f} s on {cells:10} simulate {sampling:8.0f} s", flush=True)
        if not any(isinstance(channel, cq.Trigger) for channel in model.channels):
            print(f"{name:34}steady_state {timed(partial(cq.steady_state, model, start))[0]:.2f} s", flush=True)
    against_mesolve()
    over_long_times()
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GiB")


if __name__ == "__main__":
    main()
