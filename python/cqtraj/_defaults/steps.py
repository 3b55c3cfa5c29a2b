"""Measures the steps of a run under noise, and keeps them for the next call."""

import threading
from collections import deque

from .._model.job import Job
from .._model.methods import Splitting
from .._model.schedule import Schedule

#: The latest first. Each job has nothing but what its steps depend on.
_known: deque[tuple[Job, Schedule]] = deque(maxlen=16)
_lock = threading.Lock()


def _essence(job: Job, method: Splitting) -> Job:
    return Job(job.model, job.initial, job.times, method._replace(halvings=0, precision=None))


def remember(job: Job) -> None:
    """For the calls that have this very method, such as one that resumes the job."""
    if job.schedule is not None and isinstance(job.method, Splitting):
        with _lock:
            _known.appendleft((_essence(job, job.method), job.schedule))


def with_measured_steps(job: Job) -> Job:
    """With its schedule, and the longest step of that as its `dt` unless it has one."""
    method = job.method
    if not isinstance(method, Splitting) or method.rtol is None or not job.model._compiled.monitors:
        return job
    exact, general = _essence(job, method), _essence(job, method._with_dt(None))
    with _lock:
        known = list(_known)
    schedule = next((found for key in (exact, general) for other, found in known if other == key), None)
    simulation = None
    if schedule is None:
        simulation = job.simulation
        if not simulation.schedule.stretches:
            # Its monitors do nothing.
            return job.replace(method=method._with_dt(method.dt or float(job.times[-1] - job.times[0]) or 1.0))
        schedule = Schedule.of(simulation.schedule)
        with _lock:
            _known.appendleft((general, schedule))
    measured = job.with_schedule(schedule)
    if simulation is not None:
        measured._set(simulation=simulation)
    return measured
