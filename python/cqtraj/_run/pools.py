"""What differs between executors: how many tasks they should have, and how the job gets to their workers."""

import math
import pickle
import secrets
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

from .._model.job import Job
from .threads import usable_cpus

T = TypeVar("T")

#: One task that runs, one that waits, and one that has finished out of turn.
TASKS_PER_WORKER = 3
#: A job of up to so many bytes goes with every task, since that costs less than one wasted task.
_SMALL = 2**16


class Parcel(NamedTuple):
    """A job on its way to a worker, which keeps it. Later tasks need only the key."""

    key: str
    packed: bytes | None


_unpacked: dict[str, Job] = {}


def unpack(sent: Parcel | Job) -> Job | None:
    """Runs on a worker, and gives None if the job has not reached it. The pickle comes from the calling process."""
    if not isinstance(sent, Parcel):
        return sent
    job = _unpacked.get(sent.key)
    if job is None and sent.packed is not None:
        job = pickle.loads(sent.packed)
        _unpacked.clear()
        _unpacked[sent.key] = job
    return job


class Pool:
    """Any executor. A task cannot be sent to a chosen worker, so a worker that lacks the job has to say so."""

    def __init__(self, executor: Any, job: Job) -> None:
        self._executor, self._key, self._packed = executor, secrets.token_hex(16), pickle.dumps(job)
        self._submitted = 0

    def submit(self, task: Callable[..., T], *arguments: object, with_job: bool = False) -> Future[T]:
        """The task's first argument is for `unpack`."""
        future: Future[T] = self._executor.submit(task, self._job(with_job), *arguments)
        self._submitted += 1
        return future

    def _job(self, wanted: bool) -> Any:
        whole = wanted or len(self._packed) <= _SMALL or self._submitted < self.workers()
        return Parcel(self._key, self._packed if whole else None)

    def workers(self) -> int:
        """Executors have no common way to say how many tasks they run at once."""
        stated = getattr(self._executor, "_max_workers", None) or getattr(self._executor, "num_workers", None)
        return stated or usable_cpus()

    def tasks_per_worker(self, seconds_per_task: float) -> int:
        return TASKS_PER_WORKER


class DaskPool(Pool):
    """The pool of a Dask client. The job is the result of a task, which Dask copies from worker to worker.

    Scattered data would not do: it needs a worker to exist already, and is lost with that worker.
    """

    def __init__(self, client: Any, job: Job) -> None:
        super().__init__(client.get_executor(), job)
        self._client = client

    @cached_property
    def _sent(self) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(pickle.loads, self._packed, key=f"cqtraj-job-{self._key}")

    def _job(self, wanted: bool) -> Any:
        return self._sent

    def workers(self) -> int:
        return max(1, sum(self._client.nthreads().values()))

    def tasks_per_worker(self, seconds_per_task: float) -> int:
        """An adaptive cluster grows until it clears its queue in a set time, so twice that much work doubles it."""
        import dask

        target = dask.utils.parse_timedelta(dask.config.get("distributed.adaptive.target-duration"))
        return max(TASKS_PER_WORKER, math.ceil(2 * target / seconds_per_task))


def pool_for(executor: Any, job: Job) -> Pool:
    return (DaskPool if hasattr(executor, "get_executor") else Pool)(executor, job)
