"""Writing a file so that a crash, a full disk or a second writer leaves the old one whole."""

import contextlib
import errno
import glob
import hashlib
import os
import secrets
import shutil
from collections.abc import Iterator
from os import PathLike
from pathlib import Path

from .._checks import shown
from .._errors import InputError
from .claim import Claim, check_may_write

#: In bytes. With an ending, such a name still fits the 143 bytes of the strictest file system, eCryptfs.
_LONGEST_NAME_KEPT = 100


def as_path(value: object, label: str) -> Path:
    if not isinstance(value, str | PathLike) or not os.fspath(value) or "\0" in os.fsdecode(value):
        raise InputError(f"{label} must be the path of a file, but is {shown(value)}")
    path = Path(os.path.expanduser(os.fsdecode(value)))  # noqa: PTH111 (Path's own fails where no such user exists)
    # As in a shell, a tilde that is left is part of the name. It must not be expanded later either.
    return path.absolute() if str(path).startswith("~") else path


def _beside(target: Path, ending: str) -> Path:
    """A hidden file that belongs to `target` and to no other."""
    name = os.fsencode(target.name)
    stem = target.name if len(name) <= _LONGEST_NAME_KEPT else hashlib.sha256(name).hexdigest()
    return target.parent / f".{stem}.{ending}"


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[Path]:
    """The file that `path` leads to. Errors name it, and not a hidden file beside it."""
    target = path.resolve()
    try:
        if target.exists() and not target.is_file():
            raise OSError(0, "it is not an ordinary file")
        yield target
    except OSError as error:
        raise OSError(error.errno, f"cannot write {target}: {error.strerror}") from None


@contextlib.contextmanager
def _written_beside(target: Path, data: bytes | memoryview) -> Iterator[Path]:
    """A temporary file with the data safely on disk."""
    temporary = _beside(target, f"partial-{secrets.token_hex(4)}")
    # What was private stays so, even where the mode cannot be changed afterwards.
    mode = target.stat().st_mode & 0o666 | 0o600 if target.exists() else 0o666
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        yield temporary
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _sync_folder(folder: Path) -> None:
    """Until this is done, a power cut can undo a rename."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        # Some folders may be written but not read, and some file systems cannot sync one.
        if error.errno not in (errno.EACCES, errno.EBADF, errno.EINVAL, errno.ENOSYS, errno.ENOTSUP):
            raise


def write_atomically(path: Path, data: bytes | memoryview) -> None:
    """Raises InputError if another run has claimed the file."""
    with _writing(path) as target, _written_beside(target, data) as temporary:
        # There may be no file yet, and some file systems, such as CIFS and FAT, have no modes.
        with contextlib.suppress(OSError):
            shutil.copymode(target, temporary)
        check_may_write(target, _beside(target, "lock"))
        temporary.replace(target)
        _sync_folder(target.parent)


def check_writable(path: Path, size: int) -> None:
    """Raises OSError unless a file of this size can be written beside `path`."""
    with _writing(path) as target, _written_beside(target, bytes(size)):
        pass


def claim_file(path: Path) -> Claim:
    """Keeps other writers from the file, and clears what a killed one left."""
    with _writing(path) as target:
        claim = Claim(target, _beside(target, "lock"))
    with contextlib.suppress(OSError):
        for stale in target.parent.glob(glob.escape(_beside(target, "partial-").name) + "[0-9a-f]" * 8):
            stale.unlink()
    return claim
