"""The result of a run."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from operator import add
from os import PathLike
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

from numpy.typing import NDArray

from .._checks import Complexes, Reals, as_instance, as_sequence, suggestion
from .._errors import InputError
from .._model.encoding import describe_differences, differences
from .._model.job import Job
from .._model.methods import Method
from .._model.model import Model
from .._model.state import State
from . import statistics
from .ranges import Range, union
from .sums import Sums
from .trajectory import Trajectory

if TYPE_CHECKING:
    import xarray

T = TypeVar("T")


class _ByName(dict[str, T]):
    """A dict whose KeyError says what there is."""

    def __init__(self, items: Mapping[str, T], ntraj: int) -> None:
        super().__init__(items)
        self._ntraj = ntraj

    def __missing__(self, name: str) -> NoReturn:
        raise KeyError(
            f"the result has no {name!r}{suggestion(str(name), self) if self._ntraj else ': no trajectory finished'}"
        )


class Result:
    """The statistics of an ensemble. Arrays have time as their first axis.

    Results come from `simulate`, `load` and `merge`. One with no trajectories has no statistics.
    """

    def __init__(self, job: Job, sums: Sums, ranges: Sequence[Range]) -> None:
        self._job, self._sums, self._ranges = job, sums, tuple(ranges)

    def __reduce__(self) -> tuple[Any, ...]:
        return Result, (self._job, self._sums, self._ranges)

    @property
    def model(self) -> Model:
        return self._job.model

    @property
    def initial(self) -> State:
        return self._job.initial

    @property
    def times(self) -> Reals:
        return self._job.times

    @property
    def method(self) -> Method:
        """With the step that was chosen, if one was."""
        return self._job.method

    @property
    def ntraj(self) -> int:
        return self._sums.count

    @property
    def ranges(self) -> tuple[Range, ...]:
        """The trajectories that were run, as (seed, start, stop)."""
        return self._ranges

    @property
    def seed(self) -> int | None:
        """None if runs with different seeds were merged; `ranges` has them all."""
        seeds = {item.seed for item in self._ranges}
        return seeds.pop() if len(seeds) == 1 else None

    @cached_property
    def mean(self) -> dict[str, NDArray[Any]]:
        """Of each classical variable and observable; complex where the operator is not Hermitian."""
        return self._by_name({name: statistics.mean(moments) for name, moments in self._sums.moments.items()})

    @cached_property
    def var(self) -> dict[str, Reals]:
        """The variance between trajectories; of a complex value, that of its two parts together."""
        return self._by_name(
            {name: statistics.variance(moments, self.ntraj) for name, moments in self._sums.moments.items()}
        )

    @cached_property
    def stderr(self) -> dict[str, Reals]:
        """The standard error of `mean`. It is infinite for a single trajectory."""
        return self._by_name({name: statistics.standard_error(var, self.ntraj) for name, var in self.var.items()})

    @cached_property
    def conditional(self) -> dict[str, statistics.ConditionalMoments]:
        """The `mean`, `stderr`, `var`, `var_stderr` and `weight` of each Conditional."""
        return self._by_name(
            {name: statistics.conditional_moments(sums, self.ntraj) for name, sums in self._sums.conditionals.items()}
        )

    @cached_property
    def edges(self) -> dict[str, dict[str, Reals]]:
        """For each density, the edges of each of its variables."""
        return _ByName({name: self._job.edges(name) for name in self._job.densities}, 1)

    @cached_property
    def density(self) -> dict[str, NDArray[Any]]:
        """The weight in each bin, as [time, *bins]. It is not divided by the bin's size."""
        return self._binned(
            {name: statistics.join_parts(cells[..., :-1]) for name, cells in self._sums.histograms.items()}
        )

    @cached_property
    def density_stderr(self) -> dict[str, Reals]:
        return self._binned(
            {name: statistics.histogram_error(cells, self.ntraj) for name, cells in self._sums.histograms.items()}
        )

    @cached_property
    def outside(self) -> dict[str, NDArray[Any]]:
        """The weight that fell in no bin."""
        return self._by_name(
            {name: statistics.join_parts(cells[:, -1, :-1]) for name, cells in self._sums.histograms.items()}
        )

    @cached_property
    def rho(self) -> Complexes | None:
        """The quantum state with z traced out, as [time, row, column]; None without `store_rho`."""
        return None if self._sums.rho is None else self._sums.rho.copy()

    @property
    def truncation(self) -> float:
        """The most that a trajectory had in the top levels of a truncated space, averaged over trajectories."""
        return self._sums.truncation

    @property
    def trajectories(self) -> list[Trajectory]:
        """Those that `keep` asked for."""
        return list(self._sums.kept)

    def save(self, path: str | PathLike[str]) -> None:
        """Writes a netCDF-4 file, which `cqtraj.load` and `xarray.open_dataset` read. It replaces `path` atomically."""
        from .file import save

        save(self, path)

    def to_xarray(self) -> xarray.Dataset:
        """The statistics, under the names that files use: mean_q, var_q, stderr_q and so on."""
        from .labelled import to_xarray

        return to_xarray(self)

    def plot(self, names: str | Sequence[str] | None = None) -> Any:
        """Draws the means with their error bands, one panel for each name. Returns the Matplotlib axes."""
        from ..plot import _overview

        return _overview(self, names)

    def __repr__(self) -> str:
        seeds = ", ".join(dict.fromkeys(str(item.seed) for item in self._ranges))
        lines = [
            f"Result of {self.ntraj:,} trajectories (seed {seeds}) with {self.method!r}",
            f"  {self.model!r}",
            f"  {len(self.times)} times from {self.times[0]:g} to {self.times[-1]:g}"
            + ("; at the last:" if self.mean else ""),
        ]
        width = max(map(len, self.mean), default=0)
        lines += [
            f"    {name:{width}} = {mean[-1]:.6g} ± {self.stderr[name][-1]:.2g}  (variance {self.var[name][-1]:.6g})"
            for name, mean in self.mean.items()
        ]
        lines += [
            f"  conditional {name}: {moments.mean[-1]:.6g} ± {moments.stderr[-1]:.2g}"
            for name, moments in self.conditional.items()
        ]
        lines += [
            f"  density {name} over {', '.join(self.edges[name])}: at most {abs(outside).max():.2g} outside the bins"
            for name, outside in self.outside.items()
        ]
        lines += ["  rho is stored"] * (self._sums.rho is not None)
        lines += [f"  {len(self._sums.kept)} trajectories are kept"] * bool(self._sums.kept)
        lines += [f"  population at the top of the truncated space: {self.truncation:.2g}"] * bool(self.model.truncated)
        return "\n".join(lines)

    def _by_name(self, items: Mapping[str, T]) -> dict[str, T]:
        return _ByName(items, self.ntraj)

    def _binned(self, cells: Mapping[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
        shapes = {name: [len(edges) - 1 for edges in axes.values()] for name, axes in self.edges.items()}
        return self._by_name(
            {name: values[:, :-1].reshape(len(self.times), *shapes[name]) for name, values in cells.items()}
        )


def merge(results: Iterable[Result]) -> Result:
    """Pools runs of the same job that share no trajectory, as if they had been one run."""
    runs = [as_instance(run, Result, f"results[{i}]") for i, run in enumerate(as_sequence(results, "results"))]
    if not runs:
        raise InputError("results is empty; there is nothing to merge")
    job = runs[0]._job
    for index, run in enumerate(runs[1:], 1):
        if found := list(differences(job, run._job.replace(keep=job.keep, keep_from=job.keep_from))):
            raise InputError(f"results 0 and {index} cannot be merged: {describe_differences(found)}")
    ranges = union(item for run in runs for item in run.ranges) or runs[0].ranges
    # One order, whichever the caller chose, so that the rounding is the same.
    runs.sort(key=lambda run: run.ranges)
    sums = reduce(add, (run._sums for run in runs))
    kept = tuple(sorted(sums.kept, key=lambda trajectory: (trajectory.seed, trajectory.index)))
    return Result(runs[0]._job, replace(sums, kept=kept), ranges)
