"""The two limits that no steps can mend: a mean that a few trajectories dominate, and a window that never mixes."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from .. import _core
from .._checks import Reals
from .._errors import InputError, SimulationError
from .._model.trial_paths import sampled_paths
from .._results.outputs.moments import MomentsOutput
from .._results.result import Result
from .mixing import unmixed_window

#: The ranks from the top, as shares of a sample, between which the slope of its tail is measured.
_RANKS = np.array([1 / 8, 1 / 32, 1 / 128])
#: The tail P(|x| > s) ∝ s^(−1/ξ) has no variance above ξ = 1/2, and no mean above ξ = 1.
_HEAVY_TAIL, _DOMINANT_TAIL = 0.6, 0.9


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


def doubts_about(result: Result) -> list[str]:
    """Each costs a pilot run, so they are looked for only where the model or the result gives a reason."""
    found: list[str] = []
    for doubts in (_dominated_means, unmixed_window) if result._job.check and result._job._is_random else ():
        # A pilot that fails, or that leaves the model's domain when it is heated, shows nothing.
        with contextlib.suppress(InputError, SimulationError):
            found += doubts(result)
    return found
