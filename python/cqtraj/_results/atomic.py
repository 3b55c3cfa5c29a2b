"""Writing a file so that a crash, a full disk or a second writer leaves the old one whole."""

import contextlib
import errno
import fcntl
import hashlib
import os
import re
import secrets
import shutil
import time
from collections.abc import Iterator
from os import PathLike
from pathlib import Path

from .._checks import shown
from .._errors import InputError
from .claim import Claim, check_may_write, machine

#: In bytes. With an ending, such a name still fits the 143 bytes of the strictest file system, eCryptfs.
_LONGEST_NAME_KEPT = 100
#: In seconds. No write stalls for so long, and the clocks of two machines differ by less.
_ABANDONED_AFTER = 3600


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
    """Yields the file that `path` leads to. An OSError then names that file, and not a hidden one beside it."""
    target = path.resolve()
    try:
        if target.exists() and not target.is_file():
            raise OSError(0, "it is not an ordinary file")
        # A rename asks only the folder's permission. The mode is read too, because root may write to anything.
        if target.exists() and not (os.access(target, os.W_OK, effective_ids=True) and target.stat().st_mode & 0o222):
            raise OSError(errno.EACCES, "it is write-protected")
        yield target
    except OSError as error:
        raise OSError(error.errno, f"cannot write {target}: {error.strerror}") from None


def _machine_tag() -> str:
    return hashlib.sha256(machine()).hexdigest()[:6]


def _may_be_in_use(temporary: Path, process: str | None, tag: str | None) -> bool:
    """Whether a temporary file's writer may be alive. For one on another machine, only the file's age can tell."""
    if process is None or tag != _machine_tag():
        return time.time() - temporary.stat().st_mtime < _ABANDONED_AFTER
    try:
        # Signal 0 is not sent, and only asks whether the process exists.
        os.kill(int(process), 0)
    except OSError as error:
        return not isinstance(error, ProcessLookupError)
    return True


def _clear_leftovers(target: Path, is_claimed: bool = False) -> None:
    """Removes the temporary files of killed saves. While the file is claimed, no other save can be under way."""
    pattern = re.compile(re.escape(_beside(target, "partial-").name) + "[0-9a-f]{8}(?:-([0-9]{1,9})-([0-9a-f]{6}))?")
    with contextlib.suppress(OSError):
        for found in filter(None, map(pattern.fullmatch, os.listdir(target.parent))):  # noqa: PTH208 (names are quicker)
            with contextlib.suppress(OSError):
                if is_claimed or not _may_be_in_use(target.parent / found[0], *found.groups()):
                    (target.parent / found[0]).unlink()


def _sync(descriptor: int) -> None:
    """On macOS, fsync leaves the data in the drive's cache. F_FULLFSYNC does not, but some file systems lack it."""
    if hasattr(fcntl, "F_FULLFSYNC"):
        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOTTY):
                raise
    os.fsync(descriptor)


@contextlib.contextmanager
def _written_beside(target: Path, data: bytes | memoryview) -> Iterator[Path]:
    """A temporary file with the data safely on disk."""
    _clear_leftovers(target)
    temporary = _beside(target, f"partial-{secrets.token_hex(4)}-{os.getpid()}-{_machine_tag()}")
    # A private file stays private, even on a file system where the mode cannot be changed afterwards.
    mode = target.stat().st_mode & 0o666 | 0o600 if target.exists() else 0o666
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(data)
            file.flush()
            _sync(file.fileno())
        yield temporary
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _sync_folder(folder: Path) -> None:
    """Until this is done, a power cut can undo a rename."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            _sync(descriptor)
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
    _clear_leftovers(target, is_claimed=True)
    return claim
