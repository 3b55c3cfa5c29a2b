"""Averages over time from t₀ on. The sums are kept for groups of trajectories, which are independent."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ... import _core
from ..._checks import Reals
from ..._model.wandering import wandering
from ..labelled import Labelled, join_parts
from ..pairs import Bias, of_moments
from ..significance import NEGLIGIBLE, is_significant
from .moments import MomentsOutput
from .output import Checked, Output, rounding_of

#: Under Sobol sampling, trajectory i belongs to scramble i modulo this.
_SCRAMBLES = 32
#: A change whose speed falls to no less than this share, from one half of the window to the other, has not slowed down.
_STEADY_GROWTH = 0.75


def jackknife(statistic: Callable[[Reals], NDArray[Any]], sums: Reals, counts: Reals) -> tuple[Any, Any]:
    """A statistic of the sums of all the groups, and its standard error from leaving out each in turn.

    The statistic is given sums with a first axis, and keeps that.
    """
    sums, shares = sums[counts > 0], counts[counts > 0] / counts.sum()
    with np.errstate(all="ignore"):
        value = statistic(sums.sum(axis=0, keepdims=True))[0]
        if len(sums) < 2:
            return value, np.full(np.shape(value), np.inf)[()]
        squares = abs(statistic(sums.sum(axis=0) - sums) - value) ** 2
    return value, np.nan_to_num(np.sqrt(np.tensordot(1 - shares, squares, 1)), nan=np.inf, posinf=np.inf)[()]


def marks_of(window: NDArray[Any]) -> NDArray[Any]:
    """The values at the first, the middle and the last time of a window, which divide it into halves."""
    return np.asarray(window[[0, len(window) // 2, -1]])


def _cumulants(sums: Reals) -> Reals:
    """Fisher's unbiased estimates of the first four, from the sums of powers along the last axis."""
    n = sums[..., 0]
    mean, second, third, fourth = (sums[..., power] / n for power in range(1, 5))
    fourth = fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4
    third, second = third - 3 * mean * second + 2 * mean**3, second - mean**2
    fourth = n**2 * ((n + 1) * fourth - 3 * (n - 1) * second**2) / ((n - 1) * (n - 2) * (n - 3))
    return np.stack([mean, n / (n - 1) * second, n**2 / ((n - 1) * (n - 2)) * third, fourth], axis=-1)


class _Grouped(Output):
    """Its sums are [group, slot, real or imaginary part, as a conditional's]."""

    rule, pairs_rule = _core.WEIGHTED, _core.WEIGHTED
    #: Which entries of the last axis hold the sums of the powers of the distance from the centre.
    _powers: ClassVar[slice]

    def powers(self, centre: Reals) -> tuple[Reals, Reals]:
        """The sums of the powers of the distance from one centre, and the size of each independent group."""
        own, shift = self.sums[..., self._powers], self.sums[..., 0] - centre
        shift = np.where(own[..., 0] > 0, shift, 0)
        sums = np.stack(
            [sum(math.comb(k, j) * own[..., j] * shift ** (k - j) for j in range(k + 1)) for k in range(own.shape[-1])],
            axis=-1,
        )
        if self.job.sampling == "sobol":
            # The trajectories of one scramble are not independent.
            sums = sums.reshape(-1, _SCRAMBLES, *sums.shape[1:]).sum(axis=0)
        return sums, sums[:, 0, 0, 0]

    @cached_property
    def centres(self) -> Reals:
        """A value that occurred, for each slot and part."""
        return np.asarray(self.sums[self.sums[:, 0, 0, 1].argmax(), ..., 0])

    def changes(self) -> Iterator[tuple[str, complex, float, float]]:
        """Each change between the window's halves, as (statistic, change, standard error, size of the statistic)."""
        raise NotImplementedError

    @cached_property
    def moments(self) -> MomentsOutput:
        """The moments of the same quantity at the output times."""
        return MomentsOutput(
            self.job, self.name, self._arrays[MomentsOutput.kind, self.name], self.count, (), self._arrays
        )

    def cause_of_change(self, what: str, change: complex) -> str | None:
        """The end of a warning, or None if the change is no fault of the window."""
        return "the start is not forgotten yet, so give a later time as stationary="

    def complaint(self) -> str | None:
        groups = np.count_nonzero(self.powers(self.centres)[1])
        # Each of a run's quantities has two tests.
        tests = 2 * (len(self.job.model.names) + len(self.job.observables))
        for what, change, error, size in self.changes() if groups > 1 else ():
            is_real = abs(change) > NEGLIGIBLE * size and is_significant(change, error, groups, tests)
            if is_real and (cause := self.cause_of_change(what, change)):
                return (
                    f"the {what} of {self.name} changes by {change:.2g} ± {error:.1g} from the first half of the "
                    f"stationary window, at t = {self.job.stationary:g}, to the second; {cause}"
                )
        return None


class StationaryOutput(_Grouped):
    """The mean and variance over time of one quantity. The slots are the halves of the window."""

    kind, is_at_ticks, _powers = "stationary", True, slice(1, 4)

    @staticmethod
    def _mean(sums: Reals) -> NDArray[Any]:
        return join_parts(sums[..., 1] / sums[..., 0])

    @staticmethod
    def _var(sums: Reals) -> Reals:
        return np.asarray(np.maximum(sums[..., 2] / sums[..., 0] - (sums[..., 1] / sums[..., 0]) ** 2, 0).sum(axis=-1))

    @cached_property
    def statistics(self) -> dict[str, Any]:
        sums, counts = self.powers(self.centres[1])
        mean, stderr = jackknife(self._mean, sums.sum(axis=1), counts)
        var, var_stderr = jackknife(self._var, sums.sum(axis=1), counts)
        return {"mean": mean + join_parts(self.centres[1]), "stderr": stderr, "var": var, "varerr": var_stderr}

    def halves(self, key: str) -> NDArray[Any]:
        """The "mean" or the "var" over each half of the window."""
        sums = self.powers(self.centres[1])[0].sum(axis=0)
        return self._mean(sums) + join_parts(self.centres[1]) if key == "mean" else self._var(sums)

    def changes(self) -> Iterator[tuple[str, complex, float, float]]:
        found, powers = self.statistics, self.powers(self.centres[1])
        entries = (
            abs(term.matrix.values).max(initial=0) for term in self.job.observables.get(self.name, ()) if term.matrix
        )
        size = max(abs(found["mean"]) + math.sqrt(found["var"]), 0.01 * max(entries, default=0))
        yield "mean", *jackknife(lambda sums: np.diff(self._mean(sums))[:, 0], *powers), size
        # The spread of an operator's mean between trajectories is no property of the state.
        if self.name in self.job.model._places:
            yield (
                "variance",
                *jackknife(lambda sums: np.diff(self._var(sums))[:, 0], *powers),
                found["var"] + NEGLIGIBLE * size**2,
            )

    def cause_of_change(self, what: str, change: complex) -> str | None:
        moments, key = self.moments, "mean" if what == "mean" else "var"
        window = slice(self.job._first_stationary, None)
        if self.name in wandering(self.job):
            return None
        times, values = self.job.times[window], getattr(moments, key)[window]
        early, late = np.diff(marks_of(values)) / np.diff(marks_of(times))
        if abs(late) > _STEADY_GROWTH * abs(early) and (late * np.conj(early)).real > 0:
            return (
                "the change does not slow down, so either it goes on for ever or the run is far too short to see it end"
            )
        return super().cause_of_change(what, change)

    def measure_biases(self, pairs: Reals) -> dict[str, Bias]:
        # Each part has its mean over time, and its variance over time.
        means, variances, _ = of_moments(pairs[0])
        terms = Bias(*(np.r_[between[::2], within[1::2]] for between, within in zip(variances, means, strict=True)))
        return {"stat_mean": means.map(lambda values: values[::2]).joined(), "stat_var": terms.summed()}

    def checked(self) -> dict[str, Checked]:
        found = self.statistics
        floor = max(NEGLIGIBLE * float(self.moments.size), rounding_of(self.job.observables.get(self.name, ())))
        var_floor = floor * (2 * math.sqrt(found["var"]) + floor)
        return {
            "stat_mean": Checked(f"stationary mean of {self.name}", found["stderr"], floor),
            "stat_var": Checked(f"stationary variance of {self.name}", found["varerr"], var_floor),
        }

    def variables(self) -> dict[str, Labelled]:
        return {f"stat_{key}_{self.name}": Labelled((), np.asarray(value)) for key, value in self.statistics.items()}

    def estimates(self) -> dict[str, tuple[NDArray[Any], Reals]]:
        mean, stderr, *_ = map(np.atleast_1d, self.statistics.values())
        return {f"stationary mean of {self.name}": (mean, stderr)}

    def summary(self) -> str:
        # The variance of an operator's mean could be taken for its quantum variance.
        between = " between trajectories and times" * (self.name in self.job.observables)
        mean, stderr, var, _ = self.statistics.values()
        return f"stationary {self.name} = {mean:.6g} ± {stderr:.2g}  (variance {var:.6g}{between})"


class CumulantsOutput(_Grouped):
    """The cumulants of a counter. The slots are the first, the middle and the last time of the window."""

    kind, _powers = "stationary counter", slice(4, None)

    def _rates(self, sums: Reals, first: int, last: int) -> Reals:
        """The cumulants' growth between two slots. Taking a difference removes the constant that the start leaves."""
        times, found = marks_of(self.job.times[self.job._first_stationary :]), _cumulants(sums[:, :, 0])
        found[..., 0] += self.centres[:, 0]
        return np.asarray((found[:, last] - found[:, first]) / (times[last] - times[first]))

    @cached_property
    def rates(self) -> tuple[Reals, Reals]:
        """The rates at which the first four cumulants grow, and their standard errors."""
        return jackknife(lambda sums: self._rates(sums, 0, 2), *self.powers(self.centres))

    def changes(self) -> Iterator[tuple[str, complex, float, float]]:
        change, error = jackknife(
            lambda sums: self._rates(sums, 1, 2) - self._rates(sums, 0, 1), *self.powers(self.centres)
        )
        (current, noise), duration = abs(self.rates[0][:2]), float(np.ptp(self.job.times))
        size = current + abs(self.centres).max() / duration * NEGLIGIBLE
        yield "current", change[0], error[0], size
        yield "noise", change[1], error[1], noise + NEGLIGIBLE * size**2 * duration

    def measure_biases(self, pairs: Reals) -> dict[str, Bias]:
        """The third and fourth cumulants have far larger errors from sampling, and are not checked."""
        # The columns are the counter's first value, its last, and their difference.
        means, variances, _ = of_moments(pairs[0])
        duration = self.job.times[-1] - self.job.times[self.job._first_stationary]
        current = means.map(lambda values: values[2:]).summed(1 / duration)
        noise = variances.map(lambda values: values[:2]).summed(np.array([-1, 1]) / duration)
        unchecked = (np.nan, np.inf, 0)
        return {"stat_cumulants": Bias(*map(np.array, zip(current, noise, unchecked, unchecked, strict=True)))}

    def checked(self) -> dict[str, Checked]:
        duration = self.job.times[-1] - self.job.times[self.job._first_stationary]
        floor = NEGLIGIBLE * float(self.moments.size)
        floors = np.array([floor, floor * (2 * math.sqrt(self.moments.var[-1]) + floor), 0, 0]) / duration
        return {
            "stat_cumulants": Checked(f"cumulant of {self.name}", self.rates[1], floors, ("order", np.arange(1.0, 5)))
        }

    def variables(self) -> dict[str, Labelled]:
        return {
            f"stat_{key}_{self.name}": Labelled(("order",), values)
            for key, values in zip(("cumulants", "cumerr"), self.rates, strict=True)
        }

    def estimates(self) -> dict[str, tuple[NDArray[Any], Reals]]:
        return {f"cumulants of {self.name}": self.rates}

    def summary(self) -> str:
        listed = (f"{rate:.6g} ± {error:.2g}" for rate, error in zip(*self.rates, strict=True))
        return f"cumulants of {self.name} grow at {', '.join(listed)}"

    def plot(self, ax: Any) -> None:
        from ..._plotting import plot_cumulants

        plot_cumulants(ax, self.name, *self.rates)
