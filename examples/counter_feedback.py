"""Feedback from a counter: a driven atom whose drive is switched off after its third detected photon.

With a detector of efficiency η, the number of photons that it emits in all has a negative binomial distribution.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import cqtraj as cq

emit = np.array([[0, 1], [0, 0]])
model = cq.Model(
    variables=["clicks", "photons"],
    params={"rabi": 2, "eta": 0.6, "wanted": 3},
    hamiltonian=[("where(clicks < wanted, rabi/2, 0)", emit + emit.T)],
    channels=[
        cq.Jump(emit, rate="eta", shift={"clicks": 1, "photons": 1}, name="detected"),
        cq.Jump(emit, rate="1 - eta", shift={"photons": 1}, name="missed"),
    ],
)
start = cq.State([1, 0], {"clicks": 0, "photons": 0})
densities = {"photons": cq.Density(1, {"photons": np.arange(-0.5, 14)})}
result = cq.simulate(model, start, np.linspace(0, 80, 81), ntraj=100_000, densities=densities, seed=1)
print(result)

numbers = np.arange(14)
exact = stats.nbinom.pmf(numbers - 3, 3, 0.6)
with cq.plot.style():
    figure, (left, right) = plt.subplots(1, 2, figsize=(7, 2.8))
    cq.plot.moments(result, ax=left).set_xlim(0, 30)
    cq.plot.density(result, "photons", ax=right, fill=True, alpha=0.6, label="simulation")
    right.plot(numbers, exact, "k.", label="negative binomial")
    right.legend()
    figure.savefig("counter_feedback.png")

if np.any(abs(result.density["photons"][-1] - exact) > 5 * result.density_stderr["photons"][-1]):
    sys.exit("The counts do not agree with the negative binomial distribution.")
