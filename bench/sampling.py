"""Draws the standard error of ⟨p⟩ against the time of a run, for random and for Sobol sampling.

    python bench/sampling.py PICTURE

It prints how much longer random sampling would take to reach the error of a million Sobol trajectories.
"""

import statistics
import sys
import time

import matplotlib.pyplot as plt
import numpy as np

import cqtraj as cq
from workloads import ORIGIN, Workload

COUNTS = (10**3, 10**4, 10**5, 10**6)
SEEDS = range(3)


def measure(workload: Workload, ntraj: int, sampling: str) -> tuple[float, float]:
    """The time, and the root mean square of the standard error at the last output."""
    seconds, variances = [], []
    for seed in SEEDS:
        began = time.perf_counter()
        variances.append(workload.run(ntraj, sampling=sampling, seed=seed).stderr["p"][-1] ** 2)
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds), np.sqrt(np.mean(variances))


@cq.plot.style()
def main(picture: str) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(7, 3))
    cases = {"Stern–Gerlach": (cq.models.stern_gerlach(), [1, 1]), "spin flip": (cq.models.spin_flip(), [1, 0])}
    for ax, (name, (model, ket)) in zip(axes, cases.items(), strict=True):
        workload = Workload(model, cq.State(ket, ORIGIN), np.linspace(0, 0.1, 101), {})
        points = {kind: [measure(workload, ntraj, kind) for ntraj in COUNTS] for kind in ("random", "sobol")}
        for (kind, line), marker in zip(points.items(), "os", strict=True):
            ax.loglog(*zip(*line, strict=True), marker=marker, label=kind)
        ax.set(title=name, xlabel="time of the run (s)", ylabel=r"standard error of $\langle p \rangle$")
        (plain_time, plain_error), (sobol_time, sobol_error) = points["random"][-1], points["sobol"][-1]
        factor, cost = (plain_error / sobol_error) ** 2, sobol_time / plain_time
        print(f"{name}: {factor:.0f} times less variance for {cost:.2f} times the time, a gain of {factor / cost:.0f}")
    axes[0].legend()
    figure.savefig(picture, dpi=110)


if __name__ == "__main__":
    main(sys.argv[1])
