"""Figure 4 of arXiv:2011.06009: when each jump flips the spin, only three momenta are ever reached."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import cqtraj as cq


@cq.plot.style()
def draw(ntraj: int = 1_000_000) -> Figure:
    tau, times = 0.01, [0, 0.04, 0.1]
    model = cq.models.spin_flip(tau=tau)
    bins = {"q": 4e-5 * np.arange(-25.5, 26), "p": tau * np.arange(-1.5, 2)}
    densities = {name: cq.Density(model.observables[name], bins) for name in ("u0", "u1")}
    result = cq.simulate(
        model, cq.State([1, 1], {"q": 0, "p": 0}), times, ntraj=ntraj, densities=densities, seed=4, progress=False
    )

    figure, axes = plt.subplots(3, 3, figsize=(7.5, 5.2), sharex=True, sharey="col")
    for column, t in enumerate(times):
        # The exact distribution from level 0, with τ₀ so small that its lattice looks continuous. Level 1 mirrors it.
        lattice = cq.analytic.spin_flip_lattice(t, tau=tau, tau0=4e-5 / tau / 41)
        rest, moving = (np.histogram(lattice.q, bins["q"], weights=weight / 2)[0] for weight in lattice.weight.T)
        for row, (p, exact) in enumerate(
            {r"+\tau": moving[::-1], "0": np.r_[rest, rest[::-1]], r"-\tau": moving}.items()
        ):
            ax, centres = axes[row, column], (bins["q"][1:] + bins["q"][:-1]) / 2
            for level, name in enumerate(densities):
                ax.stairs(
                    result.density[name][column, :, 2 - row],
                    bins["q"],
                    fill=True,
                    alpha=0.6,
                    hatch="///" * level,
                    label=f"$u_{level}$",
                )
            exact = exact.reshape(-1, len(centres))
            ax.plot(
                np.tile(centres, len(exact))[exact.ravel() > 1e-4],
                exact[exact > 1e-4],
                "k.",
                markersize=2.5,
                label="exact",
            )
            ax.set(
                title=f"$t$ = {t:g}" * (row == 0),
                xlabel="position $q$" * (row == 2),
                ylabel=f"probability, $p = {p}$" * (column == 0),
            )
            ax.ticklabel_format(axis="x", scilimits=(-3, -3))
    axes[0, 0].legend()
    return figure


if __name__ == "__main__":
    draw().savefig("fig04_spin_flip_phase_space.png", dpi=200)
