"""A few trajectories with a fixed seed. What is chosen from them is the same on every call and every shard."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from .. import _core
from .._checks import Reals
from .deadline import finish
from .job import Job

SEED = 0x70696C6F74


def sampled_paths(run: Job, times: Reals, ntraj: int, names: Sequence[str]) -> dict[str, NDArray[Any]]:
    """Some of the run's variables and observables, each as [trajectory, time]."""
    observables = {name: run.observables[name] for name in names if name in run.observables}
    job = Job(run.model, run.initial, times, run.method, observables, schedule=run.schedule, paths=names)
    # One thread, because the pilot of every rank and worker runs before they have shared out the CPUs.
    return finish(_core.Run(job.simulation, SEED, 0, ntraj, 1)).paths()
