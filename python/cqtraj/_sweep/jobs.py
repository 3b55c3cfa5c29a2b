"""Compiles the points of a sweep: once for them all, if that costs the model none of its shortcuts."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from .._errors import InputError
from .._model.channels import CorrelatedJumps
from .._model.job import Job
from .._model.methods import Method, Splitting
from .grid import Grid, Point, probes_of
from .steps import shared_schedules


class Task(NamedTuple):
    point: Point
    job: Job
    #: The index of a variable, and the value that it starts with in place of the job's.
    starts: list[tuple[int, float]]


def _with_parameters_as_variables(grid: Grid, probes: dict[Point, Job]) -> Job | None:
    """A parameter is a variable that never moves. So the points differ only in how they start."""
    point, job = next(iter(probes.items()))
    model = job.model
    is_real = not any(value.imag for axis in grid.box for value in axis)
    # The numbers decide how correlated jumps unravel, what an observer sees, and what is exact under noise.
    needs_numbers = any(isinstance(one, CorrelatedJumps) for one in model.channels) or model.estimates
    if not is_real or needs_numbers or model._compiled.monitors:
        return None
    fixed = {name: value for name, value in model.params.items() if name not in grid.params}
    values = {name: value.real for name, value in grid.named(point).items() if name in grid.params}
    try:
        general = job.replace(
            model=model._replace(variables=(*model.variables, *grid.params), params=fixed),
            initial=job.initial._replace(classical={**job.initial.classical, **values}),
        )
        general._set(_unreported=grid.params)
        simulation = general.simulation
    except InputError:
        # The model needs a number there.
        return None
    # A zero takes a term out, and its shortcuts say nothing of the other points.
    usual = [one for at, one in probes.items() if all(grid.named(at)[name] for name in grid.params)] or [job]
    return general if all(simulation.keeps_shortcuts_of(one.simulation) for one in usual) else None


def tasks_of(grid: Grid, asked: Method | None, prepared: Callable[[Point], Job]) -> Iterator[Task]:
    """`prepared` makes every check of a single run. It is called for the corners and the middle at least."""
    probes = {point: prepared(point) for point in probes_of(grid.box)}
    if general := _with_parameters_as_variables(grid, probes):
        places = [general.model._places[name] for name in grid.axes]
        for point in grid.points:
            yield Task(point, general, [(place, value.real) for place, value in zip(places, point, strict=True)])
        return
    job = max(probes.values(), key=lambda one: bool(one.model._compiled.monitors))
    is_measured = isinstance(job.method, Splitting) and job.method.rtol is not None
    # Only the check would notice a point between the probes that needs shorter steps.
    schedules = shared_schedules(grid.box, prepared) if is_measured and job.check else {}
    for point in grid.points:
        schedule, method = schedules.get(point), job.method
        if schedule is not None and isinstance(method, Splitting):
            method = method._with_dt(getattr(asked, "dt", None) or schedule.dt)
        elif is_measured:
            yield Task(point, prepared(point), [])
            continue
        model, initial = grid.with_params_at(point, job.model), grid.with_starts_at(point, job.initial)
        yield Task(point, job.replace(model=model, initial=initial, method=method, schedule=schedule), [])
