"""One figure of all that a result has."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from .._model.job import Job
from .._plotting import chosen_names, new_panels, plain, plot_events, plot_paths, plot_populations, style
from .outputs.moments import MomentsOutput
from .outputs.output import Output
from .outputs.rho import RhoOutput
from .sums import Sums
from .trajectory import Trajectory

#: Six by six panels are about as many as one figure can show legibly.
_MOST_PANELS = 36
#: More paths than this hide one another.
_MOST_PATHS = 7


class _Panel(NamedTuple):
    name: str
    what: str
    plot: Callable[[Axes], object]


def _plot_variance(output: MomentsOutput, ax: Axes) -> None:
    ax.plot(output.job.times, output.var, marker="o" if len(output.var) == 1 else None)
    ax.set(xlabel="time $t$", ylabel=plain(f"variance of {output.name}"))


def _plot_paths(kept: Sequence[Trajectory], name: str, ax: Axes) -> None:
    for item in kept[:_MOST_PATHS]:
        ax.plot(*item._path_of(name), linewidth=0.8)
    shown = f"{min(len(kept), _MOST_PATHS)} of {len(kept)} kept trajectories"
    ax.set(xlabel="time $t$", ylabel=plain(name), title=shown)


def _plot_levels(times: Any, populations: Any, title: str, ax: Axes) -> None:
    plot_populations(ax, times, populations)
    ax.set(xlabel="time $t$", ylabel="population", title=title)
    ax.legend()


def _panels(job: Job, outputs: Sequence[Output], sums: Sums) -> Iterator[_Panel]:
    kept, events = sums.kept, sums.records.events
    variables = [item for item in outputs if isinstance(item, MomentsOutput) and item.name in job.model._places]
    for output in outputs:
        if output.plot and not (isinstance(output, MomentsOutput) and output.name in job.model._places):
            yield _Panel(output.name, "outputs that were asked for", output.plot)
        if isinstance(output, RhoOutput):
            yield _Panel("rho", "ρ", partial(_plot_levels, job.times, np.einsum("tii->ti", output.rho).real, "ρ"))
    for name, values in sums.records.paths.items():
        yield _Panel(name, "paths", partial(plot_paths, times=job.times, name=name, values=values))
    if events is not None:
        draw = partial(plot_events, events=events, labels=job.model._channel_labels, ntraj=sums.count, times=job.times)
        yield _Panel("events", "events", draw)
    yield from (_Panel(item.name, "means of variables", item.plot) for item in variables)
    yield from (_Panel(item.name, "variances", partial(_plot_variance, item)) for item in variables)
    if kept:
        yield from (_Panel(name, "kept paths", partial(_plot_paths, kept, name)) for name in job.model.names)
    if kept and job.model.dim > 1:
        title = f"trajectory {kept[0].index}"
        yield _Panel("psi", "kept kets", partial(_plot_levels, job.times, abs(kept[0].psi) ** 2, title))


def plot_overview(job: Job, outputs: Sequence[Output], sums: Sums, names: str | Sequence[str] | None) -> NDArray[Any]:
    """A name that is asked for gives its means, densities and paths, but not its variance or its kept trajectories."""
    panels = list(_panels(job, outputs, sums))
    wanted = dict.fromkeys(chosen_names(names, [panel.name for panel in panels]))
    if names is None:
        chosen, left_out = panels[:_MOST_PANELS], panels[_MOST_PANELS:]
    else:
        main = [panel for panel in panels if panel.what not in ("variances", "kept paths")]
        chosen, left_out = [panel for name in wanted for panel in main if panel.name == name], []
    with style():
        axes = new_panels(len(chosen))
        for panel, ax in zip(chosen, axes, strict=True):
            panel.plot(ax)
        groups = {what: [panel.name for panel in left_out if panel.what == what] for _, what, _ in left_out}
        if groups:
            parts = [
                f"{what} ({', '.join(group if len(group) < 4 else [group[0], '...', group[-1]])})"
                for what, group in groups.items()
            ]
            axes[0].figure.suptitle(
                plain(f"Left out: {'; '.join(parts)}. Ask for them with names= or cq.plot."), wrap=True
            )
    return np.array(axes, dtype=object)
