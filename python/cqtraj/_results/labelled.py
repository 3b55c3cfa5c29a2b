"""Arrays with named axes: what files, xarray and tables all show."""

from typing import Any, NamedTuple

from numpy.typing import NDArray


class Labelled(NamedTuple):
    axes: tuple[str, ...]
    values: NDArray[Any]


def join_parts(parts: NDArray[Any]) -> NDArray[Any]:
    """Real or complex values, from a last axis that holds a real value, or a real and an imaginary part."""
    return parts[..., 0].copy() if parts.shape[-1] == 1 else parts[..., 0] + 1j * parts[..., 1]


def import_xarray() -> Any:
    try:
        import xarray
    except ImportError as error:
        raise ImportError("this needs xarray: pip install xarray") from error
    return xarray
