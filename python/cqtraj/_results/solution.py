"""A solution of the master equation on a grid."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Complexes, Reals
from .._errors import InputError, printable
from .._model.job import memory_limit
from .._model.model import Model
from .._model.problem import Problem
from .._model.state import State
from .atomic import as_path
from .by_name import ByName
from .file import StoredSolution, write_solution
from .labelled import Labelled, import_xarray
from .outputs.hybrid_state import unpacked

if TYPE_CHECKING:
    import xarray

#: The prefix of the error of each kind of value. No prefix is the beginning of another, or of a value's name.
_ERRORS = {
    "mean": "error",
    "var": "varerr",
    "cumulants": "cumerr",
    "density": "binerr",
    "outside": "outerr",
    "rho": "rhoerr",
    "marginal": "margerr",
    "gradient": "graderr",
}


def variable_name(kind: str, name: str, is_error: bool = False) -> str:
    """As files and xarray show it."""
    return (_ERRORS[kind] if is_error else kind) + (f"_{name}" if name else "")


def _summed(values: Reals, places: NDArray[Any], count: int) -> Reals:
    """Adds up the entries of the last axis that have the same place."""
    rows = values.reshape(-1, len(places))
    if (size := 64.0 * len(rows) * count) > memory_limit():
        raise InputError(
            f"this needs {size / 2**30:.3g} GiB of memory, above the limit (set by CQTRAJ_MEMORY_LIMIT_GIB)"
        )
    return np.reshape([np.bincount(places, row, count) for row in rows], (*values.shape[:-1], count))


def _table(prefix: str, doc: str) -> cached_property[dict[str, Any]]:
    """An attribute of a `Solution` that holds its arrays of one kind, by name."""
    attribute = cached_property(lambda solution: solution._each(prefix))
    attribute.__doc__ = doc
    return attribute


class Solution:
    """The result of `solve` or `steady_state`. Arrays have time as their first axis, except in a steady state.

    Example:
        >>> model = cq.Model(variables=["x"], drift={"x": "-x"}, channels=[cq.Noise({"x": 1})])
        >>> steady = cq.steady_state(model, cq.State([1], {"x": 0}), densities={"P": cq.Density(1, {"x": [0, 1]})})
        >>> steady.density["P"].round(3)  # erf(1)/2
        array([0.421])
    """

    def __init__(self, problem: Problem, arrays: Mapping[str, Labelled], complaints: Sequence[str]) -> None:
        self._problem, self._arrays, self._complaints = problem, dict(arrays), tuple(complaints)

    def __reduce__(self) -> tuple[Any, ...]:
        return Solution, (self._problem, self._arrays, self._complaints)

    @property
    def model(self) -> Model:
        return self._problem.model

    @property
    def initial(self) -> State:
        return self._problem.initial

    @property
    def times(self) -> Reals | None:
        """The output times, or None for a steady state."""
        return self._problem.times

    @property
    def rtol(self) -> float | None:
        """The target error, relative to each quantity's spread; see `solve`."""
        return self._problem.rtol

    mean = _table("mean", "The mean of each variable and observable. In a steady state, a counter has `cumulants`.")
    error = _table(_ERRORS["mean"], "The error in `mean`: from the grid, the sums over draws, time steps and rounding.")
    var = _table("var", "⟨O†O⟩ − |⟨O⟩|². For an operator, that is the quantum variance, not that between trajectories.")
    var_error = _table(_ERRORS["var"], "The error in `var`, from the same sources as `error`.")
    cumulants = _table("cumulants", "In a steady state, the rates at which each counter's first four cumulants grow.")
    cumulants_error = _table(_ERRORS["cumulants"], "The error in `cumulants`.")
    density = _table("density", "The integral of each density over each bin, as in `Result.density`.")
    density_error = _table(_ERRORS["density"], "The error in `density`.")
    outside = _table("outside", "For each density, the weight that lies outside all its bins.")
    grid = _table("grid", "The edges of the cells, for each variable that has a grid.")
    points = _table("point", "For each cell of `grid`, the point at which the cell's probability is located.")

    @cached_property
    def gradient(self) -> dict[str, dict[str, Any]]:
        """`gradient[parameter][name]` is the derivative of `mean[name]`, or of a counter's steady-state current."""
        return ByName({name: self._each("gradient", f"{name}.") for name in self._problem.gradient})

    @cached_property
    def gradient_error(self) -> dict[str, dict[str, Any]]:
        """The error in `gradient`."""
        return ByName({name: self._each(_ERRORS["gradient"], f"{name}.") for name in self._problem.gradient})

    @cached_property
    def edges(self) -> dict[str, dict[str, Reals]]:
        """For each density, the edges of each of its variables."""
        return ByName({name: density._edges() for name, density in self._problem.densities.items()})

    @property
    def rho(self) -> Complexes:
        """The quantum state with z traced out, as [time, row, column]."""
        return self._arrays["rho"].values

    @property
    def rho_error(self) -> Reals:
        """The error in `rho`."""
        return self._arrays[_ERRORS["rho"]].values

    @cached_property
    def marginal(self) -> dict[str, Reals]:
        """The probability of each cell of one variable's grid, as [time, cell]."""
        cell, element, weight = (self._arrays[f"sums/{name}"].values for name in ("cell", "element", "weight"))
        shape, weight = [len(points) for points in self.points.values()], weight * (element % (self.model.dim + 1) == 0)
        places = np.unravel_index(cell, shape) if shape else ()
        along = zip(self.points, places, shape, strict=True)
        return ByName({name: _summed(weight, own, count) for name, own, count in along})

    @cached_property
    def marginal_error(self) -> dict[str, Reals]:
        """The error in `marginal`. It is NaN in a file of format 3."""
        known = self._each(_ERRORS["marginal"])
        return ByName({name: known[name] if name in known else np.nan * p for name, p in self.marginal.items()})

    @cached_property
    def state(self) -> Complexes:
        """ρ(z) times the size of each cell, as [time, *cells, row, column], with the variables as in `grid`."""
        return unpacked(self._by_element(self._arrays["sums/weight"].values))

    @cached_property
    def state_error(self) -> Reals:
        """The error in `state`. It is NaN in a file of format 3."""
        if "sums/error" not in self._arrays:
            return np.full(self.state.shape, np.nan)
        return np.asarray(np.abs(unpacked(self._by_element(self._arrays["sums/error"].values))), dtype=float)

    @property
    def truncation(self) -> float:
        """The largest population in the top levels of a truncated space at any output time."""
        levels = sorted(set(self.model._compiled.top_levels))
        return float(self.rho[..., levels, levels].real.sum(axis=-1).max())

    def save(self, path: str | PathLike[str]) -> None:
        """Writes a netCDF-4 file, which `cqtraj.load` and `xarray.open_dataset` read. It replaces `path` atomically."""
        stored = StoredSolution(self._problem, self._arrays | self._variables(), self._complaints)
        write_solution(stored, as_path(path, "path"))

    def to_xarray(self) -> xarray.Dataset:
        """Every array except `state`, under the names that files use: mean_q, error_q, marginal_q and so on."""
        arrays = {name: (array.axes, array.values.copy()) for name, array in self._variables().items()}
        return import_xarray().Dataset(arrays, attrs={"rtol": self.rtol})

    def plot(self, names: str | Sequence[str] | None = None, *, sampled: Any = None) -> Any:
        """Draws a panel for each mean, density, marginal and counter, or for the named ones. Returns the axes.

        `sampled` is a `Result` of the same model, whose values are drawn on the same panels with error bars.
        """
        from .comparison import plot_solution

        return plot_solution(self, names, sampled)

    def __repr__(self) -> str:
        cells = " × ".join(f"{len(points)} in {name}" for name, points in self.points.items())
        kind = "Steady state" if self.times is None else "Solution"
        lines = [f"{kind} of the master equation" + f" on a grid of {cells}" * bool(cells), f"  {self.model!r}"]
        if self.times is not None:
            lines.append(f"  {len(self.times)} times from {self.times[0]:g} to {self.times[-1]:g}; at the last:")
        width = max(map(len, self.mean), default=0)
        for name in self.mean:
            mean, error, var = (np.ravel(values[name])[-1] for values in (self.mean, self.error, self.var))
            is_operator = any(matrix is not None for _, matrix in self._problem.observables.get(name, ()))
            spread = f"{'quantum ' * is_operator}variance {var:.6g}"
            lines.append(f"    {name.ljust(width)} = {mean:.6g} ± {error:.2g}  ({spread})")
        for name, rates in self.cumulants.items():
            listed = (
                f"{rate:.6g} ± {error:.2g}" for rate, error in zip(rates, self.cumulants_error[name], strict=True)
            )
            lines.append(f"  cumulants of {name} grow at {', '.join(listed)}")
        for parameter, slopes in self.gradient.items():
            for name, slope in slopes.items():
                of, error = name if name in self.mean else f"current of {name}", self.gradient_error[parameter][name]
                lines.append(f"    ∂({of})/∂{parameter} = {np.ravel(slope)[-1]:.6g} ± {np.ravel(error)[-1]:.2g}")
        return "\n".join(map(printable, lines + [f"  WARNING: {words}" for words in self._complaints]))

    def _each(self, prefix: str, parameter: str = "") -> dict[str, Any]:
        names = (name for name in (*self.model.names, *self._problem.observables, *self._problem.densities))
        keys = {name: f"{prefix}_{parameter}{name}" for name in names}
        return ByName({name: self._arrays[key].values[()] for name, key in keys.items() if key in self._arrays})

    def _by_element(self, values: Reals) -> Reals:
        """From [time, unknown] to the real elements of ρ in each cell."""
        cell, element = (self._arrays[f"sums/{name}"].values for name in ("cell", "element"))
        dim = self.model.dim
        shape = (*(len(points) for points in self.points.values()), dim, dim)
        return _summed(values, cell * dim**2 + element, math.prod(shape)).reshape(*values.shape[:-1], *shape)

    def _variables(self) -> dict[str, Labelled]:
        time = () if self.times is None else ("time",)
        marginals = {
            f"marginal_{name}": Labelled((*time, f"point_{name}"), values) for name, values in self.marginal.items()
        }
        return {name: array for name, array in self._arrays.items() if not name.startswith("sums/")} | marginals
