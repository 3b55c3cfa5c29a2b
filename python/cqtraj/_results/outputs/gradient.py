"""The derivative of a mean by a parameter."""

from functools import cached_property
from typing import Any

import numpy as np

from ... import _core
from ..._checks import Reals
from ..._model.gradient import CHANGE_WITHOUT_CHANCE, KET_CHANGE
from ..labelled import Labelled
from ..pairs import Bias, of_means
from ..significance import NEGLIGIBLE
from .moments import MomentsOutput
from .output import Checked, Output, largest_entry

#: The key of the bias that a difference quotient has from its step in the parameter.
OF_DIFFERENCE = "gradstep"


class GradientOutput(Output):
    """Its sums are the moments of one estimate of the derivative from each trajectory."""

    kind, rule, pairs_rule = "gradient", _core.MOMENTS, _core.SUM
    companions = {"wider gradient": _core.SUM}  # noqa: RUF012

    @property
    def quantity(self) -> str:
        return self.job._derivatives[self.name][0]

    @property
    def parameter(self) -> str:
        return self.job._derivatives[self.name][1]

    @cached_property
    def moments(self) -> MomentsOutput:
        return MomentsOutput(self.job, self.name, self.sums, self.count, self._by_scramble)

    def measure_biases(self, pairs: Reals) -> dict[str, Bias]:
        found = {"gradient": pairs, OF_DIFFERENCE: self.array("wider gradient")}
        return {key: of_means(sums, self.count).joined() for key, sums in found.items() if sums is not None}

    def checked(self) -> dict[str, Checked]:
        assert self.job.gradient_plan is not None
        estimator = self.job.gradient_plan.estimators[self.parameter]
        mean = MomentsOutput(self.job, self.quantity, self._arrays["moments", self.quantity], self.count)
        # The bias of a vanishing derivative is judged against the mean's size, over the parameter range that changes
        # it.
        change = KET_CHANGE if estimator.scheme == "tangent" else CHANGE_WITHOUT_CHANCE
        size = mean.size + largest_entry(self.job.observables.get(self.quantity, ()))
        floor = NEGLIGIBLE * np.maximum(self.moments.size, size * change / estimator.step / 2**estimator.halvings)
        what = f"derivative of {self.quantity} by {self.parameter}"
        return dict.fromkeys(self.biases, Checked(what, self.moments.stderr, floor, self.over_time()))

    def variables(self) -> dict[str, Labelled]:
        found = {"gradient": self.moments.mean, "graderr": self.moments.stderr}
        return {f"{key}_{self.name}": Labelled(("time",), values) for key, values in found.items()}

    def summary(self) -> str:
        value, error = self.moments.mean[-1], self.moments.stderr[-1]
        return f"  ∂{self.quantity}/∂{self.parameter} = {value:.6g} ± {error:.2g}"

    def plot(self, ax: Any) -> None:
        from ..._plotting import plot_series

        label = f"∂⟨{self.quantity}⟩/∂{self.parameter}"
        plot_series(ax, self.job.times, {label: (self.moments.mean, self.moments.stderr)})
