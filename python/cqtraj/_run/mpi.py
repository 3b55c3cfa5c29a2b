"""Runs ranges of trajectories on the ranks of an MPI communicator, in rounds of a few seconds.

Rank 0 holds the total and decides. Each rank has its part of the next round in hand, so none waits for a slower one.
"""

import contextlib
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple, Self, TypeVar

from .. import _core
from .._checks import shown
from .._errors import InputError
from .._model.job import Job
from .launcher import kills_at_once
from .rounds import Rounds
from .share import Share, run_share
from .signals import Signals
from .threads import allowance, binding_complaint, fair_share, requested_threads
from .tracker import Tracker

T = TypeVar("T")


def as_communicator(value: Any) -> Any:
    if value is not None and not all(hasattr(value, name) for name in ("allgather", "bcast", "Dup", "Get_rank")):
        raise InputError(f"comm must be an mpi4py communicator, but is {shown(value)}")
    return value


def on_every_rank(comm: Any, action: Callable[[], T]) -> T:
    """If the action fails on any rank, all raise that error, and none is left waiting. `comm` may be None."""
    if comm is None:
        return action()
    try:
        value = action()
    except Exception as error:
        comm.allgather(error)
        raise
    for failure in comm.allgather(None):
        if failure is not None:
            raise failure
    return value


@contextlib.contextmanager
def own_channel(comm: Any) -> Iterator[Any]:
    """A copy of the communicator that shares no messages with the caller's, and carries objects of any size.

    Before MPI 4, which is also Open MPI 4, a plain message ends at 2 GiB.
    """
    from mpi4py.util import pkl5

    channel = pkl5.Intracomm(comm.Dup())
    try:
        yield channel
    finally:
        channel.Free()


def threads_for_rank(comm: Any, threads: int | None = None) -> int:
    """`threads` if given, or else this rank's fair share of its machine. Rank 0 warns if CPUs are left idle."""
    from mpi4py import MPI

    neighbours, mine = comm.Split_type(MPI.COMM_TYPE_SHARED), allowance()
    machine = neighbours.allgather(mine)
    neighbours.Free()
    complaint = next(filter(None, comm.allgather(binding_complaint(threads, machine))), None)
    # Ranks outside this communicator may be using the other CPUs.
    if complaint and comm.Get_size() == MPI.COMM_WORLD.Get_size():
        # The warning may be set to raise.
        on_every_rank(comm, lambda: comm.Get_rank() or warnings.warn(complaint, RuntimeWarning, stacklevel=1))
    return threads or min(fair_share(mine, machine), requested_threads() or _core.MAX_THREADS)


def _add_up(comm: Any, share: Share) -> Share:
    """Rank 0 gets the sum over all ranks, in their order. mpi4py's own `reduce` sends only plain messages."""
    rank, step = comm.Get_rank(), 1
    while step < comm.Get_size():
        if rank & step:
            comm.send(share, rank - step)
            break
        if rank + step < comm.Get_size():
            share += comm.recv(source=rank + step)
        step *= 2
    return share


class _Round(NamedTuple):
    seed: int
    bounds: list[int]  #: the first index of each rank's part, and the end of the last
    timeout: float


class Rank:
    """One rank. Its parts run one after another in a thread, while the calling thread talks to the other ranks.

    Rank 0 calls `lead`, as often as it likes, and then `dismiss`. The others call `follow`.
    """

    def __init__(self, comm: Any, job: Job, threads: int, signals: Signals) -> None:
        self._comm, self._job, self._threads, self._signals = comm, job, threads, signals
        self._rounds = Rounds(comm.allgather(threads), time.monotonic())
        self._runner, self._dismissed = ThreadPoolExecutor(1), threading.Event()
        self._parts: deque[Future[Share]] = deque()
        #: On rank 0, the tracker whose sums would be lost if the launcher killed the process right after a signal.
        self._at_risk: Tracker | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._dismissed.set()
        self._runner.shutdown(cancel_futures=True)

    def lead(self, tracker: Tracker, count: int) -> None:
        following, end = tracker.next_index, tracker.next_index + count
        self._at_risk = tracker if kills_at_once() else None
        while tracker.next_index < end and not tracker.should_stop():
            fresh = []
            while following < end and len(self._rounds.under_way) < 2:
                left = tracker.seconds_left(strict=bool(self._rounds.under_way))
                bounds = [following + bound for bound in self._rounds.cut(end - following, time.monotonic(), left)]
                # Half a second of grace lets a round that was sized to end at the timeout finish.
                fresh.append(_Round(tracker.seed, bounds, max(left, 0) + 0.5))
                following = bounds[-1]
            self._broadcast(fresh)
            share, overhead = self._take_part(fresh)
            self._rounds.note(share.seconds, overhead)
            share.deliver(tracker)
            if share.sums.count < share.wanted:
                # The round that is under way would leave a gap.
                break
        self._rescue()

    def dismiss(self) -> None:
        self._at_risk = None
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
        while not wait([self._parts[0]], timeout=0.02).done:
            self._rescue()
        share = self._parts.popleft().result()
        self._meet()
        began = time.monotonic()
        return _add_up(self._comm, share), time.monotonic() - began

    def _rescue(self) -> None:
        """After a signal, saves the finished rounds without waiting for the other ranks."""
        if self._signals.received and (tracker := self._at_risk) and tracker.checkpoint:
            self._at_risk = None
            tracker.checkpoint.write_despite_a_kill(tracker.result())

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
        self._rescue()
        while not request.Test():
            self._rescue()
            # Sleeping a tenth of the wait so far, and at most 5 ms, delays the ranks by little.
            time.sleep(min(0.1 * (time.monotonic() - began), 0.005))
