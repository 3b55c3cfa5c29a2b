"""The attributes that a user has added to a result file."""

from collections.abc import Mapping
from typing import Any

#: What HDF5 and netCDF keep for themselves. It describes the old file's layout, and would be wrong in another.
_OF_THE_LIBRARIES = {
    *("CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST"),
    *("_Netcdf4Dimid", "_Netcdf4Coordinates", "_NCProperties", "_nc3_strict"),
}


def missing_attributes(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[tuple[str, str]]:
    """As (path, name), for two files whose h5py groups and variables are given by their paths."""
    return [
        (path, name)
        for path, item in old.items()
        if path in new
        for name in item.attrs
        if name not in _OF_THE_LIBRARIES and name not in new[path].attrs
    ]


def copy_attribute(name: str, old: Any, new: Any) -> None:
    """Keeps the type, so that netCDF's text stays text."""
    import h5py

    stored = old.attrs.get_id(name)
    # A reference is an address in the old file.
    if not stored.get_type().detect_class(h5py.h5t.REFERENCE):
        new.attrs.create(name, old.attrs[name], dtype=stored.dtype)
