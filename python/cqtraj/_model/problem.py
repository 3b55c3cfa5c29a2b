"""Everything that `solve` or `steady_state` is asked."""

from collections.abc import Mapping

import numpy as np

from .._checks import Reals, as_mapping, as_positive, choice
from .._errors import InputError
from .gradient import as_parameters
from .job import as_binned, as_times
from .model import Model
from .operator import Operator, as_operator
from .requests import Binned, as_bins
from .state import State
from .value import Argument, Value, argument, declarative, instance_of, mapping_of, optional

#: A difference quotient reaches three cells to either side.
FEWEST_CELLS = 4


def _as_cells(value: object, label: str) -> Reals | int:
    cells = as_bins(value, label)
    if (cells if isinstance(cells, int) else len(cells) - 1) < FEWEST_CELLS:
        raise InputError(f"{label} needs at least {FEWEST_CELLS} cells")
    if not isinstance(cells, int) and not (np.isfinite(cells).all() and (np.diff(cells) > 0).all()):
        raise InputError(f"{label} must be finite edges in increasing order")
    return cells


@declarative
class Problem(Value):
    """`times` is None for a steady state."""

    model: Argument[Model] = argument(instance_of(Model))
    initial: Argument[State] = argument(instance_of(State))
    times: Argument[Reals | None] = argument(optional(as_times))
    grid: Argument[Mapping[str, Reals | int]] = argument(mapping_of(_as_cells), default=None)
    observables: Argument[Mapping[str, Operator]] = argument(mapping_of(as_operator), default=None)
    densities: Argument[Mapping[str, Binned]] = argument(mapping_of(as_binned), default=None)
    rtol: Argument[float | None] = argument(optional(as_positive), default=None)
    gradient: Argument[tuple[str, ...]] = argument(default=())
    _incidental = ("gradient",)

    def __post_init__(self) -> None:
        grid = {choice(name, self.model.names, "grid", "variable"): cells for name, cells in self.grid.items()}
        names = [self.gradient] if isinstance(self.gradient, str) else self.gradient
        self._set(grid=as_mapping(grid, "grid", as_bins), gradient=as_parameters(names, self.model))
        # Below that, rounding in the generator is the larger error.
        if self.rtol is not None and not 1e-10 <= self.rtol < 1:
            raise InputError(f"rtol is {self.rtol:g}, but must be at least 1e-10 and below 1")

    def replace(self, **changes: object) -> "Problem":
        return self._replace(**changes)
