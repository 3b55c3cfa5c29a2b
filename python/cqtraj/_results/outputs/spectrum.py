"""The spectrum of an expression or an operator."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

from numpy.typing import NDArray

from ... import _core
from ..._checks import Reals
from ..._model.job import Job
from ..labelled import Labelled
from .output import Output, Reader


class SpectrumOutput(Output):
    """Of an expression. Its sums are [frequency, 4 projections of the Fourier sum, as a conditional's]."""

    # The core says which of the two kinds each spectrum is.
    kind, rule, is_optional = "spectrum", _core.WEIGHTED, True
    _prefix, _axes = "projected", ("projection", "power")

    @staticmethod
    def names(job: Job) -> Iterable[str]:
        return job.spectra

    @classmethod
    def restore(cls, name: str, read: Reader) -> Reals:
        return read(f"sums/{cls._prefix}_{name}")

    @property
    def frequencies(self) -> Reals:
        return self.job.spectra[self.name].frequencies

    @cached_property
    def value(self) -> Reals:
        return self._statistics()["value"]

    @cached_property
    def stderr(self) -> Reals:
        random = self._statistics()["stderr"]
        if self.scrambles and self.count >= 2 * len(self.scrambles):
            return self.error_between_scrambles(random, [part.value for part in self.scrambles])
        return random

    def variables(self) -> dict[str, Labelled]:
        axes = (f"frequency_{self.name}",)
        return {
            axes[0]: Labelled(axes, self.frequencies),
            f"spectrum_{self.name}": Labelled(axes, self.value),
            f"specerr_{self.name}": Labelled(axes, self.stderr),
        }

    def stored(self) -> dict[str, Labelled]:
        return {f"{self._prefix}_{self.name}": Labelled((f"frequencies_{len(self.sums)}", *self._axes), self.sums)}

    def estimates(self) -> dict[str, tuple[NDArray[Any], Reals]]:
        return {f"spectrum {self.name}": (self.value, self.stderr)}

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

    def _statistics(self) -> dict[str, Reals]:
        return _core.classical_spectra(self.sums, self.count)


class OperatorSpectrumOutput(SpectrumOutput):
    """Its sums are [frequency, each of five values, times 1 and times each of them]."""

    kind, rule = "operator spectrum", _core.SUM
    _prefix, _axes = "regressed", ("value", "factor")

    def _statistics(self) -> dict[str, Reals]:
        return _core.operator_spectra(self.sums, self.count)
