"""A record without noise, in which z follows its flow from one event to the next."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._checks import Reals
from .conditioned import Conditioned
from .replay import ImpossibleRecord, Replay, as_density_matrix

#: The path between jumps is held to this many times the shifts' tolerance, since a run has integrated it.
_PATH_SLACK = 100
#: A trace is accurate to the tolerance of its start, so it may fall only this far before it is normalised.
_LEAST_TRACE = 1e-4
#: A likelihood needs the samples of z only to keep a chaotic path on course, and reads this many between two events.
_MOST_SAMPLES = 64


class FlowReplay(Replay):
    @cached_property
    def dynamics(self) -> Conditioned:
        return Conditioned(self.model, with_traces=not self.keeps_states)

    @cached_property
    def extent(self) -> Reals:
        points = np.vstack([self.z, self.recorded, *(before + shift for _, before, shift in self.events)])
        return np.asarray(np.nanmax(points, axis=0) - np.nanmin(points, axis=0))

    def arriving(self, z: Reals) -> NDArray[np.bool_]:
        if not self.triggers:
            return np.zeros(0, dtype=bool)
        move = self.slack * _core.Function(self.model._compiled.velocity, len(z))(self.time, z)
        later, earlier = (self.conditions(self.time + side * self.slack, z + side * move) for side in (1, -1))
        return np.asarray((later > 0) & (earlier == 0))

    def advance(self, end: float, z_at_end: Reals, place: str) -> int | None:
        stop, trigger = end, None
        while True:
            due = np.arange(self.done, np.searchsorted(self.times, stop, side="right"))
            if not self.keeps_states:
                due = due[::-1][:: len(due) // _MOST_SAMPLES + 1][::-1]
            times = np.unique([self.time, *self.times[due], stop])
            expected = np.full((len(times), len(self.names)), np.nan)
            expected[1 : 1 + len(due)] = self.recorded[due]
            if stop == end:
                expected[-1] = np.where(np.isnan(z_at_end), expected[-1], z_at_end)
            path, states, traces, firings = self.dynamics.follow(times, self.z, self.state)
            if trigger is None and (firing := self._first_of(firings, end, path[-1])):
                stop, trigger = firing
                continue
            if not traces.min() > _LEAST_TRACE and self.time < (self.time + stop) / 2 < stop:
                stop, trigger = (self.time + stop) / 2, None
                continue
            reached = self._last_that_fits(times, path, expected, place)
            if self.keeps_states:
                self.states += [as_density_matrix(state)[None] for state in states[1 : 1 + min(reached, len(due))]]
            self.log_likelihood += np.log(traces[reached])
            self.time, self.state = times[reached], states[reached]
            self.z = np.where(np.isnan(expected[reached]), path[reached], expected[reached])
            self.done = max(self.done, int(np.searchsorted(self.times, self.time, side="right")))
            if self.time == end or (trigger is not None and self.time == stop):
                return trigger
            stop, trigger = end, None

    def _first_of(self, firings: list[tuple[float, int]], end: float, z_at_end: Reals) -> tuple[float, int] | None:
        sources = [trigger.source for trigger in self.triggers]
        for time, source in firings:
            if end - time > self.slack or not self.makes_next_event(sources.index(source), z_at_end):
                return time, sources.index(source)
        return None

    def _last_that_fits(self, times: Reals, path: Reals, expected: Reals, place: str) -> int:
        """Errors grow along a chaotic path, so the walk goes on from the last recorded point that still fits."""
        allowed = (
            _PATH_SLACK * self.rtol * np.maximum(self.extent, np.ptp(path, axis=0)) + 1e-13 * abs(path) + self.atol
        )
        strays = np.argwhere(abs(path - expected) > allowed)
        if not len(strays):
            return len(times) - 1
        k, i = strays[0]
        if k < 2 or np.isnan(expected[k - 1]).all():
            raise ImpossibleRecord(
                f"the model cannot have produced this record: {place}, at t = {times[k]:g}, "
                f"it has {self.names[i]} = {expected[k, i]:.9g}, "
                f"but the flow gives {path[k, i]:.9g}. Is an event missing? For noisy data, raise rtol or atol"
            )
        return int(k - 1)
