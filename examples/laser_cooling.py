"""Laser cooling in a standing wave, as a hybrid model that is exact. The units are ħ = k = Γ = 1.

Write the atom's momentum as p + n, with a whole number n and −½ ≤ p ≤ ½. The light changes only n, so n is a quantum
ladder and p is classical. A spontaneous photon adds a recoil between −1 and 1: it gives p a new value, and moves the
ladder by one rung if the sum has left the range of p. So the shot noise of absorption is there, and the atom reaches
the Doppler limit of 1/3, up to a few percent from saturation and recoil. A mean field leaves it too cold.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

import cqtraj as cq

MASS, DETUNING, RABI, TOP, FIRST = 40, -0.5, 0.12, 18, 7
RUNGS = np.arange(-TOP, TOP + 1)
lower, flip, excited, one = cq.ops.sigma_minus, cq.ops.sigma_x, cq.ops.projector(2, 0), cq.ops.identity(2)
times, settled = np.linspace(0, 6000, 61), 4000


def on_ladder(atom: cq.ops.Op, rise: int = 0) -> cq.ops.Op:
    return cq.ops.tensor(atom, np.eye(len(RUNGS), k=-rise))


n, light = cq.ops.tensor(one, np.diag(RUNGS)), RABI / 2 * (on_ladder(flip, 1) + on_ladder(flip, -1))
draws = {"u": "uniform"}
exact = cq.Model(
    variables=["p"],
    params={"m": MASS},
    # The term p²/2m is left out, since it changes only the ket's phase.
    hamiltonian=[("p/m", n), ("1/(2*m)", n @ n), (1, light - DETUNING * on_ladder(excited))],
    channels=[
        cq.Jump(on_ladder(lower), 0.5, {"p": "u - 0.5 - p"}, draws=draws),
        cq.Jump(on_ladder(lower, +1), "(0.5 + p)/2", {"p": "-u*(0.5 + p)"}, draws=draws),
        cq.Jump(on_ladder(lower, -1), "(0.5 - p)/2", {"p": "u*(0.5 - p)"}, draws=draws),
    ],
)
start = cq.State(cq.ops.tensor(cq.ops.basis(2, 1), cq.ops.basis(len(RUNGS), TOP + FIRST)), {"p": 0})
temperature = [("p**2/m", on_ladder(one)), ("2*p/m", n), ("1/m", n @ n)]
result = cq.simulate(exact, start, times, ntraj=192, observables={"T": temperature}, paths=["T"], seed=1)
late = result.paths["T"][:, times >= settled].mean(axis=1)
found, stderr = late.mean(), late.std(ddof=1) / np.sqrt(len(late))

mean_field = cq.Model(
    pairs=[("q", "p")],
    params={"m": MASS, "rabi": RABI},
    classical_hamiltonian="p**2/(2*m)",
    hamiltonian=-DETUNING * excited,
    channels=[cq.MeanField([("rabi*cos(q)", flip)]), cq.Jump(lower, 1, {"p": "2*u - 1"}, draws=draws)],
)
start = cq.State([0, 1], {"q": cq.Uniform(0, np.pi), "p": FIRST})
too_cold = cq.simulate(mean_field, start, times, ntraj=192, observables={"T": "p**2/m"}, seed=1)


def from_master_equation() -> float:
    """The fully quantum steady state, with recoils of −1, 0 and 1 that have the same mean square of 1/3."""
    squares, unit = np.tile(RUNGS**2, 2), sparse.eye_array(2 * len(RUNGS))
    shares = {-1: 1 / 6, 0: 2 / 3, 1: 1 / 6}
    jumps = [np.sqrt(share) * sparse.csr_array(on_ladder(lower, rise)) for rise, share in shares.items()]
    h = sparse.csr_array(light - DETUNING * on_ladder(excited)) + sparse.diags_array(squares / (2 * MASS))
    h = h - 0.5j * sum(c.conj().T @ c for c in jumps)
    generator = -1j * (sparse.kron(h, unit) - sparse.kron(unit, h.conj())) + sum(sparse.kron(c, c) for c in jumps)
    # Pinning one population picks out the steady state.
    pin = np.diag(np.arange(len(squares)) == len(RUNGS) + TOP).ravel().astype(float)
    populations = spsolve((generator + sparse.diags_array(pin)).tocsc(), pin)[:: len(squares) + 1].real
    return float(populations @ squares / populations.sum() / MASS)


with cq.plot.style():
    figure, ax = plt.subplots(figsize=(5, 3))
    for label, run in {"exact hybrid model": result, "mean field with recoils": too_cold}.items():
        cq.plot.band(times, run.mean["T"], run.stderr["T"], ax=ax, label=label)
    ax.axhline(1 / 3, color="k", linestyle="--", linewidth=1, label="Doppler limit")
    ax.set(xlabel="time (1/Γ)", ylabel="temperature (ħΓ)", ylim=0)
    ax.legend()
    figure.savefig("laser_cooling.png", dpi=110)

quantum = from_master_equation()
print(f"T = {found:.3f} ± {stderr:.3f}; the master equation gives {quantum:.3f}")
print(f"The mean field ends at {too_cold.mean['T'][times >= settled].mean():.2f}")
if abs(found - quantum) > 5 * stderr:
    sys.exit("The temperature does not agree with the master equation.")
