"""Draws the bias of Adaptive and Euler against the time that they take, on the anharmonic workload.

    python bench/error_against_time.py PICTURE

All runs use the same random numbers, so a difference from the tightest run shows bias far below the standard error.
"""

import sys
import time

import matplotlib.pyplot as plt
from matplotlib import ticker

import cqtraj as cq
import workloads

NTRAJ = 200_000
METHODS = {
    "Adaptive(rtol)": {f"$10^{{-{power}}}$": cq.Adaptive(10.0**-power) for power in range(2, 9)},
    "Euler(dt)": {f"{dt:g}": cq.Euler(dt) for dt in (0.1, 0.025, 0.005, 0.001)},
}


@cq.plot.style()
def main(picture: str) -> None:
    workload = workloads.anharmonic()
    exact = workload.run(NTRAJ, method=cq.Adaptive(1e-11))
    figure, ax = plt.subplots(figsize=(5.6, 3.8), layout="constrained")
    for (label, methods), marker in zip(METHODS.items(), "os", strict=True):
        points = []
        for setting, method in methods.items():
            began = time.perf_counter()
            result = workload.run(NTRAJ, method=method)
            points.append(
                (
                    (time.perf_counter() - began) / NTRAJ * 1e6,
                    max(abs(result.mean[name] - mean).max() for name, mean in exact.mean.items()),
                )
            )
            ax.annotate(setting, points[-1], xytext=(5, 2), textcoords="offset points", fontsize=7)
        ax.loglog(*zip(*points, strict=True), marker=marker, label=label)
    ax.axhline(
        max(var.max() for var in exact.var.values()) ** 0.5 / 1000,
        color="k",
        linestyle=":",
        label="standard error of $10^6$ trajectories",
    )
    ax.set(xlabel="time for one trajectory (µs)", ylabel="largest error in the means of $q$, $p$, $u_0$")
    ax.margins(x=0.1)
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    figure.legend(loc="outside upper center", ncols=3, columnspacing=1)
    figure.savefig(picture, dpi=130)


if __name__ == "__main__":
    main(sys.argv[1])
