"""The two limits that no steps can mend: a mean that a few trajectories dominate, and a window that never mixes."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from .. import _core
from .._checks import Reals
from .._errors import InputError, SimulationError
from .._model.continuous import Noise
from .._model.counters import motion_expressions
from .._model.deadline import finish
from .._model.job import Job
from .._model.methods import Splitting
from .._model.state import Samples
from .._model.wandering import wandering
from .._results.outputs.moments import MomentsOutput
from .._results.outputs.stationary import StationaryOutput
from .._results.result import Result
from .._results.sums import read_sums
from .pilot import SEED, sampled_paths
from .steps import with_measured_steps

#: The ranks from the top, as shares of a sample, between which the slope of its tail is measured.
_RANKS = np.array([1 / 8, 1 / 32, 1 / 128])
#: The tail P(|x| > s) ∝ s^(−1/ξ) has no variance above ξ = 1/2, and no mean above ξ = 1.
_HEAVY_TAIL, _DOMINANT_TAIL = 0.6, 0.9
#: The noise of the pilot that looks for other wells is so many times the model's own: 65 times the temperature.
_HEATING = 8
#: That pilot only has to find the wells, so its steps are coarse and its trajectories few.
_COARSE, _HEATED_TRAJECTORIES = Splitting(rtol=0.01), 256


def _may_be_dominated(output: MomentsOutput) -> bool:
    """Whether the last mean is poorly known, and the checked trajectories hint at a heavy tail."""
    is_bounded = output.name in output.job.observables and output.is_plain
    if is_bounded or not output.paired or not output.var[-1] > 0:
        return False
    if output.stderr[-1] < 0.05 * min(abs(output.mean[-1]), abs(output.mean[-1] - output.mean[0])):
        return False
    plain = list(output.paired.values())[-1][-1, :, 1]
    sample, pairs = _core.weighted_statistics(plain, 1), plain[0, 1]
    # A sample that has missed the tail has far too small a variance. One that has met it has a kurtosis above 13.
    var, var_spread = sample["var"].sum(), np.hypot.reduce(sample["var_stderr"]) * math.sqrt(pairs)
    return bool(var < 0.2 * output.var[-1] or var_spread > 3.5 * var)


def _has_dominant_tail(values: Reals) -> bool:
    """From the slopes between three quantiles. One rare kind of event would steepen only one of the two."""
    ranked = np.sort(abs(values - np.median(values)))[::-1]
    distances = ranked[(_RANKS * len(values)).astype(int)]
    # In a tail without a variance, the largest value alone makes up much of the sum of squares.
    if not distances[0] > 1e-9 * abs(np.median(values)) or ((ranked / ranked[0]) ** 2).sum() > 8:
        return False
    slopes = np.diff(np.log(distances)) / np.diff(-np.log(_RANKS))
    return bool(slopes.min() > _HEAVY_TAIL and slopes.mean() > _DOMINANT_TAIL)


def _dominated_means(result: Result) -> Iterator[str]:
    moments = [output for output in result._outputs if isinstance(output, MomentsOutput)]
    # Fewer trajectories have no tail to speak of.
    if result.ntraj < 128 or not (suspects := list(filter(_may_be_dominated, moments))):
        return
    ntraj = int(np.clip(result.ntraj, 1024, 4096))
    paths = sampled_paths(result._job, result.times[[0, -1]], ntraj, [output.name for output in suspects])
    for output in suspects:
        values = paths[output.name][:, -1]
        if _has_dominant_tail(values.real) or _has_dominant_tail(values.imag):
            yield (
                f"a few trajectories dominate the mean of {output.name} at t = {result.times[-1]:g}: its tail is so "
                "heavy that the mean and its error bar may both be far off, at any ntraj that is within reach. "
                "Ask for a bounded function of it, such as a density, or for its logarithm"
            )
            return


def _may_have_wells(job: Job) -> bool:
    """A linear flow that nothing else feels has one stationary state. A stop ends the mixing by design."""
    model, core = job.model, job.model._compiled
    slopes = (v.derivative(read) for v in core.velocity for read in _core.inputs_read([v], False) if read >= 0)
    others = motion_expressions(model)[sum(v.constant is None for v in core.velocity) :]
    read = [*_core.inputs_read([*slopes, *others], False), *_core.inputs_read(core.velocity, True)]
    return any(index >= 0 for index in read) and not any(trigger.stop for trigger in core.triggers)


def _after_heating(result: Result) -> Result | None:
    """The same averages, from the points that the trajectories reach under a much stronger noise."""
    job, model = result._job, result.model
    centre = np.array([[result.mean[name][-1] for name in model.names]])
    gains = [gain for monitor in model._compiled.monitors for gain in monitor.gain(len(model.names))]
    at_centre = _core.Function(gains, len(model.names))(result.times[-1], centre).reshape(-1, len(model.names))
    heating = _HEATING * np.hypot.reduce(np.nan_to_num(at_centre, posinf=0, neginf=0), axis=0)
    if not heating.any():
        return None
    added = [Noise({name: gain}) for name, gain in zip(model.names, heating, strict=True) if gain]
    ends = result.times[[0, -1]]
    hot = with_measured_steps(Job(model._replace(channels=[*model.channels, *added]), job.initial, ends, _COARSE))
    paths = sampled_paths(hot, ends, _HEATED_TRAJECTORIES, model.names)
    start = job.initial._replace(classical={name: Samples(values[:, -1]) for name, values in paths.items()})
    window = result.times[job._first_stationary :]
    times = np.unique([ends[0], *window[[0, len(window) // 2, -1]]])
    cooled = with_measured_steps(Job(model, start, times, _COARSE, stationary=window[0]))
    run = _core.Run(cooled.simulation, SEED, 0, _HEATED_TRAJECTORIES, 1)
    return Result(cooled, read_sums(cooled, SEED, finish(run)), ())


def _unmixed_window(result: Result) -> Iterator[str]:
    """Gelman and Rubin's test: trajectories that start far apart have to end with the same averages."""
    job = result._job
    if job.stationary is None or result.ntraj < 32 or not job.model._compiled.monitors or not _may_have_wells(job):
        return
    if (other := _after_heating(result)) is None:
        return
    own = {output.name: output for output in result._outputs if isinstance(output, StationaryOutput)}
    skipped = wandering(job)
    for output in other._outputs:
        if not isinstance(output, StationaryOutput) or output.name in skipped:
            continue
        mine, theirs = own[output.name].statistics, output.statistics
        for key, error, what, scale in (
            ("mean", "stderr", "mean", math.sqrt(mine["var"])),
            ("var", "varerr", "variance", mine["var"]),
        ):
            early, late = output.halves(key) - mine[key]
            # It is far beyond both the noise and the bias of the coarse steps. Starts that were heated far out may
            # still be on their way back, so it also has to stand still.
            is_apart = abs(late) > max(6 * math.hypot(mine[error], theirs[error]), scale / 2)
            if is_apart and abs(early) - abs(late) < min(scale / 2, abs(late) / 4):
                yield (
                    f"the trajectories do not mix within the stationary window: the {what} of {output.name} is "
                    f"{mine[key]:.3g} from this start, but stays at {mine[key] + late:.3g} from starts that are spread "
                    "more widely. The average is that of a metastable state; run for much longer, or use steady_state"
                )
                return


def doubts_about(result: Result) -> list[str]:
    """Each costs a pilot run, so they are looked for only where the model or the result gives a reason."""
    found: list[str] = []
    for doubts in (_dominated_means, _unmixed_window) if result._job.check and result._job._is_random else ():
        # A pilot that fails, or that leaves the model's domain when it is heated, shows nothing.
        with contextlib.suppress(InputError, SimulationError):
            found += doubts(result)
    return found
