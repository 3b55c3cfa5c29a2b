"""The bias of Diffrax, from runs whose steps are long enough for it to show.

    python bench/peer_bias.py [WORKLOAD ...]

A figure is the largest difference of a mean from ours, as a share of the largest spread. It is good to about 0.001.
"""

import sys

import numpy as np

import everyday
import solvers

NTRAJ = 2**20

for name in sys.argv[1:] or everyday.ALL:
    one = everyday.ALL[name]()
    if one.diffrax is None:
        continue
    equation, solver, usual = one.diffrax
    result = one.workload.run(NTRAJ)
    mean, var = (np.array([field[key][1:] for key in one.workload.observables]) for field in (result.mean, result.var))
    shape = None
    for steps in (4, 8, 16):
        means = solvers.by_diffrax(equation, one.workload.times, solver, steps)(NTRAJ // 2)
        bias = (means - mean) / np.sqrt(var.max(axis=1, keepdims=True))
        # Its course in time shows best at the longest step. Fitting that averages the noise.
        shape = bias / abs(bias).max() if shape is None else shape
        size = np.sum(bias * shape) / np.sum(shape**2)
        print(f"{name}: {size:.4f} with {steps} steps between outputs; the benchmark takes {usual}", flush=True)
