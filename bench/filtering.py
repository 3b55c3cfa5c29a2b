"""Prints what the filter costs for each sample, on one thread, and what a fit costs.

python bench/filtering.py [SETS]

With SETS, it also fits so many simulated data sets, and counts how often the 95% intervals hold the true values.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import cqtraj as cq

sx, sz = cq.ops.sigma_x, cq.ops.sigma_z
TRUE = {"rabi": 5.0, "rate": 1.5, "eta": 0.5}
PARTS: dict[str, Any] = {
    "variables": ["y"],
    "params": TRUE,
    "hamiltonian": [("rabi/2", sx)],
    "channels": [cq.Monitor([("sqrt(rate/2)", sz)], {"y": 1}, "eta")],
}
QUBIT, START = cq.Model(**PARTS), cq.State([1, 0], {"y": 0})
GUESS = QUBIT.with_params(rabi=4.5, rate=1.2, eta=0.6)
SHORT, LONG = np.linspace(0, 2, 201), np.linspace(0, 200, 100_001)
DRIVEN = cq.Model(**PARTS | {"hamiltonian": [("rabi/2*cos(t)", sx)]})
CASES = {
    "2,000 short records": (QUBIT, SHORT, 2000),
    "the same under a drive H(t)": (DRIVEN, SHORT, 2000),
    "one long record": (QUBIT, LONG, 1),
    "the same under a drive H(t) ": (DRIVEN, LONG, 1),
    "the same at uneven times": (QUBIT, np.sort(np.random.default_rng(1).uniform(0, 200, len(LONG))), 1),
    "the same with a nonlinear drift": (cq.Model(**PARTS, drift={"y": "y - y**3"}), LONG, 1),
}


def records(model: cq.Model, times: Any, count: int, seed: int = 1) -> cq.Record:
    return cq.Record(times, cq.simulate(model, START, times, ntraj=count, paths=["y"], seed=seed, check=False).paths)


def seconds(call: Callable[[], object]) -> float:
    """The least processor time of a few calls."""
    took = []
    for _ in range(5):
        began = time.process_time()
        call()
        took.append(time.process_time() - began)
    return min(took)


for name, (model, times, count) in CASES.items():
    took = seconds(partial(cq.log_likelihood, model, START, records(model, times, count), threads=1))
    print(f"{name.strip()}: {1e9 * took / (count * len(times)):.0f} ns for each sample")
took = seconds(partial(cq.fit, GUESS, START, records(QUBIT, SHORT, 2000), list(TRUE), threads=1))
print(f"a fit of three parameters to 2,000 short records: {took:.2f} s")

if sets := int(sys.argv[1]) if len(sys.argv) > 1 else 0:
    fits = [cq.fit(GUESS, START, records(QUBIT, SHORT, 1000, seed), list(TRUE)) for seed in range(sets)]
    for name, value in TRUE.items():
        covered = np.mean([abs(found.params[name] - value) < 1.96 * found.stderr[name] for found in fits])
        print(f"the 95% interval of {name} holds the true value in {100 * covered:.1f}% of {sets} data sets")
