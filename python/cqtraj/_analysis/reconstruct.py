"""The quantum state from the classical record alone, and the likelihood of that record."""

import math
from collections.abc import Mapping

import numpy as np

from .._checks import Complexes, as_instance, as_mapping, as_positive, as_real
from .._errors import InputError
from .._model.job import memory_limit
from .._model.model import Model
from .._model.state import State
from .._results.trajectory import Record
from .diffusive_replay import DiffusiveReplay
from .flow_replay import FlowReplay
from .point import as_linear
from .replay import ImpossibleRecord, Replay


def _walk(model: Model, initial: State, record: Record, rtol: float, atol: object, keeps_states: bool) -> Replay:
    kind = DiffusiveReplay if as_linear(model)._compiled.monitors else FlowReplay
    size = 16 * (len(as_instance(record, Record, "record").times) if keeps_states else 1) * model.dim**2
    if size > memory_limit():
        raise InputError(
            f"the states at {len(record.times)} times need {size / 2**30:.3g} GiB of memory; "
            f"the limit is {memory_limit() / 2**30:g} GiB"
        )
    tolerances = as_positive(rtol, "rtol"), as_mapping(atol, "atol", as_real)
    replay = kind(model, as_instance(initial, State, "initial"), record, *tolerances, keeps_states)
    replay.walk()
    return replay


def reconstruct(
    model: Model, initial: State, record: Record, *, rtol: float = 1e-6, atol: Mapping[str, float] | None = None
) -> Complexes:
    """The quantum state given only the classical record, as [time, d, d] at `record.times`.

    It is pure if the initial state is, and all that acts can be seen and told apart. Otherwise it is the mixture
    of all that fits the record. At the very time of an event, it is the state before that event.

    With monitors or noise, the record needs z at closely spaced times. The state is positive at any spacing, and
    there is an AccuracyWarning if the spacing is too coarse for it to be accurate.

    A shift fits a channel to within `rtol` of its size, or `atol[variable]`. A record that the model cannot
    have produced raises InputError, which names the event.

    Example:
        >>> atom = cq.Model(variables=["n"], channels=[cq.Jump(cq.ops.sigma_minus, rate=2, shift={"n": 1})])
        >>> record = cq.Record([0, 1], {"n": 0}, [(0.5, {"n": 1})])
        >>> cq.reconstruct(atom, cq.State([1, 1], {"n": 0}), record)[:, 1, 1].real
        array([0.5, 1. ])
    """
    return np.concatenate(_walk(model, initial, record, rtol, atol, True).states)


def log_likelihood(
    model: Model, initial: State, record: Record, *, rtol: float = 1e-6, atol: Mapping[str, float] | None = None
) -> float:
    """ln Tr ρ̃, where ρ̃ is the state conditioned on the record, without its normalisation.

    That is the logarithm of the record's probability density: in the times of its jumps, in their shifts where those
    are random, and in the samples of each variable that noise drives. The starting z counts as given.
    It is −∞ for a record that the model cannot have produced, and `reconstruct` then says why.
    The arguments are those of `reconstruct`.

    Example:
        >>> atom = cq.Model(variables=["n"], channels=[cq.Jump(cq.ops.sigma_minus, rate=2, shift={"n": 1})])
        >>> record = cq.Record([0, 1], {"n": 0}, [(0.5, {"n": 1})])
        >>> round(cq.log_likelihood(atom, cq.State([1, 1], {"n": 0}), record), 6)  # ln(γ exp(−γs) / 2)
        -1.0
    """
    try:
        return float(_walk(model, initial, record, rtol, atol, False).log_likelihood)
    except ImpossibleRecord:
        return -math.inf
