"""The steps that a pilot run has measured."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._checks import Reals, as_positive, as_real
from .._errors import InputError
from .value import Value


class Schedule(Value):
    """Up to each of `ends`, no step is longer than that of `steps`, and a pulse takes at least `refinements` of them.

    Within `region`, which has the least and greatest value of some variables, steps up to `unwatched_steps` cannot
    pass over a narrow feature.
    """

    dt: float
    order: float
    ends: Reals
    steps: Reals
    refinements: Reals
    region: Reals | None
    measured_until: float | None
    unwatched_steps: Reals

    def __init__(
        self,
        dt: float,
        order: float,
        ends: ArrayLike,
        steps: ArrayLike,
        refinements: ArrayLike,
        region: ArrayLike | None = None,
        measured_until: float | None = None,
        unwatched_steps: ArrayLike | None = None,
    ) -> None:
        self._set(
            dt=as_positive(dt, "dt"),
            order=as_positive(order, "order"),
            ends=np.array(ends, dtype=float),
            steps=np.array(steps, dtype=float),
            refinements=np.array(refinements, dtype=float),
            region=None if region is None else np.array(region, dtype=float),
            measured_until=None if measured_until is None else as_real(measured_until, "measured_until"),
            unwatched_steps=np.zeros(np.shape(ends)) if unwatched_steps is None else np.array(unwatched_steps, float),
        )
        is_whole = self.ends.ndim == 1 and self.ends.shape == self.steps.shape == self.refinements.shape
        is_whole &= self.unwatched_steps.shape == self.ends.shape
        if not (
            is_whole and (np.diff(self.ends) > 0).all() and (self.steps > 0).all() and (self.refinements >= 1).all()
        ):
            raise InputError("the schedule of steps is not one that a pilot run gives")

    @staticmethod
    def of(found: _core.StepSchedule) -> Schedule:
        ends, steps, refinements = zip(*((one.end, one.step, one.refinement) for one in found.stretches), strict=True)
        unwatched = [one.unwatched_step for one in found.stretches]
        until = found.measured_until if math.isfinite(found.measured_until) else None
        return Schedule(found.dt, found.order, ends, steps, refinements, found.smooth_region, until, unwatched)

    def compile(self) -> _core.StepSchedule:
        out = _core.StepSchedule()
        out.dt, out.order = self.dt, self.order
        out.stretches = list(map(_core.Stretch, self.ends, self.steps, self.refinements, self.unwatched_steps))
        if self.region is not None:
            out.smooth_region = self.region.tolist()
        if self.measured_until is not None:
            out.measured_until = self.measured_until
        return out
