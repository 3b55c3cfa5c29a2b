"""Cuts a run into rounds, and each round into parts that the ranks should finish at the same moment."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from .._checks import Reals
from .share import LEAST_PER_THREAD

#: The most that a round grows over the one before. The time of a small round says little about that of a large one.
_GROWTH = 32


class Rounds:
    """All times are in seconds, on the caller's clock."""

    def __init__(self, threads: Sequence[int], now: float) -> None:
        self._began = now
        self._least = LEAST_PER_THREAD * sum(threads)
        self._most = self._least
        self._speeds = LEAST_PER_THREAD * np.array(threads, dtype=float)
        self._finished = np.full(len(threads), now)
        self._overhead = 0.0
        #: When each round was sent, and the size of each rank's part.
        self.under_way: deque[tuple[float, Reals]] = deque()

    def cut(self, remaining: int, now: float, seconds_left: float) -> list[int]:
        """The bounds of the next round's parts, from 0. A rank that is slow or behind gets less."""
        free = self._finished
        for sent, counts in self.under_way:
            free = np.maximum(free, sent) + counts / self._speeds
        busy, rate = np.maximum(free - now, 0), float(self._speeds.sum())
        # A stop loses the rounds under way, so a round lasts a twentieth of the run so far, from 1 to 10 seconds. It
        # lasts longer only to keep the overhead of adding up below a thirtieth.
        usual = max(1, min((now - self._began) / 20, 10), 30 * self._overhead)
        # The last rounds are shorter, because only they can leave a rank idle.
        closing = max(remaining / rate / 2, 0.1, 10 * self._overhead)
        length = min(usual, closing, seconds_left - float(busy.max()))
        total = min(remaining, self._most, max(self._least, int(rate * length)))
        end = (total + self._speeds @ busy) / rate
        # Even a rank that is far behind gets a tenth of its usual part, so that its speed is still measured.
        shares = np.cumsum(self._speeds * np.maximum(end - busy, 0.1 * total / rate))
        bounds = [0, *(round(total * share / shares[-1]) for share in shares[:-1]), total]
        self.under_way.append((now, np.diff(bounds).astype(float)))
        return bounds

    def note(self, seconds: Sequence[float], overhead: float) -> None:
        """Takes the time that each rank spent on the oldest round, and the time that adding it up took."""
        (sent, counts), took = self.under_way.popleft(), np.maximum(seconds, 1e-6)
        self._finished = np.maximum(self._finished, sent) + took
        self._overhead = overhead
        self._most = max(self._most, _GROWTH * int(counts.sum()))
        seen = np.where(counts > 0, counts / took, self._speeds)
        # Small rounds are mostly overhead, so only a higher speed is believed at once.
        self._speeds += np.where(seen > 2 * self._speeds, 1, np.minimum(0.5, took)) * (seen - self._speeds)
