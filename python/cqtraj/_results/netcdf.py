"""The netCDF-4 container of a result file: named arrays, a version and a checksum."""

import collections
import contextlib
import functools
import hashlib
import io
import math
import os
import re
import unicodedata
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import InputError
from .._model.job import require_memory
from .._version import __version__
from .atomic import write_atomically
from .labelled import Labelled

FORMAT = "cqtraj-result"
FORMAT_VERSION = 4

#: The checksum covers these groups and the root. Any other group is the user's.
_GROUPS = ("run", "sums", "scrambles", "trajectories")
#: In bytes. netCDF allows 256, but its own tools leave no room for the zero that ends so long a name.
_LONGEST_NAME = 255
#: The attribute of a variable that is stored under another name than its own.
_FULL_NAME = "cqtraj_name"


def escaped(name: str) -> str:
    """netCDF names cannot hold a slash or a control character, nor end in a space."""
    return re.sub(r"[%/\x00-\x1f\x7f]|\s$", lambda match: "".join(f"%{byte:02X}" for byte in match[0].encode()), name)


def stored_name(name: str) -> str:
    """netCDF names are short, and in normal form C. A hash keeps apart those that have to be changed."""
    normal = unicodedata.normalize("NFC", name)
    if normal == name and len(name.encode()) <= _LONGEST_NAME:
        return name
    # No escaped name has "%~" in it.
    ending = "%~" + hashlib.sha256(name.encode()).hexdigest()[:16]
    return normal.encode()[: _LONGEST_NAME - len(ending)].decode(errors="ignore") + ending


def _digest(arrays: Mapping[str, NDArray[Any]]) -> str:
    digest = hashlib.sha256()
    for path in sorted(arrays):
        values = np.ascontiguousarray(arrays[path], dtype=arrays[path].dtype.newbyteorder("<"))
        digest.update(f"{path} {values.dtype.str} {list(values.shape)}\n".encode())
        digest.update(values.reshape(-1).data)
    return digest.hexdigest()


def _in_memory(contents: Mapping[str, Labelled], ntraj: int) -> io.BytesIO:
    """The file is built in memory, because HDF5 does not recover from a write that fails."""
    import h5netcdf

    buffer = io.BytesIO()
    patterns: dict[tuple[str, tuple[str, ...]], str] = {}
    copies: list[tuple[str, NDArray[Any], str]] = []
    with h5netcdf.File(buffer, "w") as file:
        text = {
            "format": FORMAT,
            "cqtraj_version": __version__,
            "sha256": _digest({path: array.values for path, array in contents.items()}),
        }
        file.attrs.update({"format_version": np.int32(FORMAT_VERSION), "ntraj": np.uint64(ntraj)})
        file.attrs.update({name: np.bytes_(value) for name, value in text.items()})
        for path, (axes, values) in contents.items():
            folder, _, name = path.rpartition("/")
            if folder and folder not in file.groups:
                file.create_group(folder)
            group = file[folder] if folder else file
            dimensions = tuple(map(stored_name, axes))
            for dimension, size in zip(dimensions, values.shape, strict=True):
                if dimension not in group.dimensions:
                    group.dimensions[dimension] = size
            is_plain = stored_name(name) == name and name not in group.dimensions
            if is_plain and patterns.setdefault((folder, axes), path) != path:
                copies.append((path, values, patterns[folder, axes]))
                continue
            variable = group.create_variable(stored_name(name), dimensions, data=values)
            if stored_name(name) != name:
                variable.attrs[_FULL_NAME] = name
    _add_copies(buffer, copies)
    return buffer


def _add_copies(buffer: io.BytesIO, variables: list[tuple[str, NDArray[Any], str]]) -> None:
    """Adds variables, each given as (path, values, the path of an existing variable with the same dimensions).

    A lattice has thousands, and h5netcdf takes 10 ms for each, most of it to list it with its dimensions.
    """
    import h5py

    with h5py.File(buffer, "r+") as file:

        @functools.cache
        def layout_of(pattern: str) -> tuple[list[tuple[str, Any, Any]], list[str]]:
            item = file[pattern]
            attributes = [(name, value, item.attrs.get_id(name).dtype) for name, value in item.attrs.items()]
            return attributes, [axis[0].name for axis in item.dims]

        users = collections.defaultdict(list)
        for path, values, pattern in variables:
            attributes, dimensions = layout_of(pattern)
            added = file.create_dataset(path, data=values, track_order=True)
            for name, value, kind in attributes:
                added.attrs.create(name, value, dtype=kind)
            for axis, dimension in enumerate(dimensions):
                users[dimension].append((added.ref, axis))
        for dimension, references in users.items():
            known = file[dimension].attrs["REFERENCE_LIST"]
            file[dimension].attrs["REFERENCE_LIST"] = np.array([*known.tolist(), *references], dtype=known.dtype)


def _items(file: Any) -> dict[str, Any]:
    """The groups and variables of an h5py file, by their paths in full.

    Only through plain datasets: the lists that tie netCDF's dimensions together have no checksums.
    """
    import h5py

    from .additions import link_names

    def members(group: Any, kind: type) -> dict[str, Any]:
        own = (name for name in link_names(group) if isinstance(group.get(name, getlink=True), h5py.HardLink))
        return {name: item for name in own if isinstance(item := group[name], kind)}

    groups = {"": file} | {f"{name}/": item for name, item in members(file, h5py.Group).items() if name in _GROUPS}
    items = dict(groups)
    for folder, group in groups.items():
        for name, item in members(group, h5py.Dataset).items():
            if not _text(item, "NAME").startswith("This is a netCDF dimension"):
                items[folder + (_text(item, _FULL_NAME) or name)] = item
    return items


def _text(item: Any, attribute: str) -> str:
    """netCDF's tools may store it again as an array of one string."""
    value = next(iter(np.ravel(item.attrs.get(attribute, ""))), "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _carry_additions(path: Path, buffer: io.BytesIO, continues: Callable[[], bool]) -> None:
    import h5py

    from .additions import Additions

    with contextlib.ExitStack() as opened:
        new = _items(opened.enter_context(h5py.File(buffer, "r+")))
        try:
            # Through Python's file, because HDF5 would not open one that a viewer has locked.
            old = _items(opened.enter_context(h5py.File(opened.enter_context(path.open("rb")), "r")))
            additions = Additions(old, new, _GROUPS)
        except Exception:
            # What is being replaced may be damaged, or any kind of file.
            return
        if additions and continues():
            try:
                additions.copy()
            except Exception as error:
                raise InputError(
                    f"{path} is left as it is, because the groups and attributes that were added to it cannot be "
                    f"copied ({error}); save to another file"
                ) from None


def write_arrays(path: Path, contents: Mapping[str, Labelled], ntraj: int, continues: Callable[[], bool]) -> None:
    """`contents` has each real array by its path in the file.

    What the user added to the file that is replaced is kept if `continues` says that this is the same run or problem.
    """
    buffer = _in_memory(contents, ntraj)
    if os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises errors that write_atomically words better)
        _carry_additions(path, buffer, continues)
    with buffer.getbuffer() as view:
        write_atomically(path, view)


def _check_storage(file: Path, variables: Mapping[str, Any], file_size: int) -> None:
    """Refuses arrays that would not fit in memory. A small file can hold huge ones, compressed or left unwritten."""
    import h5py

    size = 0
    for path, item in variables.items():
        if item.dtype.kind not in "iuf" or item.external or item.is_virtual:
            raise ValueError(f"{path} is not stored as cqtraj stores it")
        size += item.dtype.itemsize * max(item.size, math.prod(item.chunks or (0,)))
        settings = item.id.get_create_plist()
        for code, *_ in map(settings.get_filter, range(settings.get_nfilters())):
            if not h5py.h5z.filter_avail(code):
                raise InputError(
                    f"{file} is compressed with HDF5's filter {code}, which h5py lacks; undo it with nccopy"
                )
    if size > file_size:
        require_memory(size, f"{file}, once unpacked,")


def read_arrays(path: Path) -> dict[str, NDArray[Any]]:
    """Each array by its path in full, whatever the version and however it is compressed."""
    import h5py

    # Through Python's file, for its errors and to pass over HDF5's locks. Only what is needed of it is read.
    stream = path.open("rb")
    try:
        with stream, h5py.File(stream, "r") as file:
            if np.bytes_(file.attrs.get("format", "")) != FORMAT.encode():
                raise InputError(f"{path} is not a cqtraj result file")
            version = int(np.ravel(file.attrs["format_version"])[0])
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, "
                    f"which is newer than the {FORMAT_VERSION} that this cqtraj reads; upgrade cqtraj"
                )
            variables = {name: item for name, item in _items(file).items() if isinstance(item, h5py.Dataset)}
            _check_storage(path, variables, os.fstat(stream.fileno()).st_size)
            arrays = {name: item[...] for name, item in variables.items()}
            if np.bytes_(file.attrs["sha256"]) != _digest(arrays).encode():
                raise ValueError(
                    "its contents do not match their checksum (move any variables of yours to a group of your own)"
                )
            return arrays
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{path} is damaged, or is not a cqtraj result file: {' '.join(str(error).split())}") from None
