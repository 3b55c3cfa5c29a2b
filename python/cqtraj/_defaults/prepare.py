"""Makes the choices that a caller left open: the method, its longest step, and the edges of bins."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Reals, as_count, as_instance, as_mapping, choice
from .._errors import InputError, SimulationError
from .._model.coverage import check_functions, with_functions_bound
from .._model.job import Job, as_times
from .._model.methods import Adaptive, Euler, Method, Splitting, as_method
from .._model.model import Model
from .._model.requests import Binned
from .._model.state import State
from .._model.trial_paths import sampled_paths
from .bins import fit_edges
from .gradient import with_gradient_planned
from .steps import with_measured_steps

_PILOT_TRAJECTORIES = 1000
_PILOT_TIMES = 33


def choose_method(model: Model, times: ArrayLike, method: Method | None) -> Method:
    monitored = bool(as_instance(model, Model, "model")._compiled.monitors)
    chosen = as_method(method) if method is not None else Splitting() if monitored else Adaptive()
    if isinstance(chosen, Splitting) and chosen.dt is None and not monitored:
        widest = float(np.diff(as_times(times)).max(initial=0))
        # Without the rounding of the times, which would show wherever the method is printed.
        return chosen._with_dt(float(f"{widest:.11g}") or 1.0)
    return chosen


def _pilot(job: Job, names: Sequence[str]) -> dict[str, Reals]:
    times = job.times
    some_times = times[np.unique(np.linspace(0, len(times) - 1, _PILOT_TIMES).round().astype(int))]
    try:
        paths = sampled_paths(job, some_times, _PILOT_TRAJECTORIES, names)
    except SimulationError as error:
        raise SimulationError(f"in the pilot run that chooses the bins, {error}") from None
    return {name: values.ravel() for name, values in paths.items()}


def fit_bins(
    model: Model, initial: State, times: ArrayLike, bins: Mapping[str, int], *, method: Method | None = None
) -> dict[str, Reals]:
    """Edges for `Density`, from a pilot run of 1,000 trajectories: about `bins[name]` even bins for each variable.

    If a variable keeps to a lattice, every edge lies halfway between two of its points, and every bin holds
    equally many. `result.outside` shows what the bins still miss.

    Example:
        >>> model, start = cq.models.spin_flip(), cq.State([1, 0], {"q": 0, "p": 0})
        >>> cq.fit_bins(model, start, [0, 0.1], {"p": 10})["p"]
        array([-0.025, -0.015, -0.005,  0.005,  0.015])
    """
    chosen = choose_method(model, times, method)
    counts = as_mapping(bins, "bins", lambda count, label: as_count(count, label, 1, 10**6))
    names = [choice(name, model.names, "bins", "variable") for name in counts]
    samples = _pilot(with_measured_steps(Job(model, initial, times, chosen)), names)
    return {name: fit_edges(samples[name], count) for name, count in zip(names, counts.values(), strict=True)}


def _with_frequencies_resolved(job: Job) -> Job:
    """Under noise a spectrum is sampled at the steps, which have to be short enough for its highest frequency."""
    if (ratio := job._undersampling) <= 1:
        return job
    if not (job.is_method_open and isinstance(job.method, Splitting)) or job.samples_at_outputs:
        raise InputError(job.simulation.warnings[-1])
    # Twice the steps that are needed.
    return job.halved(math.ceil(math.log2(2 * ratio)))


def bare_job(
    model: Model, initial: State, times: ArrayLike, method: Method | None, check: bool | None = None, **requests: Any
) -> Job:
    """The job before any pilot has run."""
    chosen = choose_method(model, times, method)
    check = not isinstance(chosen, Euler) if check is None else check
    return Job(model, initial, times, chosen, check=check, is_method_open=method is None, **requests)


def prepare(model: Model, initial: State, times: ArrayLike, method: Method | None, **requests: Any) -> Job:
    """A job that has been compiled, and so has passed every check. The keywords are those of a `Job`."""
    return complete(bare_job(model, initial, times, method, **requests))


def complete(job: Job) -> Job:
    """With its bins and its steps, and compiled."""
    model, job = job.model, with_functions_bound(job)
    open_bins = {
        name
        for name, density in job.densities.items()
        if any(isinstance(edges, int) for edges in density.bins.values())
    }
    if open_bins:
        # Find what is wrong with the input before a pilot runs.
        stand_ins = {
            name: item._with_bins(dict.fromkeys(item.bins, (0, 1)))
            for name, item in job.densities.items()
            if name in open_bins
        }
        stand_in = with_measured_steps(job.replace(densities={**job.densities, **stand_ins}))
        _ = stand_in.simulation
        binned = [variable for name in open_bins for variable in job.densities[name].bins]
        samples = _pilot(stand_in, binned)

        def fitted(density: Binned) -> Binned:
            bins = {choice(name, model.names, "bins", "variable"): edges for name, edges in density.bins.items()}
            return density._with_bins(
                {
                    name: fit_edges(samples[name], edges) if isinstance(edges, int) else edges
                    for name, edges in bins.items()
                },
            )

        job = job.replace(densities={name: fitted(density) for name, density in job.densities.items()})
    job = _with_frequencies_resolved(with_measured_steps(job))
    if isinstance(job.method, Splitting) and job.method.precision != "double" and not job.simulation.is_single:
        # Only a compiled step has single precision.
        planned, job = job.simulation, job.replace(method=job.method._replace(precision="double"))
        job._set(simulation=planned)
    check_functions(job)
    return with_gradient_planned(job)
