"""A result's statistics as named arrays with named axes: what files, xarray and tables all show."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import xarray

    from .result import Result


class Labelled(NamedTuple):
    axes: tuple[str, ...]
    values: NDArray[Any]


def labelled_arrays(result: Result) -> dict[str, Labelled]:
    """No prefix here starts another, so the names cannot collide. An array named as its axis is a coordinate."""
    arrays = {"time": Labelled(("time",), result.times)}
    for name in result.mean:
        for prefix, values in (("mean", result.mean), ("var", result.var), ("stderr", result.stderr)):
            arrays[f"{prefix}_{name}"] = Labelled(("time",), values[name])
    for name, moments in result.conditional.items():
        for prefix, series in zip(("mean", "stderr", "var", "varerr", "weight"), moments, strict=True):
            arrays[f"cond_{prefix}_{name}"] = Labelled(("time",), series)
    for name, density in result.density.items():
        axes = ["time"]
        for variable, edges in result.edges[name].items():
            centres, ends = f"bin_{name}.{variable}", f"edge_{name}.{variable}"
            with np.errstate(invalid="ignore"):
                arrays[centres] = Labelled((centres,), (edges[:-1] + edges[1:]) / 2)
            arrays[ends] = Labelled((ends,), edges)
            axes.append(centres)
        arrays[f"density_{name}"] = Labelled(tuple(axes), density)
        arrays[f"binerr_{name}"] = Labelled(tuple(axes), result.density_stderr[name])
        arrays[f"outside_{name}"] = Labelled(("time",), result.outside[name])
    if result.rho is not None:
        arrays["rho"] = Labelled(("time", "row", "column"), result.rho)
    return arrays


def import_xarray() -> Any:
    try:
        import xarray
    except ImportError as error:
        raise ImportError("this needs xarray: pip install xarray") from error
    return xarray


def to_xarray(result: Result) -> xarray.Dataset:
    attributes = {"ntraj": result.ntraj, "seed": str(result.seed), "method": repr(result.method)}
    arrays = {name: (array.axes, array.values.copy()) for name, array in labelled_arrays(result).items()}
    return import_xarray().Dataset(arrays, attrs=attributes)
