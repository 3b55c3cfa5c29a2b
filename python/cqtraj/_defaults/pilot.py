"""Small runs with a fixed seed. What is chosen from them is the same on every call and every shard."""

import numpy as np

from .. import _core
from .._checks import Reals
from .._model.deadline import finish
from .._model.job import Job, memory_limit

SEED = 0x70696C6F74
_BYTES_AT_ONCE = 2**26


def sampled_values(run: Job, times: Reals, ntraj: int, with_observables: bool = False) -> Reals:
    """The variables, and then the parts of each observable, as [trajectory, time, value]."""
    observables = run.observables if with_observables else None
    # A complex observable has two parts, and a kept trajectory takes as much again as some tens of numbers.
    size = 8 * (len(times) * (len(run.model.names) + 2 * len(observables or ())) + 64)
    batch = int(np.clip(min(_BYTES_AT_ONCE, memory_limit() / 2) // size, 1, ntraj))
    values = []
    for first in range(0, ntraj, batch):
        count = min(batch, ntraj - first)
        job = Job(
            run.model, run.initial, times, run.method, observables, keep=count, keep_from=first, schedule=run.schedule
        )
        # One thread, because the pilot of every rank and worker runs before they have shared out the CPUs.
        pilot = finish(_core.Run(job.compile(keeps_only_values=True), SEED, first, count, 1))
        values += [kept.z for kept in pilot.trajectories]
    return np.reshape(values, (ntraj, len(times), len(values[0]) // len(times)))
