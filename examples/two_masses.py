"""Two masses, each in a superposition of two places, pull on one classical oscillator. Do they become entangled?

The force is −g (Z₁ + Z₂). One BackReaction measures that sum jointly. Two, one for each mass, give the same force and
the same diffusion, but then the masses only share classical information, and that cannot entangle them.

The picture shows the mean negativity of the trajectories' kets. With one channel, the oscillator's path fixes the ket,
and the negativity follows from the Gaussian likelihood of the three values of Z₁ + Z₂. With two, every ket is a
product. Someone who discards the oscillator's path finds no entanglement in either case.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm

import cqtraj as cq

G, SIGMA, NTRAJ = 0.5, 0.5, 4000
z1, z2 = (cq.ops.on_site(cq.ops.sigma_z, site, 2) for site in (0, 1))
joint = [cq.BackReaction([("g*q", z1 + z2)], noise={"p": SIGMA})]
separate = [cq.BackReaction([("g*q", z)], noise={"p": SIGMA / np.sqrt(2)}) for z in (z1, z2)]
start, times = cq.State([1, 1, 1, 1], {"q": 0, "p": 0}), np.linspace(0, 6, 25)


def exact_negativity(t: float) -> float:
    """The oscillator's record gives the mean of Z₁ + Z₂ with the spread σ/(g√t), and so the weights of 2, 0 and −2."""
    if t == 0:
        return 0
    spread = SIGMA / (G * np.sqrt(t))
    read = np.linspace(-2 - 8 * spread, 2 + 8 * spread, 2001)
    up, zero, down = (norm.pdf(read, value, spread) / 4 for value in (2, 0, -2))
    # The force also turns the phases, but by equal and opposite angles for |00⟩ and |11⟩.
    return float(abs(np.sqrt(up * down) - zero).sum() * (read[1] - read[0]))


# Without its force, the oscillator's momentum has the variance σ² (t + sin 2t / 2)/2. The force adds 2g² sin²t.
exact_var = SIGMA**2 * (times + np.sin(2 * times) / 2) / 2 + 2 * (G * np.sin(times)) ** 2

with cq.plot.style():
    figure, (left, right) = plt.subplots(1, 2, figsize=(7, 2.8))
    for seed, (label, channels) in enumerate({"one joint channel": joint, "two channels": separate}.items()):
        model = cq.Model(
            pairs=[("q", "p")], params={"g": G}, classical_hamiltonian="(q**2 + p**2)/2", channels=channels
        )
        spread = {"p": cq.Conditional("p", on=1)}
        result = cq.simulate(model, start, times, ntraj=NTRAJ, keep=NTRAJ, conditionals=spread, seed=seed)
        psi = np.array([kept.psi for kept in result.trajectories])
        negativity = abs(psi[..., 0] * psi[..., 3] - psi[..., 1] * psi[..., 2])
        mean, stderr = negativity.mean(axis=0), negativity.std(axis=0) / np.sqrt(NTRAJ)
        exact = np.array([exact_negativity(t) if channels is joint else 0 for t in times])
        momentum = result.conditional["p"]
        cq.plot.band(times, momentum.var, momentum.var_stderr, ax=left, label=label)
        cq.plot.band(times, mean, stderr, ax=right, label=label)
        right.plot(times, exact, "k--", linewidth=1, label="exact" if channels is separate else None)
        if (abs(momentum.var - exact_var) > 5 * momentum.var_stderr + 1e-9).any():
            sys.exit(f"With {label}, the oscillator does not spread as it should.")
        if (abs(mean - exact) > 5 * stderr + 1e-6).any():
            sys.exit(f"With {label}, the entanglement does not agree with the exact one.")
    left.plot(times, exact_var, "k--", linewidth=1, label="exact")
    left.set(xlabel="time $t$", ylabel="variance of the oscillator's $p$")
    right.set(xlabel="time $t$", ylabel="negativity, given the record")
    right.legend()
    figure.savefig("two_masses.png", dpi=110)
