"""How the solver keeps to its time and memory, and declines what is out of its reach."""

import threading
import time
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import TypeVar

import numpy as np

from .._errors import InputError, MemoryLimitError, SimulationError
from .._model.deadline import pilots_limited_to
from .._model.job import memory_limit

T = TypeVar("T")

#: Nominal seconds for a call from Python, for an entry of a sparse product, and for an operation of dense algebra.
#: They are about twice what a core of a recent server takes.
CALL, ENTRY, OPERATION = 2e-5, 2e-9, 4e-11
#: The grids that an answer cannot do without may pass the timeout by so many seconds.
_GRACE = 2.0
#: Those grids are tried unless their nominal seconds exceed the timeout so many times, since most machines are quicker.
_MARGIN = 2.5


class TimeLimitError(InputError):
    """The work that is needed does not fit into the timeout."""


class Unstable(SimulationError):
    """The differences make ripples grow on this grid."""


class Budget:
    """Counts work in nominal seconds, so that no choice depends on the machine or on its load.

    The clock only ends a call that runs late all the same, with an error and never with another answer.
    """

    def __init__(self, timeout: float) -> None:
        self.timeout, self.spent, self.limit = timeout, 0.0, _MARGIN * (timeout + _GRACE)
        self.is_abandoned = False
        self._began = time.monotonic()

    @property
    def left(self) -> float:
        return self.limit - self.spent

    @contextmanager
    def at_most(self, seconds: float) -> Iterator[None]:
        whole, self.limit = self.limit, min(self.limit, self.spent + seconds)
        try:
            yield
        finally:
            self.limit = whole

    def expect(self, seconds: float, what: str) -> None:
        """Refuses work that will not fit, before it starts."""
        if seconds > self.left:
            size = f"about {seconds / 2:.2g} s" if seconds / 2 > self.timeout else "more time than is left"
            raise TimeLimitError(
                f"{what} needs {size}, with a timeout of {self.timeout:g} s; raise the timeout, or use simulate"
            )

    def spend(self, seconds: float, what: str) -> None:
        self.expect(seconds, what)
        self.spent += seconds
        if self.is_abandoned:
            raise CancelledError
        self.check_clock(what)

    def check_clock(self, what: str) -> None:
        if time.monotonic() - self._began > self.timeout + _GRACE:
            raise InputError(f"the timeout of {self.timeout:g} s passed during {what}; raise it, or use simulate")


_current: ContextVar[Budget] = ContextVar("budget")


def within(timeout: float, call: Callable[[], T]) -> T:
    """Runs a call under a new budget, in a thread of its own.

    SciPy's factorisations cannot be interrupted, so the calling thread only waits, and stays free for Ctrl-C. After an
    interruption, the working thread ends when it next spends from the budget.
    """
    own, outcome = Budget(timeout), Future[T]()

    def work() -> None:
        _current.set(own)
        try:
            # The functions are evaluated all over the grid, and what is not finite is dealt with where it matters.
            with np.errstate(all="ignore"), pilots_limited_to(timeout + _GRACE):
                outcome.set_result(call())
        except BaseException as error:
            # SuperLU frees its factors only in the thread that made them, so the traceback must not keep them.
            traceback.clear_frames(error.__traceback__)
            outcome.set_exception(error)

    threading.Thread(target=copy_context().run, args=[work], daemon=True).start()
    try:
        while not wait([outcome], 0.1).done:
            own.check_clock("the solving")
    finally:
        own.is_abandoned = True
    return outcome.result()


def budget() -> Budget:
    """The budget of the call that `within` is running."""
    return _current.get()


def out_of_reach(cause: str) -> InputError:
    return InputError(f"{cause}. The master equation cannot be solved on a grid then; use simulate")


def no_steady_state(cause: str) -> InputError:
    return InputError(f"the model has no steady state, because {cause}; follow it in time with solve or simulate")


def unresolved(cause: str) -> InputError:
    return InputError(f"the steady state cannot be found, because {cause}; use solve at finite times, or simulate")


def require_memory(size: float, what: str) -> None:
    if size > (limit := memory_limit()):
        raise MemoryLimitError(
            f"{what} needs about {size / 2**30:.3g} GiB of memory, but the limit is {limit / 2**30:.3g} GiB "
            "(set by CQTRAJ_MEMORY_LIMIT_GIB); use simulate, which needs no grid and no density matrix"
        )
