"""Small runs with a fixed seed, which show where trajectories go."""

import numpy as np

from .._checks import Reals
from .._model.job import Job
from .._model.methods import Method
from .._model.model import Model
from .._model.state import State
from .local import default_threads, run_here
from .signals import Signals
from .tracker import Tracker

_SEED = 0x70696C6F74
_BYTES_AT_ONCE = 2**26


def visited_points(model: Model, initial: State, times: Reals, method: Method, ntraj: int) -> Reals:
    """z as [trajectory, time, variable]. What is chosen from it is the same on every call and every shard."""
    batch = int(np.clip(_BYTES_AT_ONCE // (16 * model.dim * len(times)), 1, ntraj))
    points = []
    for first in range(0, ntraj, batch):
        count = min(batch, ntraj - first)
        tracker = Tracker(Job(model, initial, times, method, keep=count, keep_from=first), _SEED, first, Signals(False))
        try:
            run_here(tracker, count, default_threads())
        except RuntimeError as error:
            error.args = (f"in the pilot run that chooses the step or the bins, {error}",)
            raise
        points += [[kept.z[name] for name in model.names] for kept in tracker.sums.kept]
    return np.array(points).reshape(ntraj, len(model.names), len(times)).transpose(0, 2, 1)
