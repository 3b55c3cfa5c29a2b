"""Turns the answer on the last grid into a Solution."""

import numpy as np

from .._model.problem import Problem
from .._results.labelled import Labelled
from .._results.solution import Solution, variable_name
from .axis import Cells
from .refine import Refined


def _cells(problem: Problem, refined: Refined) -> dict[str, Labelled]:
    """ρ in each cell, with what has stopped added to the rest, and without the cells that nothing can reach."""
    grid, cloud, arrays = refined.answer.grid, refined.answer.cloud, {}
    cells = np.zeros(len(cloud.node), dtype=np.int64)
    for index, axis in grid.axes.items():
        name, own, is_wide = problem.model.names[index], grid.index_along(index)[cloud.node], np.diff(axis.edges) > 0
        if isinstance(axis, Cells):
            # What lies on a wall is shown in the cell beyond it.
            own = np.cumsum(is_wide)[own] - 1 + (~is_wide[own] & (own >= axis.live.stop))
        first, stop = (0, is_wide.sum()) if name in problem.grid else (own.min(), own.max() + 1)
        arrays[f"point_{name}"] = Labelled((f"point_{name}",), axis.nodes[is_wide][first:stop])
        arrays[f"grid_{name}"] = Labelled((f"grid_{name}",), np.unique(axis.edges)[first : stop + 1])
        cells = cells * (stop - first) + own - first
    weights = cloud.moments[()]
    return arrays | {
        "sums/cell": Labelled(("unknown",), cells),
        "sums/element": Labelled(("unknown",), cloud.element.astype(np.int64)),
        "sums/weight": Labelled(("unknown",), weights[0])
        if problem.times is None
        else Labelled(("time", "unknown"), weights),
    }


def solution_of(problem: Problem, refined: Refined, real: set[tuple[str, str]]) -> Solution:
    """`real` has the means and densities whose operators are Hermitian."""
    arrays = {} if problem.times is None else {"time": Labelled(("time",), problem.times)}
    bins = {}
    for name, item in problem.densities.items():
        bins[name] = tuple(f"bin_{name}.{variable}" for variable in item.bins)
        for axis, (variable, edges) in zip(bins[name], item._edges().items(), strict=True):
            arrays[axis] = Labelled((axis,), (edges[:-1] + edges[1:]) / 2)
            arrays[f"edge_{name}.{variable}"] = Labelled((f"edge_{name}.{variable}",), edges)
    for (kind, name), values in refined.answer.values.items():
        axes = {"density": bins.get(name, ()), "cumulants": ("order",)}.get(kind, ())
        axes += ("row", "column")[: values.ndim - 1 - len(axes)]
        values = np.maximum(values, 0) if kind == "var" else values
        is_real = ("density" if kind == "outside" else kind, name) in real
        for is_error, array in enumerate([values.real.copy() if is_real else values, refined.errors[kind, name]]):
            labelled = (
                Labelled(axes, np.asarray(array[0])) if problem.times is None else Labelled(("time", *axes), array)
            )
            arrays[variable_name(kind, name, bool(is_error))] = labelled
    return Solution(problem.replace(rtol=refined.rtol), arrays | _cells(problem, refined), refined.complaints)
