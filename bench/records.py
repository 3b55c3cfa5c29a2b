"""Prints what recording the paths or the events of 100,000 trajectories costs, beside the same run without them.

python bench/records.py
"""

import statistics
import time
from typing import Any

import numpy as np

import cqtraj as cq

NTRAJ, ROUNDS = 100_000, 5
lower, drive = cq.ops.sigma_minus, cq.ops.sigma_x
heterodyne = cq.Model(variables=["I", "Q"], hamiltonian=drive, channels=[cq.Heterodyne(lower, {"I": 1}, {"Q": 1})])
counted = cq.Model(hamiltonian=drive, channels=[cq.Jump(lower)])
CASES: dict[str, tuple[tuple[Any, ...], dict[str, Any]]] = {
    "two paths at 200 times": (
        (heterodyne, cq.State([0, 1], {"I": 0, "Q": 0}), np.linspace(0, 10, 200)),
        {"paths": ["I", "Q"]},
    ),
    "about 440,000 events": ((counted, cq.State([0, 1]), [0, 10.5]), {"events": True}),
}


def seconds(problem: tuple[Any, ...], options: dict[str, Any]) -> float:
    """With the reading of the arrays."""
    began = time.process_time()
    result = cq.simulate(*problem, ntraj=NTRAJ, seed=1, threads=1, progress=False, **options)
    _ = result.paths, result.events
    return time.process_time() - began


for name, (problem, options) in CASES.items():
    seconds(problem, {})
    pairs = [(seconds(problem, {}), seconds(problem, options)) for _ in range(ROUNDS)]
    without, ratios = statistics.median(pair[0] for pair in pairs), sorted(pair[1] / pair[0] for pair in pairs)
    print(
        f"{name}: {statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f}) times a run of {without:.2f} s"
    )
