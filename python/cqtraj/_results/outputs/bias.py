"""The error of the method, from trajectories that ran again with finer steps."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ... import _core
from ..._checks import Reals
from ..._model.job import Job
from ..labelled import Labelled
from .moments import MomentsOutput
from .output import Output, Reader, join_parts


class Bias(NamedTuple):
    """Arrays over time. Where no trajectory was checked, a bias is NaN and its error infinite."""

    pairs: Reals
    mean: NDArray[Any]
    mean_stderr: Reals
    var: Reals
    var_stderr: Reals
    var_spread: Reals  #: the standard error of the variance itself, times the root of the number of trajectories


class BiasOutput(Output):
    """Its sums are [checked time, real or imaginary part, weighted by the difference or by 1, as a conditional's]."""

    kind, rule, is_optional = "bias", _core.WEIGHTED, True

    @staticmethod
    def names(job: Job) -> Iterable[str]:
        return MomentsOutput.names(job)

    @classmethod
    def restore(cls, name: str, read: Reader) -> Reals:
        return read(f"sums/paired_{name}")

    @cached_property
    def bias(self) -> Bias:
        length, parts = self.sums.shape[:2]
        pairs, mean, *rest = np.moveaxis(_core.bias_statistics(self.sums).reshape(length, parts, 6), -1, 0)
        mean_error, var, var_error, spread = rest
        return Bias(
            self._at_all_times(pairs[:, 0], 0),
            self._at_all_times(join_parts(mean), np.nan),
            self._at_all_times(np.hypot.reduce(mean_error, axis=1), np.inf),
            self._at_all_times(var.sum(axis=1), np.nan),
            self._at_all_times(np.hypot.reduce(var_error, axis=1), np.inf),
            self._at_all_times(np.hypot.reduce(spread, axis=1), np.inf),
        )

    def variables(self) -> dict[str, Labelled]:
        series = zip(("mean", "meanerr", "var", "varerr"), self.bias[1:5], strict=True)
        return {f"bias_{key}_{self.name}": Labelled(("time",), values) for key, values in series}

    def stored(self) -> dict[str, Labelled]:
        axes = ("checked_time", f"parts_{self.sums.shape[1]}", "weighting", "power")
        return {f"paired_{self.name}": Labelled(axes, self.sums)}

    def summary(self) -> str | None:
        found = self.bias
        if not found.pairs[-1]:
            return None
        name = self.name.ljust(self.job._longest_name)
        value = f"{found.mean[-1]:.2g} ± {found.mean_stderr[-1]:.2g}"
        return f"bias of {name} = {value}, from {found.pairs[-1]:,.0f} finer runs"

    def _at_all_times(self, values: NDArray[Any], missing: float) -> NDArray[Any]:
        """Of very many times, only every second, fourth or so is checked, counted back from the last."""
        times, stride = len(self.job.times), 1
        while (times - 1) // stride + 1 > len(values):
            stride *= 2
        whole = np.full(times, missing, dtype=values.dtype)
        whole[(times - 1) % stride :: stride] = values
        return whole


class FailedChecksOutput(Output):
    """Its sums are one number: the share of all trajectories whose finer run ended in an error."""

    kind, is_optional = "failed checks", True

    @staticmethod
    def names(job: Job) -> Iterable[str]:
        return [""]

    @classmethod
    def restore(cls, name: str, read: Reader) -> Reals:
        return read("sums/failed_checks")

    def stored(self) -> dict[str, Labelled]:
        return {"failed_checks": Labelled(("single",), self.sums)}


class ReachOutput(Output):
    """Its sums are the largest size that each quantity reached in a finer run, and then the number of those runs."""

    kind, is_optional = "reach", True

    @staticmethod
    def names(job: Job) -> Iterable[str]:
        return [""]

    @classmethod
    def restore(cls, name: str, read: Reader) -> Reals:
        return read("sums/reach")

    @property
    def sizes(self) -> dict[str, float]:
        """On average over those runs."""
        return dict(zip(MomentsOutput.names(self.job), self.sums[:-1] / (self.sums[-1] or 1), strict=True))

    def stored(self) -> dict[str, Labelled]:
        return {"reach": Labelled(("quantity",), self.sums)}
