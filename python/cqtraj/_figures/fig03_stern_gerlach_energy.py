"""Figure 3 of arXiv:2011.06009: diffusion in momentum makes the total energy grow."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import cqtraj as cq


@cq.plot.style()
def draw(ntraj: int = 1_000_000) -> Figure:
    model, times = cq.models.stern_gerlach(tau=0.01), np.linspace(0, 0.1, 51)
    result = cq.simulate(
        model,
        cq.State([1, 1], {"q": 0, "p": 0}),
        times,
        ntraj=ntraj,
        observables=model.observables,
        seed=3,
        progress=False,
    )
    exact = cq.analytic.stern_gerlach(times, tau=0.01)

    figure, ax = plt.subplots(figsize=(3.8, 2.9))
    labels = {"H_C": r"kinetic, $\langle H_C \rangle$", "H_I": r"potential, $\langle H_I \rangle$", "energy": "total"}
    for name, label in labels.items():
        cq.plot.band(times, result.mean[name], result.stderr[name], ax=ax, label=label, linewidth=2.5)
        ax.plot(times, exact[name], "k--", linewidth=1, label="exact" if name == "energy" else None)
    ax.set(xlabel="time $t$", ylabel="energy")
    ax.legend()
    return figure


if __name__ == "__main__":
    draw().savefig("fig03_stern_gerlach_energy.png", dpi=200)
