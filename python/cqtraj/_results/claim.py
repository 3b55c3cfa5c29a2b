"""A run's claim on its file, which keeps other writers out for as long as the run lives.

The claim is a lock on a small file, which the kernel drops when the process dies. Many network file systems have no
locks, or only within a machine, so the owner also keeps changing that file. Lock libraries do one or the other: with
filelock's FileLock a run on another node gets in, and its SoftFileLease is lost by a run that is suspended for a while.
Neither passes to the forked process that makes the last save.
"""

import contextlib
import errno
import fcntl
import itertools
import os
import secrets
import socket
import threading
import time
from pathlib import Path

from .._errors import InputError

#: Seconds between the owner's heartbeats: rare enough for a thousand shards on one file server.
_HEARTBEAT = 2.0
#: So many missed heartbeats mean that the owner is dead, and not just slow.
_MISSED = 5


def _contents(marker: Path, descriptor: int) -> bytes:
    """Reads the marker. It is opened anew each time, because only then does a network file system look for changes."""
    try:
        return marker.read_bytes()
    except FileNotFoundError:
        return b""
    except PermissionError:
        # SMB lets only the descriptor that has the lock read.
        with contextlib.suppress(PermissionError):
            return os.pread(descriptor, os.fstat(descriptor).st_size, 0)
        return b""


def machine() -> bytes:
    return os.fsencode(socket.gethostname())


def _lock_or_refuse(target: Path, marker: Path, descriptor: int, mode: int) -> None:
    """Takes the lock if the file system has locks. Raises InputError if the marker's owner is alive."""
    before, alive, has_locks = _contents(marker, descriptor), False, True
    try:
        fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
    except OSError as error:
        alive = has_locks = error.errno in (errno.EAGAIN, errno.EACCES)
    if not alive and before and not (has_locks and before.split()[:1] == [machine()]):
        deadline = time.monotonic() + _MISSED * _HEARTBEAT
        while (now := _contents(marker, descriptor)) == before and time.monotonic() < deadline:
            time.sleep(_HEARTBEAT / 10)
        alive = now not in (before, b"")
    if alive:
        words = _contents(marker, descriptor).decode(errors="replace").split()
        owner = f" (process {words[1]} on {words[0]})" if len(words) > 1 else ""
        raise InputError(f"{target} is in use by another run{owner}; wait for that to end, or choose another file")


def _is_open_as(marker: Path, descriptor: int) -> bool:
    try:
        return os.path.samestat(marker.stat(), os.fstat(descriptor))
    except FileNotFoundError:
        return False


class Claim:
    """Holds `target` for the calling thread until `release`. `marker` is the file that says so."""

    def __init__(self, target: Path, marker: Path) -> None:
        self._marker, self._thread = marker, threading.get_ident()
        self._owner = b"%s %d %s\n" % (machine(), os.getpid(), secrets.token_hex(8).encode())
        while not self._take(target):
            pass
        self._hold()

    def _hold(self) -> None:
        _held.append(self)
        self._released = threading.Event()
        self._heartbeat = threading.Thread(target=self._send_heartbeats, daemon=True)
        self._heartbeat.start()

    def _take(self, target: Path) -> bool:
        """Locks the marker. Returns False if the last owner removed it meanwhile, since that lock keeps nobody out."""
        with contextlib.ExitStack() as undo:
            self._descriptor = os.open(self._marker, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
            undo.callback(os.close, self._descriptor)
            _lock_or_refuse(target, self._marker, self._descriptor, fcntl.LOCK_EX)
            if not _is_open_as(self._marker, self._descriptor):
                return False
            undo.callback(self._marker.unlink)
            with contextlib.suppress(OSError):
                # Whoever may write in the folder may take over from a run that was killed.
                os.fchmod(self._descriptor, self._marker.parent.stat().st_mode & 0o666 | 0o600)
            os.ftruncate(self._descriptor, 0)
            self._write(self._owner, 0)
            undo.pop_all()
        return True

    def _write(self, data: bytes, offset: int) -> None:
        os.pwrite(self._descriptor, data, offset)
        os.fsync(self._descriptor)

    def _send_heartbeats(self) -> None:
        for count in itertools.count():
            if self._released.wait(_HEARTBEAT):
                return
            with contextlib.suppress(OSError):
                if self._is_still_ours():
                    self._write(b"%d\n" % count, len(self._owner))

    def _is_still_ours(self) -> bool:
        return _contents(self._marker, self._descriptor).startswith(self._owner)

    def fork(self) -> int:
        """As `os.fork`, but the child shares the claim."""
        spare = os.dup(self._descriptor)
        child = -1
        try:
            child = os.fork()
        finally:
            if child:
                os.close(spare)
        if not child:
            self._descriptor = spare
            self._hold()
        return child

    def release(self) -> None:
        self._released.set()
        self._heartbeat.join()
        _held.remove(self)
        with contextlib.suppress(OSError):
            if self._is_still_ours():
                self._marker.unlink()
        with contextlib.suppress(OSError):
            os.close(self._descriptor)


_held: list[Claim] = []


def check_may_write(target: Path, marker: Path) -> None:
    """Raises InputError if another run holds `target`, and OSError if this one did and has lost it."""
    for claim in tuple(_held):
        if (claim._marker, claim._thread) == (marker, threading.get_ident()):
            if not claim._is_still_ours():
                raise OSError(errno.EBUSY, f"another run has taken it over, or {marker.name} was removed")
            return
    with contextlib.suppress(FileNotFoundError), marker.open("rb") as file:
        _lock_or_refuse(target, marker, file.fileno(), fcntl.LOCK_SH)


def _forget_claims() -> None:
    """A forked worker shares its parent's locks, and would keep them after the parent was killed."""
    while _held:
        os.close(_held.pop()._descriptor)


os.register_at_fork(after_in_child=_forget_claims)
