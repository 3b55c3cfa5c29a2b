"""Figure 6 of arXiv:2011.06009: with spin flips, the total energy settles at τ²/2."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import cqtraj as cq


@cq.plot.style()
def draw(ntraj: int = 1_000_000) -> Figure:
    model, times = cq.models.spin_flip(tau=0.01), np.linspace(0, 0.1, 51)
    observables = {**model.observables, "H_I0": [("q", np.diag([1, 0]))], "H_I1": [("-q", np.diag([0, 1]))]}
    result = cq.simulate(
        model, cq.State([1, 0], {"q": 0, "p": 0}), times, ntraj=ntraj, observables=observables, seed=6, progress=False
    )
    exact = cq.analytic.spin_flip(times, tau=0.01)
    exact |= {"H_I0": exact["u0"] * exact["q0"], "H_I1": -exact["u1"] * exact["q1"]}

    figure, ax = plt.subplots(figsize=(4.2, 3.1))
    labels = {
        "H_C": r"$\langle H_C \rangle$",
        "H_I0": r"$\langle H_I^{(0)} \rangle$",
        "H_I1": r"$\langle H_I^{(1)} \rangle$",
        "energy": "total",
    }
    for name, label in labels.items():
        cq.plot.band(times, result.mean[name], result.stderr[name], ax=ax, label=label, linewidth=2.5)
        ax.plot(times, exact[name], "k--", linewidth=1, label="exact" if name == "energy" else None)
    ax.set(xlabel="time $t$", ylabel="energy")
    ax.legend(ncols=2, loc="upper left")
    return figure


if __name__ == "__main__":
    draw().savefig("fig06_spin_flip_energy.png", dpi=200)
