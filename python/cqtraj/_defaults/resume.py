"""A stored run goes on with its stored choices, where the call leaves them open."""

import contextlib
from typing import Any, NamedTuple

from .._errors import InputError
from .._model.job import Job
from .._model.methods import Adaptive, Splitting
from .._results.load import load
from .._results.result import Result
from .steps import remember


class Stored(NamedTuple):
    job: Job
    ntraj: int


def stored_run(checkpoint: Any, comm: Any) -> Stored | None:
    """Under MPI every rank calls this, and the first alone reads the file."""
    found = None
    if checkpoint is not None and (comm is None or comm.Get_rank() == 0):
        # What is wrong with the file is reported when the run opens it.
        with contextlib.suppress(InputError, OSError):
            stored = load(checkpoint)
            found = Stored(stored._job, stored.ntraj) if isinstance(stored, Result) else None
    return found if comm is None else comm.bcast(found)


def as_continuation(job: Job, stored: Job) -> Job:
    """A method that the caller gave takes from the stored one only the step that a pilot measured for it."""
    asked, found = job.method, stored.method
    if isinstance(asked, Splitting) and isinstance(found, Splitting):
        is_same = asked.rtol == found.rtol and asked.halvings == found.halvings and asked.dt in (None, found.dt)
        goes_on = asked._fields()["between"] == found._fields()["between"] and (job.is_method_open or is_same)
    else:
        goes_on = job.is_method_open and isinstance(asked, Adaptive) and asked._pools_with(found)
    if goes_on:
        remember(stored)
    return job.replace(
        method=found if goes_on else asked,
        tick_halvings=stored.tick_halvings,
        samples_at_outputs=stored.samples_at_outputs,
    )
