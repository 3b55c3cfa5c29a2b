"""A stored run resumes with its stored steps, where the call leaves them open."""

import contextlib
from typing import Any

from .._errors import InputError
from .._model.job import Job
from .._model.methods import Method, Splitting
from .._model.model import Model
from .._results.load import load
from .._results.result import Result
from .steps import remember


def _stored_job(checkpoint: Any) -> Job | None:
    # What is wrong with the file is reported when the run opens it.
    with contextlib.suppress(InputError, OSError):
        stored = load(checkpoint)
        return stored._job if isinstance(stored, Result) else None
    return None


def method_to_resume(model: object, method: Method | None, checkpoint: Any, comm: Any) -> Method | None:
    """Under MPI every rank calls this, and the first alone reads the file."""
    is_monitored = isinstance(model, Model) and bool(model._compiled.monitors)
    asked = Splitting() if method is None and is_monitored else method
    job = None
    if isinstance(asked, Splitting) and checkpoint is not None and (comm is None or comm.Get_rank() == 0):
        job = _stored_job(checkpoint)
    if comm is not None:
        job = comm.bcast(job)
    if job is None or not isinstance(asked, Splitting) or not isinstance(stored := job.method, Splitting):
        return method
    is_default = asked == Splitting(between=asked.between) and stored.between == asked.between
    if not is_default and not (asked._pools_with(stored) and asked.dt in (None, stored.dt)):
        return method
    remember(job)
    return stored
