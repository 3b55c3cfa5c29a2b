"""What a user has added to a result file: attributes, groups and links. The file that replaces it gets a copy."""

from collections.abc import Collection, Mapping
from typing import Any

import h5py
import numpy as np

#: These attributes tie variables to their dimensions, by addresses and numbers that hold only in the old file.
_OF_THE_LAYOUT = {"DIMENSION_LIST", "REFERENCE_LIST", "_Netcdf4Dimid", "_Netcdf4Coordinates"}
#: On cqtraj's own variables, HDF5 and netCDF write these too, so they are not the user's.
_OF_THE_LIBRARIES = {*_OF_THE_LAYOUT, "CLASS", "NAME", "DIMENSION_LABELS", "_NCProperties", "_nc3_strict"}


def link_names(group: h5py.Group) -> list[str]:
    # Asked for any other order, HDF5 before 2.0 aborts the process on a damaged group.
    links: list[bytes] = []
    group.id.links.iterate(links.append, order=h5py.h5.ITER_NATIVE)
    return sorted(link.decode() for link in links)


def _has_pointers(item: Any) -> bool:
    """Whether a variable holds references, or strings or lists of variable length. All those are file addresses."""
    return isinstance(item, h5py.Dataset) and item.dtype.hasobject


class Additions:
    """`old` and `new` have cqtraj's own groups and variables of two open files, by their paths. The root is ""."""

    def __init__(self, old: Mapping[str, Any], new: Mapping[str, Any], own_groups: Collection[str]) -> None:
        self._old, self._new = old[""], new[""]
        #: The path of each object that has been copied. An object may have several names.
        self._copies: dict[Any, str] = {}
        self._attributes = [
            (item, new[path], name)
            for path, item in old.items()
            if path in new
            for name in item.attrs
            if name not in _OF_THE_LIBRARIES and name not in new[path].attrs
        ]
        self._paths = [
            folder + name
            for folder, group in old.items()
            if isinstance(group, h5py.Group)
            for name in link_names(group)
            if folder + name not in own_groups
            and not (isinstance(group.get(name, getlink=True), h5py.HardLink) and isinstance(group[name], h5py.Dataset))
        ]

    def __bool__(self) -> bool:
        return bool(self._attributes or self._paths)

    def copy(self) -> None:
        """The objects come first, so that references to them can be made anew."""
        for path in self._paths:
            self._copy_tree(path)
        for item, path in list(self._copies.items()):
            for axis, dimension in enumerate(item.dims if isinstance(item, h5py.Dataset) else ()):
                for scale in dimension.values():
                    if scale.name not in self._new:
                        # The user has defined this dimension in the root group.
                        self._copy_tree(scale.name)
                    self._new[path].dims[axis].attach_scale(self._new[scale.name])
        for item, path in self._copies.items():
            self._attributes += [(item, self._new[path], name) for name in item.attrs if name not in _OF_THE_LAYOUT]
            if _has_pointers(item) and item.size:
                self._new[path].write_direct(self._redirected(item[...]))
        for old, new, name in self._attributes:
            self._copy_attribute(old, new, name)

    def _copy_tree(self, path: str) -> None:
        """Copies a link, or an object with all below it. Attributes and pointers are left for later."""
        if not isinstance(link := self._old.get(path, getlink=True), h5py.HardLink):
            self._new[path] = link
        elif (item := self._old[path]) in self._copies:
            self._new[path] = self._new[self._copies[item]]
        else:
            self._copies[item] = path
            if isinstance(item, h5py.Group):
                self._new.create_group(path, track_order=True)
                for name in item:
                    self._copy_tree(f"{path}/{name}")
            elif _has_pointers(item):
                # HDF5's own copy would keep the address of the fill value, which damages the new file.
                layout = {"chunks": item.chunks, "maxshape": item.maxshape} if item.chunks else {}
                self._new.create_dataset(path, item.shape, item.dtype, track_order=True, **layout)
            else:
                self._old.copy(item, self._new, path, without_attrs=True)

    def _copy_attribute(self, old: Any, new: Any, name: str) -> None:
        """Keeps the type, so that netCDF's text stays text, and the bytes of an attribute that holds no pointer."""
        stored = old.attrs.get_id(name)
        if stored.dtype.hasobject or stored.shape is None:
            new.attrs.create(name, self._redirected(old.attrs[name]), dtype=stored.dtype)
        elif name not in new.attrs:
            kind, values = stored.get_type().copy(), np.empty(stored.shape, stored.dtype)
            stored.read(values, kind)
            h5py.h5a.create(new.id, name.encode(), kind, stored.get_space()).write(values, kind)

    def _redirected(self, value: Any) -> Any:
        """A reference is an address in the old file. This points each to the object of the same path in the new one."""
        if isinstance(value, h5py.Reference) and value:
            path = self._old[value].name
            if isinstance(value, h5py.RegionReference):
                region = h5py.h5r.get_region(value, self._old.id)
                return h5py.h5r.create(self._new.id, path.encode(), h5py.h5r.DATASET_REGION, region)
            return self._new[path].ref
        if isinstance(value, np.ndarray | np.void) and value.dtype.hasobject:
            value = np.array(value)
            for key in value.dtype.names or np.ndindex(value.shape):
                value[key] = self._redirected(value[key])
        return value
