"""Derivatives through jumps: their values beside those of Dynamiqs and the exact ones, and what they cost.

    taskset -c 0 python bench/gradients.py [peers] [cost]

The model of the first part is a driven atom that decays, and the quantity is its excited population at t = 2.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

import cqtraj as cq
from cqtraj.ops import projector, sigma_minus, sigma_x, sigma_y, sigma_z

VALUES, END = {"rabi": 2.0, "gamma": 1.0}, 2.0
EXCITED = {"e": projector(2, 0)}
ATOM = cq.Model(params=VALUES, hamiltonian=[("rabi/2", sigma_x)], channels=[cq.Jump(sigma_minus, "gamma")])
#: Gives the derivative by each parameter, and the standard error of each.
Estimate = Callable[[], tuple[Any, Any]]


def exact() -> np.ndarray:
    """From the Bloch equations for (1, y, z), by the Fréchet derivative of their exponential."""
    by_rabi, by_gamma = np.array([[0, 0, 0], [0, 0, -1], [0, 1, 0]]), np.array([[0, 0, 0], [0, -0.5, 0], [-1, 0, -1]])
    generator = VALUES["rabi"] * by_rabi + VALUES["gamma"] * by_gamma
    return np.array(
        [(linalg.expm_frechet(END * generator, END * by)[1] @ [1, 0, 1])[2] / 2 for by in (by_rabi, by_gamma)]
    )


def ours(ntraj: int) -> tuple[Any, Any]:
    options = {"observables": EXCITED, "gradient": list(VALUES), "seed": 1, "threads": 1, "progress": False}
    result = cq.simulate(ATOM, cq.State([1, 0]), [0, END], ntraj=ntraj, **options)
    return tuple([of[name]["e"][-1] for name in VALUES] for of in (result.gradient, result.gradient_stderr))


def of_dynamiqs(ntraj: int) -> dict[str, Estimate]:
    """Automatic differentiation through each of its two solvers for jumps, and through `mesolve`."""
    import dynamiqs as dq
    import jax
    import optimistix

    dq.set_precision("double")
    dq.set_progress_meter(False)
    keys, values = jax.random.split(jax.random.key(1), ntraj), np.array(list(VALUES.values()))

    def problem(x: Any) -> tuple[Any, ...]:
        return x[0] / 2 * dq.sigmax(), [x[1] ** 0.5 * dq.sigmam()], dq.basis(2, 0)

    def sampled(method: Any, times: Any, x: Any, key: Any) -> Any:
        options = {"exp_ops": [EXCITED["e"]], "method": method, "save_states": False, "nmaxclick": 20}
        return dq.jssesolve(*problem(x), times, key[None], **options).expects[0, 0, -1].real

    def solved(x: Any) -> Any:
        return dq.mesolve(*problem(x), [0, END], exp_ops=[EXCITED["e"]]).expects[:, -1].real

    def estimate(derivative: Any) -> tuple[Any, Any]:
        found = np.asarray(derivative(values))
        return found.mean(axis=0), found.std(axis=0) / np.sqrt(len(found))

    def of_each_key(derivative: Any) -> Any:
        return lambda x: jax.vmap(partial(derivative, x))(keys)

    # Event has no forward mode.
    event = dq.method.Event(root_finder=optimistix.Newton(1e-6, 1e-6, optimistix.rms_norm))
    functions = {
        "jssesolve, Event": of_each_key(jax.grad(partial(sampled, event, jax.numpy.array([0, END])))),
        "jssesolve, EulerJump(0.002)": of_each_key(
            jax.jacfwd(partial(sampled, dq.method.EulerJump(0.002), (0.0, END)))
        ),
        "mesolve, no trajectories": jax.jacrev(solved),
    }
    return {f"Dynamiqs {name}": partial(estimate, jax.jit(one)) for name, one in functions.items()}


def cpu_seconds(call: Callable[[], object], rounds: int = 3) -> float:
    """The least of a few calls. The first one also compiles."""
    took = []
    for _ in range(rounds):
        began = time.process_time()
        call()
        took.append(time.process_time() - began)
    return min(took)


def peers(ntraj: int = 10_000) -> None:
    print(
        f"{ntraj:,} trajectories\n{'exact':40}",
        *(f"by {name} {x:8.4f}{'':9}" for name, x in zip(VALUES, exact(), strict=True)),
    )
    for label, estimate in {"cqtraj": partial(ours, ntraj), **of_dynamiqs(ntraj)}.items():
        found = (f"by {name} {x:8.4f} ± {error:.4f}" for name, x, error in zip(VALUES, *estimate(), strict=True))
        print(f"{label:40}", *found, f"in {cpu_seconds(estimate, 2):.3g} s", flush=True)


def cost() -> None:
    pulse = {f"a{k}": 0.5 for k in range(1, 11)}
    shaped = ATOM._replace(params=VALUES | pulse, hamiltonian=[(f"{a}*sin({a[1:]}*t)", sigma_x) for a in pulse])
    loop = cq.Model(
        variables=["x"],
        params={"rabi": 2, "gain": 0.7, "k": 1},
        drift={"x": "-x"},
        hamiltonian=[("rabi/2", sigma_x), ("x/2", sigma_y)],
        channels=[cq.Monitor([("sqrt(k)/2", sigma_z)], {"x": "gain"}, efficiency=0.6)],
    )
    stop = cq.Model(
        variables=["x"], params={"level": 1}, dim=2, channels=[cq.Noise({"x": 1}), cq.Trigger("x >= level", stop=True)]
    )
    cases = {
        "a driven atom": (ATOM, 2, 2e6, [["gamma"], ["rabi", "gamma"]]),
        "an atom under a shaped pulse": (shaped, 2, 1e5, [["a1"], list(pulse)]),
        "a monitored qubit with feedback": (loop, 2, 5e5, [["gain"], ["rabi", "gain", "k"]]),
        "Stern-Gerlach": (cq.models.stern_gerlach(), 0.2, 1e6, [["tau"], ["B", "m", "tau"]]),
        "a stop at a threshold": (stop, 2, 5e5, [["level"]]),
    }
    for label, (model, end, ntraj, gradients) in cases.items():
        start, times = cq.State([1, 0], dict.fromkeys(model.names, 0)), np.linspace(0, end, 11)
        run = partial(
            cq.simulate, model, start, times, ntraj=ntraj, observables=EXCITED, seed=1, threads=1, progress=False
        )
        plain = cpu_seconds(run)
        ratios = (f"{cpu_seconds(partial(run, gradient=one), 2) / plain:.1f} for k = {len(one)}" for one in gradients)
        print(f"the time with a gradient over that without, for {label}:", ", ".join(ratios), flush=True)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["peers", "cost"]:
        {"peers": peers, "cost": cost}[part]()
