"""Figure 9 of arXiv:2011.06009: with finite τ₀, the state is a Poisson mixture of points on the Liouville path."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import cqtraj as cq


@cq.plot.style()
def draw(ntraj: int = 1_000_000) -> Figure:
    tau0, t, pull = 0.2, 1.2, 0.8
    # A thrown particle: its momentum counts the jumps.
    model = cq.Model(pairs=[("q", "p")], channels=[cq.Coupling(1, h=f"p**2/2 + {pull}*q", tau=tau0)])
    durations, weights = cq.analytic.stochastic_flow(t, tau0)
    momenta = 1.2 - pull * tau0 * np.arange(18.5, -1, -1)
    result = cq.simulate(
        model,
        cq.State([1], {"q": 0, "p": 1.2}),
        [0, t],
        ntraj=ntraj,
        densities={"p": cq.Density(1, {"p": momenta})},
        seed=9,
        progress=False,
    )
    found = result.density["p"][-1, ::-1]

    def path(s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return 1.2 * s - pull * s**2 / 2, 1.2 - pull * s

    figure, (left, right) = plt.subplots(1, 2, figsize=(6.6, 2.9))
    left.plot(*path(np.linspace(0, 3.1, 200)), label="Liouville path")
    left.scatter(
        *path(durations[:16]),
        s=1000 * found[:16],
        color=cq.plot.COLORS[1],
        alpha=0.7,
        linewidths=0,
        zorder=3,
        label="after $k$ jumps (area: weight)",
    )
    left.plot(*path(np.array([t])), "k+", markersize=7, zorder=4, label=f"smooth flow at $t$ = {t}")
    left.set(xlabel="position $q$", ylabel="momentum $p$")
    left.legend(loc="center left", fontsize=8)
    right.bar(range(len(found)), found, color=cq.plot.COLORS[1], alpha=0.7, label="simulation")
    right.plot(weights[: len(found)], "k.", label="Poisson")
    right.set(xlabel="jumps $k$", ylabel="probability", xticks=range(0, 19, 3))
    right.legend()
    return figure


if __name__ == "__main__":
    draw().savefig("fig09_stochastic_flow.png", dpi=200)
