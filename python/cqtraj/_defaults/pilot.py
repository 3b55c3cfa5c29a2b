"""Small runs with a fixed seed, which show where trajectories go."""

import numpy as np

from .. import _core
from .._checks import Reals
from .._errors import SimulationError
from .._model.job import Job

_SEED = 0x70696C6F74
_BYTES_AT_ONCE = 2**26


def visited_points(run: Job, times: Reals, ntraj: int) -> Reals:
    """z as [trajectory, time, variable]. What is chosen from it is the same on every call and every shard."""
    model = run.model
    batch = int(np.clip(_BYTES_AT_ONCE // (16 * model.dim * len(times)), 1, ntraj))
    points = []
    for first in range(0, ntraj, batch):
        count = min(batch, ntraj - first)
        job = Job(model, run.initial, times, run.method, keep=count, keep_from=first, schedule=run.schedule)
        # One thread, because the pilot of every rank and worker runs before they have shared out the CPUs.
        pilot = _core.Run(job.simulation, _SEED, first, count, 1)
        while not pilot.wait(0.05):
            pass
        try:
            pilot.rethrow()
        except SimulationError as error:
            raise SimulationError(f"in the pilot run that chooses the bins, {error}") from None
        points += [kept.z for kept in pilot.snapshot().trajectories]
    return np.array(points).reshape(ntraj, len(times), len(model.names))
