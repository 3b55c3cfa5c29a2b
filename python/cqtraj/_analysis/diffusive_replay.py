"""A record with noise, whose samples the core's filter follows from one event to the next."""

import warnings
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .._checks import Reals
from .._errors import AccuracyWarning, InputError
from .replay import Replay, as_density_matrix

#: The angle that the state may move through between two samples, as a root mean square. Its fidelity is then off by
#: about a hundredth.
_COARSEST = 0.15


class DiffusiveReplay(Replay):
    #: The integral of the square of that angle.
    coarseness = 0.0
    #: The conditions of the triggers at the last sample.
    _was_true: NDArray[np.bool_]

    @cached_property
    def is_driven(self) -> NDArray[np.bool_]:
        gains = [monitor.gain(len(self.names)) for monitor in self.model._compiled.monitors]
        return np.array([any(gain[i].constant != 0 for gain in gains) for i in range(len(self.names))], dtype=bool)

    def walk(self) -> None:
        for name, is_driven, last in zip(self.names, self.is_driven, self.recorded[-1], strict=True):
            if is_driven and np.isnan(last):
                raise InputError(f"the record needs {name!r} at all of its times, since a monitor or noise drives it")
        for jump in self.jumps:
            if jump.channel.draws and jump.chance_to_stay(self.time, self.z):
                raise InputError(
                    f"{jump.label} may draw a shift of zero, which the filter cannot follow; "
                    "write its seen and unseen jumps as two channels"
                )
        super().walk()
        angle = np.sqrt(self.coarseness / max(self.time - self.times[0], 1e-300))
        if angle > _COARSEST:
            message = (
                f"the record's spacing is too coarse: the state moves through about {angle:.2g} radians between "
                f"two samples, which should be less than {_COARSEST}. "
                f"Use at least {np.ceil(angle / _COARSEST):.0f} times as many"
            )
            warnings.warn(message, AccuracyWarning, stacklevel=4)

    def arriving(self, z: Reals) -> NDArray[np.bool_]:
        return (self.conditions(self.time, z) > 0) & ~self._was_true

    def advance(self, end: float, z_at_end: Reals, place: str) -> int | None:
        self._was_true = self.conditions(self.time, self.z) > 0
        if end <= self.time:
            return None
        last = int(np.searchsorted(self.times, end))
        times = np.concatenate([[self.time], self.times[self.done : last], [end]])
        z = np.vstack([self.z, self.recorded[self.done : last], self.recorded[last]])
        if end < self.times[last]:
            # An event between two samples. The noise of their gap is shared out evenly.
            later = self.recorded[last] - sum(
                shift for time, _, shift in self.events[self.next_event :] if time < self.times[last]
            )
            between = z[-2] + (later - z[-2]) * (end - times[-2]) / (self.times[last] - times[-2])
            z[-1] = np.where(self.is_driven, between, z_at_end)
        trigger = self._cut_at_firing(times, z, z_at_end) if self.triggers else None
        count = len(times) if trigger is None else trigger[1] + 1
        self._follow(times[:count], z[:count])
        return None if trigger is None else trigger[0]

    def _cut_at_firing(self, times: Reals, z: Reals, z_at_end: Reals) -> tuple[int, int] | None:
        """Moves the first point where a condition has turned true to where it did. Returns the trigger and point."""
        values = self.conditions.along(times, z)
        if np.isnan(values).any():
            raise InputError("the record needs every variable that a trigger's condition reads, at all of its times")
        self._was_true = values[-2] > 0
        for gap, trigger in np.argwhere(np.diff(values, axis=0) > 0):
            if gap == len(times) - 2 and self.makes_next_event(trigger, np.where(np.isnan(z_at_end), z[-1], z_at_end)):
                continue
            early, late = np.append(z[gap], times[gap]), np.append(z[gap + 1], times[gap + 1])
            for _ in range(40):
                middle = (early + late) / 2
                early, late = (
                    (early, middle) if self.conditions(middle[-1], middle[:-1])[trigger] > 0 else (middle, late)
                )
            times[gap + 1], z[gap + 1] = max(late[-1], np.nextafter(times[gap], np.inf)), late[:-1]
            return int(trigger), int(gap + 1)
        return None

    def _follow(self, times: Reals, z: Reals) -> None:
        dim = self.model.dim
        if self.state.ndim == 1 and not self._keeps_kets:
            self.state = as_density_matrix(self.state)
        gaps = np.diff(self.times[self.done - 1 : self.done - 1 + len(times)])
        flat, self.z, change, coarseness = self.model._compiled.filter(times, z, gaps, self.state, self.keeps_states)
        states = flat.reshape(-1, *self.state.shape)
        self.time, self.state = float(times[-1]), states[-1]
        self.log_likelihood += change
        self.coarseness += coarseness
        done = int(np.searchsorted(self.times, self.time, side="right"))
        if self.keeps_states:
            new = states[: done - self.done]
            self.states.append(np.einsum("ti,tj->tij", new, new.conj()) if new.ndim == 2 else new.reshape(-1, dim, dim))
        self.done = done

    @cached_property
    def _keeps_kets(self) -> bool:
        """Whether each monitor has a variable to itself and hides nothing. A qubit is quicker as a matrix anyway."""
        monitors = self.model._compiled.monitors
        gains = [[entry.constant for entry in monitor.gain(len(self.names))] for monitor in monitors]
        if self.model.dim <= 2 or not self.names or any(entry is None for gain in gains for entry in gain):
            return False
        is_whole = np.linalg.matrix_rank(np.array(gains)) == len(monitors) and all(
            monitor.efficiency == 1 for monitor in monitors
        )
        return bool(is_whole and all(jump.channel.always_moves for jump in self.jumps))
