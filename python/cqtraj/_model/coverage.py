"""Compares the Python functions of a job with the formulas that were traced from them, at points of its run."""

from typing import Any

import numpy as np

from .._checks import Reals, resolve
from .._errors import InputError, SimulationError
from .comparison import scattered_points
from .job import Job
from .methods import Adaptive
from .model import Model
from .state import Choice, Normal, Samples, Uniform
from .tracing import Source, Traced
from .trial_paths import sampled_paths
from .value import Value, found_in

#: The functions are compared at so many of the output times, and at as many random times between them.
_TIMES = 24
#: So many trial paths advance together, so they take hardly longer than one.
_PILOTS = 4
#: The most steps of the trial paths, times the numbers in a state: a few tenths of a second. A slower model is
#: compared only at its start.
_PILOT_WORK = 4e6


def _starts(distribution: Any, count: int, rng: np.random.Generator) -> Reals:
    if isinstance(distribution, Normal):
        return rng.normal(distribution.mean, 2 * distribution.std, count)
    if isinstance(distribution, Uniform):
        return rng.uniform(distribution.low, distribution.high, count)
    if isinstance(distribution, Choice):
        return rng.choice(distribution.values[distribution.weights > 0], count)
    return rng.choice(distribution.values if isinstance(distribution, Samples) else [distribution], count)


def _visited(job: Job, times: Reals) -> list[Reals]:
    """z as [time, variable], for each of a few trajectories. If one fails, the run itself will say so."""
    model, method = job.model, job.method
    # A step of even the smallest model costs as much as some tens of numbers do.
    most_steps = max(1.0, _PILOT_WORK / (40 + model.dim + len(model.names)))
    if isinstance(method, Adaptive):
        method = method._replace(max_steps=min(method.max_steps, most_steps), max_step=None)
    elif (job.schedule.count_steps(times) if job.schedule else np.ptp(times) / (method.dt or np.inf)) > most_steps:
        return []
    try:
        paths = sampled_paths(job.replace(method=method), times, _PILOTS, model.names)
    except SimulationError:
        return []
    return list(np.stack(list(paths.values()), axis=-1))


def with_functions_bound(job: Job) -> Job:
    """The job as it is stored: its functions have their parameters, and its model has their tables."""
    model = job.model
    if not any(found_in(job, Traced)):
        return job
    job = model._bound(job)
    if len(tables := model._tables_with_those_of(job)) > len(model.functions):
        job = job.replace(model=model._replace(functions=tables))
    return job


def functions_in(description: Value) -> list[tuple[Traced, Source]]:
    return [function for _, item in found_in(description, Traced) for function in item.functions()]


def check_functions(job: Job) -> None:
    """Raises InputError where a function differs from its formula. The job comes from `with_functions_bound`."""
    model, functions = job.model, functions_in(job)
    if not functions:
        return
    rng = np.random.default_rng(0)
    some = job.times[np.linspace(0, len(job.times) - 1, _TIMES).round().astype(int)]
    times = np.unique([some, rng.uniform(job.times[0], job.times[-1], _TIMES)])
    given = {resolve(name, model.names): value for name, value in job.initial.classical.items()}
    paths = [np.reshape([_starts(given[name], len(times), rng) for name in model.names], (-1, len(times))).T]
    reads_z = any(resolve(name, model._places) for _, source in functions for name in source.names)
    if reads_z:
        paths += _visited(job, times)
    compare_at(functions, model, np.tile(times, len(paths)), np.concatenate(paths))


def compare_at(functions: list[tuple[Traced, Source]], model: Model, times: Reals, z: Reals) -> None:
    """`z` is [point, variable], with NaN for what is not known."""
    known = {"t": times, **dict(zip(model.names, z.T, strict=True)), **model.params}
    for text, source in functions:
        points = {}
        for name, others in scattered_points(source.names).items():
            # Draws and expectation values have no place in a path.
            values = known.get(resolve(name, known) or "", np.nan)
            points[name] = np.where(np.isnan(values), np.resize(others, len(z)), values)
        # A function whose closure has changed since it was given, as in a loop, was compared at that time.
        if (complaint := text.complaint_at(points)) and source.text_now(source.offered) == text:
            raise InputError(complaint)
