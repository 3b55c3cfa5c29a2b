"""The moments of a classical expression, given a quantum condition."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

from numpy.typing import NDArray

from ... import _core
from ..._checks import Reals
from ..._model.job import Job
from ..labelled import Labelled
from .output import Output, Reader


class ConditionalMoments(NamedTuple):
    """Arrays over time. Where `weight` is zero the condition never held, and the others are NaN."""

    mean: Reals
    stderr: Reals
    var: Reals
    var_stderr: Reals
    weight: Reals  #: the probability of the condition


class ConditionalOutput(Output):
    """Its sums are [time, (centre, 3 sums of w dᵏ, 5 sums of w² dᵏ)], for weights w and distances d from the centre."""

    kind, rule = "conditional", _core.WEIGHTED

    @staticmethod
    def names(job: Job) -> Iterable[str]:
        return job.conditionals

    @classmethod
    def restore(cls, name: str, read: Reader) -> Reals:
        return read(f"sums/weighted_{name}")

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

    def variables(self) -> dict[str, Labelled]:
        series = zip(("mean", "stderr", "var", "varerr", "weight"), self.moments, strict=True)
        return {f"cond_{key}_{self.name}": Labelled(("time",), values) for key, values in series}

    def stored(self) -> dict[str, Labelled]:
        return {f"weighted_{self.name}": Labelled(("time", "power"), self.sums)}

    def estimates(self) -> dict[str, tuple[NDArray[Any], Reals]]:
        mean, stderr, var, var_stderr, _ = self.moments
        return {f"mean of {self.name}": (mean, stderr), f"variance of {self.name}": (var, var_stderr)}

    def summary(self) -> str:
        return f"conditional {self.name}: {self.moments.mean[-1]:.6g} ± {self.moments.stderr[-1]:.2g}"

    def plot(self, ax: Any) -> None:
        from ..._plotting import plot_series

        plot_series(ax, self.job.times, {self.name: (self.moments.mean, self.moments.stderr)})
