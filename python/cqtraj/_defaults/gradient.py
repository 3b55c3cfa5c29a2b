"""Chooses how the derivative by each parameter is estimated, from the model's structure and from small pilot runs."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._checks import Reals
from .._errors import InputError, SimulationError
from .._model.deadline import TimedOut, finish
from .._model.gradient import (
    CHANGE,
    CHANGE_WITHOUT_CHANCE,
    KET_CHANGE,
    NEAR,
    STENCILS,
    WIDER,
    Estimator,
    Gap,
    GradientPlan,
    at_other_values,
    gap_of,
    measured_schedule,
    rewriter_of,
    survey_of,
    with_tangents,
)
from .._model.job import Job
from .._model.trial_paths import SEED
from .._results.outputs.output import largest_entry

#: A baseline from so many trajectories adds under 1% to the variance.
_TRAJECTORIES = 128
#: Each changes a step by a factor of up to 8, and together they span the units in which a model may be written.
_MOST_TRIALS = 40
#: A smaller share of the trajectories could not be told from none.
_FEW = 0.03

Paths = NDArray[Any]


def _paths(job: Job, simulation: _core.Simulation) -> Paths:
    """As [quantity, trajectory, time]."""
    # A run with very many outputs has a smaller pilot, whose paths take about 100 MB.
    count = np.clip(10**7 // (len(job.times) * len(job._derivatives)), 8, _TRAJECTORIES) if job._is_random else 1
    return np.array(list(finish(_core.Run(simulation, SEED, 0, count, 1)).paths().values()))


def _mean_beyond_noise(values: Paths, sigmas: float) -> Reals:
    """How far the mean over the trajectories is from zero, less so many standard errors."""
    return np.asarray(abs(values.mean(axis=1)) - sigmas * values.std(axis=1) / math.sqrt(values.shape[1]))


def _share_beyond(values: Paths, limit: float) -> float:
    """The share of the trajectories in which some value is beyond the limit."""
    return float((abs(values) > limit).any(axis=(0, 2)).mean())


def _plan_tangents(job: Job, parameters: Sequence[str]) -> GradientPlan:
    """An estimator has a gap where the pilot shows that tangents will not do."""
    survey = survey_of(job, parameters).simulation(job, None)
    paths, schedule, count = _paths(job, survey), measured_schedule(survey), len(job._reported)
    magnitudes = abs(paths[:count]).max(axis=(1, 2)) + [
        largest_entry(job.observables.get(q, ())) for q in job._reported
    ]
    values = np.abs([job.model.params[name] for name in parameters])
    # The change of each parameter that could change the ket entirely.
    sizes = np.sqrt(paths[count:].real.max(axis=(1, 2)))
    scales = np.divide(1, sizes, out=np.where(values, values, 1.0), where=sizes > 0)
    # A step that is lost in the rounding of the parameter would give zero, and look sound.
    steps = np.maximum(KET_CHANGE * scales, 1e-14 * values)
    found, wider = (
        _paths(job, with_tangents(job, dict(zip(parameters, factor * steps, strict=True))).simulation(job, schedule))
        for factor in (1, 30)
    )
    estimators = {}
    for k, name in enumerate(parameters):
        own, score = slice(k * count, (k + 1) * count), found[[len(parameters) * count + k]]
        # A tangent does not depend on its step, unless rounding does.
        size = abs(found[own]).max(axis=(1, 2)) + magnitudes / max(values[k], scales[k])
        errors = abs(found[own] - wider[own]) - (1e-3 if job._is_random else 1e-4) * size[:, None, None]
        # The score has the mean zero. If it has not, the jumps that would balance it are too rare to be sampled.
        # Early in a run they always are, but then the score is small beside what it becomes.
        imbalance = _mean_beyond_noise(score, 5).max() - 0.1 * np.sqrt((score.real**2).mean(axis=1).max())
        gap = Gap.RARE_JUMPS if job._is_random and imbalance > 1e-5 / scales[k] else Gap.NONE
        gap = Gap.ROUNDING if _share_beyond(np.maximum(errors, 0), 0) > 0.25 else gap
        estimators[name] = Estimator("tangent", steps[k], gap.name)
    return GradientPlan(estimators, dict(zip(job._reported, paths[:count].mean(axis=1), strict=True)), schedule)


class _Differences:
    """Looks for a step that is small enough for a difference quotient, and large enough for trajectories to differ."""

    def __init__(self, job: Job, parameter: str, gap: Gap) -> None:
        self._job, self._parameter, self._gap = job, parameter, gap
        self._target = CHANGE if job._is_random else CHANGE_WITHOUT_CHANCE
        self._failure: Exception | None = None
        self._own = _paths(job, at_other_values(job, parameter, [0])[0])
        means = self._own.mean(axis=1)
        spread, size = self._own.std(axis=1).max(axis=1) + abs(means - means[:, :1]).max(axis=1), abs(means).max(axis=1)
        #: Of each quantity. One that does not move is measured by its size, or else in its own units.
        self._scale = np.where(spread > 1e-13 * size, spread, np.where(size, size, 1))[:, None, None]
        self._rewriter = None
        with contextlib.suppress(InputError):
            self._rewriter = rewriter_of([parameter], job.model, job.initial, job.observables)

    def estimator(self, tangent: Estimator | None) -> Estimator:
        """`tangent` is the estimator that a pilot has rejected, whose step shows the scale of the parameter."""
        size, span = abs(self._job.model.params[self._parameter]), float(np.ptp(self._job.times)) or 1
        # A parameter that is zero has no scale of its own, but is often a rate or a time.
        scale, longest = size or min(span, 1 / span), max(size, span, 1 / span)
        if tangent and self._gap is Gap.RARE_JUMPS:
            scale = longest = tangent.step / KET_CHANGE
        step, schemes = self._sides(self._target / 2 * scale)
        valid: list[Estimator] = []
        has_shrunk = False
        for _ in range(_MOST_TRIALS):
            factors = ((scheme, self._factor(scheme, step)) for scheme in schemes)
            scheme, factor = next(((scheme, factor) for scheme, factor in factors if factor), ("", 1 / 8))
            if factor == 1:
                return Estimator(scheme, step, self._gap.name)
            valid += [Estimator(scheme, step, self._gap.name)] if scheme else []
            if factor > 1 and (has_shrunk or step * factor > longest):
                # No step is just right. The check will notice one that is too long, but not one that is too short.
                return (
                    max(valid[-2:], key=lambda one: one.step) if has_shrunk or self._gap is Gap.RARE_JUMPS else valid[0]
                )
            step, has_shrunk = step * factor, has_shrunk or factor < 1
        if valid:
            return valid[0]
        raise InputError(f"gradient: the model is not valid at any other value of {self._parameter!r}: {self._failure}")

    def _changes(self, steps: Sequence[float]) -> list[Paths] | None:
        """What each step in the parameter does to the paths, in their scales. None if the model is not valid there."""
        value = self._job.model.params[self._parameter].real
        if self._rewriter and not all(self._rewriter.is_defined_at([value + step]) for step in steps):
            return None
        try:
            runs = at_other_values(self._job, self._parameter, steps)
            return [(_paths(self._job, run) - self._own) / self._scale for run in runs]
        except TimedOut:
            raise
        except (InputError, SimulationError) as error:
            self._failure = error
            return None

    def _sides(self, step: float) -> tuple[float, list[str]]:
        """The step to begin with, and the schemes to try.

        The means may jump at the parameter's very value, as at an output time that is the time of a gate.
        The derivative is then that on the side to which they belong. If they jump on both sides, the step is too long.
        """
        for _ in range(_MOST_TRIALS):
            sides = self._changes([-NEAR * step, NEAR * step])
            if not sides or _share_beyond(sides[0] - sides[1], 1e-3) < _FEW:
                break
            below, above = (_share_beyond(side, 1e-3) for side in sides)
            if min(below, above) < _FEW:
                return step, ["backward" if below < above else "forward"]
            step *= NEAR
        return step, list(STENCILS)

    def _factor(self, scheme: str, step: float) -> float | None:
        """By which the step should change. None if the scheme or its check leaves the model's domain."""
        nodes = list(STENCILS[scheme])
        if not (changes := self._changes([node * step for node in nodes])):
            return None
        if scheme != "central":
            changes = [change - changes[0] for change in changes[1:]]
        found = max(_mean_beyond_noise(change, 2).max() for change in changes)
        if found > self._target:
            return float(np.clip(self._target / found / 2, 1 / 8, 1 / 2))
        if not self._changes([WIDER * node * step for node in nodes]):
            return None
        # A weak effect may still be far from linear, so a step grows only if it is lost in rounding or in rare events.
        if self._gap is Gap.RARE_JUMPS:
            return 4 if max(abs(change.mean(axis=1)).max() for change in changes) < self._target / 4 else 1
        return 4 if _share_beyond(np.concatenate(changes), 1e-9) < _FEW else 1


def with_gradient_planned(job: Job) -> Job:
    """A job that has its steps, with the plan of its gradient."""
    if not job.gradient or job.gradient_plan is not None:
        return job
    gaps = {name: gap_of(name, job.model, job.initial, job.observables) for name in job.gradient}
    plan = GradientPlan({}, {}, None)
    # Where a rate is zero, the pilot of the tangents still finds the scale of the parameter.
    if tried := [name for name, gap in gaps.items() if gap in (Gap.NONE, Gap.RARE_JUMPS)]:
        with contextlib.suppress(SimulationError):
            plan = _plan_tangents(job, tried)
    for name in (name for name in tried if gaps[name] is Gap.NONE):
        gaps[name] = Gap[plan.estimators[name].gap] if plan.estimators else Gap.FAILED
    try:
        estimators = {
            name: plan.estimators[name]
            if gap is Gap.NONE
            else _Differences(job, name, gap).estimator(plan.estimators.get(name))
            for name, gap in gaps.items()
        }
    except SimulationError as error:
        raise SimulationError(f"in the pilot run that plans the gradient, {error}") from None
    return job.replace(gradient_plan=plan._replace(estimators=estimators))


def with_shorter_difference(job: Job, parameter: str, halvings: int) -> Job | None:
    """None once the step is so small that the solver's own error would outweigh the difference."""
    assert job.gradient_plan is not None
    known = job.gradient_plan.estimators
    one = known[parameter]
    if one.halvings >= 12:
        return None
    shorter = one._replace(step=one.step / 2**halvings, halvings=one.halvings + halvings)
    return job.replace(gradient_plan=job.gradient_plan._replace(estimators={**known, parameter: shorter}))
