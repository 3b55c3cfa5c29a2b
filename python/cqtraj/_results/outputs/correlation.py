"""A correlation between two times."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import _core
from ..._checks import Reals
from ..labelled import Labelled
from ..pairs import Bias, of_means
from .moments import MomentsOutput
from .output import Checked, Output, floor_of, largest_entry, rounding_of


class CorrelationOutput(Output):
    """Its sums are those of a complex mean, from its own first time on."""

    kind, rule, pairs_rule = "correlation", _core.MOMENTS, _core.SUM
    companions = {"correlation at top": _core.SUM}  # noqa: RUF012

    @cached_property
    def value(self) -> NDArray[Any]:
        """The correlation over time. It is real if all its factors are real expressions."""
        item, mean = self.job.correlations[self.name], self._moments.mean
        is_classical = all(matrix is None for _, matrix in (*item.a, *item.b, *(item.left or ())))
        return self._at_all_times(mean.real if is_classical and not mean.imag.any() else mean)

    @cached_property
    def stderr(self) -> Reals:
        return self._at_all_times(self._moments.stderr)

    def measure_biases(self, pairs: Reals) -> dict[str, Bias]:
        parts, times = 2 if np.iscomplexobj(self.value) else 1, len(self.job.times)
        found = of_means(pairs, self.count).map(lambda values: values[:, :parts]).joined()
        return {"corr": found.at_all_times(times, times - len(self.sums))}

    def checked(self) -> dict[str, Checked]:
        item = self.job.correlations[self.name]
        rounding = rounding_of(item.a) * largest_entry(item.b) * (largest_entry(item.left) if item.left else 1)
        floor = floor_of(abs(self._moments.mean) + np.sqrt(self._moments.var), rounding)
        return {"corr": Checked(f"correlation {self.name}", self.stderr, floor, self.over_time())}

    def variables(self) -> dict[str, Labelled]:
        return {
            f"corr_{self.name}": Labelled(("time",), self.value),
            f"correrr_{self.name}": Labelled(("time",), self.stderr),
        }

    def estimates(self) -> dict[str, tuple[NDArray[Any], Reals]]:
        return {f"correlation {self.name}": (self.value, self.stderr)}

    def summary(self) -> str:
        start = self.job.times[-len(self.sums)]
        return f"correlation {self.name} from t = {start:g}: {self.value[-1]:.6g} ± {self.stderr[-1]:.2g}"

    def plot(self, ax: Any, sigmas: float = 2) -> None:
        from ..._plotting import plain, plot_series

        plot_series(ax, self.job.times, {self.name: (self.value, self.stderr)}, sigmas)
        ax.set_ylabel(plain(f"correlation {self.name}"))

    @cached_property
    def _moments(self) -> MomentsOutput:
        return MomentsOutput(self.job, self.name, self.sums, self.count, self._by_scramble)

    def _at_all_times(self, values: NDArray[Any]) -> NDArray[Any]:
        missing = complex(np.nan, np.nan) if np.iscomplexobj(values) else np.nan
        return np.concatenate([np.full(len(self.job.times) - len(values), missing), values])
