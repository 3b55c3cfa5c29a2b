"""The bias of the peers that take fixed steps, from runs whose steps are longer, so that it shows.

    python bench/peer_bias.py [WORKLOAD ...]

A figure is the largest difference of a mean from ours over time, as a share of the largest spread. Chance alone gives
about 0.006.
"""

import sys

import numpy as np

import everyday
import solvers

NTRAJ = 2**17

for name in sys.argv[1:] or everyday.ALL:
    one = everyday.ALL[name]()
    result, names = one.workload.run(4 * NTRAJ), one.workload.observables
    mean, var = (np.array([field[key][1:].real for key in names]) for field in (result.mean, result.var))
    sides = {"loop": (one.steps, lambda steps, one=one: one._replace(steps=steps).theirs(NTRAJ)[0] / NTRAJ)}
    if one.diffrax:
        sides["Diffrax"] = (
            one.diffrax[2],
            lambda steps, one=one: solvers.by_diffrax(one.diffrax[0], one.workload.times, one.diffrax[1], steps)(NTRAJ),
        )
    for side, (usual, run) in sides.items():
        counts = sorted({max(1, round(usual / factor)) for factor in (3, 5, 8)})
        biases = [np.max(abs(run(steps) - mean) / np.sqrt(var.max(axis=1, keepdims=True))) for steps in counts]
        listed = ", ".join(f"{bias:.3f} with {steps}" for bias, steps in zip(biases, counts, strict=True))
        print(f"{name}, {side}, which takes {usual} steps between outputs: {listed}", flush=True)
