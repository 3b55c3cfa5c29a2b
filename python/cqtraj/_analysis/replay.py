"""A walk along the jumps and triggers of a classical record, with the quantum state that is conditioned on it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._checks import Complexes, Reals, choice
from .._errors import InputError
from .._model.matrix import Matrix
from .._model.model import Model
from .._model.state import State
from .._results.trajectory import Record, RecordedJump
from .conditioned import JumpFunction
from .shifts import Likelihood

#: Firings at one time, beyond which they set one another off without end.
_MOST_FIRINGS = 1000


class ImpossibleRecord(InputError):
    """The model gives the record no chance."""


def as_density_matrix(state: Complexes) -> Complexes:
    return np.outer(state, state.conj()) if state.ndim == 1 else (state + state.conj().T) / 2


def _initial_state(model: Model, initial: State, time: float, z: Reals) -> Complexes:
    if isinstance(initial.quantum, Matrix):
        given = np.asarray(initial.quantum)
    else:
        parts = [part for entry in initial._amplitudes(model._scope) for part in (entry, _core.apply("imag", [entry]))]
        given = _core.Function(parts, len(z))(time, z).view(complex)[:, None]
    if len(given) != model.dim:
        raise InputError(f"the initial state has dimension {len(given)}, but the model's dimension is {model.dim}")
    if not 0 < abs(given).max() < np.inf:
        raise InputError("the initial ket is zero or not finite where the record starts")
    given /= abs(given).max()
    return np.asarray(given[:, 0] / np.linalg.norm(given) if given.shape[1] == 1 else given / np.trace(given))


class Replay:
    """In its vectors, NaN marks what the record does not say. A subclass moves the state between the events."""

    def __init__(
        self, model: Model, initial: State, record: Record, rtol: float, atol: Mapping[str, float], keeps_states: bool
    ) -> None:
        self.model, self.names, self.rtol, self.times, self.keeps_states = (
            model,
            model.names,
            rtol,
            record.times,
            keeps_states,
        )
        self.atol = np.nan_to_num(self.vector(atol, "atol")) + 1e-300
        self.recorded = np.full((len(self.times), len(self.names)), np.nan)
        for name, values in record.z.items():
            self.recorded[: len(values), self.names.index(choice(name, self.names, "record.z", "variable"))] = values
        #: Each as its time, z before it, and its shift.
        self.events = [self._read(event, f"event {index}") for index, event in enumerate(record.events)]
        self.next_event, self.is_stopped, self.log_likelihood = 0, False, 0.0
        self.time, self.z = float(self.times[0]), self.start(initial)
        self.state = _initial_state(model, initial, self.time, self.z)
        #: In batches, for the first `done` output times.
        self.states, self.done = [as_density_matrix(self.state)[None]], 1

        core = model._compiled
        self.jumps = [JumpFunction(model, channel) for channel in core.jumps]
        self.triggers = core.triggers
        self.outcomes = [[JumpFunction(model, channel) for channel in trigger.jumps] for trigger in self.triggers]
        self.conditions = _core.Function([trigger.when for trigger in self.triggers], len(self.names))

    def vector(self, values: Mapping[str, float], label: str) -> Reals:
        given = {choice(name, self.names, label, "variable"): value for name, value in values.items()}
        return np.array([given.get(name, np.nan) for name in self.names])

    def start(self, initial: State) -> Reals:
        fixed = self.vector(
            {name: value for name, value in initial.classical.items() if isinstance(value, float)}, "the initial state"
        )
        z = np.where(np.isnan(self.recorded[0]), fixed, self.recorded[0])
        for name, value, expected, allowed in zip(self.names, z, fixed, self.rtol * abs(z) + self.atol, strict=True):
            if np.isnan(value):
                raise InputError(f"the record needs the starting value of {name!r}")
            if abs(value - expected) > allowed:
                raise ImpossibleRecord(
                    f"the record starts at {name} = {value:g}, but the initial state has {expected:g}"
                )
        return z

    def advance(self, end: float, z_at_end: Reals, place: str) -> int | None:
        """Goes on towards `end`, and notes the state at each output time up to and including where it gets.

        Returns the trigger that fires there, if it had to stop for one. It leaves one that makes the next event.
        """
        raise NotImplementedError

    def arriving(self, z: Reals) -> NDArray[np.bool_]:
        """The triggers whose conditions turn true at this point, as far as the record resolves."""
        raise NotImplementedError

    def walk(self) -> None:
        self._set_off(np.zeros(len(self.triggers), dtype=bool), self.z)
        while not self.is_stopped:
            index = self.next_event
            is_last = index == len(self.events)
            end, before, shift = (self.times[-1], self.vector({}, ""), self.z) if is_last else self.events[index]
            place = f"up to event {index}" if not is_last else f"after event {index - 1}" if index else "with no events"
            trigger = self.advance(end, before, place)
            if trigger is not None:
                was_true = self.conditions(self.time, self.z) > 0
                was_true[trigger] = False
                self._set_off(was_true, self.z, trigger)
            elif is_last:
                return
            else:
                self._take_event(np.where(np.isnan(before), self.z, before), shift)
        if self.next_event < len(self.events):
            raise ImpossibleRecord(
                f"the model cannot have produced event {self.next_event}: a trigger has stopped it at t = {self.time:g}"
            )
        if self.keeps_states:
            self.states.append(np.repeat(as_density_matrix(self.state)[None], len(self.times) - self.done, axis=0))

    def makes_next_event(self, trigger: int, z: Reals) -> bool:
        return self.next_event < len(self.events) and bool(
            self._fits(self.outcomes[trigger], z, self.events[self.next_event][2])
        )

    def _read(self, event: Any, label: str) -> tuple[float, Reals, Reals]:
        if not isinstance(event, RecordedJump):
            return event.time, self.vector({}, label), np.nan_to_num(self.vector(event.shift, label))
        before = self.vector(event.before, label)
        return event.time, before, np.nan_to_num(self.vector(event.after, label) - before)

    def _take_event(self, before: Reals, shift: Reals) -> None:
        was_true = self.conditions(self.time, before) > 0
        causes = [
            k
            for k in np.flatnonzero(self.arriving(before)).tolist()
            if shift.any() and self.makes_next_event(k, before)
        ]
        if causes:
            self._set_off(was_true, before, causes[0])
            return
        self.next_event += 1
        if shift.any():
            self._jump(self.jumps, before, shift, f"event {self.next_event - 1}")
            self._set_off(was_true, before + shift)

    def _set_off(self, was_true: NDArray[np.bool_], z: Reals, first: int | None = None) -> None:
        """Fires the triggers whose conditions have turned true. Each takes the next event, if that is now and fits."""
        for _ in range(_MOST_FIRINGS):
            is_true = self.conditions(self.time, z) > 0
            due = np.flatnonzero(is_true & ~was_true) if first is None else [first]
            if self.is_stopped or not len(due):
                return
            trigger, first, was_true = due[0], None, was_true & is_true
            was_true[trigger] = True
            shift, label = np.zeros_like(z), f"the firing of channels[{self.triggers[trigger].source}]"
            is_now = self.next_event < len(self.events) and self.events[self.next_event][0] - self.time <= self.slack
            if is_now and self.makes_next_event(trigger, z):
                shift, label, self.next_event = (
                    self.events[self.next_event][2],
                    f"event {self.next_event}",
                    self.next_event + 1,
                )
            self._jump(self.outcomes[trigger], z, shift, label)
            z, self.is_stopped = z + shift, self.triggers[trigger].stop
        raise InputError(f"the triggers fire without end at t = {self.time:g}")

    @property
    def slack(self) -> float:
        """How far a recorded firing may lie from the time that is found for it."""
        return float(10 * self.rtol * (self.times[-1] - self.times[0]))

    def _fits(
        self, jumps: Sequence[JumpFunction], z: Reals, shift: Reals
    ) -> list[tuple[JumpFunction, float, Likelihood]]:
        able = [(jump, rate, jump.law(self.time, z)) for jump in jumps if (rate := jump.rate(self.time, z)[0]) > 0]
        sizes = np.max([abs(law.samples).max(axis=0) for *_, law in able] or [shift * 0], axis=0)
        tolerance = self.rtol * abs(shift) + 1e-9 * sizes + 1e-14 * abs(z) + self.atol
        return [
            (jump, rate, likelihood) for jump, rate, law in able if (likelihood := law.likelihood(shift, tolerance))
        ]

    def _jump(self, jumps: Sequence[JumpFunction], z: Reals, shift: Reals, label: str) -> None:
        """ρ → Σ W p(Δ) L ρ L†, over the channels that can make this shift."""
        fits, outcomes = self._fits(jumps, z, shift), []
        for jump, rate, likelihood in fits:
            operator = jump.operator(self.time, z)
            image = operator @ self.state if self.state.ndim == 1 else operator @ (operator @ self.state).conj().T
            chance, rounding = (np.vdot(image, image).real, 1e-20) if image.ndim == 1 else (np.trace(image).real, 1e-14)
            # A likelihood has to tell the very unlikely from the impossible.
            if chance > self.keeps_states * rounding * abs(operator).max() ** 2:
                outcomes.append((likelihood, jump.label, rate, image, chance))
        if not outcomes:
            moved = (
                ", ".join(f"{name} by {value:.9g}" for name, value in zip(self.names, shift, strict=True) if value)
                or "nothing"
            )
            reason = f"{fits[0][0].label} cannot fire from the state at that time" if fits else "no channel does that"
            raise ImpossibleRecord(
                f"the model cannot have produced {label} at t = {self.time:g}: it moves {moved}, and {reason}"
            )
        fewest = min(likelihood.dimensions for likelihood, *_ in outcomes)
        outcomes = [outcome for outcome in outcomes if outcome[0].dimensions == fewest]
        labels = sorted({outcome[1] for outcome in outcomes})
        if len(labels) > 1 and any(np.isnan(likelihood.value) for likelihood, *_ in outcomes):
            raise InputError(
                f"{label} fits {' and '.join(labels)}, whose likelihoods cannot be compared: "
                "a shift has more draws than it needs"
            )
        if len(outcomes) == 1 and self.state.ndim == 1:
            self.state = outcomes[0][3] / np.linalg.norm(outcomes[0][3])
        else:
            mixed = sum(
                (likelihood.value if len(labels) > 1 else 1) * rate * as_density_matrix(image)
                for likelihood, _, rate, image, _ in outcomes
            )
            self.state = mixed / np.trace(mixed)
        if not self.keeps_states and np.isnan(outcomes[0][0].plain):
            raise InputError(
                f"{label} has no likelihood that can be found: the shift of {labels[0]} has more draws than it needs"
            )
        self.log_likelihood += np.log(
            sum(likelihood.plain * rate * chance for likelihood, _, rate, _, chance in outcomes)
        )
        self.z = self.z + shift
