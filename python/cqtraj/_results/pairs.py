"""The bias of a statistic, from the sums over the trajectories that ran again with other steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._checks import Reals
from .labelled import join_parts


class Bias(NamedTuple):
    """The method's error in some statistics. It is NaN, with an infinite error, where no trajectory was checked."""

    value: NDArray[Any]
    stderr: Reals
    pairs: Reals  #: the checked trajectories that it comes from

    def map(self, rearrange: Callable[[NDArray[Any]], NDArray[Any]]) -> "Bias":
        return Bias(*map(rearrange, self))

    def joined(self) -> "Bias":
        """The bias of a value whose real and imaginary parts lie along the last axis."""
        return Bias(join_parts(self.value), np.hypot.reduce(self.stderr, axis=-1), self.pairs[..., 0])

    def summed(self, factors: Any = 1) -> "Bias":
        """The bias of a linear combination along the last axis. The errors add, as their correlations are unknown."""
        stderr = (abs(factors) * np.where(factors, self.stderr, 0)).sum(axis=-1)
        return Bias((factors * self.value).sum(axis=-1), stderr, self.pairs[..., 0])

    def at_all_times(self, times: int, first: int = 0, axis: int = 0) -> "Bias":
        """Spreads the rows over all times. Of very many, only every 2ᵏ-th is checked, counted back from the last."""
        rows, stride = self.value.shape[axis], 1
        if rows == times:
            return self
        while (times - 1 - first) // stride + 1 > rows:
            stride *= 2

        def spread_out(values: NDArray[Any], missing: float) -> NDArray[Any]:
            values = np.moveaxis(values, axis, 0)
            whole = np.full((times, *values.shape[1:]), missing, dtype=values.dtype)
            whole[times - 1 - (rows - 1) * stride :: stride] = values
            return np.moveaxis(whole, 0, axis)

        return Bias(*map(spread_out, self, (np.nan, np.inf, 0)))


class MomentBiases(NamedTuple):
    mean: Bias
    var: Bias
    var_spread: Reals  #: the standard error of the variance itself, times the root of the number of trajectories


def of_moments(sums: Reals) -> MomentBiases:
    """The biases of means and variances, from [..., column, weighted by the bias or by 1, weighted sums]."""
    found = {name: values.reshape(sums.shape[:-2]) for name, values in _core.bias_statistics(sums).items()}
    return MomentBiases(
        Bias(found["mean"], found["mean_stderr"], found["pairs"]),
        Bias(found["var"], found["var_stderr"], found["pairs"]),
        found["var_spread"],
    )


def of_means(sums: Reals, count: int) -> Bias:
    """The biases of means, from [row, column and then the number of pairs, bias or its square] / `count`."""
    pairs = np.round(sums[:, -1:, 0] * count)
    with np.errstate(all="ignore"):
        mean, square = (sums[:, :-1, power] * (count / pairs) for power in (0, 1))
        error = np.where(pairs > 1, np.sqrt(np.maximum(square - mean**2, 0) / (pairs - 1)), np.inf)
    return Bias(mean, error, np.broadcast_to(pairs, mean.shape))


def of_weighted_moments(sums: Reals) -> tuple[Bias, Bias, Bias]:
    """The biases of a weighted mean, a weighted variance and the mean weight, by the delta method.

    The sums are [time, 4, as a conditional's]. They are of a pair's midpoint x, with the weights w δx, w, 1 and δw,
    where δ is the pair's estimate of a bias.
    """
    value_shift, weight, plain, weight_shift = np.moveaxis(sums, 1, 0)
    pairs = plain[:, 1]

    def total(moments: Reals, coefficients: tuple[Any, Any, Any], centre: Reals) -> tuple[Reals, Reals]:
        """The sum of weight × a quadratic in x − centre, and its standard error."""
        shift, (a, b, c) = moments[:, 0] - centre, coefficients
        a, b = a + b * shift + c * shift**2, b + 2 * c * shift
        terms = a * moments[:, 1] + b * moments[:, 2] + c * moments[:, 3]
        squared = (a * a, 2 * a * b, b * b + 2 * a * c, 2 * b * c, c * c)
        squares = sum(one * moments[:, 4 + k] for k, one in enumerate(squared))
        return terms, np.where(pairs > 1, np.sqrt(np.maximum(squares - terms**2 / pairs, 0)), np.inf)

    def ratio(norm: Reals, *totals: tuple[Reals, Reals]) -> Bias:
        value, error = np.sum(totals, axis=0) / norm
        return Bias(value, np.nan_to_num(error, nan=np.inf, posinf=np.inf), pairs)

    with np.errstate(all="ignore"):
        found = _core.weighted_statistics(weight, 1)
        mean, var, norm = found["mean"], found["var"], weight[:, 1]
        return (
            ratio(norm, total(value_shift, (1, 0, 0), mean), total(weight_shift, (0, 1, 0), mean)),
            ratio(norm, total(value_shift, (0, 2, 0), mean), total(weight_shift, (-var, 0, 1), mean)),
            ratio(pairs, total(weight_shift, (1, 0, 0), weight_shift[:, 0])),
        )


def best_of(finer: Bias, longer: Bias) -> Bias:
    """The estimate from longer steps where it is the sharper and the finer steps confirm it, and else the finer."""
    takes_longer = _core.prefers_longer(np.nan_to_num(abs(longer.value - finer.value)), longer.stderr, finer.stderr)
    takes_longer |= (finer.pairs == 0) & (longer.pairs > 0)
    return Bias(*(np.where(takes_longer, *both) for both in zip(longer, finer, strict=True)))
