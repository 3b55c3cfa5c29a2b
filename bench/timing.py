"""Timing on a machine whose speed drifts: contenders take turns, and ratios come from neighbouring turns."""

import math
import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

Run = Callable[[int], Any]
clock = time.perf_counter


def seconds(run: Run, ntraj: int) -> float:
    began = clock()
    run(ntraj)
    return clock() - began


def trial(run: Run, duration: float = 0.4) -> float:
    """Trajectories a second, roughly. The first call also compiles whatever needs it."""
    batch = getattr(run, "batch", 1)
    run(batch)
    ntraj = batch
    while (took := seconds(run, ntraj)) < duration:
        ntraj = batch * math.ceil(ntraj / batch * min(8, 1.5 * duration / took))
    return ntraj / took


def count_for(run: Run, duration: float = 1.2, speed: float | None = None) -> int:
    """A number of trajectories that takes about so long."""
    batch = getattr(run, "batch", 1)
    return batch * math.ceil((speed or trial(run)) * duration / batch)


def take_turns(runs: Mapping[str, Run], rounds: int, counts: Mapping[str, int] | None = None) -> dict[str, list[float]]:
    """Trajectories a second, for each contender in each round."""
    counts = counts or {name: count_for(run) for name, run in runs.items()}
    speeds: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(rounds):
        for name, run in runs.items():
            speeds[name].append(counts[name] / seconds(run, counts[name]))
    return speeds


def ratio(ours: list[float], theirs: list[float]) -> str:
    """The median, and the range over the rounds."""
    ratios = [a / b for a, b in zip(ours, theirs, strict=True)]
    digits = 0 if min(ratios) >= 10 else 2
    return f"{statistics.median(ratios):.{digits}f} ({min(ratios):.{digits}f} to {max(ratios):.{digits}f})"
