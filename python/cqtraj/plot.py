"""Plots of results. Each function draws on the Matplotlib axes `ax`, or on new ones, and returns the axes.

`sigmas` is the half-width of an error band or bar, in standard errors. A `name` is the key under which the run was
asked for an output. No argument is an expression or a parameter, except for the `observables` of `trajectory`.
"""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes

from ._analysis import entropy as _entropy
from ._analysis.fit import Fit
from ._analysis.kets import bloch_vectors, expectation_along
from ._analysis.prediction import predict
from ._checks import Reals, as_count, as_flag, as_instance, as_mapping, as_real, choice
from ._errors import InputError
from ._model.operator import OperatorLike, as_operator
from ._plotting import (
    COLORS,
    Frames,
    Part,
    axes_or_new,
    band,
    chosen_names,
    name_lines,
    parts_of,
    plain,
    plot_cumulants,
    plot_events,
    plot_paths,
    plot_populations,
    plot_series,
    plot_sphere,
    plot_timed_path,
    style,
)
from ._results.comparison import frames_of
from ._results.outputs.correlation import CorrelationOutput
from ._results.outputs.output import Output
from ._results.outputs.spectrum import SpectrumOutput
from ._results.result import Result
from ._results.solution import Solution
from ._results.stationary import Stationary
from ._results.trajectory import Trajectory

__all__ = [
    "COLORS",
    "animate",
    "band",
    "bloch",
    "correlation",
    "cumulants",
    "density",
    "entropy",
    "events",
    "fit",
    "moments",
    "paths",
    "spectrum",
    "style",
    "trajectory",
]

Kind = TypeVar("Kind", bound=Output)


def moments(
    result: Result | Solution, names: str | Sequence[str] | None = None, *, ax: Axes | None = None, sigmas: float = 2
) -> Axes:
    """Means over time, with error bands. A name may be that of a variable, an observable or a conditional.

    Example:
        >>> model, start = cq.models.spin_flip(), cq.State([1, 1], {"q": 0, "p": 0})
        >>> result = cq.simulate(model, start, np.linspace(0, 0.1, 21), ntraj=1000, seed=1)
        >>> cq.plot.moments(result, "p").get_ylabel()
        'p'
    """
    if isinstance(result, Solution):
        series = {name: (mean, result.error[name]) for name, mean in result.mean.items()}
    else:
        series = {
            name: (mean, result.stderr[name]) for name, mean in as_instance(result, Result, "result").mean.items()
        }
        series |= {name: (item.mean, item.stderr) for name, item in result.conditional.items() if name not in series}
    times = _times_of(result)
    chosen, ax = chosen_names(names, list(series)), axes_or_new(ax)
    plot_series(ax, times, {name: series[name] for name in chosen}, sigmas)
    return ax


def _times_of(result: Result | Solution) -> Reals:
    if result.times is None:
        raise InputError(
            "a steady state has no times to plot; use solution.plot(), cq.plot.density or cq.plot.cumulants"
        )
    return result.times


def _frames(result: Result | Solution | Stationary, name: str, part: Part | None) -> Frames:
    if isinstance(result, Solution):
        return frames_of(result, choice(name, [*result.density, *result.marginal], "name", "density"), part)
    source = result if isinstance(result, Stationary) else as_instance(result, Result, "result")
    name = choice(name, list(source.density), "name", "density")
    if isinstance(source, Stationary):
        return Frames(name, None, source.density[name][None], source.edges[name], part)
    return Frames(name, source.times, source.density[name], source.edges[name], part)


def density(
    result: Result | Solution | Stationary,
    name: str,
    time: float | None = None,
    *,
    ax: Axes | None = None,
    part: Part | None = None,
    colorbar: bool = True,
    **options: Any,
) -> Axes:
    """A density, as a histogram of one variable or a colour map of two. Any further variables are summed over.

    Each bin's weight is divided by the size of the bin. Other keywords go to `ax.stairs` or `ax.pcolormesh`.

    Args:
        result: A `Result`, its `stationary`, or a `Solution`.
        name: The name of a density. For a `Solution`, the name of a variable gives its marginal distribution.
        time: The plot shows the output time nearest to this, and by default the last.
        part: "real", "imag" or "abs". A complex density shows its modulus by default.

    Example:
        >>> model, start = cq.models.spin_flip(), cq.State([1, 1], {"q": 0, "p": 0})
        >>> wanted = {"P": cq.Density(1, {"q": 20})}
        >>> ax = cq.plot.density(cq.simulate(model, start, [0, 0.1], ntraj=1000, densities=wanted), "P")
    """
    frames, index = _frames(result, name, part), -1
    if time is not None:
        if frames.times is None:
            raise InputError("time is given, but a stationary density has none")
        times, wanted = frames.times, as_real(time, "time")
        if abs(wanted - np.clip(wanted, times[0], times[-1])) > 1e-6 * abs(times).max():
            raise InputError(f"time is {wanted:g}, but the run goes from {times[0]:g} to {times[-1]:g}")
        index = int(abs(times - wanted).argmin())
    ax = axes_or_new(ax)
    if isinstance(result, Solution) and name not in result.density:
        frames.plot_curve(ax, index, options)
    else:
        frames.plot(ax, index, colorbar, options)
    return ax


def cumulants(result: Result | Solution | Stationary, name: str, *, ax: Axes | None = None, sigmas: float = 2) -> Axes:
    """The growth rates of a counter's first four cumulants: bars for a steady state, and points for a run.

    Example:
        >>> model, start = cq.Model(variables=["n"], channels=[cq.Jump(1, 3, {"n": 1})]), cq.State([1], {"n": 0})
        >>> ax = cq.plot.cumulants(cq.steady_state(model, start), "n")
        >>> ax = cq.plot.cumulants(cq.simulate(model, start, [0, 1, 2], ntraj=1e4, stationary=0, seed=1), "n", ax=ax)
    """
    source = result if isinstance(result, Solution | Stationary) else as_instance(result, Result, "result").stationary
    if source is None:
        raise InputError("the run has no cumulants; ask for them with simulate(..., stationary=t0)")
    name, ax = choice(name, source.cumulants, "name", "counter"), axes_or_new(ax)
    stderr = source.cumulants_stderr[name] if isinstance(source, Stationary) else None
    plot_cumulants(ax, name, source.cumulants[name], stderr, sigmas)
    return ax


def animate(
    result: Result | Solution,
    name: str,
    *,
    ax: Axes | None = None,
    part: Part | None = None,
    fps: float = 10,
    **options: Any,
) -> FuncAnimation:
    """An animation of `density` over the output times, at `fps` frames a second. Each frame has its own scale.

    Save the animation with `.save("film.gif")`, or show it in a notebook with `.to_jshtml()`.

    Example:
        >>> model, start = cq.models.spin_flip(), cq.State([1, 1], {"q": 0, "p": 0})
        >>> wanted = {"P": cq.Density(1, {"q": 20})}
        >>> result = cq.simulate(model, start, [0, 0.05, 0.1], ntraj=1000, densities=wanted)
        >>> cq.plot.animate(result, "P").save("film.gif", writer="pillow")
    """
    film, times, axes = _frames(result, name, part), _times_of(result), axes_or_new(ax)
    frames, artist = film.values, film.plot(axes, -1, True, options)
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
        axes.set_title(f"$t$ = {times[index]:g}")
        return [artist]

    return FuncAnimation(axes.get_figure(), show, frames=len(frames), interval=1000 / fps)  # type: ignore[arg-type]


def correlation(result: Result, name: str | None = None, *, ax: Axes | None = None, sigmas: float = 2) -> Axes:
    """A correlation over time, with its error band. The name may be left out if the result has only one.

    Example:
        >>> model, start = cq.models.spin_flip(), cq.State([1, 1], {"q": 0, "p": 0})
        >>> wanted = {"pp": cq.Correlation("p", "p", at=0.05)}
        >>> result = cq.simulate(model, start, np.linspace(0, 0.1, 21), ntraj=1000, correlations=wanted)
        >>> ax = cq.plot.correlation(result)
    """
    output, ax = _only(result, CorrelationOutput, name), axes_or_new(ax)
    output.plot(ax, sigmas)
    return ax


def spectrum(result: Result, name: str | None = None, *, ax: Axes | None = None, sigmas: float = 2) -> Axes:
    """A spectrum over its frequencies, with its error band. The name may be left out if the result has only one.

    Example:
        >>> model = cq.Model(variables=["x"], drift={"x": "-x"}, channels=[cq.Noise({"x": 1})])
        >>> wanted = {"S": cq.Spectrum("x", np.linspace(0, 5, 31))}
        >>> ax = cq.plot.spectrum(cq.simulate(model, cq.State([1], {"x": 0}), [0, 15, 40], ntraj=1000, spectra=wanted))
    """
    output, ax = _only(result, SpectrumOutput, name), axes_or_new(ax)
    output.plot(ax, sigmas)
    return ax


def _only(result: Result, kind: type[Kind], name: str | None) -> Kind:
    outputs = as_instance(result, Result, "result")._each(kind, lambda output: output)
    return outputs[
        choice(next(iter(outputs)) if name is None and len(outputs) == 1 else name, outputs, "name", kind.kind)
    ]


def entropy(result: Result, name: str, *, ax: Axes | None = None) -> Axes:
    """The entropy and the purity of a HybridState, over time.

    Example:
        >>> model, start = cq.models.spin_flip(), cq.State([1, 1], {"q": 0, "p": 0})
        >>> wanted = {"ρ": cq.HybridState({"p": 5})}
        >>> ax = cq.plot.entropy(cq.simulate(model, start, [0, 0.01, 0.1], ntraj=1e4, densities=wanted), "ρ")
    """
    ax = axes_or_new(ax)
    ax.plot(result.times, _entropy.entropy(result, name), label="entropy")
    ax.plot(result.times, _entropy.purity(result, name), label="purity")
    name_lines(ax, [name], "")
    return ax


def paths(result: Result, name: str | None = None, *, count: int = 20, ax: Axes | None = None) -> Axes:
    """The first `count` of `result.paths[name]`, over a band that holds the middle 90% of all paths.

    The name may be left out if the result has only one.

    Example:
        >>> walk = cq.Model(variables=["x"], channels=[cq.Noise({"x": 1})])
        >>> result = cq.simulate(walk, cq.State([1], {"x": 0}), np.linspace(0, 1, 51), ntraj=1000, paths=["x"])
        >>> ax = cq.plot.paths(result)
    """
    known = as_instance(result, Result, "result").paths
    if not known:
        raise InputError("the run has no paths; ask for them with simulate(..., paths=[name, ...])")
    name = choice(next(iter(known)) if name is None and len(known) == 1 else name, known, "name", "path")
    rows, ax = as_count(count, "count", 1), axes_or_new(ax)
    plot_paths(ax, result.times, name, known[name], rows)
    return ax


def events(result: Result, *, count: int = 20, ax: Axes | None = None) -> Axes:
    """The events of the first `count` trajectories, as a row of ticks for each, with a colour for each channel.

    Example:
        >>> model, start = cq.models.spin_flip(), cq.State([1, 1], {"q": 0, "p": 0})
        >>> ax = cq.plot.events(cq.simulate(model, start, [0, 0.1], ntraj=1000, events=True))
    """
    if (found := as_instance(result, Result, "result").events) is None:
        raise InputError("the run has no events; ask for them with simulate(..., events=True)")
    rows, ax = as_count(count, "count", 1), axes_or_new(ax)
    plot_events(ax, found, result.model._channel_labels, result.ntraj, result.times, rows)
    return ax


def fit(found: Fit, name: str | None = None, *, rate: bool = True, bins: int = 40, ax: Axes | None = None) -> Axes:
    """The mean of the records as points, over the mean that the fitted model predicts.

    If the model fits, about 95% of the points lie in the band.

    Args:
        found: What `cq.fit` returned.
        name: A recorded variable, by default the first one that changes in the records.
        rate: Draw the variable's rate of change, such as a photocurrent or a count rate. False draws the variable.
        bins: The approximate number of intervals of time, each of which gives one point.

    Example:
        >>> atom = cq.Model(variables=["n"], params={"g": 1}, channels=[cq.Jump(cq.ops.sigma_minus, "g", {"n": 1})])
        >>> start = cq.State([1, 0], {"n": 0})
        >>> paths = cq.simulate(atom, start, [0, 3], ntraj=500, keep=500, seed=1).trajectories
        >>> cq.plot.fit(cq.fit(atom, start, [path.record for path in paths], ["g"])).get_ylabel()
        'dn/dt'
    """
    records, names = as_instance(found, Fit, "the fit")._records, found.model.names
    if name is None:
        changes = (np.nanmax(records.z, axis=0) > np.nanmin(records.z, axis=0)) | records.shifts.any(axis=0)
        name = chosen_names(None, [*(one for one, has in zip(names, changes, strict=True) if has), *names])[0]
    name = choice(name, names, "name", "variable")
    shown = predict(found.model, records, name, as_flag(rate, "rate"), as_count(bins, "bins", 1, 10_000))
    ax = band(shown.times, shown.predicted, shown.scatter, ax=ax, label="fitted model")
    ax.plot(shown.times, shown.measured, ".", color="black", label="records")
    name_lines(ax, [f"d{name}/dt" if rate else name], "")
    return ax


def trajectory(
    kept: Trajectory,
    names: str | Sequence[str] | None = None,
    *,
    observables: Mapping[str, OperatorLike] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One trajectory over time, with a tick for each jump.

    Args:
        kept: A `Trajectory`.
        names: Classical variables, or observables of the run or of the model. By default the plot shows every
            variable, or the populations of the levels if the model has no variable.
        observables: `{name: operator}`, further quantities to draw. They may depend on z, t and the parameters.

    Example:
        >>> model, start = cq.models.spin_flip(), cq.State([1, 1], {"q": 0, "p": 0})
        >>> ax = cq.plot.trajectory(cq.trajectory(model, start, np.linspace(0, 0.1, 21), seed=1), ["p", "u0"])
    """
    ax, job = axes_or_new(ax), as_instance(kept, Trajectory, "the trajectory")._job
    given = as_mapping(observables, "observables", as_operator)
    known = {**job.model.observables, **job.observables, **given}
    if names is None and not kept.z and not given:
        chosen = ["population"]
        plot_populations(ax, kept.times, np.asarray(abs(kept.psi) ** 2))
    else:
        chosen = list(
            dict.fromkeys([*(chosen_names(names, [*kept.z, *known]) if names is not None else given or kept.z), *given])
        )
        for name in chosen:
            if name in kept.z and name not in given:
                ax.plot(*kept._path_of(name), label=plain(name))
                continue
            is_kept = name in kept.observables and name not in given
            values = (
                kept.observables[name] if is_kept else expectation_along(kept, known[name], f"observables[{name!r}]")
            )
            for prefix, part in parts_of(values):
                ax.plot(kept.times, part, label=plain(prefix + name))
    if kept.events:
        ticks = [event.time for event in kept.events]
        ax.plot(ticks, [0.02] * len(ticks), "|", color="0.3", transform=ax.get_xaxis_transform(), label="jumps")
    name_lines(ax, chosen, "value")
    return ax


def bloch(kept: Trajectory, names: Sequence[str] | None = None, *, subsystem: int | None = None, ax: Any = None) -> Any:
    """A qubit's path on the Bloch sphere, beside the path of z in phase space. Both are coloured by time.

    Args:
        kept: A `Trajectory`.
        names: The two variables of the plane, by default the first two. A single one is drawn against time.
        subsystem: The qubit's index in the model's `dims`. An entangled qubit lies inside the sphere.
        ax: Three-dimensional axes for the sphere alone, or a pair of axes for the sphere and the plane.

    Example:
        >>> model, start = cq.models.spin_flip(), cq.State([1, 1], {"q": 0, "p": 0})
        >>> sphere, plane = cq.plot.bloch(cq.trajectory(model, start, np.linspace(0, 0.1, 21), seed=1))
    """
    vectors = bloch_vectors(as_instance(kept, Trajectory, "the trajectory"), subsystem)
    plane = chosen_names(names, list(kept.z))[:2] if kept.z or names is not None else []
    if ax is None:
        figure = plt.figure(figsize=(8.4 if plane else 4.6, 3.8), layout="constrained")
        sphere = figure.add_subplot(1, 1 + bool(plane), 1, projection="3d")
        ax = np.array([sphere, figure.add_subplot(1, 2, 2)], dtype=object) if plane else sphere
    axes = list(np.ravel(np.array(ax, dtype=object)))
    if getattr(axes[0], "name", "") != "3d":
        raise InputError("the sphere needs axes that were made with projection='3d'")
    line = plot_sphere(axes[0], vectors, kept.times)
    if len(axes) > 1 and plane:
        columns = [kept.times, *(kept.z[name] for name in plane)][-2:]
        plot_timed_path(axes[1], np.column_stack(columns), kept.times)
        labels = ["time $t$", *map(plain, plane)][-2:]
        axes[1].set(xlabel=labels[0], ylabel=labels[1])
    axes[0].figure.colorbar(line, ax=axes[-1], label="time $t$", shrink=0.8)
    return ax
