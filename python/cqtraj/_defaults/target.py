"""When a run has reached the standard errors that were asked for."""

from collections.abc import Mapping

import numpy as np

from .._model.state import Distribution
from .._results.result import Result

#: An event that N trajectories have not shown may still have the chance 3/N, at 95% confidence.
_UNSEEN_EVENTS = 3


def _is_random(result: Result) -> bool:
    core, initial = result.model._compiled, result.initial
    has_spread = any(isinstance(value, Distribution) for value in initial.classical.values())
    is_mixed = initial._compiled is not None and len(initial._compiled.kets) > 1
    has_outcomes = any(len(trigger.jumps) > 1 or trigger.jumps[0].draws for trigger in core.triggers)
    return bool(core.jumps or core.monitors or has_outcomes or has_spread or is_mixed)


def meets(result: Result, targets: Mapping[str, float]) -> bool:
    """An error bar counts only once events too rare to have happened yet could not outweigh it."""
    sizes = dict(zip(result.mean, result._job.simulation.event_sizes, strict=True))
    for name, target in targets.items():
        error, size = float(np.max(result.stderr[name])), sizes[name]
        if error > target:
            return False
        if not _is_random(result):
            continue
        # Where the size of an event is not known, a spread that is no more than rounding shows that none has come.
        has_spread = (np.sqrt(result.var[name]) > 1e-12 * abs(result.mean[name])).any()
        if _UNSEEN_EVENTS * size > target * result.ntraj or not (size or has_spread):
            return False
    return True
