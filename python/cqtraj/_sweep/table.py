"""The statistics of a sweep's points, as far as they are finished, and the dataset that comes of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._errors import InputError
from .._model.job import require_memory
from .._results.caveats import Caveat
from .._results.labelled import Labelled, import_xarray
from .grid import Grid, Point

if TYPE_CHECKING:
    import xarray


class Part(NamedTuple):
    """Some finished points. Each array but a coordinate has a first axis for the points, which `axes` leaves out."""

    points: Sequence[Point]
    ntraj: int
    variables: dict[str, Labelled]
    method: str
    caveats: Sequence[Caveat]


def is_coordinate(name: str, array: Labelled) -> bool:
    return array.axes == (name,)


def _padded(values: NDArray[Any], lengths: Sequence[int]) -> NDArray[Any]:
    """Pads the last axes with NaN to these lengths. Points may differ in their number of events or of paths."""
    shape = (*values.shape[: values.ndim - len(lengths)], *lengths)
    if shape == values.shape:
        return values
    whole = np.full(shape, np.nan, np.result_type(values, float))
    whole[tuple(map(slice, values.shape))] = values
    return whole


def _stacked(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
    lengths = [max(axis) for axis in zip(*(values.shape for values in arrays), strict=True)]
    return np.stack([_padded(values, lengths) for values in arrays])


def side_by_side(points: Sequence[Mapping[str, Labelled]]) -> dict[str, Labelled]:
    return {
        name: array
        if is_coordinate(name, array)
        else Labelled(array.axes, _stacked([one[name].values for one in points]))
        for name, array in points[0].items()
    }


def refuse_taken_names(grid: Grid, taken: Sequence[str]) -> None:
    if names := [name for name in grid.axes if name in taken]:
        raise InputError(f"params: the dataset already uses the name {names[0]!r}; give the parameter another name")


class SweepTable:
    """The results so far. The arrays are as in a `Part` of all the grid's points, with NaN at unfinished points."""

    def __init__(self, grid: Grid, seed: int) -> None:
        self.grid, self.seed = grid, seed
        self.variables: dict[str, Labelled] = {}
        self.ntraj = np.zeros(len(grid.points), dtype=np.int64)
        self.methods = [""] * len(grid.points)
        self.caveats: dict[Caveat, None] = {}  #: each once, in the order in which they came
        self._places = {point: place for place, point in enumerate(grid.points)}

    @property
    def finished(self) -> int:
        return int(np.count_nonzero(self.ntraj))

    def has(self, point: Point) -> bool:
        return bool(self.ntraj[self._places[point]])

    def check_fits(self, variables: Mapping[str, Labelled]) -> None:
        """Given the variables of one point, refuses a dataset that is too large, or in which names would collide."""
        size = len(self.ntraj) * sum(array.values.nbytes for array in variables.values())
        require_memory(size, f"the dataset of {len(self.ntraj):,} points")
        for name, array in variables.items():
            refuse_taken_names(self.grid, (name, *array.axes))

    def add(self, part: Part) -> None:
        places = [self._places[point] for point in part.points]
        for name, array in part.variables.items():
            if is_coordinate(name, array):
                self.variables.setdefault(name, Labelled(array.axes, array.values.copy()))
                continue
            if name not in self.variables:
                self.variables[name] = Labelled(array.axes, np.full((len(self.ntraj), *array.values.shape[1:]), np.nan))
            whole = self.variables[name].values
            lengths = list(map(max, whole.shape[1:], array.values.shape[1:]))
            whole = _padded(whole, lengths).astype(np.result_type(whole, array.values), copy=False)
            whole[places] = _padded(array.values, lengths)
            self.variables[name] = Labelled(array.axes, whole)
        for place in places:
            self.methods[place] = part.method
        self.caveats |= dict.fromkeys(part.caveats)
        # Last, so that a point does not count as finished if Ctrl-C comes in between.
        self.ntraj[places] = part.ntraj

    def arrays(self) -> dict[str, Labelled]:
        """The variables with an axis for each parameter, and with the counts of trajectories as one more."""
        dims, shape = tuple(self.grid.axes), tuple(map(len, self.grid.axes.values()))
        return {
            name: array
            if is_coordinate(name, array)
            else Labelled((*dims, *array.axes), array.values.reshape(*shape, *array.values.shape[1:]))
            for name, array in (self.variables | {"ntraj": Labelled((), self.ntraj)}).items()
        }

    def to_xarray(self) -> xarray.Dataset:
        arrays: dict[str, Any] = {name: tuple(array) for name, array in self.arrays().items()}
        found: dict[str, set[Any]] = {
            "ntraj": set(self.ntraj.tolist()),
            "seed": {str(self.seed)},
            "method": set(self.methods),
        }
        attributes = {name: values.pop() for name, values in found.items() if len(values) == 1}
        if "method" not in attributes and "method" not in self.grid.axes:
            arrays["method"] = (arrays["ntraj"][0], np.reshape(self.methods, arrays["ntraj"][1].shape))
        return import_xarray().Dataset(arrays, self.grid.axes, attributes)
