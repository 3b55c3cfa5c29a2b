"""The base class of the outputs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ... import _core
from ..._checks import Reals
from ..._model.job import Job
from ..._model.operator import Operator
from ..labelled import Labelled
from ..pairs import Bias, best_of
from ..significance import NEGLIGIBLE
from .kinds import TABLE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Gives a variable of a file by its path. A complex one has its parts along the last axis.
Reader: TypeAlias = Callable[[str], Reals]


#: The other steps with which the check runs trajectories. The kind of an array of pairs begins with one of these.
CHECK_STEPS = ("finer", "longer")


class Checked(NamedTuple):
    """What the bias of one statistic is compared with."""

    what: str  #: its name in a message
    stderr: NDArray[Any]
    floor: Any  #: a bias below this is let pass, even where all trajectories agree
    axis: tuple[str, Reals] | None = None  #: the symbol and the values of its first axis


def floor_of(values: Any, least: float = 0) -> float:
    return max(NEGLIGIBLE * float(np.nanmax(abs(values), initial=0)), least)


def rounding_of(operator: Operator) -> float:
    """The bias that is allowed in a mean of the operator that ought to vanish."""
    return NEGLIGIBLE / 100 * largest_entry(operator)


def largest_entry(operator: Operator) -> float:
    """The largest entry among the terms that have a matrix and a constant coefficient."""
    sizes = (abs(c) * abs(m.values).max(initial=0) for c, m in operator if m is not None and not isinstance(c, str))
    return float(max(sizes, default=0))


class Output:
    """One array of sums from the core, with the statistics, file variables, summary and plot that follow from it."""

    #: The name that the core's accumulator gives this kind.
    kind: ClassVar[str]
    #: How two of its arrays merge. Plain sums are held divided by their count.
    rule: ClassVar[int] = _core.SUM
    #: How the arrays of its check merge, if it has a check.
    pairs_rule: ClassVar[int | None] = None
    #: The kinds of its further arrays, which a run may lack, each with its rule for merging.
    companions: ClassVar[Mapping[str, int]] = {}
    #: Whether it integrates over time, so that its bias may come from how often it is sampled.
    is_at_ticks: ClassVar[bool] = False
    #: Whether it has a weight for each bin. A trajectory is either in a bin or not, so its pairs are noisy.
    is_binned: ClassVar[bool] = False
    #: Whether a run may lack it, and still merge with one that has it.
    is_optional: ClassVar[bool] = False
    #: Whether its sums may have a further first axis, for the points of a sweep. Its statistics then have it too.
    takes_points: ClassVar[bool] = False
    #: Draws it on the axes, for a kind that has a picture.
    plot: Callable[[Axes], object] | None = None

    def __init__(
        self,
        job: Job,
        name: str,
        sums: Reals,
        count: int,
        scrambles: Iterable[tuple[Reals, int]] = (),
        arrays: Mapping[tuple[str, str], Reals] | None = None,
    ) -> None:
        """`arrays` are all those of the run, by kind and name."""
        self.job, self.name, self.sums, self.count = job, name, sums, count
        self._by_scramble, self._arrays = list(scrambles), arrays or {}

    @classmethod
    def further_kinds(cls) -> dict[str, int]:
        """The kinds of the arrays that accompany this output's own, each with its rule for merging."""
        pairs = {} if cls.pairs_rule is None else {f"{steps} {cls.kind}": cls.pairs_rule for steps in CHECK_STEPS}
        return pairs | dict(cls.companions)

    def array(self, kind: str) -> Reals | None:
        """The run's array of another kind that has this output's name."""
        return self._arrays.get((kind, self.name))

    @cached_property
    def paired(self) -> dict[str, Reals]:
        """The sums over its pairs, for each of `CHECK_STEPS` that the run has."""
        return {steps: sums for steps in CHECK_STEPS if (sums := self.array(f"{steps} {self.kind}")) is not None}

    @cached_property
    def biases_by_steps(self) -> list[dict[str, Bias]]:
        """The biases from each of `paired`, keyed by the prefix that each statistic has in a file."""
        return [self.measure_biases(sums) for sums in self.paired.values()]

    @cached_property
    def biases(self) -> dict[str, Bias]:
        """The best estimate of each statistic's bias. There are none for a run without the check."""
        found = self.biases_by_steps
        return {key: reduce(best_of, (one[key] for one in found)) for key in (found[0] if found else ())}

    def measure_biases(self, pairs: Reals) -> dict[str, Bias]:
        """The bias of each statistic, from the sums over one kind of pairs."""
        raise NotImplementedError

    def checked(self) -> dict[str, Checked]:
        """What each of `biases` is compared with."""
        raise NotImplementedError

    def over_time(self) -> tuple[str, Reals]:
        return "t", self.job.times

    @cached_property
    def scrambles(self) -> list[Self]:
        """Under Sobol sampling, the same output of each scramble that has trajectories."""
        return [type(self)(self.job, self.name, *part) for part in self._by_scramble]

    def error_between_scrambles(
        self, random: Reals, estimates: Sequence[NDArray[Any]], weights: Sequence[Reals] | None = None
    ) -> Reals:
        """The error of the weighted mean of one estimate from each scramble. The weights default to their counts.

        `random` is the error that random sampling would have.
        """
        values = np.stack(estimates, axis=-1)
        shares = np.broadcast_to(
            [part.count for part in self.scrambles] if weights is None else np.stack(weights, axis=-1), values.shape
        )
        parts = (values.real, values.imag) if np.iscomplexobj(values) else (values,)
        errors = [_core.errors_between(np.concatenate([part, shares], axis=-1)) for part in parts]
        between = np.reshape(np.hypot.reduce(errors), values.shape[:-1])
        return np.asarray(_core.sobol_error(between, random, self.count))

    @classmethod
    def names(cls, job: Job) -> Iterable[str]:
        """The names of the outputs of this kind that a job has."""
        return TABLE[cls.kind].names(job)

    @staticmethod
    def from_core(sums: Reals) -> Reals:
        """The sums, from the core's array."""
        return sums

    @classmethod
    def restore(cls, name: str, read: Reader) -> Reals:
        """The sums, from what `variables` and `stored` gave to a file."""
        path = TABLE[cls.kind].path
        return read(f"sums/{path.format(name)}" if path else cls.kind)

    def variables(self) -> dict[str, Labelled]:
        """The statistics, by their names in a file. No kind's prefix starts another's, so names cannot collide."""
        return {}

    def bias_variables(self) -> dict[str, Labelled]:
        """The bias of each statistic that is a curve or a number. Those of bins and matrices would double a file."""
        found, statistics = {}, self.variables() if self.paired and not self.is_binned else {}
        for key in self.biases if statistics else ():
            if statistic := statistics.get(f"{key}_{self.name}"):
                found[f"bias_{key}_{self.name}"] = Labelled(statistic.axes, np.asarray(self.biases[key].value))
                found[f"bias_{key}err_{self.name}"] = Labelled(statistic.axes, np.asarray(self.biases[key].stderr))
        return found

    def stored(self) -> dict[str, Labelled]:
        """The sums that merging needs beyond the statistics, for the file's group `sums`."""
        _, path, axes = TABLE[self.kind]
        # A density has one axis more, whose other entries are among its statistics.
        sums = self.sums if self.sums.ndim == len(axes) else self.sums[..., -1]
        return {path.format(self.name): Labelled(tuple(x.format(*sums.shape) for x in axes), sums)} if path else {}

    def estimates(self) -> dict[str, tuple[NDArray[Any], Reals]]:
        """Each statistic that can be compared between runs, with its standard error."""
        return {}

    def summary(self) -> str | None:
        """Its line in the printed result."""
        return None

    def complaint(self) -> str | None:
        """The text of a warning about this output, if it needs one."""
        return None
