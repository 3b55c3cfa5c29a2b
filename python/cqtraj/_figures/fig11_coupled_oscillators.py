"""The coupled oscillators that arXiv:2011.06009 proposes. Hybrid friction lets the classical one settle."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import cqtraj as cq


@cq.plot.style()
def draw(ntraj: int = 20_000) -> Figure:
    times, start = np.linspace(0, 30, 301), cq.State(np.eye(48)[4], {"q": 1, "p": 0})

    figure, axes = plt.subplots(1, 3, figsize=(7.5, 2.8))
    for friction, label in {0.2: "hybrid friction 0.2", 0: "no friction"}.items():
        model = cq.models.coupled_oscillators(dim=48, B="0.6*q", up=0.5, down=1, tau=0.2, hybrid_friction=friction)
        result = cq.simulate(
            model,
            start,
            times,
            ntraj=ntraj,
            observables=model.observables,
            conditionals={"p": cq.Conditional("p", on=1)},
            seed=11,
            progress=False,
        )
        p = result.conditional["p"]
        cq.plot.band(
            times, result.mean["n"], result.stderr["n"], ax=axes[0], label=label, linewidth=3 if friction else 1.5
        )
        cq.plot.band(times, result.mean["q"], result.stderr["q"], ax=axes[1], linewidth=1.5 if friction else 1)
        cq.plot.band(times, p.var, p.var_stderr, ax=axes[2])

    thin = {"color": "k", "linewidth": 1}
    axes[0].plot(times, cq.analytic.coupled_occupation(times, 4, up=0.5, down=1, tau=0.2), "--", label="exact", **thin)
    axes[1].plot(
        times,
        cq.analytic.coupled_force(np.ones_like(times), slope=0.6),
        "--",
        label="balance without friction",
        **thin,
    )
    axes[2].plot(
        times,
        np.full_like(times, cq.analytic.coupled_temperature(1, hybrid_friction=0.2)),
        ":",
        label="estimate at frozen $n$",
        **thin,
    )
    axes[0].set(ylabel=r"occupation $\langle n \rangle$", xlim=(0, 5))
    axes[1].set(ylabel=r"position $\langle q \rangle$", ylim=(-3.6, 2.4))
    axes[2].set(ylabel=r"temperature, $\omega_c \mathrm{Var}\,p$", yscale="log", ylim=(0.01, 30))
    for ax in axes:
        ax.set_xlabel("time $t$")
        ax.legend(fontsize=8, loc="upper right")
    return figure


if __name__ == "__main__":
    draw().savefig("fig11_coupled_oscillators.png", dpi=200)
