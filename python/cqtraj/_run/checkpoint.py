"""A result file that is rewritten as the run goes, and from which the same call resumes."""

import contextlib
import math
import os
import time
import warnings
from pathlib import Path
from typing import Any

from .._errors import InputError
from .._model.encoding import describe_differences, differences
from .._model.job import Job
from .._results.atomic import check_writable, claim_file
from .._results.claim import Claim
from .._results.file import StoredRun, read_run, size_of
from .._results.ranges import Range
from .._results.result import Result, own_origins, with_origins
from .._results.sums import blank_sums

#: In seconds. Open MPI allows one second after SIGTERM, in which the ranks also have to stop and add up their parts.
_QUICK_SAVE = 0.25


class DifferentRun(InputError):
    """The file is not a checkpoint of this run, and has been left as it is."""


def next_save(started: float, save_began: float) -> float:
    """Saves come often at first, then about once a minute, and never take more than a fiftieth of the time."""
    now = time.monotonic()
    return now + max(min(max(1, (now - started) / 5), 60), 50 * (now - save_began))


class Checkpoint:
    def __init__(self, path: Path, overwrite: bool = False) -> None:
        self.path, self._overwrite = path, overwrite
        self._saved_count = 0
        self._save_seconds = math.inf
        self._claim: Claim | None = None
        self._started = time.monotonic()
        self._due = self._started + 1
        #: The job of the stored run and its number of trajectories, if `look` has found one.
        self.stored: tuple[Job, int] | None = None
        self._looked_at: dict[tuple[int, ...], StoredRun] = {}

    def look(self, comm: Any) -> None:
        """Reads the file before the pilots run. Under MPI every rank calls this, and the first alone reads."""
        if not self._overwrite and (comm is None or comm.Get_rank() == 0):
            # What is wrong with the file is reported when the run resumes.
            with contextlib.suppress(InputError, OSError):
                version = self._version()
                run = self._looked_at[version] = read_run(self.path)
                self.stored = run.job, run.sums.count
        self.stored = self.stored if comm is None else comm.bcast(self.stored)

    def resume(self, job: Job, seed: int | None, first: int, ntraj: int) -> Result | None:
        """Claims the file until `close`, and returns what it holds. With no seed given, the file's is taken."""
        try:
            self._claim = claim_file(self.path)
        except (InputError, OSError):
            # A finished run is only read, so it may be in an archive, or be read by many at once.
            with contextlib.suppress(InputError, OSError):
                if (stored := self._read(job, seed, first, ntraj)) and stored.ntraj == ntraj:
                    return stored
            raise
        return self._read(job, seed, first, ntraj)

    def close(self) -> None:
        if self._claim is not None:
            self._claim.release()
            self._claim = None

    def _version(self) -> tuple[int, ...]:
        """Identifies the file's contents, since another run may replace the file between `look` and the claim."""
        status = self.path.stat()
        return status.st_ino, status.st_size, status.st_mtime_ns

    def _read(self, job: Job, seed: int | None, first: int, ntraj: int) -> Result | None:
        if self._overwrite or not self.path.is_file() or not self.path.stat().st_size:
            return None
        known, self._looked_at = self._looked_at, {}
        try:
            stored = Result(*(known.get(self._version()) or read_run(self.path)))
        except InputError as error:
            raise DifferentRun(str(error)) from None
        # `keep` may change, as long as the file has exactly the trajectories that the new value asks for.
        comparable = stored._job
        if len(stored.trajectories) == max(0, min(job.keep_from + job.keep - first, stored.ntraj)):
            comparable = comparable.replace(keep=job.keep, keep_from=job.keep_from)
        found = list(differences(comparable.like(job) if job.is_method_open else comparable, job))
        if len(stored.ranges) > 1:
            found.append("its trajectories, which are merged from separate ranges")
        elif seed is not None and seed != stored.seed:
            found.append(f"seed ({stored.seed} against {seed})")
        elif stored.ranges[0].start != first:
            found.append(f"first ({stored.ranges[0].start} against {first})")
        elif stored.ntraj > ntraj:
            found.append(f"ntraj (it has {stored.ntraj} already, and {ntraj} are asked for)")
        if found:
            raise DifferentRun(f"{self.path} holds a different run: {describe_differences(found)}")
        self._saved_count = stored.ntraj
        # The stored trajectories stay as they are, even if those to come need shorter steps.
        return Result(job, with_origins(stored._sums, own_origins(stored), job.method), stored.ranges)

    def check_room(self, job: Job, ntraj: int) -> None:
        """Fails now, and not after the long run, if the file cannot be written."""
        size = size_of(StoredRun(job, blank_sums(job), (Range(0, 0, 1),)))
        kept = job.keep * len(job.times) * (16 * (job.model.dim + len(job.observables)) + 8 * len(job.model.names))
        check_writable(self.path, size + kept + int(ntraj * job.simulation.path_bytes))
        self._due = time.monotonic() + 1

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def write(self, result: Result, since: float = math.inf) -> None:
        """`since` is when the work of gathering the result began."""
        began = min(since, time.monotonic())
        if result.ntraj > self._saved_count:
            result.save(self.path)
            self._saved_count, self._save_seconds = result.ntraj, time.monotonic() - began
        self._due = next_save(self._started, began)

    def write_despite_a_kill(self, result: Result) -> None:
        """Leaves a slow save to a process in a session of its own, which goes on if this one is killed meanwhile.

        It reports no failure, because `write` follows if this process lives.
        """
        if self._claim is None or result.ntraj <= self._saved_count or self._save_seconds < _QUICK_SAVE:
            return
        parent = os.getpid()
        with contextlib.suppress(OSError), warnings.catch_warnings():
            # Python warns of forking beside other threads. The child needs none of their locks.
            warnings.simplefilter("ignore", DeprecationWarning)
            if child := self._claim.fork():
                if os.waitpid(child, 0)[1] == 0:
                    self._saved_count = result.ntraj
                return
            status = 1
            try:
                os.setsid()
                result.save(self.path)
                status = 0
                if os.getppid() != parent:
                    self.close()
            finally:
                os._exit(status)
