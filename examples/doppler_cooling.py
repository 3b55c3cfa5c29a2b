"""Doppler cooling of a two-level atom between two weak beams, with the recoil of every photon.

In units with ħ = k = Γ = 1, and for emission in a random direction, the known limit is
T = (1 + 1/3)/8 · (1/(2|δ|) + 2|δ|), whose least value is 1/3 at δ = -1/2.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import cqtraj as cq

excite = np.array([[0, 0], [1, 0]])
model = cq.Model(
    pairs=[("q", "p")],
    params={"m": 200, "delta": -0.5, "s": 0.2},
    classical_hamiltonian="p**2/(2*m)",
    channels=[
        cq.Jump(excite, rate="s/2/(1 + 4*(delta - p/m)**2)", shift={"p": +1}, name="from the left"),
        cq.Jump(excite, rate="s/2/(1 + 4*(delta + p/m)**2)", shift={"p": -1}, name="from the right"),
        cq.Jump(excite.T, rate=1, shift={"p": "2*u - 1"}, draws={"u": "uniform"}, name="emission"),
    ],
)
start = cq.State([1, 0], {"q": 0, "p": cq.Normal(0, 20)})
detunings = np.array([-1.0, -0.7, -0.5, -0.35, -0.2])
data = cq.sweep(
    model, start, np.linspace(0, 20_000, 81), {"delta": detunings}, ntraj=3000, observables={"T": "p**2/m"}, seed=1
)


def limit(delta: np.ndarray) -> np.ndarray:
    return (1 / (2 * abs(delta)) + 2 * abs(delta)) / 6


final = data.isel(time=-1)
with cq.plot.style():
    figure, (left, right) = plt.subplots(1, 2, figsize=(7, 2.8))
    best = data.sel(delta=-0.5, time=slice(0, 6000))
    cq.plot.band(best["time"], best["mean_T"], best["stderr_T"], ax=left, label=r"$\delta = -\Gamma/2$")
    left.axhline(1 / 3, color="k", linestyle="--", linewidth=1, label="Doppler limit")
    left.set(xlabel=r"time ($1/\Gamma$)", ylabel=r"temperature ($\hbar\Gamma$)", ylim=0)
    right.errorbar(detunings, final["mean_T"], 2 * final["stderr_T"], fmt="o", label="simulation")
    right.plot(fine := np.linspace(-1.1, -0.17), limit(fine), "k--", linewidth=1, label="Doppler limit")
    right.set(xlabel=r"detuning $\delta$ ($\Gamma$)", ylabel=r"final temperature ($\hbar\Gamma$)")
    left.legend()
    right.legend()
    figure.savefig("doppler_cooling.png")

for delta, found, error in zip(detunings, final["mean_T"].values, final["stderr_T"].values, strict=True):
    print(f"detuning {delta:5.2f}: T = {found:.3f} ± {error:.3f}, and the limit is {limit(delta):.3f}")
if (abs(final["mean_T"] - limit(detunings)) > 5 * final["stderr_T"]).any():
    sys.exit("The temperatures do not agree with the Doppler limit.")
