"""The quantum state from the classical record alone."""

from collections.abc import Mapping

import numpy as np

from .._checks import Complexes, Reals, as_instance, as_mapping, as_positive, as_real, choice
from .._errors import InputError
from .._model.job import memory_limit
from .._model.model import Model
from .._model.state import State
from .._results.trajectory import Record, RecordedJump, RecordedShift
from .conditioned import Conditioned

#: The path between jumps is held to this many times the shifts' tolerance, since a run has integrated it.
_PATH_SLACK = 100


def _as_matrix(state: Complexes) -> Complexes:
    return np.outer(state, state.conj()) if state.ndim == 1 else (state + state.conj().T) / 2


def _initial_state(initial: State, dim: int) -> Complexes:
    given = np.asarray(initial.quantum)
    if len(given) != dim:
        raise InputError(f"the initial state has dimension {len(given)}, but the model's dimension is {dim}")
    given /= abs(given).max()
    return np.asarray(given[:, 0] / np.linalg.norm(given) if given.shape[1] == 1 else given / np.trace(given))


class _Replay:
    """Walks along a record. In its vectors, NaN marks what the record does not say."""

    def __init__(self, model: Model, initial: State, record: Record, rtol: float, atol: Mapping[str, float]) -> None:
        self.names, self.rtol, self.times = model.names, rtol, record.times
        self.atol = np.nan_to_num(self.vector(atol, "atol")) + 1e-300
        self.dynamics = Conditioned(model)
        self.recorded = np.array(
            [
                self.vector({name: values[k] for name, values in record.z.items() if k < len(values)}, "record.z")
                for k in range(len(self.times))
            ]
        )
        self.time, self.z, self.state = float(self.times[0]), self.start(initial), _initial_state(initial, model.dim)
        self.states = [_as_matrix(self.state)]
        points = [
            self.z,
            *self.recorded,
            *(self.vector(e.after, f"event {i}") for i, e in enumerate(record.events) if isinstance(e, RecordedJump)),
        ]
        self.extent = np.nanmax(points, axis=0) - np.nanmin(points, axis=0)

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
                raise InputError(f"the record starts at {name} = {value:g}, but the initial state has {expected:g}")
        return z

    def advance(self, end: float, z_at_end: Reals, place: str) -> None:
        """Goes on to `end`, and notes the state at each output time up to and including it."""
        while True:
            due = np.arange(len(self.states), np.searchsorted(self.times, end, side="right"))
            times = np.unique([self.time, *self.times[due], end])
            expected = np.full((len(times), len(self.names)), np.nan)
            expected[1 : 1 + len(due)] = self.recorded[due]
            expected[-1] = np.where(np.isnan(z_at_end), expected[-1], z_at_end)
            path, states = self.dynamics.follow(times, self.z, self.state)
            allowed = (
                _PATH_SLACK * self.rtol * np.maximum(self.extent, np.ptp(path, axis=0)) + 1e-13 * abs(path) + self.atol
            )
            strays = np.argwhere(abs(path - expected) > allowed)
            # Errors grow along a chaotic path, so go on from the last recorded point that still fits.
            reached = strays[0, 0] - 1 if len(strays) else len(times) - 1
            if len(strays) and (reached < 1 or np.isnan(expected[reached]).all()):
                k, i = strays[0]
                raise InputError(
                    f"the model cannot have produced this record: {place}, at t = {times[k]:g}, "
                    f"it has {self.names[i]} = {expected[k, i]:.9g}, "
                    f"but the flow gives {path[k, i]:.9g}. Is an event missing? For noisy data, raise rtol or atol"
                )
            self.states += [_as_matrix(state) for state in states[1 : 1 + min(reached, len(due))]]
            self.time, self.state = times[reached], states[reached]
            self.z = np.where(np.isnan(expected[reached]), path[reached], expected[reached])
            if not len(strays):
                return

    def jump(self, shift: Reals, label: str) -> None:
        """ρ → Σ W p(Δ) L ρ L†, over the channels that can make this shift."""
        able = [
            (jump, rate, jump.law(self.time, self.z))
            for jump in self.dynamics.jumps
            if (rate := jump.rate(self.time, self.z)[0]) > 0
        ]
        sizes = np.max([abs(law.samples).max(axis=0) for *_, law in able] or [shift * 0], axis=0)
        tolerance = self.rtol * abs(shift) + 1e-9 * sizes + 1e-14 * abs(self.z) + self.atol
        fits = [
            (jump, rate, likelihood) for jump, rate, law in able if (likelihood := law.likelihood(shift, tolerance))
        ]
        outcomes = []
        for jump, rate, likelihood in fits:
            operator = jump.operator(self.time, self.z)
            image = operator @ self.state if self.state.ndim == 1 else operator @ (operator @ self.state).conj().T
            chance, rounding = (np.vdot(image, image).real, 1e-20) if image.ndim == 1 else (np.trace(image).real, 1e-14)
            if chance > rounding * abs(operator).max() ** 2:
                outcomes.append((likelihood, jump.label, rate, image))
        if not outcomes:
            moved = (
                ", ".join(f"{name} by {value:.9g}" for name, value in zip(self.names, shift, strict=True) if value)
                or "nothing"
            )
            reason = f"{fits[0][0].label} cannot fire from the state at that time" if fits else "no channel does that"
            raise InputError(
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
                (likelihood.value if len(labels) > 1 else 1) * rate * _as_matrix(image)
                for likelihood, _, rate, image in outcomes
            )
            self.state = mixed / np.trace(mixed)
        self.z = self.z + shift

    def take(self, event: RecordedJump | RecordedShift, label: str) -> None:
        if isinstance(event, RecordedJump):
            before = self.vector(event.before, label)
            shift = self.vector(event.after, label) - before
        else:
            before, shift = self.vector({}, label), self.vector(event.shift, label)
        self.advance(event.time, before, f"up to {label}")
        if np.nan_to_num(shift).any():
            self.jump(np.nan_to_num(shift), label)


def reconstruct(
    model: Model, initial: State, record: Record, *, rtol: float = 1e-6, atol: Mapping[str, float] | None = None
) -> Complexes:
    """The quantum state given only the classical record, as [time, d, d] at `record.times`.

    It is pure if the initial state is, and every jump can be seen and told apart. Otherwise it is the mixture
    of all that fits the record. At the very time of an event, it is the state before that event.

    A shift fits a channel to within `rtol` of its size, or `atol[variable]`. A record that the model cannot
    have produced raises InputError, which names the event.
    """
    if as_instance(model, Model, "model")._compiled.monitors:
        raise InputError(
            f"reconstruct takes only jumps, and channels[{model._compiled.monitors[0].source}] is a monitor or noise: "
            "its record is the whole continuous path, which values at the output times do not determine"
        )
    size = 16 * len(as_instance(record, Record, "record").times) * model.dim**2
    if size > memory_limit():
        raise InputError(
            f"the states at {len(record.times)} times need {size / 2**30:.3g} GiB of memory; "
            f"the limit is {memory_limit() / 2**30:g} GiB"
        )
    replay = _Replay(
        model,
        as_instance(initial, State, "initial"),
        record,
        as_positive(rtol, "rtol"),
        as_mapping(atol, "atol", as_real),
    )
    for index, event in enumerate(record.events):
        replay.take(event, f"event {index}")
    replay.advance(
        record.times[-1],
        replay.vector({}, ""),
        f"after event {len(record.events) - 1}" if record.events else "with no events",
    )
    return np.array(replay.states)
