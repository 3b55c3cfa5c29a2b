"""Measures the steps of a run under noise, and keeps them for the next call."""

import threading
from collections import deque

from .._model.job import Job
from .._model.methods import Splitting
from .._model.model import Model
from .._model.schedule import Schedule
from .._model.state import State

#: All that the steps of a job depend on. The model is the slowest to compare, and so comes last.
_Key = tuple[Splitting, bytes, State, Model]
#: The latest first.
_known: deque[tuple[_Key, Schedule]] = deque(maxlen=16)
_lock = threading.Lock()


def _key_of(job: Job, method: Splitting) -> _Key:
    return method._replace(halvings=0, precision=None), job.times.tobytes(), job.initial, job.model


def remember(job: Job) -> None:
    """For the calls that have this very method, such as one that resumes the job."""
    if job.schedule is not None and isinstance(job.method, Splitting):
        with _lock:
            _known.appendleft((_key_of(job, job.method), job.schedule))


def with_measured_steps(job: Job) -> Job:
    """With its schedule, and the longest step of that as its `dt` unless it has one."""
    method = job.method
    if not isinstance(method, Splitting) or method.rtol is None or not job.model._compiled.monitors:
        return job
    general = _key_of(job, method._with_dt(None))
    keys = [general] if method.dt is None else [_key_of(job, method), general]
    with _lock:
        known = list(_known)
    schedule = next((found for key in keys for other, found in known if other == key), None)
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
