"""The trade-off in the Stern–Gerlach model: the decoherence rate times the growth of Var p is F², whatever τ is."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import cqtraj as cq


@cq.plot.style()
def draw(ntraj: int = 200_000) -> Figure:
    force, taus, rates, growths = 2.0, np.geomspace(1e-3, 1, 10), [], []
    for index, tau in enumerate(taus):
        result = cq.simulate(
            cq.models.stern_gerlach(B=force, tau=tau),
            cq.State([1, 1], {"q": 0, "p": 0}),
            [0, tau],
            ntraj=ntraj,
            observables={"c": [[0, 0], [1, 0]]},
            conditionals={"p": cq.Conditional("p", level=0)},
            seed=10 + index,
            progress=False,
        )
        c, p = abs(result.mean["c"][-1]), result.conditional["p"]
        rates.append((-np.log(2 * c) / tau, result.stderr["c"][-1] / c / tau))
        growths.append((p.var[-1] / tau, p.var_stderr[-1] / tau))
    (rate, rate_error), (growth, growth_error) = np.transpose(rates), np.transpose(growths)

    figure, (left, right) = plt.subplots(1, 2, figsize=(6.6, 2.8))
    left.errorbar(taus, rate, 2 * rate_error, fmt="o", label=r"decoherence rate $\Gamma$")
    left.errorbar(taus, growth, 2 * growth_error, fmt="s", label=r"$d\,\mathrm{Var}\,p/dt$")
    left.plot(taus, 1 / taus, "k--", linewidth=1, label=r"$1/\tau$ and $F^2\tau$")
    left.plot(taus, force**2 * taus, "k--", linewidth=1)
    left.set(xscale="log", yscale="log", xlabel=r"time between jumps, $\tau$", ylabel="rate")
    # The two estimates come from one run, so their errors are added, which bounds any correlation.
    right.errorbar(
        taus,
        rate * growth,
        2 * (rate_error * growth + growth_error * rate),
        fmt="o",
        color=cq.plot.COLORS[2],
        label="simulation",
    )
    right.axhline(force**2, color="k", linestyle="--", linewidth=1, label="$F^2$")
    right.set(
        xscale="log",
        xlabel=r"time between jumps, $\tau$",
        ylabel=r"$\Gamma \times d\,\mathrm{Var}\,p/dt$",
        ylim=(3.6, 4.4),
    )
    left.legend(fontsize=8)
    right.legend()
    return figure


if __name__ == "__main__":
    draw().savefig("fig10_decoherence_diffusion.png", dpi=200)
