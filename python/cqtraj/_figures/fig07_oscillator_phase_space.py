"""Figure 7 of arXiv:2011.06009: three levels of an oscillator that starts in |12⟩ + |16⟩.

The paper's figure has the kicks the other way round from its master equation, so this is drawn with B = -1.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import cqtraj as cq


@cq.plot.style()
def draw(ntraj: int = 200_000) -> Figure:
    model, levels = cq.models.oscillator(dim=256, B=-1, tau=0.1), (12, 14, 16)
    start = cq.State(np.isin(np.arange(256), (12, 16)), {"q": 0, "p": 0})

    figure, axes = plt.subplots(3, 3, figsize=(7.5, 6.3), sharex="col", sharey=True)
    for column, (t, reach) in enumerate({0.01: 0.005, 0.03: 0.02, 0.5: 1.2}.items()):
        bins = {"q": np.linspace(-reach, reach, 42), "p": 0.1 * np.arange(-5.5, 6)}
        densities = {f"u{n}": cq.Density(np.diag(np.arange(256) == n), bins) for n in levels}
        result = cq.simulate(model, start, [0, t], ntraj=ntraj, densities=densities, seed=7, progress=False)
        exact = {origin: cq.analytic.oscillator_momentum(t, origin, origin, B=-1, tau=0.1) for origin in (12, 16)}
        peak = result.density["u12"][-1].max() / (0.1 * 2 * reach / 41)
        scale = LogNorm(peak / 300, peak)
        for ax, n in zip(axes[:, column], levels, strict=True):
            cq.plot.density(result, f"u{n}", ax=ax, cmap="Blues", norm=scale, colorbar=False)
            # Each starting level makes one packet. Beside it stands its weight: simulated (exact).
            for p, weights in exact.values():
                found = result.density[f"u{n}"][-1, :, np.searchsorted(bins["p"], p[n]) - 1].sum()
                ax.text(reach, p[n] + 0.06, f"{found:.4f} ({weights[n] / 2:.4f})", ha="right", va="bottom", fontsize=7)
            ax.set(
                title=f"$n$ = {n}, $t$ = {t:g}",
                xlabel="position $q$" * (n == 16),
                ylabel="momentum $p$" * (column == 0),
                ylim=(-0.55, 0.6),
            )
        axes[2, column].ticklabel_format(axis="x", style="plain")
        axes[2, column].locator_params(axis="x", nbins=3)
        figure.colorbar(
            axes[0, column].collections[0], ax=axes[:, column], location="bottom", label="density $u_n(q, p)$", pad=0.02
        )
    figure.suptitle("$B = -1$. Beside each packet is its weight: simulated (exact)", fontsize=9)
    return figure


if __name__ == "__main__":
    draw().savefig("fig07_oscillator_phase_space.png", dpi=200)
