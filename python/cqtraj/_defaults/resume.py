"""A stored run goes on with its stored choices, where the call leaves them open."""

from .._model.job import Job
from .._model.methods import Adaptive, Splitting
from .steps import remember


def as_continuation(job: Job, stored: Job) -> Job:
    """A method that the caller gave takes from the stored one only what a pilot measured for it."""
    asked, found = job.method, stored.method
    if isinstance(asked, Splitting) and isinstance(found, Splitting):
        is_same = asked.rtol == found.rtol and asked.halvings == found.halvings and asked.dt in (None, found.dt)
        is_same &= asked.precision in (None, found.precision)
        goes_on = asked.between == found.between and (job.is_method_open or is_same)
    else:
        goes_on = job.is_method_open and isinstance(asked, Adaptive) and asked._pools_with(found)
    if goes_on:
        remember(stored)
    return job.replace(
        method=found if goes_on else asked,
        tick_halvings=stored.tick_halvings,
        samples_at_outputs=stored.samples_at_outputs,
        gradient_plan=stored.gradient_plan if goes_on and stored == job.like(stored) else None,
    )
