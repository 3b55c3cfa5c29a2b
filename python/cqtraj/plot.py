"""Pictures of results. Each function draws on the Matplotlib axes it is given, or on new ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes

from ._checks import as_instance, as_real, choice
from ._drawing import COLORS, Frames, Part, axes_or_new, band, chosen_names, draw_series, name_lines, plain, style
from ._errors import InputError
from ._results.result import Result
from ._results.trajectory import Trajectory

__all__ = ["COLORS", "animate", "band", "density", "moments", "style", "trajectory"]


def moments(
    result: Result, names: str | Sequence[str] | None = None, *, ax: Axes | None = None, sigmas: float = 2
) -> Axes:
    """Means over time, with error bands. A name may be that of a variable, an observable or a conditional."""
    series = {
        name: (item.mean, item.stderr) for name, item in as_instance(result, Result, "result").conditional.items()
    }
    series = {name: (mean, result.stderr[name]) for name, mean in result.mean.items()} | {
        name: pair for name, pair in series.items() if name not in result.mean
    }
    chosen, ax = chosen_names(names, list(series)), axes_or_new(ax)
    draw_series(ax, result.times, {name: series[name] for name in chosen}, sigmas)
    return ax


def _frames(result: Result, name: str, part: Part | None) -> Frames:
    name = choice(name, list(as_instance(result, Result, "result").density), "name", "density")
    return Frames(name, result.times, result.density[name], result.edges[name], part)


def density(
    result: Result,
    name: str,
    time: float | None = None,
    *,
    ax: Axes | None = None,
    part: Part | None = None,
    colorbar: bool = True,
    **options: Any,
) -> Axes:
    """A density at the output time nearest to `time`, or at the last. One variable gives steps, and two a map.

    Weights are divided by their bins' sizes, and a complex one shows its modulus unless `part` says otherwise.
    Other keywords go to `ax.stairs` or `ax.pcolormesh`.
    """
    frames = _frames(result, name, part)
    times, wanted = result.times, result.times[-1] if time is None else as_real(time, "time")
    if abs(wanted - np.clip(wanted, times[0], times[-1])) > 1e-6 * abs(times).max():
        raise InputError(f"time is {wanted:g}, but the run goes from {times[0]:g} to {times[-1]:g}")
    index, ax = int(abs(times - wanted).argmin()), axes_or_new(ax)
    frames.draw(ax, index, colorbar, options)
    return ax


def animate(
    result: Result, name: str, *, ax: Axes | None = None, part: Part | None = None, fps: float = 10, **options: Any
) -> FuncAnimation:
    """A film of a density, scaled anew at each time. Save it with `.save("film.gif")`, or show `.to_jshtml()`."""
    film, axes = _frames(result, name, part), axes_or_new(ax)
    frames, artist = film.values, film.draw(axes, -1, True, options)
    lowest = -1 if frames.min() < -1e-9 * abs(frames).max() else 0

    def show(index: int) -> list[Any]:
        peak = abs(frames[index]).max() or 1
        if frames.ndim == 2:
            artist.set_data(frames[index])
            axes.set_ylim(1.05 * lowest * peak, 1.05 * peak)
        else:
            artist.set_array(frames[index].T)
            if not {"norm", "vmin", "vmax"} & options.keys():
                artist.set_clim(lowest * peak, peak)
        axes.set_title(f"$t$ = {result.times[index]:g}")
        return [artist]

    return FuncAnimation(axes.get_figure(), show, frames=len(frames), interval=1000 / fps)  # type: ignore[arg-type]


def trajectory(kept: Trajectory, names: str | Sequence[str] | None = None, *, ax: Axes | None = None) -> Axes:
    """The classical variables of one trajectory, with a tick for each jump. Without any, the levels' populations."""
    ax = axes_or_new(ax)
    if as_instance(kept, Trajectory, "the trajectory").z or names is not None:
        chosen = chosen_names(names, list(kept.z))
        for name in chosen:
            points = [
                *zip(kept.times, kept.z[name], strict=True),
                *((e.time, side[name]) for e in kept.events for side in (e.before, e.after)),
            ]
            ax.plot(*zip(*sorted(points, key=lambda point: point[0]), strict=True), label=plain(name))
    else:
        chosen, populations = ["population"], abs(kept.psi) ** 2
        for level in np.sort(np.argsort(-populations.max(axis=0))[:6]):
            ax.plot(kept.times, populations[:, level], label=f"level {level}")
    if kept.events:
        ticks = [event.time for event in kept.events]
        ax.plot(ticks, [0.02] * len(ticks), "|", color="0.3", transform=ax.get_xaxis_transform(), label="jumps")
    name_lines(ax, chosen, "value")
    return ax
