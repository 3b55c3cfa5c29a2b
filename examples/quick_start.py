"""A spin that collapses while it pushes a particle: the README's first example."""

import matplotlib.pyplot as plt
import numpy as np

import cqtraj as cq

model = cq.Model(
    pairs=[("q", "p")],
    params={"B": 1.0, "m": 1.0},
    classical_hamiltonian="p**2/(2*m)",
    channels=[
        cq.Coupling(np.diag([1, 0]), h="B*q", tau=0.01),
        cq.Coupling(np.diag([0, 1]), h="-B*q", tau=0.01),
    ],
)
start = cq.State([2, 1], {"q": 0, "p": 0})
densities = {"ρ": cq.Density(1, bins={"q": 100, "p": 100})}
result = cq.simulate(model, start, np.linspace(0, 0.1, 11), ntraj=1_000_000, densities=densities, seed=1)
print(result)
result.plot()
plt.savefig("quick_start.png", dpi=100)
