"""Runs ranges of trajectories on the ranks of an MPI communicator, in rounds of a few seconds.

Rank 0 holds the total and decides. Each rank has its part of the next round in hand, so none waits for a slower one.
"""

import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from operator import add
from typing import Any, NamedTuple, Self, TypeVar

from .._checks import shown
from .._errors import InputError
from .._model.job import Job
from .local import available_cpus, default_threads
from .rounds import Rounds
from .share import Share, run_share
from .signals import Signals
from .tracker import Tracker

T = TypeVar("T")


def as_communicator(value: Any) -> Any:
    if not all(hasattr(value, name) for name in ("allgather", "bcast", "reduce", "Get_rank")):
        raise InputError(f"comm must be an mpi4py communicator, but is {shown(value)}")
    return value


def on_every_rank(comm: Any, action: Callable[[], T]) -> T:
    """If the action fails on any rank, all raise that error, and none is left waiting."""
    try:
        value = action()
    except Exception as error:
        comm.allgather(error)
        raise
    for failure in comm.allgather(None):
        if failure is not None:
            raise failure
    return value


def threads_for_rank(comm: Any) -> int:
    """This rank's fair share of the CPUs that it may use, among the ranks on its machine."""
    from mpi4py import MPI

    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    mine = available_cpus()
    users = Counter(cpu for cpus in machine.allgather(mine) for cpu in cpus)
    machine.Free()
    return default_threads(max(1, int(sum(1 / users[cpu] for cpu in mine) + 1e-9)))


class _Round(NamedTuple):
    seed: int
    bounds: list[int]  #: of the ranks' parts
    timeout: float


class Rank:
    """Runs its parts one after another on a thread of their own, while the calling thread talks to the other ranks.

    Rank 0 calls `lead`, as often as it likes, and then `dismiss`. The others call `follow`.
    """

    def __init__(self, comm: Any, job: Job, threads: int, signals: Signals) -> None:
        self._comm, self._job, self._threads, self._signals = comm, job, threads, signals
        self._rounds = Rounds(comm.allgather(threads), time.monotonic())
        self._runner, self._dismissed = ThreadPoolExecutor(1), threading.Event()
        self._parts: deque[Future[Share]] = deque()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._dismissed.set()
        self._runner.shutdown(cancel_futures=True)

    def lead(self, tracker: Tracker, count: int) -> None:
        following, end = tracker.next_index, tracker.next_index + count
        while tracker.next_index < end and not tracker.should_stop():
            fresh = []
            while following < end and len(self._rounds.under_way) < 2:
                left = tracker.seconds_left(strict=bool(self._rounds.under_way))
                bounds = [following + bound for bound in self._rounds.cut(end - following, time.monotonic(), left)]
                fresh.append(_Round(tracker.seed, bounds, max(left, 0) + 0.5))
                following = bounds[-1]
            self._broadcast(fresh)
            share, overhead = self._take_part(fresh)
            self._rounds.note(share.seconds, overhead)
            share.deliver(tracker)
            if share.sums.count < share.wanted:
                # The round that is under way would leave a gap.
                return

    def dismiss(self) -> None:
        self._broadcast(None)

    def follow(self) -> None:
        while (fresh := self._broadcast(None)) is not None:
            self._take_part(fresh)

    def _take_part(self, fresh: list[_Round]) -> tuple[Share, float]:
        """Queues the fresh rounds. Then adds up the oldest on rank 0, and also returns how long the adding took."""
        for item in fresh:
            start, stop = item.bounds[self._comm.Get_rank() :][:2]
            deadline = time.monotonic() + item.timeout
            self._parts.append(self._runner.submit(self._run, item.seed, start, stop - start, deadline))
        share = self._parts.popleft().result()
        self._meet()
        began = time.monotonic()
        return self._comm.reduce(share, op=add), time.monotonic() - began

    def _run(self, seed: int, first: int, count: int, deadline: float) -> Share:
        tracker = Tracker(self._job, seed, first, self._signals)
        tracker.set_timeout(deadline - time.monotonic(), strict=True)
        tracker.abandoned = self._dismissed
        return run_share(tracker, count, self._threads)

    def _broadcast(self, fresh: list[_Round] | None) -> list[_Round] | None:
        self._meet()
        received: list[_Round] | None = self._comm.bcast(fresh)
        return received

    def _meet(self) -> None:
        """Sleeps until all ranks are here. MPI's own waits spin, which would take a CPU from the trajectories."""
        request, began = self._comm.Ibarrier(), time.monotonic()
        while not request.Test():
            time.sleep(min(0.1 * (time.monotonic() - began), 0.005))
