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
    pass over a narrow feature. A trajectory divides its steps where its local rate is far above `usual_rates`.
    Single precision is harmless while the variables are smaller than `single_limits`, if there are any.
    """

    dt: float
    order: float
    ends: Reals
    steps: Reals
    refinements: Reals
    region: Reals | None
    measured_until: float | None
    unwatched_steps: Reals
    usual_rates: Reals
    single_limits: Reals | None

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
        usual_rates: ArrayLike | None = None,
        single_limits: ArrayLike | None = None,
    ) -> None:
        def column(values: ArrayLike | None, missing: float) -> Reals:
            return np.full(np.shape(ends), missing) if values is None else np.array(values, dtype=float)

        self._set(
            dt=as_positive(dt, "dt"),
            order=as_positive(order, "order"),
            ends=np.array(ends, dtype=float),
            steps=np.array(steps, dtype=float),
            refinements=np.array(refinements, dtype=float),
            region=None if region is None else np.array(region, dtype=float),
            measured_until=None if measured_until is None else as_real(measured_until, "measured_until"),
            unwatched_steps=column(unwatched_steps, 0.0),
            usual_rates=column(usual_rates, math.inf),
            single_limits=None if single_limits is None else np.array(single_limits, dtype=float).ravel(),
        )
        is_whole = self.ends.ndim == 1 and all(one.shape == self.ends.shape for one in self._columns())
        is_positive = (self.steps > 0).all() and (self.refinements >= 1).all() and (self.usual_rates > 0).all()
        if not (is_whole and is_positive and (np.diff(self.ends) > 0).all()):
            raise InputError("the schedule of steps is not one that a pilot run gives")

    def _columns(self) -> tuple[Reals, ...]:
        """In the order of the core's stretches."""
        return self.ends, self.steps, self.refinements, self.unwatched_steps, self.usual_rates

    @staticmethod
    def of(found: _core.StepSchedule) -> Schedule:
        ends, steps, refinements, unwatched, rates = zip(*found.stretches, strict=True)
        until = found.measured_until if math.isfinite(found.measured_until) else None
        guards = found.smooth_region, until, unwatched, rates, found.single_limits
        return Schedule(found.dt, found.order, ends, steps, refinements, *guards)

    def count_steps(self, times: Reals) -> float:
        """Roughly those of one trajectory, apart from the ones that output times add."""
        bounds = np.clip([times[0], *self.ends[:-1], times[-1]], times[0], times[-1])
        return float(np.diff(bounds) @ (1 / np.minimum(self.steps, self.dt)))

    def compile(self) -> _core.StepSchedule:
        out = _core.StepSchedule()
        out.dt, out.order = self.dt, self.order
        out.stretches = np.transpose(self._columns()).tolist()
        if self.region is not None:
            out.smooth_region = self.region.tolist()
        if self.single_limits is not None:
            out.single_limits = self.single_limits.tolist()
        if self.measured_until is not None:
            out.measured_until = self.measured_until
        return out
