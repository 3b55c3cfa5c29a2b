"""What every kind of output knows about itself."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ... import _core
from ..._checks import Reals
from ..._model.job import Job
from ..labelled import Labelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Gives a variable of a file by its path. A complex one has its parts along the last axis.
Reader: TypeAlias = Callable[[str], Reals]


def join_parts(parts: Reals) -> NDArray[Any]:
    """The last axis holds a real value, or a real and an imaginary part."""
    return parts[..., 0].copy() if parts.shape[-1] == 1 else parts[..., 0] + 1j * parts[..., 1]


class Output:
    """One array of sums from the core, and the statistics, file variables, words and picture that come of it."""

    #: As the core's accumulator names it.
    kind: ClassVar[str]
    #: How two of its arrays merge. Plain sums are held divided by their count.
    rule: ClassVar[int] = _core.SUM
    #: Whether a run may lack it, and still merge with one that has it.
    is_optional: ClassVar[bool] = False
    #: Whether its sums may have a further first axis, for the points of a sweep. Its statistics then have it too.
    takes_points: ClassVar[bool] = False
    #: Draws it on the axes, for a kind that has a picture.
    plot: Callable[[Axes], object] | None = None
    #: Whether an earlier release ran all its trajectories, so that it reads as that one stored it.
    is_as_stored = False

    def __init__(
        self, job: Job, name: str, sums: Reals, count: int, scrambles: Iterable[tuple[Reals, int]] = ()
    ) -> None:
        self.job, self.name, self.sums, self.count = job, name, sums, count
        self._by_scramble = list(scrambles)

    @cached_property
    def scrambles(self) -> list[Self]:
        """Under Sobol sampling, the same output of each scramble that has trajectories."""
        return [type(self)(self.job, self.name, *part) for part in self._by_scramble]

    def error_between_scrambles(
        self, random: Reals, estimates: Sequence[NDArray[Any]], weights: Sequence[Reals] | None = None
    ) -> Reals:
        """Of the weighted mean of one estimate from each. The weights are their counts, unless others are given.

        `random` is the error that random sampling would have.
        """
        values = np.stack(estimates, axis=-1)
        shares = np.broadcast_to(
            [part.count for part in self.scrambles] if weights is None else np.stack(weights, axis=-1), values.shape
        )
        parts = (values.real, values.imag) if np.iscomplexobj(values) else (values,)
        errors = [_core.errors_between(np.concatenate([part, shares], axis=-1)) for part in parts]
        between = np.reshape(np.hypot.reduce(errors), values.shape[:-1])
        return between if self.is_as_stored else np.asarray(_core.sobol_error(between, random, self.count))

    @staticmethod
    def names(job: Job) -> Iterable[str]:
        """Of the outputs of this kind that a job has."""
        raise NotImplementedError

    @staticmethod
    def from_core(sums: Reals) -> Reals:
        """The sums, from the core's array."""
        return sums

    @classmethod
    def restore(cls, name: str, read: Reader) -> Reals:
        """The sums, from what `variables` and `stored` gave to a file."""
        raise NotImplementedError

    def variables(self) -> dict[str, Labelled]:
        """Its statistics. No prefix of any kind starts another, so names cannot collide."""
        return {}

    def stored(self) -> dict[str, Labelled]:
        """What merging needs besides, for the file's group `sums`."""
        return {}

    def estimates(self) -> dict[str, tuple[NDArray[Any], Reals]]:
        """Each statistic that can be compared between runs, with its standard error."""
        return {}

    def summary(self) -> str | None:
        """Its line in the printed result."""
        return None

    def complaint(self) -> str | None:
        """What a user has to be told of it."""
        return None
