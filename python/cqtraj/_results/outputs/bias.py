"""The error of the method, from trajectories that ran again with other steps."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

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


class PairedOutput(Output):
    """Its sums are [checked time, real or imaginary part, weighted by the difference or by 1, as a conditional's]."""

    rule, is_optional, takes_points = _core.WEIGHTED, True, True
    #: Of its variables in a file.
    prefix: ClassVar[str]

    @staticmethod
    def names(job: Job) -> Iterable[str]:
        return MomentsOutput.names(job)

    @classmethod
    def restore(cls, name: str, read: Reader) -> Reals:
        return read(f"sums/{cls.prefix}_{name}")

    @cached_property
    def measured(self) -> Bias:
        fields = _core.bias_statistics(self.sums)
        parts = Bias(**{name: values.reshape(self.sums.shape[:-2]) for name, values in fields.items()})
        return Bias(
            self._at_all_times(parts.pairs[..., 0], 0),
            self._at_all_times(join_parts(parts.mean), np.nan),
            self._at_all_times(np.hypot.reduce(parts.mean_stderr, axis=-1), np.inf),
            self._at_all_times(parts.var.sum(axis=-1), np.nan),
            self._at_all_times(np.hypot.reduce(parts.var_stderr, axis=-1), np.inf),
            self._at_all_times(np.hypot.reduce(parts.var_spread, axis=-1), np.inf),
        )

    def stored(self) -> dict[str, Labelled]:
        axes = ("checked_time", f"parts_{self.sums.shape[1]}", "weighting", "power")
        return {f"{self.prefix}_{self.name}": Labelled(axes, self.sums)}

    def _at_all_times(self, values: NDArray[Any], missing: float) -> NDArray[Any]:
        """Of very many times, only every second, fourth or so is checked, counted back from the last."""
        times, stride = len(self.job.times), 1
        while (times - 1) // stride + 1 > values.shape[-1]:
            stride *= 2
        whole = np.full((*values.shape[:-1], times), missing, dtype=values.dtype)
        whole[..., (times - 1) % stride :: stride] = values
        return whole


class LongerBiasOutput(PairedOutput):
    kind, prefix = "longer bias", "longer"


class BiasOutput(PairedOutput):
    """Its own pairs have finer steps."""

    kind, prefix = "bias", "paired"
    longer: Output | None = None

    @cached_property
    def bias(self) -> Bias:
        """From the longer steps where those tell more, and the finer ones bear them out."""
        finer = self.measured
        if not isinstance(self.longer, LongerBiasOutput):
            return finer
        longer = self.longer.measured
        of_mean, of_var = (
            _core.prefers_longer(np.nan_to_num(abs(longer[k] - finer[k])), longer[k + 1], finer[k + 1])
            | ((finer.pairs == 0) & (longer.pairs > 0))
            for k in (1, 3)
        )
        choices = (of_mean, of_mean, of_mean, of_var, of_var, of_var)
        return Bias(*map(np.where, choices, longer, finer))

    def variables(self) -> dict[str, Labelled]:
        series = zip(("mean", "meanerr", "var", "varerr"), self.bias[1:5], strict=True)
        return {f"bias_{key}_{self.name}": Labelled(("time",), values) for key, values in series}

    def summary(self) -> str | None:
        found = self.bias
        if not found.pairs[-1]:
            return None
        name = self.name.ljust(self.job._longest_name)
        value = f"{found.mean[-1]:.2g} ± {found.mean_stderr[-1]:.2g}"
        steps = "finer" if found.mean_stderr[-1] == self.measured.mean_stderr[-1] else "coarser"
        return f"bias of {name} = {value}, from {found.pairs[-1]:,.0f} {steps} runs"


class FailedChecksOutput(Output):
    """Its sums are one number: the share of all trajectories whose finer run ended in an error."""

    kind, is_optional, takes_points = "failed checks", True, True

    @staticmethod
    def names(job: Job) -> Iterable[str]:
        return [""]

    @classmethod
    def restore(cls, name: str, read: Reader) -> Reals:
        return read("sums/failed_checks")

    def stored(self) -> dict[str, Labelled]:
        return {"failed_checks": Labelled(("single",), self.sums)}


class FailedLongerChecksOutput(FailedChecksOutput):
    """Its sums are the share of all trajectories whose coarser run ended in an error, and of those that had one."""

    kind = "failed longer checks"

    @classmethod
    def restore(cls, name: str, read: Reader) -> Reals:
        return read("sums/failed_longer_checks")

    def stored(self) -> dict[str, Labelled]:
        return {"failed_longer_checks": Labelled(("pair",), self.sums)}


class ReachOutput(Output):
    """Its sums are the largest size that each quantity reached in a finer run, and then the number of those runs."""

    kind, is_optional, takes_points = "reach", True, True

    @staticmethod
    def names(job: Job) -> Iterable[str]:
        return [""]

    @classmethod
    def restore(cls, name: str, read: Reader) -> Reals:
        return read("sums/reach")

    @property
    def sizes(self) -> dict[str, Reals]:
        """On average over those runs."""
        *sizes, runs = np.moveaxis(self.sums, -1, 0)
        return dict(zip(MomentsOutput.names(self.job), sizes / np.where(runs, runs, 1), strict=True))

    def stored(self) -> dict[str, Labelled]:
        return {"reach": Labelled(("quantity",), self.sums)}
