"""Lets the pilot runs that prepare a call obey its `timeout`."""

import contextlib
import math
import time
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

from .. import _core
from .._errors import InputError

_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)


class TimedOut(InputError):
    """The time was up before any trajectory of the run itself had begun."""

    result: Any = None


@contextlib.contextmanager
def pilots_limited_to(seconds: float) -> Iterator[None]:
    token = _deadline.set(min(_deadline.get(), time.monotonic() + seconds))
    try:
        yield
    finally:
        _deadline.reset(token)


def check_deadline() -> None:
    if time.monotonic() > _deadline.get():
        raise TimedOut("no trajectory finished before the timeout, which came during the pilot runs")


def stop_and_wait(run: _core.Run) -> None:
    run.stop()
    while not run.wait(1):
        pass


def finish(run: _core.Run) -> _core.Result:
    """Waits for a pilot run, and stops it at the deadline or on Ctrl-C. Raises SimulationError if the run failed."""
    try:
        while not run.wait(0.02):
            check_deadline()
    finally:
        stop_and_wait(run)
    run.rethrow()
    return run.snapshot()
