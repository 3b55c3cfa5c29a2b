"""Three qubits on a classical ring of 200 oscillators. Each collapses, and sends out waves that tell how.

Given the qubits' levels the ring is linear, so its means and variances follow from its normal modes.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy import linalg

import cqtraj as cq

SITES, QUBIT_SITES, SPRING, NOISE, NTRAJ = 200, (55, 100, 145), 4, 0.3, 500
energy = " + ".join(f"(p{n}**2 + {SPRING}*(q{n} - q{(n + 1) % SITES})**2)/2" for n in range(SITES))
model = cq.Model(
    pairs=[(f"q{n}", f"p{n}") for n in range(SITES)],
    classical_hamiltonian=energy,
    channels=[
        cq.BackReaction([(f"q{site}", cq.ops.on_site(cq.ops.sigma_z, k, 3))], noise={f"p{site}": NOISE})
        for k, site in enumerate(QUBIT_SITES)
    ],
)
start, times = cq.State(cq.ops.tensor([[2, 1]] * 3), dict.fromkeys(model.names, 0)), np.linspace(0, 20, 41)
result = cq.simulate(model, start, times, ntraj=NTRAJ, keep=1, seed=1)
mean, stderr, variance = (
    np.array([of[f"q{n}"][-1] for n in range(SITES)]) for of in (result.mean, result.stderr, result.var)
)

# The response of each q to a unit kick of a qubit's site, from the ring's normal modes.
shift = np.roll(np.eye(SITES), 1, axis=0)
squares, modes = linalg.eigh(SPRING * (2 * np.eye(SITES) - shift - shift.T))
nodes, weights = np.polynomial.legendre.leggauss(200)
delays, weights = times[-1] * (nodes + 1) / 2, times[-1] * weights / 2
swings = delays[:, None] * np.sinc(np.sqrt(abs(squares)) * delays[:, None] / np.pi)
response = np.einsum("nm,sm,km->snk", modes, swings, modes[list(QUBIT_SITES)], optimize=True)
pushed, spin = np.tensordot(weights, response, 1), 0.6
exact_mean = -spin * pushed.sum(axis=1)
exact_variance = ((1 - spin**2) * pushed**2 + NOISE**2 * np.tensordot(weights, response**2, 1)).sum(axis=1)

with cq.plot.style():
    figure, (left, right) = plt.subplots(1, 2, figsize=(7, 2.9))
    field = np.array([result.trajectories[0].z[f"q{n}"] for n in range(SITES)]).T
    limit = abs(field).max()
    mesh = left.pcolormesh(range(SITES), times, field, cmap="RdBu_r", vmin=-limit, vmax=limit)
    figure.colorbar(mesh, label="$q$")
    left.set(title="one trajectory", xlabel="site", ylabel="time $t$")
    cq.plot.band(range(SITES), mean, stderr, ax=right, label="mean of $q$")
    right.plot(np.sqrt(variance), label="standard deviation")
    right.plot(np.column_stack([exact_mean, np.sqrt(exact_variance)]), "k:", linewidth=0.8, label=["exact", None])
    right.set(title=f"$t$ = {times[-1]:g}", xlabel="site", ylim=(-4, 7.5))
    right.legend(ncols=2, loc="upper center", columnspacing=1)
    figure.savefig("qubit_lattice.png", dpi=110)

# Outside the light cones all is zero, to within the method's error. Where q is Gaussian or has these two peaks,
# the relative error of its variance is below 2/√ntraj.
reached = exact_variance > 1e-3
if (abs(mean - exact_mean) > 5 * stderr)[reached].any():
    sys.exit("The means do not agree with the normal modes.")
if (abs(variance / exact_variance - 1) > 5 * 2 / np.sqrt(NTRAJ))[reached].any():
    sys.exit("The variances do not agree with the normal modes.")
