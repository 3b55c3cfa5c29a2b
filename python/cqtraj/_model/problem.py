"""Everything that `solve` or `steady_state` is asked."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Reals, as_instance, as_mapping, as_positive, as_sequence, choice
from .._errors import InputError
from .job import as_binned, as_times
from .model import Model
from .operator import Operator, OperatorLike, as_operator
from .requests import Binned, as_bins
from .state import State
from .value import Value

#: A difference quotient reaches three cells to either side.
FEWEST_CELLS = 4


def _as_cells(value: object, label: str) -> Reals | int:
    cells = as_bins(value, label)
    if (cells if isinstance(cells, int) else len(cells) - 1) < FEWEST_CELLS:
        raise InputError(f"{label} needs at least {FEWEST_CELLS} cells")
    if not isinstance(cells, int) and not (np.isfinite(cells).all() and (np.diff(cells) > 0).all()):
        raise InputError(f"{label} must be finite edges in increasing order")
    return cells


def _as_parameters(value: object, model: Model) -> tuple[str, ...]:
    given = [value] if isinstance(value, str) else as_sequence(() if value is None else value, "gradient")
    names = tuple(dict.fromkeys(choice(name, model.params, "gradient", "parameter") for name in given))
    for name in (name for name in names if model.params[name].imag):
        raise InputError(f"gradient: {name!r} is complex; write it with two real parameters")
    return names


class Problem(Value):
    """`times` is None for a steady state."""

    model: Model
    initial: State
    times: Reals | None
    grid: Mapping[str, Reals | int]
    observables: Mapping[str, Operator]
    densities: Mapping[str, Binned]
    rtol: float | None
    gradient: tuple[str, ...]
    _incidental = ("gradient",)

    def __init__(
        self,
        model: Model,
        initial: State,
        times: ArrayLike | None,
        grid: Mapping[str, ArrayLike | int] | None = None,
        observables: Mapping[str, OperatorLike] | None = None,
        densities: Mapping[str, Binned] | None = None,
        rtol: float | None = None,
        gradient: Sequence[str] = (),
    ) -> None:
        names = as_instance(model, Model, "model").names
        given = as_mapping(grid, "grid", _as_cells)
        self._set(
            model=model,
            initial=as_instance(initial, State, "initial"),
            times=None if times is None else as_times(times),
            grid=as_mapping({choice(name, names, "grid", "variable"): given[name] for name in given}, "grid", as_bins),
            observables=as_mapping(observables, "observables", as_operator),
            densities=as_mapping(densities, "densities", as_binned),
            rtol=None if rtol is None else as_positive(rtol, "rtol"),
            gradient=_as_parameters(gradient, model),
        )
        # Below that, rounding in the generator is the larger error.
        if self.rtol is not None and not 1e-10 <= self.rtol < 1:
            raise InputError(f"rtol is {self.rtol:g}, but must be at least 1e-10 and below 1")

    def replace(self, **changes: object) -> "Problem":
        return self._replace(**changes)
