"""The Stern–Gerlach model in both classes, with the same force and the same rate of decoherence."""

import matplotlib.pyplot as plt
import numpy as np

import cqtraj as cq

times, start = np.linspace(0, 0.1, 201), cq.State([1, 1], {"q": 0, "p": 0})
models = {"jumps": (cq.models.stern_gerlach(), 0.01), "continuous": (cq.models.continuous_stern_gerlach(), 0.005)}

with cq.plot.style():
    figure, axes = plt.subplots(2, 2, figsize=(7, 4.8), sharey="row")
    for (top, bottom), (title, (model, width)) in zip(axes.T, models.items(), strict=True):
        bins = {"p": np.arange(-0.22 - width / 2, 0.22 + width, width)}
        densities = {name: cq.Density(model.observables[name], bins) for name in ("u0", "u1")}
        result = cq.simulate(model, start, times, ntraj=50_000, keep=10, densities=densities, seed=1)
        for kept in result.trajectories:
            top.plot(times, kept.z["p"], color=cq.plot.COLORS[int(abs(kept.psi[-1, 1]) > 0.7)], linewidth=0.8)
        top.set(title=title, xlabel="time $t$")
        for level, name in enumerate(densities):
            cq.plot.density(result, name, ax=bottom, label=f"level {level}")
        bottom.set(xlabel="momentum $p$", ylabel="")
        print(f"{title}: Var p = {result.var['p'][-1]:.4f}, with {result.method!r}")
    axes[0, 0].set_ylabel("momentum $p$")
    axes[1, 0].set_ylabel("density")
    axes[1, 0].legend(ncols=2)
    figure.savefig("jumps_and_diffusion.png", dpi=110)
