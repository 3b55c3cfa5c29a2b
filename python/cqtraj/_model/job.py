"""Everything about a run except which trajectories it takes."""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._checks import (
    Reals,
    as_count,
    as_flag,
    as_instance,
    as_mapping,
    as_positive,
    as_real,
    as_reals,
    as_sequence,
    as_text,
    choice,
    shown,
)
from .._errors import InputError, MemoryLimitError
from .counters import counters_of
from .gradient import GradientPlan, as_parameters, output_name, with_gradient
from .matrix import Matrix, subsystems_of
from .methods import Euler, Method, Splitting, as_method
from .model import Model
from .operator import Operator, OperatorLike, as_operator, compile_operator
from .oscillators import check_products_fit
from .requests import Binned, Conditional, Correlation, Spectrum
from .schedule import Schedule
from .state import Distribution, State
from .value import Value, found_in

_MEMORY_VARIABLE = "CQTRAJ_MEMORY_LIMIT_GIB"


def memory_limit() -> float:
    """In bytes: for a result, for all the threads' copies of its sums, and for the working arrays of each thread."""
    text = os.environ.get(_MEMORY_VARIABLE, "4")
    try:
        return as_positive(float(text), _MEMORY_VARIABLE) * 2**30
    except ValueError:
        raise InputError(f"{_MEMORY_VARIABLE} must be a positive number, but is {text!r}") from None


def as_times(times: ArrayLike) -> Reals:
    checked = as_reals(times, "times")
    _core.check_times(checked)
    return checked


def as_binned(value: object, label: str) -> Binned:
    if not isinstance(value, Binned):
        raise InputError(f"{label} must be a Density or a HybridState, but is {shown(value)}")
    return value


def _as_paths(value: object, known: Sequence[str]) -> tuple[str, ...]:
    names = dict.fromkeys(known)
    wanted = {
        choice(as_text(name, "paths"), names, "paths", "variable or observable") for name in as_sequence(value, "paths")
    }
    return tuple(name for name in names if name in wanted)


class Job(Value):
    """Its method has its longest step, and its densities their edges."""

    model: Model
    initial: State
    times: Reals
    method: Method
    observables: Mapping[str, Operator]
    densities: Mapping[str, Binned]
    conditionals: Mapping[str, Conditional]
    store_rho: bool
    keep: int
    keep_from: int
    check: bool
    sampling: str
    correlations: Mapping[str, Correlation]
    spectra: Mapping[str, Spectrum]
    stationary: float | None
    #: It follows from the rest, and is kept so that every part of a run has the same.
    schedule: Schedule | None
    #: Whether the caller left the method open, so that the run may refine it.
    is_method_open: bool
    #: How often the gaps between the samples of spectra and stationary averages are halved, in a run without noise.
    tick_halvings: int
    #: Whether those are sampled at the output times alone, as in the runs that were stored before format 4.
    samples_at_outputs: bool
    #: In the order of the variables and observables, whichever order the caller gave.
    paths: tuple[str, ...]
    events: bool
    #: The parameters by which the means are differentiated, in the model's order.
    gradient: tuple[str, ...]
    #: Like the schedule, it follows from the rest.
    gradient_plan: GradientPlan | None
    _incidental = ("check", "schedule", "is_method_open", "tick_halvings", "gradient_plan")

    def __init__(
        self,
        model: Model,
        initial: State,
        times: ArrayLike,
        method: Method,
        observables: Mapping[str, OperatorLike] | None = None,
        densities: Mapping[str, Binned] | None = None,
        conditionals: Mapping[str, Conditional] | None = None,
        store_rho: bool = False,
        keep: int = 0,
        keep_from: int = 0,
        check: bool = False,
        sampling: str = "random",
        correlations: Mapping[str, Correlation] | None = None,
        spectra: Mapping[str, Spectrum] | None = None,
        stationary: float | None = None,
        schedule: Schedule | None = None,
        is_method_open: bool = False,
        tick_halvings: int = 0,
        samples_at_outputs: bool = False,
        paths: Sequence[str] | None = None,
        events: bool = False,
        gradient: Sequence[str] | None = None,
        gradient_plan: GradientPlan | None = None,
    ) -> None:
        if isinstance(stationary, bool | np.bool_):
            raise InputError(f"stationary is {stationary}, but must be the time from which to average, or None")
        self._set(
            model=as_instance(model, Model, "model"),
            initial=as_instance(initial, State, "initial"),
            times=as_times(times),
            method=as_method(method),
            observables=as_mapping(observables, "observables", as_operator),
            densities=as_mapping(densities, "densities", as_binned),
            correlations=as_mapping(
                correlations, "correlations", lambda item, label: as_instance(item, Correlation, label)
            ),
            spectra=as_mapping(spectra, "spectra", lambda item, label: as_instance(item, Spectrum, label)),
            conditionals=as_mapping(
                conditionals, "conditionals", lambda item, label: as_instance(item, Conditional, label)
            ),
            store_rho=as_flag(store_rho, "store_rho"),
            keep=as_count(keep, "keep"),
            keep_from=as_count(keep_from, "first"),
            schedule=None if schedule is None else as_instance(schedule, Schedule, "schedule"),
            check=as_flag(check, "check"),
            sampling=choice(sampling, ("random", "sobol"), "sampling", "choice"),
            stationary=None if stationary is None else as_real(stationary, "stationary"),
            is_method_open=as_flag(is_method_open, "is_method_open"),
            tick_halvings=as_count(tick_halvings, "tick_halvings", 0, 64),
            samples_at_outputs=as_flag(samples_at_outputs, "samples_at_outputs"),
            events=as_flag(events, "events"),
            gradient=as_parameters(gradient, model),
            gradient_plan=None if gradient_plan is None else as_instance(gradient_plan, GradientPlan, "gradient_plan"),
        )
        self._set(paths=() if paths is None else _as_paths(paths, (*self.model.names, *self.observables)))
        if self.gradient and not self._reported:
            raise InputError("gradient: there is no mean to differentiate; give observables")
        if self.stationary is not None and len(self.times) - self._first_stationary < 3:
            raise InputError(f"stationary is {self.stationary:g}, but needs at least 3 output times from then on")

    def replace(self, **changes: object) -> "Job":
        return self._replace(**changes)

    def with_schedule(self, schedule: Schedule) -> "Job":
        """With what its method has left to the pilot run that measured these steps."""
        method = as_instance(self.method, Splitting, "method")
        is_single = _core.wants_single_precision(method._compile(self.model.names), schedule.compile())
        method = method._replace(dt=method.dt or schedule.dt, precision="single" if is_single else "double")
        return self.replace(method=method, schedule=schedule)

    def halved(self, times: int) -> "Job":
        """With shorter steps under noise, and the precision that those need. For a method that was left open."""
        method = as_instance(self.method, Splitting, "method")
        job = self.replace(method=method._replace(halvings=method.halvings + times, precision=None))
        return job.with_schedule(self.schedule) if self.schedule else job

    def like(self, other: "Job") -> "Job":
        """With the other's method and schedule, if the trajectories of the two methods can be pooled."""
        may_differ = isinstance(self.method, Splitting) or self.is_method_open or other.is_method_open
        if may_differ and not isinstance(self.method, Euler) and self.method._pools_with(other.method):
            return self.replace(method=other.method, schedule=other.schedule)
        return self

    @property
    def _has_ticks(self) -> bool:
        """Whether any output integrates over time."""
        return bool(self.spectra) or self.stationary is not None

    @cached_property
    def _is_random(self) -> bool:
        """If not, all its trajectories are the same."""
        core, initial = self.model._compiled, self.initial
        has_spread = any(isinstance(value, Distribution) for value in initial.classical.values())
        is_mixed = initial._compiled is not None and len(initial._compiled.kets) > 1
        has_outcomes = any(len(one.jumps) > 1 or any(jump.draws for jump in one.jumps) for one in core.triggers)
        return bool(core.jumps or core.monitors or has_outcomes or has_spread or is_mixed)

    @cached_property
    def _reported(self) -> dict[str, int]:
        """The variables and observables that have moments, with the place of each."""
        return {name: place for place, name in enumerate((*self.model.names, *self.observables))}

    @cached_property
    def _derivatives(self) -> dict[str, tuple[str, str]]:
        """The quantity and the parameter of each, by the name of its output."""
        return {output_name(name, by): (name, by) for by in self.gradient for name in self._reported}

    @cached_property
    def _longest_name(self) -> int:
        """Among the variables and the observables, for lining up a summary."""
        return max(map(len, [*self.model.names, *self.observables]), default=0)

    @cached_property
    def _first_stationary(self) -> int:
        """The index of the window's first time, which may fall short of `stationary` by the rounding of a sum."""
        return int(self.times.searchsorted((self.stationary or 0) - 1e-9 * (self.times[-1] - self.times[0])))

    @cached_property
    def _counters(self) -> tuple[str, ...]:
        """Those whose cumulants are wanted."""
        return () if self.stationary is None else counters_of(self.model)

    @property
    def _undersampling(self) -> float:
        """Under noise a spectrum is sampled at the steps. This is above 1 if those are too long for its frequencies."""
        ratio = self.simulation.nyquist_ratio
        if not (ratio and self.is_method_open):
            return ratio
        # Where the run may choose, a current gets at least 16 steps in a period, and any other value 2. An increment
        # averages the current over a step, which lowers all but the shot noise by (ω dt)²/12.
        highest = [(float(abs(one.frequencies).max()), 8 if one.current else 1) for one in self.spectra.values()]
        return ratio * max(frequency * factor for frequency, factor in highest) / max(highest)[0]

    def _check_products(self) -> None:
        model, state = self.model, self.initial.quantum
        if model._oscillators and isinstance(state, Matrix) and state.shape[0] == model.dim:
            acting = [matrix for _, matrix in found_in((model.hamiltonian, model.channels), Matrix)]
            for _, matrix in found_in((model.hamiltonian, self.observables, self.densities), Matrix):
                # The core refuses a matrix of another shape.
                if matrix.shape == (model.dim, model.dim):
                    check_products_fit(model._oscillators, model._top_levels, acting, state, matrix)

    @cached_property
    def simulation(self) -> _core.Simulation:
        subsystems_of(self, self.model.dims)
        self._check_products()
        model, scope = self.model, self.model._scope
        request = _core.Request(
            self.store_rho, self.keep_from, self.keep, memory_limit(), self.check, self.sampling == "sobol"
        )
        request.ticks(self.tick_halvings, self.samples_at_outputs)
        request.paths, request.events = self.paths, self.events
        for name, operator in self.observables.items():
            request.observable(name, compile_operator(operator, scope, f"observables[{name!r}]"))
        for requests in (self.densities, self.conditionals, self.correlations, self.spectra):
            for name, item in requests.items():
                item._add_to(request, name, model)
        if self.stationary is not None:
            request.stationary(self._first_stationary, self._counters)
        schedule = None if self.schedule is None else self.schedule.compile()
        try:
            own = model._plan(self.initial, self.times, self.method, request, schedule)
            return with_gradient(own, self, self.gradient_plan) if self.gradient_plan else own
        except MemoryLimitError as error:
            raise InputError(f"{error} (set by {_MEMORY_VARIABLE})") from None
