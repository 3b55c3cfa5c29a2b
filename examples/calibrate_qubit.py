"""Calibrates a driven qubit from short homodyne records: its Rabi frequency, detuning, measurement rate and efficiency.

The records are simulated here, so the fit can be checked against the true values. Its error bars are checked against
the Fisher information.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import cqtraj as cq

TRUE = {"rabi": 6.0, "detuning": 2.0, "rate": 1.0, "eta": 0.4}
RECORDS, times = 2000, np.linspace(0, 2, 201)
sx, sz = cq.ops.sigma_x, cq.ops.sigma_z
qubit = cq.Model(
    variables=["y"],
    params=TRUE,
    hamiltonian=[("rabi/2", sx), ("detuning/2", sz)],
    channels=[cq.Monitor([("sqrt(rate/2)", sz)], gain={"y": 1}, efficiency="eta")],
)
start = cq.State([1, 0], {"y": 0})

# An experiment gives the current in each interval. The record is its integral y, as [record, time].
current = np.diff(cq.simulate(qubit, start, times, ntraj=RECORDS, paths=["y"], seed=1).paths["y"]) / np.diff(times)
y = np.pad(np.cumsum(current * np.diff(times), axis=1), [(0, 0), (1, 0)])

guess = qubit.with_params(rabi=5.5, detuning=1.5, rate=1.3, eta=0.5)
found = cq.fit(guess, start, cq.Record(times, {"y": y}), list(TRUE))
print(found)

information = cq.fisher_information(found.model, start, times, list(TRUE), ntraj=RECORDS, seed=2)
# The first few samples cannot tell the parameters apart.
expected = np.sqrt(np.linalg.inv(RECORDS * information.matrix[40:]).diagonal(axis1=1, axis2=2))

with cq.plot.style():
    figure, (left, right) = plt.subplots(1, 2, figsize=(7.6, 2.8))
    cq.plot.fit(found, ax=left).set(ylabel="mean current")
    right.semilogy(times[40:], expected / list(found.params.values()), label=list(TRUE))
    right.set(xlabel="length of a record", ylabel="relative error of a fit")
    right.legend()
    figure.savefig("calibrate_qubit.png", dpi=110)

if any(abs(found.params[name] - value) > 5 * found.stderr[name] for name, value in TRUE.items()):
    sys.exit("The fit does not agree with the true values.")
if not np.allclose(list(found.stderr.values()), expected[-1], rtol=0.2):
    sys.exit("The errors of the fit do not agree with the Fisher information.")
