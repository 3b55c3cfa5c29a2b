"""Follows a state through time, with whichever stepper is quickest."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._checks import Reals
from .._model.job import memory_limit
from .equation import Equation, Trigger
from .factor import fastest_rate, plan_for
from .functions import TIME, pieces_along
from .generator import Generator
from .limits import CALL, ENTRY, Unstable, budget
from .steppers import EPSILON, KRYLOV_SIZE, Exponential, Krylov, RungeKutta, Step, Stepper, Taylor

#: About the number of steps that Radau's method takes for a relaxation, however stiff.
_IMPLICIT_STEPS = 200
#: A Krylov step is at most so many times longer than the last. A longer one could pass over an oscillation unseen.
_GROWTH = 8
#: Below so many nominal seconds, looking for a better method costs more than it can save.
_NEGLIGIBLE = 0.02
#: Over fewer times the inverse of the fastest rate than this, explicit steps are always the quickest.
_STIFF = 300


class Timeline(NamedTuple):
    cuts: Reals  #: no step passes over one of these, so none misses a pulse
    firings: dict[float, list[Trigger]]


def timeline_of(equation: Equation, start: float, end: float, probes: Reals) -> Timeline:
    field, firings = equation.functions(), dict[float, list[Trigger]]()
    # Pieces in which all is resolved at one point do for the others too, unless a step's time depends on z.
    points = equation.with_draws(probes[: 1 if field.reads <= {TIME} else None])
    pieces = [pieces_along(field, start, point, TIME, start, end) for point in points]
    cuts = [start, end, *max((found.cuts for found in pieces), key=len), *(t for found in pieces for t in found.steps)]
    for trigger in equation.timed:
        turns = pieces_along(trigger.when, start, probes[0], TIME, start, end)
        for time in (start, *turns.steps, *turns.spikes):
            if trigger.when(time, probes[:1])[0, 0] > 0:
                firings.setdefault(time, []).append(trigger)
    return Timeline(np.unique([*cuts, *firings]), firings)


class _Constant(Stepper):
    """Chooses among the steppers for a constant generator, whose entries do not show if fast modes decay or oscillate.

    Taylor steps come first. Krylov steps take over where they can be long enough to pay. The dense exponential takes
    over once the two have cost as much as it would.
    """

    def __init__(self, generator: Generator, tolerance: float, units: Reals, stops: Reals, is_perturbed: bool) -> None:
        super().__init__(generator, tolerance, units)
        fastest, duration = fastest_rate(generator.by_power[()]), stops[-1] - stops[0]
        self._stops, self._began, size = stops, budget().spent, generator.start.size
        self._taylor = Taylor(generator, tolerance, units, fastest, duration)
        self._krylov: Krylov | None = None
        self._dense: Exponential | None = None
        self._shortest = self._length = self._taylor_until = self._patience = math.inf
        if (least := self._taylor.pace * duration) < _NEGLIGIBLE or fastest * duration < _STIFF:
            budget().expect(least, "following the solution in time")
            return
        cost = plan_for(generator.by_power[()])
        one = cost.seconds + KRYLOV_SIZE * (15 * CALL + len(units) * cost.solving + 40 * ENTRY * size)
        if 32 * cost.entries + 16 * KRYLOV_SIZE * size < memory_limit() and 4 * one < least:
            self._krylov = Krylov(generator, tolerance, units, cost, is_perturbed)
            self._shortest = one / self._taylor.pace
            self._length, self._taylor_until = _GROWTH * self._shortest, stops[0] + self._shortest
            least = one * (2 + math.log(duration / self._shortest, _GROWTH))
        if 100 * size**2 < memory_limit():
            gaps = np.array([float(f"{gap:.11g}") for gap in np.diff(stops)])
            # The last two propagators are kept.
            changes = 1 + np.count_nonzero((gaps[2:] != gaps[1:-1]) & (gaps[2:] != gaps[:-2]))
            dense = changes * Exponential.seconds(size, fastest * gaps.max()) + len(gaps) * ENTRY * size**2
            if EPSILON * fastest * duration > 100 * tolerance:
                self._patience = max(dense, 4 * least if self._krylov else 0)
            else:
                self._patience = 0 if dense < least else dense
            least = min(least, dense)
        budget().expect(least, "following the solution in time")

    def step(self, time: float, state: Reals, end: float) -> Step:
        found = self._step(time, state, end)
        self.error = sum(part.error for part in (self._taylor, self._krylov, self._dense) if part)
        self.is_bounded = self.error == self._taylor.error
        return found

    def _step(self, time: float, state: Reals, end: float) -> Step:
        if budget().spent - self._began >= self._patience:
            self._dense = self._dense or Exponential(self.generator, self.tolerance, self.units)
            return self._dense.step(time, state, self._stops[np.searchsorted(self._stops, time, "right")])
        while self._krylov and time >= self._taylor_until and end - time > self._shortest:
            if found := self._krylov.attempt(time, state, end, self._length):
                self._length *= _GROWTH if self._length <= found.end - self._stops[0] < 2 * self._length else 1
                self._length *= 2 if found.end - self._stops[0] > 8 * self._length else 1
                return found
            self._length /= 4
            if self._length < self._shortest:
                self._length, self._taylor_until = 4 * self._shortest, 3 * time - 2 * self._stops[0]
        return self._taylor.step(time, state, end)


class _Trial(Stepper):
    """Takes implicit steps while they are cheaper than explicit ones. They are not if the fast modes oscillate."""

    def __init__(self, implicit: Stepper, allowance: float, explicit: Stepper, pace: float, start: float) -> None:
        super().__init__(implicit.generator, implicit.tolerance, implicit.units)
        self._implicit, self._explicit, self._pace, self._start = implicit, explicit, pace, start
        self._due = budget().spent + allowance

    def step(self, time: float, state: Reals, end: float) -> Step:
        if budget().spent > self._due + self._pace * (time - self._start):
            self._due = -math.inf
        found = (self._explicit if self._due == -math.inf else self._implicit).step(time, state, end)
        self.error = self._implicit.error + self._explicit.error
        return found


def _for_changing(generator: Generator, tolerance: float, units: Reals, cuts: Reals) -> Stepper:
    """The stepper for a generator that depends on t."""
    middles, duration, own = (cuts[1:] + cuts[:-1]) / 2, cuts[-1] - cuts[0], slice(generator.size)
    began = budget().spent
    matrices = [generator.matrix(time) for time in middles[:: 1 + len(middles) // 5]]
    # Where a jump's shift depends on t, each product has to build its part of the generator again.
    rebuilding = (budget().spent - began) / len(matrices) / 2
    fastest = float(np.median([fastest_rate(matrix[own, own]) for matrix in matrices]))
    product = generator.product_seconds()
    # An explicit method needs about two products with the matrix for each unit of its fastest rate × time.
    seconds = (2 * fastest * duration + 12 * len(middles)) * (product + rebuilding)
    explicit: Stepper = RungeKutta(generator, tolerance, units, product, None)
    if generator.is_separable:
        explicit = taylor = Taylor(generator, tolerance, units, fastest, duration)
        seconds = taylor.pace * duration
    if seconds > _NEGLIGIBLE and fastest * duration > _STIFF:
        # SciPy's order of elimination fills the factors several times as much as ours, and half of them are complex.
        cost = plan_for(matrices[0])
        cost = cost._replace(entries=2 * cost.entries, operations=4 * cost.operations)
        step = 30 * CALL + 10 * (product + rebuilding + cost.solving) + cost.seconds
        implicit_seconds = (_IMPLICIT_STEPS + 30 * len(middles)) * step
        if implicit_seconds < seconds and 60 * cost.entries < memory_limit():
            # The number of steps is only a guess, above all that of implicit ones.
            budget().expect(implicit_seconds / 6, "following the solution in time")
            # Asking for less than the rounding of the fastest rate adds up to would only shorten the steps.
            reachable = float(np.clip(EPSILON * fastest * duration / 100, tolerance, 100 * tolerance))
            implicit = RungeKutta(generator, reachable, units, product, cost)
            return _Trial(implicit, implicit_seconds / 2, explicit, seconds / duration, cuts[0])
    budget().expect(seconds / 2, "following the solution in time")
    return explicit


def stepper_for(
    generator: Generator, timeline: Timeline, times: Reals, tolerance: float, units: Reals, is_perturbed: bool
) -> Stepper:
    """`units` has the size of each moment of the counters. `is_perturbed` is as in `Generator.exact_entries`."""
    if len(times) < 2:
        return Stepper(generator, tolerance, units)
    if generator.is_constant:
        return _Constant(generator, tolerance, units, np.union1d(times, timeline.cuts), is_perturbed)
    return _for_changing(generator, tolerance, units, timeline.cuts)


def evolve(stepper: Stepper, timeline: Timeline, times: Reals, show: Callable[[float], None]) -> Iterator[Reals]:
    """The flattened state at each time but the first."""
    generator, wanted = stepper.generator, [math.inf, *times[:0:-1].tolist()]
    state = generator.start.ravel()
    for time, end in zip(timeline.cuts[:-1].tolist(), timeline.cuts[1:].tolist(), strict=True):
        for trigger in timeline.firings.get(time, ()):
            state = generator.fire(trigger, time, state)
        while time < end:
            time, state_at = stepper.step(time, state, end)
            state = state_at(time)
            # No probability is near this size, so only ripples can be.
            if not abs(state[: generator.size]).max() < 1e3:
                raise Unstable(f"the solution on the grid blows up at t = {time:g}; use simulate")
            show(time)
            while wanted[-1] <= time:
                yield state if (at := wanted.pop()) == time else state_at(at)
