"""A spin that collapses while it pushes a particle: the README's example."""

import matplotlib.pyplot as plt
import numpy as np

import cqtraj as cq

model = cq.Model(
    pairs=[("q", "p")],
    params={"B": 1.0, "m": 1.0},
    classical_hamiltonian="p**2/(2*m)",
    channels=[cq.BackReaction([("B*q", cq.ops.sigma_z)], noise={"p": 0.3})],
)
start = cq.State([2, 1], {"q": 0, "p": 0})
densities = {"ρ": cq.Density(1, bins={"q": 100, "p": 100})}
result = cq.simulate(model, start, np.linspace(0, 2, 11), ntraj=1_000_000, densities=densities, seed=1)
print(result)
result.plot()
plt.savefig("quick_start.png", dpi=100)
