"""Figure 2 of arXiv:2011.06009: the moments of the population u₀, and the decay of the coherence."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import cqtraj as cq


@cq.plot.style()
def draw(ntraj: int = 1_000_000) -> Figure:
    times = np.linspace(0, 0.1, 51)
    result = cq.simulate(
        cq.models.stern_gerlach(tau=0.01),
        cq.State([1, 1], {"q": 0, "p": 0}),
        times,
        ntraj=ntraj,
        observables={"c": [[0, 0], [1, 0]]},
        conditionals={name: cq.Conditional(name, level=0) for name in ("q", "p")},
        seed=2,
        progress=False,
    )
    exact = cq.analytic.stern_gerlach(times, tau=0.01)

    figure, axes = plt.subplots(1, 3, figsize=(7.5, 2.6))
    for ax, name, word in zip(axes, "qp", ("position", "momentum"), strict=False):
        moments = result.conditional[name]
        sigma = np.sqrt(moments.var)
        cq.plot.band(times, moments.mean, moments.stderr, ax=ax, label=rf"$\langle {name} \rangle$", linewidth=2.5)
        cq.plot.band(
            times,
            sigma,
            moments.var_stderr / np.maximum(2 * sigma, 1e-300),
            ax=ax,
            label=rf"$\sigma_{name}$",
            linewidth=2.5,
        )
        ax.plot(times, exact[name], "k--", linewidth=1, label="exact")
        ax.plot(times, np.sqrt(exact[f"var_{name}"]), "k--", linewidth=1)
        ax.set(ylabel=f"{word} in $u_0$")

    c = abs(result.mean["c"])
    cq.plot.band(times, c**2, 2 * c * result.stderr["c"], ax=axes[2], label="simulation", linewidth=2.5)
    axes[2].plot(
        times,
        abs(cq.analytic.stern_gerlach_coherence(0, 0, times, lambda q, p: 0.5, tau=0.01)) ** 2,
        "k--",
        linewidth=1,
        label="exact",
    )
    axes[2].set(ylabel="coherence $|c|^2$", yscale="log", ylim=(1e-10, 1))
    for ax in axes:
        ax.set_xlabel("time $t$")
        ax.legend()
    return figure


if __name__ == "__main__":
    draw().savefig("fig02_stern_gerlach_moments.png", dpi=200)
