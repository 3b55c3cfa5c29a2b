"""Turns the answer on the last grid into a Solution."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Reals
from .._model.problem import Problem
from .._results.labelled import Labelled
from .._results.solution import Solution, variable_name
from .axis import Cells, Lattice
from .cells import cell_along
from .equation import Equation
from .refine import Refined
from .transfer import Indices


def _shown(
    problem: Problem, equation: Equation, refined: Refined, index: int
) -> tuple[Reals, Reals, Indices, Reals] | None:
    """A variable's points, its edges, the cell of each unknown, and the error of its marginal, if it has cells."""
    answer, errors = refined.answer, refined.cell_errors
    if (axis := answer.grid.axes.get(index)) is not None:
        own, points = cell_along(answer, index), axis.nodes[np.diff(axis.edges) > 0]
        # The cells that nothing can reach are left out.
        first, stop = (0, len(points)) if problem.model.names[index] in problem.grid else (own.min(), own.max() + 1)
        edges = np.unique(axis.edges)[first : stop + 1]
        return points[first:stop], edges, own - first, errors.marginals[index][:, first:stop]
    if index not in equation.replaced:
        return None
    field = equation.field([equation.replaced[index]])
    if any(isinstance(answer.grid.axes[other], Cells) for other in field.reads):
        return None
    # A conserved total ties this variable to some lattices.
    values = field(0, answer.grid.points[answer.cloud.node])[:, 0]
    _, firsts, own = np.unique(np.round(values / (1e-9 * np.ptp(values) or 1)), return_index=True, return_inverse=True)
    error = np.array([np.bincount(own, row * answer.trace) for row in errors.unknowns], dtype=float)
    return values[firsts], Lattice(values[firsts]).edges, own, error


def _over_time(problem: Problem, axes: tuple[str, ...], values: NDArray[Any]) -> Labelled:
    """A steady state loses its axis of time."""
    return Labelled(axes, np.asarray(values[0])) if problem.times is None else Labelled(("time", *axes), values)


def _cells(problem: Problem, equation: Equation, refined: Refined) -> dict[str, Labelled]:
    """ρ in each cell, with what has stopped added to the rest."""
    arrays, cloud = {}, refined.answer.cloud
    cells = np.zeros(len(cloud.node), dtype=np.int64)
    for index, name in enumerate(problem.model.names):
        if shown := _shown(problem, equation, refined, index):
            points, edges, own, error = shown
            arrays[f"point_{name}"] = Labelled((f"point_{name}",), points)
            arrays[f"grid_{name}"] = Labelled((f"grid_{name}",), edges)
            arrays[variable_name("marginal", name, is_error=True)] = _over_time(problem, (f"point_{name}",), error)
            cells = cells * len(points) + own
    return arrays | {
        "sums/cell": Labelled(("unknown",), cells),
        "sums/element": Labelled(("unknown",), cloud.element.astype(np.int64)),
        "sums/weight": _over_time(problem, ("unknown",), refined.answer.in_cells),
        "sums/error": _over_time(problem, ("unknown",), refined.cell_errors.unknowns),
    }


def solution_of(problem: Problem, equation: Equation, refined: Refined, real: set[tuple[str, str]]) -> Solution:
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
        source = {"outside": ("density", name), "gradient": ("mean", name.partition(".")[2])}.get(kind, (kind, name))
        is_real = source in real
        for is_error, array in enumerate([values.real.copy() if is_real else values, refined.errors[kind, name]]):
            arrays[variable_name(kind, name, bool(is_error))] = _over_time(problem, axes, array)
    return Solution(problem.replace(rtol=refined.rtol), arrays | _cells(problem, equation, refined), refined.complaints)
