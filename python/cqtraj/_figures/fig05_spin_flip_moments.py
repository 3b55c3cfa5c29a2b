"""Figure 5 of arXiv:2011.06009: the position of each population, from level 0."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import cqtraj as cq


@cq.plot.style()
def draw(ntraj: int = 1_000_000) -> Figure:
    times = np.linspace(0, 0.1, 51)
    conditionals = {f"q{level}": cq.Conditional("q", level=level) for level in (0, 1)}
    result = cq.simulate(
        cq.models.spin_flip(tau=0.01),
        cq.State([1, 0], {"q": 0, "p": 0}),
        times,
        ntraj=ntraj,
        conditionals=conditionals,
        seed=5,
        progress=False,
    )
    exact = cq.analytic.spin_flip(times, tau=0.01)

    figure, (left, right) = plt.subplots(1, 2, figsize=(6.4, 2.7))
    for level, (name, moments) in enumerate(result.conditional.items()):
        sigma, exact_label = np.sqrt(moments.var), "exact" if level else None
        cq.plot.band(times, -moments.mean, moments.stderr, ax=left, label=f"$u_{level}$", linewidth=2.5)
        cq.plot.band(
            times,
            sigma,
            moments.var_stderr / np.maximum(2 * sigma, 1e-300),
            ax=right,
            label=f"$u_{level}$",
            linewidth=2.5,
        )
        left.plot(times, -exact[name], "k--", linewidth=1, label=exact_label)
        right.plot(times, np.sqrt(exact[f"var_{name}"]), "k--", linewidth=1, label=exact_label)
    left.set(xlabel="time $t$", ylabel=r"mean position, $|\langle q \rangle|$")
    right.set(xlabel="time $t$", ylabel=r"standard deviation, $\sigma_q$")
    left.legend()
    right.legend()
    return figure


if __name__ == "__main__":
    draw().savefig("fig05_spin_flip_moments.png", dpi=200)
