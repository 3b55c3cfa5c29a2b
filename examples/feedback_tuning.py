"""Tunes the gain and the phase of a feedback loop that holds a decaying qubit in a superposition.

The qubit's fluorescence is read by homodyne detection, with the local oscillator at some phase. The current turns the
qubit about y. The optimiser sees only trajectories, and the master equation confirms what it finds.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy import optimize

import cqtraj as cq
from cqtraj.ops import sigma_minus, sigma_x, sigma_y

NAMES = ["gain", "phase"]
model = cq.Model(
    params=dict.fromkeys(NAMES, 0),
    hamiltonian=0.3 * sigma_y,
    channels=[cq.Monitor([("exp(1j*phase)", sigma_minus)], efficiency=0.8, feedback=[("gain", sigma_y)])],
)
start, times, wanted = cq.State([1, 1]), [0, 4], {"x": sigma_x}
visited = []


def tuned(values: np.ndarray) -> cq.Model:
    return model.with_params(**dict(zip(NAMES, values, strict=True)))


def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
    """Minus ⟨σx⟩ at the end, and its gradient."""
    result = cq.simulate(tuned(values), start, times, ntraj=10_000, observables=wanted, gradient=NAMES, seed=1)
    return -result.mean["x"][-1], -np.array([result.gradient[name]["x"][-1] for name in NAMES])


def exact_loss(values: np.ndarray) -> float:
    return -cq.solve(tuned(values), start, times, observables=wanted).mean["x"][-1]


guess, bounds = np.array([-0.5, 1.0]), [(-1.5, 0), (-1.2, 1.2)]
# The gradient has an error of about 0.01, so there is no use in asking for a smaller one.
best = optimize.minimize(loss, guess, jac=True, bounds=bounds, callback=visited.append, options={"gtol": 0.02})
truth = optimize.minimize(exact_loss, guess, method="Nelder-Mead", options={"xatol": 1e-3})
print(f"gain {best.x[0]:.3f} and phase {best.x[1]:.3f} give ⟨σx⟩ = {-exact_loss(best.x):.4f}, after {best.nfev} runs")
print(f"the master equation has its best, {-truth.fun:.4f}, at {truth.x[0]:.3f} and {truth.x[1]:.3f}")

gains, phases = (np.linspace(*ends, 13) for ends in bounds)
with cq.plot.style():
    figure, ax = plt.subplots(figsize=(4.6, 3.2))
    landscape = [[-exact_loss(np.array([gain, phase])) for gain in gains] for phase in phases]
    figure.colorbar(ax.contourf(gains, phases, landscape, 14, cmap="Blues"), label=r"$\langle\sigma_x\rangle$, solved")
    ax.plot(*np.transpose([guess, *visited]), "o-", color=cq.plot.COLORS[1], label="sampled gradients")
    ax.plot(*truth.x, "w+", markersize=10)
    ax.set(xlabel="gain", ylabel="phase")
    ax.legend(loc="lower right")
    figure.savefig("feedback_tuning.png", dpi=110)

if exact_loss(best.x) > truth.fun + 0.003:
    sys.exit("The loop that was found is worse than the best one.")
