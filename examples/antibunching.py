"""Antibunching in the light of a driven atom: g²(τ), and the waiting times between its photons.

After a photon the atom is in its ground state, and needs time to emit the next. With the Rabi frequency Ω and the decay
rate 1, both curves have closed forms (Carmichael, Singh, Vyas and Rice, 1989).
"""

import sys
from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import quad

import cqtraj as cq

RABI, SETTLED, LONGEST = 3.0, 15, 8
lower, ground = cq.ops.sigma_minus, cq.State([0, 1])
atom = cq.Model(hamiltonian=RABI / 2 * cq.ops.sigma_x, channels=[cq.Jump(lower)])


def exact_g2(delay: np.ndarray) -> np.ndarray:
    beat = np.sqrt(RABI**2 - 1 / 16)
    return 1 - np.exp(-3 * delay / 4) * (np.cos(beat * delay) + 3 / (4 * beat) * np.sin(beat * delay))


def exact_waiting(wait: np.ndarray) -> np.ndarray:
    beat = np.sqrt(RABI**2 - 1 / 4)
    return (RABI / beat) ** 2 * np.exp(-wait / 2) * np.sin(beat * wait / 2) ** 2


# g²(τ) = ⟨σ⁺(t₀) σ⁺σ⁻(t₀ + τ) σ⁻(t₀)⟩ / ⟨σ⁺σ⁻⟩², once the start is forgotten.
delays = np.linspace(0, LONGEST, 81)
pairs = cq.Correlation(lower.dag() @ lower, lower, at=SETTLED, left=lower.dag())
result = cq.simulate(atom, ground, [0, *(SETTLED + delays)], ntraj=10_000, correlations={"G2": pairs}, seed=1)
excited = RABI**2 / (1 + 2 * RABI**2)
g2, g2_stderr = result.correlation["G2"][1:].real / excited**2, result.correlation_stderr["G2"][1:] / excited**2

# A wait that begins late in the run could be cut off by its end, so only those that have room for the longest count.
events = cq.simulate(atom, ground, [0, 100], ntraj=2000, events=True, seed=2).events
has_room = events.time < 100 - LONGEST
is_followed = has_room[:-1] & (events.trajectory[1:] == events.trajectory[:-1])
edges = np.linspace(0, LONGEST, 41)
counts = np.histogram(np.diff(events.time)[is_followed], edges)[0]
expected = has_room.sum() * np.array([quad(exact_waiting, *ends)[0] for ends in pairwise(edges)])

with cq.plot.style():
    figure, (left, right) = plt.subplots(1, 2, figsize=(7, 2.8))
    cq.plot.band(delays, g2, g2_stderr, ax=left, label="simulation")
    left.plot(delays, exact_g2(delays), "k--", linewidth=1, label="exact")
    left.set(xlabel="delay τ (1/Γ)", ylabel="$g^{(2)}$(τ)")
    right.stairs(counts / has_room.sum() / np.diff(edges), edges, fill=True, alpha=0.6, label="simulation")
    right.plot(fine := np.linspace(0, LONGEST, 400), exact_waiting(fine), "k--", linewidth=1, label="exact")
    right.set(xlabel="time between photons (1/Γ)", ylabel="probability density")
    left.legend()
    right.legend()
    figure.savefig("antibunching.png", dpi=110)

if (abs(g2 - exact_g2(delays)) > 5 * g2_stderr + 1e-9).any():
    sys.exit("g² does not agree with its closed form.")
if (abs(counts - expected) > 5 * np.sqrt(expected)).any():
    sys.exit("The waiting times do not agree with their closed form.")
