"""The netCDF-4 container of a result file: named arrays, a version and a checksum."""

import hashlib
import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import InputError
from .._version import __version__
from .atomic import write_atomically
from .labelled import Labelled

FORMAT = "cqtraj-result"
FORMAT_VERSION = 2


def escaped(name: str) -> str:
    """netCDF names cannot hold a slash or a control character, nor end in a space."""
    return re.sub(r"[%/\x00-\x1f\x7f]|\s$", lambda match: "".join(f"%{byte:02X}" for byte in match[0].encode()), name)


def _digest(arrays: Mapping[str, NDArray[Any]]) -> str:
    digest = hashlib.sha256()
    for path in sorted(arrays):
        values = np.ascontiguousarray(arrays[path], dtype=arrays[path].dtype.newbyteorder("<"))
        digest.update(f"{path} {values.dtype.str} {list(values.shape)}\n".encode())
        digest.update(values.reshape(-1).data)
    return digest.hexdigest()


def _to_bytes(contents: Mapping[str, Labelled], ntraj: int) -> memoryview:
    """The file is built in memory, because HDF5 does not recover from a write that fails."""
    import h5netcdf

    buffer = io.BytesIO()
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
            for axis, size in zip(axes, values.shape, strict=True):
                if axis not in group.dimensions:
                    group.dimensions[axis] = size
            group.create_variable(name, axes, data=values)
    return buffer.getbuffer()


def write_arrays(path: Path, contents: Mapping[str, Labelled], ntraj: int) -> None:
    """`contents` has each real array by its path in the file."""
    write_atomically(path, _to_bytes(contents, ntraj))


class _Refused(Exception):
    """The file is sound, but not one that this version reads."""


def read_arrays(path: Path) -> dict[str, NDArray[Any]]:
    """Only through h5py's plain datasets: the lists that tie netCDF's dimensions together have no checksums."""
    import h5py

    data = path.read_bytes()
    try:
        with h5py.File(io.BytesIO(data), "r") as file:
            if np.bytes_(file.attrs.get("format", "")) != FORMAT.encode():
                raise _Refused("is not a cqtraj result file")
            version = int(np.ravel(file.attrs["format_version"])[0])
            if version > FORMAT_VERSION:
                raise _Refused(
                    f"has format version {version}, "
                    f"which is newer than the {FORMAT_VERSION} that this cqtraj reads; upgrade cqtraj"
                )
            arrays = {}
            for folder in ("", "run/", "sums/", "trajectories/"):
                group: Any = file[folder or "/"] if not folder or folder in file else {}
                for name in group:
                    item = group[name] if isinstance(group.get(name, getlink=True), h5py.HardLink) else None
                    if not isinstance(item, h5py.Dataset) or bytes(item.attrs.get("NAME", b"")).startswith(
                        b"This is a netCDF dimension"
                    ):
                        continue
                    if item.nbytes > len(data) or item.external or item.is_virtual:
                        raise ValueError(f"{name} is not stored as cqtraj stores it")
                    arrays[folder + name] = item[...]
            if np.bytes_(file.attrs["sha256"]) != _digest(arrays).encode():
                raise ValueError("its contents do not match their checksum")
            return arrays
    except _Refused as refusal:
        raise InputError(f"{path} {refusal}") from None
    except Exception as error:
        raise InputError(f"{path} is damaged, or is not a cqtraj result file: {' '.join(str(error).split())}") from None
