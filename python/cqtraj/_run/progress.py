"""The progress bar."""

import sys
import time
from typing import Any


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """A bar that, unless it is asked for, appears only on a screen and once a run has lasted 0.3 seconds."""

    def __init__(self, wanted: bool | None, total: int, done: int = 0, unit: str = " trajectories") -> None:
        self._shown = _someone_is_watching() if wanted is None else wanted
        self._due = time.monotonic() + (0.3 if wanted is None else 0)
        self._total, self._unit = total, unit
        self._bar: Any = None
        self.show(done)

    def show(self, done: int) -> None:
        if self._bar is not None:
            self._bar.update(done - self._bar.n)
        elif self._shown and time.monotonic() >= self._due:
            from tqdm.auto import tqdm

            self._bar = tqdm(
                total=self._total, initial=done, unit=self._unit, unit_scale=self._total >= 1000, smoothing=0.05
            )

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
