"""Everything about a run except which trajectories it takes."""

import os
from collections.abc import Mapping
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._checks import (
    Reals,
    as_count,
    as_flag,
    as_instance,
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
from .operator import Operator, as_operator, compile_operator
from .oscillators import check_products_fit, check_state_fits, oscillators_in
from .requests import Binned, Conditional, Correlation, Spectrum
from .schedule import Schedule
from .state import Distribution, State
from .value import Argument, Value, argument, declarative, found_in, instance_of, mapping_of, one_of, optional

_MEMORY_VARIABLE = "CQTRAJ_MEMORY_LIMIT_GIB"


def memory_limit() -> float:
    """In bytes: for a result, for all the threads' copies of its sums, and for the working arrays of each thread."""
    text = os.environ.get(_MEMORY_VARIABLE, "4")
    try:
        return as_positive(float(text), _MEMORY_VARIABLE) * 2**30
    except ValueError:
        raise InputError(f"{_MEMORY_VARIABLE} must be a positive number, but is {text!r}") from None


def require_memory(size: float, what: str) -> None:
    """Refuses a `size` in bytes that is above the limit."""
    if size > (limit := memory_limit()):
        raise InputError(
            f"{what} would need {size / 2**30:.3g} GiB of memory, "
            f"but the limit is {limit / 2**30:.3g} GiB (set by {_MEMORY_VARIABLE})"
        )


def as_times(times: ArrayLike, label: str = "times") -> Reals:
    checked = as_reals(times, label)
    _core.check_times(checked)
    return checked


def as_binned(value: object, label: str) -> Binned:
    if not isinstance(value, Binned):
        raise InputError(f"{label} must be a Density or a HybridState, but is {shown(value)}")
    return value


def _as_window_start(value: object, label: str) -> float:
    if isinstance(value, bool | np.bool_):
        raise InputError(f"{label} is {value}, but must be the time from which to average, or None")
    return as_real(value, label)


@declarative
class Job(Value):
    """The arguments of `simulate` that define a run, and what its pilot runs have decided."""

    model: Argument[Model] = argument(instance_of(Model))
    initial: Argument[State] = argument(instance_of(State))
    times: Argument[Reals] = argument(as_times)
    method: Argument[Method] = argument(as_method)
    observables: Argument[Mapping[str, Operator]] = argument(mapping_of(as_operator), default=None)
    densities: Argument[Mapping[str, Binned]] = argument(mapping_of(as_binned), default=None)
    conditionals: Argument[Mapping[str, Conditional]] = argument(mapping_of(instance_of(Conditional)), default=None)
    store_rho: Argument[bool] = argument(as_flag, default=False)
    keep: Argument[int] = argument(as_count, default=0)
    keep_from: Argument[int] = argument(as_count, default=0)
    check: Argument[bool] = argument(as_flag, default=False)
    sampling: Argument[str] = argument(one_of("random", "sobol"), default="random")
    correlations: Argument[Mapping[str, Correlation]] = argument(mapping_of(instance_of(Correlation)), default=None)
    spectra: Argument[Mapping[str, Spectrum]] = argument(mapping_of(instance_of(Spectrum)), default=None)
    stationary: Argument[float | None] = argument(optional(_as_window_start), default=None)
    #: The steps under noise. They follow from the other arguments, and are kept so that all parts of a run share them.
    schedule: Argument[Schedule | None] = argument(optional(instance_of(Schedule)), default=None)
    #: Whether the caller gave no method, so that the run may refine it.
    is_method_open: Argument[bool] = argument(as_flag, default=False)
    #: How often the gaps between the samples of spectra and stationary averages are halved, in a run without noise.
    tick_halvings: Argument[int] = argument(lambda value, label: as_count(value, label, 0, 64), default=0)
    #: Whether those outputs are sampled at the output times alone, as in the runs that were stored before format 4.
    samples_at_outputs: Argument[bool] = argument(as_flag, default=False)
    #: In the order of the variables and observables, whichever order the caller gave.
    paths: Argument[tuple[str, ...]] = argument(optional(as_sequence, otherwise=()), default=None)
    events: Argument[bool] = argument(as_flag, default=False)
    #: The parameters by which the means are differentiated, in the model's order.
    gradient: Argument[tuple[str, ...]] = argument(default=None)
    #: Like the schedule, it follows from the other arguments.
    gradient_plan: Argument[GradientPlan | None] = argument(optional(instance_of(GradientPlan)), default=None)
    _incidental = ("check", "schedule", "is_method_open", "tick_halvings", "gradient_plan")

    def __post_init__(self) -> None:
        known = self._reported
        wanted = {choice(as_text(name, "paths"), known, "paths", "variable or observable") for name in self.paths}
        self._set(paths=tuple(filter(wanted.__contains__, known)), gradient=as_parameters(self.gradient, self.model))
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
        if not isinstance(state, Matrix) or state.shape[0] != model.dim:
            return
        if model.truncated is None and not model._oscillators and len(state.values) > 1:
            # An oscillator whose own operators are diagonal shows only in an observable such as a.
            observed = [matrix for _, matrix in found_in(self.observables, Matrix) if matrix.shape == (model.dim,) * 2]
            check_state_fits(oscillators_in(observed), state)
        if model._oscillators:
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
