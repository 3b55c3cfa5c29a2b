"""A test mass near a mass that is in two places at once, in two theories.

With back-reaction, the source collapses and the test mass falls towards one of the places. In the mean-field theory it
falls towards a point between them, where the source never is.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import cqtraj as cq

PLACES, CHANCES, NOISE = np.array([1.0, -1.0]), np.array([0.65, 0.35]), 0.06
# The test mass moves along a line that passes the two places at a distance of 1.
potential = [(f"-1/sqrt(1 + (q - {place})**2)", cq.ops.projector(2, level)) for level, place in enumerate(PLACES)]
start, times = cq.State(np.sqrt(CHANCES), {"q": 0, "p": 0}), np.linspace(0, 2.5, 51)


def theory(channel: cq.BackReaction | cq.MeanField) -> cq.Model:
    return cq.Model(pairs=[("q", "p")], classical_hamiltonian="p**2/2", channels=[channel])


hybrid = cq.simulate(
    theory(cq.BackReaction(potential, noise={"p": NOISE})),
    start,
    times,
    ntraj=20_000,
    densities={"P": cq.Density(1, {"q": np.linspace(-2, 2, 81)})},
    conditionals={f"q{level}": cq.Conditional("q", level=level) for level in (0, 1)},
    keep=30,
    seed=1,
)
semiclassical = cq.trajectory(theory(cq.MeanField(potential)), start, times, seed=1).z["q"]

with cq.plot.style():
    figure, (left, right) = plt.subplots(1, 2, figsize=(7, 2.9))
    for kept in hybrid.trajectories:
        (line,) = left.plot(times, kept.z["q"], color=cq.plot.COLORS[0], linewidth=0.6)
    line.set_label("BackReaction")
    left.plot(times, semiclassical, color=cq.plot.COLORS[1], linewidth=2, label="MeanField")
    left.set(xlabel="time $t$", ylabel="position $q$ of the test mass")
    left.legend()
    cq.plot.density(hybrid, "P", ax=right, fill=True).axvline(semiclassical[-1], color=cq.plot.COLORS[1], linewidth=2)
    figure.savefig("superposed_mass.png", dpi=110)


# The checks use neither channel. No term moves the source, so each of its places gives Newton's equation with noise.
def forces(q: np.ndarray) -> np.ndarray:
    return (PLACES - q) / (1 + (q - PLACES) ** 2) ** 1.5


ehrenfest = solve_ivp(lambda _, z: [z[1], CHANCES @ forces(z[0])], times[[0, -1]], [0, 0], t_eval=times, rtol=1e-10)
if abs(semiclassical - ehrenfest.y[0]).max() > 1e-5:
    sys.exit("The mean field does not agree with the Ehrenfest equations.")

random, dt = np.random.default_rng(1), times[-1] / 250
q, p = np.zeros((2, 10_000, 2))
for _ in range(250):
    q += dt / 2 * p
    p += dt * forces(q) + NOISE * np.sqrt(dt) * random.standard_normal(p.shape)
    q += dt / 2 * p
for level, ends in enumerate(q.T):
    found = hybrid.conditional[f"q{level}"]
    if abs(found.mean[-1] - ends.mean()) > 5 * np.hypot(found.stderr[-1], ends.std() / np.sqrt(len(ends))):
        sys.exit("The back-reaction does not agree with the Langevin equation.")
