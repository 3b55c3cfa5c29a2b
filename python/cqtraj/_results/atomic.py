"""Writing a file so that a crash or a full disk leaves the old one whole."""

import contextlib
import glob
import os
import secrets
import shutil
from collections.abc import Iterator
from os import PathLike
from pathlib import Path

from .._checks import shown
from .._errors import InputError


def as_path(value: object, label: str) -> Path:
    if not isinstance(value, str | PathLike) or not os.fspath(value) or "\0" in os.fsdecode(value):
        raise InputError(f"{label} must be the path of a file, but is {shown(value)}")
    return Path(os.fsdecode(value)).expanduser()


def _prefix(path: Path) -> str:
    return f".{path.name[:100]}.partial-"


@contextlib.contextmanager
def _written_beside(path: Path, data: bytes | memoryview) -> Iterator[Path]:
    """A temporary file with the data safely on disk. Errors name `path`."""
    temporary = path.with_name(_prefix(path) + secrets.token_hex(4))
    try:
        if path.exists() and not path.is_file():
            raise OSError(0, "it is not an ordinary file")
        with temporary.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        yield temporary
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror}") from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def write_atomically(path: Path, data: bytes | memoryview) -> None:
    target = path.resolve()
    with _written_beside(target, data) as temporary:
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)


def check_writable(path: Path, size: int) -> None:
    """Raises OSError unless a file of this size can be written beside `path`. Clears what a killed writer left."""
    target = path.resolve()
    if len(target.name) <= 100:
        for stale in target.parent.glob(glob.escape(_prefix(target)) + "[0-9a-f]" * 8):
            stale.unlink(missing_ok=True)
    with _written_beside(target, bytes(size)):
        pass
