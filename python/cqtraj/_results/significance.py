"""When a run's tests of itself count as having found something."""

from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike, NDArray

#: The chance that noise alone makes any of a run's estimates look significant, if they are Gaussian.
_FALSE_ALARMS = 2e-4
#: A difference below this share of a quantity's size is let pass, even where all trajectories agree.
NEGLIGIBLE = 1e-5


def critical_ratio(samples: ArrayLike, tests: int) -> NDArray[np.float64]:
    """The least significant difference in standard errors, by Student's t and with Bonferroni's correction."""
    from scipy.special import stdtrit

    return np.asarray(-stdtrit(np.maximum(np.asarray(samples) - 1, 1), _FALSE_ALARMS / 2 / max(tests, 1)))


def is_significant(difference: ArrayLike, error: ArrayLike, samples: ArrayLike, tests: int) -> NDArray[np.bool_]:
    """Whether a difference, in units of its error, exceeds the critical ratio."""
    with np.errstate(all="ignore"):
        ratio = np.abs(difference) / error
    # The normal distribution has lighter tails, so this settles nearly all runs without the time to import SciPy.
    if not np.any(ratio > -NormalDist().inv_cdf(_FALSE_ALARMS / 2 / max(tests, 1))):
        return np.zeros(np.shape(ratio), dtype=bool)
    counts, places = np.unique(samples, return_inverse=True)
    return np.asarray(ratio > critical_ratio(counts, tests)[places].reshape(np.shape(samples)))
