"""Refuses paths and events that would not fit in memory, before they are run."""

import contextlib
import math

import numpy as np

from .. import _core
from .._errors import InputError, SimulationError
from .._model.deadline import finish
from .._model.job import Job, memory_limit
from .._model.trial_paths import SEED

#: The trajectory, the time and the channel of one event.
_BYTES_PER_EVENT = 20
#: The trajectories of the pilots that count events. The second runs only if the first cannot decide.
_PILOTS = (32, 1024)
#: A pilot takes at most one trajectory for so many of the run. A run without one stops if its events reach the limit.
_ONE_IN = 32


def _require(size: float, what: str, ntraj: int) -> None:
    if size > memory_limit():
        raise InputError(
            f"{what} of {ntraj:,} trajectories need at least {size / 2**30:.3g} GiB of memory; the limit is "
            f"{memory_limit() / 2**30:.3g} GiB (set by CQTRAJ_MEMORY_LIMIT_GIB). Ask for less, or run fewer than "
            f"{int(ntraj * memory_limit() / size):,} trajectories at a time, each part with its own `first`"
        )


def _least_bytes_of_events(job: Job, ntraj: int, room: float) -> float:
    """The least that pilot runs leave likely for one trajectory, once they show whether `room` is enough."""
    pilot = Job(job.model, job.initial, np.unique(job.times[[0, -1]]), job.method, events=True, schedule=job.schedule)
    least = 0.0
    # The run itself will say why, if it meets a trajectory that fails too.
    with contextlib.suppress(SimulationError):
        for count in (count for count in _PILOTS if count * _ONE_IN <= ntraj):
            events = finish(_core.Run(pilot.simulation, SEED, 0, count, 1)).events()
            assert events is not None
            sizes = _BYTES_PER_EVENT * events[0]
            # An event that is too rare to have happened yet may still have the chance 3/count.
            margin = 3 * (sizes.std() / math.sqrt(count) + _BYTES_PER_EVENT / count)
            least = max(0.0, float(sizes.mean() - margin))
            if abs(sizes.mean() - room) > margin:
                break
    return least


def require_room_for_paths(job: Job, ntraj: int) -> None:
    """Before any pilot has run. The job is not compiled yet, so every path counts as real."""
    _require(8.0 * len(job.paths) * len(job.times) * ntraj, f"the paths at {len(job.times):,} times", ntraj)


def require_room_for_records(job: Job, ntraj: int) -> None:
    """For a job that is ready to run."""
    size = job.simulation.path_bytes
    if job.events:
        size += _least_bytes_of_events(job, ntraj, memory_limit() / ntraj - size)
    _require(size * ntraj, " and ".join(["the paths"] * bool(job.paths) + ["the events"] * job.events), ntraj)
