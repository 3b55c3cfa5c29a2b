"""Arrays with named axes: what files, xarray and tables all show."""

from typing import Any, NamedTuple

from numpy.typing import NDArray


class Labelled(NamedTuple):
    axes: tuple[str, ...]
    values: NDArray[Any]


def import_xarray() -> Any:
    try:
        import xarray
    except ImportError as error:
        raise ImportError("this needs xarray: pip install xarray") from error
    return xarray
