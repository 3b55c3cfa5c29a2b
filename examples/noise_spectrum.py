"""The noise spectrum of an oscillator that a qubit pushes, against the decoherence-diffusion trade-off.

The qubit pushes with the force ±g, and flips at the rate γ. With the noise σ, the spectrum of q is
[σ² + 4γg²/(4γ² + ω²)] / [(1 - ω²)² + Γ²ω²]. The qubit must then decohere at a rate of at least g²/2σ².
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import cqtraj as cq

G, FLIPS, DAMPING = 0.3, 0.1, 0.4
frequencies = np.linspace(0.1, 3, 59)
response = 1 / ((1 - frequencies**2) ** 2 + (DAMPING * frequencies) ** 2)
of_the_qubit = 4 * FLIPS * G**2 / (4 * FLIPS**2 + frequencies**2)
start = cq.State([1, 1], {"q": 0, "p": 0})

with cq.plot.style():
    figure, (left, right) = plt.subplots(1, 2, figsize=(7, 3))
    for colour, (sigma, efficiency) in zip(cq.plot.COLORS, [(0.15, 1), (0.4, 0.25), (1, 1)], strict=False):
        push = cq.BackReaction([("g*q", cq.ops.sigma_z)], noise={"p": sigma}, efficiency=efficiency)
        oscillator = cq.Model(
            pairs=[("q", "p")],
            params={"g": G, "damping": DAMPING},
            classical_hamiltonian="(q**2 + p**2)/2",
            drift={"p": "-damping*p"},
            channels=[push, cq.Jump(cq.ops.sigma_x, FLIPS)],
        )
        spectra = {"q": cq.Spectrum("q", frequencies, at=30)}
        result = cq.simulate(oscillator, start, np.linspace(0, 230, 921), ntraj=1000, spectra=spectra, seed=1)
        found, error, exact = result.spectrum["q"], result.spectrum_stderr["q"], (sigma**2 + of_the_qubit) * response
        if (abs(found - exact) > 5 * error).any():
            sys.exit(f"The spectrum at σ = {sigma} does not agree with the exact one.")
        cq.plot.band(frequencies, found, error, ax=left, color=colour, label=f"σ = {sigma}, η = {efficiency}")
        left.plot(frequencies, exact, "k:", linewidth=0.8)

        # With the oscillator clamped, only the back-reaction decoheres the qubit.
        clamped = cq.Model(pairs=[("q", "p")], params={"g": G}, channels=[push])
        lifetime = 2 * sigma**2 * efficiency / G**2
        decay = cq.simulate(clamped, start, [0, lifetime], ntraj=10_000, observables={"x": cq.ops.sigma_x}, seed=1)
        if abs(decay.mean["x"][-1] - np.exp(-1)) > 5 * decay.stderr["x"][-1]:
            sys.exit(f"The decoherence at σ = {sigma} does not agree with the trade-off.")
        white = (found / response - of_the_qubit)[frequencies > 1.5].mean()
        right.plot(white, -np.log(decay.mean["x"][-1]) / lifetime, "o", color=colour)

    left.set(yscale="log", xlabel="angular frequency ω", ylabel="spectrum of $q$")
    left.legend(loc="lower left")
    noises = np.array([0.01, 2])
    right.fill_between(noises, 0.01, G**2 / (2 * noises), color="0.85")
    right.text(0.02, 0.05, "forbidden")
    right.set(xscale="log", yscale="log", xlim=noises, ylim=(0.01, 10))
    right.set(xlabel="white noise in the spectrum", ylabel="rate of decoherence")
    figure.savefig("noise_spectrum.png", dpi=110)
