"""When a run has reached the standard errors that were asked for."""

from collections.abc import Mapping

import numpy as np

from .._results.result import Result

#: An event that N trajectories have not shown may still have the chance 3/N, at 95% confidence.
_UNSEEN_EVENTS = 3


def meets(result: Result, targets: Mapping[str, float]) -> bool:
    """An error bar counts only once events too rare to have happened yet could not outweigh it."""
    sizes = dict(zip(result.mean, result._job.simulation.event_sizes, strict=True))
    for name, target in targets.items():
        error, size = float(np.max(result.stderr[name])), sizes[name]
        if error > target:
            return False
        if not result._job._is_random:
            continue
        # Where the size of an event is not known, a spread that is no more than rounding shows that none has come.
        has_spread = (np.sqrt(result.var[name]) > 1e-12 * abs(result.mean[name])).any()
        if _UNSEEN_EVENTS * size > target * result.ntraj or not (size or has_spread):
            return False
    return True
