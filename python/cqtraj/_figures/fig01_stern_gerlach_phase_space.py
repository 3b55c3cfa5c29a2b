"""Figure 1 of arXiv:2011.06009: a spin in |+⟩ collapses, and each outcome is pushed its own way."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import cqtraj as cq


@cq.plot.style()
def draw(ntraj: int = 1_000_000) -> Figure:
    model, times = cq.models.stern_gerlach(tau=0.01), [0, 0.02, 0.06, 0.1]
    # The momenta are multiples of τ, so the edges lie halfway between them.
    bins = {"q": np.linspace(-0.0121, 0.0121, 122), "p": 0.01 * np.arange(-23.5, 24)}
    densities = {name: cq.Density(model.observables[name], bins) for name in ("u0", "u1")}
    result = cq.simulate(
        model, cq.State([1, 1], {"q": 0, "p": 0}), times, ntraj=ntraj, densities=densities, seed=1, progress=False
    )

    figure, axes = plt.subplots(3, 3, figsize=(7.5, 6.6), sharey="row")
    for column, t in enumerate(times[1:]):
        for level, name in enumerate(densities):
            cq.plot.density(
                result,
                name,
                t,
                ax=axes[level, column],
                cmap=("Blues", "Oranges")[level],
                norm=LogNorm(10, 1e5),
                colorbar=column == 2,
            )
            axes[level, column].set(xlabel="position $q$", ylabel="momentum $p$" * (column == 0))
            ax, color = axes[2, column], cq.plot.COLORS[level]
            ax.stairs(result.density[name][column + 1].sum(axis=0), bins["p"], color=color, label=f"$u_{level}$")
            # Half of the trajectories end in each level.
            p, weight = cq.analytic.stern_gerlach_momentum(t, omega=(1, -1)[level], tau=0.01)
            ax.plot(p, weight / 2, "k.", markersize=3, label="Poisson" if level else None)
        axes[2, column].set(xlabel="momentum $p$", xlim=(-0.235, 0.235), ylabel="probability" * (column == 0))
    axes[2, 2].legend()
    return figure


if __name__ == "__main__":
    draw().savefig("fig01_stern_gerlach_phase_space.png", dpi=200)
