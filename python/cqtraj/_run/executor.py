"""Runs ranges of trajectories as the tasks of an executor, which does the scheduling."""

import os
import pickle
from collections import deque
from concurrent.futures import Executor, Future, wait
from functools import lru_cache
from typing import Any

from .._checks import shown
from .._errors import InputError
from .._model.job import Job
from .share import LEAST_PER_THREAD, Share, run_share
from .signals import Signals
from .tracker import Tracker

_SECONDS_PER_TASK = 1.0
_TASKS_PER_WORKER = 3


@lru_cache(maxsize=1)
def _unpack(packed: bytes) -> Job:
    """A worker builds the model once, however many tasks it gets. The bytes come from the calling process."""
    job: Job = pickle.loads(packed)
    return job


def _task(packed: bytes, seed: int, first: int, count: int, threads: int) -> Share:
    with Signals(catch_termination=False) as signals:
        return run_share(Tracker(_unpack(packed), seed, first, signals), count, threads)


def as_executor(value: Any) -> Executor:
    """A Dask client stands for its executor."""
    executor = value.get_executor() if hasattr(value, "get_executor") else value
    if not callable(getattr(executor, "submit", None)):
        raise InputError(f"executor must be a concurrent.futures.Executor or a Dask client, but is {shown(value)}")
    return executor  # type: ignore[no-any-return]


def _workers(executor: Any) -> int:
    """Executors have no common way to say how many tasks they run at once."""
    if hasattr(executor, "_client"):
        return max(1, sum(executor._client.nthreads().values()))
    return getattr(executor, "_max_workers", None) or getattr(executor, "num_workers", None) or os.cpu_count() or 1


class ExecutorRunner:
    """Tasks are merged in the order of their indices, so a fast one never counts before a slow one."""

    def __init__(self, executor: Executor, job: Job, threads: int) -> None:
        self._executor, self._packed, self._threads = executor, pickle.dumps(job), threads
        self._task_size = self._least = LEAST_PER_THREAD * threads

    def __call__(self, tracker: Tracker, count: int) -> None:
        following, end = tracker.next_index, tracker.next_index + count
        tasks: deque[Future[Share]] = deque()
        workers, delivered = _workers(self._executor), 0
        try:
            while tracker.next_index < end and not tracker.should_stop():
                while following < end and len(tasks) < _TASKS_PER_WORKER * workers:
                    size = min(self._task_size, end - following, max(self._least, count // (2 * workers)))
                    tasks.append(
                        self._executor.submit(_task, self._packed, tracker.seed, following, size, self._threads)
                    )
                    following += size
                if wait([tasks[0]], timeout=0.05).done or tasks[0].done():
                    self._take(tasks.popleft().result(), tracker)
                    delivered += 1
                    if delivered % workers == 0:
                        workers = _workers(self._executor)
                tracker.report()
        finally:
            for task in tasks:
                task.cancel()

    def _take(self, share: Share, tracker: Tracker) -> None:
        self._task_size = max(self._least, int(share.wanted * min(32, _SECONDS_PER_TASK / max(share.seconds[0], 1e-6))))
        share.deliver(tracker)
