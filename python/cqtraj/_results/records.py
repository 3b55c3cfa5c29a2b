"""What a run records of every single trajectory, as plain arrays: its paths and its events."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._checks import Reals, frozen
from .labelled import Labelled
from .ranges import Range, key_of

#: The arrays that have a row for each event. All the others have one for each trajectory.
_BY_EVENT = ("event_time", "event_channel")


@dataclass(frozen=True, eq=False, repr=False)
class Events:
    """Every jump and every firing of a trigger, as three arrays that are ordered by trajectory and then by time.

    `trajectory` counts from 0 within the result, as the rows of `result.paths` do. `channel` indexes `model.channels`.

    Example:
        >>> atom = cq.Model(channels=[cq.Jump(cq.ops.sigma_minus, rate=2)])
        >>> events = cq.simulate(atom, cq.State([1, 0]), [0, 20], ntraj=1e4, events=True, seed=1).events
        >>> len(events), events.trajectory[:3], f"{events.time.mean():.1f}"
        (10000, array([0, 1, 2]), '0.5')
    """

    trajectory: NDArray[np.int64]
    time: Reals
    channel: NDArray[np.int32]

    def __len__(self) -> int:
        return len(self.time)

    def __repr__(self) -> str:
        return f"<{len(self):,} events, with the arrays trajectory, time and channel>"


class _Piece(NamedTuple):
    """The records of consecutive trajectories. The arrays have the names that files use."""

    seed: int
    start: int
    arrays: dict[str, NDArray[Any]]


class Records:
    """Paths and events. They are held in the pieces in which they ran, and are joined when first read."""

    def __init__(self, pieces: Iterable[_Piece] = ()) -> None:
        self._pieces = list(pieces)

    def __reduce__(self) -> tuple[Any, ...]:
        return Records, (self._pieces,)

    def __add__(self, other: Records) -> Records:
        return Records(self._pieces + other._pieces)

    @staticmethod
    def from_core(seed: int, result: _core.Result) -> Records:
        arrays: dict[str, NDArray[Any]] = {f"path_{name}": values for name, values in result.paths().items()}
        if events := result.events():
            arrays.update(zip(("event_count", *_BY_EVENT), events, strict=True))
        return Records([_Piece(seed, result.first, arrays)] if arrays else [])

    @staticmethod
    def restore(whole: dict[str, NDArray[Any]], ranges: Sequence[Range]) -> Records:
        """From the arrays of a file. A later merge may put other trajectories between its ranges."""
        records, row, event = Records(), 0, 0
        for seed, start, stop in ranges if whole else ():
            rows = slice(row, row := row + stop - start)
            events = slice(event, event := event + (whole["event_count"][rows].sum() if "event_count" in whole else 0))
            views = {name: values[events if name in _BY_EVENT else rows] for name, values in whole.items()}
            records._pieces.append(_Piece(seed, start, views))
        records._whole = {name: frozen(values) for name, values in whole.items()}
        return records

    @staticmethod
    def stored_names(paths: Iterable[str], has_events: bool) -> list[str]:
        """The names of the arrays that `restore` needs."""
        return [*(f"path_{name}" for name in paths), *(("event_count", *_BY_EVENT) if has_events else ())]

    @cached_property
    def _whole(self) -> Mapping[str, NDArray[Any]]:
        """The joined arrays, in the order of the ranges. To save memory, each piece becomes a view once copied."""
        pieces = self._pieces
        if len(pieces) < 2:
            return {name: frozen(values) for piece in pieces for name, values in piece.arrays.items()}
        pieces.sort(key=lambda piece: (key_of(piece.seed), piece.start))
        bounds = {name: np.cumsum([0, *(len(piece.arrays[name]) for piece in pieces)]) for name in pieces[0].arrays}
        whole = {
            name: np.empty((bounds[name][-1], *values.shape[1:]), values.dtype)
            for name, values in pieces[0].arrays.items()
        }
        for k, piece in enumerate(pieces):
            views = {name: values[bounds[name][k] : bounds[name][k + 1]] for name, values in whole.items()}
            for name, view in views.items():
                view[...] = piece.arrays[name]
            pieces[k] = piece._replace(arrays=views)
        return {name: frozen(values) for name, values in whole.items()}

    @property
    def paths(self) -> dict[str, NDArray[Any]]:
        return {name.removeprefix("path_"): values for name, values in self._whole.items() if name.startswith("path_")}

    @cached_property
    def events(self) -> Events | None:
        if (counts := self._whole.get("event_count")) is None:
            return None
        trajectory = frozen(np.repeat(np.arange(len(counts), dtype=np.int64), counts))
        return Events(trajectory, self._whole["event_time"], self._whole["event_channel"])

    def variables(self) -> dict[str, Labelled]:
        found = {
            name: Labelled(("event",) if name in _BY_EVENT else ("trajectory", "time")[: values.ndim], values)
            for name, values in self._whole.items()
        }
        if self.events is not None:
            found["event_trajectory"] = Labelled(("event",), self.events.trajectory)
        return found
