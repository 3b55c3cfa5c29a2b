"""The mean and spread of a classical variable or an observable."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import _core
from ..._checks import Reals
from ..labelled import Labelled, join_parts
from ..pairs import Bias, of_moments
from ..significance import NEGLIGIBLE
from .output import Checked, Output, rounding_of


class MomentsOutput(Output):
    """Its sums are [time, real or imaginary part, (centre, mean less the centre, sum of squared deviations)]."""

    kind, rule, takes_points = "moments", _core.MOMENTS, True
    pairs_rule = _core.WEIGHTED

    @cached_property
    def mean(self) -> NDArray[Any]:
        return join_parts(_core.means(self.sums).reshape(self.sums.shape[:-1]))

    @cached_property
    def var(self) -> Reals:
        return _core.variances(self.sums.reshape(-1, *self.sums.shape[-2:]), self.count).reshape(self.sums.shape[:-2])

    @cached_property
    def stderr(self) -> Reals:
        random = _core.standard_errors(self.var, self.count).reshape(self.var.shape)
        return (
            self.error_between_scrambles(random, [part.mean for part in self.scrambles]) if self.scrambles else random
        )

    def measure_biases(self, pairs: Reals) -> dict[str, Bias]:
        mean, var, _ = of_moments(pairs)
        found = {"mean": mean.joined(), "var": var.joined()._replace(value=var.value.sum(axis=-1))}
        return {key: bias.at_all_times(len(self.job.times), axis=-1) for key, bias in found.items()}

    @cached_property
    def var_spread(self) -> Reals:
        """The standard error of the variance times the root of the count, as the checked trajectories show it."""
        _, var, spreads = of_moments(list(self.paired.values())[-1])
        found = var._replace(stderr=spreads).joined().at_all_times(len(self.job.times), axis=-1).stderr
        # The value for a Gaussian serves as a floor, because few pairs may understate the spread.
        return np.asarray(np.fmax(np.where(np.isfinite(found), found, 0), math.sqrt(2) * self.var))

    @cached_property
    def size(self) -> Reals:
        """The largest that the quantity gets, between the output times too."""
        size, reach = np.max(abs(self.mean) + np.sqrt(self.var), axis=-1), self._arrays.get(("reach", ""))
        if reach is None:
            return np.asarray(size)
        total, runs = reach[..., self.job._reported[self.name]], reach[..., -1]
        return np.asarray(np.maximum(size, total / np.where(runs, runs, 1)))

    @property
    def is_plain(self) -> bool:
        """Whether the quantity is a variable or the mean of a constant operator."""
        return not any(isinstance(coefficient, str) for coefficient, _ in self.job.observables.get(self.name, ()))

    def checked(self) -> dict[str, Checked]:
        floor = np.maximum(NEGLIGIBLE * self.size[..., None], rounding_of(self.job.observables.get(self.name, ())))
        if getattr(self.job.method, "precision", None) == "single" and self.name in self.job.model.names:
            # Beside a large offset, single precision may round away a whole spread and still stay below the floor. So
            # the floor is lowered to a thousandth of the spread, unless that spread is itself only rounding.
            spread = np.sqrt(self.var)
            floor = np.where(spread > 1e-9 * self.size[..., None], np.minimum(floor, 1e-3 * spread), floor)
        var_stderr, var_floor = self.var_spread / math.sqrt(self.count), floor * (2 * np.sqrt(self.var) + floor)
        return {
            "mean": Checked(f"mean of {self.name}", self.stderr, floor, self.over_time()),
            "var": Checked(f"variance of {self.name}", var_stderr, var_floor, self.over_time()),
        }

    def bias_summary(self) -> str | None:
        if not self.paired or not (found := self.biases["mean"]).pairs[-1]:
            return None
        finer = self.biases_by_steps[0]["mean"]
        steps = "finer" if found.stderr[-1] == finer.stderr[-1] and finer.pairs[-1] else "coarser"
        value = f"{found.value[-1]:.2g} ± {found.stderr[-1]:.2g}"
        return f"bias of {self.name.ljust(self.job._longest_name)} = {value}, from {found.pairs[-1]:,.0f} {steps} runs"

    def variables(self) -> dict[str, Labelled]:
        return {f"{key}_{self.name}": Labelled(("time",), getattr(self, key)) for key in ("mean", "var", "stderr")}

    def estimates(self) -> dict[str, tuple[NDArray[Any], Reals]]:
        return {f"mean of {self.name}": (self.mean, self.stderr)}

    def summary(self) -> str:
        name = self.name.ljust(self.job._longest_name)
        # That of an operator could be taken for its quantum variance.
        between = " between trajectories" * (self.name in self.job.observables)
        return f"  {name} = {self.mean[-1]:.6g} ± {self.stderr[-1]:.2g}  (variance {self.var[-1]:.6g}{between})"

    def plot(self, ax: Any) -> None:
        from ..._plotting import plot_series

        plot_series(ax, self.job.times, {self.name: (self.mean, self.stderr)})
