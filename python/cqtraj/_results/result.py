"""The result of a run."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from operator import add
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeVar

from numpy.typing import NDArray

from .._checks import Complexes, Reals, as_instance, as_sequence
from .._errors import AccuracyWarning, InputError, printable
from .._model.encoding import describe_differences, differences
from .._model.gradient import Gap, describe
from .._model.job import Job
from .._model.methods import Method
from .._model.model import Model
from .._model.state import State
from .accuracy import Verdict, bias_complaints, complaints
from .atomic import as_path
from .by_name import ByName
from .file import StoredRun, write_run
from .labelled import Labelled, import_xarray
from .outputs.conditional import ConditionalMoments, ConditionalOutput
from .outputs.correlation import CorrelationOutput
from .outputs.density import DensityOutput
from .outputs.gradient import GradientOutput
from .outputs.moments import MomentsOutput
from .outputs.output import Output
from .outputs.rho import RhoOutput
from .outputs.spectrum import SpectrumOutput
from .outputs.truncation import TruncationOutput, refuse_overflow
from .pairs import Bias
from .ranges import Origin, Range, union, without
from .records import Events
from .stationary import Stationary
from .sums import Sums, variables_of
from .trajectory import Trajectory

if TYPE_CHECKING:
    import xarray

T = TypeVar("T")
Kind = TypeVar("Kind", bound=Output)


class Result:
    """The statistics of an ensemble. Arrays have time as their first axis.

    Results come from `simulate`, `load` and `merge`. A result with no trajectories has no statistics.

    Example:
        >>> model, start = cq.models.spin_flip(), cq.State([1, 0], {"q": 0, "p": 0})
        >>> result = cq.simulate(model, start, [0, 0.1, 0.2], ntraj=1000, store_rho=True, seed=1)
        >>> result.mean["p"].shape, result.rho.shape
        ((3,), (3, 2, 2))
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
        """The method that replays the run, including any settings that the run measured or refined."""
        return self._job.method

    @property
    def sampling(self) -> str:
        """Either "random" or "sobol"."""
        return self._job.sampling

    @property
    def ntraj(self) -> int:
        return self._sums.count

    @property
    def ranges(self) -> tuple[Range, ...]:
        """The trajectories that were run, as (seed, start, stop)."""
        return self._ranges

    @property
    def seed(self) -> int | None:
        """The run's seed. It is None if runs with different seeds were merged; `ranges` has all the seeds."""
        seeds = {item.seed for item in self._ranges}
        return seeds.pop() if len(seeds) == 1 else None

    @cached_property
    def mean(self) -> dict[str, NDArray[Any]]:
        """The mean of each classical variable and observable, by name; complex where the operator is not Hermitian."""
        return self._each(MomentsOutput, lambda output: output.mean)

    @cached_property
    def var(self) -> dict[str, Reals]:
        """The variance between trajectories; for a complex value, the sum over its real and imaginary parts.

        For an operator A it is the variance of ⟨A⟩ from one trajectory to the next, and not ⟨A²⟩ − ⟨A⟩².
        """
        return self._each(MomentsOutput, lambda output: output.var)

    @cached_property
    def stderr(self) -> dict[str, Reals]:
        """The standard error of `mean`. It is infinite for a single trajectory."""
        return self._each(MomentsOutput, lambda output: output.stderr)

    @cached_property
    def gradient(self) -> dict[str, dict[str, NDArray[Any]]]:
        """`gradient[parameter][name]` is the derivative of `mean[name]` over time."""
        return self._by_parameter(lambda moments: moments.mean)

    @cached_property
    def gradient_stderr(self) -> dict[str, dict[str, Reals]]:
        """The standard error of `gradient`."""
        return self._by_parameter(lambda moments: moments.stderr)

    @cached_property
    def bias(self) -> dict[str, NDArray[Any]]:
        """The integration method's error in `mean`, as the run measured it. It is empty without `check`."""
        return self._biases_of("mean", lambda bias: bias.value)

    @cached_property
    def bias_stderr(self) -> dict[str, Reals]:
        """The standard error of `bias`."""
        return self._biases_of("mean", lambda bias: bias.stderr)

    @cached_property
    def var_bias(self) -> dict[str, Reals]:
        """The integration method's error in `var`."""
        return self._biases_of("var", lambda bias: bias.value)

    @cached_property
    def var_bias_stderr(self) -> dict[str, Reals]:
        """The standard error of `var_bias`."""
        return self._biases_of("var", lambda bias: bias.stderr)

    @cached_property
    def biases(self) -> dict[str, Bias]:
        """The integration method's error in every statistic, as `.value` and its standard error `.stderr`.

        The names are those of `to_xarray`, such as "mean_q", "density_P", "corr_g", "stat_mean_q" and "rho".
        """
        found = {
            f"{key}_{output.name}".rstrip("" if output.name else "_"): bias
            for output in self._outputs
            for key, bias in output.biases.items()
        }
        return ByName(found, self.ntraj)

    @cached_property
    def conditional(self) -> dict[str, ConditionalMoments]:
        """The `mean`, `stderr`, `var`, `var_stderr` and `weight` of each Conditional."""
        return self._each(ConditionalOutput, lambda output: output.moments)

    @cached_property
    def edges(self) -> dict[str, dict[str, Reals]]:
        """For each density, the edges of each of its variables."""
        return ByName({name: density._edges() for name, density in self._job.densities.items()})

    @cached_property
    def density(self) -> dict[str, NDArray[Any]]:
        """The integral of each density over each bin, such as a probability. It is not divided by the bin's size.

        It is [time, *bins], or [time, *bins, d, d] for a HybridState.
        """
        return self._each(DensityOutput, lambda output: output.weights)

    @cached_property
    def density_stderr(self) -> dict[str, Reals]:
        """The standard error of `density`."""
        return self._each(DensityOutput, lambda output: output.stderr)

    @cached_property
    def outside(self) -> dict[str, NDArray[Any]]:
        """For each density, the weight that fell outside all its bins."""
        return self._each(DensityOutput, lambda output: output.outside)

    @cached_property
    def correlation(self) -> dict[str, NDArray[Any]]:
        """⟨a(t) b(t₀)⟩ over time. It is NaN before t₀."""
        return self._each(CorrelationOutput, lambda output: output.value)

    @cached_property
    def correlation_stderr(self) -> dict[str, Reals]:
        """The standard error of `correlation`."""
        return self._each(CorrelationOutput, lambda output: output.stderr)

    @cached_property
    def frequencies(self) -> dict[str, Reals]:
        """The angular frequencies of each spectrum."""
        return ByName({name: item.frequencies for name, item in self._job.spectra.items()})

    @cached_property
    def spectrum(self) -> dict[str, Reals]:
        """Each Spectrum, over its `frequencies`."""
        return self._each(SpectrumOutput, lambda output: output.value)

    @cached_property
    def spectrum_stderr(self) -> dict[str, Reals]:
        """The error of `spectrum`, from sampling and from the finite length of its window."""
        return self._each(SpectrumOutput, lambda output: output.stderr)

    @cached_property
    def rho(self) -> Complexes | None:
        """The quantum state with z traced out, as [time, row, column]; None without `store_rho`."""
        return self._each(RhoOutput, lambda output: output.rho).get("")

    @cached_property
    def rho_stderr(self) -> Reals | None:
        """The standard error of each element of `rho`, for its real and imaginary parts together."""
        return self._each(RhoOutput, lambda output: output.stderr).get("")

    @cached_property
    def stationary(self) -> Stationary | None:
        """The averages over time from t₀ on; None without `stationary=t0`."""
        return None if self._job.stationary is None else Stationary(self._job, self._outputs, self.ntraj)

    @property
    def truncation(self) -> float:
        """Each trajectory's peak population in the top levels of a truncated space, averaged over trajectories."""
        return self._each(TruncationOutput, lambda output: float(output.sums[0])).get("", 0.0)

    @property
    def trajectories(self) -> list[Trajectory]:
        """The full trajectories that `simulate(keep=...)` asked for."""
        return list(self._sums.kept)

    @cached_property
    def paths(self) -> dict[str, NDArray[Any]]:
        """For each name in `paths=`, a read-only array of [trajectory, time]. The rows are in the order of `ranges`."""
        return ByName(self._sums.records.paths, self.ntraj)

    @property
    def events(self) -> Events | None:
        """The events of all trajectories, as arrays; None without `events=True`."""
        return self._sums.records.events

    def explain(self) -> str:
        """Which algorithm the engine used, as in `Model.explain`, and how each derivative was estimated."""
        return "\n".join([self._job.simulation.explain(), *self._estimators])

    def save(self, path: str | PathLike[str]) -> None:
        """Writes a netCDF-4 file, which `cqtraj.load` and `xarray.open_dataset` read. It replaces `path` atomically."""
        write_run(self._stored, as_path(path, "path"))

    def to_xarray(self) -> xarray.Dataset:
        """The statistics, under the names that files use: mean_q, var_q, stderr_q, path_q and so on."""
        attributes = {"ntraj": self.ntraj, "seed": str(self.seed), "method": repr(self.method)}
        arrays = {name: (axes, array.copy()) for name, (axes, array) in variables_of(self._job, self._outputs).items()}
        # These may fill most of the memory, and are read-only, so the dataset shares them.
        arrays |= {name: (axes, array) for name, (axes, array) in self._sums.records.variables().items()}
        return import_xarray().Dataset(arrays, attrs=attributes)

    def plot(self, names: str | Sequence[str] | None = None) -> Any:
        """Draws a panel for each output that can be plotted, or for the named ones. Returns the Matplotlib axes.

        The requested outputs come first, then the variables' means and variances, and then the kept trajectories.
        If there are too many panels, the figure says what it leaves out.
        """
        from .overview import plot_overview

        return plot_overview(self._job, self._outputs, self._sums, names)

    def __repr__(self) -> str:
        seeds = ", ".join(dict.fromkeys(str(item.seed) for item in self._ranges))
        points = ", Sobol points" * (self.sampling == "sobol")
        lines = [
            f"Result of {self.ntraj:,} trajectories (seed {seeds}{points}) with {self.method!r}",
            f"  {self.model!r}",
            f"  {len(self.times)} times from {self.times[0]:g} to {self.times[-1]:g}"
            + ("; at the last:" if self.mean else ""),
        ]
        lines += [f"  {line}" for output in self._outputs if (line := output.summary())]
        lines += [
            f"  {line}" for one in self._outputs if isinstance(one, MomentsOutput) and (line := one.bias_summary())
        ]
        lines += [f"  {line}" for line in self._estimators]
        lines += [f"  WARNING: {words}" for words in self._complaints]
        lines += [
            f"  {item.describe()}"
            for item in self._sums.origins
            if (self.model._compiled.monitors or item.rtol) and item.stop - item.start < self.ntraj
        ]
        lines += [f"  {len(self._sums.kept)} trajectories are kept"] * bool(self._sums.kept)
        lines += [f"  the paths of {', '.join(self._job.paths)} are recorded"] * bool(self._job.paths)
        lines += [f"  {len(self.events):,} events are recorded"] if self.events is not None else []
        return "\n".join(map(printable, lines))

    @property
    def _stored(self) -> StoredRun:
        return StoredRun(self._job, self._sums, self._ranges)

    @cached_property
    def _outputs(self) -> list[Output]:
        return self._sums.outputs(self._job)

    @cached_property
    def _verdict(self) -> Verdict:
        return Verdict(self._job, self._sums, self._outputs)

    @cached_property
    def _complaints(self) -> list[str]:
        return complaints(self._job, self._outputs, self._verdict)

    @property
    def _estimators(self) -> list[str]:
        plan = self._job.gradient_plan
        return [
            describe(name, Gap[one.gap], f"paired differences ({one.scheme}, with a step of {one.step:.2g})")
            for name, one in (plan.estimators.items() if plan else ())
        ]

    def _by_parameter(self, read: Callable[[MomentsOutput], T]) -> dict[str, dict[str, T]]:
        outputs = [one for one in self._outputs if isinstance(one, GradientOutput)]
        return ByName(
            {
                by: ByName({one.quantity: read(one.moments) for one in outputs if one.parameter == by}, self.ntraj)
                for by in self._job.gradient
            }
        )

    def _biases_of(self, key: str, read: Callable[[Bias], T]) -> dict[str, T]:
        checked = (one for one in self._outputs if isinstance(one, MomentsOutput) and one.paired)
        return ByName({output.name: read(output.biases[key]) for output in checked}, self.ntraj)

    def _each(self, kind: type[Kind], read: Callable[[Kind], T]) -> dict[str, T]:
        return ByName({item.name: read(item) for item in self._outputs if isinstance(item, kind)}, self.ntraj)

    def _variables(self) -> dict[str, Labelled]:
        return variables_of(self._job, self._outputs) | self._sums.records.variables()


_SAMPLED = (
    "one is from a file of format version 2 or 3, whose spectra and stationary averages are sums over the output times "
    "and not integrals over time. To add trajectories to such a file, resume it as a checkpoint"
)


class Unmergeable(InputError):
    """`reason` says why, without naming the two runs."""

    reason = ""


def own_origins(run: Result) -> list[Origin]:
    """The origins of those trajectories that ran with the result's own method."""
    return [Origin.of(item, run.method) for item in without(run.ranges, run._sums.origins)]


def with_origins(sums: Sums, origins: Iterable[Origin], method: Method) -> Sums:
    """The sums with a note of each origin that differs from the method, so that its trajectories can be replayed."""
    others = [origin for origin in origins if origin != Origin.of(Range(*origin[:3]), method)]
    return replace(sums, origins=(*sums.origins, *others))


def pool(results: Iterable[Result]) -> Result:
    runs = [as_instance(run, Result, f"results[{i}]") for i, run in enumerate(as_sequence(results, "results"))]
    if not runs:
        raise InputError("results is empty; there is nothing to merge")
    job = runs[0]._job
    for index, run in enumerate(runs[1:], 1):
        if found := list(differences(job, run._job.replace(keep=job.keep, keep_from=job.keep_from).like(job))):
            reason = describe_differences(found) if job.samples_at_outputs == run._job.samples_at_outputs else _SAMPLED
            error = Unmergeable(f"results 0 and {index} cannot be merged: {reason}")
            error.reason = reason
            raise error
    ranges = union(item for run in runs for item in run.ranges) or runs[0].ranges
    # One order, whichever the caller chose, so that the rounding is the same.
    runs.sort(key=lambda run: run.ranges)
    sums = reduce(add, (with_origins(run._sums, own_origins(run), runs[0].method) for run in runs))
    kept = tuple(sorted(sums.kept, key=lambda trajectory: (trajectory.seed, trajectory.index)))
    return Result(runs[0]._job, replace(sums, kept=kept), ranges)


def merge(results: Iterable[Result]) -> Result:
    """Pools runs of the same job that share no trajectory, as if they had been one run.

    The error bars shrink and the bias does not, so there is an `AccuracyWarning` if the bias now exceeds them.
    If a truncated oscillator has overflowed, it raises `SimulationError`, as that one run would have.

    Example:
        >>> model, start = cq.models.spin_flip(), cq.State([1, 0], {"q": 0, "p": 0})
        >>> parts = [cq.simulate(model, start, [0, 0.1], ntraj=500, first=first, seed=1) for first in (0, 500)]
        >>> cq.merge(parts).ranges
        (Range(seed=1, start=0, stop=1000),)
    """
    total = pool(results)
    refuse_overflow(total.model, total._sums.arrays)
    for words in bias_complaints(total._job, total._outputs, total._verdict):
        warnings.warn(words, AccuracyWarning, stacklevel=2)
    return total
