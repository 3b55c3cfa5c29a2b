"""Averages over the output times from t₀ on. The sums are kept for groups of trajectories, which are independent."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import _core
from ..._checks import Reals
from ..._model.job import Job
from ..._model.requests import Density
from ..labelled import Labelled
from ..significance import NEGLIGIBLE, is_significant
from .output import Output, Reader, join_parts

#: Under Sobol sampling, trajectory i belongs to scramble i modulo this.
_SCRAMBLES = 32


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


def _cumulants(sums: Reals) -> Reals:
    """Fisher's unbiased estimates of the first four, from the sums of powers along the last axis."""
    n = sums[..., 0]
    mean, second, third, fourth = (sums[..., power] / n for power in range(1, 5))
    fourth = fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4
    third, second = third - 3 * mean * second + 2 * mean**3, second - mean**2
    fourth = n**2 * ((n + 1) * fourth - 3 * (n - 1) * second**2) / ((n - 1) * (n - 2) * (n - 3))
    return np.stack([mean, n / (n - 1) * second, n**2 / ((n - 1) * (n - 2)) * third, fourth], axis=-1)


class _Grouped(Output):
    """Its sums are [group, slot, real or imaginary part, as a conditional's with the weight 1]."""

    rule = _core.WEIGHTED

    @classmethod
    def restore(cls, name: str, read: Reader) -> Reals:
        return read(f"sums/window_{name}")

    def stored(self) -> dict[str, Labelled]:
        axes = (f"groups_{len(self.sums)}", f"slots_{self.sums.shape[1]}", f"parts_{self.sums.shape[2]}", "power")
        return {f"window_{self.name}": Labelled(axes, self.sums)}

    def powers(self, centre: Reals) -> tuple[Reals, Reals]:
        """The sums of the powers 0 to 4 of the distance from one centre, and the size of each independent group."""
        own, shift = self.sums[..., 4:], self.sums[..., 0] - centre
        shift = np.where(own[..., 0] > 0, shift, 0)
        sums = np.stack(
            [sum(math.comb(k, j) * own[..., j] * shift ** (k - j) for j in range(k + 1)) for k in range(5)], axis=-1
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
        """From the first half to the second: of what, by how much, the standard error, and the size of what changes."""
        raise NotImplementedError

    def complaint(self) -> str | None:
        groups = np.count_nonzero(self.powers(self.centres)[1])
        # Each of a run's quantities has two tests.
        tests = 2 * (len(self.job.model.names) + len(self.job.observables))
        for what, change, error, size in self.changes() if groups > 1 else ():
            if abs(change) > NEGLIGIBLE * size and is_significant(change, error, groups, tests):
                return (
                    f"the start is not forgotten by t = {self.job.stationary:g}: the {what} of {self.name} changes by "
                    f"{change:.2g} ± {error:.1g} from the first half of the stationary window to the second; "
                    "start the window later"
                )
        return None


class StationaryOutput(_Grouped):
    """The slots are the halves of the window."""

    kind = "stationary"

    @staticmethod
    def names(job: Job) -> Iterable[str]:
        names = (*job.model.names, *job.observables) if job.stationary is not None else ()
        return [name for name in names if name not in job._counters]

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

    def variables(self) -> dict[str, Labelled]:
        return {f"stat_{key}_{self.name}": Labelled((), np.asarray(value)) for key, value in self.statistics.items()}

    def estimates(self) -> dict[str, tuple[NDArray[Any], Reals]]:
        return {
            f"stationary mean of {self.name}": (
                np.array([self.statistics["mean"]]),
                np.array([self.statistics["stderr"]]),
            )
        }

    def summary(self) -> str:
        return "stationary {name} = {mean:.6g} ± {stderr:.2g}  (variance {var:.6g})".format(
            name=self.name, **self.statistics
        )


class CumulantsOutput(_Grouped):
    """Of a counter. The slots are the first, the middle and the last time of the window."""

    kind = "stationary counter"

    @staticmethod
    def names(job: Job) -> Iterable[str]:
        return job._counters

    def _rates(self, sums: Reals, first: int, last: int) -> Reals:
        """The difference between two times removes the constant that the start leaves."""
        window = self.job.times[self.job._first_stationary :]
        times, found = window[[0, len(window) // 2, -1]], _cumulants(sums[:, :, 0])
        found[..., 0] += self.centres[:, 0]
        return np.asarray((found[:, last] - found[:, first]) / (times[last] - times[first]))

    @cached_property
    def rates(self) -> tuple[Reals, Reals]:
        """And their standard errors."""
        return jackknife(lambda sums: self._rates(sums, 0, 2), *self.powers(self.centres))

    def changes(self) -> Iterator[tuple[str, complex, float, float]]:
        change, error = jackknife(
            lambda sums: self._rates(sums, 1, 2) - self._rates(sums, 0, 1), *self.powers(self.centres)
        )
        (current, noise), duration = abs(self.rates[0][:2]), float(np.ptp(self.job.times))
        size = current + abs(self.centres).max() / duration * NEGLIGIBLE
        yield "current", change[0], error[0], size
        yield "noise", change[1], error[1], noise + NEGLIGIBLE * size**2 * duration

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


class StationaryDensityOutput(Output):
    """Its sums are [group, bin and then outside and then the number of samples, real or imaginary part]."""

    kind = "stationary density"

    @staticmethod
    def names(job: Job) -> Iterable[str]:
        return [
            name for name, item in job.densities.items() if isinstance(item, Density) and job.stationary is not None
        ]

    @classmethod
    def restore(cls, name: str, read: Reader) -> Reals:
        return read(f"sums/windowed_{name}")

    @cached_property
    def weights(self) -> tuple[NDArray[Any], Reals]:
        """And their standard errors."""
        shape = [len(edges) - 1 for edges in self.job.densities[self.name]._edges().values()]
        found = jackknife(lambda sums: join_parts(sums[:, :-2]) / sums[:, -1, :1], self.sums, self.sums[:, -1, 0])
        return found[0].reshape(shape), found[1].reshape(shape)

    def variables(self) -> dict[str, Labelled]:
        axes = tuple(f"bin_{self.name}.{variable}" for variable in self.job.densities[self.name].bins)
        return {
            f"stat_{key}_{self.name}": Labelled(axes, values)
            for key, values in zip(("density", "binerr"), self.weights, strict=True)
        }

    def stored(self) -> dict[str, Labelled]:
        axes = (f"groups_{len(self.sums)}", f"cells_{self.sums.shape[1]}", f"parts_{self.sums.shape[2]}")
        return {f"windowed_{self.name}": Labelled(axes, self.sums)}

    def plot(self, ax: Any) -> None:
        from ..._plotting import Frames

        Frames(self.name, None, self.weights[0][None], self.job.densities[self.name]._edges()).plot(ax, 0)
