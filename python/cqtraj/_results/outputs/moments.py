"""The mean and spread of a classical variable or an observable."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

from numpy.typing import NDArray

from ... import _core
from ..._checks import Reals
from ..._model.job import Job
from ..labelled import Labelled
from .output import Output, Reader, join_parts


class MomentsOutput(Output):
    """Its sums are [time, real or imaginary part, (centre, mean less the centre, sum of squared deviations)]."""

    kind, rule, takes_points = "moments", _core.MOMENTS, True

    @staticmethod
    def names(job: Job) -> Iterable[str]:
        return [name for name in (*job.model.names, *job.observables) if name not in job._unreported]

    @classmethod
    def restore(cls, name: str, read: Reader) -> Reals:
        return read(f"sums/moments_{name}")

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

    def variables(self) -> dict[str, Labelled]:
        return {f"{key}_{self.name}": Labelled(("time",), getattr(self, key)) for key in ("mean", "var", "stderr")}

    def stored(self) -> dict[str, Labelled]:
        return {f"moments_{self.name}": Labelled(("time", f"parts_{self.sums.shape[1]}", "moment"), self.sums)}

    def estimates(self) -> dict[str, tuple[NDArray[Any], Reals]]:
        return {f"mean of {self.name}": (self.mean, self.stderr)}

    def summary(self) -> str:
        name = self.name.ljust(self.job._longest_name)
        return f"  {name} = {self.mean[-1]:.6g} ± {self.stderr[-1]:.2g}  (variance {self.var[-1]:.6g})"

    def plot(self, ax: Any) -> None:
        from ..._plotting import plot_series

        plot_series(ax, self.job.times, {self.name: (self.mean, self.stderr)})
