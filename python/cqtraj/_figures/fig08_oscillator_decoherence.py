"""Figure 8 of arXiv:2011.06009: the coherence of |n₁⟩ + |n₂⟩, with the classical variables traced out."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import cqtraj as cq


@cq.plot.style()
def draw(ntraj: int = 300_000) -> Figure:
    dim, tau, times = 64, 0.25, np.linspace(0, 0.025, 26)
    model, basis = cq.models.oscillator(dim=dim, tau=tau), np.eye(dim)

    figure, axes = plt.subplots(1, 3, figsize=(7.5, 2.8), sharey=True)
    for ax, (n1, n2), color in zip(axes, [(15, 30), (22, 23)], cq.plot.COLORS[3:], strict=False):
        elements = {f"k{k}": np.outer(basis[n2 + k], basis[n1 + k]) for k in (0, 1, 2)}
        result = cq.simulate(
            model,
            cq.State(basis[n1] + basis[n2], {"q": 0, "p": 0}),
            times,
            ntraj=ntraj,
            observables=elements,
            seed=8,
            progress=False,
        )
        exact = cq.analytic.oscillator_diagonal(times, n1, n2, dim=dim, tau=tau) / 2
        for k, name in enumerate(elements):
            cq.plot.band(
                times,
                abs(result.mean[name]),
                result.stderr[name],
                ax=ax,
                label=f"$u_{{{n1 + k},{n2 + k}}}$",
                linewidth=2.5,
            )
            ax.plot(times, exact[:, n1 + k], "k--", linewidth=1, label="exact" if k == 2 else None)
            toeplitz = cq.analytic.oscillator_toeplitz(times, n1, n2, k=k, N=10, tau=tau) / 2
            ax.plot(
                times[::2],
                toeplitz[::2],
                "kx",
                markersize=3,
                markeredgewidth=0.6,
                label="Toeplitz, $N = 10$" if k == 2 else None,
            )
        cq.plot.band(
            times,
            abs(result.mean["k0"]),
            result.stderr["k0"],
            ax=axes[2],
            label=f"$u_{{{n1},{n2}}}$",
            linewidth=2.5,
            color=color,
        )
        axes[2].plot(times, exact[:, n1], "k--", linewidth=1, label="exact" if n1 == 22 else None)
        ax.set_title(rf"from $|{n1}\rangle + |{n2}\rangle$")
    axes[0].set(ylabel="coherence $|u_{n,m}|$", ylim=(0, 0.52))
    axes[2].set_title("both")
    for ax in axes:
        ax.set_xlabel("time $t$")
        ax.legend(fontsize=7.5, loc="upper right")
    return figure


if __name__ == "__main__":
    draw().savefig("fig08_oscillator_decoherence.png", dpi=200)
