"""How a run estimates the derivatives of its means, and the further simulations that this takes."""

from __future__ import annotations

import enum
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._checks import as_positive, as_sequence, as_text, choice
from .._errors import InputError
from .deadline import check_deadline
from .methods import Splitting
from .operator import Operator, compile_operator
from .schedule import Schedule
from .state import State
from .value import Argument, Value, argument, declarative, instance_of, mapping_of, one_of

if TYPE_CHECKING:
    from .job import Job
    from .model import Model

#: A one-sided difference starts so many steps from the parameter's value. At the value itself a channel or a noise may
#: be absent, and the other channels would then draw different random numbers.
NEAR = 1e-7
#: The weight of each run in a difference quotient, by its distance in steps. All are of second order.
STENCILS: dict[str, dict[float, float]] = {
    "central": {-1: -0.5, 1: 0.5},
    "forward": {NEAR: -1.5, 1: 2, 2: -0.5},
    "backward": {-NEAR: 1.5, -1: -2, -2: 0.5},
}
#: The check measures the bias of a difference against one whose step is so many times as large.
WIDER = 4
#: The most that a copy of the ket may differ from the first. The bias of a tangent is about half of this, and its
#: rounding error is 10⁻¹⁶ over this.
KET_CHANGE = 1e-6
#: The most that a mean may change in one step of a difference, as a share of its spread. The bias of the difference is
#: then about 0.2%, and its variance grows as the step shrinks. Without chance, only the solver's error limits the step.
CHANGE, CHANGE_WITHOUT_CHANCE = 0.1, 3e-3


class Gap(enum.Enum):
    """Why tangents would miss a part of a derivative. The first six are in the order of the core's TangentGap."""

    NONE = ""
    SWITCH = "it moves a threshold, a switch or a step"
    INFINITE_SLOPE = "a slope can be infinite, as that of a root is at zero"
    RARE_JUMPS = "it changes the rate of jumps that are rare or absent"
    NONLINEAR = "the model has expectations or estimates"
    VARYING_DURATION = "it changes the duration of a kick, which is zero or depends on what the kick moves"
    NEEDS_NUMBER = "the model needs its value as a fixed number, as it does for an efficiency"
    ROUNDING = "its tangents would be lost in the rounding of much larger numbers"
    FAILED = "its tangents failed in a pilot run"


@declarative
class Estimator(Value):
    """Of the derivative by one parameter. `scheme` is "tangent" or a stencil, and `gap` is the name of a `Gap`.

    `step` is the change of the parameter: between two runs, or between two copies of the ket. `halvings` says how often
    the run has halved it since the pilot.
    """

    scheme: Argument[str] = argument(one_of("tangent", *STENCILS))
    step: Argument[float] = argument(as_positive)
    gap: Argument[str] = argument(one_of(*Gap.__members__), default="NONE")
    halvings: Argument[int] = argument(default=0)


@declarative
class GradientPlan(Value):
    """What the pilot runs have decided. Runs with different plans estimate the same numbers, and can be merged."""

    estimators: Argument[Mapping[str, Estimator]] = argument(mapping_of(instance_of(Estimator)))
    #: Roughly the mean of each quantity, over time. Subtracting it lowers the variance of tangents, and adds no bias.
    baselines: Argument[Mapping[str, NDArray[Any]]] = argument(mapping_of(lambda values, _: np.asarray(values)))
    #: The steps under noise of the model that has the tangents.
    schedule: Argument[Schedule | None] = argument()


def as_parameters(value: object, model: Model) -> tuple[str, ...]:
    """In the order of the model's parameters, whichever order the caller gave."""
    given = as_sequence(() if value is None else value, "gradient")
    wanted = {choice(as_text(name, "gradient"), model.params, "gradient", "parameter") for name in given}
    if complex_ones := sorted(name for name in wanted if model.params[name].imag):
        raise InputError(
            f"gradient: {complex_ones[0]!r} is complex; declare its real and imaginary parts as two parameters"
        )
    return tuple(name for name in model.params if name in wanted)


def output_name(quantity: str, parameter: str) -> str:
    """No parameter has a dot in its name, so these all differ."""
    return f"{parameter}.{quantity}"


def describe(parameter: str, gap: Gap, how: str = "paired differences") -> str:
    return f"gradient by {parameter}: " + ("tangents." if gap is Gap.NONE else f"{how}, because {gap.value}.")


def quantities_in(model: Model, observables: Mapping[str, Operator]) -> list[list[_core.Term]]:
    """Each variable and each observable, as an operator."""
    variables = [[_core.Term(_core.Expr.variable(index))] for index in range(len(model.names))]
    return variables + [
        compile_operator(one, model._scope, f"observables[{name!r}]") for name, one in observables.items()
    ]


def rewriter_of(
    parameters: Sequence[str], model: Model, initial: State, observables: Mapping[str, Operator]
) -> _core.GradientRewriter:
    opened = model._opened(parameters)
    start, quantities = initial._quantum_in(opened._scope), quantities_in(opened, observables)
    return _core.GradientRewriter(opened._compiled, start, quantities)


def gap_of(parameter: str, model: Model, initial: State, observables: Mapping[str, Operator]) -> Gap:
    """As far as the structure of the model shows it."""
    try:
        return list(Gap)[rewriter_of([parameter], model, initial, observables).gap(0)]
    except InputError:
        return Gap.NEEDS_NUMBER


class Companion(NamedTuple):
    """A model that runs beside a job's own, and whose observables are recorded in every trajectory."""

    model: _core.Model
    start: _core.QuantumState
    observables: Sequence[Sequence[_core.Term]]
    #: The variables that it has after the job's own, which start at zero.
    further: int = 0

    def simulation(self, job: Job, schedule: Schedule | None) -> _core.Simulation:
        """Under noise, a pilot measures its steps unless it is given a schedule."""
        request = _core.Request(False, 0, 0, np.inf, False, job.sampling == "sobol")
        request.paths = [str(place) for place in range(len(self.observables))]
        for name, operator in zip(request.paths, self.observables, strict=True):
            request.observable(name, operator)
        # A Diffusion whose coefficients are all zero has no monitors, but one with other values has.
        method = Splitting() if self.model.monitors and not isinstance(job.method, Splitting) else job.method
        if isinstance(method, Splitting):
            # A derivative divides by a small change, and so would magnify the rounding of single precision.
            method = method._replace(precision="double")
        return _core.Simulation(
            self.model,
            self.start,
            job.initial._distributions(job.model._places) + [0.0] * self.further,
            job.times,
            request,
            method._compile([*job.model.names, *[""] * self.further]),
            schedule.compile() if schedule else None,
            check_deadline,
        )


def _as_companion(job: Job, rewritten: _core.Rewritten) -> Companion:
    further = len(rewritten.variables) - len(job.model.names)
    return Companion(rewritten.model, rewritten.start, rewritten.observables, further)


def survey_of(job: Job, parameters: Sequence[str]) -> Companion:
    """It records the quantities, and then for each parameter about the most that the tangent's squared norm can be."""
    rewriter = rewriter_of(parameters, job.model, job.initial, job.observables)
    return _as_companion(job, rewriter.survey(job.times[0], job.times[-1]))


def with_tangents(job: Job, steps: Mapping[str, float]) -> Companion:
    """It records the derivative of every quantity by each parameter in turn, and then the score of each parameter."""
    rewriter = rewriter_of(list(steps), job.model, job.initial, job.observables)
    return _as_companion(job, rewriter.differentiated(list(steps.values())))


def at_other_values(job: Job, parameter: str, changes: Sequence[float]) -> list[_core.Simulation]:
    """They all take the same steps under noise, and so follow the same Brownian paths."""
    found, schedule = [], job.schedule
    for change in reversed(changes):
        model = job.model.with_params(**{parameter: job.model.params[parameter].real + change})
        start, quantities = job.initial._quantum_in(model._scope), quantities_in(model, job.observables)
        # What was shown about narrow features holds only at the value that was measured.
        watched = schedule._replace(region=None, unwatched_steps=None) if schedule else None
        found.append(Companion(model._compiled, start, quantities).simulation(job, watched))
        schedule = schedule or measured_schedule(found[-1])
    return found[::-1]


def measured_schedule(simulation: _core.Simulation) -> Schedule | None:
    return Schedule.of(simulation.schedule) if simulation.schedule.stretches else None


def with_gradient(simulation: _core.Simulation, job: Job, plan: GradientPlan) -> _core.Simulation:
    """The job's simulation, with the arrays of its gradient."""

    def names_by(*parameters: str) -> list[str]:
        return [output_name(quantity, parameter) for parameter in parameters for quantity in job._reported]

    def quotient(parameter: str, stencil: Mapping[float, float], step: float) -> list[_core.PathTerm]:
        runs = at_other_values(job, parameter, [node * step for node in stencil])
        return [run.weighted(weight / step) for run, weight in zip(runs, stencil.values(), strict=True)]

    recipes = []
    if steps := {name: one.step for name, one in plan.estimators.items() if one.scheme == "tangent"}:
        tangents = with_tangents(job, steps).simulation(job, plan.schedule).weighted(1)
        baselines = [plan.baselines[name] for name in job._reported]
        recipes.append(_core.DerivativeRecipe(names_by(*steps), [tangents], [], baselines))
    for name, one in plan.estimators.items():
        if stencil := STENCILS.get(one.scheme):
            wider = quotient(name, stencil, WIDER * one.step) if job.check else []
            recipes.append(_core.DerivativeRecipe(names_by(name), quotient(name, stencil, one.step), wider, []))
    for recipe in recipes:
        simulation = simulation.with_derivatives(recipe, job.check)
    return simulation
