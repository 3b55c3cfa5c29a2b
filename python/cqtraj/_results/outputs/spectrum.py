"""The spectrum of an expression or an operator."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ... import _core
from ..._checks import Reals
from ..labelled import Labelled
from ..pairs import Bias, of_means, of_moments
from ..significance import is_significant
from .output import Checked, Output, floor_of, largest_entry, rounding_of

#: Beyond this share of the spectrum's peak, the error of the window is too large to be estimated well.
_LARGEST_WINDOW_ERROR = 0.2
#: A state that changes by less than this share of its fluctuations counts as stationary.
_LARGEST_DRIFT = 0.02


class _Estimate(NamedTuple):
    value: Reals
    stderr: Reals


def _beyond_noise(difference: Reals, stderr: Reals) -> Reals:
    """What is left of the size of a difference, once twice its standard error is taken off in quadrature."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.sqrt(np.fmax(difference**2 - 4 * stderr**2, 0)))


class SpectrumOutput(Output):
    """The spectrum of an expression. Its sums are [frequency, 4 projections of the Fourier sum, weighted sums]."""

    # The core says which of the two kinds each spectrum is.
    kind, rule, pairs_rule, is_optional, is_at_ticks = "spectrum", _core.WEIGHTED, _core.WEIGHTED, True, True
    companions = {"spectrum halves": _core.WEIGHTED}  # noqa: RUF012

    @property
    def frequencies(self) -> Reals:
        return self.job.spectra[self.name].frequencies

    @cached_property
    def value(self) -> Reals:
        return self._estimate(self.sums).value

    @cached_property
    def sampling_stderr(self) -> Reals:
        random = self._estimate(self.sums).stderr
        if self.scrambles and self.count >= 2 * len(self.scrambles):
            return self.error_between_scrambles(random, [part.value for part in self.scrambles])
        return random

    @cached_property
    def stderr(self) -> Reals:
        return np.asarray(np.hypot(self.sampling_stderr, self.window_error))

    @cached_property
    def window_error(self) -> Reals:
        """The error from the window's length, judged by windows half as long, which broaden a line twice as much."""
        if (halves := self.array("spectrum halves")) is None:
            return np.zeros_like(self.value)
        (first, first_error), (second, second_error) = map(self._estimate, halves)
        noise = np.hypot(first_error, second_error) / 2
        change = _beyond_noise(self.value - (first + second) / 2, np.hypot(noise, self.sampling_stderr))
        # For a broad line the error is a third of that change. A line that no window resolves is twice as high in one
        # that is twice as long, whatever its true height, so the error has no bound as the change nears one half.
        with np.errstate(all="ignore"):
            resolved = np.fmax(1 - 2 * np.where(self.value > (first + second) / 2, change / self.value, 0), 0.05)
        return np.asarray(np.hypot(change / (2 * resolved), _beyond_noise((first - second) / 2, noise)))

    def drift(self) -> str | None:
        """What changes over the window, if the state is not stationary there."""
        if (halves := self.array("spectrum halves")) is None:
            return None
        (first, first_error), (second, second_error) = map(self._estimate, halves)
        change, error = second - first, np.hypot(first_error, second_error)
        moves = is_significant(change, error, self.count, len(change))
        moves &= abs(change) - 3 * error > _LARGEST_DRIFT * self.value.max()
        k = np.where(moves, abs(change), 0).argmax()
        found = f"at ω = {self.frequencies[k]:g} the spectrum goes from {first[k]:.3g} to {second[k]:.3g}"
        return f"{found} between the halves of its window" if moves.any() else None

    def measure_biases(self, pairs: Reals) -> dict[str, Bias]:
        return {"spectrum": of_moments(pairs[0]).var.map(lambda values: values.reshape(-1, 2)).summed()}

    @property
    def _negligible(self) -> float:
        value, span = self.job.spectra[self.name].value, float(np.ptp(self.job.times))
        return floor_of(self.value, rounding_of(value) * largest_entry(value) * span)

    def checked(self) -> dict[str, Checked]:
        floor = np.maximum(self._negligible, self.window_error)
        return {"spectrum": Checked(f"spectrum {self.name}", self.sampling_stderr, floor, ("ω", self.frequencies))}

    def complaint(self) -> str | None:
        k = self.window_error.argmax()
        harmless = max(_LARGEST_WINDOW_ERROR * self.value.max(), 3 * self.sampling_stderr[k], self._negligible)
        if not self.window_error[k] > harmless:
            return None
        return (
            f"the run is too short for the spectrum {self.name}: at ω = {self.frequencies[k]:g}, its window makes an "
            f"error of about {self.window_error[k]:.2g} in {self.value[k]:.2g}. The error bar includes that; "
            "run for longer, so that the correlations decay within the window"
        )

    def variables(self) -> dict[str, Labelled]:
        axes = (f"frequency_{self.name}",)
        return {
            axes[0]: Labelled(axes, self.frequencies),
            f"spectrum_{self.name}": Labelled(axes, self.value),
            f"specerr_{self.name}": Labelled(axes, self.stderr),
        }

    def estimates(self) -> dict[str, tuple[NDArray[Any], Reals]]:
        return {f"spectrum {self.name}": (self.value, self.sampling_stderr)}

    def summary(self) -> str:
        peak = self.value.argmax()
        value = f"{self.value[peak]:.6g} ± {self.stderr[peak]:.2g}"
        return f"spectrum {self.name}: its highest value is {value}, at ω = {self.frequencies[peak]:g}"

    def plot(self, ax: Any, sigmas: float = 2) -> None:
        from ..._plotting import band, plain

        order = self.frequencies.argsort()
        band(
            self.frequencies[order], self.value[order], self.stderr[order], ax=ax, sigmas=sigmas, label=plain(self.name)
        )
        ax.set(xlabel=r"angular frequency $\omega$", ylabel=plain(f"spectrum {self.name}"))

    def _estimate(self, sums: Reals) -> _Estimate:
        return _Estimate(**_core.classical_spectra(sums, self.count))


class OperatorSpectrumOutput(SpectrumOutput):
    """Its sums are [frequency, each of five values, times 1 and times each of them]."""

    kind, rule, pairs_rule = "operator spectrum", _core.SUM, _core.SUM
    companions = {  # noqa: RUF012
        "operator spectrum tail": _core.SUM,
        "operator spectrum ends": _core.WEIGHTED,
        "operator spectrum at top": _core.SUM,
    }

    @cached_property
    def window_error(self) -> Reals:
        """The contribution of the window's second half. Unless correlations hardly decay, later times add less."""
        if (tail := self.array("operator spectrum tail")) is None:
            return np.zeros_like(self.value)
        real, imaginary = map(self._estimate, tail)
        return _beyond_noise(np.hypot(real.value, imaginary.value), np.hypot(real.stderr, imaginary.stderr))

    def drift(self) -> str | None:
        if (ends := self.array("operator spectrum ends")) is None:
            return None
        found = _core.weighted_statistics(ends, self.count)
        (first, last), error = found["mean"], np.hypot(*found["stderr"]) if self.job._is_random else 0
        fluctuations = max(first, last) - (self.sums[0, 3:, 0] ** 2).sum()
        value = self.job.spectra[self.name].value
        least = max(
            _LARGEST_DRIFT * fluctuations, floor_of(found["mean"], 100 * rounding_of(value) * largest_entry(value))
        )
        if not (abs(last - first) - 3 * error > least and is_significant(last - first, error, self.count, 1)):
            return None
        return f"the mean of b†b goes from {first:.3g} to {last:.3g} over the window"

    def measure_biases(self, pairs: Reals) -> dict[str, Bias]:
        # The spectrum is the first value, less twice the real part of the product of the other two complex ones.
        _, real, imaginary, start_real, start_imaginary = self.sums[:, :, 0].T
        slopes = np.stack([np.ones_like(real), -2 * start_real, 2 * start_imaginary, -2 * real, 2 * imaginary], axis=-1)
        return {"spectrum": of_means(pairs, self.count).map(lambda values: values.reshape(-1, 5)).summed(slopes)}

    def _estimate(self, sums: Reals) -> _Estimate:
        return _Estimate(**_core.operator_spectra(sums, self.count))
