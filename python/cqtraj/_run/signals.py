"""Turns Ctrl-C and SIGTERM into a flag, so that they never land in the middle of a merge or a write."""

import os
import signal
import threading
from types import FrameType
from typing import Any, Self


class Signals:
    """Catches SIGINT, and SIGTERM if there is something to save first. Only the main thread gets signals."""

    def __init__(self, catch_termination: bool) -> None:
        self.received: int | None = None
        self._wanted = [signal.SIGINT] if signal.getsignal(signal.SIGINT) is signal.default_int_handler else []
        if catch_termination and signal.getsignal(signal.SIGTERM) not in (None, signal.SIG_IGN):
            self._wanted.append(signal.SIGTERM)
        self._previous: dict[int, Any] = {}
        self._process = os.getpid()

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._previous = {number: signal.signal(number, self._handle) for number in self._wanted}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    def _handle(self, number: int, _: FrameType | None) -> None:
        if os.getpid() == self._process:
            self.received = self.received or number
        else:
            # A worker that was forked during the run has inherited this handler.
            self.__exit__()
            signal.raise_signal(number)
