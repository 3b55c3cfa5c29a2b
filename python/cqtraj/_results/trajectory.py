"""Single trajectories, and the part of them that a classical observer sees."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._checks import Complexes, Reals, as_mapping, as_numeric_array, as_real, as_reals, as_sequence, shown
from .._errors import InputError
from .._model.job import Job, as_times


class Event(NamedTuple):
    """A jump, or the firing of a trigger, with z before and after it. `channel` indexes `model.channels`.

    Example:
        >>> model, start = cq.models.spin_flip(), cq.State([1, 0], {"q": 0, "p": 0})
        >>> event = cq.trajectory(model, start, [0, 1], seed=1).events[0]
        >>> event.channel, event.after["p"]
        (0, -0.01)
    """

    time: float
    channel: int
    before: dict[str, float]
    after: dict[str, float]


class RecordedJump(NamedTuple):
    """A jump as it is seen from outside: z before and after it."""

    time: float
    before: dict[str, float]
    after: dict[str, float]


class RecordedShift(NamedTuple):
    """A jump of which only the change in z is known."""

    time: float
    shift: dict[str, float]


def _as_recorded(entry: Any, label: str) -> RecordedJump | RecordedShift:
    parts = as_sequence(entry, label)
    if len(parts) not in (2, 3):
        raise InputError(f"{label} must be (time, shift) or (time, before, after), but is {shown(entry)}")
    time, points = (
        as_real(parts[0], f"the time of {label}"),
        [dict(as_mapping(part, label, as_real)) for part in parts[1:]],
    )
    if len(points) == 1:
        return RecordedShift(time, points[0])
    if points[0].keys() != points[1].keys():
        raise InputError(f"{label} must have the same variables before and after")
    return RecordedJump(time, points[0], points[1])


def _as_samples(values: object, label: str, count: int) -> Reals:
    """As [time] or [record, time]. A single column with one value for each of the `count` times is one record."""
    array = np.atleast_1d(as_numeric_array(values, label))
    is_many = array.ndim == 2 and array.size > 0 and array.shape != (count, 1)
    samples = as_reals(array.ravel(), label).reshape(array.shape) if is_many else as_reals(array, label)
    if samples.shape[-1] not in (1, count) or not np.isfinite(samples).all():
        raise InputError(
            f"{label} must be finite, with one value or one for each of the {count} times along its last axis; "
            f"its shape is {array.shape}"
        )
    return samples


class Record:
    """A classical path, without channel labels, for `reconstruct`, `log_likelihood`, `score` and `fit`.

    Args:
        times: The sample times, at which the state is reconstructed, of shape (n,). The path starts at `times[0]`.
        z: For each variable, its value at the start, or its n values at all the times. An array [record, time]
            holds many records that have the same times and no events.
        events: The jumps in order, each as `(time, {variable: shift})` or `(time, before, after)`.
            A variable that is left out does not move.

    Example:
        >>> cq.Record([0, 1], {"clicks": 0}, [(0.3, {"clicks": 1})])
        <Record from t = 0 to 1, with 1 events>
    """

    def __init__(self, times: ArrayLike, z: Mapping[str, ArrayLike], events: Sequence[Any] = ()) -> None:
        self.times = as_times(times)
        self.z = dict(as_mapping(z, "z", lambda values, label: _as_samples(values, label, len(self.times))))
        self.events = tuple(_as_recorded(entry, f"event {i}") for i, entry in enumerate(as_sequence(events, "events")))
        counts = {len(values) for values in self.z.values() if values.ndim == 2}
        if len(counts) > 1:
            raise InputError(f"the arrays of z must hold the same number of records, but hold {sorted(counts)}")
        if counts and self.events:
            raise InputError("a Record of arrays [record, time] cannot have events; give a list of Records instead")
        #: The number of records, if the arrays are [record, time].
        self._count = counts.pop() if counts else None
        earliest = self.times[0]
        for index, event in enumerate(self.events):
            if not earliest <= event.time <= self.times[-1]:
                raise InputError(f"event {index} at t = {event.time:g} is out of order, or outside the times")
            earliest = event.time

    def __repr__(self) -> str:
        held = f"{len(self.events)} events" if self._count is None else f"{self._count} paths"
        return f"<Record from t = {self.times[0]:g} to {self.times[-1]:g}, with {held}>"


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """One trajectory: `z[name]` and `observables[name]` over time, the normalised `psi[time, level]`, and its `events`.

    The ket is defined up to a global phase at each time.

    Example:
        >>> model, start = cq.models.spin_flip(), cq.State([1, 0], {"q": 0, "p": 0})
        >>> path = cq.simulate(model, start, [0, 0.1, 0.2], ntraj=10, keep=1, seed=1).trajectories[0]
        >>> path.z["q"].shape, path.psi.shape
        ((3,), (3, 2))
    """

    seed: int
    index: int
    times: Reals
    z: dict[str, Reals]
    psi: Complexes
    observables: dict[str, NDArray[Any]]
    _event_times: Reals
    _event_channels: NDArray[np.int32]
    _before: Reals  #: [event, variable]
    _after: Reals
    #: The run that it belongs to, which gives its plots their observables.
    _job: Job

    @cached_property
    def events(self) -> list[Event]:
        """Every jump, in order."""
        columns = (array.tolist() for array in (self._event_times, self._event_channels, self._before, self._after))
        return [
            Event(time, channel, dict(zip(self.z, before, strict=True)), dict(zip(self.z, after, strict=True)))
            for time, channel, before, after in zip(*columns, strict=True)
        ]

    @cached_property
    def record(self) -> Record:
        """The classical part: no channel labels, and no jumps that left z where it was."""
        return Record(self.times, self.z, [(e.time, e.before, e.after) for e in self.events if e.before != e.after])

    def _path_of(self, name: str) -> tuple[Reals, Reals]:
        """The times and values of a variable, with a point on either side of each jump."""
        place = list(self.z).index(name)
        times = np.concatenate([self.times, np.repeat(self._event_times, 2)])
        values = np.concatenate([self.z[name], np.stack([self._before[:, place], self._after[:, place]], 1).ravel()])
        order = np.argsort(times, kind="stable")
        return times[order], values[order]

    def __repr__(self) -> str:
        return f"<Trajectory {self.index} of seed {self.seed}: {len(self.times)} times, {len(self._event_times)} jumps>"
