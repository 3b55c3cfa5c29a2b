"""How much reached the top of a truncated space, and what follows from that."""

import math
from collections.abc import Mapping

import numpy as np

from ..._checks import Reals
from ..._errors import SimulationError
from ..._model.model import Model
from ..._model.oscillators import MOST_AT_TOP, advice
from ..caveats import Caveat, warn_of
from .output import Output, Reader

#: The number of windows of time, as in the core's TopLevelWatch.
_WINDOWS = 256
#: With `truncated=` given, a model warns of a peak population above this.
_WARNED_IF_ASKED = 1e-6
#: A model that is watched by default warns only of a population that can show beside the error bars of a large run.
_WARNED_BY_DEFAULT = 1e-4
#: A run stops before its end once the chance that it would have passed after all is below exp(−this).
_CERTAINTY = 30


class TruncationOutput(Output):
    """Its sums are the mean of each trajectory's peak population over the run, and then in each window of time."""

    # Whether a model is watched changes no trajectory, so watched and unwatched runs can be pooled.
    kind, is_optional = "truncation", True

    @classmethod
    def restore(cls, name: str, read: Reader) -> Reals:
        """Files before format 4 have no windows."""
        stored = super().restore(name, read)
        return np.pad(stored, (0, 1 + _WINDOWS - len(stored)))

    def summary(self) -> str:
        verdict = "; WARNING: that is too much for a right result" * (held_at_top(self.sums) > MOST_AT_TOP)
        return f"population at the top of the truncated space: {self.sums[0]:.2g}{verdict}"


def held_at_top(sums: Reals) -> float:
    """The most that the top levels of the ensemble held at one time."""
    return float(sums[-_WINDOWS:].max())


def watched_in(arrays: Mapping[tuple[str, str], Reals]) -> dict[str, Reals]:
    """Sums like those of TruncationOutput, for the result itself and for each output that applies an operator at t₀."""
    found = {}
    for (kind, name), sums in arrays.items():
        if kind == TruncationOutput.kind:
            found["result"] = sums
        elif kind.endswith(" at top"):
            # The doubled ket's weighted sums end with their weight, and with what the operator lifts out of the space.
            weight, lifted_out = sums[-2:]
            found[f"{kind.removesuffix(' at top')} {name!r}"] = np.maximum(sums[:-2] / (weight or 1), lifted_out)
    return found


def _sizes(model: Model) -> list[int]:
    return [mode.size for mode in model._oscillators] or list(model.dims)


def _overflow(model: Model, held: float, what: str) -> SimulationError:
    return SimulationError(
        f"the top levels of a truncated oscillator hold {held:.2g} of the population, so the {what} would be wrong; "
        + advice(_sizes(model))
    )


def stop_if_overflowing(model: Model, sums: Reals, count: int) -> None:
    """For a run that is under way. Raises SimulationError if `count` trajectories show how it is going to end."""
    if model._stops_at_top and (held := min(held_at_top(sums), 1 - 1e-9)) > MOST_AT_TOP:
        # Chernoff's bound, for the mean of numbers between 0 and 1.
        divergence = held * math.log(held / MOST_AT_TOP) + (1 - held) * math.log((1 - held) / (1 - MOST_AT_TOP))
        if count * divergence > _CERTAINTY:
            raise _overflow(model, held, "result")


def overflows(model: Model, sums: Reals) -> bool:
    return model._stops_at_top and held_at_top(sums) > MOST_AT_TOP


def refuse_overflow(model: Model, arrays: Mapping[tuple[str, str], Reals]) -> None:
    """For stored sums. The checkpoint of a run that overflowed stays on disk, and must not pass for a sound result."""
    for what, sums in watched_in(arrays).items():
        if overflows(model, sums):
            raise _overflow(model, held_at_top(sums), what)


def truncation_caveats(model: Model, sums: Reals, what: str) -> list[Caveat]:
    """For a finished run. Raises SimulationError after an overflow. A solution gives its one population as `sums`."""
    if overflows(model, sums):
        raise _overflow(model, held_at_top(sums), what)
    peak, limit = (held_at_top(sums), _WARNED_BY_DEFAULT) if model._stops_at_top else (sums[0], _WARNED_IF_ASKED)
    if not peak > limit:
        return []
    message = (
        f"population reached the top level of the truncated space ({peak:.2g} at its peak), "
        f"so the {what} may be wrong; use more than {' × '.join(map(str, _sizes(model)))} levels"
    )
    return [Caveat(message, float(peak))]


def judge_truncation(model: Model, sums: Reals, what: str, stacklevel: int) -> None:
    """Raises or warns at once. `stacklevel` counts from the caller."""
    warn_of(truncation_caveats(model, sums, what), stacklevel + 1)
