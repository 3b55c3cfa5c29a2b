"""Rewrites tests/data/exact_means.json, unless a case is not accurate enough: `python tests/exact/make_means.py`."""

import sys
import time
from pathlib import Path

# Run as a script, this file does not see the package that it is in.
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from exact import means_file
from exact.accuracy import resolved_means
from exact.cases import CASES


def main():
    solved = {}
    for name, case in CASES.items():
        start = time.perf_counter()
        solved[name], error = resolved_means(case)
        print(f"{name:<18} relative error {error:.1e} {time.perf_counter() - start:6.1f} s", flush=True)
    means_file.PATH.write_text(means_file.to_text(solved))


if __name__ == "__main__":
    main()
