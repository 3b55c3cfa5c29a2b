"""Draws arrays with Matplotlib. It knows nothing of results, so that outputs and `plot` can both use it."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Literal

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from mpl_toolkits.mplot3d.art3d import Line3DCollection
from numpy.typing import ArrayLike, NDArray

from ._checks import Reals, choice
from ._errors import InputError

#: Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")

Part = Literal["real", "imag", "abs"]
_PARTS: dict[str, Any] = {"real": np.real, "imag": np.imag, "abs": np.abs}


@contextmanager
def style() -> Iterator[None]:
    """Settings for print, to use as `with cq.plot.style():` or as a decorator.

    Example:
        >>> with cq.plot.style():
        ...     cq.plot.band([0, 1], [1, 3], [0.1, 0.2]).figure.savefig("band.pdf")
    """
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


def axes_or_new(ax: Axes | None) -> Axes:
    return ax if ax is not None else plt.subplots(layout="constrained")[1]


def new_panels(count: int) -> list[Axes]:
    columns = 2 if count == 4 else min(3, count)
    rows = -(-count // columns)
    figure = plt.figure(figsize=(3.4 * columns, 2.6 * rows))
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def plain(name: str) -> str:
    """A user's name as it stands: Matplotlib would read $ as mathematics, and hide a label that starts with _."""
    return (" " if name.startswith("_") else "") + name.replace("$", r"\$")


def chosen_names(names: str | Sequence[str] | None, known: Sequence[str]) -> list[str]:
    wanted = known if names is None else [names] if isinstance(names, str) else names
    if not wanted:
        raise InputError("there is nothing to plot: no classical variable and no observable")
    return [choice(name, known, "names", "name") for name in wanted]


def name_lines(ax: Axes, names: Sequence[str], quantity: str) -> None:
    ax.set(xlabel="time $t$", ylabel=plain(names[0]) if len(names) == 1 else quantity)
    if len(ax.get_legend_handles_labels()[0]) > 1:
        ax.legend()


def band(
    x: ArrayLike, mean: ArrayLike, stderr: ArrayLike, *, ax: Axes | None = None, sigmas: float = 2, **line: Any
) -> Axes:
    """A line, with a band of `sigmas` standard errors on either side. Other keywords go to `ax.plot`.

    Example:
        >>> ax = cq.plot.band([0, 1, 2], mean=[1, 3, 2], stderr=[0.1, 0.2, 0.1])
    """
    ax, middle, width = axes_or_new(ax), np.asarray(mean), sigmas * np.asarray(stderr)
    if middle.size == 1:
        line.setdefault("marker", "o")
    (drawn,) = ax.plot(x, middle, **line)
    ax.fill_between(x, middle - width, middle + width, color=drawn.get_color(), alpha=0.25, linewidth=0)
    return ax


def parts_of(values: NDArray[Any]) -> list[tuple[str, Reals]]:
    """The real and imaginary parts, or the real values alone, each with the prefix of its label."""
    return [("Re ", values.real), ("Im ", values.imag)] if np.iscomplexobj(values) else [("", values)]


def plot_series(ax: Axes, times: Reals, series: Mapping[str, tuple[NDArray[Any], Reals]], sigmas: float = 2) -> None:
    """Means with their standard errors. A complex one gives two lines."""
    for name, (mean, stderr) in series.items():
        for prefix, part in parts_of(mean):
            band(times, part, stderr, ax=ax, sigmas=sigmas, label=plain(prefix + name))
    name_lines(ax, list(series), "mean")


def plot_points(ax: Axes, x: Reals, y: Reals, stderr: Reals, sigmas: float = 2, **options: Any) -> None:
    """Sampled values, to lay over a solved line."""
    ax.errorbar(
        x,
        y,
        sigmas * np.where(np.isfinite(stderr), stderr, np.nan),
        **{"fmt": "o", "markersize": 2.5, "elinewidth": 0.8, **options},
    )


def plot_cumulants(ax: Axes, name: str, rates: Reals, stderr: Reals | None, sigmas: float = 2) -> None:
    """Solved cumulants, which have no standard errors, are bars. Sampled cumulants are points."""
    orders, shown = np.arange(1.0, 1 + len(rates)), np.where(np.isfinite(rates), rates, np.nan)
    if stderr is None:
        ax.bar(orders, shown, 0.6, color="C0", alpha=0.6, label="solved")
    else:
        plot_points(ax, orders, shown, stderr, sigmas, color="C1", markersize=4, label="sampled")
    ax.set(xticks=orders, xlabel="order", ylabel=plain(f"rate of cumulant of {name}"))
    ax.legend()


class Frames:
    """A density at each time, per unit of its first two variables, with any others summed over.

    A stationary one has one frame, and no times.
    """

    def __init__(
        self,
        name: str,
        times: Reals | None,
        weights: NDArray[Any],
        edges: Mapping[str, Reals],
        part: Part | None = None,
    ) -> None:
        if weights.ndim > 1 + len(edges):
            # Of a hybrid state, the classical distribution.
            weights = np.trace(weights, axis1=-2, axis2=-1).real
        self.times, self.edges = times, dict(list(edges.items())[:2])
        if not all(np.isfinite(values).all() for values in self.edges.values()):
            raise InputError(f"the density {name!r} has a bin of infinite width, which cannot be drawn")
        weights = weights.sum(axis=tuple(range(3, weights.ndim)))
        chosen = choice(part or ("abs" if np.iscomplexobj(weights) else "real"), _PARTS, "part", "part")
        sizes = np.prod(np.meshgrid(*map(np.diff, self.edges.values()), indexing="ij"), axis=0)
        label = {"real": "Re {}" if np.iscomplexobj(weights) else "{}", "imag": "Im {}", "abs": "|{}|"}[chosen]
        self.values, self.label = _PARTS[chosen](weights) / sizes, plain(f"density of {label.format(name)}")

    def plot(self, ax: Axes, index: int, colorbar: bool = True, options: Mapping[str, Any] = {}) -> Any:
        """Returns the artist of one frame."""
        frame, names = self.values[index], [plain(name) for name in self.edges]
        self._set_title(ax, index)
        if frame.ndim == 1:
            ax.set(xlabel=names[0], ylabel=self.label)
            return ax.stairs(frame, *self.edges.values(), **options)
        signed = frame.min() < -1e-9 * abs(frame).max()
        colours: dict[str, Any] = {"cmap": "RdBu_r" if signed else "Blues", "rasterized": True}
        if signed and not {"norm", "vmin", "vmax"} & options.keys():
            colours |= {"vmin": -abs(frame).max(), "vmax": abs(frame).max()}
        mesh = ax.pcolormesh(*self.edges.values(), frame.T, **{**colours, **options})
        ax.set(xlabel=names[0], ylabel=names[1])
        if colorbar:
            ax.figure.colorbar(mesh, ax=ax, label=self.label)
        return mesh

    def plot_curve(self, ax: Axes, index: int, options: Mapping[str, Any]) -> None:
        """A smooth density of one variable, without the tails that would not show."""
        (name, edges), frame = next(iter(self.edges.items())), self.values[index]
        seen = np.flatnonzero(abs(frame) > 1e-3 * abs(frame).max())
        part = slice(max(seen[0] - 1, 0), seen[-1] + 2)
        # So few points are those of a lattice.
        marks = {"marker": "o", "linestyle": ""} if len(frame[part]) < 12 else {}
        ax.plot(((edges[1:] + edges[:-1]) / 2)[part], frame[part], **{**marks, **options})
        ax.set(xlabel=plain(name), ylabel=self.label)
        self._set_title(ax, index)

    def _set_title(self, ax: Axes, index: int) -> None:
        ax.set_title("stationary" if self.times is None else f"$t$ = {self.times[index]:g}")


def plot_populations(ax: Axes, times: Reals, populations: Reals) -> None:
    """Draws the six levels with the largest peak populations."""
    for level in np.sort(np.argsort(-populations.max(axis=0))[:6]):
        ax.plot(times, populations[:, level], label=f"level {level}")


def plot_paths(ax: Axes, times: Reals, name: str, values: NDArray[Any], count: int = 20) -> None:
    """The first rows of [trajectory, time], over the range that holds the middle 90% of them all."""
    # Ten thousand paths fix the quantiles well enough.
    sample = values[:10_000]
    for index, (prefix, part) in enumerate(parts_of(sample)):
        low, high = np.quantile(part, [0.05, 0.95], axis=0)
        ax.fill_between(times, low, high, color=COLORS[index], alpha=0.2, linewidth=0, label=f"{prefix}middle 90%")
    for index, (_, part) in enumerate(parts_of(values[:count])):
        ax.plot(times, part.T, color=COLORS[index], linewidth=0.6, alpha=0.7, marker="." if len(times) == 1 else None)
    ax.set(xlabel="time $t$", ylabel=plain(name), title=f"{min(count, len(values))} of {len(values):,} paths")
    ax.legend()


def plot_events(ax: Axes, events: Any, labels: Sequence[str], ntraj: int, times: Reals, count: int = 20) -> None:
    """A row of ticks for each of the first trajectories, with a colour for each channel."""
    rows = min(count, ntraj)
    shown = slice(events.trajectory.searchsorted(rows))
    trajectory, time, channel = events.trajectory[shown], events.time[shown], events.channel[shown]
    for colour, index in enumerate(np.unique(channel)):
        own = channel == index
        ax.vlines(
            time[own],
            trajectory[own] - 0.4,
            trajectory[own] + 0.4,
            COLORS[colour % len(COLORS)],
            label=plain(labels[index]),
            linewidth=0.8,
        )
    ax.update_datalim([(times[0], 0), (times[-1], 0)])
    ax.autoscale_view()
    ax.set(
        xlabel="time $t$",
        ylabel="trajectory",
        ylim=(-0.5, rows - 0.5),
        title=f"events in {rows} of {ntraj:,} trajectories",
    )
    ax.locator_params("y", integer=True)
    if len(np.unique(channel)) > 1:
        ax.legend(frameon=True, loc="upper right")


def plot_timed_path(ax: Any, points: Reals, times: Reals) -> LineCollection:
    """A path in two or three dimensions, coloured by time, with a dot at its start."""
    segments, is_flat = list(np.stack([points[:-1], points[1:]], axis=1)), points.shape[1] == 2
    line: LineCollection = (LineCollection if is_flat else Line3DCollection)(
        segments, array=times[:-1], cmap="viridis", linewidth=1
    )
    line.set_clim(times[0], times[-1])
    ax.add_collection(line)
    ax.plot(*points[:1].T, "o", color="black", markersize=4)
    if is_flat:
        ax.autoscale_view()
    return line


def plot_sphere(ax: Any, vectors: Reals, times: Reals) -> LineCollection:
    angle, zero = np.linspace(0, 2 * np.pi, 97), np.zeros(97)
    circle = np.array([np.cos(angle), np.sin(angle), zero])
    ax.plot_surface(
        np.outer(circle[0], circle[1, :49]),
        np.outer(circle[1], circle[1, :49]),
        np.outer(1 + zero, circle[0, :49]),
        color="0.85",
        alpha=0.15,
        linewidth=0,
        shade=False,
    )
    for axis in range(3):
        ax.plot(*np.roll(circle, axis, axis=0), color="0.75", linewidth=0.6)
        ax.plot(*np.outer(np.eye(3)[axis], [-1, 1]), color="0.75", linewidth=0.6)
    for label, place in {
        "$x$": (1.3, 0, 0),
        "$y$": (0, 1.2, 0),
        r"$|0\rangle$": (0, 0, 1.2),
        r"$|1\rangle$": (0, 0, -1.25),
    }.items():
        ax.text(*place, label, ha="center", va="center")
    line = plot_timed_path(ax, vectors, times)
    ax.set(xlim=(-1, 1), ylim=(-1, 1), zlim=(-1, 1))
    ax.set_box_aspect((1, 1, 1), zoom=1.3)
    ax.view_init(20, 30)
    ax.set_axis_off()
    return line
