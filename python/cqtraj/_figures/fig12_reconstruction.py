"""Objective trajectories: the quantum state of one run, recovered from its classical record alone."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import cqtraj as cq


@cq.plot.style()
def draw(ntraj: int = 1) -> Figure:
    """One trajectory is all that this needs, whatever `ntraj` is."""
    up, times = np.array([[0, 0], [1, 0]]), np.linspace(0, 12, 241)
    start = cq.State([1, 0], {"q": 0, "p": 0})

    figure, axes = plt.subplots(2, 2, figsize=(7.5, 4.6), sharex=True, sharey="row")
    for column, (kick, title) in enumerate(
        {-0.3: "opposite kicks: the record fixes the state", 0.3: "equal kicks: the state is mixed"}.items()
    ):
        model = cq.Model(
            pairs=[("q", "p")],
            classical_hamiltonian="(q**2 + p**2)/2",
            hamiltonian=[("q/2", np.diag([1, -1])), (0.8, up + up.T)],
            channels=[cq.Jump(up, 0.5, {"p": 0.3}), cq.Jump(up.T, 0.7, {"p": kick})],
        )
        true = cq.trajectory(model, start, times, seed=12)
        rho = cq.reconstruct(model, start, true.record)

        top, bottom = axes[:, column]
        cq.plot.trajectory(true, ax=top)
        top.set(title=title, xlabel="", ylabel="classical record" * (column == 0))
        top.legend(ncols=3, loc="upper left", fontsize=8)
        top.margins(y=0.25)
        bottom.plot(times, abs(true.psi[:, 1]) ** 2, color=cq.plot.COLORS[2], linewidth=2.5, label="true")
        bottom.plot(times, rho[:, 1, 1].real, "k--", linewidth=1, label="reconstructed")
        bottom.plot(
            times, np.einsum("tij,tji->t", rho, rho).real, color=cq.plot.COLORS[3], linewidth=1, label="its purity"
        )
        bottom.set(xlabel="time $t$", ylabel="population of level 1" * (column == 0), ylim=(-0.03, 1.22))
        bottom.legend(ncols=3, loc="upper left", fontsize=8)
    return figure


if __name__ == "__main__":
    draw().savefig("fig12_reconstruction.png", dpi=200)
