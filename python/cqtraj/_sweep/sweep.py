"""The function that runs a grid, and its dataset."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import AccuracyWarning, InputError
from .._model.model import Model
from .._model.state import State
from .._results.labelled import import_xarray
from .._results.outputs.truncation import held_at_top, judge_truncation
from .._run.order import Order
from .._run.progress import Progress
from .._run.simulate import make_order, simulate
from .._run.studies import refuse_checkpoint, shared_seed
from .grid import Grid, Point
from .jobs import tasks_of
from .together import Part, Remark, is_coordinate, run_together, side_by_side

if TYPE_CHECKING:
    import xarray

#: Up to so many points, what they could share is not worth finding out.
_FEW = 16
#: With any of these, each point is a run of its own.
_OF_ONE_RUN = ("comm", "executor", "timeout", "target_stderr")


def _refuse_taken_names(grid: Grid, taken: Sequence[str]) -> None:
    if names := [name for name in grid.axes if name in taken]:
        raise InputError(f"params: the dataset has its own {names[0]!r}; give the parameter another name")


def _dataset(grid: Grid, parts: Sequence[Part], seed: int) -> xarray.Dataset:
    """What some points lack is NaN there."""
    dims, shape = tuple(grid.axes), tuple(map(len, grid.axes.values()))
    arrays: dict[str, Any] = {}
    for name, known in {name: array for part in parts for name, array in part.variables.items()}.items():
        _refuse_taken_names(grid, (name, *known.axes))
        if is_coordinate(name, known):
            arrays[name] = (known.axes, known.values.copy())
            continue
        own = known.values.shape[1:]
        pieces = [
            part.variables[name].values if name in part.variables else np.full((len(part.ntraj), *own), np.nan)
            for part in parts
        ]
        arrays[name] = ((*dims, *known.axes), np.concatenate(pieces).reshape(*shape, *own))
    counts = [count for part in parts for count in part.ntraj]
    found: dict[str, set[Any]] = {"ntraj": set(counts), "seed": {str(seed)}, "method": {part.method for part in parts}}
    attributes = {name: values.pop() for name, values in found.items() if len(values) == 1}
    return import_xarray().Dataset(arrays | {"ntraj": (dims, np.reshape(counts, shape))}, grid.axes, attributes)


def _warn(grid: Grid, remarks: Sequence[Remark]) -> None:
    known = dict.fromkeys(words for remark in remarks for words in remark.warnings)
    found = [f"at {grid.describe(remark.point)}: {words}" for remark in remarks for words in remark.complaints]
    for words in (*known, *found):
        warnings.warn(words, AccuracyWarning, stacklevel=3)
    if worst := max(remarks, key=lambda remark: held_at_top(remark.truncation), default=None):
        judge_truncation(grid.model, worst.truncation, f"result at {grid.describe(worst.point)}", stacklevel=3)


def sweep(
    model: Model, initial: State, times: ArrayLike, params: Mapping[str, ArrayLike], **options: Any
) -> xarray.Dataset:
    """Simulates every combination of the values in `params`. Other keywords are those of `simulate`.

    A name is that of a parameter, or that of a variable, which stands for its starting value.

    The dataset is that of `Result.to_xarray`, with a dimension for each name. All points use the same
    seed, so curves are smooth, and the errors of neighbouring points are correlated.

    Example:
        >>> model, start = cq.models.spin_flip(), cq.State([1, 0], {"q": 0, "p": 0})
        >>> cq.sweep(model, start, [0, 0.1], {"tau": [0.01, 0.02], "p": [0, 1, 2]}, ntraj=100, seed=1)["mean_q"].dims
        ('tau', 'p', 'time')
    """
    import_xarray()
    refuse_checkpoint(options)
    grid = Grid(model, initial, params)
    _refuse_taken_names(grid, ("time", "row", "column", "rho", "ntraj"))
    for name, density in (options.get("densities") or {}).items():
        if any(isinstance(edges, int) for edges in getattr(density, "bins", {}).values()):
            raise InputError(
                f"densities[{name!r}] needs explicit edges, which all points of a sweep share; fit_bins gives some"
            )
    seed, parts, remarks = shared_seed(options), list[Part](), list[Remark]()
    progress = Progress(options.pop("progress", None), len(grid.points), unit=" runs")

    def arguments(point: Point) -> tuple[Model, State, ArrayLike]:
        return grid.with_params_at(point, model), grid.with_starts_at(point, initial), times

    @functools.lru_cache(maxsize=256)
    def order_at(point: Point) -> Order:
        return make_order(*arguments(point), **{name: value for name, value in options.items() if name != "comm"})

    try:
        if len(grid.points) > _FEW and all(options.get(name) is None for name in _OF_ONE_RUN):
            tasks = tasks_of(grid, options.get("method"), lambda point: order_at(point).job)
            order = order_at(tuple(axis[0] for axis in grid.box))
            parts += run_together(tasks, order, seed, progress.show, remarks.append)
        # A point that has failed runs again by itself, which gives the error of a single run.
        done = sum(len(part.ntraj) for part in parts)
        for count, one in enumerate([arguments(point) for point in grid.points[done:]], done + 1):
            result = simulate(*one, seed=seed, progress=False, **options)
            parts.append(Part([result.ntraj], side_by_side([result._variables()]), repr(result.method)))
            progress.show(count)
    finally:
        progress.close()
    _warn(grid, remarks)
    return _dataset(grid, parts, seed)
