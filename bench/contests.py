"""Each workload with its peers, and their settings."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import cqtraj as cq
import everyday
import jump_loops
import loops
import peers
import solvers
import workloads


class Contest(NamedTuple):
    words: str
    ours: Callable[[int], Any]
    peers: dict[str, peers.Peer]


def named(names: Any, run: Callable[[int], np.ndarray]) -> peers.Peer:
    def peer(ntraj: int) -> peers.Means:
        return dict(zip(names, run(ntraj), strict=True))

    peer.batch = getattr(run, "batch", 1)
    return peer


def looped(names: Any, loop: Callable[[int], np.ndarray]) -> dict[str, peers.Peer]:
    return {"Numba loop": named(names, lambda ntraj: loop(ntraj)[0] / ntraj)}


def with_jumps(words: str, workload: workloads.Workload, loop: Callable[[int], np.ndarray], *also: str) -> Contest:
    return Contest(words, workload.run, looped([*also, *workload.observables], loop))


def with_noise(name: str, words: str) -> Contest:
    one = everyday.ALL[name]()
    others = looped(one.workload.observables, one.theirs)
    if one.diffrax:
        equation, solver, steps = one.diffrax
        run = solvers.by_diffrax(equation, one.workload.times, solver, steps)
        others[f"Diffrax {solver}"] = named(one.workload.observables, run)
    # Left to itself, a large run would shorten its steps, and so have less bias than the peers.
    return Contest(words, one.workload.using(cq.Splitting()).run, others)


def without_jumps(name: str, words: str, workload: workloads.Workload) -> Contest:
    ways = {"heyoka": False, "heyoka, interpolated": True}
    runs = {
        way: solvers.by_heyoka(name, workload.times, cq.Adaptive().rtol, is_dense) for way, is_dense in ways.items()
    }
    return Contest(words, workload.run, {way: named(("q", "p", "u0"), run) for way, run in runs.items()})


def lindblad(words: str, problem: workloads.Lindblad, dynamiqs_batch: int = 0) -> Contest:
    others = {"Dynamiqs": peers.dynamiqs_jumps(problem, dynamiqs_batch)} if dynamiqs_batch else {}
    return Contest(words, problem.workload().run, peers.by_qutip(problem) | others)


def one_long(words: str, method: Any) -> Contest:
    """Each trajectory is a call of its own. Its end differs a little from the last, so that it pays for its pilot."""
    one, calls, step = everyday.ALL["spin-boson"](), itertools.count(), 0.1

    def ours(count: int) -> None:
        for _ in range(count):
            times = np.linspace(0, 20_000 - 1e-6 * next(calls), loops.OUTPUTS + 1)
            replace(one.workload, times=times).run(1, method=method)

    def theirs(count: int) -> peers.Means:
        one.loop(count, round(20_000 / loops.OUTPUTS / step), step)
        return {}

    return Contest(words, ours, {"Numba loop": theirs})


PUBLISHED: dict[str, Callable[[], Contest]] = {
    "stern-gerlach": lambda: with_jumps(
        "a spin collapses and pushes a particle",
        workloads.stern_gerlach(),
        jump_loops.stern_gerlach(jump_loops.point_and_population),
        *"qp",
    ),
    "collapse": lambda: with_jumps(
        "stern-gerlach with the observable q·p",
        workloads.collapse(),
        jump_loops.stern_gerlach(jump_loops.product_and_spin),
    ),
    "oscillator": lambda: with_jumps("jumps among 256 levels", workloads.oscillator(), jump_loops.oscillator, *"qp"),
    "anharmonic": lambda: with_jumps("a qubit jumps in a well", workloads.anharmonic(), jump_loops.anharmonic(), *"qp"),
    "sisyphus": lambda: with_jumps("an atom recoils in a standing wave", workloads.sisyphus(), jump_loops.sisyphus()),
    "standing-wave": lambda: without_jumps(
        "standing-wave", "sisyphus without its jumps", workloads.without_jumps(workloads.sisyphus())
    ),
    "quartic-well": lambda: without_jumps(
        "quartic-well", "anharmonic without its jumps", workloads.without_jumps(workloads.anharmonic())
    ),
    **{
        name: partial(with_noise, name, words)
        for name, words in {
            "spin-boson": "a qubit pushes a noisy oscillator",
            "double-well": "spin-boson in a double well",
            "near-a-mass": "a monitor that depends on z",
            "coloured-noise": "classical noise on a qubit",
            "lattice": "64 noisy sites",
            "bang-bang": "feedback that switches",
            "readout": "a record stops at a threshold",
            "box": "a spin diffuses between walls",
        }.items()
    },
    "one-long": lambda: one_long("one spin-boson trajectory to t = 20,000", None),
    "one-long-fixed": lambda: one_long("one-long at the loop's step", cq.Splitting(0.1)),
    "cavity": lambda: lindblad("an atom in a cavity, 40 levels", workloads.cavity(), 32),
    "chain": lambda: lindblad("ten spins, 1,024 levels", workloads.chain(), 4),
    "dense": lambda: lindblad("dense operators, 200 levels", workloads.dense()),
    "weakly-damped": lambda: lindblad("rare jumps, 100 levels", workloads.weakly_damped()),
    "dicke": lambda: lindblad("the Dicke model, 144 levels", workloads.dicke()),
    "kerr": lambda: lindblad("a driven Kerr oscillator, 40 levels", workloads.kerr()),
    "homodyne": lambda: Contest(
        "a monitored oscillator, 30 levels", workloads.homodyne().workload().run, peers.homodyne()
    ),
}
ALL = PUBLISHED | {
    "stiff-hybrid": lambda: Contest(
        "a fast oscillator", workloads.stiff_hybrid().run, peers.general_path(workloads.stiff_hybrid())
    ),
    "euler-stern-gerlach": lambda: Contest(
        "first-order steps", workloads.stern_gerlach().using(cq.Euler(1e-4)).run, peers.from_loop(peers.stern_gerlach)
    ),
    "euler-anharmonic": lambda: Contest(
        "first-order steps", workloads.anharmonic().using(cq.Euler(1e-3)).run, peers.from_loop(peers.anharmonic)
    ),
    "monitored": lambda: Contest("a qubit, at a fixed step", workloads.monitored().run, peers.monitored()),
}
