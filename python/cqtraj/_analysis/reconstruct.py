"""The quantum state from the classical record alone, and the likelihood of that record."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._checks import Complexes
from .._errors import InputError
from .._model.model import Model
from .record_set import LIKELIHOOD_TOLERANCE, STATE_TOLERANCE, RecordSet, RecordsLike, StatesLike


def reconstruct(
    model: Model,
    initial: StatesLike,
    record: RecordsLike,
    *,
    rtol: float = 1e-6,
    atol: Mapping[str, float] | None = None,
    threads: int | None = None,
) -> Complexes:
    """The quantum state given only the classical record, as [time, d, d] at `record.times`.

    The state is pure if the initial state is, and if the record reveals which operator acted and when. Otherwise it is
    the mixture of all the states that fit the record. At the exact time of an event, it is the state before that event.
    Its entries are right to 0.03, or else an AccuracyWarning names the gap between samples that is too long.

    Args:
        model: The model that the record is taken to come from.
        initial: One State, or a list with one for each record.
        record: A Record. For a list of Records, or a Record of arrays [record, time], the result is
            [record, time, d, d]. A variable that noise drives is given at all the times, or else it is averaged over.
        rtol: A recorded shift matches a channel if the two agree to within this fraction of the shift's size.
        atol: `{variable: error}`, by which recorded values and shifts may be off as well, for example by rounding.
        threads: The number of threads that share the records. The default is every CPU.

    Raises:
        InputError: If the model cannot have produced a record. The message names the event or the sample.

    Example:
        >>> atom = cq.Model(variables=["n"], channels=[cq.Jump(cq.ops.sigma_minus, rate=2, shift={"n": 1})])
        >>> record = cq.Record([0, 1], {"n": 0}, [(0.5, {"n": 1})])
        >>> cq.reconstruct(atom, cq.State([1, 1], {"n": 0}), record)[:, 1, 1].real
        array([0.5, 1. ])
    """
    records = RecordSet(model, initial, record, rtol, atol, threads)
    if np.ptp(records.lengths):
        raise InputError("the records must have the same number of times; reconstruct the others one by one")
    found = records.filter(model, STATE_TOLERANCE, "states")
    records.require_possible(found)
    records.judge(model, found, STATE_TOLERANCE, "state")
    return np.asarray(records.shaped(found.series.reshape(records.count, -1, model.dim, model.dim)))


def log_likelihood(
    model: Model,
    initial: StatesLike,
    record: RecordsLike,
    *,
    rtol: float = 1e-6,
    atol: Mapping[str, float] | None = None,
    threads: int | None = None,
) -> Any:
    """The logarithm of a record's probability density: a number, or for many records an array with one for each.

    It is ln Tr ρ̃, where ρ̃ is the state conditioned on the record, without its normalisation. The density is that of
    the times of the jumps, of their shifts where those are random, and of the samples of each variable that noise
    drives. The starting z counts as given.

    The value is −∞ for a record that the model cannot have produced, and `reconstruct` then says why. Otherwise it is
    right to 0.3, or else an AccuracyWarning names the gap that is too long. The arguments are those of `reconstruct`.

    Example:
        >>> atom = cq.Model(variables=["n"], channels=[cq.Jump(cq.ops.sigma_minus, rate=2, shift={"n": 1})])
        >>> record = cq.Record([0, 1], {"n": 0}, [(0.5, {"n": 1})])
        >>> round(cq.log_likelihood(atom, cq.State([1, 1], {"n": 0}), record), 6)  # ln(γ exp(−γs) / 2)
        -1.0
    """
    records = RecordSet(model, initial, record, rtol, atol, threads)
    found = records.filter(model, LIKELIHOOD_TOLERANCE)
    records.judge(model, found, LIKELIHOOD_TOLERANCE, "log likelihood")
    return records.shaped(found.log_likelihood)
