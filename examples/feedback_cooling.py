"""Cools an oscillator with a force against its estimated momentum, at several efficiencies of the position monitor.

The model is linear, so the observer's state is the Kalman filter's. The stationary energy is the sum of that
state's own spread, from a Riccati equation, and of the spread of its centre, from a Lyapunov equation.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy import linalg

import cqtraj as cq

LEVELS, STRENGTH, FRICTION = 10, 0.3, 1.0
x, p, number = cq.ops.position(LEVELS), cq.ops.momentum(LEVELS), cq.ops.number(LEVELS)
model = cq.Model(
    variables=["record"],
    params={"efficiency": 1, "friction": FRICTION},
    estimates={"velocity": p},
    hamiltonian=[(1, number), ("friction*velocity", x)],
    channels=[cq.Monitor(STRENGTH**0.5 * x, gain={"record": 1}, efficiency="efficiency")],
    truncated=False,  # the top level holds about 0.1%, which is far below the error bars of this small run
)
start, times = cq.State(cq.ops.basis(LEVELS, 0), {"record": 0}), np.linspace(0, 16, 33)


def exact(efficiency: float) -> tuple[float, float]:
    """The stationary occupation, and the part of it that no feedback could remove."""
    free, rate = np.array([[0, 1], [-1, 0]]), 4 * efficiency * STRENGTH
    own = linalg.solve_continuous_are(free.T, [[1], [0]], np.diag([0, STRENGTH]), 1 / rate)
    centre = linalg.solve_continuous_lyapunov(free - np.diag([0, FRICTION]), -rate * np.outer(own[0], own[0]))
    return (np.trace(own + centre) - 1) / 2, (np.trace(own) - 1) / 2


efficiencies = [0.3, 0.55, 1]
results = [
    cq.simulate(
        model.with_params(efficiency=efficiency),
        start,
        times,
        ntraj=128,
        observables={"n": number},
        stationary=6,
        method=cq.Splitting(0.025),
        check=False,
        seed=1,
    ).stationary
    for efficiency in efficiencies
]
found, errors = np.array([(result.mean["n"], result.stderr["n"]) for result in results]).T

dense = np.linspace(0.2, 1)
with cq.plot.style():
    figure, ax = plt.subplots(figsize=(4.6, 3))
    ax.errorbar(efficiencies, found, 2 * errors, fmt="o", label="simulated")
    total, floor = np.transpose([exact(efficiency) for efficiency in dense])
    ax.plot(dense, total, "k:", label="Kalman filter")
    ax.fill_between(dense, floor, color="0.9", label="unknown to the observer")
    ax.set(xlabel="efficiency η", ylabel="stationary occupation", ylim=(0, None))
    ax.legend()
    figure.savefig("feedback_cooling.png", dpi=110)

if (abs(found - [exact(efficiency)[0] for efficiency in efficiencies]) > 5 * errors).any():
    sys.exit("The occupation does not agree with the Kalman filter's.")
