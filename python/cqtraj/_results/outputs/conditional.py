"""The moments of a classical expression, given a quantum condition."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ... import _core
from ..._checks import Reals
from ..labelled import Labelled
from ..pairs import Bias, of_weighted_moments
from .output import Checked, Output, floor_of


class ConditionalMoments(NamedTuple):
    """Arrays over time. Where `weight` is zero the condition never held, and the others are NaN."""

    mean: Reals
    stderr: Reals
    var: Reals
    var_stderr: Reals
    weight: Reals  #: the probability of the condition


class ConditionalOutput(Output):
    """Its sums are [time, (centre, 3 sums of w dᵏ, 5 sums of w² dᵏ)], for weights w and distances d from the centre."""

    kind, rule, pairs_rule = "conditional", _core.WEIGHTED, _core.WEIGHTED

    @cached_property
    def moments(self) -> ConditionalMoments:
        whole = ConditionalMoments(**_core.weighted_statistics(self.sums, self.count))
        if not self.scrambles:
            return whole
        parts = [part.moments for part in self.scrambles]
        weights = [part.moments.weight * part.count for part in self.scrambles]
        return whole._replace(
            stderr=self.error_between_scrambles(whole.stderr, [part.mean for part in parts], weights),
            var_stderr=self.error_between_scrambles(
                whole.var_stderr, [part.var + (part.mean - whole.mean) ** 2 for part in parts], weights
            ),
        )

    def measure_biases(self, pairs: Reals) -> dict[str, Bias]:
        found = zip(("cond_mean", "cond_var", "cond_weight"), of_weighted_moments(pairs[:, 0]), strict=True)
        return {key: bias.at_all_times(len(self.job.times)) for key, bias in found}

    def checked(self) -> dict[str, Checked]:
        mean, stderr, var, var_stderr, weight = self.moments
        floor, spread = floor_of(abs(mean) + np.sqrt(var)), np.sqrt(var)
        weight_stderr = np.sqrt(np.maximum(self.sums[:, 4] / self.count - weight**2, 0) / self.count)
        what, times = f"of the conditional {self.name}", self.over_time()
        return {
            "cond_mean": Checked(f"mean {what}", stderr, floor, times),
            "cond_var": Checked(f"variance {what}", var_stderr, floor * (2 * spread + floor), times),
            "cond_weight": Checked(f"weight {what}", weight_stderr, floor_of(weight), times),
        }

    def variables(self) -> dict[str, Labelled]:
        series = zip(("mean", "stderr", "var", "varerr", "weight"), self.moments, strict=True)
        return {f"cond_{key}_{self.name}": Labelled(("time",), values) for key, values in series}

    def estimates(self) -> dict[str, tuple[NDArray[Any], Reals]]:
        mean, stderr, var, var_stderr, _ = self.moments
        return {f"mean of {self.name}": (mean, stderr), f"variance of {self.name}": (var, var_stderr)}

    def summary(self) -> str:
        return f"conditional {self.name}: {self.moments.mean[-1]:.6g} ± {self.moments.stderr[-1]:.2g}"

    def plot(self, ax: Any) -> None:
        from ..._plotting import plot_series

        plot_series(ax, self.job.times, {self.name: (self.moments.mean, self.moments.stderr)})
