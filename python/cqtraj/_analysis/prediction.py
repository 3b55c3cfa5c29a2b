"""The mean of a variable over some records, beside what a model predicts for it."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from .._checks import Reals
from .._errors import InputError
from .._model.model import Model
from .._run.simulate import simulate
from .record_set import RecordSet

#: Of the starts of the records, so many are simulated.
_STARTS = 40


class Prediction(NamedTuple):
    times: Reals
    measured: Reals
    predicted: Reals
    scatter: Reals  #: the standard deviation of the mean of so many records, under the model


def _path(records: RecordSet, record: int, variable: int, times: Reals) -> Reals:
    """From the samples, or else from the start and the events."""
    (first, count, events), row = records.extents[record], records.firsts[record]
    samples = records.z[row : row + count, variable]
    earlier = slice(start := records.event_firsts[record], start + events)
    jumped = np.append(0, records.shifts[earlier, variable].cumsum())
    own, event_times = records.times[first : first + count], records.event_times[earlier]
    smooth = np.where(np.isnan(samples), samples[0], samples - jumped[event_times.searchsorted(own)])
    return np.asarray(np.interp(times, own, smooth) + jumped[event_times.searchsorted(times)])


def predict(model: Model, records: RecordSet, name: str, rate: bool, bins: int) -> Prediction:
    """Over the times that all the records cover. With `rate`, it is of the variable's change per unit time."""
    variable, (firsts, counts, _) = model._places[name], records.extents.T
    start, end = records.times[firsts].max(), records.times[firsts + counts - 1].min()
    if not start < end:
        raise InputError("the records have no stretch of time in common, so they have no mean")
    times, sampled = np.linspace(start, end, bins + 1), records.times[: counts[0]]
    if len(sampled := sampled[(start <= sampled) & (sampled <= end)]) > 2:
        # Samples are not interpolated where that can be helped, since it would smooth their noise.
        times = sampled[:: max(1, round((len(sampled) - 1) / bins))]

    def shown(paths: Reals) -> Reals:
        return np.diff(paths) / np.diff(times) if rate else paths

    chosen = np.unique(np.linspace(0, records.count - 1, _STARTS).round().astype(int))
    starts = Counter((k % len(records.states), records.times[firsts[k]], *records.z[records.firsts[k]]) for k in chosen)
    mean = variance = np.zeros(len(shown(times)))
    for (state, first, *z), count in starts.items():
        initial = records.states[state]._replace(classical=dict(zip(model.names, z, strict=True)))
        # Enough for the line to be smooth beside the scatter of the records.
        ntraj = min(max(50 * records.count, 2000), 100_000) * count // len(chosen)
        run = simulate(model, initial, np.union1d(first, times), ntraj=ntraj, paths=[name], seed=state, check=False)
        values = shown(run.paths[name][:, -len(times) :])
        mean, variance = (
            mean + values.mean(axis=0) * count / len(chosen),
            variance + values.var(axis=0) * count / len(chosen),
        )
    measured = shown(np.mean([_path(records, k, variable, times) for k in range(records.count)], axis=0))
    return Prediction(
        (times[1:] + times[:-1]) / 2 if rate else times, measured, mean, np.sqrt(variance / records.count)
    )
