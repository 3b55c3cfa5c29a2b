"""The current through a double quantum dot, and its noise, while the detuning ε of the dots jitters.

An electron enters the left dot, tunnels to the right one, and is counted as it leaves. The detuning carries charge
noise with a finite memory, so no Lindblad equation for the dots alone describes it.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import cqtraj as cq

EMPTY, LEFT, RIGHT = range(3)
ENTRY, EXIT, TUNNELLING = 1.0, 0.4, 0.5


def move(to: int, source: int) -> np.ndarray:
    return np.outer(np.eye(3)[to], np.eye(3)[source])


dots = cq.Model(
    variables=["jitter", "n"],
    params={"detuning": 0, "size": 1},
    drift={"jitter": "-0.5*jitter"},
    hamiltonian=[("detuning + size*jitter", move(LEFT, LEFT)), (TUNNELLING, move(LEFT, RIGHT) + move(RIGHT, LEFT))],
    channels=[cq.Noise({"jitter": 1}), cq.Jump(move(LEFT, EMPTY), ENTRY), cq.Jump(move(EMPTY, RIGHT), EXIT, {"n": 1})],
)
start, detunings = cq.State([1, 0, 0], {"jitter": cq.Normal(0, 1), "n": 0}), np.linspace(0, 2, 17) ** 2

with cq.plot.style():
    figure, axes = plt.subplots(1, 2, figsize=(7, 3))
    for size, colour in zip((0, 1), cq.plot.COLORS, strict=False):
        models = [dots.with_params(detuning=detuning, size=size) for detuning in detunings]
        solved = np.array([cq.steady_state(model, start, rtol=0.01).cumulants["n"][:2] for model in models])
        # The closed form, for a steady detuning.
        exact = TUNNELLING**2 * EXIT / (TUNNELLING**2 * (2 + EXIT / ENTRY) + EXIT**2 / 4 + detunings**2)
        if size == 0 and not np.allclose(solved[:, 0], exact, rtol=1e-6):
            sys.exit("The current does not agree with the closed form.")
        for order, ax in enumerate(axes):
            ax.plot(detunings, solved[:, order], color=colour, label=f"jitter of {size}")
        for index in (0, 8, 12) * size:
            run = cq.simulate(models[index], start, [0, 20, 35, 50], ntraj=1000, stationary=20, seed=1).stationary
            found, errors = run.cumulants["n"][:2], run.cumulants_stderr["n"][:2]
            if (abs(found - solved[index]) > 5 * errors).any():
                sys.exit(f"The trajectories do not agree with the steady state at ε = {detunings[index]:g}.")
            for order, ax in enumerate(axes):
                ax.errorbar(detunings[index], found[order], 2 * errors[order], fmt="o", markersize=3, color=colour)
    axes[0].set(xlabel="mean detuning ε", ylabel="current $c_1$", ylim=0)
    axes[1].set(xlabel="mean detuning ε", ylabel="noise $c_2$", ylim=0)
    axes[0].legend()
    figure.savefig("current_noise.png", dpi=110)
