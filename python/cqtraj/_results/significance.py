"""When a run's tests of itself count as having found something."""

from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike, NDArray

#: The chance that noise alone makes any of a run's estimates look significant, if they are Gaussian.
_FALSE_ALARMS = 2e-4
#: A difference below this share of a quantity's size is let pass, even where all trajectories agree.
NEGLIGIBLE = 1e-5


def is_significant(difference: ArrayLike, error: ArrayLike, samples: ArrayLike, tests: int) -> NDArray[np.bool_]:
    """By Student's t, since a small run has few samples, and with Bonferroni's correction for so many tests."""
    tail = _FALSE_ALARMS / 2 / max(tests, 1)
    with np.errstate(all="ignore"):
        ratio = np.abs(difference) / error
    # The normal law has the lighter tails, and rules out nearly all runs without the time that SciPy takes to load.
    if not np.any(ratio > -NormalDist().inv_cdf(tail)):
        return np.zeros(np.shape(ratio), dtype=bool)
    from scipy.special import stdtr

    return np.asarray(stdtr(np.maximum(np.asarray(samples) - 1, 1), -ratio) < tail)
