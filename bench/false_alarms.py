"""Counts the runs that refine their steps needlessly, or that warn falsely.

    python bench/false_alarms.py [RUNS]

Each case asks for outputs whose true bias is far below their error bars, so any refinement or warning is false.
The pilots have a fixed seed, so each run also starts from a point of its own.
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import cqtraj as cq

SX, SZ, LOWER = cq.ops.sigma_x, cq.ops.sigma_z, cq.ops.sigma_minus
NOISY = cq.Model(
    variables=["x"],
    drift={"x": "-x - x**3/4"},
    hamiltonian=[SX, ("x", SZ)],
    channels=[cq.Monitor(0.7 * SZ, {"x": 0.5})],
)
JUMPING = cq.Model(
    variables=["x"], drift={"x": "-x"}, hamiltonian=[SX, ("x", SZ)], channels=[cq.Jump(LOWER, 2, {"x": 0.5})]
)
MIXED = cq.Model(
    variables=["x"],
    drift={"x": "-x"},
    hamiltonian=[SX, ("x", SZ)],
    channels=[cq.Noise({"x": 0.7}), cq.Jump(LOWER, 2, {"x": 0.5})],
)
SHORT, LONG = np.linspace(0, 3, 7), np.linspace(0, 36, 7)
REQUESTS: dict[str, dict[str, Any]] = {
    "means": {"times": SHORT, "observables": {"z": SZ}},
    "bins": {
        "times": SHORT,
        "densities": {"P": cq.Density(SZ, {"x": np.linspace(-2, 2, 21)})},
        "conditionals": {"x": cq.Conditional("x", level=0)},
        "store_rho": True,
    },
    "correlations": {
        "times": SHORT,
        "correlations": {"c": cq.Correlation("x", "x", at=1), "g": cq.Correlation(LOWER.dag(), LOWER, at=1)},
    },
    "stationary": {"times": LONG, "observables": {"z": SZ}, "stationary": 18},
    "spectra": {"times": LONG, "spectra": {"S": cq.Spectrum("x", [0, 1, 2]), "L": cq.Spectrum(LOWER, [-2, 0, 2])}},
}


def count(run: Callable[[np.random.Generator], cq.Result], runs: int) -> tuple[int, list[str]]:
    """The runs that took other steps than their first ones, and the warnings and refusals."""
    refined, said = 0, []
    for seed in range(runs):
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                method = run(np.random.default_rng(seed)).method
                refined += method != cq.Adaptive() and getattr(method, "halvings", 1) > 0
            except cq.InputError as refusal:
                said.append(str(refusal))
        said += [str(warning.message) for warning in caught]
    return refined, said


def main(runs: int) -> None:
    for kind, model in {"noise": NOISY, "jumps": JUMPING, "both": MIXED}.items():
        for name, request in REQUESTS.items():

            def run(random: np.random.Generator, model: cq.Model = model, request: Any = request) -> cq.Result:
                start, ntraj = cq.State([1, 0], {"x": random.uniform(-1, 1)}), int(10 ** random.uniform(1, 3.5))
                return cq.simulate(model, start, ntraj=ntraj, seed=random.integers(2**32), threads=1, **request)

            refined, said = count(run, runs)
            print(
                f"{kind:6} {name:13} {runs} runs: {refined} refined, {len(said)} warned or refused",
                *said[:3],
                sep="\n  ",
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 300)
