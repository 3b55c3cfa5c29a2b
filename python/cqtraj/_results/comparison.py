"""Pictures of a solution, with a run's values laid over them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from .._checks import Complexes, Reals, as_instance
from .._errors import InputError
from .._model.model import Model
from .._model.operator import as_operator
from .._model.requests import Density
from .._plotting import (
    Frames,
    Part,
    chosen_names,
    name_lines,
    new_panels,
    parts_of,
    plain,
    plot_cumulants,
    plot_points,
    style,
)
from .result import Result

_MOST_PANELS = 36
#: More error bars than this hide the line.
_MOST_POINTS = 30


class Solved(Protocol):
    """The attributes of a `Solution` that its pictures show."""

    @property
    def model(self) -> Model: ...
    @property
    def times(self) -> Reals | None: ...
    @property
    def rho(self) -> Complexes: ...
    @property
    def edges(self) -> dict[str, dict[str, Reals]]: ...
    @property
    def marginal(self) -> dict[str, Reals]: ...

    mean: dict[str, Any]
    cumulants: dict[str, Any]
    density: dict[str, Any]
    grid: dict[str, Any]
    points: dict[str, Any]


def frames_of(solution: Solved, name: str, part: Part | None = None) -> Frames:
    """Of a density, or else of a variable's marginal."""
    is_density = name in solution.density
    weights = solution.density[name] if is_density else solution.marginal[name]
    edges = solution.edges[name] if is_density else {name: solution.grid[name]}
    return Frames(name, solution.times, weights[None] if solution.times is None else weights, edges, part)


def _plot_mean(solution: Solved, run: Result | None, name: str, ax: Axes) -> None:
    times = solution.times if solution.times is not None else as_instance(run, Result, "sampled").times
    for place, (prefix, part) in enumerate(parts_of(np.broadcast_to(solution.mean[name], times.shape))):
        label = "steady state" if solution.times is None else "solved"
        (line,) = ax.plot(times, part, label=prefix + label, marker="o" if len(times) == 1 else None)
        if run is not None and name in run.mean:
            some, values = slice(None, None, 1 + len(run.times) // _MOST_POINTS), run.mean[name]
            points = (run.times[some], (values.real, values.imag)[place][some], run.stderr[name][some])
            plot_points(ax, *points, color=line.get_color(), label=prefix + "sampled")
    name_lines(ax, [name], "")


def _sampled_density(solution: Solved, run: Result, name: str) -> tuple[Frames, Frames] | None:
    """The run's density of that name, or its distribution of that variable, with its errors, at the same time."""
    for other, item in run._job.densities.items():
        is_plain = isinstance(item, Density) and item.operator == as_operator(1, "operator")
        if other == name if name in solution.density else is_plain and list(item.bins) == [name]:
            if solution.times is None and run.stationary is not None:
                pair = run.stationary.density[other], run.stationary.density_stderr[other]
            else:
                index = -1 if solution.times is None else abs(run.times - solution.times[-1]).argmin()
                if solution.times is not None and not np.isclose(run.times[index], solution.times[-1], atol=0):
                    return None
                pair = run.density[other][index], run.density_stderr[other][index]
            values, errors = (Frames(name, None, array[None], run.edges[other]) for array in pair)
            return values, errors
    return None


def _plot_density(solution: Solved, run: Result | None, name: str, ax: Axes) -> None:
    frames, sampled = frames_of(solution, name), run and _sampled_density(solution, run, name)
    if name not in solution.density:
        frames.plot_curve(ax, -1, {"label": "solved"})
    else:
        frames.plot(ax, -1, options={"label": "solved"})
    if sampled and list(sampled[0].edges) == list(frames.edges):
        centres = [(edges[1:] + edges[:-1]) / 2 for edges in sampled[0].edges.values()]
        if len(centres) == 1:
            plot_points(ax, centres[0], sampled[0].values[0], sampled[1].values[0], color="C1", label="sampled")
            ax.legend()
        elif min(map(len, centres)) > 1:
            heights = np.array([0.1, 0.3, 0.6, 0.9]) * (abs(frames.values[-1]).max() or 1)
            ax.contour(*centres, sampled[0].values[0].T, levels=heights, colors="C1", linewidths=0.8)
            ax.set_title(f"{ax.get_title()}; lines: sampled")


def _plot_counter(solution: Solved, run: Result | None, name: str, ax: Axes) -> None:
    plot_cumulants(ax, name, solution.cumulants[name], None)
    if run is not None and run.stationary is not None and name in run.stationary.cumulants:
        plot_cumulants(ax, name, run.stationary.cumulants[name], run.stationary.cumulants_stderr[name])


def _panels(solution: Solved, run: Result | None) -> Iterator[tuple[str, Callable[[Axes], object]]]:
    # A steady mean alone is one number.
    means = (
        solution.mean if solution.times is not None else [name for name in solution.mean if run and name in run.mean]
    )
    spread = [name for name, points in solution.points.items() if len(points) > 1 and name not in solution.density]
    for plot, names in (
        (_plot_density, [*solution.density, *spread]),
        (_plot_counter, solution.cumulants),
        (_plot_mean, means),
    ):
        yield from ((name, partial(plot, solution, run, name)) for name in names)
    if solution.model.dim > 1:
        yield "rho", partial(_plot_levels, solution)


def _plot_levels(solution: Solved, ax: Axes) -> None:
    populations = np.atleast_2d(np.einsum("...ii->...i", solution.rho).real)[-1]
    ax.bar(np.arange(len(populations)), populations)
    ax.locator_params("x", integer=True)
    ax.set(
        xlabel="level",
        ylabel="population",
        title="steady state" if solution.times is None else f"$t$ = {solution.times[-1]:g}",
    )


def plot_solution(solution: Solved, names: str | Sequence[str] | None, sampled: object) -> NDArray[Any]:
    run = None if sampled is None else as_instance(sampled, Result, "sampled")
    if run is not None and run.model != solution.model:
        raise InputError("sampled is a run of another model; to compare two models, use the functions of cq.plot")
    panels = list(_panels(solution, run))
    wanted = dict.fromkeys(chosen_names(names, [name for name, _ in panels]))
    chosen = panels if names is None else [panel for name in wanted for panel in panels if panel[0] == name]
    with style():
        axes = new_panels(min(len(chosen), _MOST_PANELS))
        for (_, plot), ax in zip(chosen, axes, strict=False):
            plot(ax)
        if len(chosen) > len(axes):
            axes[0].figure.suptitle(plain(f"Left out: {len(chosen) - len(axes)} panels. Ask for them with names=."))
    return np.array(axes, dtype=object)
