"""The stationary state of a qubit under bang-bang feedback, from the master equation and from trajectories.

The record of a weak measurement of σz is filtered into D. The drive is strong while D < 0 and weak otherwise, so the
qubit spends most of its time in the upper state.
"""

import sys

import numpy as np

import cqtraj as cq

model = cq.Model(
    variables=["D"],
    drift={"D": "-2*D"},
    hamiltonian=[("where(D > 0, 0.3, 1.5)", cq.ops.sigma_x)],
    channels=[cq.Monitor(1.5 * cq.ops.sigma_z, gain={"D": 2 / 3})],
)
start, times = cq.State([0, 1], {"D": 0}), np.linspace(0, 20, 101)
wanted = {"observables": {"σz": cq.ops.sigma_z}, "densities": {"P": cq.Density(1, {"D": np.linspace(-2.5, 2.5, 41)})}}

steady = cq.steady_state(model, start, **wanted)
run = cq.simulate(model, start, times, ntraj=1000, stationary=6, seed=1, **wanted)

sampled = run.stationary
if (abs(sampled.density["P"] - steady.density["P"]) > 5 * sampled.density_stderr["P"] + 1e-4).any():
    sys.exit("The two densities do not agree.")
if abs(sampled.mean["σz"] - steady.mean["σz"]) > 5 * sampled.stderr["σz"]:
    sys.exit("The two means do not agree.")
steady.plot(["D", "σz"], sampled=run)[0].figure.savefig("feedback_steady_state.png", dpi=110)
