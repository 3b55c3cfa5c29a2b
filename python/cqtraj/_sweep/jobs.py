"""Compiles the points of a sweep: once for them all, if that costs the model none of its shortcuts."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from .. import _core
from .._errors import InputError
from .._model.channels import CorrelatedJumps
from .._model.job import Job
from .._model.methods import Method, Splitting
from .._model.schedule import Schedule
from .grid import Grid, Point, corners_and_middle
from .steps import shared_schedules


class Task(NamedTuple):
    """What the core needs to run one point. Points may share a job, and differ only in `starts` and `values`."""

    point: Point
    job: Job
    #: The index of a variable, and the value that it starts with in place of the job's.
    starts: Sequence[tuple[int, float]] = ()
    #: The values of the parameters that are leaves in the job's model.
    values: Sequence[float] = ()
    #: At the corners and the middle of the grid, the job that `simulate` would prepare for the point.
    own_job: Job | None = None

    @property
    def is_shared(self) -> bool:
        return bool(self.starts or self.values)


def _shared_job(grid: Grid, own_jobs: dict[Point, Job]) -> Job | None:
    """A job with the swept parameters as leaves, if one plan of it can serve the points."""
    # A parameter of zero removes a term, so the shortcuts of such a point say nothing of the other points.
    usual = [one for at, one in own_jobs.items() if all(grid.named(at)[name] for name in grid.params)]
    job = (usual or list(own_jobs.values()))[0]
    # The parameters' values decide how correlated jumps are unravelled, and what an observer sees.
    needs_numbers = any(isinstance(one, CorrelatedJumps) for one in job.model.channels) or job.model.estimates
    if needs_numbers or any(value.imag for axis in grid.box for value in axis):
        return None
    try:
        general = job.replace(model=job.model._opened(grid.params))
        is_as_good = all(general.simulation.keeps_shortcuts_of(one.simulation) for one in usual or [job])
    except InputError:
        # The model or the planner needs the value of a swept parameter.
        return None
    return general if is_as_good else None


def tasks_of(grid: Grid, asked: Method | None, prepared: Callable[[Point], Job]) -> Iterator[Task]:
    """`prepared` gives a point's job as `simulate` would, and is called for the corners and the middle at least."""
    own_jobs = {point: prepared(point) for point in corners_and_middle(grid.box)}
    job = max(own_jobs.values(), key=lambda one: bool(one.model._compiled.monitors))
    has_noise = bool(job.model._compiled.monitors)
    is_measured = isinstance(job.method, Splitting) and job.method.rtol is not None and has_noise
    # Steps are shared only under the run's check, which alone would notice a point that needs shorter ones.
    schedules = shared_schedules(grid.box, prepared) if is_measured and job.check else {}
    shared = _shared_job(grid, own_jobs)
    divisors = _core.divisors_of(shared.model._compiled) if shared else []

    @functools.cache
    def job_with(schedule: Schedule | None) -> Job:
        if schedule is None:
            return shared or job
        return (shared or job).replace(method=asked or Splitting()).with_schedule(schedule)

    for point in grid.points:
        if is_measured and point not in schedules:
            yield Task(point, prepared(point), own_job=own_jobs.get(point))
            continue
        general, named = job_with(schedules.get(point)), grid.named(point)
        values = [named[name].real for name in grid.params]
        # A zero can remove a noise, which changes the other noises' random numbers, or leave a 0/0 that is slow to
        # evaluate.
        is_special = (has_noise and not all(values)) or any(e.with_parameters(values).constant == 0 for e in divisors)
        if shared and not is_special:
            starts = [(job.model._places[name], value.real) for name, value in named.items() if name not in grid.params]
            yield Task(point, general, starts, values, own_jobs.get(point))
        else:
            model, initial = grid.with_params_at(point, job.model), grid.with_starts_at(point, job.initial)
            yield Task(point, general.replace(model=model, initial=initial), own_job=own_jobs.get(point))
