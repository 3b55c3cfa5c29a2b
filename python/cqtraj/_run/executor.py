"""Runs ranges of trajectories as the tasks of an executor, which does the scheduling."""

from collections import deque
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import Any

from .._checks import shown
from .._errors import InputError
from .._model.job import Job
from .pools import TASKS_PER_WORKER, Parcel, pool_for, unpack
from .share import LEAST_PER_THREAD, Share, run_share
from .signals import Signals
from .tracker import Tracker

#: Long beside an executor's overhead, and short enough for a stop to lose little.
_SECONDS_PER_TASK = 1.0
#: The most that a task grows over the one before. The time of a small task says little about that of a large one.
_GROWTH = 32


def _task(sent: Parcel | Job, seed: int, first: int, count: int, threads: int) -> Share | None:
    """Runs on a worker. Returns None if that worker has not received the job yet."""
    if (job := unpack(sent)) is None:
        return None
    with Signals(catch_termination=False) as signals:
        return run_share(Tracker(job, seed, first, signals), count, threads)


@dataclass
class _Task:
    arguments: tuple[int, int, int, int]
    future: Future[Share | None]

    def came_back_empty(self) -> bool:
        future = self.future
        return future.done() and not future.cancelled() and future.exception() is None and future.result() is None


def as_executor(value: Any, label: str) -> Any:
    if not callable(getattr(value, "submit", None)):
        raise InputError(f"{label} must be a concurrent.futures.Executor or a Dask client, but is {shown(value)}")
    return value


class ExecutorRunner:
    """Tasks are merged in the order of their indices, so a fast one never counts before a slow one."""

    def __init__(self, executor: Any, job: Job, threads: int) -> None:
        self._pool, self._threads = pool_for(executor, job), threads
        self._task_size = self._least = LEAST_PER_THREAD * threads
        self._tasks_per_worker = TASKS_PER_WORKER

    def __call__(self, tracker: Tracker, count: int) -> None:
        following, end = tracker.next_index, tracker.next_index + count
        tasks: deque[_Task] = deque()
        workers, delivered = self._pool.workers(), 0
        try:
            while tracker.next_index < end and not tracker.should_stop():
                while following < end and len(tasks) < self._tasks_per_worker * workers:
                    size = min(self._task_size, end - following, max(self._least, count // (2 * workers)))
                    arguments = tracker.seed, following, size, self._threads
                    tasks.append(_Task(arguments, self._pool.submit(_task, *arguments)))
                    following += size
                oldest = tasks[0].future
                if (wait([oldest], timeout=0.05).done or oldest.done()) and (share := oldest.result()):
                    tasks.popleft()
                    self._take(share, tracker)
                    delivered += 1
                    if delivered % workers == 0:
                        workers = self._pool.workers()
                else:
                    for task in filter(_Task.came_back_empty, tasks):
                        task.future = self._pool.submit(_task, *task.arguments, with_job=True)
                tracker.report()
        finally:
            for task in tasks:
                task.future.cancel()

    def _take(self, share: Share, tracker: Tracker) -> None:
        growth = _SECONDS_PER_TASK / max(share.seconds[0], 1e-6)
        self._task_size = max(self._least, int(share.wanted * min(_GROWTH, growth)))
        # The queue is lengthened only once tasks have their full size, or it would fill up with tiny ones.
        if growth <= _GROWTH:
            self._tasks_per_worker = self._pool.tasks_per_worker(max(share.seconds[0], _SECONDS_PER_TASK))
        share.deliver(tracker)
