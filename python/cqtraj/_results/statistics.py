"""Means, variances and standard errors from sums."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import Reals


class ConditionalMoments(NamedTuple):
    """Arrays over time. Where `weight` is zero the condition never held, and the others are NaN."""

    mean: Reals
    stderr: Reals
    var: Reals
    var_stderr: Reals
    weight: Reals  #: the probability of the condition


def join_parts(parts: Reals) -> NDArray[Any]:
    """The last axis holds a real value, or a real and an imaginary part."""
    return parts[..., 0].copy() if parts.shape[-1] == 1 else parts[..., 0] + 1j * parts[..., 1]


def mean(moments: Reals) -> NDArray[Any]:
    return join_parts(moments[..., 0] + moments[..., 1])


def variance(moments: Reals, count: int) -> Reals:
    return np.asarray(moments[..., 2].sum(axis=-1) / max(count - 1, 1))


def standard_error(variances: Reals, count: int) -> Reals:
    """One trajectory says nothing of the spread, so its error is infinite."""
    return np.sqrt(variances / count) if count > 1 else np.full_like(variances, np.inf)


def histogram_error(cells: Reals, count: int) -> Reals:
    spread = np.maximum(cells[..., -1] - (cells[..., :-1] ** 2).sum(axis=-1), 0)
    return standard_error(spread * count / max(count - 1, 1), count)


def conditional_moments(sums: Reals, count: int) -> ConditionalMoments:
    """Both moments are ratios of sums, so their errors include that of the weight (the delta method)."""
    centre, w0, w1, w2, s0, s1, s2, s3, s4 = sums.T
    with np.errstate(invalid="ignore", divide="ignore"):
        m = w1 / w0
        var = np.maximum(w2 / w0 - m**2, 0)
        second = s2 - 2 * m * s1 + m**2 * s0
        fourth = s4 - 4 * m * s3 + 6 * m**2 * s2 - 4 * m**3 * s1 + m**4 * s0
        # Bessel's correction for the effective number of trajectories. One alone has an infinite error.
        freedom = w0**2 - s0
        errors = [
            np.where(freedom > 1e-12 * s0, np.sqrt(np.maximum(total, 0) / freedom), np.where(w0 > 0, np.inf, np.nan))
            for total in (second, fourth - 2 * var * second + var**2 * s0)
        ]
    return ConditionalMoments(centre + m, errors[0], var, errors[1], w0 / count)
