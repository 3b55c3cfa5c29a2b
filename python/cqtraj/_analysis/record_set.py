"""Records as the arrays that the core's filter reads. They are packed once, for any number of models."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._checks import Reals, as_count, as_instance, as_mapping, as_positive, as_real, as_sequence, choice
from .._errors import AccuracyWarning, InputError
from .._model.coverage import compare_at, functions_in
from .._model.job import memory_limit
from .._model.model import Model
from .._model.state import State
from .._results.outputs.truncation import judge_truncation
from .._results.trajectory import Record, RecordedJump
from .._run.progress import Progress
from .._run.threads import threads_alone
from .shifts import ShiftLaws

RecordsLike: TypeAlias = Record | Sequence[Record]
StatesLike: TypeAlias = State | Sequence[State]

#: The error in a state's entries that passes without a warning.
STATE_TOLERANCE = 0.03
#: Likewise in the log likelihood. It bounds the bias of a fit, in units of that fit's own error.
LIKELIHOOD_TOLERANCE = 0.3
#: Of the records, at which Python functions are held against their formulas. A fit pays for them at every call.
_COMPARED_POINTS = 64


class Filtered(NamedTuple):
    """Each array but the first has one entry for each record."""

    series: NDArray[Any]  #: the states or the log likelihoods so far, at all the samples, if they were asked for
    log_likelihood: Reals
    error: Reals
    worst_gap: Reals  #: the sample at which the gap ends that adds most to the error
    top_population: Reals
    impossible: dict[int, str]  #: why the model cannot have produced a record, by its index


def _vector(model: Model, values: Mapping[str, float], label: str) -> Reals:
    """NaN marks what is not given."""
    given = {choice(name, model.names, label, "variable"): value for name, value in values.items()}
    return np.array([given.get(name, np.nan) for name in model.names])


def _rows(model: Model, points: list[tuple[int, Mapping[str, float]]]) -> Reals:
    """One for each numbered event. There are many, so only names that are spelt otherwise are looked up."""
    names, known = model.names, model._places.keys()
    rows = [
        [point.get(name, math.nan) for name in names] if point.keys() <= known else _vector(model, point, f"event {k}")
        for k, point in points
    ]
    return np.array(rows, dtype=float).reshape(len(points), len(names))


def _events(model: Model, records: Sequence[Record]) -> tuple[Reals, Reals, Reals]:
    """Their times, the points before them and their shifts. The last two are [event, variable]."""
    events = [numbered for record in records for numbered in enumerate(record.events)]
    has_points = np.reshape([isinstance(event, RecordedJump) for _, event in events], (-1, 1))
    before = _rows(model, [(k, event[1] if isinstance(event, RecordedJump) else {}) for k, event in events])
    after = _rows(model, [(k, event[-1]) for k, event in events])
    times = np.array([event.time for _, event in events], dtype=float)
    return times, before, np.nan_to_num(np.where(has_points, after - before, after))


def _samples(model: Model, record: Record) -> Reals:
    """As [sample, variable], with one path after another."""
    shape = (record._count or 1, len(record.times))
    given = {choice(name, model.names, "record.z", "variable"): values for name, values in record.z.items()}
    if len(model.names) == len(given) == 1 and (values := given[model.names[0]]).size == math.prod(shape):
        return values.reshape(-1, 1)
    z = np.full((*shape, len(model.names)), np.nan)
    for name, values in given.items():
        z[:, : values.shape[-1], model._places[name]] = values
    return z.reshape(math.prod(shape), len(model.names))


def _joined(arrays: list[Reals]) -> Reals:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


class RecordSet:
    def __init__(
        self, model: Model, initial: object, records: object, rtol: object, atol: object, threads: object
    ) -> None:
        model = as_instance(model, Model, "model")
        listed = [records] if isinstance(records, Record) else as_sequence(records, "records")
        given = [as_instance(record, Record, f"records[{k}]") for k, record in enumerate(listed)]
        if not given:
            raise InputError("records is empty")
        self.is_single = isinstance(records, Record) and records._count is None
        self.lengths = np.array([len(record.times) for record in given])
        events = [len(record.events) for record in given]
        extents = np.column_stack([np.cumsum(self.lengths) - self.lengths, self.lengths, events])
        #: For each record: where its times start, their number, and the number of its events.
        self.extents = np.repeat(extents, [record._count or 1 for record in given], axis=0)
        self.lengths, self.count = self.extents[:, 1], len(self.extents)
        self.firsts = np.cumsum(self.lengths) - self.lengths  #: the row of z at which each record starts
        self.event_firsts = np.cumsum(self.extents[:, 2]) - self.extents[:, 2]
        self.times = _joined([record.times for record in given])
        self.z = _joined([_samples(model, record) for record in given])
        self.event_times, self.before, self.shifts = _events(model, given)
        self.rtol = as_positive(rtol, "rtol")
        self.atol = np.nan_to_num(_vector(model, as_mapping(atol, "atol", as_real), "atol"))
        self.threads = threads_alone(None if threads is None else as_count(threads, "threads", 1, _core.MAX_THREADS))
        states = initial if isinstance(initial, list | tuple) else [initial]
        self.states = [as_instance(state, State, "initial") for state in states]
        if states is initial and len(states) != self.count:
            raise InputError(f"initial has {len(states)} states, but there are {self.count} records")
        self._contradictions = self._complete_starts(model)

    def _complete_starts(self, model: Model) -> dict[int, str]:
        """Takes the starting values that a record lacks from its state. Returns why records contradict theirs."""
        numbers = [{name: x for name, x in state.classical.items() if isinstance(x, float)} for state in self.states]
        starts = self.z[self.firsts]
        fixed = np.broadcast_to([_vector(model, values, "the initial state") for values in numbers], starts.shape)
        if np.isnan(starts).any():
            self.z[self.firsts] = starts = np.where(np.isnan(starts), fixed, starts)
        for record, variable in np.argwhere(np.isnan(starts))[:1]:
            raise InputError(self.named(record, f"the record needs the starting value of {model.names[variable]!r}"))
        return {
            int(
                k
            ): f"the record starts at {model.names[i]} = {starts[k, i]:g}, but the initial state has {fixed[k, i]:g}"
            for k, i in np.argwhere(abs(starts - fixed) > self.rtol * abs(starts) + self.atol)[::-1]
        }

    def named(self, record: int, message: str) -> str:
        return message if self.is_single else f"records[{record}]: {message}"

    def shaped(self, values: NDArray[Any]) -> Any:
        """From an array over the records to what the caller expects: for one plain Record, its entry alone."""
        return (values[0] if values.ndim > 1 else float(values[0])) if self.is_single else values

    def filter(
        self, model: Model, tolerance: float, series: Literal["states", "history", None] = None, shows: bool = True
    ) -> Filtered:
        """`shows` a progress bar if the work is long."""
        if (size := 16 * (len(self.z) if series == "states" else 1) * model.dim**2) > memory_limit():
            raise InputError(
                f"the states at {len(self.z)} times need {size / 2**30:.3g} GiB of memory; "
                f"the limit is {memory_limit() / 2**30:g} GiB"
            )
        if functions := functions_in(model):
            rows = np.arange(0, len(self.z), 1 + len(self.z) // _COMPARED_POINTS)
            owners, stride = self.firsts.searchsorted(rows, "right") - 1, 1 + len(self.before) // _COMPARED_POINTS
            times = np.append(
                self.times[self.extents[owners, 0] + rows - self.firsts[owners]], self.event_times[::stride]
            )
            compare_at(functions, model, times, np.concatenate([self.z[rows], self.before[::stride]]))
        progress = Progress(None if shows and self.count > 1 else False, self.count, unit=" records")
        try:
            values, numbers, impossible = _core.filter_records(
                model._compiled,
                [state._quantum_in(model._scope) for state in self.states],
                (self.extents, self.times, self.z, self.event_times, self.before, self.shifts),
                self.rtol,
                self.atol,
                tolerance,
                self.threads,
                series == "states",
                series == "history",
                ShiftLaws(),
                progress.show,
            )
        finally:
            progress.close()
        log_likelihood, error, worst_gap, top_population = numbers.reshape(-1, 4).T.copy()
        impossible |= self._contradictions
        log_likelihood[list(impossible)], error[list(impossible)] = -math.inf, 0
        return Filtered(values, log_likelihood, error, worst_gap, top_population, impossible)

    def require_possible(self, found: Filtered) -> None:
        if found.impossible:
            raise InputError(self.named(*min(found.impossible.items())))

    def judge(self, model: Model, found: Filtered, tolerance: float, what: str, is_pooled: bool = False) -> None:
        """Reports a truncated space that is too small, and an error that subdividing the gaps has not removed.

        The errors of records that are pooled add up as a random walk.
        """
        if model._top_levels:
            judge_truncation(model, found.top_population.max(keepdims=True), what, 3)
        worst = int(found.error.argmax())
        if not (error := np.linalg.norm(found.error) if is_pooled else found.error[worst]) <= tolerance:
            end = self.extents[worst, 0] + int(found.worst_gap[worst])
            start = max(end - 1, self.extents[worst, 0])
            message = (
                f"the record's spacing is too coarse: it leaves an error of about {error:.2g} in the {what}, which "
                f"should be less than {tolerance}. The worst gap is from t = {self.times[start]:g} to "
                f"{self.times[end]:g}. Use more samples, and let every trigger that changes the state move z as well"
            )
            warnings.warn(self.named(worst, message), AccuracyWarning, stacklevel=3)
