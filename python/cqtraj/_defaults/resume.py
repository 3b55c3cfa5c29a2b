"""A stored run resumes with its stored steps, where the call leaves them open."""

import contextlib
from typing import Any

from .._errors import InputError
from .._model.methods import Method, Splitting
from .._model.model import Model
from .._results.result import load


def _stored_splitting(checkpoint: Any) -> Splitting | None:
    # What is wrong with the file is reported when the run opens it.
    with contextlib.suppress(InputError, OSError):
        stored = getattr(load(checkpoint), "method", None)
        return stored if isinstance(stored, Splitting) else None
    return None


def method_to_resume(model: object, method: Method | None, checkpoint: Any, comm: Any) -> Method | None:
    """Under MPI every rank calls this, and the first alone reads the file."""
    is_monitored = isinstance(model, Model) and bool(model._compiled.monitors)
    asked = Splitting() if method is None and is_monitored else method
    is_open = isinstance(asked, Splitting) and asked == Splitting(between=asked.between)
    stored = None
    if is_open and checkpoint is not None and (comm is None or comm.Get_rank() == 0):
        stored = _stored_splitting(checkpoint)
    if comm is not None:
        stored = comm.bcast(stored)
    return stored if stored and isinstance(asked, Splitting) and stored.between == asked.between else method
