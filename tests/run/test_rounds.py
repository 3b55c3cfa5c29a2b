"""How a run is cut among MPI ranks, on a simulated clock."""

import math

import numpy as np
import pytest

from cqtraj._run.rounds import Rounds


def play(ntraj, threads, seconds_for):
    """Returns the time that the run takes, and the bounds of its rounds."""
    rounds, free, now, sent, played = Rounds(threads, 0.0), np.zeros(len(threads)), 0.0, 0, []
    waiting = []
    while sent < ntraj or waiting:
        while sent < ntraj and len(waiting) < 2:
            played.append(rounds.cut(ntraj - sent, now, math.inf))
            took = seconds_for(np.diff(played[-1]))
            free = np.maximum(free, now) + took
            waiting.append((took, free.max()))
            sent += played[-1][-1]
        took, now = waiting.pop(0)
        rounds.note(took, 1e-3)
    assert sent == ntraj
    assert all(bounds[0] == 0 and bounds == sorted(bounds) for bounds in played)
    return now, played


@pytest.mark.parametrize("ranks", [2, 7, 100])
def test_ranks_whose_speeds_differ_and_drift_are_kept_busy(ranks):
    random = np.random.default_rng(ranks)
    speeds = random.uniform(2e5, 1e6, ranks)
    took, _ = play(
        int(20 * speeds.sum()), [1] * ranks, lambda counts: counts / speeds * random.uniform(0.8, 1.2, ranks)
    )
    # Waiting for the slowest in each round would cost 7% with two ranks, and nearly 20% with many.
    assert took < 20 * 1.05


def test_slow_trajectories_still_fill_every_thread():
    threads = np.array([64, 16])
    took, _ = play(100 * 32 * threads.sum(), threads, lambda counts: 30 * np.ceil(counts / (32 * threads)))
    assert took < 100 * 30 * 1.2


@pytest.mark.parametrize("ntraj", [1, 2, 97, 10**10 + 1])
def test_every_count_is_covered_once(ntraj):
    _, played = play(ntraj, [1, 8, 1], lambda counts: 1e-3 + counts / 1e8)
    assert sum(bounds[-1] for bounds in played) == ntraj
