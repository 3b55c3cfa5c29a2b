"""How often the error that `solve` and `steady_state` state covers the true one. docs/solving.md has the figures.

`python bench/solver_errors.py 0 40` solves the seeds from 0 to 39 of each kind in tests/exact/random_models.py,
or of the kinds that are named after them. A model counts as covered only if every one of its exact values is.
"""

import sys
import time
from pathlib import Path

import numpy as np

import cqtraj as cq

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from exact.random_models import KINDS, worst_miss


def main() -> None:
    seeds, totals = range(*map(int, sys.argv[1:3] or [40])), np.zeros(4, dtype=int)
    print(f"{'':26}models covered warned refused   true/stated error: median, largest   slowest")
    for kind in (kind for kind in KINDS if kind.__name__ in sys.argv[3:] or not sys.argv[3:]):
        misses, warned, slowest = [], 0, 0.0
        for seed in seeds:
            began = time.process_time()
            try:
                miss, has_warned = worst_miss(kind, seed)
            except (cq.InputError, cq.SimulationError) as error:
                print(f"  seed {seed} is refused: {error}")
                continue
            if miss > 1 or has_warned:
                print(f"  seed {seed} is off by {miss:.3g} of its error" + ", with a warning" * has_warned)
            misses.append(miss)
            warned, slowest = warned + has_warned, max(slowest, time.process_time() - began)
        counts = [len(seeds), sum(miss <= 1 for miss in misses), warned, len(seeds) - len(misses)]
        totals += counts
        ratios = f"{np.median(misses or np.nan):28.2g}{max(misses, default=np.nan):9.2g}"
        print(f"{kind.__name__:24}{''.join(f'{count:8}' for count in counts)}{ratios}{slowest:8.1f} s", flush=True)
    print(f"{'all':24}{''.join(f'{count:8}' for count in totals)}")


if __name__ == "__main__":
    main()
