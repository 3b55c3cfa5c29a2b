"""The quantum state from the classical record alone, and the likelihood of that record."""

import math
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .. import _core
from .._checks import Complexes, Reals, as_instance, as_mapping, as_positive, as_real, choice
from .._errors import AccuracyWarning, InputError
from .._model.coverage import compare_at, functions_in
from .._model.job import memory_limit
from .._model.model import Model
from .._model.state import State
from .._results.trajectory import Record, RecordedJump
from .shifts import ShiftLaws

#: The error in a state's entries that passes without a warning.
_STATE_TOLERANCE = 0.03
#: Likewise in the log likelihood. It bounds the bias of a fit, in units of that fit's own error.
_LIKELIHOOD_TOLERANCE = 0.3
#: Of a record, at which Python functions are held against their formulas. A fit pays for them at every call.
_COMPARED_POINTS = 64


class _Replayed(NamedTuple):
    states: Complexes
    log_likelihood: float
    state_error: float
    likelihood_error: float
    impossible: str  #: why the model cannot have produced the record, if it cannot


def _vector(model: Model, values: Mapping[str, float], label: str) -> Reals:
    """NaN marks what is not given."""
    given = {choice(name, model.names, label, "variable"): value for name, value in values.items()}
    return np.array([given.get(name, np.nan) for name in model.names])


def _rows(model: Model, points: list[Mapping[str, float]]) -> Reals:
    """One for each event. A fit reads them at every call, so only names that are spelt otherwise are looked up."""
    names, known = model.names, model._places.keys()
    rows = [
        [point.get(name, math.nan) for name in names] if point.keys() <= known else _vector(model, point, f"event {k}")
        for k, point in enumerate(points)
    ]
    return np.array(rows, dtype=float).reshape(len(points), len(names))


def _events(model: Model, record: Record) -> tuple[Reals, Reals]:
    """The points before them and their shifts, as [event, variable]."""
    has_points = [isinstance(event, RecordedJump) for event in record.events]
    before = _rows(model, [event.before if isinstance(event, RecordedJump) else {} for event in record.events])
    after = _rows(model, [event.after if isinstance(event, RecordedJump) else event.shift for event in record.events])
    return before, np.nan_to_num(np.where(np.reshape(has_points, (-1, 1)), after - before, after))


def _replay(model: Model, initial: State, record: Record, rtol: float, atol: object, keeps_states: bool) -> _Replayed:
    dim, times = as_instance(model, Model, "model").dim, as_instance(record, Record, "record").times
    if (size := 16 * (len(times) if keeps_states else 1) * dim**2) > memory_limit():
        raise InputError(
            f"the states at {len(times)} times need {size / 2**30:.3g} GiB of memory; "
            f"the limit is {memory_limit() / 2**30:g} GiB"
        )
    rtol, allowed = as_positive(rtol, "rtol"), np.nan_to_num(_vector(model, as_mapping(atol, "atol", as_real), "atol"))
    z = np.full((len(times), len(model.names)), np.nan)
    for name, values in record.z.items():
        z[: len(values), model._places[choice(name, model.names, "record.z", "variable")]] = values
    events, classical = _events(model, record), as_instance(initial, State, "initial").classical
    fixed = _vector(model, {name: x for name, x in classical.items() if isinstance(x, float)}, "the initial state")
    z[0] = np.where(np.isnan(z[0]), fixed, z[0])
    for name, value, expected, miss in zip(model.names, z[0], fixed, rtol * abs(z[0]) + allowed, strict=True):
        if np.isnan(value):
            raise InputError(f"the record needs the starting value of {name!r}")
        if abs(value - expected) > miss:
            cause = f"the record starts at {name} = {value:g}, but the initial state has {expected:g}"
            return _Replayed(np.empty(0, complex), -math.inf, 0, 0, cause)
    arrays = times, z, [event.time for event in record.events], *events
    if functions := functions_in(model):
        points = np.concatenate([np.column_stack(arrays[:2]), np.column_stack(arrays[2:4])])
        points = points[:: 1 + len(points) // _COMPARED_POINTS]
        compare_at(functions, model, points[:, 0], points[:, 1:])
    start = initial._quantum_in(model._scope)
    return _Replayed(*_core.replay(model._compiled, start, *arrays, rtol, allowed, ShiftLaws(), keeps_states))


def _warn_if_coarse(error: float, tolerance: float, what: str) -> None:
    if not error <= tolerance:
        message = (
            f"the record's spacing is too coarse: it leaves an error of about {error:.2g} in {what}, which should be "
            f"less than {tolerance}. Use more samples, and let every trigger that changes the state move z as well"
        )
        warnings.warn(message, AccuracyWarning, stacklevel=3)


def reconstruct(
    model: Model, initial: State, record: Record, *, rtol: float = 1e-6, atol: Mapping[str, float] | None = None
) -> Complexes:
    """The quantum state given only the classical record, as [time, d, d] at `record.times`.

    It is pure if the initial state is, and all that acts can be seen and told apart. Otherwise it is the mixture
    of all that fits the record. At the very time of an event, it is the state before that event.

    With monitors or noise, the record needs z at all of its times. The state is positive at any spacing, and
    there is an AccuracyWarning if the spacing is too coarse for it to be accurate.

    A shift fits a channel to within `rtol` of its size, or `atol[variable]`. A record that the model cannot
    have produced raises InputError, which names the event.

    Example:
        >>> atom = cq.Model(variables=["n"], channels=[cq.Jump(cq.ops.sigma_minus, rate=2, shift={"n": 1})])
        >>> record = cq.Record([0, 1], {"n": 0}, [(0.5, {"n": 1})])
        >>> cq.reconstruct(atom, cq.State([1, 1], {"n": 0}), record)[:, 1, 1].real
        array([0.5, 1. ])
    """
    found = _replay(model, initial, record, rtol, atol, True)
    if found.impossible:
        raise InputError(found.impossible)
    _warn_if_coarse(found.state_error, _STATE_TOLERANCE, "the state")
    return found.states.reshape(-1, model.dim, model.dim)


def log_likelihood(
    model: Model, initial: State, record: Record, *, rtol: float = 1e-6, atol: Mapping[str, float] | None = None
) -> float:
    """ln Tr ρ̃, where ρ̃ is the state conditioned on the record, without its normalisation.

    That is the logarithm of the record's probability density: in the times of its jumps, in their shifts where those
    are random, and in the samples of each variable that noise drives. The starting z counts as given.
    It is −∞ for a record that the model cannot have produced, and `reconstruct` then says why.
    The arguments are those of `reconstruct`. There is an AccuracyWarning if the samples are so far apart that the
    value errs by more than about 0.3.

    Example:
        >>> atom = cq.Model(variables=["n"], channels=[cq.Jump(cq.ops.sigma_minus, rate=2, shift={"n": 1})])
        >>> record = cq.Record([0, 1], {"n": 0}, [(0.5, {"n": 1})])
        >>> round(cq.log_likelihood(atom, cq.State([1, 1], {"n": 0}), record), 6)  # ln(γ exp(−γs) / 2)
        -1.0
    """
    found = _replay(model, initial, record, rtol, atol, False)
    _warn_if_coarse(found.likelihood_error, _LIKELIHOOD_TOLERANCE, "the log likelihood")
    return found.log_likelihood
