"""The steps that a pilot run has measured."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._checks import Reals, as_positive, as_real
from .._errors import InputError
from .value import Argument, Value, argument, declarative, optional


def _as_array(values: ArrayLike, label: str) -> Reals:
    return np.array(values, dtype=float)


@declarative
class Schedule(Value):
    """Up to each of `ends`, no step is longer than that of `steps`, and a pulse takes at least `refinements` of them.

    Within `region`, which has the least and greatest value of some variables, steps up to `unwatched_steps` cannot
    pass over a narrow feature. A trajectory divides its steps where its local rate is far above `usual_rates`.
    Single precision is harmless while the variables are smaller than `single_limits`, if there are any.
    """

    dt: Argument[float] = argument(as_positive)
    order: Argument[float] = argument(as_positive)
    ends: Argument[Reals] = argument(_as_array)
    steps: Argument[Reals] = argument(_as_array)
    refinements: Argument[Reals] = argument(_as_array)
    region: Argument[Reals | None] = argument(optional(_as_array), default=None)
    measured_until: Argument[float | None] = argument(optional(as_real), default=None)
    unwatched_steps: Argument[Reals] = argument(optional(_as_array), default=None)
    usual_rates: Argument[Reals] = argument(optional(_as_array), default=None)
    single_limits: Argument[Reals | None] = argument(optional(_as_array), default=None)

    def __post_init__(self) -> None:
        for name, if_missing in {"unwatched_steps": 0.0, "usual_rates": math.inf}.items():
            if getattr(self, name) is None:
                self._set(**{name: np.full(self.ends.shape, if_missing)})
        is_whole = self.ends.ndim == 1 and all(one.shape == self.ends.shape for one in self._columns())
        is_positive = (self.steps > 0).all() and (self.refinements >= 1).all() and (self.usual_rates > 0).all()
        if not (is_whole and is_positive and (np.diff(self.ends) > 0).all()):
            raise InputError("the stored time steps are not valid")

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
            out.single_limits = self.single_limits.ravel().tolist()
        if self.measured_until is not None:
            out.measured_until = self.measured_until
        return out
