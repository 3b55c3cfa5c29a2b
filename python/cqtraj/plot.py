"""Pictures of results. Each function draws on the Matplotlib axes it is given, or on new ones."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from numpy.typing import ArrayLike, NDArray

from ._checks import as_instance, as_real, choice
from ._errors import InputError
from ._results.result import Result
from ._results.trajectory import Trajectory

__all__ = ["COLORS", "animate", "band", "density", "moments", "style", "trajectory"]

#: Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")

Part = Literal["real", "imag", "abs"]
_PARTS: dict[str, Any] = {"real": np.real, "imag": np.imag, "abs": np.abs}


@contextmanager
def style() -> Iterator[None]:
    """Settings for print, to use as `with cq.plot.style():` or as a decorator."""
    settings: Any = {
        "axes.prop_cycle": mpl.cycler(color=COLORS),  # type: ignore[attr-defined]
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.formatter.limits": (-3, 4),
        "axes.formatter.use_mathtext": True,
        "axes.titlesize": "medium",
        "figure.constrained_layout.use": True,
        "font.size": 9,
        "legend.frameon": False,
        "savefig.dpi": 200,
    }
    with mpl.rc_context(settings):
        yield


def _axes(ax: Axes | None) -> Axes:
    return ax if ax is not None else plt.subplots(layout="constrained")[1]


def _plain(name: str) -> str:
    """A user's name as it stands: Matplotlib would read $ as mathematics, and hide a label that starts with _."""
    return (" " if name.startswith("_") else "") + name.replace("$", r"\$")


def _chosen(names: str | Sequence[str] | None, known: Sequence[str]) -> list[str]:
    wanted = known if names is None else [names] if isinstance(names, str) else names
    if not wanted:
        raise InputError("there is nothing to plot: no classical variable and no observable")
    return [choice(name, known, "names", "name") for name in wanted]


def _name_lines(ax: Axes, names: Sequence[str], quantity: str) -> None:
    ax.set(xlabel="time $t$", ylabel=_plain(names[0]) if len(names) == 1 else quantity)
    if len(ax.get_legend_handles_labels()[0]) > 1:
        ax.legend()


def band(
    x: ArrayLike, mean: ArrayLike, stderr: ArrayLike, *, ax: Axes | None = None, sigmas: float = 2, **line: Any
) -> Axes:
    """A line, with a band of so many standard errors on either side. Other keywords go to `ax.plot`."""
    ax, middle, width = _axes(ax), np.asarray(mean), sigmas * np.asarray(stderr)
    if middle.size == 1:
        line.setdefault("marker", "o")
    (drawn,) = ax.plot(x, middle, **line)
    ax.fill_between(x, middle - width, middle + width, color=drawn.get_color(), alpha=0.25, linewidth=0)
    return ax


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
    chosen, ax = _chosen(names, list(series)), _axes(ax)
    for name in chosen:
        mean, stderr = series[name]
        for prefix, part in (("Re ", mean.real), ("Im ", mean.imag)) if np.iscomplexobj(mean) else (("", mean),):
            band(result.times, part, stderr, ax=ax, sigmas=sigmas, label=_plain(prefix + name))
    _name_lines(ax, chosen, "mean")
    return ax


def _frames(result: Result, name: str, part: Part | None) -> tuple[NDArray[Any], dict[str, NDArray[Any]], str]:
    """Weights per unit of the first two variables, with any others summed over; those two's edges; and a label."""
    name = choice(name, list(as_instance(result, Result, "result").density), "name", "density")
    edges, weights = dict(list(result.edges[name].items())[:2]), result.density[name]
    if not all(np.isfinite(values).all() for values in edges.values()):
        raise InputError(f"the density {name!r} has a bin without end, which cannot be drawn")
    weights = weights.sum(axis=tuple(range(3, weights.ndim)))
    chosen = choice(part or ("abs" if np.iscomplexobj(weights) else "real"), _PARTS, "part", "part")
    sizes = np.prod(np.meshgrid(*map(np.diff, edges.values()), indexing="ij"), axis=0)
    label = {"real": "Re {}" if np.iscomplexobj(weights) else "{}", "imag": "Im {}", "abs": "|{}|"}[chosen].format(name)
    return _PARTS[chosen](weights) / sizes, edges, _plain(f"density of {label}")


def _draw_frame(
    ax: Axes, frame: NDArray[Any], edges: dict[str, NDArray[Any]], label: str, colorbar: bool, options: dict[str, Any]
) -> Any:
    names = [_plain(name) for name in edges]
    if frame.ndim == 1:
        ax.set(xlabel=names[0], ylabel=label)
        return ax.stairs(frame, *edges.values(), **options)
    signed = frame.min() < -1e-9 * abs(frame).max()
    colours: dict[str, Any] = {"cmap": "RdBu_r" if signed else "Blues", "rasterized": True}
    if signed and not {"norm", "vmin", "vmax"} & options.keys():
        colours |= {"vmin": -abs(frame).max(), "vmax": abs(frame).max()}
    mesh = ax.pcolormesh(*edges.values(), frame.T, **colours | options)
    ax.set(xlabel=names[0], ylabel=names[1])
    if colorbar:
        ax.figure.colorbar(mesh, ax=ax, label=label)
    return mesh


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
    frames, edges, label = _frames(result, name, part)
    times, wanted = result.times, result.times[-1] if time is None else as_real(time, "time")
    if abs(wanted - np.clip(wanted, times[0], times[-1])) > 1e-6 * abs(times).max():
        raise InputError(f"time is {wanted:g}, but the run goes from {times[0]:g} to {times[-1]:g}")
    index, ax = int(abs(times - wanted).argmin()), _axes(ax)
    _draw_frame(ax, frames[index], edges, label, colorbar, options)
    ax.set_title(f"$t$ = {result.times[index]:g}")
    return ax


def animate(
    result: Result, name: str, *, ax: Axes | None = None, part: Part | None = None, fps: float = 10, **options: Any
) -> FuncAnimation:
    """A film of a density, scaled anew at each time. Save it with `.save("film.gif")`, or show `.to_jshtml()`."""
    frames, edges, label = _frames(result, name, part)
    axes = _axes(ax)
    artist = _draw_frame(axes, frames[-1], edges, label, True, options)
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
    ax = _axes(ax)
    if as_instance(kept, Trajectory, "the trajectory").z or names is not None:
        chosen = _chosen(names, list(kept.z))
        for name in chosen:
            points = [
                *zip(kept.times, kept.z[name], strict=True),
                *((e.time, side[name]) for e in kept.events for side in (e.before, e.after)),
            ]
            ax.plot(*zip(*sorted(points, key=lambda point: point[0]), strict=True), label=_plain(name))
    else:
        chosen, populations = ["population"], abs(kept.psi) ** 2
        for level in np.sort(np.argsort(-populations.max(axis=0))[:6]):
            ax.plot(kept.times, populations[:, level], label=f"level {level}")
    if kept.events:
        ticks = [event.time for event in kept.events]
        ax.plot(ticks, [0.02] * len(ticks), "|", color="0.3", transform=ax.get_xaxis_transform(), label="jumps")
    _name_lines(ax, chosen, "value")
    return ax


def _overview(result: Result, names: str | Sequence[str] | None) -> NDArray[Any]:
    """One panel for each name, and for each density its last time."""
    series = list(dict.fromkeys([*result.mean, *result.conditional]))
    known = [*series, *result.density]
    chosen = _chosen(known[:36] if names is None else names, known)
    with style():
        columns = 2 if len(chosen) == 4 else min(3, len(chosen))
        rows = -(-len(chosen) // columns)
        figure = plt.figure(figsize=(3.4 * columns, 2.6 * rows))
        axes = [figure.add_subplot(rows, columns, index + 1) for index in range(len(chosen))]
        for index, (name, ax) in enumerate(zip(chosen, axes, strict=True)):
            # A density may have the name of an observable, and then comes second.
            (moments if name in series and name not in chosen[:index] else density)(result, name, ax=ax)
    return np.array(axes, dtype=object)
